//! An application: it makes up transactions, one-shot and interactive, and runs them one after another.

use std::time::Duration;

use dadtkv_core::retry::{pause_after_conflict, slot_allowance};
use dadtkv_core::{AbortCause, Age, Change, Details, KeyRange, Transaction, Value};
use dadtkv_history::{Ending, History};
use rand::RngExt;

use crate::caller::{Caller, Progress};
use crate::plan::{Plan, ProgressRules};
use crate::session::Statement;
use crate::workload::{Draw, Workload, key};
use crate::{ClientNews, Operation, RarePath, Session, SessionStep, World};

/// The longest pause between two transactions of a rival.
const RIVALS_PAUSE: Duration = Duration::from_millis(100);

/// Without a quorum of right clocks, two partitions may rank two transactions in opposite orders for good. A client then gives
/// its random work up after so many conflicts, as the library does after a minute.
const CONFLICTS_WITHOUT_CLOCKS: u32 = 20;

#[derive(Clone, Debug)]
enum Task {
    OneShot(Transaction),
    Idempotent(Box<SessionStep>),
    Interactive(Vec<Statement>),
}

/// An interactive transaction under way.
struct Open {
    statements: Vec<Statement>,
    session: Session,
    /// Whether the transaction waits in line after a conflict.
    takes_turns: bool,
    /// The step that has to commit before the attempt begins.
    turn: Option<Transaction>,
    /// How many of the statements this attempt has begun.
    begun: usize,
    conflicts: u32,
}

impl Open {
    /// Takes the end of a step. Returns the pause before the next one, unless the transaction is over.
    fn finish(
        &mut self,
        world: &mut World,
        step: &SessionStep,
        ending: &Ending,
        details: Details,
        longest_thought: Duration,
    ) -> Option<Duration> {
        const MOMENT: Duration = Duration::from_micros(1);
        if self.statements[..self.begun].last() == Some(&Statement::Basic(Operation::Abort)) {
            return None;
        }
        self.session.finish_with(&step.sent, ending, details);
        match ending {
            Ending::Committed { .. } => {
                self.turn = None;
                return (self.begun < self.statements.len())
                    .then(|| world.env.between((MOMENT, longest_thought)));
            }
            // A full store would abort the transaction every time.
            Ending::Unknown | Ending::Aborted(None | Some((AbortCause::StoreFull { .. }, _))) => return None,
            Ending::Aborted(Some((AbortCause::Untracked, _))) => {
                self.begun -= 1;
                return Some(MOMENT);
            }
            Ending::Aborted(_) if self.turn.is_some() => world.env.coverage.hit(RarePath::TurnWaits),
            Ending::Aborted(Some((AbortCause::ConditionFailed { .. }, _)))
                if self.conflicts == 0
                    && let Some(next) = self.session.second_try() =>
            {
                self.session = next
            }
            Ending::Aborted(Some((cause, _))) if self.takes_turns => {
                (self.session, self.turn) = self.session.next_attempt_in_line(cause)
            }
            Ending::Aborted(_) => self.session = self.session.next_attempt(),
        }
        (self.begun, self.conflicts) = (0, self.conflicts + 1);
        Some(pause_after_conflict(self.conflicts, world.env.rng.random()) + MOMENT)
    }

    /// The next step, unless the transaction needs no more.
    fn next_step(&mut self) -> Option<SessionStep> {
        if let Some(turn) = &self.turn {
            return Some(turn.clone().into());
        }
        self.statements[self.begun..].iter().find_map(|statement| {
            self.begun += 1;
            self.session.begin_statement(statement)
        })
    }
}

pub(crate) struct Client {
    index: usize,
    /// The seed of the run.
    seed: u64,
    workload: Workload,
    pub(crate) caller: Caller,
    open: Option<Open>,
    rules: ProgressRules,
    /// The length of a slot, or zero without per-slot epochs.
    slot_length: Duration,
    /// The client runs each of these until it commits, last first, before it does anything else.
    final_tasks: Vec<Task>,
    is_on_final_task: bool,
    pub(crate) pace: Pace,
}

/// How much random work a client does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pace {
    /// The client works in bursts.
    Bursts,
    /// The client works steadily, as a rival of those that have yet to get through.
    Rival,
    Stopped,
}

impl Client {
    pub(crate) fn new(world: &mut World, index: usize, plan: &Plan) -> Self {
        let workload = plan.workload.clone();
        let mut caller = Caller::new(world, index, workload.timeout, workload.attempt_timeout);
        caller.wait(world, plan.restore.map_or(Duration::ZERO, |restore| restore.head_start));
        let (rules, final_tasks) = (plan.progress_rules(), Vec::new());
        Client {
            index,
            seed: plan.setup.seed,
            workload,
            caller,
            open: None,
            rules,
            slot_length: plan.slot_length.unwrap_or_default(),
            final_tasks,
            is_on_final_task: false,
            pace: Pace::Bursts,
        }
    }

    /// Has the client commit one transaction of each kind, in place of its random work. Its writes are deletions if the
    /// store `may_be_full`.
    pub(crate) fn give_final_tasks(&mut self, world: &mut World, may_be_full: bool) {
        let mut read_all = (0..self.workload.key_count).map(key).fold(Transaction::new(), Transaction::read);
        read_all.scan = (self.workload.scan_share > 0.0).then(KeyRange::all);
        let value = (!may_be_full).then_some(Value::from(1));
        let write =
            Transaction::new().read(key(0)).change(key(0), value.clone().map_or(Change::Delete, Change::Put));
        self.final_tasks = vec![Task::OneShot(write), Task::OneShot(read_all)];
        if self.workload.interactive_share > 0.0 {
            let operations = [Operation::Read(key(0)), Operation::Write(key(0), value), Operation::Commit];
            self.final_tasks.push(Task::Interactive(operations.map(Statement::Basic).into()));
        }
        // Progress is not promised to a client that gives up sooner than the cluster can answer. These are the times of
        // the clients of `control run`.
        let allowance = slot_allowance(self.slot_length, world.partitions().count());
        (self.caller.timeout, self.caller.attempt_timeout) =
            (Duration::from_secs(10).max(2 * allowance), Duration::from_secs(2) + allowance);
        if self.caller.is_idle() {
            self.caller.wait(world, Duration::ZERO);
        }
    }

    /// Sets the clock right. An open transaction has its age from the wrong one, and is abandoned.
    pub(crate) fn correct_clock(&mut self) {
        let clock = std::mem::take(&mut self.caller.clock);
        self.open.take_if(|_| clock.wall_us != 0);
    }

    pub(crate) fn final_task_count(&self) -> usize {
        self.final_tasks.len()
    }

    /// Whether the client has stopped, and has nothing under way.
    pub(crate) fn has_stopped(&self) -> bool {
        self.pace == Pace::Stopped && self.open.is_none() && self.caller.is_idle()
    }

    pub(crate) fn handle(&mut self, world: &mut World, history: &mut History, news: ClientNews) {
        let (step, ending) = match self.caller.handle(world, history, news) {
            None => return,
            Some(Progress::Awake) => return self.proceed(world, history),
            Some(Progress::Ended(step, ending)) => (step, ending),
        };
        let has_committed = matches!(ending, Ending::Committed { .. });
        let has_no_ranks = world.partitions().count() > 1 && !world.env.clocks.has_right_quorums();
        if has_no_ranks && !self.is_on_final_task && !has_committed {
            self.open.take_if(|open| open.conflicts >= CONFLICTS_WITHOUT_CLOCKS);
        }
        if let Some(open) = &mut self.open
            && let Some(pause) = open.finish(
                world,
                &step,
                &ending,
                self.caller.details.take().unwrap_or_default(),
                self.workload.longest_thought,
            )
        {
            return self.caller.wait(world, pause);
        }
        if self.is_on_final_task {
            if !has_committed && !self.is_through_unheard(world, &step, &ending) {
                return self.repeat_final_task(world);
            }
            self.final_tasks.pop();
        }
        self.rest(world);
    }

    /// A TM that keeps hardly any outcomes can only say "unknown" to the retry of a write that got through.
    fn is_through_unheard(&self, world: &World, step: &SessionStep, ending: &Ending) -> bool {
        let auditor = &world.env.auditor;
        let got_through = |&(id, _): &(_, _)| {
            auditor.has_committed(id) || (self.caller.has_expired && auditor.is_durable(id))
        };
        self.rules.has_few_records
            && *ending == Ending::Unknown
            && !step.sent.is_read_only()
            && self.caller.unknown.last().is_some_and(got_through)
    }

    fn repeat_final_task(&mut self, world: &mut World) {
        // A restart keeps the age. With a new one, the oldest would wait for its own abandoned claims.
        match self.open.as_mut().filter(|_| self.caller.has_expired) {
            Some(open) => (open.session, open.turn, open.begun) = (open.session.next_attempt(), None, 0),
            None => self.open = None,
        }
        // With room for hardly any retry records, competing transactions make each other's ids expire. Only less
        // contention helps then.
        let longest = Duration::from_millis(if self.rules.has_few_records { 8000 } else { 10 });
        let pause = world.env.between((Duration::from_micros(1), longest));
        self.caller.wait(world, pause);
    }

    fn rest(&mut self, world: &mut World) {
        self.open = None;
        let longest = match self.pace {
            _ if self.workload.has_readers && self.index > 0 => Duration::from_millis(1),
            Pace::Rival if self.final_tasks.is_empty() => RIVALS_PAUSE,
            _ if world.env.chance(0.7) => Duration::from_millis(1),
            _ => self.workload.longest_pause,
        };
        let pause = world.env.between((Duration::from_micros(1), longest));
        self.caller.wait(world, pause);
    }

    /// Makes the next call of the open transaction, or else of a new one.
    fn proceed(&mut self, world: &mut World, history: &mut History) {
        if self.open.is_none() {
            match self.next_task(world) {
                None => return,
                Some(Task::OneShot(transaction)) => {
                    self.caller.begin(world, history, transaction.into());
                    if self.pace == Pace::Bursts && world.env.chance(self.workload.reuse_share) {
                        let second = self.draw(world).second_request();
                        self.caller.reuse_id(world, second);
                    }
                    return;
                }
                Some(Task::Idempotent(step)) => return self.caller.begin(world, history, *step),
                Some(Task::Interactive(statements)) => {
                    let age = Age(self.caller.new_id(world));
                    let (workspace, takes_turns) = self.draw(world).workspace(age);
                    self.open = Some(Open {
                        statements,
                        session: Session::on(workspace),
                        takes_turns,
                        turn: None,
                        begun: 0,
                        conflicts: 0,
                    });
                }
            }
        }
        match self.open.as_mut().and_then(Open::next_step) {
            Some(step) => self.caller.begin(world, history, step),
            None => self.rest(world),
        }
    }

    fn draw<'a>(&'a self, world: &'a mut World) -> Draw<'a> {
        Draw {
            workload: &self.workload,
            client: self.index,
            may_extend: world.takes_extensions(),
            rng: &mut world.env.rng,
        }
    }

    fn next_task(&mut self, world: &mut World) -> Option<Task> {
        self.is_on_final_task = !self.final_tasks.is_empty();
        if self.is_on_final_task || self.pace == Pace::Stopped {
            return self.final_tasks.last().cloned();
        }
        let is_interactive = world.env.chance(self.workload.interactive_share);
        let mut draw = self.draw(world);
        if let Some(step) = draw.idempotent(self.seed) {
            return Some(Task::Idempotent(Box::new(step)));
        }
        Some(match is_interactive || draw.is_reader() {
            true => Task::Interactive(draw.interactive()),
            false => Task::OneShot(draw.one_shot()),
        })
    }
}
