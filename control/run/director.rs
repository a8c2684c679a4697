//! Takes a run on real processes from its start through its slots to its verdict.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use dadtkv_core::lease::Slot;
use dadtkv_history::now_ns;
use dadtkv_scenario::{Scenario, ScriptedClient, SlotPlan, Tier};
use dadtkv_transport::{Conditions, LinkFault};
use jiff::civil::Time;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval, sleep, sleep_until};

use super::ending::{self, Replicas};
use super::faults::Change;
use super::{Observer, Settings, Summary};
use crate::output;
use crate::supervision::{FLAG, Interrupts, News, Notice, Order, Processes, Servers};

/// How long processes get to start, and clients to stop. Both take well under a second on an idle machine.
const PATIENCE: Duration = Duration::from_secs(60);
/// A run that is killed loses at most this much of its history and its recording.
const FLUSH_PERIOD: Duration = Duration::from_millis(200);
/// How long the clients are kept from a slot while a server has not confirmed its faults.
const CONFIRMATION: Duration = Duration::from_secs(2);

pub(super) struct Director<'a> {
    scenario: &'a Scenario,
    settings: Settings,
    folder: PathBuf,
    servers: Servers,
    processes: Processes,
    interrupts: Interrupts,
    observer: Observer<'a>,
    flushes: Interval,
    /// The children that owe an answer to their start or to their last order.
    awaited: BTreeSet<String>,
    /// The slot that the awaited children are to confirm, if that is what they owe.
    confirming: Option<Slot>,
}

impl<'a> Director<'a> {
    pub(super) fn new(
        scenario: &'a Scenario,
        settings: Settings,
        servers: Servers,
        folder: &Path,
        observer: Observer<'a>,
    ) -> anyhow::Result<Self> {
        let mut flushes = interval(FLUSH_PERIOD);
        flushes.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (processes, interrupts) = (Processes::new(folder.join("logs")), Interrupts::listen()?);
        let (folder, awaited, confirming) = (folder.to_owned(), BTreeSet::new(), None);
        Ok(Director {
            scenario,
            settings,
            folder,
            servers,
            processes,
            interrupts,
            observer,
            flushes,
            awaited,
            confirming,
        })
    }

    /// Starts slot 1 at `wall_time`, or else as soon as it can. Whatever happens after that, the history so far gets its
    /// verdict.
    pub(super) async fn run(mut self, wall_time: Option<Time>) -> anyhow::Result<Summary> {
        if let Err(error) = self.start(wall_time).await {
            self.processes.kill_all().await;
            return Err(error);
        }
        let mut failures = Vec::from_iter(self.play().await.err());
        failures.extend(self.stop_clients().await.err());
        let replicas =
            self.look_at_replicas(failures.is_empty()).await.map_err(|error| failures.push(error)).ok();
        self.processes.kill_all().await;
        self.observer.conclude(now_ns(), replicas, failures.iter().map(output::describe).collect())
    }

    fn say(&self, line: String) {
        self.observer.narrator.iter().for_each(|narrator| narrator.say(&line));
    }

    async fn start(&mut self, wall_time: Option<Time>) -> anyhow::Result<()> {
        for name in self.servers.names() {
            let conditions = self.conditions(&name, &[&self.observer.faults.plan]);
            self.servers.start(&mut self.processes, &name, conditions)?;
            self.awaited.insert(name);
        }
        for (place, client) in self.scenario.scripted_clients.iter().enumerate() {
            self.processes.start(&client.name, self.client_arguments(place, client)?)?;
            self.awaited.insert(client.name.clone());
        }
        if !self.await_answers(PATIENCE).await? {
            bail!("not ready after {} s: {}", PATIENCE.as_secs(), output::list(&self.awaited, 0));
        }
        self.finish(Servers::ready(self.servers.contacts.clone(), PATIENCE)).await??;
        self.say(format!("The cluster is ready. Its logs and data are in {}.", self.folder.display()));
        let Some(time) = wall_time else { return Ok(()) };
        let now = jiff::ZonedDateTime::now();
        let wait = Duration::try_from(now.duration_until(&now.with().time(time).build()?));
        match wait {
            Ok(wait) => self.say(format!("Slot 1 starts at {time}, in {} s.", wait.as_secs())),
            Err(_) => output::note(format_args!("warning: {time} has passed today, so slot 1 starts now")),
        }
        self.finish(sleep(wait.unwrap_or_default())).await
    }

    fn client_arguments(&self, place: usize, client: &ScriptedClient) -> anyhow::Result<Vec<OsString>> {
        let options = self.settings.client_options(self.scenario);
        let mut arguments: Vec<OsString> = vec![
            "client".into(),
            std::path::absolute(client.program.path())?.into(),
            format!("--{FLAG}={}", client.name).into(),
            format!("--via={}", client.first_tm).into(),
            format!("--speed={}", self.settings.speed).into(),
            format!("--seed={}", self.settings.seed_of_client(place)).into(),
            format!("--timeout-ms={}", options.timeout.as_millis()).into(),
            format!("--attempt-timeout-ms={}", options.attempt_timeout.as_millis()).into(),
            "--config".into(),
            std::path::absolute(&self.servers.config)?.into(),
        ];
        let flags = [
            ("--once", self.settings.once),
            ("--pinned", client.is_pinned),
            ("--in-split", client.is_in_split),
        ];
        arguments.extend(flags.into_iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag.into()));
        Ok(arguments)
    }

    /// What `server` is to do under the suspicions, link faults and splits of all the `plans`, in the slot of the first.
    fn conditions(&self, server: &str, plans: &[&SlotPlan]) -> Conditions {
        let mut conditions = Conditions {
            slot: Slot(plans[0].slot),
            per_slot_epochs: self.settings.per_slot_epochs,
            traced: true,
            ..Conditions::default()
        };
        for plan in plans {
            conditions.suspected.extend(plan.suspected_by(server));
            for to in self.servers.names() {
                let scripted = plan.link_faults.iter().filter(|it| it.affects(server, &to));
                let split = plan.separates(server, &to).then_some((100, Duration::ZERO));
                let faults = scripted.map(|it| (it.loss_percent, it.delay)).chain(split);
                conditions.link_faults.extend(faults.map(|(loss_percent, delay)| LinkFault {
                    to: to.clone(),
                    loss_percent,
                    delay,
                }));
            }
        }
        Conditions { crash_point: self.observer.faults.armed(server), ..conditions }
    }

    fn order_clients(&self, plans: &[&SlotPlan]) {
        for client in &self.scenario.scripted_clients {
            let is_parted = |tm: &&String| plans.iter().any(|plan| plan.separates(&client.name, tm));
            let unreachable =
                self.scenario.cluster.tier(Tier::Tm).map(|tm| &tm.name).filter(is_parted).cloned().collect();
            self.processes.order(&client.name, &Order::Slot { number: plans[0].slot, unreachable });
        }
    }

    async fn play(&mut self) -> anyhow::Result<()> {
        let mut slot_end = Instant::now();
        loop {
            slot_end += self.settings.slot_length(self.scenario);
            self.begin_slot(slot_end).await?;
            let is_done = |this: &Self| this.settings.once && !this.has_clients();
            if self.attend(sleep_until(slot_end), is_done).await?.is_none()
                || self.observer.slot() == self.scenario.slot_count
            {
                return Ok(());
            }
        }
    }

    /// The new faults come first, then the end of the old ones, and only then do the clients hear of the slot. So no
    /// transaction gets through between two faults, and one that begins in a slot meets all the faults of that slot.
    async fn begin_slot(&mut self, slot_end: Instant) -> anyhow::Result<()> {
        let old = self.observer.faults.plan.clone();
        let changes = self.observer.enter_slot(now_ns())?;
        let new = self.observer.faults.plan.clone();
        for (name, change) in &changes {
            match change {
                Change::Killed => self.processes.kill(name).await,
                Change::Frozen => _ = self.processes.set_frozen(name, true),
                _ => {}
            }
        }
        let mut added = new.clone();
        added.suspicions.retain(|it| !old.suspicions.contains(it));
        added.link_faults.retain(|it| !old.link_faults.contains(it));
        added.splits.retain(|it| !old.splits.contains(it));
        if old.slot > 0 && added.suspicions.len() + added.link_faults.len() + added.splits.len() > 0 {
            let servers = self
                .servers
                .names()
                .into_iter()
                .filter(|name| changes.iter().all(|(changed, _)| changed != name));
            self.awaited = servers.chain(self.running_clients().cloned()).collect();
            self.order_servers(&[&old, &added]);
            self.order_clients(&[&old, &added]);
            self.await_confirmations(Slot(old.slot), slot_end).await?;
        }

        self.observer.begin_counting(now_ns());
        let working = self.servers.names().into_iter().filter(|name| self.observer.faults.works(name));
        let (running, down) = working.partition::<BTreeSet<_>, _>(|name| self.processes.is_running(name));
        self.awaited = running;
        self.order_servers(&[&new]);
        self.awaited.iter().for_each(|name| _ = self.processes.set_frozen(name, false));
        for name in down {
            let conditions = self.conditions(&name, &[&new]);
            self.servers.start(&mut self.processes, &name, conditions)?;
        }
        self.observer.flush(now_ns())?;
        self.await_confirmations(Slot(new.slot), slot_end).await?;
        self.order_clients(&[&new]);
        Ok(())
    }

    /// Gives their conditions to the servers that are awaited.
    fn order_servers(&self, plans: &[&SlotPlan]) {
        for name in self.servers.names().iter().filter(|name| self.awaited.contains(*name)) {
            self.processes.order(name, &Order::Conditions(self.conditions(name, plans)));
        }
    }

    async fn await_confirmations(&mut self, slot: Slot, slot_end: Instant) -> anyhow::Result<()> {
        let patience = CONFIRMATION.min(slot_end.saturating_duration_since(Instant::now()));
        self.confirming = Some(slot);
        let is_confirmed = self.await_answers(patience).await;
        self.confirming = None;
        if !is_confirmed? && patience == CONFIRMATION {
            self.observer.handle_unconfirmed(output::list(&self.awaited, 0));
        }
        Ok(())
    }

    fn running_clients(&self) -> impl Iterator<Item = &String> {
        self.scenario
            .scripted_clients
            .iter()
            .map(|client| &client.name)
            .filter(|name| self.processes.is_running(name))
    }

    fn has_clients(&self) -> bool {
        self.running_clients().next().is_some()
    }

    /// Returns once the clients have exited, so that all they recorded is in the history.
    async fn stop_clients(&mut self) -> anyhow::Result<()> {
        self.scenario
            .scripted_clients
            .iter()
            .for_each(|client| self.processes.order(&client.name, &Order::Stop));
        match self.attend(sleep(PATIENCE), |this| !this.has_clients()).await? {
            Some(()) => bail!("a client did not stop within {} s", PATIENCE.as_secs()),
            None => Ok(()),
        }
    }

    /// Returns once no TM can die at a crash point any more, so that it is settled which are alive, and
    /// every event of the slots is recorded.
    async fn lift_faults(&mut self) -> anyhow::Result<()> {
        self.observer.end_slots(now_ns())?;
        self.awaited =
            self.servers.names().into_iter().filter(|name| self.processes.is_running(name)).collect();
        for name in &self.awaited {
            self.processes.order(name, &Order::Lift(Slot(self.observer.slot())));
            self.processes.set_frozen(name, false);
        }
        if !self.await_answers(PATIENCE).await? {
            bail!("a server did not lift its faults within {} s", PATIENCE.as_secs());
        }
        Ok(())
    }

    /// Lifts the faults, reads the scenario's keys if `with_read`, and compares the TMs that are alive.
    async fn look_at_replicas(&mut self, with_read: bool) -> anyhow::Result<Replicas> {
        self.lift_faults().await?;
        let (alive, keys, cluster) =
            (self.servers.running(&self.processes), self.observer.keys(), &self.scenario.cluster);
        let calls = self.finish(ending::read(&alive, cluster, if with_read { &keys } else { &[] })).await??;
        let confirmed = ending::confirmed_by(&calls);
        calls.into_iter().flatten().try_for_each(|record| self.observer.record_own(record))?;
        self.finish(ending::compare(&alive, cluster, &keys, confirmed)).await?
    }

    /// Returns whether all the awaited children have answered within `patience`.
    async fn await_answers(&mut self, patience: Duration) -> anyhow::Result<bool> {
        Ok(self.attend(sleep(patience), |this| this.awaited.is_empty()).await?.is_none())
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
                _ = self.flushes.tick() => self.observer.flush(now_ns())?,
                (name, news) = self.processes.news() => self.handle(&name, news).await?,
            }
        }
        Ok(None)
    }

    async fn handle(&mut self, name: &str, news: News) -> anyhow::Result<()> {
        let notice = match news {
            News::Notice(notice) => notice,
            News::Exited(status) if status.success() && self.scenario.cluster.server(name).is_none() => {
                self.awaited.remove(name);
                return Ok(());
            }
            News::Exited(status) => bail!(self.servers.exit_cause(&self.processes, name, status)),
        };
        match notice {
            Notice::Fact(at_ns, fact) => self.observer.handle_fact(at_ns, name, fact)?,
            Notice::Progress(progress) => {
                let place = self.observer.place_of(name).context("news of a script came from no client")?;
                self.observer.handle_progress(place, progress)?;
            }
            Notice::Reached(at_ns, point) => {
                // The TM kills itself. Doing so from here too is what makes its exit an asked one.
                self.processes.kill(name).await;
                self.awaited.remove(name);
                self.observer.handle_death(at_ns, name, point)?;
            }
            Notice::Failed(cause) => self.servers.handle_failed(name, cause),
            Notice::Removed => self.servers.handle_removed(name),
            Notice::Ready if self.observer.slot() == 0 => _ = self.awaited.remove(name),
            Notice::Applied(applied) if self.confirming == Some(applied) => _ = self.awaited.remove(name),
            Notice::Lifted => _ = self.awaited.remove(name),
            Notice::Ready | Notice::Applied(_) => {}
        }
        Ok(())
    }
}
