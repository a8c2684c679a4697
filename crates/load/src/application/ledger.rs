//! What the acknowledged calls of an application say that the store must hold.
//!
//! A value of bytes begins with the number of its key and the number of its write, so every read shows whether it has the
//! right key. At the end, each such key must hold a write that no acknowledged write has followed in real time.

use dadtkv_client::{Key, Value};

use super::{Application, ApplicationPlan};
use crate::check::FIRST_VALUE;
use crate::{Checked, Violation};

/// The accounts of an application's load. Its memory grows only with the keys and the callers.
#[derive(Debug)]
pub struct Ledger {
    pub(super) plan: ApplicationPlan,
    /// Counts the beginnings and the ends of writes.
    clock: u64,
    /// For each key with bytes, the writes that may be its last.
    candidates: Vec<Vec<Candidate>>,
    /// For each key with an integer, that integer, unless a write of it is in doubt.
    balances: Vec<Option<i64>>,
    /// How many inserts were acknowledged, and how many more are in doubt.
    inserts: (u64, u64),
    /// The number of the key that each caller inserted last.
    pub(super) last_inserted: Vec<Option<u64>>,
}

#[derive(Clone, Copy, Debug)]
struct Candidate {
    began: u64,
    /// A write that is in doubt never ends.
    ended: u64,
}

impl ApplicationPlan {
    /// What the write `number` puts into the key `index`.
    pub(super) fn value(&self, index: u64, number: u64) -> Vec<u8> {
        let mut value = vec![number as u8; self.application.value_bytes()];
        value[..16].copy_from_slice([index, number].map(u64::to_be_bytes).as_flattened());
        value
    }

    pub(super) fn key(&self, index: u64) -> Key {
        match self.application {
            Application::Insert => format!("{}{index:016x}", self.prefix).into(),
            _ => self.keys[index as usize].clone(),
        }
    }

    /// The number of the write that put `value` into the key `index`.
    pub(super) fn writer_of(&self, index: u64, value: Option<&Value>) -> Result<u64, Violation> {
        let bytes =
            value.and_then(Value::as_bytes).filter(|bytes| bytes.len() == self.application.value_bytes());
        let number = bytes.and_then(|bytes| bytes.strip_prefix(&index.to_be_bytes())?.first_chunk());
        number
            .map(|number| u64::from_be_bytes(*number))
            .ok_or_else(|| Violation::BrokenChain(self.key(index)))
    }
}

impl Ledger {
    pub(super) fn new(plan: &ApplicationPlan) -> Self {
        let key_count = plan.keys.len();
        Ledger {
            plan: plan.clone(),
            clock: 0,
            candidates: vec![vec![Candidate { began: 0, ended: 0 }]; key_count],
            balances: vec![Some(FIRST_VALUE); key_count],
            inserts: (0, 0),
            last_inserted: vec![None; plan.caller_count],
        }
    }

    /// A number that is greater than that of every earlier beginning and end.
    pub(super) fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    pub(super) fn handle_insert(&mut self, caller: usize, index: u64, is_acknowledged: bool) {
        match is_acknowledged {
            true => (self.inserts.0, self.last_inserted[caller]) = (self.inserts.0 + 1, Some(index)),
            false => self.inserts.1 += 1,
        }
    }

    pub(super) fn handle_write(&mut self, index: u64, began: u64, is_acknowledged: bool) {
        let ended = if is_acknowledged { self.tick() } else { u64::MAX };
        let candidates = &mut self.candidates[index as usize];
        candidates.retain(|earlier| !is_acknowledged || earlier.ended >= began);
        candidates.push(Candidate { began, ended });
    }

    pub(super) fn handle_adjustment(&mut self, index: usize, amount: i64, is_acknowledged: bool) {
        self.balances[index] =
            self.balances[index].filter(|_| is_acknowledged).map(|balance| balance + amount);
    }

    pub(super) fn check_count(&self, count: u64) -> Result<Checked, Violation> {
        let ((acknowledged, in_doubt), key) = (self.inserts, Key::from(&*self.plan.prefix));
        match (acknowledged..=acknowledged + in_doubt).contains(&count) {
            true => Ok(Checked { checked_keys: acknowledged as usize, unchecked_keys: in_doubt as usize }),
            false => Err(Violation::BrokenChain(key)),
        }
    }

    pub(super) fn check_value(&self, index: u64, value: Option<&Value>) -> Result<(), Violation> {
        let number = self.plan.writer_of(index, value)?;
        let is_last = self.candidates[index as usize].iter().any(|candidate| candidate.began == number);
        is_last.then_some(()).ok_or_else(|| Violation::BrokenChain(self.plan.key(index)))
    }

    pub(super) fn check_balances(&self, found: &[Option<i64>]) -> Result<Checked, Violation> {
        for (index, (key, balance)) in self.plan.keys.iter().zip(&self.balances).enumerate() {
            let found = found.get(index).copied().flatten().ok_or_else(|| Violation::Missing(key.clone()))?;
            if let Some(expected) = balance.filter(|balance| *balance != found) {
                return Err(Violation::Wrong { key: key.clone(), found, expected });
            }
        }
        let checked_keys = self.balances.iter().flatten().count();
        Ok(Checked { checked_keys, unchecked_keys: self.balances.len() - checked_keys })
    }
}
