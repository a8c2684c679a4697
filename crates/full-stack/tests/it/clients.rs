//! Users of the client library, and the history that they leave.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use dadtkv_client::{Client, Options, StatusQuery, TierStatus, TmStatus, Transaction, TransactionId, status};
use dadtkv_history::{Ending, Record};
use dadtkv_transport::machine::wall_time;
use futures_util::future::join_all;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use crate::machine::endpoint;
use crate::plan::{SeededRng, Workload, pick};

/// What the users of one run share. They are all on one host, so the order of records is that of time.
#[derive(Default)]
pub(crate) struct Users {
    pub(crate) records: RefCell<Vec<Record>>,
    /// Once set, each user commits a write and a read of every key, and stops.
    pub(crate) is_calm: Cell<bool>,
    last_ns: Cell<u64>,
}

/// A client that starts with the TM at `home`, counting round.
pub(crate) fn client(tms: &[String], home: usize, attempt_timeout: Duration) -> Client {
    let mut options = Options::default();
    options.first = Some(tms[home % tms.len()].clone());
    options.attempt_timeout = attempt_timeout;
    Client::with_options(tms.iter().map(|tm| endpoint(tm)).collect(), options).unwrap()
}

impl Users {
    pub(crate) async fn run(self: Rc<Self>, tms: Vec<String>, workload: Workload, seed: u64) {
        let mut rng = SeededRng::seed_from_u64(seed);
        let user = |index| {
            let client = client(&tms, index, workload.attempt_timeout);
            self.run_one(index, client, workload, SeededRng::seed_from_u64(rng.random()))
        };
        join_all((0..workload.client_count).map(user)).await;
    }

    async fn run_one(&self, index: usize, client: Client, workload: Workload, mut rng: SeededRng) {
        let keys: Vec<_> = (0..workload.key_count).map(|key| format!("k{key}")).collect();
        while !self.is_calm.get() {
            let mut transaction = Transaction::new().read(pick(&mut rng, &keys));
            for _ in 0..rng.random_range(0..3) {
                transaction = transaction.write(pick(&mut rng, &keys), rng.random_range(0..3));
            }
            self.transact(index, &client, &transaction).await;
            sleep(workload.pause.mul_f64(rng.random())).await;
        }
        let read_all = keys.iter().cloned().fold(Transaction::new(), Transaction::read);
        for last in [Transaction::new().write("k0", 0), read_all] {
            while !self.transact(index, &client, &last).await {
                sleep(workload.pause).await;
            }
        }
    }

    /// Runs and records a transaction. Returns whether it is known to have committed.
    pub(crate) async fn transact(&self, index: usize, client: &Client, transaction: &Transaction) -> bool {
        // The library's own ids come from the real clock.
        let at_ns = self.now_ns();
        let id = TransactionId { stamp_ns: at_ns, client: index as u64 };
        let call = Record::Call { client: format!("c{index}"), id, at_ns, transaction: transaction.clone() };
        self.records.borrow_mut().push(call);
        let result = client.transact_as(id, transaction).await;
        tracing::debug!("c{index}: {transaction:?} gave {result:?}");
        let ending = match result {
            Ok(outcome) => outcome.into(),
            Err(error) if error.may_have_run() => Ending::Unknown,
            Err(_) => Ending::Aborted(None),
        };
        let is_committed = matches!(ending, Ending::Committed { .. });
        self.records.borrow_mut().push(Record::End { id, at_ns: self.now_ns(), ending });
        is_committed
    }

    /// The time for the history. It is never the same twice, since the checker would take calls with equal times to
    /// overlap.
    fn now_ns(&self) -> u64 {
        self.last_ns.update(|last_ns| (last_ns + 1).max(wall_time().as_nanos() as u64));
        self.last_ns.get()
    }
}

/// Waits until these servers of one tier are all ready and agree: TMs on their entries and their store, LMs on
/// their leader and their queue.
pub(crate) async fn agreement(servers: Vec<String>) {
    let mut query = StatusQuery::default();
    query.digest = true;
    loop {
        let views = join_all(servers.iter().map(async |server| {
            let mut view = status(&endpoint(server), &query).await.ok().filter(|status| status.ready)?.tier;
            if let TierStatus::Tm(tm) = &mut view {
                *tm = replicated_part(tm);
            }
            Some(view)
        }));
        let views = views.await;
        if views.iter().all(|view| view.is_some() && *view == views[0]) {
            return;
        }
        tracing::info!("no agreement yet: {views:?}");
        sleep(Duration::from_millis(300)).await;
    }
}

/// Leaves out what is each TM's own, such as its leases and its count of commits.
fn replicated_part(status: &TmStatus) -> TmStatus {
    let TmStatus { key_count, items, applied, digest, undecided, store_bytes, .. } = status.clone();
    let mut part = TmStatus::default();
    (part.key_count, part.items, part.store_bytes) = (key_count, items, store_bytes);
    (part.applied, part.digest, part.undecided) = (applied, digest, undecided);
    part
}
