//! Idempotency keys, under which an application's request takes effect once, whatever its ids.
//!
//! ```text
//! PREFIX SCOPE '\0' TEXT   the record: the request's fingerprint and its first outcome, in a key that expires
//! ```
//!
//! A TM [binds](Transaction::bind_idempotency_key) a transaction to its record by adding a write of that key. So the record has
//! a lease, an intent, a deadline and a share of the store's limit, as any key has. A transaction that finds its record has
//! no effect, and gets the outcome in it. Any other puts its own outcome there, at the instant of its writes. An abort does so
//! too, or a retry could commit after its caller had heard of the abort.
//!
//! No client can name a record, and [ranges leave the records out](KeyRange::user_parts). Only a backup lists them.

use std::sync::Arc;
use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::limits::{IDEMPOTENCY_KEY_BYTES, IDEMPOTENCY_TTL, KEPT_OUTCOME_BYTES, LONGEST_TTL, SHORTEST_TTL};
use crate::tm::format::Fingerprint;
use crate::{AbortCause, Expiry, Key, KeyRange, Outcome, Response, Transaction, Value};

/// How the key of every record starts, and the first key after them all.
const PREFIX: &str = "\u{10ffff}!idempotency/";
const END: &str = "\u{10ffff}!idempotency0";

/// A record's value starts with the fingerprint of its request, which has this many bytes.
const FINGERPRINT_BYTES: usize = 8;

/// An application's name for one request, and how long the first outcome under that name is kept.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct IdempotencyKey {
    /// The name. Each certificate has its own names.
    #[n(0)] pub text: String,
    /// How long the outcome is kept, from the first request on.
    #[n(1)] pub ttl: Duration,
}

impl IdempotencyKey {
    /// Has the outcome kept for `ttl` instead of a day.
    #[must_use]
    pub fn kept_for(self, ttl: Duration) -> Self {
        IdempotencyKey { ttl, ..self }
    }
}

impl<T: AsRef<str>> From<T> for IdempotencyKey {
    fn from(text: T) -> Self {
        IdempotencyKey { text: text.as_ref().to_owned(), ttl: IDEMPOTENCY_TTL }
    }
}

/// Why no TM runs a transaction under its [`IdempotencyKey`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadIdempotencyKey {
    /// The text has this many bytes, which is none or too many.
    #[error("an idempotency key has from 1 to {IDEMPOTENCY_KEY_BYTES} bytes, and this one has {0}")]
    Length(usize),
    /// The time to live is out of range.
    #[error("an idempotency key is kept for at least {SHORTEST_TTL:?}, and at most {days} days", days = LONGEST_TTL.as_secs() / 86_400)]
    Ttl,
    /// The transaction is a step of an interactive one, which differs from one attempt to the next.
    #[error("an idempotency key belongs to a one-shot transaction, and not to a step of an interactive one")]
    Interactive,
}

/// Whether `key` is reserved for the record of an idempotency key.
pub fn is_idempotency_record(key: &Key) -> bool {
    key.as_str().starts_with(PREFIX)
}

impl KeyRange {
    /// The keys of all records of idempotency keys.
    pub(crate) fn idempotency_records() -> Self {
        KeyRange::between(PREFIX, END)
    }

    /// The parts of the range that lie before and after the records of idempotency keys.
    pub(crate) fn user_parts(self) -> impl DoubleEndedIterator<Item = KeyRange> {
        let parts = if self.end().is_some_and(|end| end.as_str() <= PREFIX) {
            [Some(self), None]
        } else {
            let sides = [KeyRange::between("", PREFIX), KeyRange::starting_at(END)];
            sides.map(|side| Some(side.intersection(&self)).filter(|part| !part.is_empty()))
        };
        parts.into_iter().flatten()
    }

    /// The [`user_parts`](Self::user_parts), or the whole range if the records are shown.
    pub(crate) fn visible_parts(self, shows_records: bool) -> impl DoubleEndedIterator<Item = KeyRange> {
        let (whole, split) = if shows_records { (Some(self), None) } else { (None, Some(self)) };
        whole.into_iter().chain(split.into_iter().flat_map(KeyRange::user_parts))
    }
}

impl Transaction {
    /// Has the transaction take effect once under `key`, however often and by whichever process it is sent.
    ///
    /// A repeat gets the first outcome, even if that was an abort, and [says so](Response::is_replay). A different transaction
    /// under the same key is aborted as [reused](AbortCause::IdempotencyKeyReused).
    ///
    /// ```
    /// # use dadtkv_core::Transaction;
    /// let payment = Transaction::new().add_within("alice", -10, 0..).add("shop", 10).idempotent("payment-17");
    /// ```
    #[must_use]
    pub fn idempotent(mut self, key: impl Into<IdempotencyKey>) -> Self {
        self.extensions_mut().idempotency_key = Some(key.into());
        self
    }

    /// Checks the idempotency key, as every TM does before it runs the transaction.
    pub fn check_idempotency_key(&self) -> Result<(), BadIdempotencyKey> {
        let Some(IdempotencyKey { text, ttl }) = &self.extensions().idempotency_key else { return Ok(()) };
        let is_step = self.claim.is_some() || self.extensions().tracking.is_some();
        match text.len() {
            length if !(1..=IDEMPOTENCY_KEY_BYTES).contains(&length) => {
                Err(BadIdempotencyKey::Length(length))
            }
            _ if !(SHORTEST_TTL..=LONGEST_TTL).contains(ttl) => Err(BadIdempotencyKey::Ttl),
            _ if is_step => Err(BadIdempotencyKey::Interactive),
            _ => Ok(()),
        }
    }

    /// Turns the idempotency key, if there is one, into a last write: that of its record among those of `scope`. Until the
    /// outcome is known, the write's value is just the fingerprint. Only a TM calls this.
    pub fn bind_idempotency_key(&mut self, scope: &str) {
        let Some(key) = self.extensions.as_mut().and_then(|it| it.idempotency_key.take()) else { return };
        let (record, fingerprint) =
            (format!("{PREFIX}{}\0{}", scope.escape_debug(), key.text), Fingerprint::of(self));
        *self = std::mem::take(self)
            .write(record, fingerprint.to_bytes().to_vec())
            .expiring(Expiry::After(key.ttl));
        self.extensions_mut().keeps_outcome = true;
    }

    /// The key of the record that a bound transaction keeps its outcome in.
    pub(crate) fn record_key(&self) -> Option<&Key> {
        self.writes.last().filter(|_| self.extensions().keeps_outcome).map(|(key, _)| key)
    }
}

/// What ends a transaction that has found `record`, and would itself have begun one with `fingerprint`.
pub(crate) fn cause_of(record: &Value, fingerprint: &Value) -> AbortCause {
    let parts = record.as_bytes().and_then(|bytes| bytes.split_at_checked(FINGERPRINT_BYTES));
    match parts.filter(|(first, _)| Some(*first) == fingerprint.as_bytes()) {
        Some(_) => AbortCause::Repeated(record.clone()),
        None => AbortCause::IdempotencyKeyReused,
    }
}

/// Whether an abort for `cause` leaves the record as it is. Every other outcome is kept.
pub(crate) fn leaves_record(cause: &AbortCause) -> bool {
    matches!(cause, AbortCause::Repeated(_) | AbortCause::IdempotencyKeyReused | AbortCause::StoreFull { .. })
}

impl Response {
    /// Whether this outcome of a bound transaction goes into its record.
    pub(crate) fn is_kept(&self) -> bool {
        !matches!(&self.outcome, Outcome::Aborted { cause, .. } if leaves_record(cause))
    }

    /// This response of a bound transaction, or an abort if it is too large to keep.
    pub(crate) fn or_too_large(self) -> Response {
        let (Outcome::Committed { as_of, .. } | Outcome::Aborted { as_of, .. }) = self.outcome;
        match self.footprint_bytes() {
            size_bytes if size_bytes > KEPT_OUTCOME_BYTES && self.is_kept() => Outcome::Aborted {
                cause: AbortCause::OutcomeTooLarge { size_bytes: size_bytes as u64 },
                as_of,
            }
            .into(),
            _ => self,
        }
    }

    /// The record of this response, for the request whose bound write has the value `fingerprint`.
    pub(crate) fn record(&self, fingerprint: &Value) -> Value {
        let mut bytes = fingerprint.as_bytes().unwrap_or_default().to_vec();
        minicbor::encode(self, &mut bytes).expect("plain data always encodes");
        bytes.into()
    }

    /// Whether this is the outcome of an earlier request under the same [idempotency key](Transaction::idempotent). If so, this
    /// request has had no effect of its own.
    pub fn is_replay(&self) -> bool {
        self.details.as_ref().is_some_and(|details| details.is_replay == Some(true))
    }

    /// What the client is told, which for a [repeated](AbortCause::Repeated) request is the first outcome. Only a TM calls this.
    pub fn replayed(self: Arc<Self>) -> Arc<Self> {
        let Outcome::Aborted { cause: AbortCause::Repeated(record), as_of } = &self.outcome else {
            return self;
        };
        let first =
            record.as_bytes().and_then(|bytes| minicbor::decode(bytes.get(FINGERPRINT_BYTES..)?).ok());
        // Only a backup that was made by other means can have brought a record that cannot be read.
        let Some::<Response>(mut first) = first else {
            return Arc::new(
                Outcome::Aborted { cause: AbortCause::IdempotencyKeyReused, as_of: *as_of }.into(),
            );
        };
        first.details.get_or_insert_default().is_replay = Some(true);
        Arc::new(first)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Change, Item, Version};

    fn bound(mut transaction: Transaction, scope: &str) -> (Key, Value) {
        transaction.bind_idempotency_key(scope);
        let Some((key, Change::Put(fingerprint))) = transaction.writes.pop() else {
            panic!("it is not bound")
        };
        (key, fingerprint)
    }

    /// Records outlast upgrades, in stores and in backups.
    #[test]
    fn the_format_of_a_record_never_changes() {
        let (key, fingerprint) = bound(Transaction::new().read("a").add("a", 1).idempotent("pay"), "shop");
        let reads = vec![Some(Item { value: 5.into(), version: Version(2), writer: Default::default() })];
        let first =
            Response::from(Outcome::Committed { reads, version: Some(Version(4)), as_of: Version(3) });
        let record = first.record(&fingerprint);
        let stored = [&b"\xb0\x9d?\xc9i-jK\x81\x84\x00\x81\x83\x05\x02P"[..], &[0; 16], b"\x04\x03"].concat();
        assert_eq!(
            (key.as_str(), record.as_bytes()),
            ("\u{10ffff}!idempotency/shop\0pay", Some(&stored[..]))
        );

        let repeat = Outcome::Aborted { cause: cause_of(&record, &fingerprint), as_of: Version(9) };
        let replay = Arc::new(Response::from(repeat)).replayed();
        assert_eq!((&replay.outcome, replay.is_replay(), first.is_replay()), (&first.outcome, true, false));
    }

    #[test]
    fn only_the_operations_make_a_request_a_different_one() {
        let request =
            |amount, key: IdempotencyKey| bound(Transaction::new().add("a", amount).idempotent(key), "");
        let (first, briefly) = (request(1, "k".into()), IdempotencyKey::from("k").kept_for(SHORTEST_TTL));
        assert_eq!(request(1, briefly), first);
        assert_eq!(cause_of(&first.1, &request(2, "k".into()).1), AbortCause::IdempotencyKeyReused);
    }

    #[test]
    fn no_text_reaches_into_another_scope() {
        let key = |scope, text| bound(Transaction::new().idempotent(text), scope).0;
        assert_ne!(key("a", "b\0c"), key("a\0b", "c"));
    }

    #[test]
    fn the_user_parts_of_a_range_have_all_its_keys_but_the_records() {
        let keys = ["", "a", "\u{10ffff}", PREFIX, "\u{10ffff}!idempotency/x", END, "\u{10ffff}\u{10ffff}"];
        let ends = || keys.map(|key| Some(Key::from(key))).into_iter().chain([None]);
        for range in keys.iter().flat_map(|start| ends().map(|end| KeyRange::new((*start).into(), end))) {
            for key in keys.map(Key::from) {
                let count = range.clone().user_parts().filter(|part| part.includes(&key)).count();
                assert_eq!(
                    count,
                    usize::from(range.includes(&key) && !is_idempotency_record(&key)),
                    "{range:?} {key:?}"
                );
            }
        }
    }
}
