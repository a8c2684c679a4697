//! The gRPC services of DADTKV.

pub mod wire;

mod convert;

pub use convert::{Malformed, Reply};

/// The API that applications use.
#[allow(missing_docs)]
pub mod v1 {
    tonic::include_proto!("dadtkv.v1");
}

/// How the servers of one cluster talk to each other.
#[allow(missing_docs)]
pub mod peer {
    tonic::include_proto!("dadtkv.peer.v1");
}
