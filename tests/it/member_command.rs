//! `control member` against a stand-in for an LM, which is as slow to see its peers as the test wants.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use dadtkv_proto::v1::admin_server::{Admin, AdminServer};
use dadtkv_proto::v1::{ChangeMembersRequest, ListMembersRequest, Members};
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};

use crate::harness::{Finished, Site};

/// Gives `refusal` so many times, and then makes the change.
struct StandIn {
    refusal: Status,
    refusal_count: usize,
    asked: AtomicUsize,
}

impl StandIn {
    fn members(&self) -> Response<Members> {
        let number = u64::from(self.asked.load(SeqCst) > self.refusal_count);
        Response::new(Members { number, members: Vec::new(), from_leader: true })
    }
}

#[tonic::async_trait]
impl Admin for StandIn {
    async fn list_members(&self, _: Request<ListMembersRequest>) -> Result<Response<Members>, Status> {
        Ok(self.members())
    }

    async fn change_members(&self, _: Request<ChangeMembersRequest>) -> Result<Response<Members>, Status> {
        let before = self.members();
        if self.asked.fetch_add(1, SeqCst) < self.refusal_count {
            Err(self.refusal.clone())
        } else {
            Ok(before)
        }
    }
}

async fn remove(refusal: Status, refusal_count: usize) -> Finished {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let command = format!("member remove TM2 --endpoints http://{}", incoming.local_addr().unwrap());
    let service = AdminServer::new(StandIn { refusal, refusal_count, asked: AtomicUsize::new(0) });
    let site = Site::new(0, 0);
    tokio::select! {
        finished = site.control(&command) => finished,
        ended = Server::builder().serve_with_incoming(service, incoming) => panic!("{ended:?}"),
    }
}

#[tokio::test]
async fn a_change_waits_for_the_link_to_a_server_that_has_just_started() {
    remove(Status::unavailable("no majority"), 3).await.exits(0).mentions(&["TM2 is removed"]);
}

#[tokio::test]
async fn a_majority_that_stays_away_is_given_as_the_cause() {
    remove(Status::unavailable("no majority"), usize::MAX).await.exits(1).mentions(&["refused: no majority"]);
}

#[tokio::test]
async fn any_other_refusal_is_final() {
    remove(Status::failed_precondition("no such one"), 1).await.exits(1).mentions(&["refused: no such one"]);
}
