//! What clients ask for.

use std::time::Duration;

use dadtkv_core::{
    Age, Bounds, Change, Condition, Expiry, IdempotencyKey, Key, KeyRange, Query, Summary, Test, Transaction,
    Value, Version, Workspace,
};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::session::{Operation, SessionStep, Statement};

#[derive(Clone, Debug)]
pub(crate) struct Workload {
    pub(crate) client_count: usize,
    pub(crate) key_count: usize,
    /// The most reads, and the most writes, of one transaction.
    pub(crate) width: usize,
    pub(crate) read_only_share: f64,
    /// How often a transaction has a condition, and a write is an add or a deletion.
    pub(crate) richness: f64,
    /// How often a read is a scan.
    pub(crate) scan_share: f64,
    pub(crate) interactive_share: f64,
    /// How often a call uses what came with format level 2, where that has a counterpart to offer.
    pub(crate) extension_share: f64,
    /// How often a write gives its key a lifetime, and a read asks for lifetimes and a cursor.
    pub(crate) expiry_share: f64,
    /// How often a one-shot transaction is a request under an idempotency key.
    pub(crate) idempotent_share: f64,
    pub(crate) follower_count: usize,
    pub(crate) locker_count: usize,
    /// The share of keys that a client picks from a few of its own, which keeps leases in one place.
    pub(crate) locality: f64,
    /// The longest pause of a client between bursts of transactions.
    pub(crate) longest_pause: Duration,
    /// The longest pause between the steps of an interactive transaction.
    pub(crate) longest_thought: Duration,
    /// How often a client also sends a second, different request under the id of a write.
    pub(crate) reuse_share: f64,
    /// Whether all clients but the first only read, in interactive transactions that follow each other at once.
    pub(crate) has_readers: bool,
    pub(crate) timeout: Duration,
    pub(crate) attempt_timeout: Duration,
}

/// The id of the backup that a run restores, and the value of each of its keys. No client writes either value.
pub(crate) const BACKUP_ID: i64 = 7777;
pub(crate) const RESTORED: &str = "restored";

/// How many idempotency keys a run has.
const IDEMPOTENCY_KEYS: u64 = 24;

/// The first few keys name their partitions, and the rest go by their hash. One looks like the mark of a restore.
pub(crate) fn key(index: usize) -> Key {
    let name = format!("{}{index:02}", ["A.", "B.", "B.", "C."].get(index).unwrap_or(&"k"));
    if index == 2 { dadtkv_core::restore_mark(&name) } else { name.into() }
}

/// Draws the work of one client.
pub(crate) struct Draw<'a> {
    pub(crate) workload: &'a Workload,
    pub(crate) client: usize,
    /// Whether the cluster may take extensions by now.
    pub(crate) may_extend: bool,
    pub(crate) rng: &'a mut Xoshiro256PlusPlus,
}

impl Draw<'_> {
    fn key(&mut self) -> Key {
        let Workload { key_count, locality, .. } = *self.workload;
        let own = (2 * self.client + self.rng.random_range(0..2)) % key_count;
        key(if self.rng.random_bool(locality) { own } else { self.rng.random_range(0..key_count) })
    }

    pub(crate) fn range(&mut self) -> KeyRange {
        let start = self.rng.random_range(0..self.workload.key_count);
        match self.rng.random_range(0..4) {
            0 => KeyRange::all(),
            1 => KeyRange::starting_at(key(start)),
            length => KeyRange::between(key(start), key(start + length - 1)),
        }
    }

    /// Draws a value. There are few distinct values, so that the checker cannot lean on them. Some make an add
    /// fail.
    fn value(&mut self) -> Value {
        match self.rng.random_bool(self.workload.richness / 4.0) {
            true if self.rng.random() => i64::MAX.into(),
            true => "bytes".into(),
            false => self.rng.random_range(0..3_i64).into(),
        }
    }

    fn change(&mut self) -> Change {
        match self.rng.random_bool(self.workload.richness) {
            true if self.rng.random() => Change::Delete,
            true => Change::Add(self.rng.random_range(-1..=2)),
            false => Change::Put(self.value()),
        }
    }

    fn test(&mut self) -> Test {
        match self.rng.random_range(0..6) {
            0 => Test::Absent,
            1 => Test::Present,
            2 => Test::Equals(self.value()),
            3 => Test::Version(Version(self.rng.random_range(1..5))),
            4 => Test::AtLeast(self.rng.random_range(0..2)),
            _ => Test::AtMost(self.rng.random_range(0..3)),
        }
    }

    /// Whether to use an extension, at `share` of the workload's rate.
    fn extends(&mut self, share: f64) -> bool {
        self.may_extend && self.rng.random_bool(share * self.workload.extension_share)
    }

    fn expires(&mut self) -> bool {
        self.may_extend
            && self.workload.expiry_share > 0.0
            && self.rng.random_bool(self.workload.expiry_share)
    }

    /// Adds a write with an expiry. Any key may be taken for a session.
    fn expiring_write(&mut self, transaction: Transaction, change: Change) -> Transaction {
        let ttl = Duration::from_millis([1, 20, 100, 600][self.rng.random_range(0..4)]);
        let (change, expiry) = match self.rng.random_range(0..8) {
            0 => (Change::Add(0), Expiry::Renewal),
            1 => (change, Expiry::Session(ttl.max(Duration::from_millis(100)))),
            2 | 3 => (change, Expiry::WithSession(self.key())),
            _ => (change, Expiry::After(ttl)),
        };
        transaction.change(self.key(), change).expiring(expiry)
    }

    fn query(&mut self) -> Query {
        let range = self.range();
        let query = match self.rng.random_range(0..6) {
            0 => return Query::count(range),
            1 => Query::forward(range).keys_only(),
            2 | 3 => Query::reverse(range),
            _ => Query::forward(range),
        };
        let query = if self.rng.random_bool(0.2) { query.after(self.key()) } else { query };
        if self.rng.random_bool(0.8) {
            query.limit([0, 1, 1, 1, 2, 2, 3][self.rng.random_range(0..7)])
        } else {
            query
        }
    }

    pub(crate) fn one_shot(&mut self) -> Transaction {
        let Workload { width, read_only_share, richness, scan_share, .. } = *self.workload;
        let (mut transaction, is_read_only) = (Transaction::new(), self.rng.random_bool(read_only_share));
        if self.rng.random_bool(richness / 2.0) {
            transaction = transaction.require(self.key(), self.test());
        }
        if self.rng.random_bool(scan_share / 8.0) {
            transaction.conditions.push(Condition::Range(self.range(), Summary::default()));
        }
        for _ in 0..self.rng.random_range(usize::from(is_read_only)..=width) {
            transaction = transaction.read(self.key());
        }
        if self.extends(richness) {
            transaction = transaction.reads_on_abort();
        }
        let has_page =
            self.extends(if is_read_only { (2.0 * scan_share).min(1.0) } else { scan_share / 2.0 });
        if has_page {
            transaction = transaction.read_page(self.query());
        }
        if self.expires() {
            transaction = transaction.read_lifetimes().read_cursor();
        }
        if is_read_only {
            transaction.scan = (!has_page && self.rng.random_bool(scan_share)).then(|| self.range());
            return transaction;
        }
        while self.extends(scan_share / 2.0) {
            transaction = transaction.delete_range(self.range());
        }
        for place in 0..self.rng.random_range(usize::from(transaction.is_read_only())..=width) {
            let change = self.change();
            if change != Change::Delete && self.expires() {
                transaction = self.expiring_write(transaction, change);
                continue;
            }
            if matches!(change, Change::Add(_)) && self.extends(1.0) {
                let bounds =
                    Bounds::new(place as u32, self.rng.random_range(-1..2), self.rng.random_range(0..5));
                transaction.extensions_mut().bounds.push(bounds);
            }
            transaction = transaction.change(self.key(), change);
        }
        transaction
    }

    /// A request under one of a few idempotency keys, which all clients share. Mostly it is the one that the key stands for.
    pub(crate) fn idempotent(&mut self, seed: u64) -> Option<SessionStep> {
        let share = self.workload.idempotent_share;
        if !self.may_extend || share == 0.0 || !self.rng.random_bool(share) {
            return None;
        }
        let number = self.rng.random_range(0..IDEMPOTENCY_KEYS);
        let request =
            if self.rng.random_bool(0.9) { number } else { self.rng.random_range(0..IDEMPOTENCY_KEYS) };
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(seed ^ request << 32);
        let mut draw = Draw {
            workload: &Workload { read_only_share: 0.0, ..*self.workload },
            client: 0,
            may_extend: true,
            rng,
        };
        let (expected, key) = (draw.one_shot(), IdempotencyKey::from(format!("request-{number}")));
        let key = if number % 4 == 0 { key.kept_for(Duration::from_millis(300)) } else { key };
        Some(SessionStep { sent: expected.clone().idempotent(key), expected })
    }

    /// A request for an id that belongs to another. It deletes a key that nobody writes, so the history can do without it.
    pub(crate) fn second_request(&mut self) -> Transaction {
        let transaction = Transaction::new().delete(format!("{}-unused", self.key().as_str()));
        if self.rng.random() { transaction.read(self.key()) } else { transaction }
    }

    pub(crate) fn is_reader(&self) -> bool {
        self.workload.has_readers && self.client > 0
    }

    /// The empty workspace of an interactive transaction, and whether it waits in line after a conflict.
    pub(crate) fn workspace(&mut self, age: Age) -> (Workspace, bool) {
        let is_optimistic = self.extends(1.0) && !self.is_reader();
        let mut workspace = if is_optimistic { Workspace::optimistic(age) } else { Workspace::new(age) };
        workspace.track_from(self.extends(1.0).then(|| self.rng.random_range(0..2)));
        (workspace, is_optimistic)
    }

    pub(crate) fn interactive(&mut self) -> Vec<Statement> {
        if self.is_reader() {
            let operations =
                [Operation::Read(key(0)), Operation::Read(self.key()), Operation::Renew, Operation::Commit];
            return operations.map(Statement::Basic).into();
        }
        let count = self.rng.random_range(1..=2 * self.workload.width);
        let mut statements = Vec::from_iter((0..count).map(|_| self.statement()));
        // With neither a commit nor an abort, the client abandons its claims.
        match self.rng.random_range(0..50) {
            0 => {}
            1..=4 => statements.push(Statement::Basic(Operation::Abort)),
            _ => statements.push(Statement::Basic(Operation::Commit)),
        }
        statements
    }

    fn statement(&mut self) -> Statement {
        let Workload { scan_share, richness, .. } = *self.workload;
        Statement::Basic(match self.rng.random_range(0..10) {
            0 => Operation::Renew,
            1..=5 if self.extends(scan_share) => return Statement::Query(self.query()),
            1..=5 if self.rng.random_bool(scan_share) => Operation::Scan(self.range()),
            1..=5 => Operation::Read(self.key()),
            _ if self.extends(scan_share / 2.0) => return Statement::DeleteRange(self.range()),
            _ if self.rng.random_bool(richness) => Operation::Write(self.key(), None),
            _ => Operation::Write(self.key(), Some(self.value())),
        })
    }
}
