//! Clusters for tests.

use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use dadtkv_core::ServerId;
use dadtkv_transport::{Conditions, Error, FaultInjection, Inbox, Incoming, Member, Network, Server, Tier};
use futures_util::future::join_all;
use tempfile::TempDir;
use tokio::net::TcpSocket;
use tokio::sync::watch;
use tonic::service::Routes;

pub(crate) struct Cluster {
    pub(crate) members: Vec<Member>,
    folder: TempDir,
    /// Bound and not listening: each refuses dials while its server is down, and keeps other tests off.
    _ports: Vec<TcpSocket>,
}

pub(crate) struct Peer {
    pub(crate) id: ServerId,
    pub(crate) network: Network,
    pub(crate) inbox: Inbox,
    pub(crate) conditions: watch::Sender<Conditions>,
}

/// Turns a hang into a failure.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future).await.expect("it never happened")
}

impl Cluster {
    /// The last server is a lease manager, and the others are transaction managers.
    pub(crate) fn new(names: &[&str]) -> Self {
        crate::log::capture();
        let (members, _ports) = names
            .iter()
            .map(|name| {
                let port = TcpSocket::new_v4().unwrap();
                port.set_reuseaddr(true).unwrap();
                port.bind(([127, 0, 0, 1], 0).into()).unwrap();
                let tier = if Some(name) == names.last() { Tier::Lm } else { Tier::Tm };
                (Member::new(name.to_string(), tier, port.local_addr().unwrap().to_string()), port)
            })
            .unzip();
        Self { members, folder: TempDir::new().unwrap(), _ports }
    }

    pub(crate) fn data(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) async fn bind(&self, name: &str) -> Result<Server, Error> {
        Server::bind(name, self.members.clone(), &self.data(name)).await
    }

    pub(crate) async fn start(&self, name: &str) -> Result<Peer, Error> {
        Peer::start(self.bind(name).await?).await
    }

    /// Starts all servers, and waits for all their links.
    pub(crate) async fn start_all<const N: usize>(&self) -> [Peer; N] {
        let peers = join_all(self.members.iter().map(|member| async {
            let mut peer = self.start(&member.name).await.unwrap();
            for _ in 1..N {
                while !matches!(peer.next().await, Incoming::LinkUp(_)) {}
            }
            peer
        }));
        peers.await.try_into().ok().expect("N is the number of servers")
    }
}

impl Peer {
    pub(crate) async fn start(server: Server) -> Result<Self, Error> {
        let id = server.id();
        let conditions = watch::Sender::default();
        let injection = FaultInjection { conditions: conditions.subscribe(), ..FaultInjection::default() };
        let (network, inbox) = soon(server.start(&injection, Routes::default())).await?;
        Ok(Self { id, network, inbox, conditions })
    }

    pub(crate) async fn next(&mut self) -> Incoming {
        soon(self.inbox.recv()).await.unwrap_or_else(|| panic!("{}", self.inbox.failure()))
    }

    /// The next message, past any link events.
    pub(crate) async fn message(&mut self) -> (ServerId, Bytes) {
        loop {
            if let Incoming::Message { from, payload } = self.next().await {
                return (from, payload);
            }
        }
    }

    pub(crate) async fn assert_reaches(&self, other: &mut Peer) {
        self.network.send(other.id, "hello".into());
        assert_eq!(other.message().await, (self.id, "hello".into()));
    }
}

#[track_caller]
pub(crate) fn assert_refused<T>(result: Result<T, Error>, words: &str) {
    let message = result.err().expect("it was not refused").to_string();
    assert!(message.contains(words), "{message}");
}
