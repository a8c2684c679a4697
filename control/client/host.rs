//! A script's cluster and clock, on real connections.

use std::cell::Cell;
use std::time::Duration;

use dadtkv_client::{Client, Options, Transaction, TransactionId};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::output;
use crate::script::{Host, Progress, Reply, STATUS_LIMIT};
use crate::status::{self, Row};
use crate::target::Contact;

/// How often a client that no run supervises asks the servers for the slot that it waits for.
const SLOT_POLL: Duration = Duration::from_millis(25);

/// Runs a transaction under `id`.
pub(crate) async fn call(client: &Client, id: TransactionId, transaction: &Transaction) -> Reply {
    match client.execute_with_source(id, transaction).await {
        Ok((response, tm)) => Reply::answered(response.outcome.into(), &tm),
        Err(error) => Reply::unanswered(error.may_have_run(), error.to_string()),
    }
}

pub(super) struct RealHost<'a> {
    name: &'a str,
    client: Client,
    contacts: Vec<Contact>,
    /// The slots of the run that supervises the client, if one does.
    slots: Option<watch::Receiver<u32>>,
    /// Whether `AT` has found that the cluster plays no slots.
    lacks_slots: Cell<bool>,
    listener: Box<dyn Fn(Progress) + 'a>,
}

impl<'a> RealHost<'a> {
    pub(super) fn new(
        name: &'a str,
        client: Client,
        contacts: Vec<Contact>,
        slots: Option<watch::Receiver<u32>>,
        listener: impl Fn(Progress) + 'a,
    ) -> Self {
        RealHost {
            name,
            client,
            contacts,
            slots,
            lacks_slots: Cell::new(false),
            listener: Box::new(listener),
        }
    }

    async fn poll_servers_for(&self, slot: u32) {
        let mut heard_at = Instant::now();
        while !self.lacks_slots.get() {
            let cause = match status::latest_slot(&status::survey(&self.contacts, 0).await) {
                Some(latest) if latest >= slot => return,
                Some(0) => "the cluster plays no scenario",
                None if heard_at.elapsed() >= Options::default().timeout => "no server says which slot it is",
                latest => {
                    heard_at = latest.map_or(heard_at, |_| Instant::now());
                    tokio::time::sleep(SLOT_POLL).await;
                    continue;
                }
            };
            output::note(format_args!("warning: {cause}, so `AT` waits for nothing"));
            self.lacks_slots.set(true);
        }
    }
}

impl Host for RealHost<'_> {
    fn name(&self) -> &str {
        self.name
    }

    fn now_ns(&self) -> u64 {
        dadtkv_history::now_ns()
    }

    fn slot(&self) -> u32 {
        self.slots.as_ref().map_or(0, |slots| *slots.borrow())
    }

    fn new_id(&self) -> TransactionId {
        self.client.new_id()
    }

    async fn call(&self, id: TransactionId, transaction: &Transaction) -> Reply {
        call(&self.client, id, transaction).await
    }

    async fn sleep(&self, duration: Duration) {
        // Even a wait of nothing must let an order to stop through.
        tokio::task::yield_now().await;
        tokio::time::sleep(duration).await;
    }

    async fn await_slot(&self, slot: u32) {
        let Some(mut slots) = self.slots.clone() else { return self.poll_servers_for(slot).await };
        if slots.wait_for(|&latest| latest >= slot).await.is_err() {
            // The run is over, and that slot never comes.
            std::future::pending().await
        }
    }

    async fn survey(&self) -> Vec<Row> {
        status::rows(&status::survey(&self.contacts, STATUS_LIMIT).await)
    }

    fn tell(&self, progress: Progress) {
        (self.listener)(progress)
    }
}
