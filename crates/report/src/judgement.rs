//! The verdict of a report: its grade, its findings, and the run's expectations and warnings.

use dadtkv_history::Verdict;
use serde::Serialize;

use crate::words::{brief, brief_name, number};
use crate::{Conclusion, Fact, Run, limits};

#[derive(Serialize)]
pub(crate) struct Expectation {
    file: String,
    line: usize,
    text: String,
    holds: bool,
    got: String,
}

impl Run {
    /// `good`, `bad` or `incomplete`, and the reasons.
    pub(crate) fn judge(&self) -> (&'static str, Vec<String>) {
        let conclusion = self.story.conclusion.as_ref();
        let was_killed = self.was_killed();
        let (mut grade, history) = match &self.calls.verdict {
            Ok(verdict) if verdict.is_strictly_serializable() => (
                "good",
                "The history is strictly serializable: one order of the transactions explains every answer."
                    .into(),
            ),
            Ok(_) if self.is_strictly_serializable().is_none() => {
                ("incomplete", "The history lacks the calls of some writes that were read.".into())
            }
            Ok(verdict) => (
                "bad",
                format!(
                    "The history is not strictly serializable: clients got answers that no correct store gives. Violations: {}.",
                    number(verdict.violation_count)
                ),
            ),
            Err(cause) => ("incomplete", format!("The history cannot be judged: {cause}.")),
        };
        let (mut findings, mut is_whole) = (vec![history], !was_killed);
        findings.extend(
            was_killed
                .then(|| "The run was killed, or is still going. This covers what it has recorded.".into()),
        );
        if let Some(&Verdict { torn_line, unverified, .. }) = self.verdict() {
            is_whole &= torn_line.is_none();
            findings
                .extend(torn_line.map(|line| format!("Line {} of the history is cut short.", number(line))));
            let unproved = format!(
                "Answers that rest on an unknown outcome, and passed without proof: {}.",
                number(unverified)
            );
            findings.extend((unverified > 0).then_some(unproved));
        }
        if let Some(Conclusion { compared, disagreement, failures }) = conclusion {
            findings.push(match (compared, disagreement) {
                (_, Some(disagreement)) => format!("The replicas disagree: {disagreement}."),
                (Some(names), None) if names.is_empty() => "No replica was alive at the end.".into(),
                (Some(names), None) => format!("The replicas agree ({}).", names.join(", ")),
                (None, None) => "The replicas were not compared.".into(),
            });
            findings.extend(failures.iter().map(|failure| format!("The run was cut short: {failure}.")));
            grade = if disagreement.is_some() { "bad" } else { grade };
            is_whole &= compared.is_some() && failures.is_empty();
        }
        let expectations = self.expectations();
        match (expectations.iter().filter(|it| !it.holds).count(), expectations.len()) {
            (_, 0) => {}
            (0, count) => findings.push(format!("Expectations that hold: {count} of {count}.")),
            (failed, count) => {
                findings.push(format!("Expectations that do not hold: {failed} of {count}."));
                // A run that was cut short may only have left them untested.
                grade = if is_whole { "bad" } else { grade };
            }
        }
        findings.extend(self.story.remarks.iter().find_map(|fact| {
            let Fact::Simulated { seed, broken } = fact else { return None };
            let broken =
                broken.as_ref().map(|it| format!(", with the safeguard \"{}\" taken away", brief(it)));
            Some(format!("The run was simulated from seed {seed}{}.", broken.unwrap_or_default()))
        }));
        (if grade == "good" && !is_whole { "incomplete" } else { grade }, findings)
    }

    /// The expectations, with those that fail first.
    pub(crate) fn expectations(&self) -> Vec<Expectation> {
        let mut all = Vec::from_iter(self.story.remarks.iter().filter_map(|fact| {
            let Fact::Expectation { file, line, text, holds, got } = fact else { return None };
            Some(Expectation {
                file: brief_name(file),
                line: *line,
                text: brief(text),
                holds: *holds,
                got: brief(got),
            })
        }));
        all.sort_by_key(|it| it.holds);
        all
    }

    pub(crate) fn warnings(&self) -> Vec<&String> {
        let warnings = self
            .story
            .remarks
            .iter()
            .filter_map(|it| if let Fact::Warning(text) = it { Some(text) } else { None });
        warnings.take(limits::REMARKS).collect()
    }
}
