//! Learns the cluster's TMs from those that the client was given, and follows them as they change.
//!
//! A discovered address is used only once the server there has named the same cluster, and each call to it names that cluster too.
//! So a client behind a load balancer,
//! which reaches nothing or a stranger at the members' own addresses, keeps to what it was given. The given TMs are never
//! dropped, and decide which cluster is meant.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use dadtkv_core::limits::TIER_SERVERS;
use dadtkv_proto::v1::member::State;
use dadtkv_proto::v1::{DiscoverRequest, DiscoverResponse};
use dadtkv_proto::wire::{Unreadable, Verbatim};
use futures_util::future::join_all;
use prost::Message;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;

use crate::client::lock;
use crate::connection::{PING_TIMEOUT, ready, trouble_of};
use crate::pool::Pool;
use crate::{Endpoint, Trouble};

const DISCOVER: &str = "/dadtkv.v1.Discovery/Discover";
/// How often a client asks for the members.
const INTERVAL: Duration = Duration::from_secs(5);
/// The least time between two rounds, when calls fail.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(250);
/// How long an address that led nowhere is left alone, unless calls fail or the members change.
const RECHECK: Duration = Duration::from_secs(60);
/// How long a server has to answer, with the time to connect.
const TIMEOUT: Duration = Duration::from_secs(2);

/// A client's handle on the task that discovers.
#[derive(Debug, Default)]
pub(crate) struct Discovery {
    is_running: AtomicBool,
    trouble: Notify,
}

/// The task. It does not keep its client alive.
struct Task {
    discovery: Arc<Discovery>,
    pool: Weak<Mutex<Pool>>,
    known: DiscoverResponse,
    checked_at: Option<Instant>,
}

/// Asks the server at `endpoint`, of either tier, for its cluster's members.
pub async fn discover(endpoint: &Endpoint) -> Result<DiscoverResponse, Trouble> {
    ask(async { Ok(Grpc::new(endpoint.open(PING_TIMEOUT, Default::default()).await?)) }).await
}

async fn ask(
    open: impl Future<Output = Result<Grpc<Channel>, Trouble>>,
) -> Result<DiscoverResponse, Trouble> {
    let ask = async {
        let (mut grpc, request) =
            (open.await?, tonic::Request::new(DiscoverRequest::default().encode_to_vec()));
        ready(&mut grpc).await.map_err(|status| trouble_of(&status))?;
        let response = grpc.unary(request, PathAndQuery::from_static(DISCOVER), Verbatim).await;
        Ok(Message::decode(response.map_err(|status| trouble_of(&status))?.into_inner())
            .map_err(Unreadable::from)?)
    };
    timeout(TIMEOUT, ask).await.map_err(|_| Trouble::Silent)?
}

impl Discovery {
    /// Starts the task, unless it runs. It ends with the client, or with the runtime that it was started on.
    pub(crate) fn start(self: &Arc<Self>, pool: &Arc<Mutex<Pool>>) {
        if !self.is_running.load(Ordering::Relaxed) && !self.is_running.swap(true, Ordering::Relaxed) {
            let (discovery, pool) = (self.clone(), Arc::downgrade(pool));
            tokio::spawn(
                Task { discovery, pool, known: DiscoverResponse::default(), checked_at: None }.run(),
            );
        }
    }

    /// Notes that a TM has failed a call, which may be because it has left or moved.
    pub(crate) fn handle_trouble(&self) {
        self.trouble.notify_one();
    }
}

impl Task {
    async fn run(mut self) -> Option<()> {
        loop {
            self.refresh().await?;
            self.check_addresses().await?;
            sleep(SHORTEST_INTERVAL).await;
            if timeout(INTERVAL, self.discovery.trouble.notified()).await.is_ok() {
                self.checked_at = None;
            }
        }
    }

    fn with_pool<T>(&self, work: impl FnOnce(&mut Pool) -> T) -> Option<T> {
        Some(work(&mut lock(&*self.pool.upgrade()?)))
    }

    /// Asks the TMs until one answers, beginning with those that the client is connected to.
    async fn refresh(&mut self) -> Option<()> {
        let mut sources = self.with_pool(|pool| {
            Vec::from_iter(
                pool.router.in_turn().map(|tm| (pool.is_given(tm), pool.connections[tm].channel())),
            )
        })?;
        sources.sort_by_key(|(_, channel)| !channel.is_open());
        for (is_given, channel) in sources {
            let answer = match channel.is_open() {
                true => ask(channel.open()).await,
                false => discover(&channel.endpoint).await,
            };
            let Ok(answer) = answer else { continue };
            if answer.cluster_id != self.known.cluster_id {
                self.with_pool(|pool| pool.retain(|other| !is_given && *other != channel.endpoint))?;
                if !is_given {
                    continue;
                }
            } else if answer.number < self.known.number {
                break;
            }
            if answer != self.known {
                (self.known, self.checked_at) = (answer, None);
            }
            break;
        }
        Some(())
    }

    /// Drops the discovered TMs that are no longer listed, and adds the listed ones that prove to be there.
    async fn check_addresses(&mut self) -> Option<()> {
        if self.checked_at.is_some_and(|at| at.elapsed() < RECHECK) {
            return Some(());
        }
        self.checked_at = Some(Instant::now());
        let serving = self
            .known
            .members
            .iter()
            .filter(|it| !it.is_lm && matches!(it.state(), State::Voter | State::Leaving));
        let unknown = self.with_pool(|pool| {
            let given = pool.connections[0].endpoint();
            let listed =
                serving.take(TIER_SERVERS).filter_map(|it| given.sibling(&it.name, &it.address).ok());
            let mut listed = Vec::from_iter(listed);
            if !listed.is_empty() {
                pool.retain(|endpoint| listed.contains(endpoint));
            }
            listed.retain(|endpoint| !pool.has(endpoint));
            listed
        })?;
        let check = async |endpoint: Endpoint| {
            let answer = discover(&endpoint).await.ok()?;
            let is_right = answer.cluster_id == self.known.cluster_id && answer.name == endpoint.name();
            self.with_pool(|pool| {
                (is_right && !pool.has(&endpoint)).then(|| pool.add(endpoint.only_in(&answer.cluster_id)))
            })?
        };
        join_all(unknown.into_iter().map(check)).await;
        Some(())
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.discovery.is_running.store(false, Ordering::Relaxed);
    }
}
