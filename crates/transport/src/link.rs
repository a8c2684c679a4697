//! The link to one peer, and the task that keeps it open.
//!
//! Each server dials every other, and sends only on the link that it dialled. Messages are queued while
//! the link is up, and while a dial is under way that has reason to succeed: the first one, and one that
//! follows the peer's own link to us. So an answer to a peer's first message is not lost. At other times
//! they are dropped, so that calls fail at once and nothing stale piles up.

use std::future::ready;
use std::sync::{Arc, Mutex};

use dadtkv_core::ServerId;
use dadtkv_core::identity::MemberId;
use dadtkv_core::level::{Level, Levels};
use dadtkv_proto::peer::{Frame, Parcel};
use futures_util::{FutureExt, StreamExt, stream};
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Request, Status, Streaming};

use crate::addresses::{self, Addresses};
use crate::greeting::{self, Refusal, printable};
use crate::impairment::Impairment;
use crate::limits::{DIAL_TIMEOUT, RETRY_PAUSE_MAX, RETRY_PAUSE_MIN};
use crate::lineage::{self, Stamper};
use crate::node::Node;
use crate::service::Inbound;
use crate::session::Session;
use crate::socket::Socket;
use crate::throttle::Throttle;
use crate::{Incoming, Member, gossip, levels, lock};

pub(crate) struct Link {
    pub(crate) directory: MemberId,
    pub(crate) addresses: Mutex<Addresses>,
    state: Mutex<State>,
    /// The peer has dialled us. Notified with `state` locked, so that a failing dial cannot miss it.
    invited: Notify,
    pub(crate) impairment: Impairment,
    /// The peer has retired, or this server has stopped.
    pub(crate) ended: CancellationToken,
    pub(crate) inbound: Inbound,
}

enum State {
    Down,
    Dialling(Arc<Session>),
    Up { session: Arc<Session>, incarnation: u64, supported: Level },
    ShutDown,
}

/// A connection whose greetings have passed.
struct Connection {
    incarnation: u64,
    /// The levels in this server's greeting, and in the peer's.
    own_levels: Levels,
    peer_levels: Levels,
    /// Takes the session whose queue the connection then drains.
    outgoing: oneshot::Sender<(Arc<Session>, Stamper)>,
    stamper: Stamper,
    answers: Streaming<Frame>,
}

impl Link {
    pub(crate) fn new(directory: MemberId, addresses: Addresses, impairment: Impairment) -> Self {
        let session = Arc::new(Session::new(impairment.clone()));
        let (state, ended) = (Mutex::new(State::Dialling(session)), CancellationToken::new());
        let addresses = Mutex::new(addresses);
        Self {
            directory,
            addresses,
            state,
            invited: Notify::new(),
            impairment,
            ended,
            inbound: Inbound::default(),
        }
    }

    pub(crate) fn is_up(&self) -> bool {
        matches!(*lock(&self.state), State::Up { .. })
    }

    /// The highest level that the peer's process supports, if the link is up.
    pub(crate) fn peer_supports(&self) -> Option<Level> {
        match *lock(&self.state) {
            State::Up { supported, .. } => Some(supported),
            _ => None,
        }
    }

    /// Sends an announcement if the peer can read one. Release 0.1.0 would take it for a message. So none is queued
    /// during a dial, which may reach a process of any release.
    pub(crate) fn announce(&self, parcel: Parcel) {
        if let State::Up { session, supported, .. } = &*lock(&self.state)
            && *supported > Level::FIRST
        {
            // An announcement may be lost, like any message.
            let _ = session.queue.push(parcel);
        }
    }

    fn new_session(&self) -> Arc<Session> {
        Arc::new(Session::new(self.impairment.clone()))
    }

    pub(crate) fn session(&self) -> Option<Arc<Session>> {
        lock(&self.state).session().cloned()
    }

    /// Notes that this incarnation of the peer has dialled us, and so is worth dialling now.
    pub(crate) fn invite(&self, theirs: u64) {
        let mut state = lock(&self.state);
        match *state {
            State::ShutDown => return,
            State::Up { incarnation, .. } if incarnation == theirs => return,
            // A link to an earlier incarnation is dead, even if its socket has not heard so.
            State::Up { .. } | State::Down => state.replace(State::Dialling(self.new_session())),
            State::Dialling(_) => {}
        }
        self.invited.notify_one();
    }

    pub(crate) fn shut_down(&self) {
        lock(&self.state).replace(State::ShutDown);
        self.ended.cancel();
    }

    /// Returns the session of a new connection, unless the server has stopped.
    fn establish(&self, incarnation: u64, supported: Level) -> Option<Arc<Session>> {
        let mut state = lock(&self.state);
        if matches!(*state, State::ShutDown) {
            return None;
        }
        let session = state.session().cloned().unwrap_or_else(|| self.new_session());
        if supported > Level::FIRST {
            session.queue.allow_fragments();
        }
        *state = State::Up { session: session.clone(), incarnation, supported };
        Some(session)
    }

    fn handle_break(&self) {
        let mut state = lock(&self.state);
        if matches!(*state, State::Up { .. }) {
            state.replace(State::Down);
        }
    }

    /// Returns false if the peer has dialled us since the dial began. Its failure then says nothing.
    fn handle_failed_dial(&self) -> bool {
        let mut state = lock(&self.state);
        let invited = self.invited.notified().now_or_never().is_some();
        if !invited && matches!(*state, State::Dialling(_)) {
            state.replace(State::Down);
        }
        !invited
    }
}

impl State {
    fn session(&self) -> Option<&Arc<Session>> {
        match self {
            Self::Dialling(session) | Self::Up { session, .. } => Some(session),
            Self::Down | Self::ShutDown => None,
        }
    }

    fn replace(&mut self, next: Self) {
        if let Some(session) = self.session() {
            session.close();
        }
        *self = next;
    }
}

/// Keeps the link to `peer` open, and reports each change.
pub(crate) async fn maintain(node: Arc<Node>, peer: ServerId, link: Arc<Link>) {
    let (server, listed) = (node.name(), node.roster().member(peer).clone());
    let (mut was_refused, mut is_foreign) = (false, false);
    let warnings = Throttle::default();
    let mut reported_down = false;
    let mut pause = RETRY_PAUSE_MIN;
    loop {
        let member = &Member { address: lock(&link.addresses).next(), ..listed.clone() };
        let close = node.stop.child_token();
        let _close = close.drop_guard_ref();
        let socket = tokio::select! {
            biased;
            // A dial that began while the peer's host was away may hang, where a new one would not.
            () = link.invited.notified() => continue,
            socket = Socket::dial(member, node.tls.as_ref(), &close) => socket,
        };
        let opened = match socket {
            Ok(socket) => open(&node, (peer, &link), socket, was_refused).await,
            Err(error) if error.kind() == std::io::ErrorKind::InvalidData => {
                Err(Status::failed_precondition(format!("TLS: {error}")))
            }
            Err(error) => Err(Status::unavailable(error.to_string())),
        };
        match opened {
            Ok(connection) => {
                lock(&link.addresses).handle_success(member.address.clone());
                node.set_address(peer, &member.address);
                (was_refused, is_foreign) = (false, false);
                node.set_foreign(peer, false);
                let Connection { incarnation, own_levels, peer_levels, .. } = connection;
                let Some(session) = link.establish(incarnation, peer_levels.supported) else { return };
                // A change since the greeting was not announced on this link, which was not up yet.
                if node.levels.own() != own_levels {
                    levels::announce(&node, [peer]);
                }
                levels::handle_peer(&node, peer, peer_levels);
                tracing::debug!(server, peer = member.name, "link up");
                node.intake.report(Incoming::LinkUp(peer)).await;
                reported_down = false;
                let since = Instant::now();
                let cause = connection.carry(&node, link.directory, session).await;
                node.store_watermarks.notify_one();
                link.handle_break();
                node.levels.upgrade().handle_link_down(peer);
                tracing::info!(server, peer = member.name, "link down: {cause}");
                if since.elapsed() > RETRY_PAUSE_MAX {
                    pause = RETRY_PAUSE_MIN;
                }
            }
            Err(status) => {
                let refused = matches!(status.code(), Code::PermissionDenied | Code::FailedPrecondition);
                was_refused |= refused;
                let (address, cause) = (&member.address, printable(&status));
                if refused && warnings.allows() {
                    tracing::warn!(server, peer = member.name, address, "our link was refused: {cause}");
                } else {
                    tracing::trace!(server, peer = member.name, address, "no link: {cause}");
                }
                is_foreign |= status.code() == Code::PermissionDenied;
                let has_tried_all = lock(&link.addresses).handle_failure(address.clone());
                if has_tried_all {
                    node.set_foreign(peer, std::mem::take(&mut is_foreign));
                }
                if !has_tried_all || !link.handle_failed_dial() {
                    close.cancel();
                    continue;
                }
            }
        }
        close.cancel();
        if !reported_down {
            node.intake.report(Incoming::LinkDown(peer)).await;
            reported_down = true;
        }
        let _ = timeout(pause, link.invited.notified()).await;
        pause = RETRY_PAUSE_MAX.min(pause * 2);
    }
}

/// Exchanges greetings with the server `peer`.
async fn open(
    node: &Arc<Node>,
    (peer, link): (ServerId, &Link),
    socket: Socket,
    was_refused: bool,
) -> Result<Connection, Status> {
    let (credentials, mut client) = (node.credentials.wait().await, socket.into_client());
    // Either end may have been away while the members changed. A server that may yet mark its directory must hear of that
    // before the greeting, since a member that it has missed may have an older release. If this fails, the greeting will say
    // why.
    let Levels { supported, marked, .. } = node.levels.own();
    if (was_refused || node.roster().number() > 0 || marked < supported)
        && let Ok(Ok(theirs)) = timeout(DIAL_TIMEOUT, client.share(gossip::request(node, credentials))).await
    {
        gossip::merge(node, credentials, theirs.into_inner());
    }
    let (outgoing, accepted) = oneshot::channel::<(Arc<Session>, Stamper)>();
    let frames = stream::once(accepted).filter_map(|session| ready(session.ok())).flat_map(
        |(session, mut stamper)| session.queue.clone().frames().map(move |frame| stamper.stamp(frame)),
    );
    let mut request = Request::new(frames);
    let own_levels = node.levels.own();
    credentials.greet(&node.roster(), own_levels, peer, request.metadata_mut());
    addresses::advertise(&node.roster().member(node.id).address, request.metadata_mut());
    lineage::greet(node, link.directory, request.metadata_mut());
    let response = timeout(DIAL_TIMEOUT, client.link(request))
        .await
        .map_err(|_| Status::deadline_exceeded("it does not answer"))??;
    let (greeting, info) = greeting::read(response.metadata())?;
    if credentials.check(&node.roster(), &greeting)? != peer {
        return Err(Refusal::WrongSender(node.roster().name(peer).to_owned()).into());
    }
    greeting::check_levels(&greeting, &info, node.levels.own())?;
    let stamper = lineage::check(node, &greeting.sender_name, response.metadata())?;
    let (incarnation, peer_levels) = (greeting.incarnation, info.levels());
    Ok(Connection { incarnation, own_levels, peer_levels, outgoing, stamper, answers: response.into_inner() })
}

impl Connection {
    /// Carries the session's traffic until the connection ends, and returns why it did.
    async fn carry(mut self, node: &Node, peer: MemberId, session: Arc<Session>) -> String {
        // If the connection is already gone, reading from it says why.
        let _ = self.outgoing.send((session.clone(), self.stamper));
        loop {
            let frame = tokio::select! {
                biased;
                frame = self.answers.message() => frame,
                () = session.closed() => return "the peer has restarted".into(),
            };
            match frame {
                Ok(Some(frame)) => frame.parcels.into_iter().for_each(|parcel| match parcel.kind {
                    lineage::WATERMARK => lineage::handle_parcel(node, peer, parcel),
                    _ => session.handle_answer(parcel),
                }),
                Ok(None) => return "the peer closed it".into(),
                Err(status) => return printable(&status),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;
    use crate::CallError;
    use crate::queue::Priority::Ordinary;

    fn new_link() -> Link {
        Link::new(MemberId(1), Addresses::new(vec![String::new()]), Impairment::none())
    }

    #[test]
    fn a_dial_that_fails_after_the_peer_has_called_keeps_the_queue() {
        let link = new_link();
        let session = link.session().unwrap();
        link.invite(1);
        assert!(!link.handle_failed_dial());
        assert_eq!(session.send(Ordinary, Bytes::new()), Ok(()));
        assert!(link.handle_failed_dial());
        assert_eq!(session.send(Ordinary, Bytes::new()), Err(CallError::LinkDown));
    }

    #[test]
    fn announcements_go_only_to_a_process_that_can_read_them() {
        for (supported, is_sent) in [(Level::FIRST, false), (Level::LATEST, true)] {
            let link = new_link();
            link.announce(Parcel::default());
            let mut frames = link.establish(1, supported).unwrap().queue.clone().frames().boxed();
            assert_eq!(frames.next().now_or_never(), None);
            link.announce(Parcel::default());
            assert_eq!(frames.next().now_or_never().is_some(), is_sent);
        }
    }

    #[test]
    fn a_new_incarnation_ends_the_link_to_the_old_one() {
        let link = new_link();
        let old = link.establish(1, Level::FIRST).unwrap();
        link.invite(1);
        assert_eq!(old.send(Ordinary, Bytes::new()), Ok(()));
        link.invite(2);
        assert_eq!(old.send(Ordinary, Bytes::new()), Err(CallError::LinkDown));
        link.handle_break();
        assert_eq!(link.session().unwrap().send(Ordinary, Bytes::new()), Ok(()));
    }
}
