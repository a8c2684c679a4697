//! Plays a scenario on simulated time, in one thread. The seed decides everything.
//!
//! The servers are those of [`dadtkv_simulator`]. Each client is a future, which is polled when news comes for it or a slot
//! begins. No waker is ever used, so the order of polling is the order of the world's events.

mod caller;
mod panics;
mod site;
mod status;

use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use anyhow::{bail, ensure};
use dadtkv_report::Fact;
use dadtkv_scenario::{Safeguard, Scenario};
use dadtkv_simulator::Observation;

use self::caller::Caller;
use self::site::Site;
use super::ending::{self, Replicas};
use super::faults::Change;
use super::{Observer, Settings, Summary};
use crate::output;
use crate::script::Player;

/// How often the files are written, on simulated time.
const FLUSH_PERIOD: Duration = Duration::from_secs(1);
/// How often a cluster that is starting is checked for being ready.
const READY_POLL: Duration = Duration::from_millis(10);
/// How long the servers get to start, and the clients to stop.
const PATIENCE: Duration = Duration::from_secs(60);

type Task<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;

/// Plays `scenario` until its end, or until `interrupt` is set.
pub(crate) fn simulate<'a>(
    scenario: &'a Scenario,
    settings: Settings,
    observer: Observer<'a>,
    interrupt: &'a AtomicBool,
) -> anyhow::Result<Summary> {
    let site = Rc::new(Site::new(scenario, settings));
    let mut simulation = Simulation {
        scenario,
        settings,
        site,
        observer,
        interrupt,
        tasks: Vec::new(),
        flush_at: Duration::ZERO,
    };
    let played = panics::catch(|| simulation.play());
    let (replicas, failure) = match played.and_then(|result| result.map_err(|error| output::describe(&error)))
    {
        Ok(replicas) => (Some(replicas), None),
        Err(failure) => (None, Some(failure)),
    };
    simulation.take_news()?;
    simulation.observer.conclude(simulation.site.now_ns(), replicas, Vec::from_iter(failure))
}

struct Simulation<'a> {
    scenario: &'a Scenario,
    settings: Settings,
    site: Rc<Site<'a>>,
    observer: Observer<'a>,
    interrupt: &'a AtomicBool,
    /// The script of each client, until it is done.
    tasks: Vec<Option<Task<'a>>>,
    flush_at: Duration,
}

fn poll<T>(future: Pin<&mut (impl Future<Output = T> + ?Sized)>) -> Poll<T> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

impl<'a> Simulation<'a> {
    fn play(&mut self) -> anyhow::Result<Replicas> {
        while !self.site.is_ready() {
            ensure!(self.site.now() < PATIENCE, "the simulated servers did not get ready");
            self.run_until(self.site.now() + READY_POLL, |_| false)?;
        }
        self.tasks =
            (0..self.scenario.scripted_clients.len()).map(|place| Some(self.script_of(place))).collect();
        let (has_clients, once) = (|this: &Self| this.tasks.iter().any(Option::is_some), self.settings.once);
        for _ in 0..self.scenario.slot_count {
            self.begin_slot()?;
            if self.run_until(self.site.now() + self.settings.slot_length(self.scenario), |it| {
                once && !has_clients(it)
            })? {
                break;
            }
        }
        self.site.stop_clients();
        self.poll_clients()?;
        if !self.run_until(self.site.now() + PATIENCE, |this| !has_clients(this))? {
            bail!("a client did not stop within {} s", PATIENCE.as_secs());
        }
        self.observer.end_slots(self.site.now_ns())?;
        self.site.lift_faults();
        self.look_at_replicas()
    }

    fn script_of(&self, place: usize) -> Task<'a> {
        let (site, settings, client) =
            (self.site.clone(), self.settings, &self.scenario.scripted_clients[place]);
        let (mut options, tms) = (settings.client_options(self.scenario), site.tm_names());
        options.first = Some(client.first_tm.clone());
        let tms = tms.filter(|&tm| !client.is_pinned || tm == client.first_tm);
        let mut caller = Caller::new(site.clone(), place, &client.name, tms.collect(), options);
        caller.keeps_ids = settings.broken != Some(Safeguard::RetryIds);
        Box::pin(async move {
            let mut player = Player::new(&caller, settings.seed_of_client(place), settings.speed);
            player.play(&client.program, settings.once, site.clients_stopped()).await
        })
    }

    fn begin_slot(&mut self) -> anyhow::Result<()> {
        let changes = self.observer.enter_slot(self.site.now_ns())?;
        self.observer.begin_counting(self.site.now_ns());
        let mut world = self.site.world.borrow_mut();
        for (name, change) in changes {
            match (self.site.id_of(&name), change) {
                (server, Change::Killed) => world.cut_power(server),
                (server, Change::Restarted) => world.start(server),
                (server, Change::Frozen | Change::Resumed) => {
                    world.set_frozen(server, change == Change::Frozen)
                }
                (_, Change::StaysDown | Change::StaysFrozen) => {}
            }
        }
        drop(world);
        self.site.impose(&self.observer.faults);
        self.poll_clients()
    }

    fn look_at_replicas(&mut self) -> anyhow::Result<Replicas> {
        let (site, cluster, keys) = (self.site.clone(), &self.scenario.cluster, self.observer.keys());
        let tms = site.tm_names().filter(|tm| site.world.borrow().is_up(site.id_of(tm))).collect();
        let reader =
            Caller::new(site.clone(), self.tasks.len(), dadtkv_report::OWN_CLIENT, tms, Default::default());
        let calls = self.finish(ending::read(&reader, cluster, &keys))??;
        let confirmed = ending::confirmed_by(&calls);
        calls.into_iter().flatten().try_for_each(|record| self.observer.record_own(record))?;
        self.finish(ending::compare(&reader, cluster, &keys, confirmed))?
    }

    fn finish<T>(&mut self, work: impl Future<Output = T>) -> anyhow::Result<T> {
        let mut work = pin!(work);
        loop {
            if let Poll::Ready(result) = poll(work.as_mut()) {
                return Ok(result);
            }
            self.advance(Duration::MAX)?;
        }
    }

    /// Returns whether `is_done` came before the time was `until`.
    fn run_until(&mut self, until: Duration, is_done: impl Fn(&Self) -> bool) -> anyhow::Result<bool> {
        while !is_done(self) {
            if self.site.now() >= until {
                return Ok(false);
            }
            if let Some(place) = self.advance(until)? {
                self.poll_client(place)?;
            }
        }
        Ok(true)
    }

    /// Runs the world until a client has news, and gives that client's place, or else up to `until` at most.
    fn advance(&mut self, until: Duration) -> anyhow::Result<Option<usize>> {
        ensure!(!self.interrupt.load(Ordering::Relaxed), "the run was interrupted");
        if self.site.now() >= self.flush_at {
            self.flush_at = self.site.now() + FLUSH_PERIOD;
            self.observer.flush(self.site.now_ns())?;
        }
        let place = self.site.run(until.min(self.flush_at));
        self.take_news().map(|()| place)
    }

    fn poll_clients(&mut self) -> anyhow::Result<()> {
        (0..self.tasks.len()).try_for_each(|place| self.poll_client(place))
    }

    fn poll_client(&mut self, place: usize) -> anyhow::Result<()> {
        if let Some(task) = self.tasks.get_mut(place) {
            task.take_if(|task| poll(task.as_mut()).is_ready());
        }
        self.take_news()
    }

    fn take_news(&mut self) -> anyhow::Result<()> {
        let observations = self.site.world.borrow_mut().take_observations();
        for (time, server, observation) in observations {
            let (at_ns, name) = (self.site.stamp(time), self.site.name_of(server));
            match observation {
                Observation::Event(event) => self.observer.handle_fact(at_ns, name, Fact::Event(event))?,
                Observation::Died(point) => self.observer.handle_death(at_ns, name, point)?,
                observation => unreachable!("a run cannot take {observation:?}"),
            }
        }
        let mut of_scripts =
            self.site.progress.take().into_iter().filter(|(place, _)| *place < self.tasks.len());
        of_scripts.try_for_each(|(place, progress)| self.observer.handle_progress(place, progress))
    }
}
