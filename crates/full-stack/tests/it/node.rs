//! One server's host: its disk, which lasts, and its process, which comes and goes.

use std::cell::{Cell, RefCell};
use std::future::pending;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use dadtkv_core::Event;
use dadtkv_storage::Directory;
use dadtkv_storage::simulation::{MemoryDisk, Stepper};
use dadtkv_transport::{Conditions, FaultInjection, Member, Server, Tier};
use tokio::sync::watch;
use turmoil::net::TcpStream;

use crate::plan::Setup;

/// What the operator means a host to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Duty {
    /// The host runs no server, since it has no seat.
    Spare,
    Member,
    /// The host's server is being removed, and may stop for that reason.
    Leaving,
}

pub(crate) struct Node {
    pub(crate) member: Member,
    pub(crate) duty: Cell<Duty>,
    pub(crate) disk: RefCell<MemoryDisk>,
    pub(crate) conditions: watch::Sender<Conditions>,
    /// The events of every process that has run on this host.
    pub(crate) events: Arc<Mutex<Vec<Event>>>,
    /// Whether the host runs a server when it next boots. Without one it refuses connections.
    pub(crate) is_up: Cell<bool>,
    pub(crate) is_disk_stalled: Cell<bool>,
    /// Whether its disk was told to fail, which is the one good reason for a server to stop.
    pub(crate) is_disk_failing: Cell<bool>,
    /// Whether its disk is an older copy that has yet to be refused.
    pub(crate) is_rolled_back: Cell<bool>,
    pub(crate) stepper: RefCell<Option<Stepper>>,
    /// The connections of a killed process, for the host to close.
    pub(crate) orphans: RefCell<Vec<TcpStream>>,
    /// Why its server stopped, until someone has looked.
    pub(crate) failure: RefCell<Option<String>>,
}

impl Node {
    pub(crate) fn new(member: Member, duty: Duty, disk: MemoryDisk) -> Self {
        Node {
            member,
            duty: Cell::new(duty),
            disk: RefCell::new(disk),
            conditions: watch::Sender::default(),
            events: Arc::default(),
            is_up: Cell::new(true),
            is_disk_stalled: Cell::new(false),
            is_disk_failing: Cell::new(false),
            is_rolled_back: Cell::new(false),
            stepper: RefCell::default(),
            orphans: RefCell::default(),
            failure: RefCell::default(),
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.member.name
    }

    /// Whether both servers count toward the same quorums.
    pub(crate) fn shares_group_with(&self, other: &Node) -> bool {
        (self.member.tier, &self.member.partition) == (other.member.tier, &other.member.partition)
    }

    pub(crate) fn count(&self, matches: impl Fn(&Event) -> bool) -> usize {
        self.events.lock().unwrap().iter().filter(|event| matches(event)).count()
    }

    /// What the host does from one boot to the next. turmoil delivers nothing to a host that has finished.
    pub(crate) async fn boot(self: Rc<Self>, members: Vec<Member>, setup: Setup) -> turmoil::Result {
        self.orphans.take();
        while self.is_up.get() && self.duty.get() != Duty::Spare {
            let Err(error) = self.serve(members.clone(), setup.clone()).await;
            let cause = error.to_string();
            let has_left = cause.contains("has been removed") && self.duty.get() != Duty::Member;
            if has_left || (cause.contains("older copy") && self.is_rolled_back.take()) {
                break;
            } else if !cause.contains("has been given its seat") {
                self.failure.replace(Some(cause));
                break;
            }
        }
        pending().await
    }

    async fn serve(&self, members: Vec<Member>, setup: Setup) -> turmoil::Result<std::convert::Infallible> {
        let (directory, stepper) = Directory::stepped(self.disk.borrow().clone());
        self.stepper.replace(Some(stepper));
        let server = Server::in_directory(self.name(), members, directory).await?;
        let events = self.events.clone();
        let injection = FaultInjection {
            conditions: self.conditions.subscribe(),
            events: Arc::new(move |event| events.lock().unwrap().push(event)),
        };
        Ok(match self.member.tier {
            Tier::Lm => dadtkv_lease_manager::serve(server, injection, setup.lm_options).await?,
            Tier::Tm => {
                let mut options = dadtkv_transaction_manager::Options::default();
                options.limits = setup.tm_limits;
                dadtkv_transaction_manager::serve(server, injection, options).await?
            }
        })
    }
}
