//! The `Monitor` service.

use dadtkv_lease_manager::Options;
use dadtkv_proto::v1::monitor_client::MonitorClient;
use dadtkv_proto::v1::{LeaseRequest, LmStatus, StatusRequest, StatusResponse, status_response::Tier};
use dadtkv_transport::Conditions;

use crate::epochs::per_slot;
use crate::group::Group;
use crate::tm::request;

async fn status(group: &Group, limit: u64) -> StatusResponse {
    let mut client = MonitorClient::connect(format!("http://{}", group.site(0).address(0))).await.unwrap();
    client.status(StatusRequest { limit, ..Default::default() }).await.unwrap().into_inner()
}

#[tokio::test]
async fn status_answers_before_founding_and_cuts_its_lists() {
    let mut group = Group::idle(1, Options::default());
    group.impose(0, Conditions { suspected: vec!["TM1".into()], ..per_slot(4) });
    group.start(0).await;
    let unfounded = StatusResponse {
        name: "LM1".into(),
        slot: 4,
        suspected: vec!["TM1".into()],
        ready: false,
        tier: Some(Tier::Lm(LmStatus::default())),
    };
    assert_eq!(status(&group, 1).await, unfounded);

    group.start_tm().await;
    group.decide(0, 1, &request(1, 3, 0)).await;
    group.decide(0, 2, &request(2, 3, 0)).await;
    let lm = LmStatus {
        leader: Some("LM1".into()),
        epoch: 0,
        request_count: 2,
        requests: vec![LeaseRequest { tm: "TM1".into(), keys: vec!["1/0".into()], key_count: 3 }],
    };
    assert_eq!(
        status(&group, 1).await,
        StatusResponse { ready: true, tier: Some(Tier::Lm(lm)), ..unfounded }
    );
}

#[tokio::test]
async fn the_lists_of_a_status_are_cut_at_four_mebibytes_whatever_the_limit() {
    let mut group = Group::idle(1, Options::default());
    group.impose(0, per_slot(4));
    group.start(0).await;
    group.start_tm().await;
    group.decide(0, 1, &request(1, 1500, 4000)).await;
    // The client refuses a larger reply.
    let Some(Tier::Lm(lm)) = status(&group, u64::MAX).await.tier else { panic!("it is not an LM") };
    assert!(lm.requests[0].key_count == 1500 && (1000..1500).contains(&lm.requests[0].keys.len()));
}
