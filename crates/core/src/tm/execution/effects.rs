//! What a transaction finds and leaves.

use super::lifetimes::expiry_record;
use super::view::View;
use crate::idempotency::leaves_record;
use crate::tm::format::ExpiryRecord;
use crate::{AbortCause, Change, Item, Key, KeyRange, Outcome, Response, Transaction, Value};

/// What a transaction finds and leaves if it commits.
#[derive(Default)]
pub(crate) struct Effects {
    pub(crate) reads: Vec<Option<Item>>,
    /// The last value of each key that it writes, in key order. `None` is a deletion.
    pub(crate) writes: Vec<(Key, Option<Value>)>,
    /// The ranges that it empties before those writes.
    pub(crate) range_deletes: Vec<KeyRange>,
    pub(crate) expiry: Option<Box<ExpiryRecord>>,
}

impl Effects {
    /// What an abort for `cause` leaves, which is at most the record of the transaction's idempotency key.
    pub(crate) fn of_abort(view: &View<'_>, transaction: &Transaction, cause: &AbortCause) -> Self {
        let last = transaction.writes.len().wrapping_sub(1);
        let write =
            transaction.record_key().filter(|_| !leaves_record(cause)).map(|_| &transaction.writes[last]);
        let Some(((key, Change::Put(fingerprint)), expiry)) = write.zip(transaction.expiry_of(last)) else {
            return Effects::default();
        };
        let alone = Transaction::new().write(key, fingerprint.clone()).expiring(expiry.clone());
        let expiry = expiry_record(view, &alone).expect("only a renewal can fail");
        Effects { writes: vec![(key.clone(), Some(fingerprint.clone()))], expiry, ..Effects::default() }
    }

    /// Takes all but the reads.
    pub(crate) fn take_writes(&mut self) -> Effects {
        let reads = std::mem::take(&mut self.reads);
        std::mem::replace(self, Effects { reads, ..Effects::default() })
    }

    /// Puts `response` in the record under `record_key`. If it is an abort, nothing else is left.
    pub(crate) fn keep(&mut self, record_key: &Key, response: &Response) {
        if let Outcome::Aborted { .. } = response.outcome {
            self.range_deletes.clear();
            self.writes.retain(|(key, _)| key == record_key);
            self.expiry.iter_mut().for_each(|expiry| expiry.lifetimes.retain(|(key, _)| key == record_key));
        }
        if let Some((_, Some(value))) = self.writes.iter_mut().rfind(|(key, _)| key == record_key) {
            *value = response.record(value);
        }
    }
}
