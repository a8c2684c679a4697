//! The rule by which a server finds that its directory is an older copy, as after the rollback of a virtual machine.
//!
//! Such a directory has forgotten entries or votes that it has acknowledged, so it must not count toward a quorum. It cannot tell
//! by itself. So each server sends its [`Watermark`] ahead of all that it sends, each peer keeps the latest, and a link opens only
//! after both ends have [checked](Lineage::check) what the other kept.
//!
//! A position alone would not do, since an older copy may write until it has passed it. So a directory also remembers its
//! latest starts, each with a random number that a copy draws otherwise.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

/// How many starts a directory remembers. A watermark of an earlier one is held only against positions.
const STARTS: usize = 32;

/// How far a directory had got at some time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Watermark {
    /// How often a server had started on the directory.
    pub start: u64,
    /// How far its journal was on disk.
    pub position: u64,
    /// The random number of that start.
    pub nonce: u64,
}

/// The latest starts on one directory, each with the position that it found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage(VecDeque<Watermark>);

/// What a peer has seen of a directory, and the directory lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Rollback {
    /// A start of the server is missing.
    #[error("a start that it does not remember")]
    Start,
    /// The end of the journal is missing.
    #[error("writes that it does not have")]
    Writes,
}

impl Lineage {
    /// Records a start that has found the journal at `position`, or at 0 if it has not looked. That must be on disk before the
    /// server sends anything.
    pub fn begin(&mut self, nonce: u64, position: u64) {
        self.0.push_back(Watermark { start: self.watermark(0).start + 1, position, nonce });
        if self.0.len() > STARTS {
            self.0.pop_front();
        }
    }

    /// The directory's watermark while its journal is at `position`.
    pub fn watermark(&self, position: u64) -> Watermark {
        Watermark { position, ..self.0.back().copied().unwrap_or_default() }
    }

    /// Checks that the directory, whose journal is now at `position`, has been where a peer has `seen` it.
    pub fn check(&self, seen: Watermark, position: u64) -> Result<(), Rollback> {
        let is_other = |own: &Watermark| own.start == seen.start && own.nonce != seen.nonce;
        if seen.start > self.watermark(position).start || self.0.iter().any(is_other) {
            return Err(Rollback::Start);
        }
        match self.0.iter().find(|own| own.start > seen.start).map_or(position, |next| next.position) {
            reached @ 1.. if reached < seen.position => Err(Rollback::Writes),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn started(starts: &[(u64, u64)]) -> Lineage {
        let mut lineage = Lineage::default();
        starts.iter().for_each(|&(nonce, position)| lineage.begin(nonce, position));
        lineage
    }

    #[test]
    fn a_directory_passes_every_watermark_that_it_has_had() {
        let (mut lineage, mut seen) = (Lineage::default(), Vec::new());
        for start in 1..3 * STARTS as u64 {
            lineage.begin(start, 10 * start);
            seen.push(lineage.watermark(10 * start + 10));
            assert!(seen.iter().all(|&mark| lineage.check(mark, 10 * start + 10).is_ok()));
        }
        assert_eq!(lineage.0.len(), STARTS);
    }

    #[test]
    fn an_older_copy_fails_however_much_it_has_written_since() {
        let seen = started(&[(7, 10), (8, 20)]).watermark(30);
        assert_eq!(started(&[(7, 10), (8, 20)]).check(seen, 25), Err(Rollback::Writes));
        assert_eq!(started(&[(7, 10), (8, 20), (9, 25)]).check(seen, 99), Err(Rollback::Writes));
        assert_eq!(started(&[(7, 10), (9, 20), (6, 50)]).check(seen, 99), Err(Rollback::Start));
        assert_eq!(started(&[(9, 20)]).check(seen, 99), Err(Rollback::Start));
    }
}
