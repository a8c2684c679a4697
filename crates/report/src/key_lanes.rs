//! The lanes of keys and ranges, as the page takes them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use dadtkv_core::KeyRange;
use serde::Serialize;

use crate::fact::Server;
use crate::limits;
use crate::series::Clock;
use crate::story::{Story, Tenure, overlap};
use crate::words::{brief, brief_name, number};

#[derive(Serialize)]
pub(crate) struct KeyLane {
    name: String,
    /// From, until, and the holder's place among the servers.
    tenures: Vec<(f64, f64, Server)>,
    /// The stretches whose leases are left out: from, until, and how many those are.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    dropped: Vec<(f64, f64, usize)>,
}

impl KeyLane {
    /// A lane with the `most` longest of `tenures`.
    fn new(name: String, tenures: &[&Tenure], most: usize, clock: &Clock) -> Self {
        let ends = |it: &Tenure| (clock.at(it.time.start), clock.at(it.time.end));
        let mut longest = Vec::from_iter(0..tenures.len());
        longest.sort_by_key(|&place| {
            Reverse(tenures[place].time.end.min(clock.0.end).saturating_sub(tenures[place].time.start))
        });
        longest.truncate(most);
        longest.sort_unstable();
        let (mut lane, mut next) = (KeyLane { name, tenures: Vec::new(), dropped: Vec::new() }, 0);
        for place in longest.into_iter().chain([tenures.len()]) {
            if next < place {
                lane.dropped.push((ends(tenures[next]).0, ends(tenures[place - 1]).1, place - next));
            }
            lane.tenures.extend(tenures.get(place).map(|kept| (ends(kept).0, ends(kept).1, kept.holder)));
            next = place + 1;
        }
        lane
    }
}

/// The most leases that a lane may show. The room that short lanes leave goes to the long ones.
fn share(mut counts: Vec<usize>) -> usize {
    counts.sort_unstable();
    let mut room = limits::TENURES;
    for (place, &count) in counts.iter().enumerate() {
        let share = room / (counts.len() - place);
        if count > share {
            return share;
        }
        room -= count;
    }
    usize::MAX
}

fn range_name(range: &KeyRange) -> String {
    match range.end() {
        Some(end) if *range != KeyRange::prefix(range.start()) => {
            format!("{} … {}", brief(range.start()), brief(end))
        }
        _ if *range == KeyRange::prefix(range.start()) => format!("{}*", brief(range.start())),
        _ => format!("{} …", brief(range.start())),
    }
}

/// The lanes of the range leases, and then those of the keys.
pub(crate) fn of_keys(story: &Story, clock: &Clock, notes: &mut Vec<String>) -> Vec<KeyLane> {
    let mut ranges = BTreeMap::<_, Vec<_>>::new();
    for it in story.range_tenures.iter().filter(|it| overlap(&it.tenure.time, &clock.0)) {
        // Each partition has its own lease on a range.
        ranges.entry((&it.range, story.cast.partition_of(it.tenure.holder))).or_default().push(&it.tenure);
    }
    let ranges = ranges.into_iter().map(|((range, _), tenures)| (range_name(range), tenures));
    let within = story.tenures.iter().map(|(key, tenures)| {
        (
            brief_name(key.as_str()),
            Vec::from_iter(tenures.iter().filter(|tenure| overlap(&tenure.time, &clock.0))),
        )
    });
    let mut keys = Vec::from_iter(within.filter(|(_, tenures)| !tenures.is_empty()));
    keys.sort_by_key(|(_, tenures)| Reverse(tenures.len()));
    if keys.len() > limits::KEYS {
        let (kept, count) = (number(limits::KEYS), number(keys.len()));
        notes.push(format!("Of {count} keys, the {kept} whose leases moved most have a lane."));
        keys.truncate(limits::KEYS);
    }
    if ranges.len() > limits::RANGES {
        notes.push(format!(
            "Of {} ranges, the first {} have a lane.",
            number(ranges.len()),
            number(limits::RANGES)
        ));
    }
    let keys = Vec::from_iter(ranges.take(limits::RANGES).chain(keys));
    let most = share(keys.iter().map(|(_, tenures)| tenures.len()).collect());
    if most < usize::MAX {
        notes.push(format!(
            "A key's lane shows at most its {} longest leases, and marks the stretches of the others.",
            number(most)
        ));
    }
    keys.into_iter().map(|(name, tenures)| KeyLane::new(name, &tenures, most, clock)).collect()
}
