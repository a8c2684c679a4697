//! How a run ended, for people and as JSON.

use std::fmt;

use dadtkv_history::{JsonValue, Verdict};
use serde_json::{Map, Value as Json, json};

use super::Settings;
use super::ending::Replicas;
use super::recorder::Files;
use super::score::{Expectation, SlotTally, Tallies};
use crate::output::list;

/// How many of the store's keys, and of the expectations that fail, the terminal gets.
const SHOWN: usize = 20;

pub(crate) struct Summary {
    pub(super) settings: Settings,
    /// Whether any script has a `LET`.
    pub(super) has_draws: bool,
    pub(crate) tallies: Tallies,
    pub(crate) verdict: Verdict,
    /// `None` if the run was cut off before the replicas could be compared.
    pub(super) replicas: Option<Replicas>,
    pub(crate) expectations: Vec<Expectation>,
    /// What the verdict does not cover.
    pub(super) warnings: Vec<String>,
    /// What kept the run from going as it was scripted.
    pub(crate) failures: Vec<String>,
    /// The last slot in which a transaction above a `LOOP` wrote, or 0.
    pub(crate) setup_slot: u32,
    pub(super) files: Option<Files>,
}

impl Summary {
    pub(crate) fn disagreement(&self) -> Option<&str> {
        self.replicas.as_ref()?.disagreement.as_deref()
    }

    fn replicas_agree(&self) -> bool {
        self.replicas.is_some() && self.disagreement().is_none()
    }

    fn unmet(&self) -> impl Iterator<Item = &Expectation> {
        self.expectations.iter().filter(|it| !it.holds())
    }

    pub(super) fn is_good(&self) -> bool {
        self.verdict.is_strictly_serializable()
            && self.replicas_agree()
            && self.failures.is_empty()
            && self.unmet().next().is_none()
    }

    pub(super) fn to_json(&self) -> Json {
        let (Tallies { total, clients, slots }, none) = (&self.tallies, Replicas::default());
        let Replicas { names, store, unconfirmed, unknown, .. } = self.replicas.as_ref().unwrap_or(&none);
        let store =
            store.iter().map(|(key, value)| (key.as_str().to_owned(), json!(JsonValue(value.clone()))));
        let slot = |(slot, SlotTally { tally, commits, .. }): (u32, &SlotTally)| {
            let commits = clients.keys().cloned().zip(commits.iter().map(|&count| count.into()));
            json!({
                "slot": slot, "committed": tally.committed, "aborted": tally.aborted, "unknown": tally.unknown,
                "committedByClient": commits.collect::<Map<_, _>>(),
            })
        };
        let expectation = |it: &Expectation| {
            json!({
                "file": it.file, "line": it.line, "holds": it.holds(), "got": it.got(), "text": it.text,
                "tested": it.test.is_some(),
            })
        };
        let files = self.files.as_ref();
        json!({
            "committed": total.committed, "aborted": total.aborted, "unknown": total.unknown,
            "strictlySerializable": self.verdict.is_strictly_serializable(),
            "replicasAgree": self.replicas_agree(),
            "replicasCompared": names,
            "store": store.collect::<Map<_, _>>(),
            "storeConfirmed": self.replicas.as_ref().is_some_and(|it| it.caveats().is_empty()),
            "unconfirmedKeys": unconfirmed,
            "unknownKeys": unknown,
            "clients": clients,
            "slots": (1..).zip(slots).map(slot).collect::<Json>(),
            "violations": self.verdict.violations,
            "expectations": self.expectations.iter().map(expectation).collect::<Json>(),
            "warnings": self.warnings,
            "failures": self.failures,
            "seed": self.settings.seed,
            "simulated": self.settings.is_simulated,
            "break": self.settings.broken.map(|it| it.name()),
            "out": files.map(|it| it.folder.to_string_lossy()),
            "report": files.and_then(|it| it.report.as_ref().ok()).map(|path| path.to_string_lossy()),
        })
    }

    /// The end of the transcript. It has every expectation and every warning, and nothing that depends on the folder.
    pub(super) fn for_transcript(&self) -> String {
        let warnings = self.warnings.iter().map(|warning| ("Warning", warning.clone()));
        table(self.findings(self.expectations.iter()).into_iter().chain(warnings).chain([self.grade()]))
    }

    fn findings<'a>(&self, listed: impl Iterator<Item = &'a Expectation>) -> Vec<(&'static str, String)> {
        let Tallies { total, clients, .. } = &self.tallies;
        let commits = list(clients.iter().map(|(name, tally)| format!("{name} {}", tally.committed)), 0);
        let commits = if clients.is_empty() { commits } else { format!(" (commits by client: {commits})") };
        let history = match self.verdict.is_strictly_serializable() {
            true => "strictly serializable".to_owned(),
            false => self.verdict.to_string(),
        };
        let replicas = match &self.replicas {
            None => "not compared".to_owned(),
            Some(Replicas { names, .. }) if names.is_empty() => "none is alive".to_owned(),
            Some(Replicas { disagreement: Some(disagreement), .. }) => format!("DISAGREE: {disagreement}"),
            Some(Replicas { names, .. }) => format!("agree ({})", names.join(", ")),
        };
        let mut rows =
            vec![("Transactions", format!("{total}{commits}")), ("History", history), ("Replicas", replicas)];
        rows.extend(self.replicas.iter().flat_map(store_rows));
        if !self.expectations.is_empty() {
            let count = self.expectations.len();
            rows.push(("Expectations", format!("{} of {count} hold", count - self.unmet().count())));
            rows.extend(listed.map(|expectation| ("", expectation.to_string())));
        }
        let Settings { seed, broken, is_simulated, .. } = self.settings;
        if is_simulated || self.has_draws {
            let simulated = if is_simulated { ", simulated" } else { "" };
            rows.push((
                "Seed",
                format!("{seed}{simulated}{}", broken.map(|it| format!(" without {it}")).unwrap_or_default()),
            ));
        }
        rows
    }

    fn grade(&self) -> (&'static str, String) {
        let is_sound = self.verdict.is_strictly_serializable();
        let grade = match self.failures.first() {
            _ if self.is_good() => "good".to_owned(),
            Some(failure) if is_sound => format!("incomplete: {failure}"),
            None if is_sound && self.replicas_agree() => "BAD: not every expectation holds".to_owned(),
            _ => "BAD".to_owned(),
        };
        ("Verdict", grade)
    }
}

fn store_rows(replicas: &Replicas) -> impl Iterator<Item = (&'static str, String)> {
    let Replicas { store, confirmed, unconfirmed, .. } = replicas;
    let items = store.iter().take(SHOWN).map(|(key, value)| format!("{key} = {}", value.brief()));
    let shown = match confirmed.len() + unconfirmed.len() {
        0 => None,
        _ if !store.is_empty() => Some(list(items, store.len() as u64)),
        _ if replicas.unknown.is_empty() => Some("none of the scripts' keys has a value".to_owned()),
        _ => Some("none of the known keys has a value".to_owned()),
    };
    ["Store"].into_iter().chain(std::iter::repeat("")).zip(shown.into_iter().chain(replicas.caveats()))
}

fn table(rows: impl Iterator<Item = (&'static str, String)>) -> String {
    rows.map(|(label, text)| format!("\n{label:14}{text}")).collect()
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rows = self.findings(self.unmet().take(SHOWN));
        if let Some(Files { folder, report }) = &self.files {
            if !self.warnings.is_empty() {
                rows.push((
                    "Warnings",
                    format!("{}, which the transcript and the report list", self.warnings.len()),
                ));
            }
            rows.push(("Files", folder.display().to_string()));
            rows.extend(report.iter().map(|path| ("Report", path.display().to_string())));
        }
        f.write_str(&table(rows.into_iter().chain([self.grade()])))
    }
}
