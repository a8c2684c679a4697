//! Records a test's transactions as a history, and has it judged.
//!
//! Every transaction reads what it overwrites, and a last one reads every key. So a write that is lost or
//! applied twice changes some answer, and the checker finds it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::convert::Infallible;
use std::path::PathBuf;

use dadtkv_client::{Client, Error, Key, Outcome, Transaction};
use dadtkv_history::{Ending, History, Record, Writer, now_ns};
use futures_util::future::join_all;

use super::{Site, until};

pub(crate) struct Witness {
    path: PathBuf,
    writer: RefCell<Writer>,
    keys: RefCell<BTreeSet<Key>>,
    call_count: Cell<usize>,
    commit_count: Cell<usize>,
}

impl Witness {
    /// Makes a witness, which must see every write that the site's store ever gets.
    pub(crate) fn new(site: &Site) -> Witness {
        let path = site.path("witness.jsonl");
        let writer = RefCell::new(Writer::create(&path).unwrap());
        Witness { path, writer, keys: RefCell::default(), call_count: 0.into(), commit_count: 0.into() }
    }

    /// Runs a transaction that must commit. If the future is dropped, the call counts as unknown.
    pub(crate) async fn commit(&self, client: &Client, transaction: Transaction) {
        self.attempt(client, transaction).await.unwrap_or_else(|error| panic!("{error}"));
    }

    /// Runs a transaction that may fail, but must not be aborted.
    pub(crate) async fn attempt(&self, client: &Client, transaction: Transaction) -> Result<(), Error> {
        let id = client.new_id();
        self.keys.borrow_mut().extend(transaction.keys().cloned());
        let call =
            Record::Call { client: "test".into(), id, at_ns: now_ns(), transaction: transaction.clone() };
        self.writer.borrow_mut().write(&call).unwrap();
        let result = client.transact_as(id, &transaction).await;
        let ending = match &result {
            Ok(outcome @ Outcome::Committed { .. }) => Ending::from(outcome.clone()),
            Ok(aborted) => panic!("{aborted:?}"),
            Err(error) if error.may_have_run() => Ending::Unknown,
            Err(_) => Ending::Aborted(None),
        };
        self.writer.borrow_mut().write(&Record::End { id, at_ns: now_ns(), ending }).unwrap();
        result.map(|_| self.commit_count.update(|count| count + 1))
    }

    /// Reads `keys`, and writes a new value to them all.
    pub(crate) async fn overwrite(&self, client: &Client, keys: &[&str]) {
        self.call_count.update(|count| count + 1);
        let value = self.call_count.get() as i64;
        self.commit(client, keys.iter().fold(Transaction::new(), |it, &key| it.read(key).write(key, value)))
            .await;
    }

    /// Keeps each of `clients` busy until `faults` ends. Every other transaction is on a key that all share.
    pub(crate) async fn work_during<T>(&self, clients: &[Client], faults: impl Future<Output = T>) -> T {
        let work = async |(index, client): (usize, &Client)| -> Infallible {
            let own = format!("own-{index}");
            loop {
                self.overwrite(client, &[&own, "shared"]).await;
                self.overwrite(client, &[&own]).await;
            }
        };
        tokio::select! {
            result = faults => result,
            _ = join_all(clients.iter().enumerate().map(work)) => panic!("there is no client"),
        }
    }

    /// Waits for `count` more commits.
    pub(crate) async fn commits(&self, count: usize) {
        let goal = self.commit_count.get() + count;
        until("more commits", async || self.commit_count.get() >= goal).await;
    }

    /// Reads every key through `client`, and checks the history so far.
    pub(crate) async fn judge(&self, client: &Client) {
        let read_all = self.keys.borrow().iter().fold(Transaction::new(), Transaction::read);
        self.commit(client, read_all).await;
        self.writer.borrow_mut().flush().unwrap();
        let verdict = History::read(&self.path).unwrap().check();
        assert!(verdict.is_strictly_serializable(), "{verdict}");
    }
}
