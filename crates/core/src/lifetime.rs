//! Keys that expire: by a deadline, or with the session that they are attached to.
//!
//! A *session* is a key with a deadline that its client keeps renewing. Expiry is an ordinary logged deletion, so a key is
//! present until that deletion commits, and no read looks at a clock.

use std::collections::BTreeSet;
use std::time::Duration;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::limits::{LONGEST_TTL, SESSION_KEY_BYTES, SHORTEST_SESSION_TTL, SHORTEST_TTL};
use crate::{Change, Condition, Key, Test, Transaction, Value, is_restore_mark};

/// What a write asks for the lifetime of its key. Without one, a put makes the key permanent, and an add keeps its lifetime.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Expiry {
    /// The key expires once this time to live has passed.
    #[n(0)] After(#[n(0)] Duration),
    /// The key expires at a deadline.
    #[n(1)] At {
        /// The deadline, in nanoseconds since 1970.
        #[n(0)] deadline_ns: u64,
    },
    /// The key is a session with this time to live. Its value must be an integer.
    #[n(2)] Session(#[n(0)] Duration),
    /// The key's session gets its whole time to live again. The write must add 0, and works in a full store. The transaction is
    /// aborted if the key is [no session](crate::AbortCause::NoSession).
    #[n(3)] Renewal,
    /// The key expires once this session is gone. The transaction must require that the session is present.
    #[n(4)] WithSession(#[n(0)] Key),
}

/// When a stored key expires. Deadlines are in nanoseconds since 1970.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant explains its fields")]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Lifetime {
    /// The key expires at its deadline.
    #[n(0)] Until { #[n(0)] deadline_ns: u64 },
    /// The key is a session, whose deadline each renewal moves to `ttl` from then.
    #[n(1)] Session { #[n(0)] deadline_ns: u64, #[n(1)] ttl: Duration },
    /// The key expires once this session is gone.
    #[n(2)] Attached(#[n(0)] Key),
}

impl Lifetime {
    /// The deadline, unless the key is attached to a session.
    pub fn deadline_ns(&self) -> Option<u64> {
        match *self {
            Lifetime::Until { deadline_ns } | Lifetime::Session { deadline_ns, .. } => Some(deadline_ns),
            Lifetime::Attached(_) => None,
        }
    }

    /// The session that the key is attached to.
    pub fn session(&self) -> Option<&Key> {
        if let Lifetime::Attached(session) = self { Some(session) } else { None }
    }

    /// About how much memory the lifetime adds to a stored key, with its place in the store's index.
    pub(crate) fn footprint_bytes(&self) -> usize {
        192 + self.session().map_or(0, |session| session.as_str().len())
    }
}

/// The lifetime of a key, as a read found it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct KeyLifetime {
    /// The key.
    #[n(0)] pub key: Key,
    /// When the key expires.
    #[n(1)] pub lifetime: Lifetime,
    /// What was left of the time to live, unless the key is attached to a session. A key that is overdue has zero.
    #[n(2)] pub time_left: Option<Duration>,
}

impl KeyLifetime {
    /// The `lifetime` of `key`, as it stands at `now_ns`.
    pub fn new(key: Key, lifetime: Lifetime, now_ns: u64) -> Self {
        let time_left = lifetime.deadline_ns().map(|it| Duration::from_nanos(it.saturating_sub(now_ns)));
        KeyLifetime { key, lifetime, time_left }
    }

    /// The lifetime of `key` in a `list` that is in key order.
    pub fn find<'a>(list: &'a [KeyLifetime], key: &Key) -> Option<&'a KeyLifetime> {
        list.binary_search_by(|it| it.key.cmp(key)).ok().map(|index| &list[index])
    }

    pub(crate) fn footprint_bytes(&self) -> usize {
        self.key.footprint_bytes() + self.lifetime.session().map_or(0, Key::footprint_bytes)
    }
}

/// Why no TM runs a transaction's [expiries](Expiry).
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadExpiry {
    /// A time to live is zero, negative or too short.
    #[error("the time to live of {0} must be positive, and at least {1:?}")]
    TooShort(Key, Duration),
    /// A time to live is past [`LONGEST_TTL`].
    #[error("the time to live of {0} is past the limit of {days} days", days = LONGEST_TTL.as_secs() / 86_400)]
    TooLong(Key),
    /// An expiry belongs to a deletion or to no write, or is out of order.
    #[error("each expiry must name a put or an add, and the expiries must be in the order of the writes")]
    Misplaced,
    /// A renewal belongs to a write that could change the key's value.
    #[error("the renewal of {0} must be an add of 0")]
    RenewalWrites(Key),
    /// A key is attached to a session that may have ended.
    #[error("attaching a key to {0} needs the condition that this session is present")]
    SessionUnchecked(Key),
    /// The key of a session is longer than [`SESSION_KEY_BYTES`].
    #[error("the key of a session has {0} bytes, and the limit is {SESSION_KEY_BYTES}")]
    LongSessionKey(usize),
    /// A session would hold bytes, to which no renewal can add.
    #[error("the session {0} must hold an integer")]
    SessionOfBytes(Key),
}

impl Transaction {
    /// Adds a write of `value` that expires once `ttl` has passed.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use dadtkv_core::Transaction;
    /// let login = Transaction::new().write_expiring("login/alice", "token", Duration::from_secs(900));
    /// assert!(login.check_expiries().is_ok());
    /// ```
    #[must_use]
    pub fn write_expiring(self, key: impl Into<Key>, value: impl Into<Value>, ttl: Duration) -> Self {
        self.write(key, value).expiring(Expiry::After(ttl))
    }

    /// Gives `expiry` to the latest write, which must be a put or an add. For [`Expiry::WithSession`] this also adds the
    /// condition that the session is present.
    #[must_use]
    pub fn expiring(mut self, expiry: Expiry) -> Self {
        if let Expiry::WithSession(session) = &expiry {
            let condition = Condition::Key(session.clone(), Test::Present);
            if !self.conditions.iter().rev().any(|it| *it == condition) {
                self.conditions.push(condition);
            }
        }
        let place = (self.writes.len() as u32).wrapping_sub(1);
        self.extensions_mut().expiries.push((place, expiry));
        self
    }

    /// Has the response give the [lifetimes](crate::Response::lifetime) of the keys that are read or listed.
    #[must_use]
    pub fn read_lifetimes(mut self) -> Self {
        self.extensions_mut().reads_lifetimes = true;
        self
    }

    /// The expiry of the write at the place `write`.
    pub fn expiry_of(&self, write: usize) -> Option<&Expiry> {
        let expiries = &self.extensions().expiries;
        expiries
            .binary_search_by_key(&write, |(place, _)| *place as usize)
            .ok()
            .map(|index| &expiries[index].1)
    }

    /// The session of each write that attaches its key to one.
    pub(crate) fn sessions(&self) -> impl Iterator<Item = &Key> {
        self.extensions().expiries.iter().filter_map(|(_, expiry)| match expiry {
            Expiry::WithSession(session) => Some(session),
            _ => None,
        })
    }

    /// Whether the write at the place `write` can make the store larger.
    pub(crate) fn may_grow_store(&self, write: usize) -> bool {
        self.writes[write].1 != Change::Delete && self.expiry_of(write) != Some(&Expiry::Renewal)
    }

    /// Whether the transaction only expires keys or renews sessions. Those must happen on time, and so pass all claims.
    pub(crate) fn passes_claims(&self) -> bool {
        let expiries = &self.extensions().expiries;
        let only_renews = expiries.len() == self.writes.len()
            && self.extensions().range_deletes.is_empty()
            && expiries.iter().all(|(_, expiry)| *expiry == Expiry::Renewal);
        self.extensions().is_expiry || only_renews
    }

    /// Checks the expiries, as every TM does before it runs the transaction.
    pub fn check_expiries(&self) -> Result<(), BadExpiry> {
        let expiries = &self.extensions().expiries;
        if !expiries.is_sorted_by(|(one, _), (next, _)| one < next) {
            return Err(BadExpiry::Misplaced);
        }
        for (place, expiry) in expiries {
            let write = self.writes.get(*place as usize).filter(|(_, change)| *change != Change::Delete);
            let (key, change) = write.ok_or(BadExpiry::Misplaced)?;
            match *expiry {
                Expiry::After(ttl) => check_ttl(key, ttl, SHORTEST_TTL)?,
                Expiry::Session(_) if matches!(change, Change::Put(Value::Bytes(_))) => {
                    return Err(BadExpiry::SessionOfBytes(key.clone()));
                }
                Expiry::Session(ttl) => {
                    check_ttl(key, ttl, SHORTEST_SESSION_TTL).and(check_session_key(key))?
                }
                Expiry::WithSession(ref session) => check_session_key(session)?,
                Expiry::Renewal if *change != Change::Add(0) => {
                    return Err(BadExpiry::RenewalWrites(key.clone()));
                }
                Expiry::Renewal | Expiry::At { .. } => {}
            }
        }
        self.check_sessions()
    }

    fn check_sessions(&self) -> Result<(), BadExpiry> {
        if self.sessions().next().is_none() {
            return Ok(());
        }
        let present = BTreeSet::from_iter(self.conditions.iter().filter_map(|condition| match condition {
            Condition::Key(key, test) if *test != Test::Absent => Some(key),
            _ => None,
        }));
        let is_of_restore = present.iter().any(|key| is_restore_mark(key));
        let unchecked = self.sessions().find(|session| !is_of_restore && !present.contains(session));
        unchecked.map_or(Ok(()), |session| Err(BadExpiry::SessionUnchecked(session.clone())))
    }
}

fn check_session_key(key: &Key) -> Result<(), BadExpiry> {
    let size_bytes = key.as_str().len();
    if size_bytes <= SESSION_KEY_BYTES { Ok(()) } else { Err(BadExpiry::LongSessionKey(size_bytes)) }
}

fn check_ttl(key: &Key, ttl: Duration, shortest: Duration) -> Result<(), BadExpiry> {
    match ttl {
        _ if ttl < shortest => Err(BadExpiry::TooShort(key.clone(), shortest)),
        _ if ttl > LONGEST_TTL => Err(BadExpiry::TooLong(key.clone())),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_bad_expiry_is_refused_with_its_cause() {
        let (put, second) = (|| Transaction::new().write("k", 1), Duration::from_secs(1));
        let mut unchecked = put().expiring(Expiry::WithSession("s".into()));
        assert_eq!(unchecked.check_expiries(), Ok(()));
        unchecked.conditions.clear();
        for (transaction, cause) in [
            (put().expiring(Expiry::After(Duration::ZERO)), "of k must be positive, and at least 1ms"),
            (put().expiring(Expiry::Session(SHORTEST_TTL)), "at least 100ms"),
            (put().expiring(Expiry::After(LONGEST_TTL + second)), "past the limit of 3650 days"),
            (Transaction::new().expiring(Expiry::After(second)), "must name a put or an add"),
            (Transaction::new().delete("k").expiring(Expiry::After(second)), "must name a put or an add"),
            (put().expiring(Expiry::After(second)).expiring(Expiry::After(second)), "in the order"),
            (put().expiring(Expiry::Renewal), "must be an add of 0"),
            (put().expiring(Expiry::WithSession("s".repeat(129).into())), "has 129 bytes"),
            (Transaction::new().write("s", "text").expiring(Expiry::Session(second)), "must hold an integer"),
            (unchecked, "to s needs the condition"),
        ] {
            let refusal = transaction.check_expiries().unwrap_err().to_string();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
