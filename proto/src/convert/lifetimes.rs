//! Expiries, lifetimes and idempotency keys as messages.

use std::time::Duration;

use dadtkv_core::{Expiry, IdempotencyKey, Key, KeyLifetime, Lifetime};

use super::{Malformed, text};
use crate::v1::{self, expiry};

/// Rounds up, so that no key expires early.
fn milliseconds(ttl: Duration) -> i64 {
    ttl.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(i64::MAX)
}

/// A negative time becomes zero, and is refused with it.
fn duration(ttl_ms: i64) -> Duration {
    Duration::from_millis(ttl_ms.try_into().unwrap_or(0))
}

impl v1::Expiry {
    pub(crate) fn new(write: u32, expiry: &Expiry) -> Self {
        let kind = match expiry {
            Expiry::After(ttl) => Some(expiry::Kind::TtlMs(milliseconds(*ttl))),
            Expiry::At { deadline_ns } => Some(expiry::Kind::DeadlineNs(*deadline_ns)),
            Expiry::Session(ttl) => Some(expiry::Kind::SessionTtlMs(milliseconds(*ttl))),
            Expiry::Renewal => Some(expiry::Kind::Renewal(v1::Empty {})),
            Expiry::WithSession(session) => Some(expiry::Kind::Session(text(session))),
            _ => None,
        };
        v1::Expiry { write, kind }
    }

    pub(crate) fn into_parts(self) -> Result<(u32, Expiry), Malformed> {
        let expiry = match self.kind.ok_or(Malformed("the kind of an expiry"))? {
            expiry::Kind::TtlMs(ttl_ms) => Expiry::After(duration(ttl_ms)),
            expiry::Kind::DeadlineNs(deadline_ns) => Expiry::At { deadline_ns },
            expiry::Kind::SessionTtlMs(ttl_ms) => Expiry::Session(duration(ttl_ms)),
            expiry::Kind::Renewal(_) => Expiry::Renewal,
            expiry::Kind::Session(session) => Expiry::WithSession(session.into()),
        };
        Ok((self.write, expiry))
    }
}

impl From<&IdempotencyKey> for v1::IdempotencyKey {
    fn from(key: &IdempotencyKey) -> Self {
        v1::IdempotencyKey { text: key.text.clone(), ttl_ms: Some(milliseconds(key.ttl)) }
    }
}

impl From<v1::IdempotencyKey> for IdempotencyKey {
    fn from(v1::IdempotencyKey { text, ttl_ms }: v1::IdempotencyKey) -> Self {
        ttl_ms.map(duration).into_iter().fold(text.into(), IdempotencyKey::kept_for)
    }
}

impl v1::Lifetime {
    /// The `lifetime` of `key`, with what is left of it if that is known.
    pub fn new(key: &Key, lifetime: &Lifetime, time_left: Option<Duration>) -> Self {
        let ttl = if let Lifetime::Session { ttl, .. } = lifetime { Some(*ttl) } else { None };
        v1::Lifetime {
            key: text(key),
            deadline_ns: lifetime.deadline_ns(),
            left_ns: time_left.map(|it| it.as_nanos() as u64),
            session_ttl_ms: ttl.map(|it| it.as_millis() as u64),
            session: lifetime.session().map(text),
        }
    }
}

impl TryFrom<v1::Lifetime> for KeyLifetime {
    type Error = Malformed;

    fn try_from(message: v1::Lifetime) -> Result<Self, Malformed> {
        let lifetime = match (message.session, message.deadline_ns, message.session_ttl_ms) {
            (Some(session), ..) => Lifetime::Attached(session.into()),
            (None, Some(deadline_ns), None) => Lifetime::Until { deadline_ns },
            (None, Some(deadline_ns), Some(ttl_ms)) => {
                Lifetime::Session { deadline_ns, ttl: Duration::from_millis(ttl_ms) }
            }
            (None, None, _) => return Err(Malformed("the deadline of a lifetime")),
        };
        let mut found = KeyLifetime::new(message.key.into(), lifetime, 0);
        found.time_left = message.left_ns.map(Duration::from_nanos);
        Ok(found)
    }
}
