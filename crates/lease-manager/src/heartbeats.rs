//! The leader's heartbeats to one follower, on a link whose round trip may be many heartbeats long.
//!
//! Openraft sends one heartbeat at a time, and dates an answer by when its heartbeat left. On a slow link the leader's
//! lease would be spent before any answer came. So heartbeats overlap here, and each is reported as answered if any
//! answer has come since the last one. The lease then counts from when answers arrive. That is safe, since nothing
//! reads under the lease, and the answer to a heartbeat commits nothing.
//!
//! A leader that hears no quorum for a lease falls silent, so that it can be replaced even if its followers still hear
//! it. It sends again once late answers make up a quorum, and otherwise for two leases in every six.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use dadtkv_core::LmId;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use crate::peers::{Failure, Peers};
use crate::raft::{Types, Vote};
use crate::wire::Request;

pub(crate) struct Heartbeats {
    peers: Peers,
    follower: LmId,
    /// The heartbeats that are out. Each ends within the timeout of a call.
    calls: JoinSet<Result<AppendEntriesResponse<Types>, Failure>>,
}

/// When the leader that a vote made last heard a quorum, or else was elected. All its followers' heartbeats share it.
#[derive(Clone, Default)]
pub(crate) struct QuorumHeard(Arc<Mutex<Option<(Vote, Instant)>>>);

impl QuorumHeard {
    /// Takes the time of the latest answers of a quorum to the leader of `vote`, if there were any.
    pub(crate) fn update(&self, vote: Vote, at: Option<Instant>) {
        let mut heard = self.0.lock().expect("nothing panics under the lock");
        let earlier = heard.filter(|(known, _)| *known == vote).map(|(_, at)| at);
        *heard = Some((vote, at.or(earlier).unwrap_or_else(Instant::now)));
    }

    /// Forgets the time, for a leader that is a quorum by itself.
    pub(crate) fn clear(&self) {
        *self.0.lock().expect("nothing panics under the lock") = None;
    }

    fn calls_for_silence(&self, vote: Vote, lease: Duration) -> bool {
        let heard = self.0.lock().expect("nothing panics under the lock").filter(|(known, _)| *known == vote);
        // A follower stands within two leases of the last heartbeat, and the next heartbeat would call off its pre-vote,
        // which takes a round trip.
        let overdue = heard.and_then(|(_, at)| at.elapsed().checked_sub(lease));
        overdue.is_some_and(|overdue| overdue.as_nanos() / lease.as_nanos() % 6 < 4)
    }
}

impl Heartbeats {
    pub(crate) fn new(peers: Peers, follower: LmId) -> Self {
        Heartbeats { peers, follower, calls: JoinSet::new() }
    }

    /// Sends a heartbeat, and returns the answer to it or to an earlier one. It takes at most one interval.
    pub(crate) async fn send(
        &mut self,
        request: AppendEntriesRequest<Types>,
    ) -> Result<AppendEntriesResponse<Types>, Failure> {
        let options = self.peers.options();
        let earlier = std::iter::from_fn(|| self.calls.try_join_next()).flatten().flatten().last();
        if !self.peers.quorum_heard().calls_for_silence(request.vote, options.leader_lease()) {
            let (peers, follower) = (self.peers.clone(), self.follower);
            self.calls.spawn(async move { peers.call(follower, &Request::Append(request)).await });
        }
        let next = async {
            loop {
                if let Ok(Ok(answer)) = self.calls.join_next().await? {
                    return Some(answer);
                }
            }
        };
        timeout(options.heartbeat_interval, next).await.ok().flatten().or(earlier).ok_or(Failure::Timeout)
    }
}
