//! Makes a client's calls, and records them.

use std::cell::{Cell, RefCell};

use dadtkv_core::{Transaction, TransactionId};
use dadtkv_history::Record;
use dadtkv_report::{Fact, READING_SUFFIX};

use super::{Host, Progress, Reply};

pub(super) struct Calls<'h, H> {
    pub(super) host: &'h H,
    last_tm: RefCell<Option<String>>,
    pub(super) answer_count: Cell<u64>,
    /// When the latest call of the history ended.
    pub(super) ended_ns: Cell<u64>,
}

impl<'h, H: Host> Calls<'h, H> {
    pub(super) fn new(host: &'h H) -> Self {
        Calls { host, last_tm: RefCell::default(), answer_count: Cell::default(), ended_ns: Cell::default() }
    }

    /// Makes a call that the history needs no line for, or that is about to get one.
    pub(super) async fn unrecorded(&self, id: TransactionId, transaction: &Transaction) -> Reply {
        let reply = self.host.call(id, transaction).await;
        if let Some(tm) = &reply.tm {
            self.answer_count.update(|count| count + 1);
            if self.last_tm.replace(Some(tm.clone())).as_ref() != Some(tm) {
                self.host.tell(Progress::Served(self.host.now_ns(), tm.clone()));
            }
        }
        reply
    }

    /// Puts what `call` does in the history. A call that is cut off has no end there, which makes it unknown.
    pub(super) async fn record(
        &self,
        client: &str,
        transaction: &Transaction,
        call: impl AsyncFnOnce(TransactionId) -> Reply,
    ) -> Reply {
        let (host, id, transaction) = (self.host, self.host.new_id(), transaction.clone());
        host.tell(Progress::Record(Record::Call {
            client: client.into(),
            id,
            at_ns: host.now_ns(),
            transaction,
        }));
        let (reply, at_ns) = (call(id).await, host.now_ns());
        self.ended_ns.set(at_ns);
        if let Some(cause) = reply.cause.clone() {
            host.tell(Progress::Fact(at_ns, Fact::Failed { id, cause }));
        }
        host.tell(Progress::Record(Record::End { id, at_ns, ending: reply.ending.clone() }));
        reply
    }

    /// Makes a reading step of an interactive transaction.
    pub(super) async fn read(&self, step: &Transaction) -> Reply {
        let client = format!("{}{READING_SUFFIX}", self.host.name());
        self.record(&client, step, async |id| self.unrecorded(id, step).await).await
    }

    /// Makes the call that ends a transaction.
    pub(super) async fn conclude(&self, transaction: &Transaction) -> Reply {
        self.record(self.host.name(), transaction, async |id| self.unrecorded(id, transaction).await).await
    }
}
