//! How a server starts: first its directory and its port, then its cluster.

use std::path::Path;
use std::sync::{Arc, Mutex};

use dadtkv_core::ServerId;
use dadtkv_core::identity::Charter;
use dadtkv_core::level::{Level, Levels};
use dadtkv_storage::Directory;
use tokio::sync::{mpsc, watch};
use tonic::service::Routes;

use crate::founding::Founded;
use crate::greeting::Credentials;
use crate::identity::{Identity, check_format};
use crate::inbox::Intake;
use crate::lineage::{self, Watermarks};
use crate::listener::Listener;
use crate::node::{Disk, Node, Running};
use crate::recovering::Recovering;
use crate::service::PeerService;
use crate::{
    Error, FaultInjection, HttpConnection, Inbox, Member, Network, Roster, Tls, founding, health, lock,
    machine,
};

/// A server that holds its directory and its port, and does not talk yet.
pub struct Server {
    id: ServerId,
    roster: Roster,
    rosters: watch::Sender<Roster>,
    levels: watch::Sender<Levels>,
    identity: Identity,
    directory: Directory,
    listener: Listener,
    recovering: Recovering,
    http: Option<mpsc::UnboundedReceiver<HttpConnection>>,
    tls: Option<Tls>,
}

/// How a server is reached.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Exposure {
    /// The address to listen at, if it is not the one that the peers dial.
    pub listen: Option<String>,
    /// The server's certificate. Without one, the server talks in the clear and trusts every caller.
    pub tls: Option<Tls>,
}

impl Server {
    /// Locks the directory `data`, checks that it is new or the server's own, and binds the server's port.
    /// `members` are all servers, in the order of the configuration.
    pub async fn bind(name: &str, members: Vec<Member>, data: &Path) -> Result<Self, Error> {
        Self::bind_as(name, members, data, Exposure::default()).await
    }

    /// Like [`bind`](Self::bind), with TLS or at another address.
    pub async fn bind_as(
        name: &str,
        members: Vec<Member>,
        data: &Path,
        exposure: Exposure,
    ) -> Result<Self, Error> {
        Self::open(name, members, || Directory::open(data), None, exposure).await
    }

    /// Like [`bind`](Self::bind), on a port that is already bound. A caller that binds port 0 for each
    /// server learns all addresses with no race for them.
    pub async fn with_listener(
        name: &str,
        members: Vec<Member>,
        data: &Path,
        listener: std::net::TcpListener,
    ) -> Result<Self, Error> {
        Self::open(name, members, || Directory::open(data), Some(listener), Exposure::default()).await
    }

    /// Like [`bind`](Self::bind), in a directory that is already open, such as a simulated one.
    pub async fn in_directory(name: &str, members: Vec<Member>, directory: Directory) -> Result<Self, Error> {
        Self::open(name, members, || Ok(directory), None, Exposure::default()).await
    }

    async fn open(
        name: &str,
        members: Vec<Member>,
        open_directory: impl FnOnce() -> Result<Directory, dadtkv_storage::Error>,
        listener: Option<std::net::TcpListener>,
        Exposure { listen, tls }: Exposure,
    ) -> Result<Self, Error> {
        let configuration = Roster::new(members)?;
        let id = configuration.id(name);
        let id = id.ok_or_else(|| Error::Configuration(format!("has no server named {name:?}")))?;
        let member = configuration.member(id).clone();
        let directory = open_directory()?;
        let mut identity = Identity::open(&directory, member.seat())?;
        if let Some(older_copy) = lineage::Contents::read(&directory, identity.member)?.older_copy {
            return Err(older_copy.error(&directory));
        }
        let levels = identity.levels(Level::LATEST);
        let (id, roster) = match identity.charter.clone() {
            None => (id, configuration),
            Some(charter) => {
                // The configuration may follow a change that this server was away for.
                if place(&configuration, &charter, &identity, &directory).is_err()
                    && let Some(latest) =
                        founding::latest_members(&configuration, name, &charter, tls.as_ref(), levels).await
                    && identity.membership.as_ref().is_none_or(|known| known.number() < latest.number())
                {
                    identity.membership = Some(latest);
                    identity.store(&directory)?;
                }
                place(&configuration, &charter, &identity, &directory)?
            }
        };
        if !roster.servers().any(|other| other == id) {
            return Err(Error::Retired { name: member.name });
        }
        let (address, mut recovering) = (listen.unwrap_or(member.address), Recovering::new());
        let listener = match listener {
            Some(listener) => machine::adopt(listener, &mut recovering),
            None => machine::listen(&address, &mut recovering).await,
        };
        let listener = listener.map_err(|cause| Error::Listen { name: member.name, address, cause })?;
        let (rosters, listener) = (watch::Sender::new(roster.clone()), Listener::new(listener));
        let levels = watch::Sender::new(identity.levels(Level::FIRST));
        Ok(Self { id, roster, rosters, levels, identity, directory, listener, recovering, http: None, tls })
    }

    /// Declares that the program reads every format level up to `level`, and sends only at [`Network::level`].
    ///
    /// A server that does not call this supports only the first level, and keeps its cluster there. A level above
    /// [`Level::LATEST`] counts as that one.
    pub fn supporting(self, level: Level) -> Self {
        self.levels.send_replace(self.identity.levels(level.clamp(Level::FIRST, Level::LATEST)));
        self
    }

    /// Gives the server a port for HTTP, which a TM then serves.
    pub fn with_http(mut self, listener: std::net::TcpListener) -> std::io::Result<Self> {
        self.http = Some(self.listener.add_http(machine::adopt(listener, &mut self.recovering)?));
        Ok(self)
    }

    /// Closes the connections that wait, once the server has been bound for a while. Call it all through a recovery, so that
    /// clients go to other servers. It is cheap.
    pub fn turn_callers_away(&self) {
        self.recovering.turn_callers_away();
    }

    /// Takes the connections of the [HTTP port](Self::with_http), which come once the server has started.
    pub fn take_http(&mut self) -> Option<mpsc::UnboundedReceiver<HttpConnection>> {
        self.http.take()
    }

    /// Follows the server's format levels, as they are on disk.
    pub fn levels(&self) -> watch::Receiver<Levels> {
        self.levels.subscribe()
    }

    /// The locked data directory, which has a journal.
    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    /// All servers of the cluster.
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// Follows the roster as the members change.
    pub fn rosters(&self) -> watch::Receiver<Roster> {
        self.rosters.subscribe()
    }

    /// The id of this server.
    pub fn id(&self) -> ServerId {
        self.id
    }

    /// Serves `routes` and the peers, and returns once the cluster is founded, which on a restart is at
    /// once. Dropping the future stops the server, as does dropping all that it returns.
    ///
    /// A server that joins learns its id only here, so it fails with [`Error::Admitted`], and must be bound anew.
    /// All that the server sends obeys the link faults of `injection`.
    pub async fn start(self, injection: &FaultInjection, routes: Routes) -> Result<(Network, Inbox), Error> {
        let Self { id, rosters, levels, identity, directory, listener, recovering, tls, .. } = self;
        drop(recovering);
        let Levels { marked, supported, .. } = *levels.borrow();
        check_format(directory.path(), marked, supported)?;
        let watermarks = Watermarks::begin(&directory, identity.member)?;
        let (intake, receiver) = Intake::new();
        let (member, charter) = (identity.member, identity.charter.clone());
        let disk = Arc::new(Disk { directory, identity: Mutex::new(identity), watermarks });
        let node =
            Arc::new(Node::new((id, member), rosters, levels, tls, intake, injection, Arc::downgrade(&disk)));
        let running = Arc::new(Running::new(node.clone(), listener.clone(), disk));
        node.spawn(lineage::keep_storing(node.clone()));
        if let Some(tls) = node.tls.clone() {
            node.spawn(tls.follow(node.roster().member(id).address.clone()));
        }
        let join = |charter| node.join(Credentials::new(node.name(), member, charter));
        // Joining comes before serving, or a wiped peer could hear that the cluster is still to be founded.
        if let Some(charter) = charter.clone() {
            join(charter);
        }

        let routes = health::add_services(routes.add_service(PeerService::server(node.clone())), &node).await;
        let (serving, served) = (listener.serve(routes, node.clone()), node.clone());
        node.spawn(async move {
            if let Err(error) = serving.await {
                served.fail(error);
            }
        });

        if charter.is_none() {
            join(found(&node).await?);
        }
        Ok((Network(running.clone()), Inbox::new(receiver, running)))
    }
}

/// Founds or joins the cluster, and stores its charter.
async fn found(node: &Arc<Node>) -> Result<Charter, Error> {
    let founded = node.stop.run_until_cancelled(founding::found(node)).await;
    let Founded { charter, membership, levels } = founded.ok_or_else(|| node.take_failure())??;
    let disk = node.disk().ok_or(Error::Stopped)?;
    let Disk { directory, identity, .. } = &*disk;
    let (mut identity, name) = (lock(identity), node.name().to_owned());
    (identity.charter, identity.membership) = (Some(charter.clone()), membership);
    identity.set_levels(levels);
    // The write blocks on purpose. On another thread it could outlive a dropped server, and keep the directory locked.
    identity.store(directory)?;
    if identity.membership.is_some() {
        return Err(Error::Admitted { name });
    }
    // The configuration may have changed since a crash, and the caller already goes by its ids.
    if place(&node.roster(), &charter, &identity, directory)?.1 != node.roster() {
        return Err(Error::Reordered { name });
    }
    drop(identity);
    node.levels.handle_founded(node.id, levels);
    tracing::info!(server = node.name(), "founded cluster {}", charter.cluster_id());
    Ok(charter)
}

/// The id of the server that has `identity`, and the roster of its cluster.
fn place(
    configuration: &Roster,
    charter: &Charter,
    identity: &Identity,
    directory: &Directory,
) -> Result<(ServerId, Roster), Error> {
    let (id, path) = (identity.id(charter, directory)?, directory.path().to_owned());
    let roster = configuration.of_cluster(&charter.seats(), identity.membership.as_ref());
    Ok((id, roster.map_err(|difference| Error::OtherServers { path, difference })?))
}
