//! The lines of a configuration.
//!
//! They may come in any order, so those that name a slot or a process are read last, once the servers and the slot count are
//! known. A line that is broken still counts as present, so that one mistake is reported once.

mod address;
mod crashes;
mod expectations;
mod faults;
mod links;
mod options;
mod partitions;
mod processes;
mod schedule;
mod setting;
mod splits;
mod via;

use std::collections::HashMap;
use std::time::Duration;

use jiff::civil::Time;

use crate::cursor::Cursor;
use crate::expectation::Expectation;
use crate::limits;
use crate::lines::Line;
use crate::problem::Findings;
pub(crate) use faults::State;
use options::OptionLines;
pub use options::{RunOptions, Safeguard};
pub(crate) use processes::ClientLine;
use processes::Processes;
pub(crate) use schedule::Schedule;
use schedule::{LateLine, Reader};
use setting::Setting;
pub(crate) use via::Via;

const CONFIGURATION_FORM: &str = "a line of a configuration starts with P (process), G (partition), \
                                  S (slot count), D (slot length), T (wall time), F (faults), L (link fault), \
                                  N (network split), X (crash point), V (a client's TM), E (expectation), \
                                  O (option) or #";

/// How much of a configuration is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    /// The `P` and `G` lines. A bad `O` line, or one of no known kind, is still an error, since it may be a misspelt `P` line.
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
    /// The `V` line of each client that has one, by the client's name.
    pub(crate) vias: HashMap<&'a str, Via>,
    pub(crate) expectations: Vec<Expectation>,
    pub(crate) options: RunOptions,
}

impl<'a> Configuration<'a> {
    pub(crate) fn read(lines: &'a [Line], scope: Scope, findings: &mut Findings) -> Self {
        let mut processes = Processes::default();
        let mut slot_count = Setting::new("slot count", "S 10");
        let mut slot_length = Setting::new("slot length in milliseconds", "D 1000");
        let mut wall_time = Setting::new("wall time", "T 12:10:15");
        let mut options = OptionLines::new();
        let (mut late_lines, mut partition_lines) = (Vec::new(), Vec::new());

        for line in lines {
            let mut cursor = Cursor::new(&line.text);
            if cursor.peek().is_none() {
                continue;
            }
            let start = cursor.clone();
            match cursor.keyword() {
                Some('P') => processes.read(line, cursor, findings),
                Some('S' | 'D' | 'T' | 'F' | 'L' | 'N' | 'X' | 'V' | 'E') if scope == Scope::Processes => {}
                Some('S') => slot_count.read(line, cursor, findings, |cursor| {
                    cursor.word("the slot count", &[])?.integer("the slot count", 1..=limits::SLOTS)
                }),
                Some('D') => {
                    slot_length.read(line, cursor, findings, |cursor| cursor.duration("the slot length", 1));
                }
                Some('T') => wall_time.read(line, cursor, findings, setting::time_of_day),
                Some('O') => options.read(line, cursor, findings),
                Some(kind @ ('F' | 'L' | 'N' | 'X' | 'V' | 'E')) => {
                    late_lines.push(LateLine { kind, line, cursor })
                }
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
        let mut reader = Reader::new(&late_lines, &processes, slot_count.value(), findings);
        Configuration {
            schedule: reader.read_schedule(),
            vias: via::read(&mut reader),
            expectations: expectations::read(&mut reader),
            options: options.value(),
            processes,
            slot_count: slot_count.value(),
            slot_length: slot_length.value(),
            wall_time: wall_time.value(),
        }
    }
}
