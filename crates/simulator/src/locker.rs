//! An application that keeps a session, takes a lock again and again, and counts under it. At times it freezes or dies.

use std::time::Duration;

use dadtkv_core::lock::{Contender, LockFailure, LockStep};
use dadtkv_core::session::{SessionState, SessionTimer};
use dadtkv_core::{Condition, Item, Key, KeyRange, Outcome, Response, Test, Transaction, Value, Version};
use dadtkv_history::History;
use rand::RngExt;

use crate::caller::{Caller, Progress};
use crate::workload::Workload;
use crate::{ClientNews, RarePath, SessionStep, Subscription, World};

const LOCK: &str = "lock";
const COUNTER: &str = "counter";
/// The time to live of a session that has to last until its client has had the lock.
const FINAL_TTL: Duration = Duration::from_secs(10);

/// What the locker's next or present call is for.
#[derive(Clone, Debug)]
enum Stage {
    Starting,
    Arriving,
    Contending(Transaction),
    /// The locker makes no call until its watch has news.
    Waiting,
    /// The locker reads the counter, and then writes one more than it has read.
    Reading(Version),
    Writing(Version, Option<Item>),
    Releasing(Version),
    Closing,
    Stopped,
}

pub(crate) struct Locker {
    index: usize,
    pub(crate) worker: Caller,
    pub(crate) renewer: Caller,
    stage: Stage,
    ttl: Duration,
    session: Key,
    timer: Option<SessionTimer>,
    contender: Option<Contender>,
    /// The version of the contender's ticket.
    arrived: Version,
    subscription: Option<Subscription>,
    /// When the worker's and the renewer's present calls began.
    sent_at: (Duration, Duration),
    /// The session that the renewer's present call is for.
    renewed: Key,
    /// Whether the locker stays awake, and stops once it has counted.
    is_final: bool,
    /// The token and the version of the ticket, for each time that the locker got the lock.
    pub(crate) grants: Vec<(Version, Version)>,
}

impl Locker {
    /// A locker, whose calls are those of the clients `index` and `index + 1`.
    pub(crate) fn new(world: &mut World, index: usize, workload: &Workload) -> Self {
        let caller = |index| Caller::new(world, index, workload.timeout, workload.attempt_timeout);
        let (mut worker, renewer) = (caller(index), caller(index + 1));
        worker.wait(world, Duration::ZERO);
        Locker {
            index,
            worker,
            renewer,
            stage: Stage::Starting,
            ttl: Duration::from_millis([100, 400, 1200][world.env.rng.random_range(0..3)]),
            session: Key::from(""),
            timer: None,
            contender: None,
            arrived: Version(0),
            subscription: None,
            sent_at: Default::default(),
            renewed: Key::from(""),
            is_final: false,
            grants: Vec::new(),
        }
    }

    /// Has the locker die, and leave its session to expire.
    pub(crate) fn stop(&mut self) {
        (self.stage, self.timer, self.subscription) = (Stage::Stopped, None, None);
    }

    pub(crate) fn has_stopped(&self) -> bool {
        matches!(self.stage, Stage::Stopped) && self.worker.is_idle() && self.renewer.is_idle()
    }

    /// Has a locker that has stopped get the lock and count once more.
    pub(crate) fn give_final_task(&mut self, world: &mut World) {
        (self.stage, self.ttl, self.is_final) = (Stage::Starting, FINAL_TTL, true);
        for caller in [&mut self.worker, &mut self.renewer] {
            (caller.timeout, caller.attempt_timeout) = (Duration::from_secs(30), Duration::from_secs(5));
        }
        self.worker.wait(world, Duration::ZERO);
    }

    pub(crate) fn handle(&mut self, world: &mut World, history: &mut History, news: ClientNews) {
        if news.call().client != self.index {
            return self.handle_renewer(world, history, news);
        }
        match self.subscription.as_mut().and_then(|it| it.handle(world, news.call())) {
            Some(Ok(batch)) if batch.changes.is_empty() => {
                self.subscription.iter_mut().for_each(|it| it.ask(world))
            }
            Some(_) => self.wake(world),
            None => match self.worker.handle(world, history, news) {
                None => {}
                Some(Progress::Awake) => self.call(world, history),
                Some(Progress::Ended(_, ending)) => {
                    let response = self.worker.take_response(ending);
                    self.handle_response(world, response);
                }
            },
        }
    }

    fn handle_renewer(&mut self, world: &mut World, history: &mut History, news: ClientNews) {
        let (Some(progress), Some(timer)) = (self.renewer.handle(world, history, news), &mut self.timer)
        else {
            return;
        };
        let Progress::Ended(_, ending) = progress else {
            (self.sent_at.1, self.renewed) = (world.now(), self.session.clone());
            return self.renewer.begin(world, history, timer.renewal().into());
        };
        if let Some(response) = self.renewer.take_response(ending).filter(|_| self.renewed == self.session) {
            timer.handle_renewal(self.sent_at.1, &response.outcome);
        }
        if timer.state(world.now()) == SessionState::Ended && self.subscription.is_some() {
            self.wake(world);
        }
        self.await_renewal(world);
    }

    fn await_renewal(&mut self, world: &mut World) {
        let Some((due_at, until)) =
            self.timer.as_ref().and_then(|it| it.renewal_due_at().zip(it.live_until()))
        else {
            return;
        };
        world.env.lifetimes.see_promise(&self.session, until);
        let freeze = if !self.is_final && world.env.chance(0.1) { 2 * self.ttl } else { Duration::ZERO };
        if self.renewer.is_idle() {
            self.renewer
                .wait(world, due_at.saturating_sub(world.now()).max(Duration::from_millis(10)) + freeze);
        }
    }

    fn wake(&mut self, world: &mut World) {
        self.subscription = None;
        self.take_step(world, self.contender().handle_wake());
    }

    fn contender(&self) -> &Contender {
        self.contender.as_ref().expect("the locker has arrived")
    }

    fn call(&mut self, world: &mut World, history: &mut History) {
        let name = format!("{}-{}", self.index, world.now().as_micros());
        let mut step = SessionStep::from(match &self.stage {
            Stage::Stopped | Stage::Waiting => return,
            _ if !world.takes_extensions() => return self.worker.wait(world, Duration::from_millis(100)),
            Stage::Starting => {
                self.session = format!("session/{name}").into();
                SessionTimer::start(&self.session, self.ttl)
            }
            Stage::Arriving => {
                let (placement, session) = (world.partitions().placement(), self.session.clone());
                self.contender
                    .insert(Contender::new(placement, LOCK.into(), session, 0.into(), &name))
                    .arrival()
            }
            Stage::Contending(transaction) => transaction.clone(),
            Stage::Reading(_) => Transaction::new().read(COUNTER),
            Stage::Writing(token, seen) => {
                let count =
                    if let Some(Item { value: Value::Integer(count), .. }) = seen { *count } else { 0 };
                self.contender().guard(*token, Transaction::new().read(COUNTER).write(COUNTER, count + 1))
            }
            Stage::Releasing(token) => self.contender().release(*token),
            Stage::Closing => Transaction::new().delete(&self.session),
        });
        // Whatever the lock's code has sent, the checker holds a grant and a guarded write against the session.
        if matches!(self.stage, Stage::Contending(_) | Stage::Writing(..)) && !step.sent.is_read_only() {
            step.expected.conditions.push(Condition::Key(self.session.clone(), Test::Present));
        }
        self.sent_at.0 = world.now();
        self.worker.begin(world, history, step);
    }

    fn handle_response(&mut self, world: &mut World, response: Option<Response>) {
        let committed = match response.as_ref().map(|it| &it.outcome) {
            Some(Outcome::Committed { reads, version, .. }) => {
                Some((reads.first().cloned().flatten(), *version))
            }
            _ => None,
        };
        let next = match (self.stage.clone(), committed, &response) {
            (Stage::Stopped, ..) => return,
            (Stage::Starting, Some(_), _) => {
                self.timer = Some(SessionTimer::new(self.session.clone(), self.ttl, self.sent_at.0));
                self.await_renewal(world);
                Stage::Arriving
            }
            (stage @ (Stage::Arriving | Stage::Contending(_)), committed, Some(response)) => {
                if let (Stage::Arriving, Some((_, Some(version)))) = (stage, committed) {
                    self.arrived = version;
                }
                let step = self.contender.as_mut().expect("the locker has arrived").handle_response(response);
                return self.take_step(world, step);
            }
            (Stage::Reading(token), Some((seen, _)), _) => Stage::Writing(token, seen),
            (Stage::Writing(token, seen), Some((found, _)), _) => {
                // Another client's range delete may have removed the counter.
                assert!(
                    found.is_none() || found == seen,
                    "a holder of the lock read {seen:?}, and wrote over {found:?}"
                );
                world.env.coverage.hit(RarePath::GuardedWrite);
                Stage::Releasing(token)
            }
            (Stage::Writing(..), None, Some(_)) => {
                world.env.coverage.hit(RarePath::GuardedWriteAborted);
                Stage::Starting
            }
            (Stage::Releasing(_), Some(_), _) if !self.is_final && world.env.chance(0.8) => Stage::Arriving,
            (Stage::Releasing(_), Some(_), _) => Stage::Closing,
            (Stage::Closing, ..) if self.is_final => return self.stop(),
            _ => Stage::Starting,
        };
        self.enter(world, next);
    }

    fn take_step(&mut self, world: &mut World, step: LockStep) {
        match step {
            LockStep::Run(transaction) => self.enter(world, Stage::Contending(transaction)),
            LockStep::Wait(key, cursor) => {
                world.env.coverage.hit(RarePath::LockWaits);
                self.stage = Stage::Waiting;
                let tm = world.any_tm();
                let range = KeyRange::only(&key);
                self.subscription = Some(Subscription::new(world, self.index, tm, range, Some(cursor)));
            }
            LockStep::Held(token) => {
                self.grants.push((token, self.arrived));
                self.enter(world, Stage::Reading(token));
            }
            LockStep::Failed(LockFailure::SessionEnded) => {
                world.env.coverage.hit(RarePath::WaiterLosesSession);
                self.enter(world, Stage::Starting);
            }
            _ => self.enter(world, Stage::Starting),
        }
    }

    /// Goes on to `stage`. To start anew or to close is to let go of the session.
    fn enter(&mut self, world: &mut World, stage: Stage) {
        let freezes = !self.is_final && matches!(stage, Stage::Writing(..)) && world.env.chance(0.2);
        let mut pause = world.env.between((Duration::from_micros(1), Duration::from_millis(30)));
        if freezes || matches!(stage, Stage::Starting | Stage::Closing) {
            self.timer = None;
        }
        if freezes {
            pause += world.env.between((self.ttl, self.ttl + Duration::from_millis(400)));
        }
        self.stage = stage;
        self.worker.wait(world, pause);
    }
}
