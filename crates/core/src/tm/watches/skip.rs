//! Moves the cursors of many watches past the changes that are not theirs, in one pass over the history.
//!
//! Under load, every request is a little behind by the time it arrives. If each read the history for itself, thousands of
//! idle watches would take longer than the writes do, and would fall further and further behind.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::index::RangeIndex;
use crate::KeyRange;
use crate::tm::state::History;
use crate::watch::Places;

/// Moves each cursor up to the first commit that may change its range, or else to the end of the history, as far as `work` lasts.
/// Returns for each whether it is worth reading from there. The history must reach back to every cursor.
pub(super) fn skip(
    history: &History,
    watches: &mut [(&KeyRange, &mut Places)],
    work: &mut usize,
) -> Vec<bool> {
    // A watch joins the pass where its cursor stands, so one that is far behind holds no other back.
    let start = |(number, (_, places)): (usize, &(_, &mut Places))| {
        let first = history.first_after(places);
        Some((first, places.get(history.records_from(first).next()?.tm), number))
    };
    let mut waiting = BinaryHeap::from_iter(watches.iter().enumerate().filter_map(start).map(Reverse));
    let (mut index, mut passed, mut is_due) =
        (RangeIndex::default(), Places::default(), vec![true; watches.len()]);
    let mut next = 0;
    while *work > 0 {
        if index.is_empty() {
            let Some(Reverse((first, ..))) = waiting.peek() else { break };
            next = *first;
        }
        let Some(record) = history.records_from(next).next() else { break };
        // A range delete that is not listed may be anywhere in the record, so such a record is left to each watch's own read.
        if !record.unlisted.is_empty() {
            break;
        }
        for (commit, writes) in record.changes.iter() {
            while let Some(Reverse((.., number))) =
                waiting.peek().copied().filter(|it| (it.0.0, it.0.1) < (next, commit.place))
            {
                waiting.pop();
                index.insert(watches[number].0.clone(), number as u64);
                is_due[number] = false;
            }
            for number in index.take_including(writes) {
                watches[number as usize].1.merge(&passed);
                is_due[number as usize] = true;
            }
            passed.advance(record.tm, commit.place);
        }
        (next, *work) = (next + 1, work.saturating_sub(1 + record.changes.writes.len()));
    }
    let goes_on = history.records_from(next).next().is_some_and(|record| record.unlisted.is_empty());
    for ((_, places), is_due) in watches.iter_mut().zip(&mut is_due).filter(|(_, it)| !**it) {
        places.merge(&passed);
        *is_due = !goes_on;
    }
    is_due
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tm::format::ChangeRecord;
    use crate::watch::{Changes, Commit, Place};
    use crate::{TmId, Version};

    /// One entry for each text, with one commit for each letter, which is its key.
    fn history(entries: &[&str]) -> History {
        let mut history = History::default();
        for (length, keys) in (0..).zip(entries) {
            let (tm, mut changes) = (TmId(0), Changes::default());
            for (offset, key) in (1..).zip(keys.chars()) {
                let (place, id) = (Place::new(length, offset), Default::default());
                changes.writes.push((key.to_string().into(), None));
                changes.commits.push(Commit {
                    tm,
                    place,
                    id,
                    version: Version(1),
                    is_expiry: false,
                    count: 1,
                });
            }
            history.push(
                ChangeRecord {
                    tm,
                    end: Place::new(length, keys.len() as u32),
                    changes,
                    unlisted: Vec::new(),
                }
                .into(),
            );
        }
        history
    }

    /// Each watch has a key and a place. Gives the places that they get to, and whether each is due.
    fn skipped<const N: usize>(
        history: &History,
        watches: [(&str, u64, u32); N],
        mut work: usize,
    ) -> Vec<(u64, u32, bool)> {
        let mut watches = watches.map(|(key, length, offset)| {
            let mut places = Places::default();
            places.advance(TmId(0), Place::new(length, offset));
            (KeyRange::only(key), places)
        });
        let is_due =
            skip(history, &mut watches.each_mut().map(|(range, places)| (&*range, places)), &mut work);
        let places = watches.iter().map(|(_, places)| places.get(TmId(0)));
        places.zip(is_due).map(|(place, is_due)| (place.length, place.offset, is_due)).collect()
    }

    #[test]
    fn each_cursor_stops_just_before_its_next_change_even_within_an_entry() {
        let reached = skipped(
            &history(&["ab", "cada", "e"]),
            [("a", 0, 0), ("a", 1, 2), ("d", 0, 1), ("z", 0, 0)],
            100,
        );
        assert_eq!(reached, [(0, 0, true), (1, 3, true), (1, 2, true), (2, 1, true)]);
    }

    #[test]
    fn a_watch_that_is_far_behind_uses_up_the_work_and_holds_no_other_back() {
        let reached = skipped(&history(&["aa", "aa", "aa", "b"]), [("z", 0, 0), ("b", 3, 0), ("b", 4, 0)], 4);
        assert_eq!(reached, [(1, 2, false), (3, 0, true), (4, 0, true)]);
    }
}
