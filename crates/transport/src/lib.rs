//! Identity and links between the servers of DADTKV.
//!
//! A [`Server`] ties a data directory to a port. Once its cluster is founded it becomes a [`Network`] to
//! send with and an [`Inbox`] to receive from. Whatever arrives there comes from a member of the same
//! cluster, still on the directory that it founded or joined it with.
//!
//! What one server sends to another arrives at most once and in the order sent. It may be lost, when a
//! link breaks or its queue is full, so the protocols above send again what matters. Only an
//! [urgent](Network::send_urgent) message may overtake others.
//!
//! The transport also keeps the server's [format levels](dadtkv_core::level): it stores them in the directory,
//! announces them to the peers, and refuses a peer that does not support the cluster's level.

pub mod limits;
pub mod machine;

mod addresses;
mod call_limit;
mod discovery;
mod error;
mod fault_injection;
mod founding;
mod fragments;
mod gossip;
mod greeting;
mod guard;
mod health;
mod http;
mod identity;
mod impairment;
mod inbox;
mod json_file;
mod levels;
mod lineage;
mod link;
mod listener;
mod network;
mod node;
mod owner;
mod queue;
mod recovering;
mod released;
mod request_check;
mod roster;
mod server;
mod service;
mod session;
mod socket;
mod throttle;
mod tls;

pub use call_limit::CallLimit;
pub use dadtkv_core::identity::Tier;
pub use error::{CallError, Error};
pub use fault_injection::{Conditions, FaultInjection, LinkFault};
pub use guard::Caller;
pub use http::HttpConnection;
pub use inbox::{Inbox, Incoming, Reply};
pub use network::Network;
pub use owner::Owner;
pub use released::Stage;
pub use roster::{Member, Roster};
pub use server::{Exposure, Server};
pub use tls::{Prefixes, Rank, Tls};

/// Locks state whose updates cannot panic halfway, so that poison means nothing.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
