//! Events, times and users' text, in words.

use std::fmt::Display;

use dadtkv_core::{Event, FenceCause, LogId, TransactionId};

use crate::{Cast, limits};

/// How many of a grant's keys a sentence names.
const SHOWN_KEYS: usize = 4;

/// The text with its control characters escaped, and cut if it is long.
pub(crate) fn brief(text: impl Display) -> String {
    let (text, mut brief) = (text.to_string(), String::new());
    for (count, character) in text.chars().enumerate() {
        match character {
            _ if count == limits::CHARACTERS => return brief + "…",
            _ if character.is_control() => brief.extend(character.escape_default()),
            _ => brief.push(character),
        }
    }
    brief
}

/// Like [`brief`], but a long text loses its middle, since long names mostly differ at one of their ends.
pub(crate) fn brief_name(text: &str) -> String {
    let (half, ends) = (limits::CHARACTERS / 2, text.char_indices().map(|(at, _)| at));
    match ends.clone().nth(half).zip(ends.rev().nth(half - 1)).filter(|(head, tail)| head < tail) {
        Some((head, tail)) => format!("{}…{}", brief(&text[..head]), brief(&text[tail..])),
        None => brief(text),
    }
}

pub(crate) fn duration(ns: u64) -> String {
    match ns as f64 / 1e6 {
        ms @ ..9.95 => format!("{ms:.1} ms"),
        ms @ ..999.5 => format!("{ms:.0} ms"),
        ms => format!("{:.1} s", ms / 1000.0),
    }
}

/// A count with commas.
pub(crate) fn number(count: impl Display) -> String {
    let digits = count.to_string();
    Vec::from_iter(digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy)).join(",")
}

/// A count with its noun, such as "1 key" or "2,000 keys".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(count), if count == 1 { "" } else { "s" })
}

pub(crate) fn and(mut parts: Vec<String>) -> String {
    match parts.pop() {
        Some(last) if !parts.is_empty() => format!("{} and {last}", parts.join(", ")),
        last => last.unwrap_or_default(),
    }
}

impl Cast {
    /// Continues a sentence that starts with the name of the event's server. Gives `None` for what only a traced
    /// server says, of which there is too much to read.
    pub fn describe(&self, event: &Event) -> Option<String> {
        let name = |log: &LogId| format!("log {} of {}", log.generation.0, self.tm(log.tm));
        Some(match event {
            Event::Elected => "leads the lease managers".to_owned(),
            Event::EpochDecided { epoch, requests: 1 } => {
                format!("decided epoch {}, with 1 request", epoch.0)
            }
            Event::EpochDecided { epoch, requests } => {
                format!("decided epoch {}, with {requests} requests", epoch.0)
            }
            Event::Opened { log } => format!("opened its log {}", log.generation.0),
            Event::Granted { keys, key_count } => {
                let shown = Vec::from_iter(keys.iter().take(SHOWN_KEYS).map(brief));
                match key_count.saturating_sub(shown.len()) {
                    0 => format!("got the lease on {}", shown.join(", ")),
                    more => format!("got the lease on {} and {more} more", shown.join(", ")),
                }
            }
            Event::GrantedRange { range } => format!("got the lease on {}", brief(range)),
            Event::Fencing { log, cause } => match cause {
                FenceCause::Own => format!("fences its own log {}, to open the next", log.generation.0),
                FenceCause::Suspected => format!("fences {}, which it waits for and suspects", name(log)),
                FenceCause::Silent => format!("fences {}, which it waits for and cannot reach", name(log)),
                FenceCause::MemberChange => format!("fences {}, for a change of members", name(log)),
                FenceCause::NotReleasing => format!("fences {}, which does not release", name(log)),
            },
            Event::Sealed { log } => format!("sealed {}", name(log)),
            Event::Fenced { log } => {
                format!("found its log {} fenced, and dropped its leases", log.generation.0)
            }
            Event::MajorityLost => "has no majority of transaction managers in reach".to_owned(),
            Event::MajorityRegained => "has a majority of transaction managers again".to_owned(),
            Event::CheckpointReceived { from } => {
                format!("caught up from a checkpoint of {}", self.tm(*from))
            }
            _ => return None,
        })
    }

    /// Like [`describe`](Self::describe), for an epoch's order and the steps of a two-phase commit. `name` gives the words
    /// for a transaction.
    pub fn describe_step(&self, event: &Event, name: impl Fn(TransactionId) -> String) -> Option<String> {
        Some(match event {
            Event::EpochOrdered { epoch, key, tms } => {
                let tms = Vec::from_iter(tms.iter().map(|&tm| self.tm(tm))).join(", then ");
                format!("epoch {} gives {} to {tms}", epoch.0, brief(key))
            }
            Event::Voted { id, partition, veto } => {
                let vote =
                    veto.as_ref().map_or("yes".to_owned(), |cause| format!("no, because {}", brief(cause)));
                format!("has the vote of partition {} on {}: {vote}", self.partition(*partition), name(*id))
            }
            Event::Decided { id, is_commit: true } => format!("has the decision to commit {}", name(*id)),
            Event::Decided { id, is_commit: false } => format!("has the decision to abort {}", name(*id)),
            Event::Abandoned { id } => format!("gives up an undecided attempt at {}", name(*id)),
            _ => return None,
        })
    }
}
