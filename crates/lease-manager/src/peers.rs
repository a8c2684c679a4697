//! The exchanges that this LM starts with other LMs. None starts with a suspected one.
//!
//! Openraft suggests a time for each call, which for entries is one heartbeat. That is too short for a
//! slow flush or a large entry, so calls get [`Options::call_timeout`] and more for their size.
//!
//! A call with entries or a snapshot that fails early still takes up its whole time, unless the peer
//! shows life. Openraft would otherwise retry at once and for ever, even as a leader that has lost its
//! quorum. If that leader can send but not hear, each retry renews its lease with the followers.
//!
//! For the same reason a lost call is not simply made again sooner. A small one is repeated only when the peer has
//! answered some later call, such as a heartbeat.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dadtkv_core::lease::format::Command;
use dadtkv_core::level;
use dadtkv_core::membership::Group;
use dadtkv_core::{LmId, ServerId};
use dadtkv_transport::{CallError, Conditions, Network};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use serde::de::DeserializeOwned;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use crate::Options;
use crate::limits::{REPEATED_BYTES, SLOWEST_BYTES_PER_SECOND};
use crate::raft::{NodeId, Snapshot, Types, Vote, lm_id};
use crate::wire::{Chunk, ChunkAnswer, Request, encode};

#[derive(Clone)]
pub(crate) struct Peers {
    network: Network,
    conditions: watch::Receiver<Conditions>,
    /// For each LM, ends the waits that follow failed calls.
    signs_of_life: Arc<[Notify]>,
    options: Options,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("it is not in the configuration")]
    Unknown,
    #[error("it is suspected")]
    Suspected,
    #[error("it did not answer in time")]
    Timeout,
    #[error(transparent)]
    Call(#[from] CallError),
    #[error("its answer cannot be read: {0}")]
    Malformed(#[from] postcard::Error),
    #[error("it lost the start of the snapshot")]
    SnapshotLost,
}

impl From<Failure> for RPCError<Types> {
    fn from(failure: Failure) -> Self {
        RPCError::Unreachable(Unreachable::new(&failure))
    }
}

impl Peers {
    pub(crate) fn new(network: Network, conditions: watch::Receiver<Conditions>, options: &Options) -> Self {
        let signs_of_life = (0..dadtkv_core::limits::MEMBER_IDS).map(|_| Notify::new()).collect();
        Peers { network, conditions, signs_of_life, options: options.clone() }
    }

    /// Every LM that votes.
    pub(crate) fn all(&self) -> impl Iterator<Item = LmId> + use<> {
        let membership = self.network.roster().membership();
        Vec::from_iter(membership.voters(Group::Lms).filter_map(ServerId::lm)).into_iter()
    }

    pub(crate) fn suspects(&self, lm: LmId) -> bool {
        let is_it = |name: &String| name == self.network.roster().name(ServerId::Lm(lm));
        self.conditions.borrow().suspected.iter().any(is_it)
    }

    /// Lets the calls to `lm` that failed be tried again now.
    pub(crate) fn retry(&self, lm: LmId) {
        self.signs_of_life[lm.index()].notify_waiters();
    }

    pub(crate) fn forward(&self, leader: LmId, commands: Vec<Command>) {
        if !self.suspects(leader) {
            self.network.send(ServerId::Lm(leader), level::encode(&commands, self.network.level()).into());
        }
    }

    pub(crate) async fn call<T: DeserializeOwned>(&self, to: LmId, request: &Request) -> Result<T, Failure> {
        self.call_within(self.options.call_timeout, to, encode(request)).await
    }

    async fn call_within<T: DeserializeOwned>(
        &self,
        time: Duration,
        to: LmId,
        request: Bytes,
    ) -> Result<T, Failure> {
        if to.index() >= self.signs_of_life.len() {
            return Err(Failure::Unknown);
        }
        if self.suspects(to) {
            return Err(Failure::Suspected);
        }
        let call = self.network.call(ServerId::Lm(to), request);
        let answer = postcard::from_bytes(&timeout(time, call).await.map_err(|_| Failure::Timeout)??)?;
        self.retry(to);
        Ok(answer)
    }

    /// A call that openraft repeats until it succeeds. `work_bytes` is what the peer has to store, and
    /// `may_repeat` says whether a second copy does no harm.
    async fn replicate<T: DeserializeOwned>(
        &self,
        to: LmId,
        request: Bytes,
        work_bytes: usize,
        may_repeat: bool,
    ) -> Result<T, Failure> {
        let sign_of_life = self.signs_of_life.get(to.index()).ok_or(Failure::Unknown)?.notified();
        let for_size = Duration::from_secs((work_bytes / SLOWEST_BYTES_PER_SECOND) as u64);
        let call = || self.call_within(self.options.call_timeout + for_size, to, request.clone());
        let mut copies = FuturesUnordered::from_iter([call()]);
        let result = loop {
            let is_overtaken = async {
                sleep(self.options.heartbeat_interval).await;
                self.signs_of_life[to.index()].notified().await;
            };
            tokio::select! {
                biased;
                result = copies.next() => break result.expect("one is out"),
                () = is_overtaken, if may_repeat && work_bytes <= REPEATED_BYTES => copies.push(call()),
            }
        };
        drop(copies);
        let failure = match result {
            Ok(answer) => return Ok(answer),
            Err(failure) => failure,
        };
        if !matches!(failure, Failure::Timeout) {
            timeout(self.options.call_timeout, sign_of_life).await.ok();
        }
        Err(failure)
    }

    async fn send_snapshot(&self, to: LmId, vote: Vote, snapshot: Snapshot) -> Result<Vote, Failure> {
        let Snapshot { meta, snapshot: table } = snapshot;
        let mut offset = 0;
        loop {
            let end = table.len().min(offset + self.options.message_bytes);
            let is_last = end == table.len();
            let chunk = Chunk { vote, meta: meta.clone(), offset, data: table.slice(offset..end), is_last };
            let work_bytes = if is_last { table.len() } else { end - offset };
            match self.replicate(to, encode(&Request::Chunk(chunk)), work_bytes, false).await? {
                ChunkAnswer::Next if !is_last => offset = end,
                ChunkAnswer::Next | ChunkAnswer::OutOfPlace => return Err(Failure::SnapshotLost),
                ChunkAnswer::Done(vote) => {
                    tracing::info!(?to, bytes = table.len(), "sent a snapshot");
                    return Ok(vote);
                }
            }
        }
    }
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Peer;

    async fn new_client(&mut self, target: NodeId, _: &EmptyNode) -> Peer {
        Peer { peers: self.clone(), id: lm_id(target) }
    }
}

/// Openraft's connection to one LM.
pub(crate) struct Peer {
    peers: Peers,
    id: LmId,
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = Bytes;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let request = encode(&Request::Append(request));
        let work_bytes = request.len();
        Ok(self.peers.replicate(self.id, request, work_bytes, true).await?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.peers.call(self.id, &Request::Vote(request)).await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.peers.call(self.id, &Request::PreVote(request)).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            sent = self.peers.send_snapshot(self.id, vote, snapshot) => {
                sent.map(SnapshotResponse::new).map_err(|failure| Unreachable::new(&failure).into())
            }
        }
    }
}
