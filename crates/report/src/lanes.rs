//! The lanes of servers and keys, as the page takes them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use dadtkv_core::{Event, KeyRange};
use serde::Serialize;

use crate::calls::evenly;
use crate::fact::Server;
use crate::limits;
use crate::series::Clock;
use crate::story::{Band, State, Story, overlap};
use crate::words::{brief, number};

#[derive(Serialize)]
pub(crate) struct ServerLane {
    name: String,
    role: String,
    bands: Vec<Item>,
    marks: Vec<Item>,
}

#[derive(Serialize)]
struct Item {
    kind: &'static str,
    from: f64,
    until: f64,
    #[serde(skip_serializing_if = "String::is_empty")]
    label: String,
    text: String,
}

#[derive(Serialize)]
pub(crate) struct KeyLane {
    name: String,
    /// From, until, and the holder's place among the servers.
    tenures: Vec<(f64, f64, Server)>,
}

fn band(story: &Story, clock: &Clock, band: &Band) -> Item {
    let (cast, who) = (&story.cast, story.cast.name(band.who));
    let (kind, label, text) = match &band.state {
        State::Down(_) => ("down", "crashed".to_owned(), None),
        State::Frozen => ("frozen", "frozen".to_owned(), None),
        State::Suspects(other) => ("suspects", format!("suspects {other}"), None),
        State::Link { to, .. } => ("link", format!("bad link to {}", to.as_deref().unwrap_or("all")), None),
        State::Leader => ("leader", "leader".to_owned(), cast.describe(&Event::Elected)),
        State::NoMajority => ("alone", "no majority".to_owned(), cast.describe(&Event::MajorityLost)),
        &State::Sealing { log, cause, .. } => {
            ("sealing", format!("sealing {}", cast.tm(log.tm)), cast.describe(&Event::Fencing { log, cause }))
        }
    };
    let text = band.fault(cast).unwrap_or_else(|| format!("{who} {}", text.unwrap_or_default()));
    Item { kind, from: clock.at(band.time.start), until: clock.at(band.time.end), label, text }
}

fn mark_kind(event: &Event) -> &'static str {
    match event {
        Event::EpochDecided { .. } => "epoch",
        Event::Fencing { .. } => "fence",
        Event::Sealed { .. } => "seal",
        Event::Fenced { .. } => "fenced",
        _ => "log",
    }
}

/// Thins `lesser` to the room that `greater` leaves, and says so.
fn thinned<T>(greater: Vec<T>, lesser: Vec<T>, what: &str, notes: &mut Vec<String>) -> Vec<T> {
    let count = greater.len() + lesser.len();
    let mut kept = Vec::from_iter(evenly(greater, limits::LANE_ITEMS));
    kept.extend(evenly(lesser, limits::LANE_ITEMS - kept.len()));
    if kept.len() < count {
        notes.push(format!("The servers' lanes show {} of {} {what}.", number(kept.len()), number(count)));
    }
    kept
}

pub(crate) fn of_servers(story: &Story, clock: &Clock, notes: &mut Vec<String>) -> Vec<ServerLane> {
    let cast = &story.cast;
    let lane = |(server, name): (Server, &String)| {
        let role = match cast.partition_of(server) {
            None => "LM".to_owned(),
            Some("") => "TM".to_owned(),
            Some(partition) => format!("TM in {partition}"),
        };
        // "TM1" needs no "TM" after it.
        let role = if name.starts_with(&role[..2]) { role[2..].trim().to_owned() } else { role };
        ServerLane { name: name.clone(), role, bands: Vec::new(), marks: Vec::new() }
    };
    let mut lanes = Vec::from_iter(cast.servers().enumerate().map(lane));

    let bands = story.bands.iter().filter(|band| overlap(&band.time, &clock.0));
    let (lesser, greater) =
        bands.partition(|band| matches!(band.state, State::Link { .. } | State::Sealing { .. }));
    for it in thinned(greater, lesser, "states, with link faults and seals thinned first", notes) {
        lanes[it.who].bands.push(band(story, clock, it));
    }
    let marks = story.marks.iter().filter(|(at_ns, ..)| clock.0.contains(at_ns));
    let (lesser, greater) = marks.partition(|(.., event)| matches!(event, Event::EpochDecided { .. }));
    for (at_ns, who, event) in thinned(greater, lesser, "events, with epochs thinned first", notes) {
        let (at, text) =
            (clock.at(*at_ns), format!("{} {}", cast.name(*who), cast.describe(event).unwrap_or_default()));
        lanes[*who].marks.push(Item {
            kind: mark_kind(event),
            from: at,
            until: at,
            label: String::new(),
            text,
        });
    }
    lanes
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
        (brief(key), Vec::from_iter(tenures.iter().filter(|tenure| overlap(&tenure.time, &clock.0))))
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
    let most = limits::TENURES / keys.len().max(1);
    if keys.iter().any(|(_, tenures)| tenures.len() > most) {
        notes.push(format!("A key's lane shows at most {} of its leases, taken evenly.", number(most)));
    }
    let lanes = keys.into_iter().map(|(name, tenures)| KeyLane {
        name,
        tenures: evenly(tenures, most)
            .map(|it| (clock.at(it.time.start), clock.at(it.time.end), it.holder))
            .collect(),
    });
    lanes.collect()
}
