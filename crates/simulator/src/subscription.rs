//! A watch as the network sees it: the shipping [`Watcher`], whose requests go to one TM.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dadtkv_core::watch::{Cursor, Reply, WatchError, Watcher};
use dadtkv_core::{KeyRange, PartitionId, TmId};

use crate::{CallId, World};

/// How long a request may go without a reply before its TM counts as lost.
const SILENCE: Duration = Duration::from_secs(8);

/// One watch at one TM. To move a watch, subscribe anew from its cursor.
pub struct Subscription {
    client: usize,
    tm: TmId,
    watcher: Watcher,
    asked: BTreeMap<CallId, PartitionId>,
    pub(crate) partitions: BTreeSet<PartitionId>,
}

impl Subscription {
    /// Begins to watch `range` at `tm`, from a cursor or else from now.
    pub fn new(world: &mut World, client: usize, tm: TmId, range: KeyRange, after: Option<Cursor>) -> Self {
        let watcher = Watcher::new(world.partitions().placement(), range, after);
        let mut it =
            Subscription { client, tm, watcher, asked: BTreeMap::new(), partitions: BTreeSet::new() };
        it.ask(world);
        it
    }

    /// Asks for more changes of each partition that has replied.
    pub fn ask(&mut self, world: &mut World) {
        while let Some(request) = self.watcher.poll_request() {
            let partition = request.partition;
            let call = world.watch(self.client, self.tm, request);
            world.set_alarm(call, SILENCE);
            self.asked.insert(call, partition);
            self.partitions.insert(partition);
        }
    }

    /// Takes news of `call`, and returns what the client is told. Nothing more comes from that partition until the client
    /// [asks](Self::ask).
    pub fn handle(&mut self, world: &mut World, call: CallId) -> Option<Reply> {
        let partition = self.asked.remove(&call)?;
        let reply = world.env.changes.take().unwrap_or(Err(WatchError::Unavailable));
        let told = self.watcher.handle_reply(partition, reply).transpose();
        if told.is_none() {
            self.ask(world);
        }
        told
    }
}
