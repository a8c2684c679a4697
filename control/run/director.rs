//! Takes a run from its start through its slots to its verdict and its report.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use dadtkv_core::lease::Slot;
use dadtkv_core::retry::slot_allowance;
use dadtkv_report::{Cast, Conclusion, Fact, Run};
use dadtkv_scenario::{Scenario, SlotPlan, Tier};
use dadtkv_transport::{Conditions, LinkFault};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval, sleep, sleep_until};

use super::crash_points::CrashPoints;
use super::narrator::{Change, Narrator};
use super::recorder::Recorder;
use super::summary::Summary;
use super::{Arguments, Epochs, ending};
use crate::output;
use crate::supervision::{FLAG, Interrupts, News, Notice, Order, Processes, Servers, cast};

/// How long processes get to start, and clients to stop. Both take well under a second on an idle machine.
const PATIENCE: Duration = Duration::from_secs(60);
/// The longest slot or time limit, so that sums of times cannot overflow.
const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);
/// A run that is killed loses at most this much of its history and its recording.
const FLUSH_PERIOD: Duration = Duration::from_millis(200);

pub(super) struct Director<'a> {
    scenario: &'a Scenario,
    arguments: &'a Arguments,
    folder: PathBuf,
    slot_length: Duration,
    servers: Servers,
    processes: Processes,
    interrupts: Interrupts,
    narrator: Narrator,
    recorder: Recorder,
    flushes: Interval,
    crash_points: CrashPoints,
    /// The children that have been started before slot 1, but have not yet sent [`Notice::Ready`].
    starting: BTreeSet<String>,
    /// The servers that have sent [`Notice::Lifted`].
    lifted: BTreeSet<String>,
    slot: u32,
}

impl<'a> Director<'a> {
    pub(super) async fn new(
        scenario: &'a Scenario,
        arguments: &'a Arguments,
        folder: PathBuf,
    ) -> anyhow::Result<Self> {
        let slot_length = Duration::try_from_secs_f64(scenario.slot_length.as_secs_f64() / arguments.speed);
        let servers = Servers::new(&scenario.cluster, &folder, folder.join("data"))?;
        let clients = scenario.clients.iter().map(|client| client.name.clone()).collect();
        let cast =
            Cast { clients, per_slot_epochs: arguments.epochs == Epochs::PerSlot, ..cast(&scenario.cluster) };
        let live = arguments.live.start(&servers.contacts, cast.clone()).await?;
        let mut flushes = interval(FLUSH_PERIOD);
        flushes.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Ok(Director {
            scenario,
            arguments,
            slot_length: slot_length.map_or(LONGEST, |length| length.min(LONGEST)),
            servers,
            processes: Processes::new(folder.join("logs")),
            interrupts: Interrupts::listen()?,
            recorder: Recorder::new(scenario, &cast, &folder)?,
            narrator: Narrator::new(scenario, cast, live, arguments.json),
            flushes,
            folder,
            crash_points: CrashPoints::default(),
            starting: BTreeSet::new(),
            lifted: BTreeSet::new(),
            slot: 0,
        })
    }

    /// Whatever happens once slot 1 has begun, the history so far gets its verdict.
    pub(super) async fn run(mut self) -> anyhow::Result<Summary> {
        if let Err(error) = self.start().await {
            self.processes.kill_all().await;
            return Err(error);
        }
        let mut failures = Vec::from_iter(self.play().await.err());
        failures.extend(self.stop_clients().await.err());
        self.narrator.end_slot(self.slot, self.recorder.tally_of_slot(self.slot));
        self.narrator.finish();
        let replicas =
            self.look_at_replicas(failures.is_empty()).await.map_err(|error| failures.push(error)).ok();
        self.processes.kill_all().await;

        let mut failures: Vec<String> = failures.iter().map(output::describe).collect();
        let conclusion = Conclusion {
            compared: replicas.as_ref().map(|it| it.names.clone()),
            disagreement: replicas.as_ref().and_then(|it| it.disagreement.clone()),
            failures: failures.clone(),
        };
        self.recorder.note("", Fact::Ended(conclusion))?;
        let tallies = self.recorder.finish()?;
        let run = Run::read(&self.folder).map_err(|error| anyhow!("cannot read the run back: {error}"))?;
        let verdict = run.verdict().context("the history is cut short")?.clone();
        let report = run.write_report().map_err(|error| failures.push(error.to_string())).ok();
        failures.iter().for_each(|failure| output::note(format_args!("error: {failure}")));
        Ok(Summary { tallies, verdict, replicas, failures, folder: self.folder, report })
    }

    async fn start(&mut self) -> anyhow::Result<()> {
        for name in self.servers.names() {
            let conditions = self.conditions(&name, None);
            self.servers.start(&mut self.processes, &name, conditions)?;
            self.starting.insert(name);
        }
        let tms = self.scenario.cluster.tier(Tier::Tm).cycle();
        for (client, tm) in self.scenario.clients.iter().zip(tms) {
            self.processes.start(&client.name, self.client_arguments(client, &tm.name)?)?;
            self.starting.insert(client.name.clone());
        }
        if self.attend(sleep(PATIENCE), |this| this.starting.is_empty()).await?.is_some() {
            bail!("not ready after {} s: {}", PATIENCE.as_secs(), output::list(&self.starting, 0));
        }
        self.attend(Servers::ready(self.servers.contacts.clone(), PATIENCE), |_| false).await?.transpose()?;
        self.narrator.ready(&self.folder);
        if let Some(time) = self.scenario.wall_time.filter(|_| self.arguments.at_wall_time) {
            let wait = self.narrator.wait_for(time)?;
            self.attend(sleep(wait), |_| false).await?;
        }
        Ok(())
    }

    fn client_arguments(&self, client: &dadtkv_scenario::Client, via: &str) -> anyhow::Result<Vec<OsString>> {
        // A transaction should outlast a fault of a few slots, and with per-slot epochs its steps must wait for theirs.
        let defaults = dadtkv_client::Options::default();
        let allowance = match self.arguments.epochs {
            Epochs::OnDemand => Duration::ZERO,
            Epochs::PerSlot => slot_allowance(self.slot_length, self.scenario.cluster.partitions().len()),
        };
        let timeout = defaults.timeout.max(4 * self.slot_length).max(2 * allowance);
        let attempt_timeout = defaults.attempt_timeout + allowance;
        let mut arguments: Vec<OsString> = vec![
            "client".into(),
            std::path::absolute(&client.script_path)?.into(),
            format!("--{FLAG}={}", client.name).into(),
            format!("--via={via}").into(),
            format!("--speed={}", self.arguments.speed).into(),
            format!("--timeout-ms={}", timeout.as_millis()).into(),
            format!("--attempt-timeout-ms={}", attempt_timeout.as_millis()).into(),
            "--config".into(),
            std::path::absolute(&self.servers.config)?.into(),
        ];
        arguments.extend(self.arguments.once.then(|| "--once".into()));
        Ok(arguments)
    }

    fn conditions(&self, server: &str, plan: Option<&SlotPlan>) -> Conditions {
        Conditions {
            slot: Slot(self.slot),
            suspected: plan.map(|plan| plan.suspected_by(server)).unwrap_or_default(),
            per_slot_epochs: self.arguments.epochs == Epochs::PerSlot,
            link_faults: plan.map(|plan| self.link_faults(server, plan)).unwrap_or_default(),
            crash_point: self.crash_points.armed(server),
            traced: true,
        }
    }

    fn link_faults(&self, from: &str, plan: &SlotPlan) -> Vec<LinkFault> {
        let mut faults = Vec::new();
        for to in self.servers.names() {
            for fault in plan.link_faults.iter().filter(|fault| fault.affects(from, &to)) {
                faults.push(LinkFault {
                    to: to.clone(),
                    loss_percent: fault.loss_percent,
                    delay: fault.delay,
                });
            }
        }
        faults
    }

    async fn play(&mut self) -> anyhow::Result<()> {
        let mut slot_end = Instant::now();
        loop {
            self.slot += 1;
            self.begin_slot().await?;
            if self.slot == 1 {
                self.order_clients(&Order::Go);
            }
            slot_end += self.slot_length;
            let is_done = |this: &Self| this.arguments.once && !this.has_clients();
            if self.attend(sleep_until(slot_end), is_done).await?.is_none()
                || self.slot == self.scenario.slot_count
            {
                return Ok(());
            }
            self.narrator.end_slot(self.slot, self.recorder.tally_of_slot(self.slot));
        }
    }

    /// The faults come before the slot begins, so that nothing in it sees the state of the one before.
    async fn begin_slot(&mut self) -> anyhow::Result<()> {
        let plan = self.scenario.slot(self.slot);
        self.recorder.note("", Fact::Slot(self.slot))?;
        plan.crashes.iter().for_each(|crash| self.crash_points.add(crash));
        let mut changes = Vec::new();
        for name in plan.crashed.iter().chain(&plan.frozen) {
            let change = if !self.processes.is_running(name) {
                Change::StaysDown
            } else if plan.is_crashed(name) {
                self.recorder.note(name, Fact::Crashed(None))?;
                self.processes.kill(name).await;
                Change::Killed
            } else {
                if self.processes.set_frozen(name, true) {
                    self.recorder.note(name, Fact::Frozen)?;
                }
                Change::Frozen
            };
            changes.push((name.clone(), change));
        }
        self.recorder.begin_slot();
        for name in self.servers.names().into_iter().filter(|it| !plan.is_crashed(it) && !plan.is_frozen(it))
        {
            let conditions = self.conditions(&name, Some(&plan));
            if self.processes.is_running(&name) {
                self.processes.order(&name, &Order::Conditions(conditions));
                self.recorder.note_faults(&name, &plan)?;
                if self.processes.set_frozen(&name, false) {
                    self.recorder.note(&name, Fact::Resumed)?;
                    changes.push((name, Change::Resumed));
                }
            } else if plan.has_states {
                self.servers.start(&mut self.processes, &name, conditions)?;
                self.recorder.note(&name, Fact::Restarted)?;
                self.recorder.note_faults(&name, &plan)?;
                changes.push((name, Change::Restarted));
            } else {
                changes.push((name, Change::StaysDown));
            }
        }
        self.recorder.flush()?;
        self.narrator.begin_slot(&plan, &changes);
        Ok(())
    }

    fn has_clients(&self) -> bool {
        self.scenario.clients.iter().any(|client| self.processes.is_running(&client.name))
    }

    fn order_clients(&self, order: &Order) {
        for client in &self.scenario.clients {
            self.processes.order(&client.name, order);
        }
    }

    /// Returns once the clients have exited, so that all they recorded is in the history.
    async fn stop_clients(&mut self) -> anyhow::Result<()> {
        self.order_clients(&Order::Stop);
        match self.attend(sleep(PATIENCE), |this| !this.has_clients()).await? {
            Some(()) => bail!("a client did not stop within {} s", PATIENCE.as_secs()),
            None => Ok(()),
        }
    }

    /// Returns once no TM can die at a crash point any more, so that it is settled which are alive, and
    /// every event of the slots is recorded.
    async fn lift_faults(&mut self) -> anyhow::Result<()> {
        self.recorder.note("", Fact::Lifted)?;
        let names = self.servers.names();
        for name in &names {
            self.processes.order(name, &Order::Lift(Slot(self.slot)));
            self.processes.set_frozen(name, false);
        }
        let is_settled = |this: &Self| {
            names.iter().all(|name| !this.processes.is_running(name) || this.lifted.contains(name))
        };
        if self.attend(sleep(PATIENCE), is_settled).await?.is_some() {
            bail!("a server did not lift its faults within {} s", PATIENCE.as_secs());
        }
        for name in &names {
            self.crash_points.disarm(name).for_each(|point| self.narrator.not_reached(name, point));
        }
        Ok(())
    }

    /// Lifts the faults, reads the scripts' keys if `with_read`, and compares the TMs that are alive.
    async fn look_at_replicas(&mut self, with_read: bool) -> anyhow::Result<ending::Replicas> {
        self.lift_faults().await?;
        let (alive, keys) = (self.servers.running(&self.processes), ending::keys(self.scenario));
        let mut readable = ending::readable(&self.scenario.cluster, &alive, &keys);
        readable.retain(|_| with_read);
        let mut is_current = with_read && readable.len() == keys.len();
        for keys in readable.chunks(ending::KEYS_PER_CALL) {
            let records = self.finish(ending::read(&alive, keys)).await??;
            is_current &= self.recorder.record_own(records)?;
        }
        self.finish(ending::compare(&alive, &keys, is_current)).await?
    }

    async fn finish<T>(&mut self, work: impl Future<Output = T>) -> anyhow::Result<T> {
        Ok(self.attend(work, |_| false).await?.expect("only the work ends the wait"))
    }

    /// Attends to the children until `work` ends, or `is_done` and then the result is `None`. An
    /// interrupt and an unasked death are errors.
    async fn attend<T>(
        &mut self,
        work: impl Future<Output = T>,
        is_done: impl Fn(&Self) -> bool,
    ) -> anyhow::Result<Option<T>> {
        tokio::pin!(work);
        while !is_done(self) {
            tokio::select! {
                biased;
                () = self.interrupts.next() => bail!("the run was interrupted"),
                result = &mut work => return Ok(Some(result)),
                _ = self.flushes.tick() => self.recorder.flush()?,
                (name, news) = self.processes.news() => self.handle(&name, news).await?,
            }
        }
        Ok(None)
    }

    async fn handle(&mut self, name: &str, news: News) -> anyhow::Result<()> {
        match news {
            News::Notice(Notice::Fact(at_ns, fact)) => {
                match &fact {
                    Fact::Event(event) => self.narrator.event(name, event),
                    Fact::Failed { cause, .. } => self.narrator.trouble(name, cause),
                    _ => {}
                }
                self.recorder.note_at(at_ns, name, fact)?;
            }
            News::Notice(Notice::Failed(cause)) => self.servers.handle_failed(name, cause),
            News::Notice(Notice::Reached(at_ns, point)) => {
                self.recorder.note_at(at_ns, name, Fact::Crashed(Some(point)))?;
                // The TM kills itself. Doing so from here too is what makes its exit an asked one.
                self.processes.kill(name).await;
                self.crash_points.handle_reached(name, point);
                self.narrator.died(name, point);
            }
            News::Notice(Notice::Lifted) => {
                self.lifted.insert(name.to_owned());
                self.crash_points.disarm(name).for_each(|point| self.narrator.not_reached(name, point));
            }
            News::Notice(Notice::Ready) => drop(self.starting.remove(name)),
            News::Notice(Notice::Status(table)) => self.narrator.status(name, &table),
            News::Notice(Notice::Record(record)) => {
                if let Some((transaction, ending)) = self.recorder.record(name, record)? {
                    self.narrator.transaction(name, &transaction, &ending);
                }
            }
            News::Exited(status) if status.success() && self.scenario.cluster.server(name).is_none() => {}
            News::Exited(status) => bail!(self.servers.exit_cause(&self.processes, name, status)),
        }
        Ok(())
    }
}
