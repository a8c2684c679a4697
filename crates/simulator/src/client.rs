//! A client that makes up transactions, and runs them with the shipping retry rules.

use std::sync::Arc;
use std::time::Duration;

use dadtkv_core::retry::{Attempts, Failure, Next, Router, Stamper};
use dadtkv_core::tm::Answer;
use dadtkv_core::{Key, ServerId, TmId, Transaction, TransactionId};
use dadtkv_history::{Ending, History, Record};
use rand::RngExt;

use crate::plan::Workload;
use crate::world::Clock;
use crate::{CallId, ClientNews, Path, World};

pub(crate) fn key(index: usize) -> Key {
    format!("k{index}").into()
}

pub(crate) struct Client {
    /// News of any other attempt is out of date.
    call: CallId,
    workload: Workload,
    router: Router,
    stamper: Stamper,
    /// Only its wall clock is ever wrong.
    pub(crate) clock: Clock,
    running: Option<Running>,
    /// If there is a list, the client runs each of these until it commits, and then stops.
    errands: Option<Vec<Transaction>>,
}

struct Running {
    id: TransactionId,
    transaction: Transaction,
    attempts: Attempts,
    /// The TM whose answer it waits for.
    asked: Option<usize>,
}

impl Client {
    pub(crate) fn new(world: &mut World, index: usize, workload: &Workload) -> Self {
        let (call, tm_count) = (CallId { client: index, attempt: 0 }, world.tm_ids().count());
        world.set_alarm(call, Duration::ZERO);
        Client {
            call,
            workload: workload.clone(),
            router: Router::new(tm_count, index % tm_count),
            stamper: Stamper::new(index as u64),
            clock: Clock::default(),
            running: None,
            errands: None,
        }
    }

    /// Has the client commit a read of every key and then a write, in place of its random work.
    pub(crate) fn give_errands(&mut self, world: &mut World) {
        let read_all = (0..self.workload.key_count).map(key).fold(Transaction::new(), Transaction::read);
        self.errands = Some(vec![self.draw(world).write(key(0), 0), read_all]);
        // Progress is not promised to a client that gives up sooner than the cluster can answer.
        (self.workload.timeout, self.workload.attempt_timeout) =
            (Duration::from_secs(10), Duration::from_secs(2));
        if self.running.is_none() {
            self.wait(world, Duration::ZERO);
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.running.is_none() && self.errands.as_ref().is_some_and(Vec::is_empty)
    }

    fn draw(&self, world: &mut World) -> Transaction {
        let Workload { key_count, width, read_only_share, locality, .. } = self.workload;
        let dice = &mut world.env.dice;
        let is_read_only = dice.random_bool(read_only_share);
        let reads = dice.random_range(usize::from(is_read_only)..=width);
        let writes = if is_read_only { 0 } else { dice.random_range(1..=width) };
        (0..reads + writes).fold(Transaction::new(), |transaction, position| {
            let own = 2 * self.call.client + dice.random_range(0..2);
            let key = key(if dice.random_bool(locality) {
                own % key_count
            } else {
                dice.random_range(0..key_count)
            });
            // Few values, so that the checker cannot lean on them.
            if position < reads {
                transaction.read(key)
            } else {
                transaction.write(key, dice.random_range(0..3))
            }
        })
    }

    fn wait(&mut self, world: &mut World, delay: Duration) {
        self.call.attempt += 1;
        world.set_alarm(self.call, delay);
    }

    pub(crate) fn handle(&mut self, world: &mut World, history: &mut History, news: ClientNews) {
        let (ClientNews::Answer(call, _) | ClientNews::Broken(call) | ClientNews::Alarm(call)) = news;
        if call != self.call {
            return;
        }
        let Some(running) = &mut self.running else { return self.begin(world, history) };
        if let Some(tm) = running.asked.take() {
            let failure = match news {
                ClientNews::Answer(_, Answer::Ended(outcome)) => {
                    running.attempts.handle_success(&mut self.router, tm);
                    return self.end(world, history, Arc::unwrap_or_clone(outcome).into());
                }
                ClientNews::Answer(_, Answer::BadStamp { expired: true, good_stamp_ns }) => {
                    self.stamper.handle_expired(world.now(), good_stamp_ns);
                    return self.end(world, history, Ending::Unknown);
                }
                ClientNews::Answer(_, Answer::BadStamp { expired: false, .. }) => {
                    self.stamper.handle_ahead();
                    Failure::Refused
                }
                ClientNews::Answer(..) | ClientNews::Broken(_) => Failure::Refused,
                ClientNews::Alarm(_) => Failure::Silent,
            };
            running.attempts.handle_failure(&mut self.router, world.now(), tm, failure);
        }
        self.attempt(world, history);
    }

    fn begin(&mut self, world: &mut World, history: &mut History) {
        let transaction = match &self.errands {
            None => self.draw(world),
            Some(errands) if errands.is_empty() => return,
            Some(errands) => errands[errands.len() - 1].clone(),
        };
        let id = self.stamper.next_id(world.now(), self.clock.read(world.now()).wall_ns);
        let (client, at_ns) = (format!("c{}", self.call.client), world.now().as_nanos() as u64);
        history
            .push(Record::Call { client, id, at_ns, transaction: transaction.clone() })
            .expect("the id is new");
        let attempts =
            Attempts::new(&self.router, world.now() + self.workload.timeout, self.workload.attempt_timeout);
        self.running = Some(Running { id, transaction, attempts, asked: None });
        self.attempt(world, history);
    }

    fn attempt(&mut self, world: &mut World, history: &mut History) {
        let running = self.running.as_mut().expect("a transaction is running");
        loop {
            match running.attempts.poll(&self.router, world.now()) {
                Next::Send(tm, _) if !world.is_up(ServerId::Tm(TmId(tm as u16))) && world.env.chance(0.8) => {
                    running.attempts.handle_failure(&mut self.router, world.now(), tm, Failure::NotSent);
                }
                Next::Send(tm, timeout) => {
                    let (id, transaction) = (running.id, running.transaction.clone());
                    running.asked = Some(tm);
                    self.wait(world, timeout);
                    return world.call(self.call, TmId(tm as u16), id, transaction);
                }
                Next::Pause(pause) => return self.wait(world, pause),
                Next::GiveUp { may_have_run } => {
                    world.env.coverage.hit(Path::ClientGivesUp);
                    return self.end(
                        world,
                        history,
                        if may_have_run { Ending::Unknown } else { Ending::Aborted },
                    );
                }
            }
        }
    }

    fn end(&mut self, world: &mut World, history: &mut History, ending: Ending) {
        let Running { id, transaction, .. } = self.running.take().expect("a transaction is running");
        if let (Some(errands), Ending::Committed { .. }) = (&mut self.errands, &ending) {
            errands.pop_if(|errand| *errand == transaction);
        }
        history
            .push(Record::End { id, at_ns: world.now().as_nanos() as u64, ending })
            .expect("the call is open");
        let longest =
            if world.env.chance(0.7) { Duration::from_millis(1) } else { self.workload.longest_pause };
        let pause = world.env.between((Duration::from_micros(1), longest));
        self.wait(world, pause);
    }
}
