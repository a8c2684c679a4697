//! Membership gossip: how servers tell each other who the members are.
//!
//! Every membership that is passed on was decided by the LMs, so the one with the greater number is the later. This is
//! what lets a server return after all that it knew have been replaced, and what tells one that it has retired.

use std::sync::Arc;

use bytes::Bytes;
use dadtkv_core::membership::Membership;
use dadtkv_proto::peer::Roll;

use crate::Roster;
use crate::greeting::{Credentials, PROTOCOL_VERSION};
use crate::node::Node;

pub(crate) fn encode(roster: &Roster) -> Bytes {
    roster.changed().map(|it| postcard::to_stdvec(it).expect("it is plain data").into()).unwrap_or_default()
}

pub(crate) fn decode(bytes: &[u8]) -> Option<Arc<Membership>> {
    postcard::from_bytes(bytes).ok()
}

/// What this server tells a peer of the members.
pub(crate) fn message(node: &Node, credentials: &Credentials) -> Roll {
    let cluster_id = credentials.charter.cluster_id().to_string();
    Roll { protocol_version: PROTOCOL_VERSION, cluster_id, membership: encode(&node.roster()) }
}

/// Adopts the members that a peer told of, if they are of this cluster and newer.
pub(crate) fn merge(node: &Arc<Node>, credentials: &Credentials, theirs: Roll) {
    let is_ours = theirs.protocol_version == PROTOCOL_VERSION
        && theirs.cluster_id == credentials.charter.cluster_id().to_string();
    if let Some(membership) = decode(&theirs.membership).filter(|_| is_ours) {
        node.adopt(&membership);
    }
}
