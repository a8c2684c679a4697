//! The gRPC services of DADTKV.

/// The API that applications use.
#[allow(missing_docs)]
pub mod v1 {
    tonic::include_proto!("dadtkv.v1");
}
