//! A run's folder, read back and made into a page.

use std::path::{Path, PathBuf};

use dadtkv_history::{Verdict, Violation, ViolationKind};
use serde_json::{Value as Json, json};

use crate::calls::{Calls, Outcome, evenly};
use crate::details::Details;
use crate::series::{Clock, Series};
use crate::story::{State, Story};
use crate::words::{brief, duration, number};
use crate::{Error, HISTORY_FILE, REPORT_FILE, key_lanes, lanes, limits, page, recording};

/// A run, whole or interrupted.
#[derive(Debug)]
pub struct Run {
    folder: PathBuf,
    is_recorded: bool,
    pub(crate) story: Story,
    pub(crate) calls: Calls,
}

impl Run {
    /// Reads `folder`, and checks its history. That is the only file which it must have.
    pub fn read(folder: &Path) -> Result<Run, Error> {
        let mut lines = Vec::new();
        let cast = recording::read(&folder.join(recording::EVENTS_FILE), |line| lines.push(line))?;
        let (is_recorded, story) = (cast.is_some(), Story::new(cast.unwrap_or_default(), lines));
        let calls = Calls::read(&folder.join(HISTORY_FILE), &story)?;
        Ok(Run { folder: folder.into(), is_recorded, story, calls })
    }

    /// The verdict on the run's history, unless too much of the history is lost.
    pub fn verdict(&self) -> Option<&Verdict> {
        self.calls.verdict.as_ref().ok()
    }

    /// Whether the history is strictly serializable, unless the lines that a killed run has lost may explain
    /// all that is wrong.
    pub fn is_strictly_serializable(&self) -> Option<bool> {
        let verdict = self.verdict()?;
        let lacks_call =
            |it: &&Violation| it.kind == ViolationKind::UnwrittenRead && it.transactions.len() == 1;
        let is_excused =
            verdict.violations.iter().filter(lacks_call).count() as u64 == verdict.violation_count;
        let is_good = verdict.is_strictly_serializable();
        (is_good || !is_excused || !self.was_killed()).then_some(is_good)
    }

    pub(crate) fn was_killed(&self) -> bool {
        self.is_recorded && self.story.conclusion.is_none()
    }

    /// Writes `report.html` into its folder, in place of any that is there, and gives that path.
    pub fn write_report(&self) -> Result<PathBuf, Error> {
        let (path, draft) = (self.folder.join(REPORT_FILE), self.folder.join(format!("{REPORT_FILE}.draft")));
        let written = std::fs::write(&draft, page::report(&self.contents()?));
        match written.and_then(|()| std::fs::rename(&draft, &path)) {
            Ok(()) => Ok(path),
            Err(cause) => Err(Error::Write { path, cause }),
        }
    }

    /// All that the page shows, which `page/src/model.d.ts` lays out.
    pub fn contents(&self) -> Result<Json, Error> {
        let (story, clock, mut notes) = (&self.story, self.clock(), self.gaps());
        let details = Details::of(self, &self.folder, &clock, &mut notes)?;
        let violations =
            self.verdict().into_iter().flat_map(|verdict| &verdict.violations).map(|violation| {
                // Ids and lines mean little to a reader, who gets a numbered button for each.
                let (mut calls, mut explanation) = (Vec::new(), violation.explanation.clone());
                for (culprit, place) in
                    violation.transactions.iter().filter_map(|it| Some((it, details.places.get(&it.id)?)))
                {
                    calls.push(place);
                    explanation =
                        explanation.replace(&culprit.to_string(), &format!("transaction {}", calls.len()));
                }
                json!({"title": violation.kind.to_string(), "explanation": explanation, "calls": calls})
            });
        let slots = evenly(story.slots.clone(), limits::SLOTS).map(|(slot, at_ns)| (slot, clock.at(at_ns)));
        let (servers, keys) =
            (lanes::of_servers(story, &clock, &mut notes), key_lanes::of_keys(story, &clock, &mut notes));
        let network = lanes::of_network(story, &clock, &mut notes);
        let (grade, findings) = self.judge();
        let name = self.folder.canonicalize().ok().and_then(|path| Some(brief(path.file_name()?.display())));
        Ok(json!({
            "name": name.unwrap_or_default(), "grade": grade, "findings": findings, "totals": self.totals(&clock),
            "violations": Json::from_iter(violations), "notes": notes, "length": clock.at(u64::MAX),
            "slots": Vec::from_iter(slots), "series": Series::of(self.calls.scripted(), &clock), "servers": servers,
            "clients": Vec::from_iter(self.calls.clients.iter().map(brief)), "keys": keys, "details": details,
            "network": network, "expectations": Vec::from_iter(self.expectations().into_iter().take(limits::REMARKS)), "warnings": self.warnings(),
        }))
    }

    /// From slot 1 to the end of the slots, or of the scripts' last call.
    fn clock(&self) -> Clock {
        let first_call = self.calls.all.iter().map(|call| call.time.start).min();
        let start = self.story.slots.first().map(|&(_, at_ns)| at_ns).into_iter().chain(first_call).min();
        let end = self.calls.scripted().map(|call| call.time.end).fold(self.story.last_ns, u64::max);
        let start = start.unwrap_or(end).min(u64::MAX - 1_000_000);
        Clock(start..end.max(start + 1_000_000))
    }

    /// What the recording lacks.
    fn gaps(&self) -> Vec<String> {
        let Story { lost_count, large_grant_count, full_at_ns, .. } = self.story;
        let gaps = [
            (
                self.story.slots.len() > limits::SLOTS,
                format!("Only {} of the slots are marked.", number(limits::SLOTS)),
            ),
            (
                !self.is_recorded,
                "The folder has only a history, so there is nothing on servers, leases or waits.".into(),
            ),
            (
                lost_count > 0,
                format!(
                    "{} events came too fast to record, so some waits and leases are missing.",
                    number(lost_count)
                ),
            ),
            (
                large_grant_count > 0,
                format!("{} leases had too many keys to record them all.", number(large_grant_count)),
            ),
            (
                full_at_ns.is_some(),
                format!(
                    "The recording reached its limit of {} events, and has only faults after that.",
                    number(limits::EVENTS)
                ),
            ),
        ];
        gaps.into_iter().filter_map(|(applies, note)| applies.then_some(note)).collect()
    }

    fn totals(&self, clock: &Clock) -> Vec<(&'static str, String)> {
        let count =
            |outcome| number(self.calls.scripted().filter(|it| it.outcome == outcome && !it.is_step).count());
        let mut lengths = Vec::from_iter(self.calls.scripted().map(|call| call.length_ns()));
        lengths.sort_unstable();
        let length = |place: usize| lengths.get(place).map_or("none".to_owned(), |&ns| duration(ns));
        let moves = self.story.tenures.values().flat_map(|tenures| tenures.windows(2));
        let moves =
            moves.filter(|pair| pair[0].holder != pair[1].holder && clock.0.contains(&pair[1].time.start));
        let seals = self.story.bands.iter().filter_map(|band| match band.state {
            State::Sealing { log, is_sealed: true, .. } if clock.0.contains(&band.time.start) => Some(log),
            _ => None,
        });
        let recorded = |count: usize| self.is_recorded.then(|| number(count));
        let totals = [
            ("committed", Some(count(Outcome::Committed))),
            ("aborted", Some(count(Outcome::Aborted))),
            ("outcome unknown", Some(count(Outcome::Unknown))),
            ("median latency", Some(length(lengths.len() / 2))),
            ("slowest", Some(length(lengths.len().wrapping_sub(1)))),
            ("lease moves", recorded(moves.count())),
            ("logs sealed", recorded(std::collections::BTreeSet::from_iter(seals).len())),
            ("length", Some(duration(clock.0.end - clock.0.start))),
        ];
        totals.into_iter().filter_map(|(label, value)| Some((label, value?))).collect()
    }
}
