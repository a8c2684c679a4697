//! What the observer makes of the scripts' news.

use dadtkv_history::Record;
use dadtkv_scenario::{Scenario, ScriptedClient};

use super::Observer;
use crate::run::narrator::Kind;
use crate::run::routes::Route;
use crate::script::{Finished, Outcome, Progress};
use crate::status::{self, Row};

/// How many of a transaction's reads, and of its writes, a line shows. The history has them all.
const SHOWN_KEYS: usize = 8;

pub(super) struct Client {
    route: Route,
    /// Whether the call that ends a transaction is under way.
    is_concluding: bool,
    /// The line of its first pass at which the client was stopped.
    pub(super) unfinished: Option<usize>,
}

impl Client {
    pub(super) fn new(scenario: &Scenario, client: &ScriptedClient) -> Self {
        Client {
            route: Route::new(&scenario.cluster, &client.first_tm),
            is_concluding: false,
            unfinished: None,
        }
    }
}

impl Observer<'_> {
    /// The place of a client among the scenario's.
    pub(in crate::run) fn place_of(&self, client: &str) -> Option<usize> {
        self.score.tallies.clients.get_index_of(client)
    }

    /// Takes a line of the history from a call that the run made itself, which is checked but not counted.
    pub(in crate::run) fn record_own(&mut self, record: Record) -> anyhow::Result<()> {
        self.recorder.record(record)
    }

    /// Takes news from the client at this `place`.
    pub(in crate::run) fn handle_progress(&mut self, place: usize, progress: Progress) -> anyhow::Result<()> {
        let scenario = self.scenario;
        let ScriptedClient { name, program, .. } = &scenario.scripted_clients[place];
        match progress {
            Progress::Record(record) => {
                if let Record::Call { client, id, transaction, .. } = &record {
                    self.clients[place].is_concluding = client == name;
                    self.owners.insert(id.client, name);
                    self.keys.extend(transaction.keys().cloned());
                }
                self.recorder.record(record)?;
            }
            Progress::Fact(at_ns, fact) => self.handle_fact(at_ns, name, fact)?,
            Progress::Served(at_ns, tm) => {
                if let Some(text) = self.clients[place].route.handle_served(&scenario.cluster, &tm) {
                    self.tell(at_ns, name, Kind::Move, || text);
                }
            }
            Progress::Finished(finished) => self.handle_finished(place, &finished),
            Progress::Tested { at_ns, line, text, test } => {
                let kind = if test.holds { Kind::Detail } else { Kind::Headline };
                if let Some(text) =
                    self.score.handle_test(program.file(), line, text, test).map(ToString::to_string)
                {
                    self.tell(at_ns, name, kind, || text);
                }
            }
            Progress::Status(at_ns, mut rows) => {
                rows.iter_mut().for_each(|row| self.add_outage(row));
                self.tell(at_ns, name, Kind::Status, || format!("status:\n{}", status::table(&rows)));
            }
            Progress::Unfinished(line) => self.clients[place].unfinished = Some(line),
        }
        Ok(())
    }

    fn handle_finished(&mut self, place: usize, finished: &Finished) {
        let (&Finished { at_ns, began_in, line, outcome, .. }, scenario) = (finished, self.scenario);
        let ScriptedClient { name, program, .. } = &scenario.scripted_clients[place];
        self.clients[place].is_concluding = false;
        self.clients[place].route.handle_finished();
        self.score.count(place, began_in, at_ns, outcome);
        if !finished.writes.is_empty()
            && program.repeated_lines().first().is_none_or(|first| line < first.number())
        {
            self.setup_slot = self.slot();
        }
        self.tell(at_ns, name, Kind::Result(outcome), || {
            let tm = finished.tm.as_ref().map(|tm| format!(" (served by {tm})")).unwrap_or_default();
            let cause = finished.cause.as_ref().map(|cause| format!(", because {cause}")).unwrap_or_default();
            format!("{}{tm}{cause}", finished.describe(SHOWN_KEYS))
        });
    }

    fn add_outage(&self, row: &mut Row) {
        if let Some(slot) = &mut row.missed_slot {
            *slot = self.slot();
            row.text.extend(
                self.faults.outage(&row.name).map(|(state, since)| format!("; {state} since slot {since}")),
            );
        }
    }

    pub(super) fn tell_trouble(&mut self, at_ns: u64, client: &str, tm: &str, trouble: &str) {
        if self.place_of(client).is_some_and(|place| self.clients[place].route.handle_trouble(tm, trouble)) {
            self.tell(at_ns, client, Kind::Detail, || format!("has to try again, because {tm} {trouble}"));
        }
    }

    /// Counts each transaction whose last call the end of the run has cut off.
    pub(super) fn count_cut_off(&mut self, at_ns: u64) {
        for (place, client) in self.scenario.scripted_clients.iter().enumerate() {
            if std::mem::take(&mut self.clients[place].is_concluding) {
                self.score.count(place, self.slot(), at_ns, Outcome::Unknown);
                let text = || "unknown, because the run ended before the transaction did".to_owned();
                self.tell(at_ns, &client.name, Kind::Result(Outcome::Unknown), text);
            }
        }
    }
}
