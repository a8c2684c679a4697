//! The client's side of a session: its transactions, and what its owner may conclude from them.
//!
//! A TM starts a session's time to live when it runs a renewal, which is after the client first sent that renewal. So the
//! session lasts for at least its time to live from that moment, by any clock that runs at the right rate.

use std::time::Duration;

use crate::{Expiry, Key, Outcome, Transaction};

/// How the key of each of the library's sessions starts.
const KEY_PREFIX: &str = "dadtkv/session/";
/// The longest name of a certificate that leaves room for the rest of a session's key.
const OWNER_BYTES: usize = 64;

/// How many renewals a client sends in one time to live. One or two may then be slow.
const RENEWALS_PER_TTL: u32 = 3;

/// How the keys of the sessions start that only the certificate `owner` has, unless its name cannot be part of a key.
pub fn own_prefix(owner: &str) -> Option<String> {
    ((1..=OWNER_BYTES).contains(&owner.len()) && !owner.contains('/'))
        .then(|| format!("{KEY_PREFIX}{owner}/"))
}

/// The key of a new session of the certificate `owner`. Without TLS, the owner is the empty name.
pub fn new_key(owner: &str, random: u128) -> Key {
    format!("{}{random:032x}", own_prefix(owner).as_deref().unwrap_or(KEY_PREFIX)).into()
}

/// Whether `key` has the form that [`new_key`] gives.
pub fn is_session(key: &Key) -> bool {
    key.as_str().starts_with(KEY_PREFIX)
}

/// What a client knows of its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SessionState {
    /// The session cannot have expired yet.
    Live,
    /// No renewal has got through for a whole time to live, so the session may have ended. It may also turn out to be live,
    /// as after an outage of the whole cluster.
    InDoubt,
    /// The session has ended for good.
    Ended,
}

/// One session, as its client sees it. All times are by the client's monotonic clock.
#[derive(Clone, Debug)]
pub struct SessionTimer {
    key: Key,
    ttl: Duration,
    /// When the start or the latest renewal that committed was first sent. It is `None` once the session has ended.
    renewed_at: Option<Duration>,
}

impl SessionTimer {
    /// The transaction that starts a session under `key`, which must never have been a session before.
    pub fn start(key: &Key, ttl: Duration) -> Transaction {
        let ttl_ms = i64::try_from(ttl.as_millis()).unwrap_or(i64::MAX);
        Transaction::new().write(key, ttl_ms).expiring(Expiry::Session(ttl))
    }

    /// The session whose [start](Self::start) was first sent at `sent_at`, and has committed.
    pub fn new(key: Key, ttl: Duration, sent_at: Duration) -> Self {
        SessionTimer { key, ttl, renewed_at: Some(sent_at) }
    }

    /// The transaction that renews the session.
    pub fn renewal(&self) -> Transaction {
        Transaction::new().add(&self.key, 0).expiring(Expiry::Renewal)
    }

    /// When the next renewal is due, unless the session has ended.
    pub fn renewal_due_at(&self) -> Option<Duration> {
        Some(self.renewed_at? + self.ttl / RENEWALS_PER_TTL)
    }

    /// Takes the `outcome` of a renewal that was first sent at `sent_at`.
    pub fn handle_renewal(&mut self, sent_at: Duration, outcome: &Outcome) {
        let has_committed = matches!(outcome, Outcome::Committed { .. });
        self.renewed_at = self.renewed_at.filter(|_| has_committed).map(|earlier| earlier.max(sent_at));
    }

    /// Records that the session has ended, or is about to be closed.
    pub fn handle_end(&mut self) {
        self.renewed_at = None;
    }

    /// The time from which the session is in doubt, unless it has ended.
    pub fn live_until(&self) -> Option<Duration> {
        Some(self.renewed_at? + self.ttl)
    }

    /// What is known of the session at `now`.
    pub fn state(&self, now: Duration) -> SessionState {
        match self.live_until() {
            None => SessionState::Ended,
            Some(until) if now < until => SessionState::Live,
            Some(_) => SessionState::InDoubt,
        }
    }
}
