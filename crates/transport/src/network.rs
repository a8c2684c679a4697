//! What a server sends with.

use std::sync::Arc;

use bytes::Bytes;
use dadtkv_core::ServerId;
use dadtkv_core::identity::ClusterId;
use dadtkv_core::level::Level;
use dadtkv_core::membership::Membership;

use crate::node::Running;
use crate::queue::Priority;
use crate::session::Session;
use crate::{CallError, Roster, discovery, levels};

/// The sending half of a running server. The server stops when all clones and the inbox are dropped.
#[derive(Clone)]
pub struct Network(pub(crate) Arc<Running>);

impl Network {
    /// Sends a message to another server. It never blocks: the message is dropped if the link is down or
    /// its queue is full.
    pub fn send(&self, to: ServerId, payload: Bytes) {
        self.send_as(Priority::Ordinary, to, payload);
    }

    /// Like [`send`](Self::send), for a small message that may overtake others, such as a heartbeat. It does not wait
    /// behind large messages.
    pub fn send_urgent(&self, to: ServerId, payload: Bytes) {
        self.send_as(Priority::Urgent, to, payload);
    }

    fn send_as(&self, priority: Priority, to: ServerId, payload: Bytes) {
        let bytes = payload.len();
        let node = &self.0.node;
        match self.session(to).and_then(|session| session.send(priority, payload)) {
            // A server is no peer before it has claimed its seat, or after it has retired.
            Ok(()) | Err(CallError::LinkDown | CallError::NotAPeer) => {}
            Err(cause) if node.drop_warnings.allows() => {
                tracing::warn!(
                    server = node.name(),
                    "dropped a message of {bytes} bytes for {to:?}: {cause}"
                );
            }
            Err(_) => {}
        }
    }

    /// Sends a call to another server, in order with the messages, and waits for its answer. It has no
    /// timeout, even if a link fault loses the call or its answer. Dropping the future withdraws the call, unless it has already left.
    pub async fn call(&self, to: ServerId, payload: Bytes) -> Result<Bytes, CallError> {
        self.session(to)?.call(Priority::Ordinary, payload).await
    }

    /// Like [`call`](Self::call), for a small call that may overtake other calls and messages.
    pub async fn call_urgent(&self, to: ServerId, payload: Bytes) -> Result<Bytes, CallError> {
        self.session(to)?.call(Priority::Urgent, payload).await
    }

    /// All servers of the cluster.
    pub fn roster(&self) -> Roster {
        self.0.node.roster()
    }

    /// Stores `membership` and links to its servers, if it is newer than what this server knows. The LMs must have
    /// decided it.
    pub fn adopt(&self, membership: &Arc<Membership>) {
        self.0.node.adopt(membership);
    }

    /// The cluster's format level, as far as this server knows and has stored. It is cheap to read.
    pub fn level(&self) -> Level {
        self.0.node.levels.current()
    }

    /// The other members that are not known to support `level`.
    pub fn members_below(&self, level: Level) -> Vec<ServerId> {
        let membership = self.roster().membership();
        self.0.node.levels.upgrade().members_below(&membership, level)
    }

    /// Stores `level` as the cluster's, if it is above the known one. The LMs must have decided it.
    ///
    /// Returns whether the server may now use that level. It may not if it does not support the level, which is logged,
    /// or if the write failed, which stops the server.
    #[must_use]
    pub fn adopt_level(&self, level: Level) -> bool {
        level <= self.level() || levels::adopt(&self.0.node, level)
    }

    /// The level that the leader of the LMs should propose, if its lease table has `membership` and `level`. See
    /// [`Upgrade::poll_raise`](dadtkv_core::level::Upgrade::poll_raise).
    pub fn poll_raise(&self, membership: &Membership, level: Level) -> Option<Level> {
        self.0.node.levels.upgrade().poll_raise(membership, level)
    }

    /// Whether the leader of a new cluster should wait a moment for the rise, before it proposes anything else.
    pub fn delays_first_batch(&self) -> bool {
        self.0.node.levels.upgrade().delays_first_batch()
    }

    /// Waits until the levels of this server or of a peer may have changed since this last returned. It is cancel-safe,
    /// and serves one waiter.
    pub async fn levels_changed(&self) {
        self.0.node.levels.changed.notified().await;
    }

    /// Whether `server` is this one, or has a link that is open.
    pub fn is_linked(&self, server: ServerId) -> bool {
        self.0.node.is_linked(server)
    }

    /// The servers of `roster` for an operator, each with its state and with whether it [is linked](Self::is_linked).
    pub fn describe(&self, roster: &Roster) -> Vec<dadtkv_proto::v1::Member> {
        discovery::members(&self.0.node, roster)
    }

    /// Says what gRPC's health service should answer.
    pub fn set_serving(&self, is_serving: bool) {
        self.0.node.is_serving.send_if_modified(|known| std::mem::replace(known, is_serving) != is_serving);
    }

    /// The id of this server's cluster.
    pub fn cluster_id(&self) -> ClusterId {
        self.0.node.credentials.get().expect("a server that has started has joined").charter.cluster_id()
    }

    /// The id of this server.
    pub fn id(&self) -> ServerId {
        self.0.node.id
    }

    fn session(&self, to: ServerId) -> Result<Arc<Session>, CallError> {
        self.0.node.link(to).ok_or(CallError::NotAPeer)?.session().ok_or(CallError::LinkDown)
    }
}
