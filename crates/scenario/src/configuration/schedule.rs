//! The lines that belong to a slot: `F`, `L`, `N` and `X`. A range is read as one line for each of its slots.

use std::collections::{BTreeMap, HashSet};
use std::ops::RangeInclusive;

use super::crashes::{self, CrashLine};
use super::faults::{self, Faults};
use super::links::{self, LinkLine};
use super::processes::{Processes, Role};
use super::splits;
use crate::cursor::{self, Cursor, Token};
use crate::limits;
use crate::lines::Line;
use crate::problem::{Findings, Flaw, counted, quoted, shortened};
use crate::slot::Split;

/// What is written for each slot that has such lines. Servers are given by their place among the servers'
/// `P` lines.
#[derive(Clone, Debug)]
pub(crate) struct Schedule {
    pub(crate) faults: BTreeMap<u32, Faults>,
    pub(crate) links: BTreeMap<u32, Vec<LinkLine>>,
    pub(crate) splits: BTreeMap<u32, Vec<Split>>,
    pub(crate) crashes: BTreeMap<u32, Vec<CrashLine>>,
}

impl Schedule {
    pub(crate) fn names_in_splits(&self) -> HashSet<&str> {
        self.splits.values().flatten().flat_map(Split::groups).flatten().map(String::as_str).collect()
    }
}

/// A line that is read once the processes and the slot count are known, from just after its first letter.
pub(super) struct LateLine<'a> {
    pub(super) kind: char,
    pub(super) line: &'a Line,
    pub(super) cursor: Cursor<'a>,
}

pub(super) struct Reader<'a, 'b, 'p> {
    lines: &'a [LateLine<'a>],
    pub(super) processes: &'a Processes<'p>,
    pub(super) slot_count: Option<u32>,
    pub(super) findings: &'a mut Findings<'b>,
    /// How many lines and bytes the ranges so far would take if they were written out.
    written_out: (usize, usize),
    /// The lines that have had an error about one of their slots. A range gets one for all of them.
    with_errors: HashSet<usize>,
    /// The lines that have had a warning about one of their slots.
    with_warnings: HashSet<usize>,
}

impl<'a, 'b, 'p> Reader<'a, 'b, 'p> {
    pub(super) fn new(
        lines: &'a [LateLine<'a>],
        processes: &'a Processes<'p>,
        slot_count: Option<u32>,
        findings: &'a mut Findings<'b>,
    ) -> Self {
        let (written_out, with_errors, with_warnings) = Default::default();
        Reader { lines, processes, slot_count, findings, written_out, with_errors, with_warnings }
    }

    pub(super) fn read_schedule(&mut self) -> Schedule {
        Schedule {
            faults: faults::read(self),
            links: links::read(self),
            splits: splits::read(self),
            crashes: crashes::read(self),
        }
    }

    /// The lines of one `kind`, each with a cursor just after its first letter.
    pub(super) fn lines_of(&self, kind: char) -> impl Iterator<Item = (&'a Line, Cursor<'a>)> + use<'a> {
        self.lines.iter().filter(move |it| it.kind == kind).map(|it| (it.line, it.cursor.clone()))
    }

    pub(super) fn is_first_error(&mut self, line: &Line) -> bool {
        self.with_errors.insert(line.number)
    }

    pub(super) fn is_first_warning(&mut self, line: &Line) -> bool {
        self.with_warnings.insert(line.number)
    }

    /// Reads the slots of each line of one `kind`, and has `parse` read the rest. That gives `None` once it
    /// has reported why the line is of no use. Lines past the last slot are checked, then left out.
    pub(super) fn each<T: Clone>(
        &mut self,
        kind: char,
        form: &str,
        mut parse: impl FnMut(&mut Self, &Line, &RangeInclusive<u32>, &mut Cursor) -> Result<Option<T>, Flaw>,
    ) -> Vec<(&'a Line, u32, T)> {
        let (mut played, mut late) = (Vec::new(), Vec::new());
        for (line, mut cursor) in self.lines_of(kind) {
            match cursor.slots().and_then(|slots| Ok((parse(self, line, &slots, &mut cursor)?, slots))) {
                Ok((_, slots)) if self.slot_count.is_some_and(|count| *slots.start() > count) => {
                    late.push(line)
                }
                Ok((None, _)) => {}
                Ok((Some(parsed), slots)) => {
                    played.extend(self.played_slots(line, slots).map(|slot| (line, slot, parsed.clone())))
                }
                Err(flaw) => self.findings.error(line, flaw.help(form)),
            }
        }
        if let (Some(first), Some(last_slot)) = (late.first(), self.slot_count) {
            let verb = if late.len() == 1 { "lies" } else { "lie" };
            let lines = counted(late.len(), &format!("`{kind}` line"));
            let cause =
                format!("{lines} {verb} past the last slot, which is {last_slot}, and will not be played");
            self.findings.warning(first, cursor::whole(&first.text).flaw(cause));
        }
        played
    }

    /// The part of `slots` that the run has, or only the first slot if the range is refused.
    fn played_slots(&mut self, line: &Line, slots: RangeInclusive<u32>) -> RangeInclusive<u32> {
        let (first, whole) = (*slots.start(), cursor::whole(&line.text));
        let last = self.slot_count.unwrap_or(first).min(*slots.end());
        if self.slot_count.is_some() && last < *slots.end() {
            let cause = format!("the range goes past the last slot, which is {last}");
            self.findings.warning(line, whole.flaw(cause));
        }
        let count = if first == last { 0 } else { (last - first + 1) as usize };
        let lines = self.written_out.0 + count;
        let bytes = self.written_out.1.saturating_add(count.saturating_mul(whole.text.len()));
        if lines > limits::FILE_LINES || bytes > limits::FILE_BYTES {
            let cause = format!(
                "written out for each slot, the ranges up to here pass a file's limit of {} lines or {} bytes",
                limits::FILE_LINES,
                limits::FILE_BYTES
            );
            self.findings.error(line, whole.flaw(cause).help("use fewer and longer slots"));
            return first..=first;
        }
        self.written_out = (lines, bytes);
        first..=last
    }

    /// The name of the client that `token` names, as its `P` line spells it.
    pub(super) fn client(&mut self, line: &Line, token: Token) -> Option<&'p str> {
        let cause = match self.processes.role(token.text) {
            Some(role @ Role::Client(_)) => return Some(self.processes.name(role)),
            Some(Role::Server(_)) => format!("{} is a server, and not a client", quoted(token.text)),
            None => format!("there is no client named {}", quoted(token.text)),
        };
        // If the processes are in doubt, an error has already said why.
        self.processes.server_names().map(drop)?;
        let help = match &self.processes.client_names[..] {
            [] => "a line such as `P c1 C script.txt` declares a client".to_owned(),
            names => format!("the clients are {}", listed(names.iter().copied())),
        };
        self.findings.error(line, token.flaw(cause).help(help));
        None
    }

    /// The place of the server called `name`, which is written in `token`.
    pub(super) fn server(&mut self, line: &Line, token: Token, name: &str) -> Option<usize> {
        let cause = match self.processes.role(name) {
            Some(Role::Server(index)) => return Some(index),
            Some(Role::Client(_)) => format!("{} is a client, and faults are for servers", quoted(name)),
            None => format!("there is no server named {}", quoted(name)),
        };
        // If the servers are in doubt, an error has already said why.
        let help = format!("the servers are {}", listed(self.processes.server_names()?));
        self.findings.error(line, token.flaw(cause).help(help));
        None
    }
}

pub(super) fn listed<'a>(names: impl Iterator<Item = &'a str>) -> String {
    names.map(|name| shortened(name, limits::NAME_BYTES)).collect::<Vec<_>>().join(", ")
}
