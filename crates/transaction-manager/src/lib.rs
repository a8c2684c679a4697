//! A transaction manager (TM) on real sockets and disks.
//!
//! Every rule is in [`dadtkv_core::tm`]. This crate only carries things to and from it: one task (`driver`)
//! owns the state machine, the gRPC services (`services`) hand it what clients send as far as there
//! is room (`gate`), a call or a batch of them (`stream`) at a time, and the journal's own threads flush what
//! it writes. `watch` carries watches, and `http` offers the same calls as JSON.
//!
//! Whatever a client makes the TM hold counts against that client's share of a `budget`. A client that stalls is
//! disconnected (`clients`), and `results` and `snapshots` bound what is kept of values that the store has let go.

mod admission;
mod budget;
mod callers;
mod clients;
mod clocks;
mod driver;
mod gate;
mod grpc;
mod http;
mod journal_reader;
mod limits;
mod meters;
mod pieces;
mod pin_calls;
mod pins;
mod results;
mod scan;
mod services;
mod snapshots;
mod status;
mod stream;
mod watch;

use std::convert::Infallible;
use std::sync::{Mutex, MutexGuard, PoisonError};

use dadtkv_core::ServerId;
use dadtkv_core::lease::Nonce;
use dadtkv_core::level::{self, Level};
use dadtkv_core::limits::{Limits, WATCH_HISTORY_BYTES};
use dadtkv_core::tm::node::Node;
use dadtkv_core::tm::{CrashPoint, Settings};
use dadtkv_storage::{Journal, Recovered};
use dadtkv_transport::{FaultInjection, Server, machine};
use tokio::task::JoinSet;
pub use tokio_util::sync::CancellationToken;

use crate::clients::Clients;
use crate::driver::Driver;
use crate::journal_reader::JournalReader;
use crate::services::Services;
use crate::snapshots::Snapshots;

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
    /// How many bytes of the latest changes the TM keeps for watches, in memory and in its checkpoints.
    pub watch_history_bytes: usize,
}

impl Default for Options {
    fn default() -> Self {
        Options {
            limits: Limits::default(),
            die: |_| std::process::abort(),
            stop: CancellationToken::new(),
            watch_history_bytes: WATCH_HISTORY_BYTES,
        }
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
    let mut server = server.supporting(Level::LATEST);
    let roster = server.roster().clone();
    let ServerId::Tm(me) = server.id() else {
        return Err(Error::NotTransactionManager(roster.name(server.id()).to_owned()));
    };
    let (placement, membership) = (roster.founding().placement().clone(), roster.membership());
    let nonce = Nonce(machine::random());
    let (tick, snapshots) = (options.limits.tick, Snapshots::new(options.limits.store_bytes));
    let mut manager = Node::new(Settings { me, placement, membership, nonce, limits: options.limits });
    manager.handle_history_limit(options.watch_history_bytes);
    metrics::gauge!("dadtkv_ready").set(0);
    let journal = Journal::recover(server.directory(), |recovered| {
        server.turn_callers_away();
        Ok(match recovered {
            Recovered::CheckpointChunk(bytes) => manager.recover(level::decode(bytes)?.0),
            Recovered::Record(bytes) => manager.recover_logged(level::decode(bytes)?.0),
        }?)
    })?;
    let reader = JournalReader::start(server.directory(), &journal);
    tracing::info!(applied = ?manager.store().applied(), keys = manager.store().key_count(), "recovered");

    let (clients, mut tasks) = (Clients::new(), JoinSet::new());
    tasks.spawn(clients.clone().watch());
    let (services, mut requests) =
        Services::new(me, &server, injection.conditions.clone(), clients, snapshots);
    if let Some(connections) = server.take_http() {
        tasks.spawn(http::serve(services.clone(), connections));
    }
    let (network, inbox) = tokio::select! {
        biased;
        started = server.start(&injection, services.routes()) => started?,
        () = options.stop.cancelled() => return Err(Error::Stopped),
        never = services::answer_while_founding(&mut requests) => match never {},
    };
    manager.handle_cluster_id(network.cluster_id().short());
    Driver::new(manager, (journal, reader), network, injection, &services, options.die)
        .run(inbox, requests, tick, options.stop)
        .await
}

/// Locks state whose updates cannot panic halfway, so that poison means nothing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
