//! A store of three keys that runs one transaction at a time, to make histories and to judge them.

use dadtkv_core::{
    AbortCause, Change, Condition, Item, Key, KeyRange, Summary, Test, Transaction, TransactionId, Value,
    Version,
};

/// So few that transactions collide.
pub(crate) const KEYS: [&str; 3] = ["x", "y", "z"];

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Store(pub(crate) [Slot; KEYS.len()]);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Slot {
    pub(crate) item: Option<Item>,
    /// The version of the last write, even if that was a deletion.
    pub(crate) written: Version,
    /// A later write must have a greater version than this.
    pub(crate) promised: Version,
}

/// A transaction at work on a store.
pub(crate) struct Run<'a> {
    store: &'a Store,
    /// The slots that it has depended on.
    pub(crate) used: Vec<usize>,
}

/// The last value for each slot. `None` is a deletion.
pub(crate) type Writes = Vec<(usize, Option<Value>)>;

pub(crate) fn slot(key: &Key) -> usize {
    KEYS.iter().position(|other| *other == key.as_str()).unwrap()
}

impl Store {
    pub(crate) fn run(&self) -> Run<'_> {
        Run { store: self, used: Vec::new() }
    }

    pub(crate) fn apply(&mut self, writer: TransactionId, version: Version, writes: Writes) {
        for (slot, value) in writes {
            let item = value.map(|value| Item { value, version, writer });
            self.0[slot] = Slot { item, written: version, promised: version };
        }
    }

    pub(crate) fn promise(&mut self, slots: &[usize], version: Version) {
        for &slot in slots {
            self.0[slot].promised = self.0[slot].promised.max(version);
        }
    }
}

impl Run<'_> {
    pub(crate) fn get(&mut self, key: &Key) -> Option<Item> {
        self.used.push(slot(key));
        self.store.0[slot(key)].item.clone()
    }

    pub(crate) fn reads(&mut self, transaction: &Transaction) -> Vec<Option<Item>> {
        transaction.reads.iter().map(|key| self.get(key)).collect()
    }

    pub(crate) fn scan(&mut self, range: Option<&KeyRange>) -> Vec<(Key, Item)> {
        let keys =
            KEYS.map(Key::from).into_iter().filter(|key| range.is_some_and(|range| range.includes(key)));
        keys.filter_map(|key| self.get(&key).map(|item| (key, item))).collect()
    }

    pub(crate) fn summary(&mut self, range: &KeyRange) -> Summary {
        self.scan(Some(range)).iter().map(|(_, item)| item.version).collect()
    }

    pub(crate) fn conditions(&mut self, transaction: &Transaction) -> Result<(), AbortCause> {
        let failed = (0..).zip(&transaction.conditions).find(|(_, condition)| !self.holds(condition));
        failed.map_or(Ok(()), |(index, condition)| {
            Err(AbortCause::ConditionFailed { index, condition: condition.clone() })
        })
    }

    fn holds(&mut self, condition: &Condition) -> bool {
        match condition {
            Condition::Range(range, summary) => self.summary(range) == *summary,
            Condition::Key(key, test) => match (test, self.get(key)) {
                (Test::Absent, None) | (Test::Present, Some(_)) => true,
                (Test::Equals(value), Some(item)) => item.value == *value,
                (Test::Version(version), Some(item)) => item.version == *version,
                (Test::AtLeast(bound), Some(Item { value: Value::Integer(held), .. })) => held >= *bound,
                (Test::AtMost(bound), Some(Item { value: Value::Integer(held), .. })) => held <= *bound,
                _ => false,
            },
        }
    }

    pub(crate) fn writes(&mut self, transaction: &Transaction) -> Result<Writes, AbortCause> {
        let mut writes = Writes::new();
        for (key, change) in &transaction.writes {
            let own = writes.iter().position(|(other, _)| *other == slot(key)).map(|at| writes.remove(at).1);
            let value = match change {
                Change::Put(value) => Some(value.clone()),
                Change::Delete => None,
                Change::Add(amount) => match own.unwrap_or_else(|| self.get(key).map(|item| item.value)) {
                    None => Some((*amount).into()),
                    Some(Value::Integer(held)) => {
                        Some(held.checked_add(*amount).ok_or(AbortCause::Overflow(key.clone()))?.into())
                    }
                    Some(Value::Bytes(_)) => return Err(AbortCause::NotAnInteger(key.clone())),
                },
            };
            writes.push((slot(key), value));
        }
        self.used.extend(writes.iter().map(|(slot, _)| slot));
        Ok(writes)
    }

    /// The least `as_of` that is true of all that it has used.
    pub(crate) fn latest(&self) -> Version {
        self.used.iter().map(|&slot| self.store.0[slot].written).max().unwrap_or_default()
    }

    /// The greatest version that `writes` may not have.
    pub(crate) fn promised(&self, writes: &Writes) -> Version {
        writes.iter().map(|&(slot, _)| self.store.0[slot].promised).max().unwrap_or_default()
    }
}
