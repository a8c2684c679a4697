//! Gets one transaction at a time through to a TM, with the shipping retry rules, and records it.

use std::time::Duration;

use dadtkv_core::retry::{Attempts, Failure, Next, Router, Stamper};
use dadtkv_core::tm::Answer;
use dadtkv_core::{AbortCause, Details, Outcome, Response, ServerId, TmId, Transaction, TransactionId};
use dadtkv_history::{Ending, History, Record};
use rand::RngExt;

use crate::world::{Clock, is_mark};
use crate::{CallId, ClientNews, RarePath, SessionStep, World};

pub(crate) struct Caller {
    /// The current attempt. News of any other attempt is out of date.
    call: CallId,
    router: Router,
    /// How many TMs the router knows.
    tm_count: usize,
    stamper: Stamper,
    /// The client's clocks, of which only the wall clock is ever wrong.
    pub(crate) clock: Clock,
    pub(crate) timeout: Duration,
    pub(crate) attempt_timeout: Duration,
    running: Option<Running>,
    /// Whether the latest call ended because its id was too old.
    pub(crate) has_expired: bool,
    /// The id of the latest call.
    pub(crate) last_id: TransactionId,
    /// The details that the latest call ended with.
    pub(crate) details: Option<Details>,
    /// The calls with writes that ended as unknown.
    pub(crate) unknown: Vec<(TransactionId, SessionStep)>,
}

struct Running {
    id: TransactionId,
    step: SessionStep,
    attempts: Attempts,
    /// The TM whose answer the caller waits for.
    asked: Option<usize>,
}

/// What a piece of news means for the call that is under way.
pub(crate) enum Progress {
    /// A pause between two calls is over.
    Awake,
    Ended(Box<SessionStep>, Ending),
}

/// `ending` as the history has it. No scan may see the mark of a restore, since it would see part of a backup too.
fn checked(world: &World, ending: Ending) -> Ending {
    match ending {
        Ending::Committed { scanned, .. }
            if scanned.iter().any(|(key, _)| is_mark(world.partitions(), key)) =>
        {
            panic!("a scan got past the mark of a restore: {scanned:?}")
        }
        Ending::Aborted(Some((AbortCause::IdReused, _))) => Ending::Aborted(None),
        ending => ending,
    }
}

impl Caller {
    fn router(world: &World, client: usize) -> Router {
        let tm_count = world.tm_ids().count();
        let mut router = Router::new(tm_count, client % tm_count);
        // Some clients know the partitions, and some call any TM.
        for tm in world.tm_ids().filter(|_| client % 2 == 1) {
            router.handle_partition(tm.index(), world.partitions().of_tm(tm));
        }
        router
    }

    pub(crate) fn new(world: &World, client: usize, timeout: Duration, attempt_timeout: Duration) -> Self {
        Caller {
            call: CallId { client, attempt: 0 },
            router: Self::router(world, client),
            tm_count: world.tm_ids().count(),
            stamper: Stamper::new(client as u64),
            clock: Clock::default(),
            timeout,
            attempt_timeout,
            running: None,
            has_expired: false,
            last_id: TransactionId::default(),
            details: None,
            unknown: Vec::new(),
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.running.is_none()
    }

    pub(crate) fn new_id(&mut self, world: &World) -> TransactionId {
        self.stamper.next_id(world.now(), self.clock.read(world.now()).wall_ns)
    }

    pub(crate) fn wait(&mut self, world: &mut World, delay: Duration) {
        self.call.attempt += 1;
        world.set_alarm(self.call, delay);
    }

    pub(crate) fn begin(&mut self, world: &mut World, history: &mut History, step: SessionStep) {
        if std::mem::replace(&mut self.tm_count, world.tm_ids().count()) < self.tm_count {
            self.router = Self::router(world, self.call.client);
        }
        let id = self.record_call(world, history, &step);
        let attempts = Attempts::new(&self.router, world.now() + self.timeout, self.attempt_timeout)
            .toward(world.partitions().placement().home(id, &step.sent));
        (self.has_expired, self.details) = (false, None);
        self.running = Some(Running { id, step, attempts, asked: None });
        self.wait(world, Duration::ZERO);
    }

    fn record_call(&mut self, world: &World, history: &mut History, step: &SessionStep) -> TransactionId {
        let (id, client) = (self.new_id(world), format!("c{}", self.call.client));
        let (at_ns, transaction) = (world.now().as_nanos() as u64, step.expected.clone());
        history.push(Record::Call { client, id, at_ns, transaction }).expect("the id is new");
        self.last_id = id;
        id
    }

    /// Sends `second` to a few TMs under the id of the write that has just begun, and ignores their answers.
    pub(crate) fn reuse_id(&mut self, world: &mut World, second: Transaction) {
        let Some(running) = self.running.as_ref().filter(|it| !it.step.sent.is_read_only()) else { return };
        for _ in 0..world.env.rng.random_range(1..=3) {
            let tm = TmId(world.env.rng.random_range(0..self.tm_count) as u16);
            world.call_under_used_id(
                CallId { attempt: u64::MAX, ..self.call },
                tm,
                running.id,
                second.clone(),
            );
        }
    }

    pub(crate) fn handle(
        &mut self,
        world: &mut World,
        history: &mut History,
        news: ClientNews,
    ) -> Option<Progress> {
        if news.call() != self.call {
            return None;
        }
        if self.running.is_none() {
            return Some(Progress::Awake);
        }
        let ending = self.conclude(world, history, news).or_else(|| self.attempt(world))?;
        let Running { id, step, .. } = self.running.take()?;
        if ending == Ending::Unknown && !step.sent.is_read_only() {
            self.unknown.push((id, step.clone()));
        }
        let (at_ns, ending) = (world.now().as_nanos() as u64, step.translate(ending));
        // An untracked step has checked nothing.
        let is_untracked = matches!(ending, Ending::Aborted(Some((AbortCause::Untracked, _))));
        history
            .push(Record::End {
                id,
                at_ns,
                ending: if is_untracked { Ending::Aborted(None) } else { ending.clone() },
            })
            .expect("the call is open");
        if let Some(details) = &self.details {
            let mut listed = details.page.iter().flat_map(|page| &page.items);
            assert!(
                !listed.any(|(key, _)| is_mark(world.partitions(), key)),
                "a page got past the mark of a restore"
            );
            history.push_details(id, details.clone()).expect("the call has just ended");
        }
        Some(Progress::Ended(Box::new(step), ending))
    }

    /// The response of the call that has just had `ending`, if it ran.
    pub(crate) fn take_response(&mut self, ending: Ending) -> Option<Response> {
        let mut response = Response::from(match ending {
            Ending::Committed { reads, version, as_of, .. } => Outcome::Committed { reads, version, as_of },
            Ending::Aborted(Some((cause, as_of))) => Outcome::Aborted { cause, as_of },
            Ending::Aborted(None) | Ending::Unknown => return None,
        });
        response.details = self.details.take().map(Box::new);
        Some(response)
    }

    /// Takes the end of the attempt that is out, if there is one.
    fn conclude(&mut self, world: &mut World, history: &mut History, news: ClientNews) -> Option<Ending> {
        let running = self.running.as_mut()?;
        let tm = running.asked.take()?;
        let failure = match news {
            ClientNews::Answer(call, Answer::BadStamp { expired, good_stamp_ns, clock_ns }) => {
                let has_not_run = world.env.not_run.contains(&call);
                self.stamper.handle_bad_stamp(world.now(), expired, good_stamp_ns, clock_ns, has_not_run);
                if world.has_not_run(call) && !running.attempts.may_have_run() {
                    self.take_new_id(world, history);
                    return None;
                }
                if expired {
                    self.has_expired = true;
                    return Some(Ending::Unknown);
                }
                Failure::Refused
            }
            ClientNews::Answer(_, Answer::Unavailable { cause, .. }) => cause.into(),
            ClientNews::Broken(_) => Failure::Refused,
            ClientNews::Alarm(_) => Failure::Silent,
            ClientNews::Answer(_, answer) => {
                running.attempts.handle_success(&mut self.router, tm);
                self.details = world.take_details();
                return world.ending_of(answer).map(|ending| checked(world, ending));
            }
        };
        running.attempts.handle_failure(&mut self.router, world.now(), tm, failure);
        None
    }

    fn take_new_id(&mut self, world: &mut World, history: &mut History) {
        let mut running = self.running.take().expect("a call is under way");
        world.env.coverage.hit(RarePath::NewId);
        world.env.auditor.see_refusal(running.id);
        let (id, at_ns) = (running.id, world.now().as_nanos() as u64);
        history.push(Record::End { id, at_ns, ending: Ending::Aborted(None) }).expect("the call is open");
        running.id = self.record_call(world, history, &running.step);
        running.attempts.handle_new_id(&self.router);
        self.running = Some(running);
    }

    fn attempt(&mut self, world: &mut World) -> Option<Ending> {
        let running = self.running.as_mut()?;
        loop {
            match running.attempts.poll(&self.router, world.now()) {
                Next::Send(tm, _) if !world.is_up(ServerId::Tm(TmId(tm as u16))) && world.env.chance(0.8) => {
                    running.attempts.handle_failure(&mut self.router, world.now(), tm, Failure::NotSent);
                }
                Next::Send(tm, timeout) => {
                    let (id, transaction) = (running.id, running.step.sent.clone());
                    running.asked = Some(tm);
                    self.wait(world, timeout);
                    world.call(self.call, TmId(tm as u16), id, transaction);
                    return None;
                }
                Next::Pause(pause) => {
                    self.wait(world, pause);
                    return None;
                }
                Next::GiveUp { may_have_run } => {
                    world.env.coverage.hit(RarePath::ClientGivesUp);
                    return Some(if may_have_run { Ending::Unknown } else { Ending::Aborted(None) });
                }
            }
        }
    }
}
