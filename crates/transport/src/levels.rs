//! The I/O of a rise of the format level. [`Upgrade`] has the rule and its safety argument.
//!
//! This module adds two orderings to that argument:
//!
//! - A mark or a level is on disk before anything can see it: a peer, the tiers above, or the status.
//! - What a peer supports is taken only from the greeting on the link that this server dialled, and only while that
//!   link is up. An announcement may be late, and come from a process that has since been rolled back.
//!
//! The lock on the rule is taken before the locks on the identity and the links, and never while one of them is held.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use dadtkv_core::ServerId;
use dadtkv_core::level::{Level, Levels, UnsupportedLevel, Upgrade};
use dadtkv_proto::peer::Parcel;
use dadtkv_proto::v1::ServerInfo;
use prost::Message;
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use crate::limits::ANNOUNCEMENT_INTERVAL;
use crate::lock;
use crate::node::Node;
use crate::throttle::Throttle;

/// The kind of the parcels that carry announcements, which `peer.proto` reserves.
pub(crate) const ANNOUNCEMENT: i32 = 4;

/// One server's levels, and what it has heard of its peers' levels.
pub(crate) struct LevelState {
    upgrade: Mutex<Upgrade>,
    /// The levels that are on disk. Reading them here never waits for a write.
    stored: watch::Sender<Levels>,
    /// A copy of the stored current level, since it is read for every message.
    current: AtomicU32,
    /// Wakes the one task that asks whether to propose a rise.
    pub(crate) changed: Notify,
    warnings: Throttle,
}

impl LevelState {
    pub(crate) fn new(me: ServerId, stored: watch::Sender<Levels>) -> Self {
        let own = *stored.borrow();
        let state = LevelState {
            upgrade: Mutex::new(Upgrade::new(me, own)),
            stored,
            current: AtomicU32::default(),
            changed: Notify::new(),
            warnings: Throttle::default(),
        };
        metrics::gauge!("dadtkv_build_info", "version" => ServerInfo::new(own).version).set(1);
        metrics::gauge!("dadtkv_supported_format_level").set(own.supported.number());
        state.publish(own);
        state
    }

    pub(crate) fn own(&self) -> Levels {
        *self.stored.borrow()
    }

    pub(crate) fn current(&self) -> Level {
        Level::new(self.current.load(Ordering::Acquire))
    }

    pub(crate) fn upgrade(&self) -> MutexGuard<'_, Upgrade> {
        lock(&self.upgrade)
    }

    /// Takes the levels that were stored with the charter.
    pub(crate) fn handle_founded(&self, me: ServerId, own: Levels) {
        *self.upgrade() = Upgrade::new(me, own);
        self.publish(own);
    }

    fn publish(&self, own: Levels) {
        metrics::gauge!("dadtkv_format_level").set(own.current.number());
        self.stored.send_replace(own);
        self.current.store(own.current.number(), Ordering::Release);
    }
}

/// Takes a level that the LMs have decided. Returns whether the stored level is now at least that.
pub(crate) fn adopt(node: &Node, level: Level) -> bool {
    let mut upgrade = node.levels.upgrade();
    match upgrade.handle_level(level) {
        Ok(()) => store(node, &mut upgrade),
        Err(unsupported) => warn(node, unsupported),
    }
    upgrade.own().current >= level
}

/// Takes the levels in a greeting or an announcement of the peer `from`.
pub(crate) fn handle_peer(node: &Node, from: ServerId, peer: Levels) {
    let mut upgrade = node.levels.upgrade();
    let supported = node.link(from).and_then(|link| link.peer_supports()).unwrap_or_default();
    match upgrade.handle_announcement(from, Levels::new(supported, peer.marked, peer.current)) {
        Ok(true) => announce(node, [from]),
        Ok(false) => {}
        Err(unsupported) => warn(node, unsupported),
    }
    store(node, &mut upgrade);
    node.levels.changed.notify_one();
}

pub(crate) fn handle_announcement(node: &Node, from: ServerId, parcel: Parcel) {
    match ServerInfo::decode(parcel.payload) {
        Ok(info) => handle_peer(node, from, info.levels()),
        Err(error) => {
            tracing::warn!(server = node.name(), ?from, %error, "dropped an unreadable announcement")
        }
    }
}

/// Marks the directory if the members now allow it, as when the last server of an older release has been removed.
pub(crate) fn handle_members(node: &Node) {
    store(node, &mut node.levels.upgrade());
}

/// Sends this server's levels to those of `peers` that are linked and can read an announcement.
pub(crate) fn announce(node: &Node, peers: impl IntoIterator<Item = ServerId>) {
    let payload = ServerInfo::new(node.levels.own()).encode_to_vec().into();
    let parcel = Parcel { kind: ANNOUNCEMENT, call: 0, payload };
    peers.into_iter().filter_map(|peer| node.link(peer)).for_each(|link| link.announce(parcel.clone()));
}

/// Repeats the announcement to the LMs while a rise is awaited. It ends once the level can rise no further.
pub(crate) async fn repeat_announcements(node: Arc<Node>) {
    while node.levels.current() < node.levels.own().supported {
        sleep(ANNOUNCEMENT_INTERVAL).await;
        if node.levels.upgrade().awaits_rise() {
            announce(&node, node.roster().servers().filter(|server| server.lm().is_some()));
        }
    }
}

/// Writes the levels that the rule asks for, and then announces them. A failed write stops the server.
fn store(node: &Node, upgrade: &mut Upgrade) {
    let (before, roster) = (upgrade.own(), node.roster());
    // A roster with no TM has no membership, and no lease table to decide a level.
    if roster.tm_count() == 0 {
        return;
    }
    let Some(next) = upgrade.poll_store(&roster.membership()) else { return };
    let Some(disk) = node.disk() else { return };
    if node.stop.is_cancelled() {
        return;
    }
    let stored = {
        let mut identity = lock(&disk.identity);
        identity.set_levels(next);
        identity.store(&disk.directory)
    };
    if let Err(error) = stored {
        return node.fail(error);
    }
    upgrade.handle_stored(next);
    node.levels.publish(next);
    if next.marked > before.marked {
        tracing::info!(
            server = node.name(),
            "marked the directory for format level {}; releases that support less now refuse it",
            next.marked
        );
    }
    if next.current > before.current {
        tracing::info!(server = node.name(), "the cluster's format level is now {}", next.current);
    }
    announce(node, roster.servers());
    node.levels.changed.notify_one();
}

fn warn(node: &Node, unsupported: UnsupportedLevel) {
    if node.levels.warnings.allows() {
        tracing::warn!(server = node.name(), "the cluster's {unsupported}");
    }
}
