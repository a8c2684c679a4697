//! `control scan`, and the deletion of a range.

use std::process::ExitCode;

use dadtkv_client::{Client, Key, KeyRange, Options, Outcome, Projection, Query, Transaction};

use super::{Access, Answers, Entry, Failure, Idempotency, execute};
use crate::output;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Scan {
    /// List the keys that start with this. With no prefix and no range, all keys are listed
    #[arg(conflicts_with_all = ["from", "to"])]
    prefix: Option<String>,
    #[command(flatten)]
    ends: Ends,
    #[command(flatten)]
    listing: Listing,
    #[command(flatten)]
    access: Access,
}

/// The ends of a range.
#[derive(clap::Args)]
pub(crate) struct Ends {
    /// Start at this key
    #[arg(long, value_name = "KEY")]
    from: Option<String>,
    /// Stop before this key
    #[arg(long, value_name = "KEY")]
    to: Option<String>,
}

impl Ends {
    /// The keys under `prefix`, or else those between the ends.
    pub(crate) fn or_prefix(self, prefix: Option<String>) -> KeyRange {
        prefix.map_or_else(
            || between(self.from.unwrap_or_default().into(), self.to.map(Key::from)),
            KeyRange::prefix,
        )
    }
}

/// The keys from `start` up to `end`, with a warning if the two seem to be swapped.
pub(crate) fn between(start: Key, end: Option<Key>) -> KeyRange {
    if end.as_ref().is_some_and(|end| *end < start) {
        output::note(
            "warning: the range ends before it starts, so it is empty; the smaller key comes first, even in reverse",
        );
    }
    KeyRange::new(start, end)
}

/// What to list of a range. The shell has the same options.
#[derive(Default, clap::Args)]
pub(crate) struct Listing {
    /// List at most this many keys
    #[arg(long, value_name = "N")]
    pub(crate) limit: Option<u64>,
    /// List the greatest key first
    #[arg(long)]
    pub(crate) reverse: bool,
    /// Leave out this key and all that would be listed before it. With a page's last key, it gives the next page
    #[arg(long, value_name = "KEY")]
    pub(crate) after: Option<String>,
    /// Leave the values out
    #[arg(long)]
    pub(crate) keys_only: bool,
    /// Print only how many keys would be listed
    #[arg(long)]
    pub(crate) count: bool,
}

impl Listing {
    pub(crate) fn of(self, range: KeyRange) -> Query {
        let mut query = if self.reverse { Query::reverse(range) } else { Query::forward(range) };
        query = self.after.into_iter().fold(query, Query::after);
        query = match (self.count, self.keys_only) {
            (true, _) => Query::count(query.range),
            (false, true) => query.keys_only(),
            (false, false) => query,
        };
        query.limit = self.limit;
        query
    }
}

pub(crate) async fn scan(Scan { prefix, ends, listing, access }: Scan) -> anyhow::Result<ExitCode> {
    let (is_count, query) = (listing.count, listing.of(ends.or_prefix(prefix)));
    let (client, mut answers) = access.open(Options::default()).await?;
    let listed = list(&client, query, &mut answers).await?;
    if let (true, Ok(count)) = (is_count, &listed) {
        answers.bare_count(*count).await?;
    }
    answers.finish(listed.map(drop)).await
}

/// Lists `query` from one snapshot, unless it is a count. Returns how many keys that is.
pub(crate) async fn list(
    client: &Client,
    query: Query,
    answers: &mut Answers,
) -> anyhow::Result<Result<u64, Failure>> {
    let Query { projection, limit, .. } = query;
    if projection == Projection::Count {
        let count = client.count(query.range).await.map_err(Failure::with_no_effect);
        return Ok(count.map(|count| count.min(limit.unwrap_or(u64::MAX))));
    }
    let mut scan = match client.scan_with(query).await {
        Ok(scan) => scan,
        Err(error) => return Ok(Err(Failure::with_no_effect(error))),
    };
    let next = async || Ok(scan.next().await?.map(|(key, item)| Entry::stored(key, Some(item))));
    answers.entries(next, projection).await
}

/// Deletes `range`, and prints how many keys it had.
pub(crate) async fn delete(
    client: &Client,
    range: KeyRange,
    once: Idempotency,
    answers: &mut Answers,
) -> anyhow::Result<Result<(), Failure>> {
    let response = match execute(client, &once.of(Transaction::new().delete_range(range))).await {
        Ok(response) => response,
        Err(error) => return Ok(Err(error)),
    };
    match response.outcome {
        Outcome::Committed { version, .. } => {
            answers.deleted(response.deleted().unwrap_or_default(), version).await.map(Ok)
        }
        Outcome::Aborted { cause, .. } => Ok(Err(cause.into())),
    }
}
