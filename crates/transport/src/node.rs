//! The state that the tasks of one server share, and how they all stop.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use dadtkv_core::ServerId;
use dadtkv_core::identity::{MemberId, is_outcast};
use dadtkv_storage::Directory;
use tokio::sync::{Notify, SetOnce};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::greeting::Credentials;
use crate::impairment::Impairment;
use crate::inbox::Intake;
use crate::link::Link;
use crate::socket::Listener;
use crate::throttle::Throttle;
use crate::{Error, Roster, Stage, lock};

pub(crate) struct Node {
    pub(crate) id: ServerId,
    pub(crate) member: MemberId,
    pub(crate) roster: Roster,
    /// Set once the charter is on disk, and not before.
    pub(crate) credentials: SetOnce<Credentials>,
    /// A founded peer has called, so a round of founding would now get somewhere.
    pub(crate) founded_peer: Notify,
    pub(crate) links: BTreeMap<ServerId, Link>,
    pub(crate) intake: Intake,
    pub(crate) stop: CancellationToken,
    pub(crate) drop_complaints: Throttle,
    /// The peers whose last word was that we belong to another cluster.
    estranged: Mutex<BTreeSet<ServerId>>,
    failure: Mutex<Option<Error>>,
}

/// Keeps a server running. Only the handles hold it, never the tasks, so dropping those stops the server.
/// The port and the directory are free as soon as that drop returns.
pub(crate) struct Running {
    pub(crate) node: Arc<Node>,
    pub(crate) listener: Listener,
    pub(crate) directory: Directory,
}

impl Node {
    pub(crate) fn new(id: ServerId, member: MemberId, roster: Roster, intake: Intake, stage: &Stage) -> Self {
        let link = |peer| (peer, Link::new(Impairment::new(stage.conditions.clone(), roster.name(peer))));
        Self {
            id,
            member,
            links: roster.servers().filter(|&peer| peer != id).map(link).collect(),
            roster,
            credentials: SetOnce::new(),
            founded_peer: Notify::new(),
            intake,
            stop: CancellationToken::new(),
            drop_complaints: Throttle::default(),
            estranged: Mutex::default(),
            failure: Mutex::default(),
        }
    }

    pub(crate) fn name(&self) -> &str {
        self.roster.name(self.id)
    }

    /// Runs a task until the server stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stop.child_token().run_until_cancelled_owned(task).in_current_span());
    }

    /// Notes whether the latest dial of `peer` met another cluster, and fails if too many did.
    pub(crate) fn set_estranged(&self, peer: ServerId, is_estranged: bool) {
        let mut estranged = lock(&self.estranged);
        if !is_estranged {
            estranged.remove(&peer);
        } else if estranged.insert(peer) && is_outcast(estranged.len(), self.links.len()) {
            let peers = estranged.iter().map(|&peer| self.roster.name(peer).to_owned()).collect();
            self.fail(Error::Stranger { name: self.name().to_owned(), peers });
        }
    }

    pub(crate) fn fail(&self, error: Error) {
        tracing::error!(server = self.name(), "{error}");
        lock(&self.failure).get_or_insert(error);
        self.shut_down();
    }

    pub(crate) fn take_failure(&self) -> Error {
        lock(&self.failure).take().unwrap_or(Error::Stopped)
    }

    fn shut_down(&self) {
        self.stop.cancel();
        self.links.values().for_each(Link::shut_down);
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.listener.close();
        self.node.shut_down();
    }
}
