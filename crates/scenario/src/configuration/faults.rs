//! The `F` lines: the state of each server in a slot, and who suspects whom.

use std::collections::BTreeMap;

use indexmap::IndexSet;

use super::schedule::{Reader, listed};
use crate::cursor::{self, Cursor, Token, is_blank};
use crate::limits;
use crate::lines::Line;
use crate::problem::{Flaw, counted, quoted};

const FAULTS_FORM: &str = "give the slot, N (normal), C (crashed) or P (frozen) for each server, and any \
                           suspicions: `F 3 N C (TM1,TM2)`; or name the servers that change: `F 4-6 TM1=C`";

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
    /// The state of each server. One that no line names is `None`, unless an earlier slot has left it crashed.
    pub(crate) states: Vec<Option<State>>,
    pub(crate) suspicions: IndexSet<(usize, usize)>,
    /// Whether this is a single slot's line with a state for every server, which a second one could only repeat.
    is_complete: bool,
}

pub(super) fn read(reader: &mut Reader) -> BTreeMap<u32, Faults> {
    let mut warned_of_failed = false;
    let mut lines = reader.each('F', FAULTS_FORM, |reader, line, slots, cursor| {
        let faults = reader.faults(line, cursor, &mut warned_of_failed)?;
        Ok(Some(Faults { is_complete: faults.is_complete && slots.start() == slots.end(), ..faults }))
    });
    lines.sort_by_key(|&(_, slot, _)| slot);
    let mut slots = BTreeMap::<u32, Faults>::new();
    for same_slot in lines.chunk_by_mut(|one, other| one.1 == other.1) {
        let before = slots.last_key_value().map_or(&[][..], |(_, faults)| &faults.states);
        same_slot.iter_mut().for_each(|(line, _, faults)| reader.keep_down(before, &mut faults.states, line));
        let mut merged = reader.merge(same_slot);
        for (state, _) in merged.states.iter_mut().zip(before).filter(|(_, it)| **it == Some(State::Crashed))
        {
            state.get_or_insert(State::Crashed);
        }
        slots.insert(same_slot[0].1, merged);
    }
    slots
}

impl Reader<'_, '_, '_> {
    /// Only `N` starts a server, so there is nothing to freeze in one that is down.
    fn keep_down(&mut self, before: &[Option<State>], states: &mut [Option<State>], line: &Line) {
        let mut is_changed = false;
        for (before, state) in before.iter().zip(states) {
            if (*before, *state) == (Some(State::Crashed), Some(State::Frozen)) {
                (*state, is_changed) = (Some(State::Crashed), true);
            }
        }
        if is_changed && self.is_first_warning(line) {
            let cause = "a crashed server cannot be frozen, so it stays down until an `N`";
            self.findings.warning(line, cursor::whole(&line.text).flaw(cause));
        }
    }

    /// Merges the lines of one slot.
    fn merge(&mut self, lines: &[(&Line, u32, Faults)]) -> Faults {
        let (first, slot, mut merged) = lines[0].clone();
        // For each server, the line that gave it its state.
        let mut givers = vec![first.number; merged.states.len()];
        for (line, _, faults) in &lines[1..] {
            let whole = cursor::whole(&line.text);
            let differs =
                |(one, other): (&Option<State>, &Option<State>)| one.zip(*other).is_some_and(|(a, b)| a != b);
            if let Some(server) = merged.states.iter().zip(&faults.states).position(differs) {
                let help = match self.processes.server_names().and_then(|mut names| names.nth(server)) {
                    Some(name) => format!("the two lines disagree about {}", quoted(name)),
                    None => "lines that share a slot must agree about each server".to_owned(),
                };
                if self.is_first_error(line) {
                    let cause =
                        format!("line {} already gives different states for slot {slot}", givers[server]);
                    self.findings.error(line, whole.flaw(cause).help(help));
                }
                continue;
            }
            if merged.is_complete && faults.is_complete {
                let cause =
                    format!("line {} is also for slot {slot}: the suspicions of both apply", first.number);
                self.findings.warning(line, whole.flaw(cause));
            }
            for ((state, giver), given) in merged.states.iter_mut().zip(&mut givers).zip(&faults.states) {
                if state.is_none() {
                    (*state, *giver) = (*given, line.number);
                }
            }
            merged.suspicions.extend(&faults.suspicions);
        }
        merged
    }

    fn faults(
        &mut self,
        line: &Line,
        cursor: &mut Cursor,
        warned_of_failed: &mut bool,
    ) -> Result<Faults, Flaw> {
        let mut ahead = cursor.clone();
        ahead.take_until(|c| c == '=' || c == '(');
        let is_named = ahead.peek() == Some('=') || cursor.peek() == Some('(');
        let states = match is_named {
            true => self.named_states(line, cursor, warned_of_failed)?,
            false => self.listed_states(line, cursor, warned_of_failed)?,
        };
        let mut suspicions = IndexSet::new();
        while cursor.peek().is_some() {
            cursor.expect('(', "to open a suspicion")?;
            let pair = cursor.take_until(|c| c == '(' || c == ')');
            cursor.expect(')', "to close the suspicion")?;
            cursor.eat(',');
            suspicions.extend(self.suspicion(line, pair));
        }
        Ok(Faults { states, suspicions, is_complete: !is_named })
    }

    fn state(&mut self, line: &Line, word: Token, warned_of_failed: &mut bool) -> Result<State, Flaw> {
        Ok(match word.letter() {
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
        })
    }

    fn named_states(
        &mut self,
        line: &Line,
        cursor: &mut Cursor,
        warned_of_failed: &mut bool,
    ) -> Result<Vec<Option<State>>, Flaw> {
        let mut states = vec![None; self.processes.server_count()];
        while cursor.peek().is_some_and(|next| next != '(') {
            let name = cursor.word("a server", &['=', '('])?;
            if !cursor.eat('=') {
                let flaw = name.flaw(format!("expected `=` and a state after {}", quoted(name.text)));
                return Err(flaw.help("a line that names one server must name each: `F 3 TM1=C LM2=P`"));
            }
            let word = cursor.word("a state", &['(', ','])?;
            let state = self.state(line, word, warned_of_failed)?;
            cursor.eat(',');
            if let Some(server) = self.server(line, name, name.text)
                && states[server].replace(state).is_some_and(|earlier| earlier != state)
            {
                return Err(name.flaw(format!("the line gives {} two different states", quoted(name.text))));
            }
        }
        Ok(states)
    }

    fn listed_states(
        &mut self,
        line: &Line,
        cursor: &mut Cursor,
        warned_of_failed: &mut bool,
    ) -> Result<Vec<Option<State>>, Flaw> {
        let mut states = Vec::new();
        while cursor.peek().is_some_and(|next| next != '(') {
            let word = cursor.word("a state", &['('])?;
            states.push(Some(self.state(line, word, warned_of_failed)?));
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
