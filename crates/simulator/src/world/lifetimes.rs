//! The invariants of expiry: no key goes early or after it was rewritten, and every key goes in the end.

use std::collections::BTreeMap;
use std::time::Duration;

use dadtkv_core::tm::format::{Entry, ExpiryRecord, TwoPhaseKey, TwoPhaseRecord};
use dadtkv_core::tm::state::Store;
use dadtkv_core::{
    Expiry, Key, Lifetime, Outcome, PartitionId, Test, Transaction, TransactionId, Value, Version,
    is_idempotency_record,
};
use dadtkv_history::{Ending, History, Record};

use super::{Clock, Env, World};
use crate::RarePath;

/// What clients count on.
#[derive(Default)]
pub(crate) struct Lifetimes {
    /// When each transaction with expiries was first sent, and that transaction.
    asked: BTreeMap<TransactionId, (Duration, Transaction)>,
    /// Until when each session's client has taken it for live.
    promised: BTreeMap<Key, Duration>,
}

impl Lifetimes {
    pub(super) fn see_call(&mut self, now: Duration, id: TransactionId, transaction: &Transaction) {
        if !transaction.extensions().expiries.is_empty() {
            self.asked.entry(id).or_insert_with(|| (now, transaction.clone()));
        }
    }

    pub(crate) fn see_promise(&mut self, session: &Key, live_until: Duration) {
        self.promised.insert(session.clone(), live_until);
    }

    /// The true time until which the client of `id` counts on `key`, to which it gave `lifetime`.
    fn counted_on(&self, id: TransactionId, key: &Key, lifetime: &Lifetime) -> Option<Duration> {
        let asked = self.asked.get(&id).and_then(|(sent_at, transaction)| {
            let place = transaction.writes.iter().rposition(|(other, _)| other == key)?;
            match (transaction.expiry_of(place)?, lifetime) {
                (Expiry::After(ttl), _) | (_, Lifetime::Session { ttl, .. }) => Some(*sent_at + *ttl),
                _ => None,
            }
        });
        asked.max(self.promised.get(key).copied())
    }
}

/// The part of a transaction in one partition, which has expired keys or has given them lifetimes.
struct Commit<'a> {
    id: TransactionId,
    version: Version,
    written_at: Duration,
    writes: &'a [(Key, Option<Value>)],
    record: &'a ExpiryRecord,
}

fn commits<'a>(entries: &[(PartitionId, Duration, &'a Entry)]) -> Vec<Commit<'a>> {
    let changes =
        entries.iter().flat_map(|it @ (.., entry)| entry.two_phase.iter().map(move |change| (it, change)));
    let mut changes = Vec::from_iter(changes);
    changes.sort_by_key(|(_, change)| change.version);
    let mut commits = Vec::new();
    let mut push = |id, version, written_at, writes, record: Option<&'a ExpiryRecord>| {
        commits.extend(record.map(|record| Commit { id, version, written_at, writes, record }));
    };
    for (at, executed) in
        entries.iter().flat_map(|(_, at, entry)| entry.transactions.iter().map(|it| (*at, it)))
    {
        // An abort may have written the record of its idempotency key.
        let (Outcome::Committed { as_of, .. } | Outcome::Aborted { as_of, .. }) = *executed.outcome();
        push(executed.id, Version(as_of.0 + 1), at, &executed.writes, executed.expiry.as_deref());
    }
    // A late copy of a step may write an intent again, even after its commit. No member of a group has to do with lifetimes.
    let mut intents = BTreeMap::new();
    for (&(partition, at, _), change) in changes.into_iter().filter(|(_, change)| change.group.is_none()) {
        match (change.key, &change.record, change.commit) {
            (_, Some(TwoPhaseRecord::Intent(intent)), _) => {
                _ = intents.insert((partition, intent.attempt), (at, intent))
            }
            (TwoPhaseKey::Intent(attempt), _, Some(decision)) => {
                let (at, intent) = intents[&(partition, attempt)];
                let record = intent.extensions.as_ref().and_then(|it| it.expiry.as_deref());
                push(attempt.id, Version(decision.as_of.0 + 1), at, &intent.writes, record);
            }
            _ => {}
        }
    }
    commits.sort_by_key(|commit| commit.version);
    commits
}

impl World {
    /// Whether no replica has a key whose session is gone, or whose deadline is before `time`.
    pub(crate) fn has_expired_all(&self, time: Duration) -> bool {
        let members =
            Vec::from_iter(self.members().into_iter().filter_map(|it| Some(self.node(it.tm()?)?.store())));
        let is_due = |lifetime: &Lifetime| match lifetime.session() {
            Some(session) => members.iter().all(|store| store.get(session).is_none()),
            None => lifetime.deadline_ns() < Some(Clock::default().read(time).wall_ns),
        };
        !members.iter().any(|store| store.items().any(|(key, _)| store.lifetime(key).is_some_and(is_due)))
    }

    /// Whether a wrong clock has put a deadline off beyond `time`. It can while too few right ones are in reach to overrule it.
    pub(crate) fn has_postponed_deadline(&self, time: Duration) -> bool {
        let is_late =
            |lifetime: &Lifetime| lifetime.deadline_ns() > Some(Clock::default().read(time).wall_ns);
        let mut stores = self.tm_ids().filter_map(|tm| Some(self.node(tm)?.store()));
        let has_late_key = |store: &Store| {
            store
                .items()
                .any(|(key, _)| !is_idempotency_record(key) && store.lifetime(key).is_some_and(is_late))
        };
        self.env.clocks.has_been_wrong() && stores.any(has_late_key)
    }

    /// Checks that no key has expired early, and adds each expiry to `history`, once the replicas agree.
    ///
    /// An expiry goes in with the conditions that it ought to have, whatever it had. The checker then proves that each key was
    /// still the one with that lifetime, and that its session was gone.
    pub fn record_expiries(&mut self, history: &mut History) {
        let applied = self.applied();
        let Env { auditor, clocks, lifetimes, coverage, partitions, .. } = &mut self.env;
        let entries = Vec::from_iter(
            auditor.final_entries(&applied).map(|(tm, at, it)| (partitions.of_tm(tm), at, it)),
        );
        let mut latest = BTreeMap::<&Key, (TransactionId, Version, &Lifetime)>::new();
        for Commit { id, version, written_at, writes, record } in commits(&entries) {
            latest.extend(record.lifetimes.iter().map(|(key, lifetime)| (key, (id, version, lifetime))));
            let mut transaction = Transaction::new();
            for (key, _) in writes.iter().filter(|_| record.is_expiry) {
                let (giver, given, lifetime) =
                    *latest.get(key).unwrap_or_else(|| panic!("{key} expired, and had no lifetime"));
                if !is_idempotency_record(key) {
                    transaction = transaction.require(key, Test::Version(given)).delete(key);
                }
                if let Some(session) = lifetime.session() {
                    coverage.hit(RarePath::AttachedKeyExpires);
                    transaction = transaction.require(session, Test::Absent);
                } else if let Some(slack) = clocks.expiry_slack() {
                    coverage.hit(RarePath::KeyExpires);
                    let is_due =
                        lifetime.deadline_ns() <= Some(Clock::default().read(written_at + slack).wall_ns);
                    let until = lifetimes.counted_on(giver, key, lifetime);
                    assert!(
                        is_due && until <= Some(written_at + slack),
                        "{key} expired early, at {written_at:?}: {lifetime:?}, {until:?}"
                    );
                }
            }
            if !transaction.is_read_only() {
                let ending = Ending::Committed {
                    reads: vec![],
                    version: Some(version),
                    as_of: Ending::UNPLACED,
                    scanned: vec![],
                };
                history
                    .push(Record::Call { client: "expiry".into(), id, at_ns: 0, transaction })
                    .expect("an expiry runs once");
                history.settle(id, ending).expect("the call has just begun");
            }
        }
    }
}
