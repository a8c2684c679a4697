//! The steps of a script's interactive transaction. They are those of the library, made here so that each is in the history.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use dadtkv_core::retry::RENEWAL;
use dadtkv_core::{Age, Key, Test, Transaction, Value, Workspace};
use dadtkv_history::Ending;
use futures_util::future::select;

use super::calls::Calls;
use super::{Host, Outcome, Reply};
use crate::accounts::{Accounts, Keys};

/// Keeps the claims of an open transaction from expiring.
pub(super) struct Renewal {
    step: Transaction,
    due_ns: Cell<u64>,
}

impl Renewal {
    /// Never ends. A renewal that fails costs only fairness.
    pub(super) async fn run(&self, host: &impl Host) -> std::convert::Infallible {
        loop {
            host.sleep(Duration::from_nanos(self.due_ns.get().saturating_sub(host.now_ns()))).await;
            let due_ns = host.now_ns() + RENEWAL.as_nanos() as u64;
            host.call(host.new_id(), &self.step).await;
            self.due_ns.set(due_ns);
        }
    }
}

pub(super) struct Steps<'h, H> {
    calls: Rc<Calls<'h, H>>,
    workspace: Workspace,
    pub(super) renewal: Rc<Renewal>,
    /// What each account held before the transaction.
    found: BTreeMap<Key, i64>,
    /// Whether a TM has aborted a step, which drops the claims, or none has answered one, so that none can be told to.
    has_lost: bool,
}

impl<'h, H: Host> Steps<'h, H> {
    pub(super) fn begin(calls: Rc<Calls<'h, H>>) -> Self {
        let workspace = Workspace::new(Age(calls.host.new_id()));
        let due_ns = Cell::new(calls.host.now_ns() + RENEWAL.as_nanos() as u64);
        let renewal = Rc::new(Renewal { step: workspace.renew_step(), due_ns });
        Steps { calls, workspace, renewal, found: BTreeMap::new(), has_lost: false }
    }

    pub(super) fn commit_step(&self) -> Transaction {
        self.workspace.commit_step()
    }

    /// The ending of a step that committed.
    fn accept(&mut self, reply: Reply) -> Result<Ending, String> {
        self.has_lost = reply.tm.is_none() || matches!(reply.ending, Ending::Aborted(Some(_)));
        reply.cause.map_or(Ok(reply.ending), Err)
    }

    /// Claims that cannot be dropped soon expire by themselves.
    pub(super) async fn drop_claims(&self) {
        if !self.has_lost {
            let (host, step) = (self.calls.host, self.workspace.abort_step());
            select(Box::pin(host.call(host.new_id(), &step)), Box::pin(host.sleep(3 * RENEWAL))).await;
        }
    }
}

impl<H: Host> Keys for Steps<'_, H> {
    async fn get(&mut self, key: &Key) -> Result<Option<Value>, String> {
        if let Some(step) = self.workspace.read_step(std::slice::from_ref(key)) {
            self.workspace.check_room(&step).map_err(|oversize| oversize.to_string())?;
            let reply = self.calls.read(&step).await;
            if let Ending::Committed { reads, .. } = self.accept(reply)? {
                self.found.extend(
                    reads.iter().flatten().filter_map(|it| Some((key.clone(), it.value.as_integer()?))),
                );
                self.workspace.handle_read(step, reads);
            }
        }
        Ok(self.workspace.lookup(key).flatten().cloned())
    }

    async fn put(&mut self, key: &Key, value: i64) -> Result<(), String> {
        let value = Value::from(value);
        if let Some(step) =
            self.workspace.write_step(key, Some(&value)).map_err(|oversize| oversize.to_string())?
        {
            let reply = self.calls.unrecorded(self.calls.host.new_id(), &step).await;
            self.accept(reply)?;
        }
        self.workspace.handle_write(key.clone(), Some(value));
        Ok(())
    }
}

impl<H: Host> Accounts<Steps<'_, H>> {
    /// Sends the commit. An overdrawn account adds the condition that it had enough, which its partition then vetoes.
    pub(super) async fn commit(&self) -> Reply {
        let (Steps { calls, found, .. }, mut step) = (&self.keys, self.keys.commit_step());
        let Some(cause) = self.veto() else { return calls.conclude(&step).await };
        for (account, balance) in &self.overdrawn {
            let needed = i128::from(found.get(account).copied().unwrap_or(0)).saturating_sub(*balance);
            let Ok(needed) = i64::try_from(needed) else { return self.abort(Some(cause)).await };
            step = step.require(account, Test::AtLeast(needed));
        }
        let has_committed = |reply: &Reply| Outcome::from(&reply.ending) == Outcome::Committed;
        let vetoed = |reply: Reply| match reply.ending {
            _ if has_committed(&reply) => reply,
            Ending::Unknown => Reply::unanswered(false, cause),
            _ => Reply { cause: Some(cause), ..reply },
        };
        calls.record(calls.host.name(), &step, async |id| vetoed(calls.unrecorded(id, &step).await)).await
    }

    /// Ends the transaction at the client. The history gets its commit as a call that was never sent.
    pub(super) async fn abort(&self, cause: Option<String>) -> Reply {
        self.keys.drop_claims().await;
        let (calls, reply) = (&self.keys.calls, Reply { ending: Ending::Aborted(None), cause, tm: None });
        calls.record(calls.host.name(), &self.keys.commit_step(), async |_| reply).await
    }
}
