//! gRPC's own services: health, and reflection on the public API.

use std::sync::Arc;

use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_reflection::server::Builder;

use crate::node::Node;

/// Adds health and reflection to `routes`. The server as a whole, under the empty name, is serving once it says that it
/// is ready.
pub(crate) async fn add_services(routes: Routes, node: &Arc<Node>) -> Routes {
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_service_status("", ServingStatus::NotServing).await;
    let mut is_serving = node.is_serving.subscribe();
    node.spawn(async move {
        while is_serving.changed().await.is_ok() {
            let status =
                if *is_serving.borrow() { ServingStatus::Serving } else { ServingStatus::NotServing };
            reporter.set_service_status("", status).await;
        }
    });
    let reflection = || {
        let builder =
            Builder::configure().register_encoded_file_descriptor_set(dadtkv_proto::PUBLIC_DESCRIPTORS);
        builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    routes
        .add_service(health)
        .add_service(reflection().build_v1().expect("the build made the descriptors"))
        .add_service(reflection().build_v1alpha().expect("the build made the descriptors"))
}
