//! How a run ended, for people and as JSON.

use std::fmt;
use std::path::PathBuf;

use dadtkv_history::{JsonValue, Verdict};
use serde_json::{Map, Value as Json, json};

use super::ending::Replicas;
use super::recorder::{SlotTally, Tallies, Tally};
use crate::output::list;

/// How many of the store's keys people are shown.
const SHOWN_KEYS: usize = 20;

pub(super) struct Summary {
    pub(super) tallies: Tallies,
    pub(super) verdict: Verdict,
    /// `None` if the run was cut off before the replicas could be compared.
    pub(super) replicas: Option<Replicas>,
    /// What kept the run from going as it was scripted.
    pub(super) failures: Vec<String>,
    pub(super) folder: PathBuf,
    /// `None` if it could not be written, which is among the failures.
    pub(super) report: Option<PathBuf>,
}

impl Summary {
    fn replicas_agree(&self) -> bool {
        self.replicas.as_ref().is_some_and(|replicas| replicas.disagreement.is_none())
    }

    pub(super) fn is_good(&self) -> bool {
        self.verdict.is_strictly_serializable() && self.replicas_agree() && self.failures.is_empty()
    }

    pub(super) fn to_json(&self) -> Json {
        let Tallies { total, clients, slots } = &self.tallies;
        let store = self.replicas.iter().flat_map(|replicas| &replicas.store);
        let store = store.map(|(key, value)| (key.as_str().to_owned(), json!(JsonValue(value.clone()))));
        let slot = |(slot, SlotTally { tally, commits, .. }): (u32, &SlotTally)| {
            let commits = clients.keys().cloned().zip(commits.iter().map(|&count| count.into()));
            json!({
                "slot": slot, "committed": tally.committed, "aborted": tally.aborted, "unknown": tally.unknown,
                "committedByClient": commits.collect::<Map<_, _>>(),
            })
        };
        json!({
            "committed": total.committed, "aborted": total.aborted, "unknown": total.unknown,
            "strictlySerializable": self.verdict.is_strictly_serializable(),
            "replicasAgree": self.replicas_agree(),
            "store": store.collect::<Map<_, _>>(),
            "clients": clients,
            "slots": (1..).zip(slots).map(slot).collect::<Json>(),
            "violations": self.verdict.violations,
            "failures": self.failures,
            "out": self.folder.to_string_lossy(),
            "report": self.report.as_ref().map(|path| path.to_string_lossy()),
        })
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} committed", self.committed)?;
        let mut others = [(self.aborted, "aborted"), (self.unknown, "unknown")].into_iter();
        others.try_for_each(|(count, word)| if count > 0 { write!(f, ", {count} {word}") } else { Ok(()) })
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let clients = self.tallies.clients.iter().map(|(name, tally)| format!("{name} {}", tally.committed));
        write!(f, "\nTransactions  {}", self.tallies.total)?;
        match self.tallies.clients.is_empty() {
            true => writeln!(f)?,
            false => writeln!(f, " (commits by client: {})", list(clients, 0))?,
        }
        match self.verdict.is_strictly_serializable() {
            true => writeln!(f, "History       strictly serializable")?,
            false => writeln!(f, "History       {}", self.verdict)?,
        }
        match &self.replicas {
            None => writeln!(f, "Replicas      not compared")?,
            Some(Replicas { names, .. }) if names.is_empty() => writeln!(f, "Replicas      none is alive")?,
            Some(Replicas { names, disagreement, store, is_current }) => {
                match disagreement {
                    None => writeln!(f, "Replicas      agree ({})", names.join(", "))?,
                    Some(disagreement) => writeln!(f, "Replicas      DISAGREE: {disagreement}")?,
                }
                let items =
                    store.iter().take(SHOWN_KEYS).map(|(key, value)| format!("{key} = {}", value.brief()));
                let items =
                    if store.is_empty() { "empty".to_owned() } else { list(items, store.len() as u64) };
                let caveat = if *is_current { "" } else { " (as applied; no transaction could confirm it)" };
                writeln!(f, "Store         {items}{caveat}")?;
            }
        }
        writeln!(f, "Files         {}", self.folder.display())?;
        self.report.iter().try_for_each(|path| writeln!(f, "Report        {}", path.display()))?;
        match (self.is_good(), self.failures.first()) {
            (true, _) => write!(f, "Verdict       good"),
            (false, Some(failure)) if self.verdict.is_strictly_serializable() => {
                write!(f, "Verdict       incomplete: {failure}")
            }
            (false, _) => write!(f, "Verdict       BAD"),
        }
    }
}
