//! The traffic of one connection to a peer: what waits to be sent, and the calls that await an answer.
//!
//! Answers return on the connection that carried their calls. So a call fails exactly when that breaks,
//! and an answer never waits behind a full inbox.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use dadtkv_proto::peer::Parcel;
use dadtkv_proto::peer::parcel::Kind;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use crate::impairment::Impairment;
use crate::queue::{Priority, Queue, Ticket};
use crate::{CallError, lock};

pub(crate) struct Session {
    pub(crate) queue: Arc<Queue>,
    calls: Mutex<BTreeMap<u64, oneshot::Sender<Result<Bytes, CallError>>>>,
    next_call: AtomicU64,
    closed: CancellationToken,
}

/// Removes every trace of a call, however it ends.
struct OpenCall<'a> {
    session: &'a Session,
    call: u64,
    ticket: Option<Ticket>,
}

impl Session {
    pub(crate) fn new(impairment: Impairment) -> Self {
        let queue = Arc::new(Queue::new(impairment));
        Self {
            queue,
            calls: Mutex::default(),
            next_call: AtomicU64::new(0),
            closed: CancellationToken::new(),
        }
    }

    pub(crate) fn send(&self, priority: Priority, payload: Bytes) -> Result<(), CallError> {
        self.queue.push_as(priority, Parcel { kind: Kind::Message.into(), call: 0, payload }).map(drop)
    }

    pub(crate) async fn call(&self, priority: Priority, payload: Bytes) -> Result<Bytes, CallError> {
        let call = self.next_call.fetch_add(1, Ordering::Relaxed);
        let (sender, answer) = oneshot::channel();
        lock(&self.calls).insert(call, sender);
        let mut open = OpenCall { session: self, call, ticket: None };
        open.ticket = Some(self.queue.push_as(priority, Parcel { kind: Kind::Call.into(), call, payload })?);
        answer.await.unwrap_or(Err(CallError::LinkDown))
    }

    pub(crate) fn handle_answer(&self, parcel: Parcel) {
        if let Some(caller) = lock(&self.calls).remove(&parcel.call) {
            let answered = parcel.kind() == Kind::Answer;
            let _ = caller.send(if answered { Ok(parcel.payload) } else { Err(CallError::Unanswered) });
        }
    }

    pub(crate) fn close(&self) {
        // The queue goes first, so that a call which is entered after the clearing cannot be sent.
        self.queue.close();
        lock(&self.calls).clear();
        self.closed.cancel();
    }

    pub(crate) async fn closed(&self) {
        self.closed.cancelled().await;
    }
}

impl Drop for OpenCall<'_> {
    fn drop(&mut self) {
        let unanswered = lock(&self.session.calls).remove(&self.call).is_some();
        if unanswered && let Some(ticket) = self.ticket {
            self.session.queue.withdraw(ticket);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, StreamExt};

    use super::*;
    use crate::limits::QUEUE_BYTES;

    #[test]
    fn abandoned_calls_leave_nothing_behind() {
        let session = Session::new(Impairment::none());
        let payload = Bytes::from(vec![0; QUEUE_BYTES / 4]);
        for _ in 0..10 {
            assert_eq!(session.call(Priority::Ordinary, payload.clone()).now_or_never(), None);
        }
        assert!(lock(&session.calls).is_empty());
        assert_eq!(session.queue.clone().frames().boxed().next().now_or_never(), None);
    }
}
