//! Finds a write that was lost, applied twice or applied in part, in memory that grows only with the keys.
//!
//! No value is written by two transactions, and each transaction reads what it replaces.
//!
//! **Keys with one caller.** Every read, and the final state, must show the caller's last acknowledged write
//! in both keys. The one exception is a write whose outcome is unknown, which may turn up once, at any time.
//!
//! **Shared keys.** Each value of a key is replaced once, but for the last. So the hashes of the values that
//! were written, less those of the values that were replaced, must add up to the hash of the last. A fault
//! goes unseen with a chance of about 2^-64. The sum says nothing of the order in real time. Nobody knows what
//! an unknown write replaced, so its keys are left out, and counted.

use dadtkv_client::Key;
use serde::Serialize;

use crate::Plan;

/// What a key holds before any caller has written it.
pub(crate) const FIRST_VALUE: i64 = 0;

/// What the check of a load covered. It found nothing wrong there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Checked {
    /// The keys that hold what the commits left.
    pub checked_keys: usize,
    /// The shared keys that a write with an unknown outcome named.
    pub unchecked_keys: usize,
}

/// A store gave an answer that its acknowledged commits rule out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    /// A key has lost its value.
    #[error("{0} holds no integer")]
    Missing(Key),
    /// A key with one caller does not hold that caller's last write.
    #[error("{key} holds {found}, and should hold {expected}")]
    Wrong {
        /// The key.
        key: Key,
        /// What was read.
        found: i64,
        /// What the last write gave it.
        expected: i64,
    },
    /// The writes of a shared key do not lead to its last value.
    #[error("a write of {0} was lost or applied twice")]
    BrokenChain(Key),
}

/// What the answers so far say of each key.
#[derive(Debug)]
pub struct Checker {
    pub(crate) plan: Plan,
    accounts: Accounts,
    /// The latest value that a call was given to write.
    pub(crate) last_value: i64,
}

#[derive(Debug)]
enum Accounts {
    /// One pair of keys for each caller.
    Own(Vec<Pair>),
    /// One sum and one flag for each key.
    Shared { sums: Vec<u64>, is_in_doubt: Vec<bool> },
}

#[derive(Clone, Debug)]
struct Pair {
    value: i64,
    /// The unknown writes that have not turned up.
    in_doubt: Vec<i64>,
}

/// The output function of SplitMix64. It is one to one, and leaves no trace of how values are numbered.
fn hash(value: i64) -> u64 {
    let mixed = value.cast_unsigned().wrapping_add(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}

impl Checker {
    pub(crate) fn new(plan: &Plan) -> Checker {
        let key_count = plan.keys.len();
        let accounts = match plan.workload.shares_keys() {
            true => Accounts::Shared {
                sums: vec![hash(FIRST_VALUE); key_count],
                is_in_doubt: vec![false; key_count],
            },
            false => Accounts::Own(vec![Pair { value: FIRST_VALUE, in_doubt: Vec::new() }; key_count / 2]),
        };
        Checker { plan: plan.clone(), accounts, last_value: FIRST_VALUE }
    }

    pub(crate) fn handle_commit(
        &mut self,
        indices: [usize; 2],
        reads: [Option<i64>; 2],
        written: Option<i64>,
    ) -> Result<(), Violation> {
        let key = |place: usize| self.plan.keys[indices[place]].clone();
        let read = |place: usize| reads[place].ok_or_else(|| Violation::Missing(key(place)));
        let reads = [read(0)?, read(1)?];
        match &mut self.accounts {
            Accounts::Own(pairs) => {
                let pair = &mut pairs[indices[0] / 2];
                if let Some(place) = pair.in_doubt.iter().position(|value| *value == reads[0]) {
                    pair.value = pair.in_doubt.swap_remove(place);
                }
                if let Some(place) = reads.iter().position(|read| *read != pair.value) {
                    return Err(Violation::Wrong {
                        key: key(place),
                        found: reads[place],
                        expected: pair.value,
                    });
                }
                pair.value = written.unwrap_or(pair.value);
            }
            Accounts::Shared { sums, .. } => {
                let Some(written) = written.map(hash) else { return Ok(()) };
                for (index, read) in indices.into_iter().zip(reads) {
                    sums[index] = sums[index].wrapping_add(written).wrapping_sub(hash(read));
                }
            }
        }
        Ok(())
    }

    pub(crate) fn handle_unknown(&mut self, indices: [usize; 2], written: i64) {
        match &mut self.accounts {
            Accounts::Own(pairs) => pairs[indices[0] / 2].in_doubt.push(written),
            Accounts::Shared { is_in_doubt, .. } => indices.iter().for_each(|it| is_in_doubt[*it] = true),
        }
    }

    /// Judges the final state, which has a value for each key.
    pub(crate) fn close(&mut self, values: &[Option<i64>]) -> Result<Checked, Violation> {
        let key_count = self.plan.keys.len();
        let value = |index: usize| values.get(index).copied().flatten();
        let Accounts::Shared { sums, is_in_doubt } = &self.accounts else {
            for first in (0..key_count).step_by(2) {
                self.handle_commit([first, first + 1], [value(first), value(first + 1)], None)?;
            }
            return Ok(Checked { checked_keys: key_count, unchecked_keys: 0 });
        };
        for (index, key) in self.plan.keys.iter().enumerate() {
            let last = value(index).ok_or_else(|| Violation::Missing(key.clone()))?;
            if !is_in_doubt[index] && sums[index] != hash(last) {
                return Err(Violation::BrokenChain(key.clone()));
            }
        }
        let unchecked_keys = is_in_doubt.iter().filter(|it| **it).count();
        Ok(Checked { checked_keys: key_count - unchecked_keys, unchecked_keys })
    }
}
