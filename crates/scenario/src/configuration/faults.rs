//! The `F` lines: the state of each server in a slot, and who suspects whom.

use std::collections::BTreeMap;

use indexmap::IndexSet;

use super::schedule::{Reader, listed};
use crate::cursor::{self, Cursor, Token, is_blank};
use crate::limits;
use crate::lines::Line;
use crate::problem::{Findings, Flaw, counted, quoted};

const FAULTS_FORM: &str = "give the slot, N (normal), C (crashed) or P (frozen) for each server, and any \
                           suspicions: `F 3 N C (TM1,TM2)`";

/// What a scenario does to a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Normal,
    Crashed,
    Frozen,
}

/// What the `F` lines of one slot say.
#[derive(Clone, Debug)]
pub(crate) struct Faults {
    pub(crate) states: Vec<State>,
    pub(crate) suspicions: IndexSet<(usize, usize)>,
    line: usize,
}

pub(super) fn read(reader: &mut Reader) -> BTreeMap<u32, Faults> {
    let mut warned_of_failed = false;
    let mut lines = reader.each('F', FAULTS_FORM, |reader, line, cursor| {
        reader.faults(line, cursor, &mut warned_of_failed).map(Some)
    });
    lines.sort_by_key(|&(_, slot, _)| slot);
    let mut slots = BTreeMap::<u32, Faults>::new();
    for (line, slot, mut faults) in lines {
        if let Some((_, before)) = slots.range(..slot).next_back() {
            keep_down(&before.states, &mut faults.states, line, reader.findings);
        }
        add(&mut slots, line, slot, faults, reader.findings);
    }
    slots
}

/// Only `N` starts a server, so there is nothing to freeze in one that is down.
fn keep_down(before: &[State], states: &mut [State], line: &Line, findings: &mut Findings) {
    let mut is_changed = false;
    for (before, state) in before.iter().zip(states) {
        if (*before, *state) == (State::Crashed, State::Frozen) {
            (*state, is_changed) = (State::Crashed, true);
        }
    }
    if is_changed {
        let cause = "a crashed server cannot be frozen, so it stays down until an `N`";
        findings.warning(line, cursor::whole(&line.text).flaw(cause));
    }
}

fn add(slots: &mut BTreeMap<u32, Faults>, line: &Line, slot: u32, faults: Faults, findings: &mut Findings) {
    let Some(earlier) = slots.get_mut(&slot) else {
        slots.insert(slot, faults);
        return;
    };
    let (whole, first) = (cursor::whole(&line.text), earlier.line);
    if earlier.states == faults.states {
        earlier.suspicions.extend(faults.suspicions);
        let cause = format!("line {first} is also for slot {slot}: the suspicions of both apply");
        findings.warning(line, whole.flaw(cause));
    } else {
        let flaw = whole.flaw(format!("line {first} already gives different states for slot {slot}"));
        findings.error(line, flaw.help("keep one `F` line for each slot"));
    }
}

impl Reader<'_, '_> {
    fn faults(
        &mut self,
        line: &Line,
        cursor: &mut Cursor,
        warned_of_failed: &mut bool,
    ) -> Result<Faults, Flaw> {
        let states = self.states(line, cursor, warned_of_failed)?;
        let mut suspicions = IndexSet::new();
        while cursor.peek().is_some() {
            cursor.expect('(', "to open a suspicion")?;
            let pair = cursor.take_until(|c| c == '(' || c == ')');
            cursor.expect(')', "to close the suspicion")?;
            cursor.eat(',');
            suspicions.extend(self.suspicion(line, pair));
        }
        Ok(Faults { states, suspicions, line: line.number })
    }

    fn states(
        &mut self,
        line: &Line,
        cursor: &mut Cursor,
        warned_of_failed: &mut bool,
    ) -> Result<Vec<State>, Flaw> {
        let mut states = Vec::new();
        while cursor.peek().is_some_and(|next| next != '(') {
            let word = cursor.word("a state", &['('])?;
            states.push(match word.letter() {
                Some('N') => State::Normal,
                Some('C') => State::Crashed,
                Some('F') => {
                    if !std::mem::replace(warned_of_failed, true) {
                        let cause = "the state `F` (failed) is read as `C` (crashed), here and below";
                        self.findings.warning(line, word.flaw(cause));
                    }
                    State::Crashed
                }
                Some('P') => State::Frozen,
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
}
