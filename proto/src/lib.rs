//! The gRPC services of DADTKV.

pub mod wire;

mod convert;
mod server_info;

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

/// The encoded descriptors of [`v1`], for gRPC's reflection.
pub const PUBLIC_DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/public.bin"));

/// The host name in every server's certificate, whatever its address.
pub const SERVER_NAME: &str = "dadtkv";

/// Begins the user agent of a client that means only the cluster whose id follows.
pub const CLUSTER_AGENT: &str = "dadtkv-cluster/";
