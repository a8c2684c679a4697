//! Carries out a script's lines, one after another.

use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use dadtkv_core::{Key, Transaction, Value};
use dadtkv_history::Ending;
use dadtkv_scenario::{Command, Expected, Program, ProgramLine, Statement, Variables, puts};
use futures_util::FutureExt;
use futures_util::future::{Either, select};

use super::calls::Calls;
use super::interactive::{Renewal, Steps};
use super::{Finished, Host, Outcome, Progress, Reply, Test};
use crate::accounts::{Accounts, Refusal};

/// How long a client that is told to stop lets its last call go on.
const GRACE: Duration = Duration::from_millis(500);
/// The wait after a pass that no TM has answered. Such a pass may take no time at all, and the next would be the same.
const IDLE_PASS: Duration = Duration::from_millis(1);

/// A transaction between its `BEGIN` and its end.
struct Open<'h, H> {
    accounts: Accounts<Steps<'h, H>>,
    began_in: u32,
    /// The answers to the `BALANCE` lines.
    balances: Vec<(Key, Option<Value>)>,
}

pub(crate) struct Player<'h, H> {
    calls: Rc<Calls<'h, H>>,
    variables: Variables,
    /// How many times shorter waits are made.
    speed: f64,
    open: Option<Open<'h, H>>,
    /// Whether the transaction has ended early, so that its lines up to its `COMMIT` or `ABORT` are skipped.
    is_skipping: bool,
    last: Option<Finished>,
}

/// Gives the result of `work`, while `renewal` goes on beside it.
async fn beside<T>(work: impl Future<Output = T>, renewal: Option<Rc<Renewal>>, host: &impl Host) -> T {
    let Some(renewal) = renewal else { return work.await };
    match select(pin!(work), pin!(renewal.run(host))).await {
        Either::Left((result, _)) => result,
    }
}

impl<'h, H: Host> Player<'h, H> {
    pub(crate) fn new(host: &'h H, seed: u64, speed: f64) -> Self {
        let calls = Rc::new(Calls::new(host));
        Player { calls, variables: Variables::new(seed), speed, open: None, is_skipping: false, last: None }
    }

    /// Plays `program`, `once` or again and again, until it is done or `stop` comes.
    pub(crate) async fn play(&mut self, program: &Program, once: bool, stop: impl Future<Output = ()>) {
        let (host, mut stop) = (self.calls.host, pin!(stop.fuse()));
        let (mut lines, mut is_first) = (program.lines(), true);
        while !lines.is_empty() {
            let answer_count = self.calls.answer_count.get();
            if let Err(undone) = self.pass(lines, stop.as_mut()).await {
                return undone
                    .filter(|_| is_first)
                    .into_iter()
                    .for_each(|line| host.tell(Progress::Unfinished(line)));
            }
            (lines, is_first) = (if once { &[] } else { program.repeated_lines() }, false);
            if answer_count == self.calls.answer_count.get() {
                host.sleep(IDLE_PASS).await;
            }
        }
    }

    /// Fails if `stop` comes, with the first line that is left undone. A wait at the very end leaves none.
    async fn pass(
        &mut self,
        lines: &[ProgramLine],
        mut stop: impl Future<Output = ()> + Unpin,
    ) -> Result<(), Option<usize>> {
        let (host, mut is_stopped) = (self.calls.host, false);
        for (place, line) in lines.iter().enumerate() {
            is_stopped = is_stopped || (&mut stop).now_or_never().is_some();
            let Some(statement) = self.variables.evaluate(line) else { continue };
            let is_wait = matches!(statement, Statement::Command(Command::Wait(_)) | Statement::At(_));
            let undone = Some(line.number()).filter(|_| !is_wait || place + 1 < lines.len());
            // The last transaction is still tested once the client has been stopped.
            if is_stopped && !line.is_expectation() {
                return Err(undone);
            }
            let has_grace = matches!(statement, Statement::Command(Command::Transact(_)) | Statement::Commit);
            if let Either::Right(((), work)) =
                select(pin!(self.run(statement, line.number())), &mut stop).await
            {
                is_stopped = true;
                if !has_grace || matches!(select(work, pin!(host.sleep(GRACE))).await, Either::Right(_)) {
                    return Err(undone);
                }
            }
        }
        if is_stopped { Err(None) } else { Ok(()) }
    }

    /// Carries out one line.
    pub(crate) async fn step(&mut self, line: &ProgramLine) {
        if let Some(statement) = self.variables.evaluate(line) {
            self.run(statement, line.number()).await;
        }
    }

    /// Gives the result of `work`, and meanwhile keeps the claims of the open transaction.
    pub(crate) async fn keeping_claims<T>(&self, work: impl Future<Output = T>) -> T {
        beside(work, self.renewal(), self.calls.host).await
    }

    /// Takes note that `line` is refused. That aborts an open transaction, which could otherwise commit half a transfer.
    pub(crate) async fn handle_refused(&mut self, line: usize) {
        if let Some(open) = &self.open {
            let reply = open.accounts.abort(Some(format!("line {line} of the transaction is refused"))).await;
            self.is_skipping = true;
            self.finish_open(line, reply);
        }
    }

    /// Drops the claims of a transaction that the script has left open.
    pub(crate) async fn close(&mut self) {
        if let Some(open) = self.open.take() {
            open.accounts.keys.drop_claims().await;
        }
    }

    fn renewal(&self) -> Option<Rc<Renewal>> {
        self.open.as_ref().map(|open| open.accounts.keys.renewal.clone())
    }

    async fn run(&mut self, statement: Statement, line: usize) {
        let (renewal, host) = (self.renewal(), self.calls.host);
        beside(self.perform(statement, line), renewal, host).await
    }

    async fn perform(&mut self, statement: Statement, line: usize) {
        let host = self.calls.host;
        match statement {
            Statement::Command(Command::Transact(transaction)) => {
                let (began_in, reply) = (host.slot(), self.calls.conclude(&transaction).await);
                let items =
                    if let Ending::Committed { reads, .. } = &reply.ending { &reads[..] } else { &[] };
                let values = items.iter().map(|item| item.as_ref().map(|it| it.value.clone()));
                let reads = transaction.reads.iter().cloned().zip(values).collect();
                self.finish(line, began_in, reply, reads, &transaction);
            }
            Statement::Command(Command::Wait(wait)) => {
                host.sleep(Duration::try_from_secs_f64(wait.as_secs_f64() / self.speed).unwrap_or(wait)).await
            }
            Statement::Command(Command::Status) => {
                let rows = host.survey().await;
                host.tell(Progress::Status(host.now_ns(), rows));
            }
            Statement::At(slot) => host.await_slot(slot).await,
            Statement::Expect(expected) => self.test(&expected, line),
            Statement::Begin => {
                let accounts = Accounts::new(Steps::begin(self.calls.clone()));
                self.open = Some(Open { accounts, began_in: host.slot(), balances: Vec::new() });
            }
            Statement::Commit | Statement::Abort if self.is_skipping => self.is_skipping = false,
            statement => self.bank(statement, line).await,
        }
    }

    async fn bank(&mut self, statement: Statement, line: usize) {
        let Some(Open { accounts, balances, .. }) = &mut self.open else { return };
        let reply = match &statement {
            Statement::Commit => accounts.commit().await,
            Statement::Abort => accounts.abort(None).await,
            Statement::Deposit(account, _)
            | Statement::Withdraw(account, _)
            | Statement::Balance(account) => {
                let done = match statement {
                    Statement::Deposit(_, amount) => accounts.deposit(account, amount.into()).await,
                    Statement::Withdraw(_, amount) => accounts.withdraw(account, amount.into()).await,
                    _ => accounts.balance(account).await.map(|balance| {
                        balances
                            .push((account.clone(), Some(i64::try_from(balance).unwrap_or(i64::MIN).into())))
                    }),
                };
                let cause = match done {
                    Ok(()) => return,
                    Err(Refusal::NotFound) => format!("there is no account {account}"),
                    Err(Refusal::Other(cause)) => cause,
                };
                self.is_skipping = true;
                accounts.abort(Some(cause)).await
            }
            statement => unreachable!("{statement:?} is not a line of the bank"),
        };
        self.finish_open(line, reply);
    }

    fn finish_open(&mut self, line: usize, reply: Reply) {
        let Open { accounts, began_in, balances } = self.open.take().expect("the transaction was open");
        let reads = if Outcome::from(&reply.ending) == Outcome::Committed { balances } else { Vec::new() };
        self.finish(line, began_in, reply, reads, &accounts.keys.commit_step());
    }

    fn finish(
        &mut self,
        line: usize,
        began_in: u32,
        reply: Reply,
        reads: Vec<(Key, Option<Value>)>,
        sent: &Transaction,
    ) {
        let (Reply { ending, cause, tm }, at_ns) = (reply, self.calls.ended_ns.get());
        let writes = puts(sent).map(|(key, value)| (key.clone(), value.clone())).collect();
        let finished =
            Finished { at_ns, began_in, line, outcome: Outcome::from(&ending), cause, tm, reads, writes };
        self.calls.host.tell(Progress::Finished(self.last.insert(finished).clone()));
    }

    fn test(&self, expected: &Expected, line: usize) {
        if let Some(test) = self.last.as_ref().and_then(|last| Test::of_transaction(expected, last)) {
            let (at_ns, text) = (self.calls.host.now_ns(), format!("EXPECT {expected}"));
            self.calls.host.tell(Progress::Tested { at_ns, line, text, test });
        }
    }
}
