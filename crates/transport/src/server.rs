//! How a server starts: first its directory and its port, then its cluster.

use std::path::Path;
use std::sync::Arc;

use dadtkv_core::ServerId;
use dadtkv_core::identity::Charter;
use dadtkv_storage::Directory;
use tonic::service::Routes;

use crate::greeting::Credentials;
use crate::identity::Identity;
use crate::inbox::Intake;
use crate::node::{Node, Running};
use crate::service::PeerService;
use crate::socket::Listener;
use crate::{Error, Inbox, Member, Network, Roster, Stage, founding, link, machine};

/// A server that holds its directory and its port, and does not talk yet.
pub struct Server {
    id: ServerId,
    roster: Roster,
    identity: Identity,
    directory: Directory,
    listener: Listener,
}

impl Server {
    /// Locks the directory `data`, checks that it is new or the server's own, and binds the server's port.
    /// `members` are all servers, in the order of the configuration.
    pub async fn bind(name: &str, members: Vec<Member>, data: &Path) -> Result<Self, Error> {
        Self::open(name, members, || Directory::open(data), None).await
    }

    /// Like [`bind`](Self::bind), on a port that is already bound. A caller that binds port 0 for each
    /// server learns all addresses with no race for them.
    pub async fn with_listener(
        name: &str,
        members: Vec<Member>,
        data: &Path,
        listener: std::net::TcpListener,
    ) -> Result<Self, Error> {
        Self::open(name, members, || Directory::open(data), Some(listener)).await
    }

    /// Like [`bind`](Self::bind), in a directory that is already open, such as a simulated one.
    pub async fn in_directory(name: &str, members: Vec<Member>, directory: Directory) -> Result<Self, Error> {
        Self::open(name, members, || Ok(directory), None).await
    }

    async fn open(
        name: &str,
        members: Vec<Member>,
        open_directory: impl FnOnce() -> Result<Directory, dadtkv_storage::Error>,
        listener: Option<std::net::TcpListener>,
    ) -> Result<Self, Error> {
        let mut roster = Roster::new(members)?;
        let find = |roster: &Roster| {
            roster.id(name).ok_or_else(|| Error::Configuration(format!("has no server named {name:?}")))
        };
        let member = roster.member(find(&roster)?).clone();
        let directory = open_directory()?;
        let identity = Identity::open(&directory, member.seat())?;
        if let Some(charter) = &identity.charter {
            roster = founded_order(&roster, charter, &directory)?;
        }
        let listener = match listener {
            Some(listener) => machine::adopt(listener),
            None => machine::listen(&member.address).await,
        };
        let listener = listener.map(Listener::new).map_err(|cause| Error::Listen {
            name: member.name,
            address: member.address,
            cause,
        })?;
        Ok(Self { id: find(&roster)?, roster, identity, directory, listener })
    }

    /// The locked data directory, which has a journal.
    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    /// All servers of the cluster.
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// This server.
    pub fn id(&self) -> ServerId {
        self.id
    }

    /// Serves `routes` and the peers, and returns once the cluster is founded, which on a restart is at
    /// once. Dropping the future stops the server, as does dropping all that it returns.
    ///
    /// All that the server sends obeys the link faults of `stage`.
    pub async fn start(self, stage: &Stage, routes: Routes) -> Result<(Network, Inbox), Error> {
        let Self { id, roster, identity, directory, listener } = self;
        let (intake, receiver) = Intake::new();
        let node = Arc::new(Node::new(id, identity.member, roster, intake, stage));
        let running = Arc::new(Running { node: node.clone(), listener: listener.clone(), directory });
        let join = |charter| {
            let joined = node.credentials.set(Credentials::new(node.name(), charter));
            assert!(joined.is_ok(), "a server joins its cluster once");
        };
        // This comes before serving, or a wiped peer could hear that the cluster is still to be founded.
        if let Some(charter) = identity.charter.clone() {
            join(charter);
        }

        let serving =
            listener.serve(routes.add_service(PeerService::server(node.clone())), node.stop.clone());
        let served = node.clone();
        node.spawn(async move {
            if let Err(error) = serving.await {
                served.fail(error);
            }
        });

        if identity.charter.is_none() {
            join(found(&running, identity).await?);
        }
        for &peer in node.links.keys() {
            node.spawn(link::maintain(node.clone(), peer));
        }
        Ok((Network(running.clone()), Inbox::new(receiver, running)))
    }
}

/// Founds the cluster, and stores its charter.
async fn found(running: &Running, mut identity: Identity) -> Result<Charter, Error> {
    let Running { node, directory, .. } = running;
    let founded = node.stop.run_until_cancelled(founding::found(node)).await;
    let charter = founded.ok_or_else(|| node.take_failure())??;
    identity.charter = Some(charter.clone());
    // This one write blocks. On another thread it could outlive a dropped server, and keep its lock.
    identity.store(directory)?;
    // The configuration may have changed since a crash, and the caller already goes by its ids.
    if founded_order(&node.roster, &charter, directory)? != node.roster {
        return Err(Error::Reordered { name: node.name().to_owned() });
    }
    tracing::info!(server = node.name(), "founded cluster {}", charter.cluster_id());
    Ok(charter)
}

fn founded_order(roster: &Roster, charter: &Charter, directory: &Directory) -> Result<Roster, Error> {
    roster
        .ordered_as(&charter.seats())
        .map_err(|difference| Error::OtherServers { path: directory.path().to_owned(), difference })
}
