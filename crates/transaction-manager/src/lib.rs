//! A transaction manager (TM) on real sockets and disks.
//!
//! Every rule is in [`dadtkv_core::tm`]. This crate only carries things to and from it: one task (`driver`)
//! owns the state machine, the gRPC services (`services`) hand it what clients send as far as there
//! is room (`gate`), a call or a batch of them (`stream`) at a time, and the journal's own threads flush what
//! it writes.

mod callers;
mod driver;
mod gate;
mod grpc;
mod limits;
mod meters;
mod pins;
mod scan;
mod services;
mod status;
mod stream;

use std::convert::Infallible;

use dadtkv_core::ServerId;
use dadtkv_core::lease::Nonce;
use dadtkv_core::level::{self, Level};
use dadtkv_core::limits::Limits;
use dadtkv_core::tm::node::Node;
use dadtkv_core::tm::{CrashPoint, Settings};
use dadtkv_storage::{Journal, Recovered};
use dadtkv_transport::{FaultInjection, Server, machine};
pub use tokio_util::sync::CancellationToken;

use crate::driver::Driver;

/// How a TM is tuned.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The TM's bounds and timings.
    pub limits: Limits,
    /// Ends the process at the crash point of the injected conditions. It must not unwind, since a journal
    /// that is dropped finishes its writes. The default aborts.
    pub die: fn(CrashPoint) -> !,
    /// Once it is cancelled, the TM frees its leases and ends with [`Error::Stopped`].
    pub stop: CancellationToken,
}

impl Default for Options {
    fn default() -> Self {
        Options { limits: Limits::default(), die: |_| std::process::abort(), stop: CancellationToken::new() }
    }
}

/// Why a TM stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server is of the other tier.
    #[error("{0} is not a transaction manager")]
    NotTransactionManager(String),
    /// The TM was told to stop.
    #[error("it was told to stop")]
    Stopped,
    /// The TM's directory is damaged, or its disk failed.
    #[error(transparent)]
    Storage(#[from] dadtkv_storage::Error),
    /// The TM cannot take part in its cluster.
    #[error(transparent)]
    Transport(#[from] dadtkv_transport::Error),
}

/// Runs a TM until something fails that it cannot work without. Dropping the future stops it.
pub async fn serve(server: Server, injection: FaultInjection, options: Options) -> Result<Infallible, Error> {
    let server = server.supporting(Level::LATEST);
    let roster = server.roster().clone();
    let ServerId::Tm(me) = server.id() else {
        return Err(Error::NotTransactionManager(roster.name(server.id()).to_owned()));
    };
    let (placement, membership) = (roster.founding().placement().clone(), roster.membership());
    let nonce = Nonce(machine::random());
    let tick = options.limits.tick;
    let mut manager = Node::new(Settings { me, placement, membership, nonce, limits: options.limits });
    let journal = Journal::recover(server.directory(), |recovered| {
        let (Recovered::CheckpointChunk(bytes) | Recovered::Record(bytes)) = recovered;
        Ok(manager.recover(level::decode(bytes)?.0)?)
    })?;
    tracing::info!(applied = ?manager.store().applied(), keys = manager.store().key_count(), "recovered");

    let (routes, mut requests) =
        services::routes(me, server.rosters(), server.levels(), injection.conditions.clone());
    let (network, inbox) = tokio::select! {
        biased;
        started = server.start(&injection, routes) => started?,
        () = options.stop.cancelled() => return Err(Error::Stopped),
        never = services::answer_while_founding(&mut requests) => match never {},
    };
    Driver::new(manager, journal, network, injection, options.die)
        .run(inbox, requests, tick, options.stop)
        .await
}
