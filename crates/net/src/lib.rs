//! What the clients and the servers of DADTKV both need of a TCP connection.
//!
//! [`resolve`] looks a name up, and [`dial`] races its addresses. [`KeepAlive`] tells a slow connection from a dead one.
//! [`Admission`] bounds the connections of a port. [`tls`] reads a folder of certificates, and judges the other end by it.
//!
//! This crate is internal to DADTKV, and its API may change in any release.

pub mod tls;

mod admission;
mod dial;
mod frames;
mod keep_alive;
mod limits;
mod listen;
mod resolver;
mod transfer_clock;

pub use admission::{Admission, Admitted, Usage};
pub use dial::{dial, within};
pub use keep_alive::{KeepAlive, Side};
pub use limits::{HYPER_PING_TIMEOUT, LOOKUP_TIMEOUT};
pub use listen::listen;
pub use resolver::{is_resolving, prefetch, resolve};
pub use transfer_clock::TransferClock;

/// Locks state whose updates cannot panic halfway, so that poison means nothing.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
