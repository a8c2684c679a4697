//! The file `lineage`, and the watermarks that travel on links. [`Lineage`] has the rule.
//!
//! The file has this directory's latest starts, and the latest watermark of each peer. It has the form of the identity file.
//! Release 0.1.0 leaves it alone, and neither sends nor keeps watermarks.

use std::io;
use std::sync::{Arc, Mutex, Weak};

use bytes::{Buf, Bytes};
use dadtkv_core::identity::{Lineage, MemberId, Rollback, Watermark};
use dadtkv_proto::peer::{Frame, Parcel};
use dadtkv_storage::{Background, Directory};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use tonic::Status;
use tonic::metadata::{MetadataMap, MetadataValue};

use crate::limits::WATERMARK_INTERVAL;
use crate::node::{Disk, Node};
use crate::{Error, json_file, lock, machine};

pub(crate) const FILE: &str = "lineage";
const HEADER: &str = "dadtkv-watermark-bin";
/// The kind of the parcels that carry watermarks, which `peer.proto` reserves.
pub(crate) const WATERMARK: i32 = 6;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Contents {
    member: MemberId,
    starts: Lineage,
    peers: Vec<(MemberId, Watermark)>,
    /// Keeps an older copy out even while its witness is down.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) older_copy: Option<OlderCopy>,
}

/// Why a directory takes no part any more.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
#[error(
    "it is an older copy, as after the rollback of a disk or a virtual machine: {witness:?} has seen {lacking}"
)]
pub(crate) struct OlderCopy {
    witness: String,
    lacking: Rollback,
}

/// The file in memory.
pub(crate) struct Watermarks {
    directory: Directory,
    state: Arc<Mutex<State>>,
    /// Keeps the writes in order.
    background: Background,
}

struct State {
    contents: Contents,
    is_stored: bool,
}

impl Contents {
    pub(crate) fn read(directory: &Directory, member: MemberId) -> Result<Self, Error> {
        let stored: Option<Contents> = json_file::read(directory, FILE)?.map(|it| it.parse()).transpose()?;
        let new = Contents { member, starts: Lineage::default(), peers: Vec::new(), older_copy: None };
        Ok(stored.filter(|it| it.member == member).unwrap_or(new))
    }

    fn seen_of(&self, peer: MemberId) -> Option<Watermark> {
        self.peers.iter().find(|(other, _)| *other == peer).map(|(_, seen)| *seen)
    }

    /// Whether this directory, whose journal is at `position`, lacks what `witness` has seen of it.
    pub(crate) fn lacks(&self, position: u64, witness: &Contents) -> bool {
        witness.seen_of(self.member).is_some_and(|seen| self.starts.check(seen, position).is_err())
    }
}

impl OlderCopy {
    pub(crate) fn error(self, directory: &Directory) -> Error {
        let (path, cause) = (directory.path().to_owned(), io::Error::other(self));
        dadtkv_storage::Error::Io { action: "use", path, cause }.into()
    }
}

impl Watermarks {
    /// Stores a new start. The journal must have been recovered.
    pub(crate) fn begin(directory: &Directory, member: MemberId) -> Result<Self, Error> {
        let mut contents = Contents::read(directory, member)?;
        contents.starts.begin(machine::random(), directory.position());
        json_file::write(directory, FILE, &contents)?;
        let state = Arc::new(Mutex::new(State { contents, is_stored: true }));
        Ok(Watermarks { directory: directory.clone(), state, background: Background::start(directory) })
    }

    /// Forgets the watermarks of those that are no longer peers.
    pub(crate) fn retain(&self, is_peer: impl Fn(MemberId) -> bool) {
        lock(&self.state).contents.peers.retain(|(peer, _)| is_peer(*peer));
    }

    /// Writes the file if it has changed. A disk that fails stops the server by way of its journal.
    fn store(&self) {
        let (state, directory) = (self.state.clone(), self.directory.clone());
        self.background.run(move || {
            let mut locked = lock(&state);
            if std::mem::replace(&mut locked.is_stored, true) {
                return;
            }
            let contents = locked.contents.clone();
            drop(locked);
            if let Err(error) = json_file::write(&directory, FILE, &contents) {
                tracing::warn!("the peers' watermarks are not stored: {error}");
                lock(&state).is_stored = false;
            }
        });
    }
}

impl Drop for Watermarks {
    fn drop(&mut self) {
        self.store();
    }
}

/// Stores the watermarks now and then, and whenever the node asks for it.
pub(crate) async fn keep_storing(node: Arc<Node>) {
    loop {
        _ = timeout(WATERMARK_INTERVAL, node.store_watermarks.notified()).await;
        let Some(disk) = node.disk() else { return };
        disk.watermarks.store();
    }
}

/// Tells `peer` in a greeting what this server has seen of it.
pub(crate) fn greet(node: &Node, peer: MemberId, metadata: &mut MetadataMap) {
    let Some(disk) = node.disk() else { return };
    let seen = lock(&disk.watermarks.state).contents.seen_of(peer);
    metadata.insert_bin(
        HEADER,
        MetadataValue::from_bytes(&postcard::to_stdvec(&seen).expect("it is plain data")),
    );
}

/// Holds this directory against what `witness` says in its greeting, and stops the server if it is an older copy. Returns what puts
/// watermarks on the frames for that peer.
pub(crate) fn check(node: &Node, witness: &str, metadata: &MetadataMap) -> Result<Stamper, Status> {
    let disk = node.disk().ok_or_else(|| Status::unavailable("the server has stopped"))?;
    let Watermarks { directory, state, .. } = &disk.watermarks;
    let header = metadata.get_bin(HEADER).and_then(|value| value.to_bytes().ok());
    let Some(seen) = header.and_then(|bytes| postcard::from_bytes::<Option<Watermark>>(&bytes).ok()) else {
        return Ok(Stamper::default());
    };
    let mut state = lock(state);
    let starts = &state.contents.starts;
    let Some(Err(lacking)) = seen.map(|seen| starts.check(seen, directory.position())) else {
        let Watermark { start, nonce, .. } = starts.watermark(0);
        let start = [start.to_le_bytes(), nonce.to_le_bytes()].concat().into();
        return Ok(Stamper { disk: Arc::downgrade(&disk), start, sent: None });
    };
    let older_copy = OlderCopy { witness: witness.to_owned(), lacking };
    (state.contents.older_copy, state.is_stored) = (Some(older_copy.clone()), false);
    drop(state);
    disk.watermarks.store();
    let status =
        Status::failed_precondition(format!("{:?} cannot use its directory: {older_copy}", node.name()));
    node.fail(older_copy.error(directory));
    Err(status)
}

/// Takes a watermark that `peer` has sent.
pub(crate) fn handle_parcel(node: &Node, peer: MemberId, Parcel { call: position, mut payload, .. }: Parcel) {
    let (Ok(start), Ok(nonce)) = (payload.try_get_u64_le(), payload.try_get_u64_le()) else { return };
    let Some(disk) = node.disk() else { return };
    let mut state = lock(&disk.watermarks.state);
    let peers = &mut state.contents.peers;
    let place = peers.iter().position(|(other, _)| *other == peer).unwrap_or_else(|| {
        peers.push((peer, Watermark::default()));
        peers.len() - 1
    });
    let (seen, latest) = (&mut peers[place].1, Watermark { start, position, nonce });
    if latest.start > seen.start {
        node.store_watermarks.notify_one();
    }
    if latest > *seen {
        *seen = latest;
        state.is_stored = false;
    }
}

/// Puts this server's watermark ahead of a frame, so that a peer has it before any acknowledgement that it covers.
#[derive(Default)]
pub(crate) struct Stamper {
    /// Empty for a peer that does not read watermarks.
    disk: Weak<Disk>,
    start: Bytes,
    sent: Option<u64>,
}

impl Stamper {
    pub(crate) fn stamp(&mut self, mut frame: Frame) -> Frame {
        if let Some(position) = self.disk.upgrade().map(|disk| disk.directory.position())
            && self.sent.replace(position) != Some(position)
        {
            frame.parcels.insert(0, Parcel { kind: WATERMARK, call: position, payload: self.start.clone() });
        }
        frame
    }
}
