//! The lines that belong to a slot: `F`, `L` and `X`.

use std::collections::BTreeMap;

use super::crashes::{self, CrashLine};
use super::faults::{self, Faults};
use super::links::{self, LinkLine};
use super::processes::{Processes, Role};
use crate::cursor::{self, Cursor, Token};
use crate::limits;
use crate::lines::Line;
use crate::problem::{Findings, Flaw, counted, quoted, shortened};

/// What is written for each slot that has such lines. Servers are given by their place among the servers'
/// `P` lines.
#[derive(Clone, Debug)]
pub(crate) struct Schedule {
    pub(crate) faults: BTreeMap<u32, Faults>,
    pub(crate) links: BTreeMap<u32, Vec<LinkLine>>,
    pub(crate) crashes: BTreeMap<u32, Vec<CrashLine>>,
}

/// A line, from just after its first letter.
pub(super) struct SlotLine<'a> {
    pub(super) kind: char,
    pub(super) line: &'a Line,
    pub(super) cursor: Cursor<'a>,
}

pub(super) struct Reader<'a, 'b> {
    pub(super) lines: &'a [SlotLine<'a>],
    pub(super) processes: &'a Processes<'a>,
    pub(super) slot_count: Option<u32>,
    pub(super) findings: &'a mut Findings<'b>,
}

impl<'a> Reader<'a, '_> {
    pub(super) fn read(mut self) -> Schedule {
        Schedule {
            faults: faults::read(&mut self),
            links: links::read(&mut self),
            crashes: crashes::read(&mut self),
        }
    }

    /// Reads the slot of each line of one `kind`, and has `parse` read the rest. That gives `None` once it
    /// has reported why the line is of no use. Lines past the last slot are checked, then left out.
    pub(super) fn each<T>(
        &mut self,
        kind: char,
        form: &str,
        mut parse: impl FnMut(&mut Self, &Line, &mut Cursor) -> Result<Option<T>, Flaw>,
    ) -> Vec<(&'a Line, u32, T)> {
        let (mut played, mut late) = (Vec::new(), Vec::new());
        for &SlotLine { line, ref cursor, .. } in self.lines.iter().filter(|line| line.kind == kind) {
            let mut cursor = cursor.clone();
            let slot = cursor.word("the slot", &['(']).and_then(|it| it.integer("the slot", 1..=u32::MAX));
            match slot.and_then(|slot| Ok((slot, parse(self, line, &mut cursor)?))) {
                Ok((slot, _)) if self.slot_count.is_some_and(|count| slot > count) => late.push(line),
                Ok((slot, parsed)) => played.extend(parsed.map(|parsed| (line, slot, parsed))),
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

    /// The place of the server called `name`, which is written in `token`.
    pub(super) fn server(&mut self, line: &Line, token: Token, name: &str) -> Option<usize> {
        let cause = match self.processes.role(name) {
            Some(Role::Server(index)) => return Some(index),
            Some(Role::Client) => format!("{} is a client, and faults are for servers", quoted(name)),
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
