//! The service that peers dial: it says who this server is, and takes their links.
//!
//! A peer has one link here at a time. A new one ends the old one first, so messages keep their order.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use dadtkv_core::ServerId;
use dadtkv_proto::peer::peer_server::{Peer, PeerServer};
use dadtkv_proto::peer::{Frame, Greeting, IdentifyRequest, Introduction};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use crate::greeting::{self, Credentials, Refusal};
use crate::limits::{FOUNDING_GRACE, FRAME_BYTES};
use crate::node::Node;
use crate::queue::Queue;
use crate::throttle::Throttle;
use crate::{founding, lock};

pub(crate) struct PeerService {
    node: Arc<Node>,
    callers: BTreeMap<ServerId, Caller>,
    /// For all whose names are not those of peers.
    unknown_complaints: Throttle,
}

#[derive(Default)]
struct Caller {
    /// Ends the latest link.
    supersede: Mutex<CancellationToken>,
    /// Held by the link that may deliver.
    turn: Arc<tokio::sync::Mutex<()>>,
    complaints: Throttle,
}

impl PeerService {
    pub(crate) fn server(node: Arc<Node>) -> PeerServer<Self> {
        let callers = node.links.keys().map(|&peer| (peer, Caller::default())).collect();
        PeerServer::new(Self { node, callers, unknown_complaints: Throttle::default() })
            .max_decoding_message_size(FRAME_BYTES)
    }

    fn peer_named(&self, name: &str) -> Option<ServerId> {
        self.node.roster.id(name).filter(|&id| id != self.node.id)
    }

    async fn admit(&self, greeting: &Greeting) -> Result<(ServerId, &Credentials), Refusal> {
        self.node.founded_peer.notify_one();
        let credentials = timeout(FOUNDING_GRACE, self.node.credentials.wait())
            .await
            .map_err(|_| Refusal::NotFounded(self.node.name().to_owned()))?;
        credentials.check(greeting)?;
        let sender = &greeting.sender_name;
        Ok((self.peer_named(sender).ok_or_else(|| Refusal::WrongSender(sender.clone()))?, credentials))
    }

    fn refuse(&self, request: &Request<Streaming<Frame>>, sender: Option<&str>, refusal: Refusal) -> Status {
        let peer = sender.and_then(|name| self.peer_named(name));
        if peer.map_or(&self.unknown_complaints, |peer| &self.callers[&peer].complaints).allows() {
            let address = request.remote_addr().map(tracing::field::display);
            tracing::warn!(server = self.node.name(), peer = sender, address, "refused a link: {refusal}");
        }
        refusal.into()
    }

    /// Delivers what `frames` brings, and returns the queue for the answers.
    fn receive(&self, from: ServerId, mut frames: Streaming<Frame>) -> Arc<Queue> {
        let caller = &self.callers[&from];
        let superseded = CancellationToken::new();
        std::mem::replace(&mut *lock(&caller.supersede), superseded.clone()).cancel();
        let queue = Arc::new(Queue::new(self.node.links[&from].impairment.clone()));
        let (node, turn, answers) = (self.node.clone(), caller.turn.clone(), queue.clone());
        self.node.spawn(async move {
            let deliver = async {
                let _turn = turn.lock().await;
                while let Ok(Some(frame)) = frames.message().await {
                    for parcel in frame.parcels {
                        node.intake.deliver(from, parcel, &answers).await;
                    }
                }
            };
            superseded.run_until_cancelled(deliver).await;
            answers.close();
        });
        queue
    }
}

#[tonic::async_trait]
impl Peer for PeerService {
    type LinkStream = BoxStream<'static, Result<Frame, Status>>;

    async fn identify(&self, _: Request<IdentifyRequest>) -> Result<Response<Introduction>, Status> {
        Ok(Response::new(founding::introduce(&self.node)))
    }

    async fn link(&self, request: Request<Streaming<Frame>>) -> Result<Response<Self::LinkStream>, Status> {
        let greeting =
            greeting::read(request.metadata()).map_err(|refusal| self.refuse(&request, None, refusal))?;
        let sender = greeting.sender_name.as_str();
        let (from, credentials) =
            self.admit(&greeting).await.map_err(|refusal| self.refuse(&request, Some(sender), refusal))?;
        // This comes before any delivery, so that what the server sends in return is queued.
        self.node.links[&from].invite(greeting.incarnation);
        let answers = self.receive(from, request.into_inner());
        let mut response = Response::new(answers.frames().map(Ok).boxed());
        credentials.greet(sender, response.metadata_mut());
        Ok(response)
    }
}
