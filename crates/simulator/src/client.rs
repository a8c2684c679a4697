//! An application: it makes up transactions, one-shot and interactive, and runs them one after another.

use std::time::Duration;

use dadtkv_core::retry::pause_after_conflict;
use dadtkv_core::{Age, KeyRange, Transaction};
use dadtkv_history::{Ending, History};
use rand::RngExt;

use crate::caller::{Caller, Progress};
use crate::workload::{Draw, Workload, key};
use crate::{ClientNews, Operation, Session, World};

#[derive(Clone, Debug)]
enum Task {
    OneShot(Transaction),
    Interactive(Vec<Operation>),
}

/// An interactive transaction under way.
struct Open {
    operations: Vec<Operation>,
    session: Session,
    /// How many of the operations this attempt has begun.
    begun: usize,
    conflicts: u32,
}

pub(crate) struct Client {
    index: usize,
    workload: Workload,
    pub(crate) caller: Caller,
    open: Option<Open>,
    /// If there is a list, the client runs each of these until it commits, last first, and then stops.
    final_tasks: Option<Vec<Task>>,
    is_on_final_task: bool,
}

impl Client {
    pub(crate) fn new(world: &mut World, index: usize, workload: &Workload) -> Self {
        let mut caller = Caller::new(world, index, workload.timeout, workload.attempt_timeout);
        caller.wait(world, Duration::ZERO);
        Client {
            index,
            workload: workload.clone(),
            caller,
            open: None,
            final_tasks: None,
            is_on_final_task: false,
        }
    }

    /// Has the client commit one transaction of each kind, in place of its random work.
    pub(crate) fn give_final_tasks(&mut self, world: &mut World) {
        let mut read_all = (0..self.workload.key_count).map(key).fold(Transaction::new(), Transaction::read);
        read_all.scan = (self.workload.scan_share > 0.0).then(KeyRange::all);
        let mut final_tasks =
            vec![Task::OneShot(Transaction::new().read(key(0)).write(key(0), 0)), Task::OneShot(read_all)];
        if self.workload.interactive_share > 0.0 {
            let write = Operation::Write(key(0), Some(1.into()));
            final_tasks.push(Task::Interactive(vec![Operation::Read(key(0)), write, Operation::Commit]));
        }
        self.final_tasks = Some(final_tasks);
        // Progress is not promised to a client that gives up sooner than the cluster can answer.
        (self.caller.timeout, self.caller.attempt_timeout) =
            (Duration::from_secs(10), Duration::from_secs(2));
        if self.caller.is_idle() {
            self.caller.wait(world, Duration::ZERO);
        }
    }

    pub(crate) fn final_task_count(&self) -> usize {
        self.final_tasks.as_ref().map_or(0, Vec::len)
    }

    pub(crate) fn handle(&mut self, world: &mut World, history: &mut History, news: ClientNews) {
        let (step, ending) = match self.caller.handle(world, history, news) {
            None => return,
            Some(Progress::Awake) => return self.proceed(world, history),
            Some(Progress::Ended(step, ending)) => (step, ending),
        };
        let has_committed = matches!(ending, Ending::Committed { .. });
        if let Some(open) =
            self.open.as_mut().filter(|open| open.operations[open.begun - 1] != Operation::Abort)
        {
            open.session.finish(&step.sent, &ending);
            if let Ending::Aborted(Some(_)) = ending {
                (open.session, open.begun, open.conflicts) =
                    (open.session.next_attempt(), 0, open.conflicts + 1);
                let pause = pause_after_conflict(open.conflicts, world.env.rng.random());
                return self.caller.wait(world, pause + Duration::from_micros(1));
            }
            if has_committed && open.begun < open.operations.len() {
                return self.caller.wait(world, Duration::from_micros(1));
            }
        }
        if let Some(final_tasks) = self.final_tasks.as_mut().filter(|_| self.is_on_final_task) {
            // A TM that keeps no records can only say "unknown" to the retry of a write that got through.
            let (auditor, has_expired) = (&world.env.auditor, self.caller.has_expired);
            let is_unheard = |&(id, _): &(_, _)| {
                let got_through = auditor.has_committed(id) || (has_expired && auditor.is_durable(id));
                ending == Ending::Unknown && !step.sent.is_read_only() && got_through
            };
            if !has_committed && !self.caller.unknown.last().is_some_and(is_unheard) {
                // A restart keeps the age. With a new one, the oldest would wait for its own abandoned claims.
                match self.open.as_mut().filter(|_| has_expired) {
                    Some(open) => (open.session, open.begun) = (open.session.next_attempt(), 0),
                    None => self.open = None,
                }
                // With room for hardly any retry records, competing transactions make each other's ids expire.
                // Only less contention helps then.
                let pause = world.env.between((Duration::from_micros(1), Duration::from_secs(8)));
                return self.caller.wait(world, pause);
            }
            final_tasks.pop();
        }
        self.rest(world);
    }

    fn rest(&mut self, world: &mut World) {
        self.open = None;
        let longest =
            if world.env.chance(0.7) { Duration::from_millis(1) } else { self.workload.longest_pause };
        let pause = world.env.between((Duration::from_micros(1), longest));
        self.caller.wait(world, pause);
    }

    /// Makes the next call of the open transaction, or else of a new one.
    fn proceed(&mut self, world: &mut World, history: &mut History) {
        if self.open.is_none() {
            match self.next_task(world) {
                None => return,
                Some(Task::OneShot(transaction)) => {
                    return self.caller.begin(world, history, transaction.into());
                }
                Some(Task::Interactive(operations)) => {
                    let age = Age(self.caller.new_id(world));
                    self.open = Some(Open { operations, session: Session::new(age), begun: 0, conflicts: 0 });
                }
            }
        }
        let Some(Open { operations, session, begun, .. }) = &mut self.open else { return };
        while let Some(operation) = operations.get(*begun) {
            *begun += 1;
            if let Some(step) = session.begin(operation) {
                return self.caller.begin(world, history, step);
            }
        }
        self.rest(world);
    }

    fn next_task(&mut self, world: &mut World) -> Option<Task> {
        self.is_on_final_task = self.final_tasks.is_some();
        if let Some(final_tasks) = &self.final_tasks {
            return final_tasks.last().cloned();
        }
        let is_interactive = world.env.chance(self.workload.interactive_share);
        let mut draw = Draw { workload: &self.workload, client: self.index, rng: &mut world.env.rng };
        Some(if is_interactive {
            Task::Interactive(draw.interactive())
        } else {
            Task::OneShot(draw.one_shot())
        })
    }
}
