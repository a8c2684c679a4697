//! The lines of a configuration.
//!
//! They may come in any order, so those of slots are read last, once the servers and the slot count are
//! known. A line that is broken still counts as present, so that one mistake is reported once.

mod address;
mod crashes;
mod faults;
mod links;
mod partitions;
mod processes;
mod schedule;
mod setting;

use std::time::Duration;

use jiff::civil::Time;

use crate::cursor::Cursor;
use crate::limits;
use crate::lines::Line;
use crate::problem::Findings;
pub(crate) use faults::{Faults, State};
pub(crate) use processes::ClientLine;
use processes::Processes;
pub(crate) use schedule::Schedule;
use schedule::{Reader, SlotLine};
use setting::Setting;

const CONFIGURATION_FORM: &str = "a line of a configuration starts with P (process), G (partition), \
                                  S (slot count), D (slot length), T (wall time), F (faults), L (link fault), \
                                  X (crash point) or #";

/// How much of a configuration is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    /// The `P` and `G` lines. A line of no known kind is still an error, since it may be a misspelt `P` line.
    Processes,
    Everything,
}

/// What a configuration says. It is complete only if reading it found no error.
pub(crate) struct Configuration<'a> {
    pub(crate) processes: Processes<'a>,
    pub(crate) slot_count: Option<u32>,
    pub(crate) slot_length: Option<Duration>,
    pub(crate) wall_time: Option<Time>,
    pub(crate) schedule: Schedule,
}

impl<'a> Configuration<'a> {
    pub(crate) fn read(lines: &'a [Line], scope: Scope, findings: &mut Findings) -> Self {
        let mut processes = Processes::default();
        let mut slot_count = Setting::new("slot count", "S 10");
        let mut slot_length = Setting::new("slot length in milliseconds", "D 1000");
        let mut wall_time = Setting::new("wall time", "T 12:10:15");
        let (mut slot_lines, mut partition_lines) = (Vec::new(), Vec::new());

        for line in lines {
            let mut cursor = Cursor::new(&line.text);
            if cursor.peek().is_none() {
                continue;
            }
            let start = cursor.clone();
            match cursor.keyword() {
                Some('P') => processes.read(line, cursor, findings),
                Some('S' | 'D' | 'T' | 'F' | 'L' | 'X') if scope == Scope::Processes => {}
                Some('S') => slot_count.read(line, cursor, findings, |cursor| {
                    cursor.word("the slot count", &[])?.integer("the slot count", 1..=limits::SLOTS)
                }),
                Some('D') => {
                    slot_length.read(line, cursor, findings, |cursor| cursor.duration("the slot length", 1));
                }
                Some('T') => wall_time.read(line, cursor, findings, setting::time_of_day),
                Some(kind @ ('F' | 'L' | 'X')) => slot_lines.push(SlotLine { kind, line, cursor }),
                Some('G') => partition_lines.push((line, cursor)),
                _ => findings.error(line, start.expected("a kind of line").help(CONFIGURATION_FORM)),
            }
        }

        processes.require_both_tiers(findings);
        processes.partitions = partitions::read(partition_lines, &processes, findings);
        if scope == Scope::Everything {
            slot_count.require(findings);
            slot_length.require(findings);
        }
        Configuration {
            schedule: Reader {
                lines: &slot_lines,
                processes: &processes,
                slot_count: slot_count.value(),
                findings,
            }
            .read(),
            processes,
            slot_count: slot_count.value(),
            slot_length: slot_length.value(),
            wall_time: wall_time.value(),
        }
    }
}
