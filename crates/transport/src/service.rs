//! The service that peers dial: it says who this server is, and takes their links.
//!
//! A peer has one link here at a time. A new one ends the old one first, so messages keep their order.

use std::sync::{Arc, Mutex};

use dadtkv_core::ServerId;
use dadtkv_core::identity::MemberId;
use dadtkv_proto::peer::peer_server::{Peer, PeerServer};
use dadtkv_proto::peer::{Frame, Greeting, IdentifyRequest, Introduction, Roll};
use dadtkv_proto::v1::ServerInfo;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::{Extensions, Request, Response, Status, Streaming};

use crate::fragments::{Reassembly, TooLarge};
use crate::greeting::{self, Credentials, Refusal};
use crate::limits::{FOUNDING_GRACE, FRAME_BYTES};
use crate::link::Link;
use crate::node::Node;
use crate::queue::Queue;
use crate::throttle::Throttle;
use crate::tls::Holder;
use crate::{Caller, Incoming, Roster, addresses, founding, gossip, levels, lineage, lock};

pub(crate) struct PeerService {
    node: Arc<Node>,
    /// Throttles the log of refusals for all callers that do not have a peer's name.
    unknown_warnings: Throttle,
    applicant_warnings: Throttle,
}

/// The links that one peer opens to this server.
#[derive(Default)]
pub(crate) struct Inbound {
    /// Ends the latest link.
    supersede: Mutex<CancellationToken>,
    /// Held by the link that may deliver.
    turn: tokio::sync::Mutex<()>,
    warnings: Throttle,
}

/// Under TLS, a server speaks only for the name in its certificate.
fn check_name(extensions: &Extensions, sender: &str) -> Result<(), Refusal> {
    match Caller::holder(extensions).filter(|holder| holder.name != sender) {
        Some(holder) => Err(Refusal::Impostor { holder: holder.name.clone(), sender: sender.to_owned() }),
        None => Ok(()),
    }
}

impl PeerService {
    pub(crate) fn server(node: Arc<Node>) -> PeerServer<Self> {
        PeerServer::new(Self {
            node,
            unknown_warnings: Throttle::default(),
            applicant_warnings: Throttle::default(),
        })
        .max_decoding_message_size(FRAME_BYTES)
    }

    async fn admit(&self, greeting: &Greeting) -> Result<(ServerId, Arc<Link>, &Credentials), Refusal> {
        self.node.founded_peer.notify_one();
        let credentials = timeout(FOUNDING_GRACE, self.node.credentials.wait())
            .await
            .map_err(|_| Refusal::NotFounded(self.node.name().to_owned()))?;
        let from = credentials.check(&self.node.roster(), greeting)?;
        let link = self.node.link(from).ok_or_else(|| Refusal::WrongSender(greeting.sender_name.clone()))?;
        Ok((from, link, credentials))
    }

    fn refuse(&self, extensions: &Extensions, sender: Option<&str>, refusal: Refusal) -> Status {
        let link = sender.and_then(|name| self.node.link(self.node.roster().id(name)?));
        if link.as_ref().map_or(&self.unknown_warnings, |link| &link.inbound.warnings).allows() {
            let address = extensions.get::<Caller>().map(|caller| tracing::field::display(caller.address));
            tracing::warn!(server = self.node.name(), peer = sender, address, "refused a link: {refusal}");
        }
        refusal.into()
    }

    /// Passes on the request of a server with a new directory, if a seat is vacant for it and its release will do.
    ///
    /// An applicant that has its seat, and has since gone back to a release that will not do, must not be shown that seat.
    async fn handle_applicant(
        &self,
        roster: &Roster,
        name: &str,
        directory: MemberId,
        info: &ServerInfo,
    ) -> Result<(), Status> {
        let own = self.node.levels.own();
        let vacancy = roster.changed().and_then(|it| it.vacancy()).filter(|(_, it)| *it == name);
        let supported = info.levels().supported;
        let is_admitted = self.node.levels.upgrade().admits(supported);
        let mut newcomers = roster.changed().into_iter().flat_map(|it| it.newcomers());
        let is_seated = newcomers.any(|(_, newcomer)| newcomer.directory == Some(directory));
        let cause = match (greeting::check_support(name, info, own.current), vacancy) {
            (Err(refusal), _) => refusal.to_string(),
            (Ok(()), Some((server, _))) if is_admitted => {
                self.node.intake.report(Incoming::Applicant { server, directory }).await;
                return Ok(());
            }
            (Ok(()), None) if is_admitted || !is_seated => return Ok(()),
            (Ok(()), _) => format!(
                "the cluster is rising to format level {}, and {name:?} (version {}) supports levels up to \
                 {supported}: upgrade {name:?}",
                own.marked,
                info.version.escape_debug()
            ),
        };
        if self.applicant_warnings.allows() {
            tracing::warn!(server = self.node.name(), peer = name, "gave no seat: {cause}");
        }
        if is_seated { Err(Status::failed_precondition(cause)) } else { Ok(()) }
    }

    /// Delivers what `frames` brings, and returns the queue for the answers.
    fn receive(&self, from: ServerId, link: Arc<Link>, mut frames: Streaming<Frame>) -> Arc<Queue> {
        let superseded = link.ended.child_token();
        std::mem::replace(&mut *lock(&link.inbound.supersede), superseded.clone()).cancel();
        let queue = Arc::new(Queue::new(link.impairment.clone()));
        let (node, answers) = (self.node.clone(), queue.clone());
        self.node.spawn(async move {
            let deliver = async {
                let _turn = link.inbound.turn.lock().await;
                let mut reassembly = Reassembly::default();
                while let Ok(Some(frame)) = frames.message().await {
                    for parcel in frame.parcels {
                        let parcel = match reassembly.accept(parcel) {
                            Ok(Some(parcel)) => parcel,
                            Ok(None) => continue,
                            Err(TooLarge) => {
                                return tracing::warn!(
                                    ?from,
                                    "closed a link whose message is over the limit"
                                );
                            }
                        };
                        match parcel.kind {
                            levels::ANNOUNCEMENT => levels::handle_announcement(&node, from, parcel),
                            lineage::WATERMARK => lineage::handle_parcel(&node, link.directory, parcel),
                            _ => node.intake.deliver(from, parcel, &answers).await,
                        }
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

    async fn identify(&self, request: Request<IdentifyRequest>) -> Result<Response<Introduction>, Status> {
        let (metadata, extensions, IdentifyRequest { name, member_id }) = request.into_parts();
        // The check and the answer use one roster, or the answer could show a seat that the check has not seen.
        let roster = self.node.roster();
        if let Ok(directory) = MemberId::try_from(member_id) {
            check_name(&extensions, &name)
                .map_err(|refusal| self.refuse(&extensions, Some(&name), refusal))?;
            let info = ServerInfo::read_header(&metadata).ok_or(Refusal::Malformed)?;
            self.handle_applicant(&roster, &name, directory, &info).await?;
        }
        Ok(founding::introduce(&self.node, &roster))
    }

    async fn share(&self, request: Request<Roll>) -> Result<Response<Roll>, Status> {
        let not_founded = || Refusal::NotFounded(self.node.name().to_owned());
        let credentials = self.node.credentials.get().ok_or_else(not_founded)?;
        let info = ServerInfo::read_header(request.metadata()).ok_or(Refusal::Malformed)?;
        // The certificate of a server that has left is still good. It is told so, and is not believed.
        let has_left = |holder: &Holder| self.node.roster().has_left(&holder.name);
        if !Caller::holder(request.extensions()).is_some_and(has_left) {
            gossip::merge(&self.node, credentials, request.into_inner());
        }
        Ok(Response::new(gossip::answer(&self.node, credentials, info.levels().supported)))
    }

    async fn link(&self, request: Request<Streaming<Frame>>) -> Result<Response<Self::LinkStream>, Status> {
        let (metadata, extensions, frames) = request.into_parts();
        let (greeting, info) =
            greeting::read(&metadata).map_err(|refusal| self.refuse(&extensions, None, refusal))?;
        let refuse = |refusal| self.refuse(&extensions, Some(&greeting.sender_name), refusal);
        check_name(&extensions, &greeting.sender_name).map_err(refuse)?;
        let (from, link, credentials) = self.admit(&greeting).await.map_err(refuse)?;
        greeting::check_levels(&greeting, &info, self.node.levels.own()).map_err(refuse)?;
        let mut stamper = lineage::check(&self.node, &greeting.sender_name, &metadata)?;
        lock(&link.addresses).handle_invitation(addresses::advertised(&metadata));
        // The invitation comes before any delivery, so that what the server sends in return is queued.
        link.invite(greeting.incarnation);
        levels::handle_peer(&self.node, from, info.levels());
        let (directory, answers) = (link.directory, self.receive(from, link, frames).frames());
        let mut response = Response::new(answers.map(move |frame| Ok(stamper.stamp(frame))).boxed());
        lineage::greet(&self.node, directory, response.metadata_mut());
        credentials.greet(&self.node.roster(), self.node.levels.own(), from, response.metadata_mut());
        Ok(response)
    }
}
