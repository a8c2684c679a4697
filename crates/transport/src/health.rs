//! The services that every server has: gRPC's health, its reflection on the public API, and discovery.

use std::sync::Arc;

use dadtkv_core::ServerId;
use dadtkv_proto::v1::{admin_server, monitor_server, store_server, transactions_server, watches_server};
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_reflection::server::Builder;

use crate::CallLimit;
use crate::limits::{
    CONNECTION_HEALTH_CALLS, CONNECTION_REFLECTION_CALLS, HEALTH_CALLS, NAME_REQUEST_BYTES, REFLECTION_CALLS,
};
use crate::node::Node;
use crate::request_check::RequestCheck;

/// Adds health and reflection to `routes`. The server as a whole, under the empty name, and its tier's own services are
/// serving while the server says that it is ready. `Monitor` answers even while it is not.
pub(crate) async fn add_services(routes: Routes, node: &Arc<Node>) -> Routes {
    let (reporter, health) = tonic_health::server::health_reporter();
    let names: &[&str] = match node.id {
        ServerId::Tm(_) => {
            &["", store_server::SERVICE_NAME, transactions_server::SERVICE_NAME, watches_server::SERVICE_NAME]
        }
        ServerId::Lm(_) => &["", admin_server::SERVICE_NAME],
    };
    for name in names {
        reporter.set_service_status(name, ServingStatus::NotServing).await;
    }
    reporter.set_service_status(monitor_server::SERVICE_NAME, ServingStatus::Serving).await;
    let mut is_serving = node.is_serving.subscribe();
    node.spawn(async move {
        while is_serving.changed().await.is_ok() {
            let status =
                if *is_serving.borrow() { ServingStatus::Serving } else { ServingStatus::NotServing };
            for name in names {
                reporter.set_service_status(name, status).await;
            }
        }
    });
    let reflection = || {
        let builder =
            Builder::configure().register_encoded_file_descriptor_set(dadtkv_proto::PUBLIC_DESCRIPTORS);
        builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let health = health.max_decoding_message_size(NAME_REQUEST_BYTES);
    let v1 = reflection().build_v1().expect("the build made the descriptors");
    let v1alpha = reflection().build_v1alpha().expect("the build made the descriptors");
    routes
        .add_service(CallLimit::new(health, HEALTH_CALLS, CONNECTION_HEALTH_CALLS))
        .add_service(crate::discovery::service(node.clone()))
        .add_service(limit_reflection(v1))
        .add_service(limit_reflection(v1alpha))
}

fn limit_reflection<S>(service: S) -> CallLimit<RequestCheck<S>> {
    let checked = RequestCheck { service, limit_bytes: NAME_REQUEST_BYTES };
    CallLimit::new(checked, REFLECTION_CALLS, CONNECTION_REFLECTION_CALLS)
}
