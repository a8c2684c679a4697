//! Membership gossip: how servers tell each other who the members are.
//!
//! Every membership that is passed on was decided by the LMs, so the one with the greater number is the later. This is
//! what lets a server return after all that it knew have been replaced, and what tells one that it has retired.

use std::sync::Arc;

use bytes::Bytes;
use dadtkv_core::level::Level;
use dadtkv_core::membership::Membership;
use dadtkv_proto::peer::Roll;
use dadtkv_proto::v1::ServerInfo;
use tonic::Request;

use crate::greeting::Credentials;
use crate::node::Node;
use crate::{Roster, levels};

pub(crate) fn encode(roster: &Roster) -> Bytes {
    roster.changed().map(|it| postcard::to_stdvec(it).expect("it is plain data").into()).unwrap_or_default()
}

pub(crate) fn decode(bytes: &[u8]) -> Option<Arc<Membership>> {
    postcard::from_bytes(bytes).ok()
}

/// What this server tells a peer of the members.
fn message(node: &Node, credentials: &Credentials) -> Roll {
    let cluster_id = credentials.cluster_id.clone();
    // The level is read last, so that it is never older than the members.
    let membership = encode(&node.roster());
    Roll { protocol_version: node.levels.current().number(), cluster_id, membership }
}

/// The call by which this server tells a peer of the members.
pub(crate) fn request(node: &Node, credentials: &Credentials) -> Request<Roll> {
    let mut request = Request::new(message(node, credentials));
    ServerInfo::new(node.levels.own()).write_header(request.metadata_mut());
    request
}

/// The answer to a peer that supports levels up to `supported`.
///
/// A peer ignores an answer of a level that it does not support. But the last server of an older release may be the very
/// one whose removal let the level rise, and it has to hear that it has retired. A membership's bytes are the same at every
/// level.
pub(crate) fn answer(node: &Node, credentials: &Credentials, supported: Level) -> Roll {
    let own = message(node, credentials);
    Roll { protocol_version: own.protocol_version.min(supported.number()), ..own }
}

/// Adopts the members that a peer told of, if they are of this cluster and newer.
pub(crate) fn merge(node: &Arc<Node>, credentials: &Credentials, theirs: Roll) {
    // The level goes first, so that this server never shows a newcomer its seat at a level older than the seat.
    if theirs.cluster_id == credentials.cluster_id
        && levels::adopt(node, Level::new(theirs.protocol_version))
        && let Some(membership) = decode(&theirs.membership)
    {
        node.adopt(&membership);
    }
}
