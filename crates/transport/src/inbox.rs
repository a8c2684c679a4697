//! What a server receives from its peers.
//!
//! The inbox is bounded in bytes. Links wait for room in turn, so a large message is not overtaken for
//! ever by small ones. Link events have a bound of their own, and never wait for the room of messages.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use dadtkv_core::ServerId;
use dadtkv_core::identity::MemberId;
use dadtkv_proto::peer::Parcel;
use dadtkv_proto::peer::parcel::Kind;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::Error;
use crate::limits::{INBOX_BYTES, INBOX_EVENTS};
use crate::node::Running;
use crate::queue::{Priority, Queue, cost};

/// Something that a peer sent, or a change in the link to it.
#[derive(Debug)]
pub enum Incoming {
    /// The peer used [`Network::send`](crate::Network::send).
    Message {
        /// The sender.
        from: ServerId,
        /// The message. Keeping a slice of it keeps the memory of its whole frame.
        payload: Bytes,
    },
    /// The peer used [`Network::call`](crate::Network::call).
    Call {
        /// The sender.
        from: ServerId,
        /// The request.
        payload: Bytes,
        /// Takes the answer.
        reply: Reply,
    },
    /// A checked link to the peer is open. The peer's own messages may arrive before this.
    LinkUp(ServerId),
    /// The link to the peer broke, or its first dial failed. The peer's next event is a `LinkUp`.
    LinkDown(ServerId),
    /// A server with a new directory asks for the seat that is vacant under its name.
    Applicant {
        /// The seat.
        server: ServerId,
        /// The directory.
        directory: MemberId,
    },
}

/// The way back to a caller. Dropping it fails the call.
pub struct Reply {
    call: u64,
    /// The queue that takes the answer. It is absent once the call is answered.
    answers: Option<Arc<Queue>>,
}

/// The receiving half of a running server.
pub struct Inbox {
    receiver: mpsc::UnboundedReceiver<Admitted>,
    running: Arc<Running>,
}

/// The links' side of the inbox.
pub(crate) struct Intake {
    sender: mpsc::UnboundedSender<Admitted>,
    bytes: Arc<Semaphore>,
    events: Arc<Semaphore>,
}

/// An item with the room that it takes.
pub(crate) type Admitted = (Incoming, OwnedSemaphorePermit);

impl Inbox {
    pub(crate) fn new(receiver: mpsc::UnboundedReceiver<Admitted>, running: Arc<Running>) -> Self {
        Self { receiver, running }
    }

    /// Waits for the next item. It is cancel-safe. `None` means that the server has failed, and
    /// [`failure`](Self::failure) says why.
    pub async fn recv(&mut self) -> Option<Incoming> {
        let received = self.running.node.stop.run_until_cancelled(self.receiver.recv()).await;
        received.flatten().map(|(incoming, _)| incoming)
    }

    /// The next item, if one is waiting.
    pub fn try_recv(&mut self) -> Option<Incoming> {
        self.receiver.try_recv().ok().map(|(incoming, _)| incoming)
    }

    /// Takes the reason why [`recv`](Self::recv) returned `None`.
    pub fn failure(&self) -> Error {
        self.running.node.take_failure()
    }
}

impl Intake {
    pub(crate) fn new() -> (Self, mpsc::UnboundedReceiver<Admitted>) {
        let (sender, receiver) = mpsc::unbounded_channel();
        let room = |permits| Arc::new(Semaphore::new(permits));
        (Self { sender, bytes: room(INBOX_BYTES), events: room(INBOX_EVENTS) }, receiver)
    }

    /// Waits for room, then delivers a message, or a call whose answer goes to `answers`.
    pub(crate) async fn deliver(&self, from: ServerId, parcel: Parcel, answers: &Arc<Queue>) {
        let bytes = cost(&parcel).min(INBOX_BYTES) as u32;
        let incoming = if parcel.kind() == Kind::Call {
            let reply = Reply { call: parcel.call, answers: Some(answers.clone()) };
            Incoming::Call { from, payload: parcel.payload, reply }
        } else {
            Incoming::Message { from, payload: parcel.payload }
        };
        self.admit(incoming, &self.bytes, bytes).await;
    }

    pub(crate) async fn report(&self, event: Incoming) {
        self.admit(event, &self.events, 1).await;
    }

    async fn admit(&self, incoming: Incoming, room: &Arc<Semaphore>, permits: u32) {
        let permit = room.clone().acquire_many_owned(permits).await.expect("nothing closes the semaphore");
        // A server that has dropped its inbox wants nothing more.
        let _ = self.sender.send((incoming, permit));
    }
}

impl Reply {
    /// Answers the call. It never blocks. Like a message, the answer is lost if the link has broken or its
    /// queue is full. A small answer overtakes other messages, since a heartbeat may be waiting for it.
    pub fn send(mut self, payload: Bytes) {
        let answer = Parcel { kind: Kind::Answer.into(), call: self.call, payload };
        self.answers.take_if(|answers| answers.push_as(Priority::Urgent, answer).is_ok());
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        if let Some(answers) = &self.answers {
            let parcel = Parcel { kind: Kind::Unanswered.into(), call: self.call, payload: Bytes::new() };
            let _ = answers.push(parcel);
        }
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply").field("call", &self.call).finish_non_exhaustive()
    }
}
