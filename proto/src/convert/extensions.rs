//! Transactions with extensions as requests, and their responses.

use dadtkv_core::{
    AbortCause, Bounds, Details, Generation, Item, KeyLifetime, LogId, Outcome, Page, Projection, Query,
    ReadSetId, Response, TmId, Tracking, Transaction, TransactionId, Version,
};

use super::{Malformed, Reply, range_of, text};
use crate::v1::{self, execute_request, execute_response, query, transact_response};

impl From<&Query> for v1::Query {
    fn from(query: &Query) -> Self {
        let projection = match query.projection {
            Projection::Keys => query::Projection::Keys,
            Projection::Count => query::Projection::Count,
            _ => query::Projection::Items,
        };
        let range = Some((&query.range).into());
        v1::Query {
            range,
            reverse: query.is_reverse,
            projection: projection.into(),
            limit: query.limit,
            after: None,
        }
    }
}

impl TryFrom<v1::Query> for Query {
    type Error = Malformed;

    fn try_from(
        v1::Query { range, reverse, projection, limit, after }: v1::Query,
    ) -> Result<Self, Malformed> {
        let mut query = Query::forward(range_of(range)?);
        (query.is_reverse, query.limit) = (reverse, limit);
        query.projection = match projection.try_into().map_err(|_| Malformed("the projection of a query"))? {
            query::Projection::Items => Projection::Items,
            query::Projection::Keys => Projection::Keys,
            query::Projection::Count => Projection::Count,
        };
        Ok(after.into_iter().fold(query, Query::after))
    }
}

impl From<ReadSetId> for v1::ReadSet {
    fn from(ReadSetId { log, number, .. }: ReadSetId) -> Self {
        v1::ReadSet { tm: log.tm.0.into(), generation: log.generation.0, number }
    }
}

impl TryFrom<v1::ReadSet> for ReadSetId {
    type Error = Malformed;

    fn try_from(v1::ReadSet { tm, generation, number }: v1::ReadSet) -> Result<Self, Malformed> {
        let tm = TmId(tm.try_into().map_err(|_| Malformed("the TM of a read set"))?);
        Ok(ReadSetId::new(LogId { tm, generation: Generation(generation) }, number))
    }
}

impl v1::ExecuteRequest {
    /// The request that runs `transaction` under `id`, but for its scan.
    pub fn new(id: TransactionId, transaction: &Transaction) -> Self {
        v1::ExecuteRequest {
            transaction: Some(v1::TransactRequest::new(id, transaction)),
            ..Self::of_extensions(transaction)
        }
    }

    /// The request without its field `transaction`.
    pub(crate) fn of_extensions(transaction: &Transaction) -> Self {
        let extensions = transaction.extensions();
        let bounds =
            |&Bounds { write, min, max, .. }: &Bounds| v1::Bounds { write, min: Some(min), max: Some(max) };
        v1::ExecuteRequest {
            transaction: None,
            range_deletes: extensions.range_deletes.iter().map(Into::into).collect(),
            bounds: extensions.bounds.iter().map(bounds).collect(),
            reads_on_abort: extensions.reads_on_abort,
            page: extensions.page.as_ref().map(Into::into),
            turn: extensions.is_turn,
            tracking: extensions.tracking.map(|tracking| match tracking {
                Tracking::Continue(set) => execute_request::Tracking::Resume(set.into()),
                _ => execute_request::Tracking::Begin(v1::Empty {}),
            }),
            expiries: extensions
                .expiries
                .iter()
                .map(|(write, expiry)| v1::Expiry::new(*write, expiry))
                .collect(),
            read_lifetimes: extensions.reads_lifetimes,
            read_cursor: extensions.reads_cursor,
            idempotency_key: extensions.idempotency_key.as_ref().map(Into::into),
        }
    }

    /// The id and the transaction, which has extensions even if they are empty.
    pub fn into_parts(mut self) -> Result<(TransactionId, Transaction), Malformed> {
        let (id, transaction) = self.transaction.take().ok_or(Malformed("the transaction"))?.into_parts()?;
        Ok((id, self.extend(transaction)?))
    }

    /// Gives the request's extensions to `transaction`.
    pub(crate) fn extend(self, mut transaction: Transaction) -> Result<Transaction, Malformed> {
        let extensions = transaction.extensions_mut();
        extensions.range_deletes =
            self.range_deletes.into_iter().map(Some).map(range_of).collect::<Result<_, _>>()?;
        let bounds =
            |it: v1::Bounds| Bounds::new(it.write, it.min.unwrap_or(i64::MIN), it.max.unwrap_or(i64::MAX));
        extensions.bounds = self.bounds.into_iter().map(bounds).collect();
        (extensions.reads_on_abort, extensions.is_turn) = (self.reads_on_abort, self.turn);
        extensions.page = self.page.map(Query::try_from).transpose()?;
        extensions.tracking = match self.tracking {
            Some(execute_request::Tracking::Begin(_)) => Some(Tracking::Begin),
            Some(execute_request::Tracking::Resume(set)) => Some(Tracking::Continue(set.try_into()?)),
            None => None,
        };
        extensions.expiries =
            self.expiries.into_iter().map(v1::Expiry::into_parts).collect::<Result<_, _>>()?;
        (extensions.reads_lifetimes, extensions.reads_cursor) = (self.read_lifetimes, self.read_cursor);
        extensions.idempotency_key = self.idempotency_key.map(Into::into);
        Ok(transaction)
    }
}

impl v1::ListRequest {
    /// The request that runs `transaction` under `id`, and streams `query`.
    pub fn new(id: TransactionId, transaction: &Transaction, query: &Query) -> Self {
        v1::ListRequest {
            transaction: Some(v1::TransactRequest::new(id, transaction)),
            query: Some(query.into()),
            read_lifetimes: transaction.extensions().reads_lifetimes,
            read_cursor: transaction.extensions().reads_cursor,
            read_idempotency_records: transaction.extensions().reads_idempotency_records,
        }
    }

    /// The id, the transaction with the query's range as its scan, and the query. The transaction has extensions, because a
    /// TM of format level 1 that kept the snapshot could not follow the query.
    pub fn into_parts(self) -> Result<(TransactionId, Transaction, Query), Malformed> {
        let (id, mut transaction) =
            self.transaction.ok_or(Malformed("the scan's transaction"))?.into_parts()?;
        let query = Query::try_from(self.query.ok_or(Malformed("the query"))?)?;
        transaction.scan = Some(query.range.clone());
        let extensions = transaction.extensions_mut();
        (extensions.reads_lifetimes, extensions.reads_cursor) = (self.read_lifetimes, self.read_cursor);
        extensions.reads_idempotency_records = self.read_idempotency_records;
        Ok((id, transaction, query))
    }
}

impl v1::ListResponse {
    /// The message that has nothing but `lifetimes` and `cursor`. Its bytes may follow those of a `ScanResponse`.
    pub fn tail(lifetimes: Vec<v1::Lifetime>, cursor: Option<String>) -> Self {
        v1::ListResponse { lifetimes, cursor, ..Default::default() }
    }
}

impl v1::Page {
    /// The message of `page` without its items.
    pub(crate) fn head_of(page: &Page) -> Self {
        v1::Page {
            covered: Some((&page.covered).into()),
            summary: Some(page.summary.into()),
            items: Vec::new(),
        }
    }
}

impl TryFrom<v1::Page> for Page {
    type Error = Malformed;

    fn try_from(v1::Page { covered, summary, items }: v1::Page) -> Result<Self, Malformed> {
        let mut page =
            Page::of_count(range_of(covered)?, summary.ok_or(Malformed("the summary of a page"))?.into());
        page.items = items.into_iter().map(v1::ScannedItem::into_parts).collect::<Result<_, _>>()?;
        Ok(page)
    }
}

impl v1::ExecuteResponse {
    /// The fields for `response` that follow the page.
    pub(crate) fn tail_of(response: &Response) -> Self {
        let abort_cause = match &response.outcome {
            Outcome::Aborted { cause: AbortCause::OutOfBounds(key), .. } => {
                Some(execute_response::AbortCause::OutOfBounds(text(key)))
            }
            Outcome::Aborted { cause: AbortCause::Untracked, .. } => {
                Some(execute_response::AbortCause::Untracked(v1::Empty {}))
            }
            Outcome::Aborted { cause: AbortCause::NoSession(key), .. } => {
                Some(execute_response::AbortCause::NoSession(text(key)))
            }
            Outcome::Aborted { cause: AbortCause::IdempotencyKeyReused, .. } => {
                Some(execute_response::AbortCause::IdempotencyKeyReused(v1::Empty {}))
            }
            Outcome::Aborted { cause: AbortCause::OutcomeTooLarge { size_bytes }, .. } => {
                Some(execute_response::AbortCause::OutcomeTooLarge(*size_bytes))
            }
            _ => None,
        };
        let mut tail =
            v1::ExecuteResponse { abort_cause, replayed: response.is_replay(), ..Default::default() };
        if let Some(Details { deleted, reads_at_abort, read_set, lifetimes, cursor, .. }) =
            response.details.as_deref()
        {
            let reads = |reads: &Vec<Option<Item>>| {
                reads.iter().map(|it| v1::Read { item: it.clone().map(Into::into) }).collect()
            };
            tail.reads_at_abort =
                reads_at_abort.as_ref().map(|it| execute_response::Reads { reads: reads(it) });
            (tail.deleted, tail.read_set) = (*deleted, read_set.map(Into::into));
            let lifetime = |it: &KeyLifetime| v1::Lifetime::new(&it.key, &it.lifetime, it.time_left);
            tail.lifetimes = lifetimes.iter().flatten().map(lifetime).collect();
            tail.cursor = cursor.as_ref().map(ToString::to_string);
        }
        tail
    }

    /// The reply, and the details of a transaction that has ended.
    pub fn into_parts(mut self) -> Result<(Reply, Details), Malformed> {
        let response = self.response.take().ok_or(Malformed("the response"))?;
        let reply = match (self.abort_cause.take(), &response.answer) {
            (Some(cause), &Some(transact_response::Answer::Aborted(v1::Aborted { as_of, .. }))) => {
                let cause = match cause {
                    execute_response::AbortCause::OutOfBounds(key) => AbortCause::OutOfBounds(key.into()),
                    execute_response::AbortCause::Untracked(_) => AbortCause::Untracked,
                    execute_response::AbortCause::NoSession(key) => AbortCause::NoSession(key.into()),
                    execute_response::AbortCause::IdempotencyKeyReused(_) => AbortCause::IdempotencyKeyReused,
                    execute_response::AbortCause::OutcomeTooLarge(size_bytes) => {
                        AbortCause::OutcomeTooLarge { size_bytes }
                    }
                };
                Reply::Ended(Outcome::Aborted { cause, as_of: Version(as_of) })
            }
            _ => response.try_into()?,
        };
        Ok((reply, self.into_details()?))
    }

    pub(crate) fn into_details(self) -> Result<Details, Malformed> {
        let mut details = Details::default();
        let reads = |it: execute_response::Reads| {
            it.reads.into_iter().map(|it| it.item.map(Item::try_from).transpose()).collect()
        };
        details.reads_at_abort = self.reads_at_abort.map(reads).transpose()?;
        details.page = self.page.map(Page::try_from).transpose()?;
        (details.deleted, details.read_set) =
            (self.deleted, self.read_set.map(ReadSetId::try_from).transpose()?);
        let lifetimes = Some(self.lifetimes).filter(|it| !it.is_empty());
        details.lifetimes =
            lifetimes.map(|it| it.into_iter().map(KeyLifetime::try_from).collect()).transpose()?;
        details.cursor =
            self.cursor.map(|text| text.parse().map_err(|_| Malformed("the cursor"))).transpose()?;
        details.is_replay = self.replayed.then_some(true);
        Ok(details)
    }
}
