//! The end of a run: its warnings, its expectations and its verdict.

use std::collections::BTreeMap;

use dadtkv_report::{Conclusion, Fact};

use super::Observer;
use crate::output;
use crate::run::Summary;
use crate::run::ending::Replicas;

impl Observer<'_> {
    /// What the run has left unplayed.
    fn shortfalls(&self) -> Vec<String> {
        let (scenario, last) = (self.scenario, &self.faults.plan);
        let scripts = scenario.scripted_clients.iter().zip(&self.clients).filter_map(|(client, state)| {
            let (name, file, line) = (&client.name, client.program.file(), state.unfinished?);
            Some(format!("the run ended before {name} had finished its script, at {file}:{line}"))
        });
        let unplayed = scenario.scripted_slots().find(|plan| {
            let others =
                plan.frozen.len() + plan.suspicions.len() + plan.link_faults.len() + plan.splits.len();
            let is_fault = others + plan.crashes.len() > 0 || plan.crashed != last.crashed;
            plan.slot > last.slot && is_fault
        });
        let faults = unplayed.map(|plan| {
            format!(
                "the run ended in slot {}, before the faults from slot {} on were played",
                last.slot, plan.slot
            )
        });
        let points = self
            .faults
            .unreached()
            .map(|(name, point)| format!("the run ended before {name} could die at {point}"));
        let late = self
            .unconfirmed
            .iter()
            .map(|(slot, names)| format!("the faults of slot {slot} came late at {names}"));
        scripts.chain(faults).chain(points).chain(late).collect()
    }

    /// `replicas` is `None` if they could not be compared, and `failures` are what kept the run from going as scripted.
    pub(in crate::run) fn conclude(
        mut self,
        at_ns: u64,
        replicas: Option<Replicas>,
        mut failures: Vec<String>,
    ) -> anyhow::Result<Summary> {
        self.end_slots(at_ns)?;
        self.tell_tally(at_ns);
        let (shortfalls, is_heard) = (self.shortfalls(), self.narrator.is_some());
        shortfalls.iter().filter(|_| is_heard).for_each(|it| output::note(format_args!("warning: {it}")));
        let of_files = self.scenario.warnings.iter().map(ToString::to_string);
        let warnings =
            Vec::from_iter(of_files.chain(shortfalls).chain(replicas.iter().flat_map(Replicas::caveats)));

        let Observer { scenario, settings, mut recorder, narrator, score, setup_slot, .. } = self;
        let (tallies, expectations) =
            score.finish(replicas.as_ref().map_or(&BTreeMap::new(), |it| &it.confirmed));
        let results = expectations.iter().map(|it| Fact::Expectation {
            file: it.file.clone(),
            line: it.line,
            text: it.text.clone(),
            holds: it.holds(),
            got: it.got().to_owned(),
        });
        let end = Fact::Ended(Conclusion {
            compared: replicas.as_ref().map(|it| it.names.clone()),
            disagreement: replicas.as_ref().and_then(|it| it.disagreement.clone()),
            failures: failures.clone(),
        });
        let mut facts = warnings.iter().cloned().map(Fact::Warning).chain(results).chain([end]);
        facts.try_for_each(|fact| recorder.note(at_ns, "", fact))?;
        let (verdict, files) = recorder.finish()?;
        failures.extend(files.iter().filter_map(|files| files.report.clone().err()));
        failures
            .iter()
            .filter(|_| is_heard)
            .for_each(|failure| output::note(format_args!("error: {failure}")));

        let has_draws = scenario.scripted_clients.iter().any(|client| client.program.draws());
        let summary = Summary {
            settings,
            has_draws,
            tallies,
            verdict,
            replicas,
            expectations,
            warnings,
            failures,
            setup_slot,
            files,
        };
        narrator.into_iter().try_for_each(|narrator| narrator.finish(summary.for_transcript()))?;
        Ok(summary)
    }
}
