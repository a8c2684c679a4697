//! The lanes of the servers and of the network, as the page takes them.

use dadtkv_core::Event;
use serde::Serialize;

use crate::calls::evenly;
use crate::fact::Server;
use crate::limits;
use crate::series::Clock;
use crate::splits::Split;
use crate::story::{Band, State, Story, overlap};
use crate::words::number;

#[derive(Serialize)]
pub(crate) struct ServerLane {
    name: String,
    role: String,
    bands: Vec<Item>,
    marks: Vec<Item>,
}

#[derive(Serialize)]
pub(crate) struct Item {
    kind: &'static str,
    from: f64,
    until: f64,
    #[serde(skip_serializing_if = "String::is_empty")]
    label: String,
    text: String,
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

/// One band for each split.
pub(crate) fn of_network(story: &Story, clock: &Clock, notes: &mut Vec<String>) -> Vec<Item> {
    let splits = thinned(story.splits.during(clock.0.clone()).collect(), Vec::new(), "splits", notes);
    let band = |split: &Split| Item {
        kind: "split",
        from: clock.at(split.time.start),
        until: clock.at(split.time.end),
        label: split.label(),
        text: split.describe().replacen("the", "The", 1),
    };
    splits.into_iter().map(band).collect()
}
