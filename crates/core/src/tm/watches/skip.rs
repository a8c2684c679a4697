//! Moves the cursors of many watches past the changes that are not theirs, in one pass over the history.
//!
//! Under load, every request is a little behind by the time it arrives. If each read the history for itself, thousands of
//! idle watches would take longer than the writes do, and would fall further and further behind.

use super::index::RangeIndex;
use crate::KeyRange;
use crate::tm::state::History;
use crate::watch::Places;

/// Moves each cursor up to the first entry that may change its range, or else to the end of the history, as far as `work` lasts.
/// Returns for each whether it has got there. The history must reach back to every cursor.
pub(super) fn skip(
    history: &History,
    watches: &mut [(&KeyRange, &mut Places)],
    work: &mut usize,
) -> Vec<bool> {
    let Some(first) = watches.iter().map(|(_, places)| history.first_after(places)).min() else {
        return Vec::new();
    };
    let mut records = history.records_from(first);
    if records.len() == 0 {
        return vec![true; watches.len()];
    }
    let (mut index, mut passed, mut has_arrived) =
        (RangeIndex::default(), Places::default(), vec![false; watches.len()]);
    (0..).zip(&*watches).for_each(|(number, (range, _))| index.insert((*range).clone(), number));
    while *work > 0
        && !index.is_empty()
        && let Some(record) = records.next()
    {
        for number in index.take_changed(record) {
            watches[number as usize].1.merge(&passed);
            has_arrived[number as usize] = true;
        }
        passed.advance(record.tm, record.end);
        *work = work.saturating_sub(1 + record.changes.writes.len());
    }
    for ((_, places), has_arrived) in watches.iter_mut().zip(&mut has_arrived).filter(|(_, it)| !**it) {
        places.merge(&passed);
        *has_arrived = records.len() == 0;
    }
    has_arrived
}
