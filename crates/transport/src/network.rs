//! What a server sends with.

use std::sync::Arc;

use bytes::Bytes;
use dadtkv_core::ServerId;
use dadtkv_core::membership::Membership;

use crate::node::Running;
use crate::session::Session;
use crate::{CallError, Roster};

/// The sending half of a running server. The server stops when all clones and the inbox are dropped.
#[derive(Clone)]
pub struct Network(pub(crate) Arc<Running>);

impl Network {
    /// Sends a message to another server. It never blocks: the message is dropped if the link is down or
    /// its queue is full.
    pub fn send(&self, to: ServerId, payload: Bytes) {
        let bytes = payload.len();
        let node = &self.0.node;
        match self.session(to).and_then(|session| session.send(payload)) {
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
        self.session(to)?.call(payload).await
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

    /// Whether `server` is this one, or has a link that is open.
    pub fn is_linked(&self, server: ServerId) -> bool {
        server == self.id() || self.0.node.link(server).is_some_and(|link| link.is_up())
    }

    /// Says what gRPC's health service should answer.
    pub fn set_serving(&self, is_serving: bool) {
        self.0.node.is_serving.send_if_modified(|known| std::mem::replace(known, is_serving) != is_serving);
    }

    /// The id of this server.
    pub fn id(&self) -> ServerId {
        self.0.node.id
    }

    fn session(&self, to: ServerId) -> Result<Arc<Session>, CallError> {
        self.0.node.link(to).ok_or(CallError::NotAPeer)?.session().ok_or(CallError::LinkDown)
    }
}
