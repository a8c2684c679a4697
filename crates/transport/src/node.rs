//! The state that the tasks of one server share, how it follows changes of members, and how they all stop.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, Weak};

use dadtkv_core::ServerId;
use dadtkv_core::identity::{MemberId, is_outcast};
use dadtkv_core::level::Levels;
use dadtkv_core::membership::Membership;
use dadtkv_storage::Directory;
use tokio::sync::{Notify, SetOnce, watch};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::addresses::Addresses;
use crate::greeting::Credentials;
use crate::identity::Identity;
use crate::impairment::Impairment;
use crate::inbox::Intake;
use crate::levels::{self, LevelState};
use crate::lineage::Watermarks;
use crate::link::{self, Link};
use crate::listener::Listener;
use crate::throttle::Throttle;
use crate::{Conditions, Error, FaultInjection, Incoming, Member, Roster, Tls, lock};

pub(crate) struct Node {
    pub(crate) id: ServerId,
    pub(crate) name: String,
    pub(crate) member: MemberId,
    pub(crate) rosters: watch::Sender<Roster>,
    pub(crate) levels: LevelState,
    pub(crate) tls: Option<Tls>,
    /// Set once the charter is on disk, and not before.
    pub(crate) credentials: SetOnce<Credentials>,
    /// A founded peer has called, so a round of founding would now get somewhere.
    pub(crate) founded_peer: Notify,
    /// The watermarks are worth storing now.
    pub(crate) store_watermarks: Notify,
    pub(crate) intake: Intake,
    pub(crate) stop: CancellationToken,
    pub(crate) drop_warnings: Throttle,
    pub(crate) is_serving: watch::Sender<bool>,
    disk: Weak<Disk>,
    /// The link to each peer that has a directory. There are none before the founding.
    links: Mutex<BTreeMap<ServerId, Arc<Link>>>,
    conditions: watch::Receiver<Conditions>,
    /// The peers that refused our latest dial because we belong to another cluster.
    foreign_peers: Mutex<BTreeSet<ServerId>>,
    failure: Mutex<Option<Error>>,
}

/// Keeps a server running. Only the handles hold it, never the tasks, so dropping those stops the server.
/// The port and the directory are free as soon as that drop returns.
pub(crate) struct Running {
    pub(crate) node: Arc<Node>,
    listener: Listener,
    /// Taken by the drop.
    disk: Option<Arc<Disk>>,
}

/// A server's directory, and its own files there.
pub(crate) struct Disk {
    pub(crate) directory: Directory,
    pub(crate) identity: Mutex<Identity>,
    pub(crate) watermarks: Watermarks,
}

impl Node {
    pub(crate) fn new(
        (id, member): (ServerId, MemberId),
        rosters: watch::Sender<Roster>,
        levels: watch::Sender<Levels>,
        tls: Option<Tls>,
        intake: Intake,
        injection: &FaultInjection,
        disk: Weak<Disk>,
    ) -> Self {
        let name = rosters.borrow().name(id).to_owned();
        Self {
            id,
            name,
            member,
            rosters,
            levels: LevelState::new(id, levels),
            tls,
            credentials: SetOnce::new(),
            founded_peer: Notify::new(),
            store_watermarks: Notify::new(),
            intake,
            stop: CancellationToken::new(),
            drop_warnings: Throttle::default(),
            is_serving: watch::Sender::new(false),
            disk,
            links: Mutex::default(),
            conditions: injection.conditions.clone(),
            foreign_peers: Mutex::default(),
            failure: Mutex::default(),
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn roster(&self) -> Roster {
        self.rosters.borrow().clone()
    }

    pub(crate) fn link(&self, peer: ServerId) -> Option<Arc<Link>> {
        lock(&self.links).get(&peer).cloned()
    }

    pub(crate) fn is_linked(&self, server: ServerId) -> bool {
        server == self.id || self.link(server).is_some_and(|link| link.is_up())
    }

    /// The server's directory, unless it has stopped. A stop waits for it, so it must not be held across an `await`.
    pub(crate) fn disk(&self) -> Option<Arc<Disk>> {
        self.disk.upgrade()
    }

    /// Notes that `peer` has been reached at `address`.
    pub(crate) fn set_address(&self, peer: ServerId, address: &str) {
        self.rosters.send_if_modified(|roster| {
            let Member { name, address: known, .. } = roster.member(peer);
            if known == address {
                return false;
            }
            let advice = "give it that address in the configuration";
            tracing::warn!(server = self.name(), "{name:?} is at {address}, and not at {known}; {advice}");
            roster.set_address(peer, address);
            true
        });
    }

    /// Runs a task until the server stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stop.child_token().run_until_cancelled_owned(task).in_current_span());
    }

    /// Takes part from now on, with a link to each peer.
    pub(crate) fn join(self: &Arc<Self>, credentials: Credentials) {
        self.relink(&credentials);
        assert!(self.credentials.set(credentials).is_ok(), "a server joins its cluster once");
        self.spawn(levels::repeat_announcements(self.clone()));
    }

    /// Stores `membership` and follows it, if it is newer than what this server knows.
    pub(crate) fn adopt(self: &Arc<Self>, membership: &Arc<Membership>) {
        if membership.number() <= self.rosters.borrow().number() {
            return;
        }
        let Some((disk, credentials)) = self.disk().zip(self.credentials.get()) else { return };
        let mut identity = lock(&disk.identity);
        let roster = self.roster();
        if membership.number() <= roster.number() {
            return;
        }
        let roster = roster.under(membership.clone());
        identity.membership = Some(membership.clone());
        if let Err(error) = identity.store(&disk.directory) {
            return self.fail(error);
        }
        let names = Vec::from_iter(roster.servers().map(|id| roster.name(id)));
        tracing::info!(server = self.name(), number = membership.number(), members = ?names, "the members changed");
        self.rosters.send_modify(|known| *known = known.under(membership.clone()));
        match roster.servers().any(|id| id == self.id) {
            true => self.relink(credentials),
            false => return self.fail(Error::Retired { name: self.name.clone() }),
        }
        drop(identity);
        levels::handle_members(self);
    }

    fn relink(self: &Arc<Self>, credentials: &Credentials) {
        let (roster, mut links) = (self.roster(), lock(&self.links));
        let is_peer =
            |peer: &ServerId| *peer != self.id && credentials.directory_of(&roster, *peer).is_some();
        let peers = BTreeSet::from_iter(roster.servers().filter(is_peer));
        for (peer, link) in links.extract_if(.., |peer, _| !peers.contains(peer)) {
            link.shut_down();
            lock(&self.foreign_peers).remove(&peer);
            let node = self.clone();
            self.spawn(async move { node.intake.report(Incoming::LinkDown(peer)).await });
        }
        for peer in peers {
            links.entry(peer).or_insert_with(|| {
                let impairment = Impairment::new(self.conditions.clone(), roster.name(peer));
                let listed = [&roster.member(peer).address].into_iter().chain(roster.added_at(peer));
                let directory = credentials.directory_of(&roster, peer).expect("a peer has a directory");
                let link =
                    Arc::new(Link::new(directory, Addresses::new(listed.cloned().collect()), impairment));
                let task = link.ended.clone().run_until_cancelled_owned(link::maintain(
                    self.clone(),
                    peer,
                    link.clone(),
                ));
                self.spawn(async move { _ = task.await });
                link
            });
        }
        let directories = Vec::from_iter(links.values().map(|link| link.directory));
        drop(links);
        self.disk().inspect(|disk| disk.watermarks.retain(|peer| directories.contains(&peer)));
    }

    /// Notes whether the latest dial of `peer` met another cluster, and fails if too many did.
    pub(crate) fn set_foreign(&self, peer: ServerId, is_foreign: bool) {
        let peer_count = lock(&self.links).len();
        let mut foreign_peers = lock(&self.foreign_peers);
        if !is_foreign {
            foreign_peers.remove(&peer);
        } else if foreign_peers.insert(peer) && is_outcast(foreign_peers.len(), peer_count) {
            let roster = self.roster();
            let peers = foreign_peers.iter().map(|&peer| roster.name(peer).to_owned()).collect();
            drop(foreign_peers);
            self.fail(Error::Stranger { name: self.name.clone(), peers });
        }
    }

    pub(crate) fn fail(&self, error: Error) {
        if !matches!(error, Error::Retired { .. }) {
            tracing::error!(server = self.name(), "{error}");
        }
        lock(&self.failure).get_or_insert(error);
        self.shut_down();
    }

    pub(crate) fn take_failure(&self) -> Error {
        lock(&self.failure).take().unwrap_or(Error::Stopped)
    }

    fn shut_down(&self) {
        self.stop.cancel();
        lock(&self.links).values().for_each(|link| link.shut_down());
    }
}

impl Running {
    pub(crate) fn new(node: Arc<Node>, listener: Listener, disk: Arc<Disk>) -> Self {
        Running { node, listener, disk: Some(disk) }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.listener.close();
        self.node.shut_down();
        // A task on another thread may be using the directory, for one write at most.
        while let Some(Err(shared)) = self.disk.take().map(Arc::try_unwrap) {
            self.disk = Some(shared);
            std::thread::yield_now();
        }
    }
}

#[cfg(test)]
mod tests {
    use tonic::service::Routes;

    use super::*;
    use crate::{Server, Tier};

    #[tokio::test]
    async fn the_directory_is_free_after_a_stop_during_which_a_task_has_used_it() {
        let folder = tempfile::tempdir().unwrap();
        let bind = || Server::bind("a", vec![Member::new("a", Tier::Lm, "127.0.0.1:0")], folder.path());
        let handles =
            bind().await.unwrap().start(&FaultInjection::default(), Routes::default()).await.unwrap();
        let node = handles.0.0.node.clone();
        let (disk, stop) = (node.disk().unwrap(), node.stop.clone());
        let is_free = tokio::task::spawn_blocking(move || {
            drop(handles);
            node.disk().is_none()
        });
        stop.cancelled().await;
        lock(&disk.identity).store(&disk.directory).unwrap();
        drop(disk);
        assert!(is_free.await.unwrap());
        bind().await.unwrap();
    }
}
