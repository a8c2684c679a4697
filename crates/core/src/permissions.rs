//! Which keys the holder of a certificate may read and write.

use std::fmt;

use sha2::{Digest, Sha256};

use crate::lock::placed_queue;
use crate::{ClaimAction, Key, KeyRange, Placement, Transaction, TransactionId, is_restore_mark, session};

/// What one client may do. Whoever may write a key may read it too, since conditions and adds would tell its value anyway.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Permissions {
    name: String,
    readable: Prefixes,
    writable: Prefixes,
}

/// A call goes beyond its caller's [`Permissions`]. The cause names the key or the range, and what the caller may do.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Denied(String);

/// Some prefixes, and the keys that start with any of them, as ranges that are in order and do not touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Prefixes {
    texts: Vec<String>,
    ranges: Vec<KeyRange>,
}

impl Prefixes {
    fn new(mut texts: Vec<String>) -> Self {
        texts.sort_unstable();
        texts.dedup_by(|later, earlier| later.starts_with(earlier.as_str()));
        let mut ranges = Vec::<KeyRange>::new();
        for range in texts.iter().map(KeyRange::prefix) {
            let start =
                ranges.pop_if(|last| last.end() == Some(range.start())).map(|last| last.start().clone());
            ranges.push(KeyRange::new(start.unwrap_or_else(|| range.start().clone()), range.end().cloned()));
        }
        Prefixes { texts, ranges }
    }

    fn is_everything(&self) -> bool {
        self.texts.first().is_some_and(String::is_empty)
    }

    fn around(&self, key: &Key) -> Option<&KeyRange> {
        self.ranges[..self.ranges.partition_point(|range| range.start() <= key)]
            .last()
            .filter(|it| it.includes(key))
    }

    /// Whether `is_within` holds for the range that has `key`. The queue of a lock goes with the lock, wherever it is placed.
    fn has(&self, placement: &Placement, key: &Key, is_within: impl Fn(&KeyRange) -> bool) -> bool {
        let is_of_own_lock = |(name, queue): (Key, [KeyRange; 2])| {
            self.around(&name).is_some() && queue.iter().any(&is_within)
        };
        self.around(key).is_some_and(&is_within) || placed_queue(placement, key).is_some_and(is_of_own_lock)
    }

    fn has_key(&self, placement: &Placement, key: &Key) -> bool {
        self.is_everything() || (!is_restore_mark(key) && self.has(placement, key, |it| it.includes(key)))
    }

    fn has_range(&self, placement: &Placement, range: &KeyRange) -> bool {
        self.is_everything() || range.is_empty() || self.has(placement, range.start(), |it| it.covers(range))
    }
}

impl Permissions {
    /// The permissions of `name` to read the keys under the prefixes `read`, and to read and write those under `write`. The
    /// empty prefix stands for all keys. Whoever may write anything may have sessions of its own.
    pub fn new(name: &str, read: Vec<String>, mut write: Vec<String>) -> Self {
        write.extend(session::own_prefix(name).filter(|_| !write.is_empty()));
        let readable = Prefixes::new([&read[..], &write].concat());
        Permissions { name: name.to_owned(), readable, writable: Prefixes::new(write) }
    }

    /// The permissions of `name` to do anything to any key.
    pub fn all(name: &str) -> Self {
        Self::new(name, Vec::new(), vec![String::new()])
    }

    /// The name in the certificate, which is the scope of its idempotency keys.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether every key may be read.
    pub fn reads_all(&self) -> bool {
        self.readable.is_everything()
    }

    /// Whether any key may be written.
    pub fn writes_any(&self) -> bool {
        !self.writable.texts.is_empty()
    }

    /// The keys that may be read, in order.
    pub fn readable(&self) -> &[KeyRange] {
        &self.readable.ranges
    }

    /// Whether `key` is among the [`readable`](Self::readable) ones.
    pub fn may_read(&self, key: &Key) -> bool {
        self.readable.around(key).is_some()
    }

    /// The id that the cluster knows this caller's `id` by. Whoever sends another's id may get that one's reads from its retry
    /// record, and ids are no secret. So a caller that may not read every key has ids of its own, which it cannot choose.
    pub fn scope(&self, id: TransactionId) -> TransactionId {
        if self.reads_all() { id } else { TransactionId { client: self.hash(id.client), ..id } }
    }

    fn hash(&self, number: u64) -> u64 {
        let hash = Sha256::new().chain_update(number.to_be_bytes()).chain_update(&self.name).finalize();
        u64::from_be_bytes(*hash.first_chunk().expect("a hash has 32 bytes"))
    }

    fn deny(&self, verb: &str, what: impl fmt::Display) -> Denied {
        let allowed = if verb == "read" { &self.readable } else { &self.writable };
        let only = match allowed.texts.is_empty() {
            true => "nothing".to_owned(),
            false => format!(
                "only keys that start with {}",
                Vec::from_iter(allowed.texts.iter().map(|it| format!("{it:?}"))).join(" or ")
            ),
        };
        Denied(format!("the certificate of {:?} may not {verb} {what}: it may {verb} {only}", self.name))
    }

    /// Checks a scan or a watch of `range`. One that reaches beyond the prefixes is denied, and not cut down.
    pub fn check_range(&self, placement: &Placement, range: &KeyRange) -> Result<(), Denied> {
        match self.readable.has_range(placement, range) {
            true => Ok(()),
            false if range.is_one_key() => Err(self.deny("read", format_args!("\"{}\"", range.start()))),
            false => Err(self.deny("read", range)),
        }
    }

    /// Checks every key and range of `transaction`. Its claim is dropped if it would hold up the writers of a key that the caller
    /// may not write itself, which costs only fairness. Its claim and its read set are [scoped](Self::scope) as ids are.
    pub fn check(&self, placement: &Placement, transaction: &mut Transaction) -> Result<(), Denied> {
        if self.writable.is_everything() {
            return Ok(());
        }
        if !self.writes_any() && !transaction.is_read_only() && self.reads_all() {
            return Err(Denied("this certificate may only read".to_owned()));
        }
        let (readable, writable) = (&self.readable, &self.writable);
        if let Some((key, _)) = transaction.writes.iter().find(|(key, _)| !writable.has_key(placement, key)) {
            return Err(self.deny("write", format_args!("\"{key}\"")));
        }
        if let Some(range) =
            transaction.extensions().range_deletes.iter().find(|it| !writable.has_range(placement, it))
        {
            return Err(self.deny("write", range));
        }
        if !self.writes_any() && !transaction.is_read_only() {
            return Err(self.deny("write", "the record of an idempotency key"));
        }
        if let Some(key) = transaction.observed_keys().find(|key| !readable.has_key(placement, key)) {
            return Err(self.deny("read", format_args!("\"{key}\"")));
        }
        // A transaction that names the mark of a restore gets past it.
        if let Some(mark) = transaction
            .observed_keys()
            .find(|key| is_restore_mark(key))
            .filter(|_| !transaction.is_read_only())
        {
            return Err(self.deny("write", format_args!("beside a read of \"{mark}\"")));
        }
        if transaction.extensions().reads_idempotency_records {
            self.check_range(placement, &KeyRange::all())?;
        }
        transaction.observed_ranges().try_for_each(|range| self.check_range(placement, range))?;
        if !self.may_claim(placement, transaction) {
            transaction.claim = None;
        }
        transaction.claim.iter_mut().for_each(|claim| claim.age.0 = self.scope(claim.age.0));
        if transaction.extensions().tracking.is_some() && !self.reads_all() {
            transaction.extensions_mut().read_set_owner = Some(self.hash(0));
        }
        Ok(())
    }

    fn may_claim(&self, placement: &Placement, step: &Transaction) -> bool {
        let Some(claim) = &step.claim else { return true };
        let are_writable = |keys: &[Key]| keys.iter().all(|key| self.writable.has_key(placement, key));
        let mut scanned = step.scan.iter().chain(step.extensions().page.as_ref().map(|query| &query.range));
        match &claim.action {
            _ if !self.writes_any() => false,
            ClaimAction::Read => {
                are_writable(&step.reads) && scanned.all(|it| self.writable.has_range(placement, it))
            }
            ClaimAction::Write(keys) => are_writable(keys) && are_writable(&step.reads),
            ClaimAction::Drop(keys) => keys.iter().all(|key| self.readable.has_key(placement, key)),
            ClaimAction::Renew | ClaimAction::Commit => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lock::Contender;
    use crate::{Age, Claim, Condition, Query, Test, restore_mark};

    fn shop() -> Permissions {
        Permissions::new(
            "shop",
            vec!["catalog/".into(), "a".into()],
            vec!["b".into(), "A.".into(), "orders/".into()],
        )
    }

    fn check(mut transaction: Transaction) -> Result<Transaction, Denied> {
        shop().check(&Placement::new(vec!["A".into(), "B".into()]), &mut transaction).map(|()| transaction)
    }

    #[test]
    fn every_way_to_name_a_key_or_a_range_is_checked() {
        let new = Transaction::new;
        let reads = |key: &str, range: KeyRange| {
            let conditions = vec![Condition::Range(range.clone(), Default::default())];
            [
                new().read(key),
                new().require(key, Test::Absent),
                new().read_page(Query::count(range.clone())),
                Transaction { scan: Some(range), ..new() },
                Transaction { conditions, ..new() },
            ]
        };
        let writes = |key: &str, range| {
            [new().write(key, 1), new().add(key, 1), new().delete(key), new().delete_range(range)]
        };
        for (key, range, may_read, may_write) in [
            ("orders/1", KeyRange::prefix("orders/"), true, true),
            ("catalog/1", KeyRange::prefix("catalog/1"), true, false),
            ("a", KeyRange::between("a", "c"), true, false),
            ("orders", KeyRange::prefix("orders"), false, false),
            ("orders0", KeyRange::starting_at("orders/"), false, false),
            ("", KeyRange::all(), false, false),
            ("dadtkv/session/shop/1", KeyRange::prefix("dadtkv/session/shop/"), true, true),
            ("dadtkv/session/other/1", KeyRange::prefix("dadtkv/session/"), false, false),
        ] {
            assert_eq!(reads(key, range.clone()).map(|it| check(it).is_ok()), [may_read; 5], "{key}");
            assert_eq!(writes(key, range).map(|it| check(it).is_ok()), [may_write; 4], "{key}");
        }
        assert!(check(new().delete(restore_mark("A"))).is_err());
        let denied = check(new().write("catalog/1", 1)).unwrap_err().to_string();
        assert!(
            denied.contains(
                r#"may not write "catalog/1": it may write only keys that start with "A." or "b" or"#
            ),
            "{denied}"
        );
    }

    #[test]
    fn a_claim_on_what_the_caller_may_not_write_is_dropped() {
        let is_kept = |key: &str, action| {
            let claim = Some(Claim { age: Age(Default::default()), attempt: 0, action });
            check(Transaction { claim, ..Transaction::new().read(key) }).unwrap().claim.is_some()
        };
        assert!(is_kept("orders/1", ClaimAction::Read) && is_kept("catalog/1", ClaimAction::Commit));
        assert!(!is_kept("catalog/1", ClaimAction::Read));
        assert!(!is_kept("orders/1", ClaimAction::Write(vec!["secret".into()])));
    }

    #[test]
    fn no_write_gets_past_the_mark_of_a_restore() {
        let mut deletion = Transaction::new().read(restore_mark("A")).delete_range(KeyRange::prefix("A."));
        let permissions = Permissions::new("shop", vec![String::new()], vec!["A.".into()]);
        assert!(permissions.check(&Placement::new(vec!["A".into(), "B".into()]), &mut deletion).is_err());
    }

    #[test]
    fn a_queue_is_only_where_its_lock_has_it() {
        let placement = Placement::new(vec!["A".into(), "B".into()]);
        let is_allowed = |key: &str| check(Transaction::new().write(key, 0)).is_ok();
        let in_b = |name: &String| placement.name(placement.of_key(&name.as_str().into())) == "B";
        for name in (0..20).map(|number| format!("orders/{number}")) {
            assert_eq!(is_allowed(&format!("B.{name}#queue/1")), in_b(&name), "{name}");
        }
        assert!(!is_allowed("B.A.lock#queue/1"));
    }

    #[test]
    fn the_queue_of_a_lock_goes_with_the_lock() {
        let placement = Placement::new(vec!["B".into(), "C".into()]);
        let may_queue = |name: &str| {
            let contender =
                Contender::new(&placement, name.into(), session::new_key("shop", 7), 0.into(), "1");
            shop().check(&placement, &mut contender.arrival()).is_ok()
        };
        assert_eq!(["orders/lock", "catalog/lock", "other"].map(may_queue), [true, false, false]);
        for key in ["B.orders/lock", "B.orders/lock#queue2", "Z.orders/lock#queue"] {
            assert!(shop().check(&placement, &mut Transaction::new().delete(key)).is_err(), "{key}");
        }
    }
}
