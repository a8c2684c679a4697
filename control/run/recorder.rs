//! Writes the clients' records to the history and all other facts to the recording, and counts how calls ended.

use std::path::{Path, PathBuf};

use anyhow::Context;
use dadtkv_core::Transaction;
use dadtkv_history::{Ending, Record, Writer, now_ns};
use dadtkv_report::{Cast, Fact, HISTORY_FILE, Recording};
use dadtkv_scenario::{Scenario, SlotPlan};
use indexmap::IndexMap;
use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Tally {
    pub(super) committed: u64,
    pub(super) aborted: u64,
    pub(super) unknown: u64,
}

impl Tally {
    fn count(&mut self, ending: &Ending) {
        match ending {
            Ending::Committed { .. } => self.committed += 1,
            Ending::Aborted(_) => self.aborted += 1,
            Ending::Unknown => self.unknown += 1,
        }
    }
}

/// How the scripts' calls ended. Each counts in the slot in which it ended.
#[derive(Default)]
pub(super) struct Tallies {
    pub(super) total: Tally,
    pub(super) clients: IndexMap<String, Tally>,
    pub(super) slots: Vec<SlotTally>,
}

pub(super) struct SlotTally {
    began_ns: u64,
    pub(super) tally: Tally,
    /// The commits of each client, in the order of [`Tallies::clients`].
    pub(super) commits: Vec<u64>,
}

impl Tallies {
    fn count(&mut self, client: usize, at_ns: u64, ending: &Ending) {
        self.total.count(ending);
        self.clients[client].count(ending);
        if let Some(slot) = self.slots.iter_mut().rfind(|slot| slot.began_ns <= at_ns) {
            slot.tally.count(ending);
            slot.commits[client] += u64::from(matches!(ending, Ending::Committed { .. }));
        }
    }
}

pub(super) struct Recorder {
    path: PathBuf,
    writer: Writer,
    recording: Recording,
    tallies: Tallies,
    /// The call that each client has open.
    open: Vec<Option<Transaction>>,
}

impl Recorder {
    pub(super) fn new(scenario: &Scenario, cast: &Cast, folder: &Path) -> anyhow::Result<Self> {
        let (path, recording) = (folder.join(HISTORY_FILE), Recording::create(folder, cast)?);
        let writer = Writer::create(&path).with_context(|| format!("cannot write {}", path.display()))?;
        let clients = scenario.clients.iter().map(|client| (client.name.clone(), Tally::default())).collect();
        let tallies = Tallies { clients, ..Tallies::default() };
        Ok(Recorder { path, writer, recording, tallies, open: vec![None; scenario.clients.len()] })
    }

    fn checked(&self, result: std::io::Result<()>) -> anyhow::Result<()> {
        result.with_context(|| format!("cannot write {}", self.path.display()))
    }

    /// Records a fact about `who`, or with an empty name about the run.
    pub(super) fn note(&mut self, who: &str, fact: Fact) -> anyhow::Result<()> {
        self.note_at(now_ns(), who, fact)
    }

    pub(super) fn note_at(&mut self, at_ns: u64, who: &str, fact: Fact) -> anyhow::Result<()> {
        Ok(self.recording.add(at_ns, who, fact)?)
    }

    /// Records the suspicions and link faults that `plan` has for a server that runs.
    pub(super) fn note_faults(&mut self, server: &str, plan: &SlotPlan) -> anyhow::Result<()> {
        let links =
            plan.link_faults.iter().filter(|it| it.affects(server, it.to.as_deref().unwrap_or_default()));
        let links = links.map(|it| Fact::LinkFault {
            to: it.to.clone(),
            loss_percent: it.loss_percent,
            delay_ms: it.delay.as_millis() as u64,
        });
        plan.suspected_by(server)
            .into_iter()
            .map(Fact::Suspects)
            .chain(links)
            .try_for_each(|fact| self.note(server, fact))
    }

    pub(super) fn flush(&mut self) -> anyhow::Result<()> {
        let flushed = self.writer.flush();
        self.checked(flushed)?;
        Ok(self.recording.flush()?)
    }

    pub(super) fn begin_slot(&mut self) {
        let commits = vec![0; self.open.len()];
        self.tallies.slots.push(SlotTally { began_ns: now_ns(), tally: Tally::default(), commits });
    }

    pub(super) fn tally_of_slot(&self, slot: u32) -> Tally {
        self.tallies.slots.get(slot as usize - 1).map(|slot| slot.tally).unwrap_or_default()
    }

    /// Takes a client's record. If that ends a call, returns the call and its ending.
    pub(super) fn record(
        &mut self,
        client: &str,
        record: Record,
    ) -> anyhow::Result<Option<(Transaction, Ending)>> {
        let written = self.writer.write(&record);
        self.checked(written)?;
        let client = self.tallies.clients.get_index_of(client).context("a record came from no client")?;
        Ok(match record {
            Record::Call { transaction, .. } => {
                self.open[client] = Some(transaction);
                None
            }
            Record::End { at_ns, ending, .. } => {
                self.tallies.count(client, at_ns, &ending);
                self.open[client].take().map(|transaction| (transaction, ending))
            }
        })
    }

    /// Takes the records of a call that the run made itself, which is checked but not counted. Returns
    /// whether it committed.
    pub(super) fn record_own(&mut self, records: [Record; 2]) -> anyhow::Result<bool> {
        let written = records.iter().try_for_each(|record| self.writer.write(record));
        self.checked(written)?;
        Ok(matches!(records[1], Record::End { ending: Ending::Committed { .. }, .. }))
    }

    /// The final counts, in which a call that never ended is unknown.
    pub(super) fn finish(mut self) -> anyhow::Result<Tallies> {
        for client in (0..self.open.len()).filter(|client| self.open[*client].is_some()) {
            self.tallies.count(client, now_ns(), &Ending::Unknown);
        }
        self.flush().map(|()| self.tallies)
    }
}
