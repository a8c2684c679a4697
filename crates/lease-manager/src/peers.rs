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
//!
//! Heartbeats and votes are urgent, and so do not wait behind entries.

use std::sync::{Arc, Mutex};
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
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::Options;
use crate::heartbeats::{Heartbeats, QuorumHeard};
use crate::limits::{REPEATED_BYTES, SLOWEST_BYTES_PER_SECOND};
use crate::raft::{EntryId, NodeId, Snapshot, Types, Vote, lm_id};
use crate::wire::{Chunk, ChunkAnswer, Request, encode};

#[derive(Clone)]
pub(crate) struct Peers {
    network: Network,
    conditions: watch::Receiver<Conditions>,
    contacts: Arc<[Contact]>,
    quorum_heard: QuorumHeard,
    /// Ends every call. Openraft's tasks outlive their server, and would keep its port and its links open.
    stop: CancellationToken,
    options: Options,
}

/// What has been heard from one LM.
#[derive(Default)]
struct Contact {
    /// Ends the waits that follow failed calls.
    sign_of_life: Notify,
    /// When the latest call that the LM has answered was made.
    answered_up_to: Mutex<Option<Instant>>,
}

impl Contact {
    fn answered_up_to(&self) -> std::sync::MutexGuard<'_, Option<Instant>> {
        self.answered_up_to.lock().expect("nothing panics under the lock")
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("it is not in the configuration")]
    Unknown,
    #[error("this LM has stopped")]
    Stopped,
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
    /// Also returns a guard, whose drop ends all calls.
    pub(crate) fn new(
        network: Network,
        conditions: watch::Receiver<Conditions>,
        options: &Options,
    ) -> (Self, DropGuard) {
        let contacts = (0..dadtkv_core::limits::MEMBER_IDS).map(|_| Contact::default()).collect();
        let (quorum_heard, stop) = (QuorumHeard::default(), CancellationToken::new());
        let guard = stop.clone().drop_guard();
        (Peers { network, conditions, contacts, quorum_heard, stop, options: options.clone() }, guard)
    }

    pub(crate) fn options(&self) -> &Options {
        &self.options
    }

    pub(crate) fn quorum_heard(&self) -> &QuorumHeard {
        &self.quorum_heard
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
        self.contacts[lm.index()].sign_of_life.notify_waiters();
    }

    pub(crate) fn forward(&self, leader: LmId, commands: Vec<Command>) {
        if !self.suspects(leader) {
            self.network.send(ServerId::Lm(leader), level::encode(&commands, self.network.level()).into());
        }
    }

    /// Makes a small call, which may overtake entries.
    pub(crate) async fn call<T: DeserializeOwned>(&self, to: LmId, request: &Request) -> Result<T, Failure> {
        let call = self.network.call_urgent(ServerId::Lm(to), encode(request));
        self.call_within(self.options.call_timeout, to, call).await
    }

    async fn call_within<T: DeserializeOwned>(
        &self,
        time: Duration,
        to: LmId,
        call: impl Future<Output = Result<Bytes, CallError>>,
    ) -> Result<T, Failure> {
        let contact = self.contacts.get(to.index()).ok_or(Failure::Unknown)?;
        if self.suspects(to) {
            return Err(Failure::Suspected);
        }
        let called_at = Some(Instant::now());
        let answer = self.stop.run_until_cancelled(timeout(time, call)).await.ok_or(Failure::Stopped)?;
        let answer = postcard::from_bytes(&answer.map_err(|_| Failure::Timeout)??)?;
        let mut answered_up_to = contact.answered_up_to();
        *answered_up_to = called_at.max(*answered_up_to);
        contact.sign_of_life.notify_waiters();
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
        let contact = self.contacts.get(to.index()).ok_or(Failure::Unknown)?;
        let sign_of_life = contact.sign_of_life.notified();
        let time =
            self.options.call_timeout + Duration::from_secs((work_bytes / SLOWEST_BYTES_PER_SECOND) as u64);
        let call = || self.call_within(time, to, self.network.call(ServerId::Lm(to), request.clone()));
        let mut copies = FuturesUnordered::from_iter([call()]);
        let result = loop {
            let is_overtaken = async {
                let called_at = Some(Instant::now());
                sleep(self.options.heartbeat_interval).await;
                loop {
                    contact.sign_of_life.notified().await;
                    // On a slow link, the answers to earlier calls keep coming.
                    if *contact.answered_up_to() > called_at {
                        break;
                    }
                }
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
        if !matches!(failure, Failure::Timeout | Failure::Stopped) {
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
        let (acknowledged, heartbeats, commit_notices) = (None, None, JoinSet::new());
        Peer { peers: self.clone(), id: lm_id(target), acknowledged, commit_notices, heartbeats }
    }

    async fn new_heartbeat_client(&mut self, target: NodeId, node: &EmptyNode) -> Peer {
        let heartbeats = Some(Heartbeats::new(self.clone(), lm_id(target)));
        Peer { heartbeats, ..self.new_client(target, node).await }
    }
}

/// Openraft's connection to one LM.
pub(crate) struct Peer {
    peers: Peers,
    id: LmId,
    /// The last entry that the LM has acknowledged on this connection, and the vote that it was sent under.
    acknowledged: Option<(Vote, Option<EntryId>)>,
    /// The calls that only tell the LM what is committed. Each ends within the timeout of a call.
    commit_notices: JoinSet<()>,
    /// Set on the connection that openraft sends its heartbeats on.
    heartbeats: Option<Heartbeats>,
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = Bytes;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        if let Some(heartbeats) = &mut self.heartbeats {
            return Ok(heartbeats.send(request).await?);
        }
        let last = (request.vote, request.entries.last().map(|entry| entry.log_id).or(request.prev_log_id));
        let (is_empty, request) = (request.entries.is_empty(), Request::Append(request));
        // Openraft makes one call at a time, so waiting for this answer would hold up the next entries for a round trip.
        // The answer would say nothing new, and the next heartbeat makes up for a loss.
        if is_empty && self.acknowledged == Some(last) {
            while self.commit_notices.try_join_next().is_some() {}
            let (peers, id) = (self.peers.clone(), self.id);
            self.commit_notices.spawn(async move {
                peers.call::<AppendEntriesResponse<Types>>(id, &request).await.ok();
            });
            return Ok(AppendEntriesResponse::Success);
        }
        let request = encode(&request);
        let work_bytes = request.len();
        let answer: AppendEntriesResponse<Types> =
            self.peers.replicate(self.id, request, work_bytes, true).await?;
        self.acknowledged = matches!(answer, AppendEntriesResponse::Success).then_some(last);
        Ok(answer)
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
