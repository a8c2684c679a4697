//! The `F` lines: the state of each server in a slot, and who suspects whom.

use std::collections::BTreeMap;

use indexmap::IndexSet;

use super::processes::{Processes, Role};
use crate::cursor::{self, Cursor, Token, is_blank};
use crate::limits;
use crate::lines::Line;
use crate::problem::{Findings, Flaw, counted, quoted, shortened};

const FAULTS_FORM: &str = "give the slot, N (normal) or C (crashed) for each server, and any suspicions: \
                           `F 3 N C (TM1,TM2)`";

/// What a scenario does to a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Normal,
    Crashed,
}

/// What is written for one slot. Servers are given by their place among the servers' `P` lines.
#[derive(Clone, Debug)]
pub(crate) struct Faults {
    pub(crate) states: Vec<State>,
    pub(crate) suspicions: IndexSet<(usize, usize)>,
    line: usize,
}

/// The faults of each slot that has an `F` line.
pub(crate) type Schedule = BTreeMap<u32, Faults>;

/// Reads the lines, each from just after its `F`. Those past the last slot are checked, then left out.
pub(super) fn read<'a>(
    lines: Vec<(&'a Line, Cursor<'a>)>,
    processes: &Processes,
    slot_count: Option<u32>,
    findings: &mut Findings,
) -> Schedule {
    let mut reader = Reader { processes, findings, schedule: Schedule::new(), warned_of_failed: false };
    let mut late = Vec::new();
    for (line, mut cursor) in lines {
        match reader.line(line, &mut cursor) {
            Ok((slot, _)) if slot_count.is_some_and(|count| slot > count) => late.push(line),
            Ok((slot, faults)) => reader.add(line, slot, faults),
            Err(flaw) => reader.findings.error(line, flaw.help(FAULTS_FORM)),
        }
    }
    if let (Some(first), Some(last_slot)) = (late.first(), slot_count) {
        let verb = if late.len() == 1 { "lies" } else { "lie" };
        let lines = counted(late.len(), "`F` line");
        let cause =
            format!("{lines} {verb} past the last slot, which is {last_slot}, and will not be played");
        reader.findings.warning(first, cursor::whole(&first.text).flaw(cause));
    }
    reader.schedule
}

struct Reader<'a, 'b> {
    processes: &'a Processes<'a>,
    findings: &'a mut Findings<'b>,
    schedule: Schedule,
    warned_of_failed: bool,
}

impl Reader<'_, '_> {
    fn line(&mut self, line: &Line, cursor: &mut Cursor) -> Result<(u32, Faults), Flaw> {
        let slot = cursor.word("the slot", &['('])?.integer("the slot", 1..=u32::MAX)?;
        let states = self.states(line, cursor)?;
        let mut suspicions = IndexSet::new();
        while cursor.peek().is_some() {
            cursor.expect('(', "to open a suspicion")?;
            let pair = cursor.take_until(|c| c == '(' || c == ')');
            cursor.expect(')', "to close the suspicion")?;
            cursor.eat(',');
            suspicions.extend(self.suspicion(line, pair));
        }
        Ok((slot, Faults { states, suspicions, line: line.number }))
    }

    fn states(&mut self, line: &Line, cursor: &mut Cursor) -> Result<Vec<State>, Flaw> {
        let mut states = Vec::new();
        while cursor.peek().is_some_and(|next| next != '(') {
            let word = cursor.word("a state", &['('])?;
            states.push(match word.letter() {
                Some('N') => State::Normal,
                Some('C') => State::Crashed,
                Some('F') => {
                    if !std::mem::replace(&mut self.warned_of_failed, true) {
                        let cause = "the state `F` (failed) is read as `C` (crashed), here and below";
                        self.findings.warning(line, word.flaw(cause));
                    }
                    State::Crashed
                }
                Some('P') => return Err(word.flaw("the state `P` is not supported")),
                _ => return Err(word.flaw(format!("{} is not a state", quoted(word.text)))),
            });
        }
        if let Some(names) = self.processes.server_names().filter(|names| names.len() != states.len()) {
            let (found, wanted) = (counted(states.len(), "state"), counted(names.len(), "server"));
            let flaw = cursor::whole(&line.text).flaw(format!("the line has {found} for {wanted}"));
            let help = format!("give one state for each server, and none for clients: {}", listed(names));
            self.findings.error(line, flaw.help(help));
        }
        Ok(states)
    }

    /// The suspecting server and the suspected one.
    fn suspicion(&mut self, line: &Line, pair: Token) -> Option<(usize, usize)> {
        let Some((first, second)) = self.split(pair.text) else {
            let flaw = pair.flaw(format!("a suspicion names two servers, not {}", quoted(pair.text)));
            self.findings.error(line, flaw.help("`(TM1,TM2)` means that TM1 suspects TM2"));
            return None;
        };
        let (suspecting, suspected) = (self.server(line, pair, first), self.server(line, pair, second));
        if suspecting? == suspected? {
            let cause = format!("{} cannot suspect itself, so the pair is ignored", quoted(first));
            self.findings.warning(line, pair.flaw(cause));
            return None;
        }
        suspecting.zip(suspected)
    }

    /// Splits at a comma, else at blanks, else at a dot. Names may hold dots too, so a dot with a known name
    /// on each side is preferred.
    fn split<'t>(&self, pair: &'t str) -> Option<(&'t str, &'t str)> {
        let words: Vec<_> =
            pair.split(|c| c == ',' || is_blank(c)).filter(|w| !w.is_empty()).take(4).collect();
        let is_known = |name: &str| self.processes.role(name).is_some();
        let without_dot = |name: &'t str| if is_known(name) { name } else { name.trim_matches('.') };
        match words[..] {
            [first, second] | [first, ".", second] => Some((without_dot(first), without_dot(second))),
            [both] if both.len() <= 2 * limits::NAME_BYTES + 1 => both
                .match_indices('.')
                .map(|(dot, _)| (&both[..dot], &both[dot + 1..]))
                .find(|&(first, second)| is_known(first) && is_known(second))
                .or_else(|| both.split_once('.').filter(|_| !is_known(both))),
            _ => None,
        }
    }

    fn server(&mut self, line: &Line, pair: Token, name: &str) -> Option<usize> {
        let cause = match self.processes.role(name) {
            Some(Role::Server(index)) => return Some(index),
            Some(Role::Client) => format!("{} is a client, and suspicions are between servers", quoted(name)),
            None => format!("there is no server named {}", quoted(name)),
        };
        // If the servers are in doubt, an error has already said why.
        let help = format!("the servers are {}", listed(self.processes.server_names()?));
        self.findings.error(line, pair.flaw(cause).help(help));
        None
    }

    fn add(&mut self, line: &Line, slot: u32, faults: Faults) {
        let Some(earlier) = self.schedule.get_mut(&slot) else {
            self.schedule.insert(slot, faults);
            return;
        };
        let (whole, first) = (cursor::whole(&line.text), earlier.line);
        if earlier.states == faults.states {
            earlier.suspicions.extend(faults.suspicions);
            let cause = format!("line {first} is also for slot {slot}: the suspicions of both apply");
            self.findings.warning(line, whole.flaw(cause));
        } else {
            let flaw = whole.flaw(format!("line {first} already gives different states for slot {slot}"));
            self.findings.error(line, flaw.help("keep one `F` line for each slot"));
        }
    }
}

fn listed<'a>(names: impl Iterator<Item = &'a str>) -> String {
    names.map(|name| shortened(name, limits::NAME_BYTES)).collect::<Vec<_>>().join(", ")
}
