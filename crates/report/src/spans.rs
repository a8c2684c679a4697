//! Where a call's time went. Each step that a TM reports ends one wait and begins the next.

use std::collections::BTreeSet;
use std::ops::Range;

use dadtkv_core::{Awaited, Event, Key, PartitionId, TmId};

use crate::fact::{Line, Server};
use crate::story::Story;
use crate::{Cast, Fact};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Wait {
    /// The call or its answer is on its way, or lies with a TM that does nothing.
    Transit,
    /// The call is in transit in an attempt that the client gave up, or the client pauses after that attempt.
    Retry,
    Turn(Server),
    Holder(Server, TmId),
    Lease(Server),
    Seal(Server),
    Intent(Server),
    Majority(Server),
    Partition(Server, PartitionId),
    Home(Server, PartitionId),
    Vote(Server, PartitionId),
}

#[derive(Debug)]
pub(crate) struct Span {
    pub(crate) wait: Wait,
    pub(crate) time: Range<u64>,
}

impl Wait {
    /// The wait's style in the page, and its description.
    pub(crate) fn describe(self, cast: &Cast) -> (&'static str, String) {
        let (name, partition) = (|tm| cast.name(tm), |id| cast.partition(id));
        match self {
            Wait::Transit => ("other", "between the client and a TM".to_owned()),
            Wait::Retry => ("retry", "trying to reach a TM that could answer".to_owned()),
            Wait::Turn(tm) => ("other", format!("in the queue of {}", name(tm))),
            Wait::Holder(tm, holder) => {
                ("other", format!("forwarded by {} to {}", name(tm), cast.tm(holder)))
            }
            Wait::Lease(tm) => ("lease", format!("{} waiting for a lease", name(tm))),
            Wait::Seal(tm) => ("seal", format!("{} waiting for a seal", name(tm))),
            Wait::Intent(tm) => {
                ("vote", format!("{} waiting for another commit across partitions", name(tm)))
            }
            Wait::Majority(tm) => ("majority", format!("{} waiting for a majority", name(tm))),
            Wait::Partition(tm, id) => {
                ("other", format!("{} waiting for partition {}", name(tm), partition(id)))
            }
            Wait::Home(tm, id) => (
                "majority",
                format!("{} waiting for partition {} to record the commit", name(tm), partition(id)),
            ),
            Wait::Vote(tm, id) => {
                ("vote", format!("{} waiting for the vote of partition {}", name(tm), partition(id)))
            }
        }
    }
}

/// The waits that fill `time`, given the call's steps in the order of their times.
pub(crate) fn of(story: &Story, keys: &[&Key], time: Range<u64>, steps: &[Line]) -> Vec<Span> {
    let mut spans = Vec::new();
    let (mut wait, mut since_ns, mut coordinated) = (Wait::Transit, time.start, Wait::Transit);
    // A TM that the client has left may go on with its copy, which the client no longer waits for.
    let mut left = BTreeSet::new();
    for Line { at_ns, who, fact } in steps.iter().filter(|step| time.contains(&step.at_ns)) {
        let next = match (fact, story.cast.find(who)) {
            (Fact::Retry { tm, .. }, _) => {
                left.extend(story.cast.find(tm));
                wait = if wait == Wait::Transit { Wait::Retry } else { wait };
                Wait::Retry
            }
            (&Fact::Event(Event::Waiting { on, .. }), Some(tm)) => match on {
                Awaited::Turn => {
                    left.remove(&tm);
                    Wait::Turn(tm)
                }
                Awaited::Partition(id) => Wait::Partition(tm, id),
                Awaited::Home(id) => Wait::Home(tm, id),
                Awaited::Vote(id) => Wait::Vote(tm, id),
                _ if left.contains(&tm) => continue,
                Awaited::Holder(holder) => {
                    left.remove(&holder.index());
                    Wait::Holder(tm, holder)
                }
                Awaited::Lease => Wait::Lease(tm),
                Awaited::Intent => Wait::Intent(tm),
                Awaited::Majority => Wait::Majority(tm),
                Awaited::Coordinator => coordinated,
                Awaited::Nothing => Wait::Transit,
            },
            _ => continue,
        };
        if let Wait::Partition(..) | Wait::Home(..) | Wait::Vote(..) = next {
            coordinated = next;
        }
        push(story, keys, &mut spans, wait, since_ns..*at_ns);
        (wait, since_ns) = (next, *at_ns);
    }
    push(story, keys, &mut spans, wait, since_ns..time.end);
    spans
}

/// A wait for a lease counts as one for a seal, for as long as one is being made.
fn push(story: &Story, keys: &[&Key], spans: &mut Vec<Span>, wait: Wait, mut time: Range<u64>) {
    let mut add = |wait, time: Range<u64>| spans.extend((!time.is_empty()).then_some(Span { wait, time }));
    if let Wait::Lease(tm) = wait {
        for seal in story.seals_for(tm, keys, time.clone()) {
            let [start, end] =
                [seal.time.start, seal.time.end].map(|at_ns| at_ns.clamp(time.start, time.end));
            add(wait, time.start..start);
            add(Wait::Seal(tm), start..end);
            time.start = end;
        }
    }
    add(wait, time);
}
