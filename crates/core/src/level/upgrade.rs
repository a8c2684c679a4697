//! The rule by which a cluster's format level rises.
//!
//! ```text
//! every member's process          every member's directory          the LMs decide          servers store the level,
//! supports the level       ───►   is marked for the level    ───►   the rise         ───►   and then write at it
//! (may be taken back)             (older releases refuse it)        (final)
//! ```
//!
//! The rule guarantees that no member can start under a release that cannot read the cluster's level.
//!
//! - That a peer *supports* a level is true only of its present process, since an operator may roll it back. So its
//!   support is never logged, is forgotten when the link breaks, and only ever leads a server to mark its own
//!   directory.
//! - That a peer's directory is *marked* stays true, because a mark is announced only once it is on disk, and because
//!   a member's id never passes to another directory. The leader proposes the rise on the marks alone.
//! - The proposal names the membership whose marks were counted, and has no effect under any other.
//! - A server that joins later marks its directory in the write that makes it a member.

use std::collections::BTreeMap;

use super::number::{Level, UnsupportedLevel};
use crate::ServerId;
use crate::membership::{Membership, Role};

/// What one server announces of itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Levels {
    /// The highest level that the server's release supports.
    pub supported: Level,
    /// The level that the server's directory is marked for. A release below it refuses the directory.
    pub marked: Level,
    /// The cluster's level, as far as the server knows. The server writes and sends at this level.
    pub current: Level,
}

impl Levels {
    /// The levels of a server. The default is those of release 0.1.0, which announces nothing.
    pub fn new(supported: Level, marked: Level, current: Level) -> Self {
        Levels { supported, marked, current }
    }

    /// What a server stores with its charter, when it founds or joins a cluster.
    ///
    /// `peers` has an item for each other server of its configuration: the levels that this server heard in the round
    /// that gave the charter, or `None` for a peer that was silent or is of another cluster.
    pub fn at_founding(
        supported: Level,
        peers: impl IntoIterator<Item = Option<Levels>>,
    ) -> Result<Self, UnsupportedLevel> {
        let (mut common, mut marked, mut current) = (supported, Level::FIRST, Level::FIRST);
        for peer in peers.into_iter().map(Option::unwrap_or_default) {
            common = common.min(peer.supported);
            (marked, current) = (marked.max(peer.marked), current.max(peer.current));
        }
        check(current, supported)?;
        Ok(Levels { supported, marked: common.max(marked).min(supported), current })
    }
}

fn check(found: Level, supported: Level) -> Result<(), UnsupportedLevel> {
    if found <= supported { Ok(()) } else { Err(UnsupportedLevel { found, supported }) }
}

/// One server's part in a rise of the level. Servers of both tiers run it.
///
/// After each input and each change of members, the server stores whatever [`poll_store`](Self::poll_store) gives.
#[derive(Clone, Debug)]
pub struct Upgrade {
    me: ServerId,
    /// What is on this server's disk.
    own: Levels,
    /// The highest level that is known to be decided, which may still have to be stored.
    decided: Level,
    /// What each linked peer's process supports.
    supported: BTreeMap<ServerId, Level>,
    marked: BTreeMap<ServerId, Level>,
}

impl Upgrade {
    /// The state at a start of the server `me`, whose release and directory have the levels `own`.
    pub fn new(me: ServerId, own: Levels) -> Self {
        Upgrade { me, own, decided: own.current, supported: BTreeMap::new(), marked: BTreeMap::new() }
    }

    /// What this server announces. Both ends of a link announce themselves when it opens.
    pub fn own(&self) -> Levels {
        self.own
    }

    /// Whether this server waits for a rise. It then repeats its announcement to every LM on a timer.
    pub fn awaits_rise(&self) -> bool {
        self.own.marked > self.own.current
    }

    /// Takes a peer's announcement. Returns whether the peer is behind, and should get this server's in return.
    pub fn handle_announcement(&mut self, from: ServerId, peer: Levels) -> Result<bool, UnsupportedLevel> {
        self.handle_level(peer.current)?;
        self.supported.insert(from, peer.supported);
        let marked = self.marked.entry(from).or_default();
        *marked = peer.marked.max(*marked);
        Ok(peer.current < self.own.current)
    }

    /// Forgets what the process of `peer` supports, since its next one may be of another release.
    pub fn handle_link_down(&mut self, peer: ServerId) {
        self.supported.remove(&peer);
    }

    /// Takes a level that the LMs have decided: that of the lease table, or of a peer's message.
    pub fn handle_level(&mut self, level: Level) -> Result<(), UnsupportedLevel> {
        check(level, self.own.supported)?;
        self.decided = self.decided.max(level);
        Ok(())
    }

    /// The levels that this server must now write to its directory, and then pass to
    /// [`handle_stored`](Self::handle_stored).
    pub fn poll_store(&self, membership: &Membership) -> Option<Levels> {
        let common = self.least(membership, self.own.supported, &self.supported);
        let marked = self.own.marked.max(common).max(self.decided);
        Some(Levels { marked, current: self.decided, ..self.own }).filter(|next| *next != self.own)
    }

    /// Records that `levels` are on disk.
    pub fn handle_stored(&mut self, levels: Levels) {
        self.own = levels;
    }

    /// The level that the leader of the LMs should propose, if its lease table has `membership` and `level`.
    pub fn poll_raise(&self, membership: &Membership, level: Level) -> Option<Level> {
        Some(self.least(membership, self.own.marked, &self.marked)).filter(|marked| *marked > level)
    }

    /// Whether the leader of a cluster that has decided nothing yet should give the founders' announcements a moment
    /// to arrive, so that the cluster's first batch is the rise.
    pub fn delays_first_batch(&self) -> bool {
        self.awaits_rise()
    }

    /// Whether a newcomer that supports `supported` may be given a seat. A rise may be in the log as soon as this
    /// server is marked, and the newcomer has to be able to read it.
    pub fn admits(&self, supported: Level) -> bool {
        supported >= self.own.marked
    }

    /// The other members that are not known to support `level`, because they are of an older release or out of reach.
    pub fn members_below(&self, membership: &Membership, level: Level) -> Vec<ServerId> {
        let is_below = |peer: &ServerId| {
            self.supported.get(peer).max(self.marked.get(peer)).is_none_or(|it| *it < level)
        };
        self.peers(membership).filter(is_below).collect()
    }

    fn peers(&self, membership: &Membership) -> impl Iterator<Item = ServerId> {
        membership
            .servers()
            .filter(|server| *server != self.me && membership.role(*server) != Some(Role::Retired))
    }

    /// The least level among all members, those that are joining included. A member that is not in `peers` counts as
    /// having the first.
    fn least(&self, membership: &Membership, own: Level, peers: &BTreeMap<ServerId, Level>) -> Level {
        let levels = self.peers(membership).map(|peer| peers.get(&peer).copied());
        levels.map(Option::unwrap_or_default).fold(own, Level::min)
    }
}
