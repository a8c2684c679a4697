//! What the simulation and its clients share: the world, the present slot, and the news that waits to be taken.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use dadtkv_core::lease::Slot;
use dadtkv_core::limits::Limits;
use dadtkv_core::{LmId, Partitions, ServerId, TmId, Transaction, TransactionId};
use dadtkv_scenario::{Safeguard, Scenario, Server, SlotPlan, Tier};
use dadtkv_simulator::{CallId, ClientNews, Setup, World};

use crate::run::Settings;
use crate::run::faults::Faults;
use crate::script::Progress;

pub(super) struct Site<'a> {
    pub(super) scenario: &'a Scenario,
    per_slot_epochs: bool,
    /// The TMs and then the LMs, each in the order of their ids.
    servers: BTreeMap<ServerId, &'a Server>,
    pub(super) world: RefCell<World>,
    /// The faults in force.
    pub(super) plan: RefCell<SlotPlan>,
    /// What the scripts have told, each with its client's place.
    pub(super) progress: RefCell<Vec<(usize, Progress)>>,
    /// The requests that a client waits for, each with its answer once that has come.
    answers: RefCell<BTreeMap<CallId, Option<ClientNews>>>,
    request_count: Cell<u64>,
    last_ns: Cell<u64>,
    is_stopping: Cell<bool>,
}

/// A request that a client has sent. Its answer is dropped once this is.
pub(super) struct Request<'s, 'a>(&'s Site<'a>, CallId);

impl Request<'_, '_> {
    pub(super) fn take_answer(&self) -> Option<ClientNews> {
        self.0.answers.borrow_mut().get_mut(&self.1)?.take()
    }
}

impl Drop for Request<'_, '_> {
    fn drop(&mut self) {
        self.0.answers.borrow_mut().remove(&self.1);
    }
}

impl<'a> Site<'a> {
    pub(super) fn new(
        scenario: &'a Scenario,
        Settings { seed, per_slot_epochs, broken, .. }: Settings,
    ) -> Self {
        let [tms, lms] = [Tier::Tm, Tier::Lm].map(|tier| scenario.cluster.tier(tier));
        let mut world = World::for_scenario(Setup {
            seed,
            tms: vec![Limits::default(); tms.clone().count()],
            partitions: Partitions::named(tms.clone().map(|tm| tm.partition.as_deref().unwrap_or_default())),
            lm_count: lms.clone().count(),
        });
        world.set_slot(per_slot_epochs.then_some(Slot(0)));
        world.ignore_fences(broken == Some(Safeguard::Fencing));
        if broken == Some(Safeguard::Fsync) {
            world.skip_syncs();
        }
        let (tms, lms) = (
            (0..).map(|id| ServerId::Tm(TmId(id))).zip(tms),
            (0..).map(|id| ServerId::Lm(LmId(id))).zip(lms),
        );
        let (servers, world, plan) = (tms.chain(lms).collect(), world.into(), scenario.slot(0).into());
        let (progress, answers, request_count, is_stopping, last_ns) = Default::default();
        Site {
            scenario,
            per_slot_epochs,
            servers,
            world,
            plan,
            progress,
            answers,
            request_count,
            is_stopping,
            last_ns,
        }
    }

    pub(super) fn now(&self) -> Duration {
        self.world.borrow().now()
    }

    pub(super) fn now_ns(&self) -> u64 {
        self.stamp(self.now())
    }

    /// `time` as the run records it, which is later than all that it has recorded. Computing takes no time here, and the checker
    /// would take a call that begins in the instant in which another ends for concurrent with that.
    pub(super) fn stamp(&self, time: Duration) -> u64 {
        self.last_ns.update(|last_ns| (time.as_nanos() as u64).max(last_ns + 1));
        self.last_ns.get()
    }

    pub(super) fn id_of(&self, name: &str) -> ServerId {
        *self
            .servers
            .iter()
            .find(|(_, server)| server.name == name)
            .expect("the scenario names only its servers")
            .0
    }

    pub(super) fn name_of(&self, server: ServerId) -> &'a str {
        &self.servers[&server].name
    }

    pub(super) fn tm_names(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.scenario.cluster.tier(Tier::Tm).map(|tm| tm.name.as_str())
    }

    pub(super) fn is_ready(&self) -> bool {
        let world = self.world.borrow();
        world.tm_ids().all(|tm| world.node(tm).is_some_and(|node| node.is_ready()))
    }

    /// Puts the suspicions, link faults, splits and crash points of a slot in force.
    pub(super) fn impose(&self, faults: &Faults) {
        self.set_plan(faults.plan.clone());
        let mut world = self.world.borrow_mut();
        world.set_slot(self.per_slot_epochs.then_some(Slot(faults.plan.slot)));
        world.tm_ids().for_each(|tm| world.set_crash_point(tm, faults.armed(self.name_of(ServerId::Tm(tm)))));
    }

    /// Ends every fault but the crashes.
    pub(super) fn lift_faults(&self) {
        let mut calm = self.scenario.slot(0);
        calm.slot = self.plan.borrow().slot;
        self.set_plan(calm);
        let mut world = self.world.borrow_mut();
        world.set_slot(None);
        world.ignore_fences(false);
        world.tm_ids().for_each(|tm| world.set_crash_point(tm, None));
        self.servers.keys().for_each(|&server| world.set_frozen(server, false));
    }

    fn set_plan(&self, plan: SlotPlan) {
        let mut world = self.world.borrow_mut();
        for (&from, Server { name, .. }) in &self.servers {
            world
                .set_suspected(from, plan.suspected_by(name).iter().map(|other| self.id_of(other)).collect());
            for (&to, other) in self.servers.iter().filter(|(to, _)| **to != from) {
                let faults = plan.link_faults.iter().filter(|fault| fault.affects(name, &other.name));
                let passing: f64 =
                    faults.clone().map(|fault| 1.0 - f64::from(fault.loss_percent) / 100.0).product();
                let loss = if plan.separates(name, &other.name) { 1.0 } else { 1.0 - passing };
                world.impair(from, to, loss, faults.map(|fault| fault.delay).sum());
            }
        }
        self.plan.replace(plan);
    }

    pub(super) fn stop_clients(&self) {
        self.is_stopping.set(true);
    }

    pub(super) async fn clients_stopped(&self) {
        poll_fn(|_| if self.is_stopping.get() { Poll::Ready(()) } else { Poll::Pending }).await
    }

    /// Runs the world until a client has news, and gives that client's place, or else until the time is `until`.
    pub(super) fn run(&self, until: Duration) -> Option<usize> {
        let news = self.world.borrow_mut().run(until)?;
        let call = news.call();
        if let Some(answer) = self.answers.borrow_mut().get_mut(&call) {
            answer.get_or_insert(news);
        }
        Some(call.client)
    }

    pub(super) fn send(
        &self,
        client: usize,
        tm: TmId,
        id: TransactionId,
        transaction: Transaction,
    ) -> Request<'_, 'a> {
        // The number 0 is that of alarms.
        self.request_count.update(|count| count + 1);
        let call = CallId { client, attempt: self.request_count.get() };
        self.answers.borrow_mut().insert(call, None);
        self.world.borrow_mut().call(call, tm, id, transaction);
        Request(self, call)
    }

    /// Waits until `look` finds something, or else for `longest`. It looks whenever the `client` has news or a slot begins.
    pub(super) async fn wait<T>(
        &self,
        client: usize,
        longest: Duration,
        look: impl Fn() -> Option<T>,
    ) -> Option<T> {
        let deadline = self.now() + longest;
        self.world.borrow_mut().set_alarm(CallId { client, attempt: 0 }, longest);
        poll_fn(|_| match look() {
            None if self.now() < deadline => Poll::Pending,
            found => Poll::Ready(found),
        })
        .await
    }
}
