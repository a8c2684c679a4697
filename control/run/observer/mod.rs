//! Takes in all that happens in a run, real or simulated, and comes to its verdict.

mod clients;
mod conclusion;

use std::collections::{BTreeSet, HashMap};
use std::mem::discriminant;
use std::path::Path;

use dadtkv_core::tm::CrashPoint;
use dadtkv_core::{Event, Key};
use dadtkv_report::{Cast, Fact};
use dadtkv_scenario::{Scenario, Tier};

use self::clients::Client;
use super::Settings;
use super::faults::{Change, Faults};
use super::narrator::{Kind, Narrator};
use super::recorder::Recorder;
use super::score::{Score, keys_of};

pub(crate) struct Observer<'a> {
    scenario: &'a Scenario,
    settings: Settings,
    cast: Cast,
    recorder: Recorder,
    pub(super) narrator: Option<Narrator>,
    pub(super) faults: Faults,
    score: Score<'a>,
    clients: Vec<Client>,
    /// The client that each number in a transaction's id stands for.
    owners: HashMap<u64, &'a str>,
    /// The keys that the scenario names, and those that its scripts have used.
    keys: BTreeSet<Key>,
    /// The tiers that have no quorum, each with its partition.
    without_quorum: Vec<(Tier, Option<&'a str>)>,
    /// The last slot in which a transaction above a `LOOP` has written, or 0.
    setup_slot: u32,
    /// The first slot whose faults were slow to come into force, and the processes that were slow.
    unconfirmed: Option<(u32, String)>,
    have_slots_ended: bool,
}

impl<'a> Observer<'a> {
    /// An observer that prints and writes nothing.
    pub(crate) fn silent(scenario: &'a Scenario, settings: Settings) -> Self {
        let named = scenario.scripted_clients.iter().flat_map(|client| client.program.keys());
        let expected = scenario.expectations.iter().flat_map(|it| keys_of(&it.expected));
        Observer {
            scenario,
            settings,
            cast: settings.cast(scenario),
            recorder: Recorder::Memory(Default::default()),
            narrator: None,
            faults: Faults::new(scenario.slot(0)),
            score: Score::new(scenario),
            clients: scenario.scripted_clients.iter().map(|client| Client::new(scenario, client)).collect(),
            owners: HashMap::new(),
            keys: named.chain(expected).cloned().collect(),
            without_quorum: Vec::new(),
            setup_slot: 0,
            unconfirmed: None,
            have_slots_ended: false,
        }
    }

    pub(super) fn with_files(
        scenario: &'a Scenario,
        settings: Settings,
        folder: &Path,
        narrator: Narrator,
    ) -> anyhow::Result<Self> {
        let observer = Self::silent(scenario, settings);
        Ok(Observer {
            recorder: Recorder::create(folder, &observer.cast)?,
            narrator: Some(narrator),
            ..observer
        })
    }

    pub(super) fn slot(&self) -> u32 {
        self.faults.plan.slot
    }

    pub(super) fn keys(&self) -> Vec<Key> {
        self.keys.iter().cloned().collect()
    }

    pub(super) fn flush(&mut self, now_ns: u64) -> anyhow::Result<()> {
        self.narrator.iter_mut().try_for_each(|narrator| narrator.flush(now_ns))?;
        self.recorder.flush()
    }

    fn tell(&mut self, at_ns: u64, name: &str, kind: Kind, text: impl FnOnce() -> String) {
        if let Some(narrator) = &mut self.narrator {
            narrator.tell(at_ns, name, kind, &text());
        }
    }

    /// Goes on to the next slot, and gives what is to be done to the servers.
    pub(super) fn enter_slot(&mut self, at_ns: u64) -> anyhow::Result<Vec<(String, Change)>> {
        self.tell_tally(at_ns);
        let changes = self.faults.enter(&self.scenario.cluster, self.scenario.slot(self.slot() + 1));
        let (plan, recorder) = (&self.faults.plan, &mut self.recorder);
        recorder.note(at_ns, "", Fact::Slot(plan.slot))?;
        if plan.slot == 1 && self.settings.is_simulated {
            let Settings { seed, broken, .. } = self.settings;
            recorder.note(at_ns, "", Fact::Simulated { seed, broken: broken.map(|it| it.to_string()) })?;
        }
        plan.splits
            .iter()
            .try_for_each(|split| recorder.note(at_ns, "", Fact::Split(split.groups().to_vec())))?;
        for (name, change) in &changes {
            let fact = match change {
                Change::Killed => Fact::Crashed(None),
                Change::Restarted => Fact::Restarted,
                Change::Frozen => Fact::Frozen,
                Change::Resumed => Fact::Resumed,
                Change::StaysDown | Change::StaysFrozen => continue,
            };
            recorder.note(at_ns, name, fact)?;
        }
        for name in
            self.scenario.cluster.servers().iter().map(|it| &it.name).filter(|it| self.faults.works(it))
        {
            let links =
                plan.link_faults.iter().filter(|it| it.affects(name, it.to.as_deref().unwrap_or_default()));
            let links = links.map(|it| Fact::LinkFault {
                to: it.to.clone(),
                loss_percent: it.loss_percent,
                delay_ms: it.delay.as_millis() as u64,
            });
            let mut facts = plan.suspected_by(name).into_iter().map(Fact::Suspects).chain(links);
            facts.try_for_each(|fact| recorder.note(at_ns, name, fact))?;
        }
        self.narrator.iter_mut().for_each(|narrator| narrator.begin_slot(at_ns, plan, &changes));
        self.tell_quorums(at_ns);
        Ok(changes)
    }

    /// Counts transactions in the slot from now on. By then the servers that the slot takes out must be out, and none of
    /// the last slot's faults may be lifted, so that no count sees the state of another slot.
    pub(super) fn begin_counting(&mut self, at_ns: u64) {
        self.score.begin_slot(at_ns);
    }

    fn tell_tally(&mut self, at_ns: u64) {
        if let (Some(narrator), Some(slot)) = (&mut self.narrator, self.score.tallies.slots.last()) {
            narrator.end_slot(at_ns, self.faults.plan.slot, slot.tally);
        }
    }

    fn tell_quorums(&mut self, at_ns: u64) {
        let Some(narrator) = &mut self.narrator else { return };
        let now = self.faults.plan.without_quorum(&self.scenario.cluster, |name| self.faults.works(name));
        let before = std::mem::replace(&mut self.without_quorum, now.clone());
        let lost = now.iter().filter(|it| !before.contains(it)).map(|it| (it, "lose their quorum"));
        let regained = before.iter().filter(|it| !now.contains(it)).map(|it| (it, "regain their quorum"));
        for ((tier, partition), what) in lost.chain(regained) {
            let place = partition.map(|name| format!("of partition {name} ")).unwrap_or_default();
            narrator.announce(at_ns, &format!("{tier}s"), &format!("{place}{what}"));
        }
    }

    /// Takes note that the clients have stopped, and that all faults but crashes are about to be lifted.
    pub(super) fn end_slots(&mut self, at_ns: u64) -> anyhow::Result<()> {
        if std::mem::replace(&mut self.have_slots_ended, true) {
            return Ok(());
        }
        self.count_cut_off(at_ns);
        self.narrator.iter_mut().for_each(|narrator| narrator.end_at(at_ns));
        self.recorder.note(at_ns, "", Fact::Lifted)
    }

    /// Takes note that these processes have not confirmed the faults of the slot in time.
    pub(super) fn handle_unconfirmed(&mut self, names: String) {
        self.unconfirmed.get_or_insert((self.faults.plan.slot, names));
    }

    pub(super) fn handle_death(&mut self, at_ns: u64, name: &str, point: CrashPoint) -> anyhow::Result<()> {
        self.faults.handle_reached(name, point);
        self.narrator
            .iter_mut()
            .for_each(|narrator| narrator.announce(at_ns, name, &format!("dies at {point}")));
        self.tell_quorums(at_ns);
        self.recorder.note(at_ns, name, Fact::Crashed(Some(point)))
    }

    /// Takes a fact about a server or a client.
    pub(super) fn handle_fact(&mut self, at_ns: u64, name: &str, fact: Fact) -> anyhow::Result<()> {
        match &fact {
            Fact::Event(event) => self.tell_event(at_ns, name, event),
            Fact::Retry { tm, trouble, .. } => self.tell_trouble(at_ns, name, tm, trouble),
            _ => {}
        }
        self.recorder.note(at_ns, name, fact)
    }

    fn tell_event(&mut self, at_ns: u64, name: &str, event: &Event) {
        let Some(narrator) = &mut self.narrator else { return };
        narrator.live.event(name, event);
        let whose = |id: dadtkv_core::TransactionId| match self.owners.get(&id.client) {
            Some(client) => format!("the transaction of {client}"),
            None => format!("the transaction {id}"),
        };
        if let Some(text) = self.cast.describe(event) {
            narrator.tell(at_ns, name, Kind::Event(discriminant(event)), &text);
        } else if let Some(text) = self.cast.describe_step(event, whose) {
            narrator.tell(at_ns, name, Kind::Detail, &text);
        }
    }
}
