//! One stream of `TransactMany`. Each call that it reads gets one answer, unless the client hangs up.
//!
//! It has no task of its own: calls are read when the connection asks for the next message of answers. So a
//! client that takes no answers is not read either. All the calls that have come go to the driver as one
//! request, and all the answers that are ready go out as one message. A large answer waits for room by itself,
//! and small ones pass it.

use std::collections::VecDeque;
use std::mem::take;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use dadtkv_core::tm::{Answer, Unavailable};
use dadtkv_core::{Transaction, TransactionId};
use dadtkv_proto::Reply;
use dadtkv_proto::wire::{self, CALLS_MESSAGE_BYTES, Verbatim};
use tokio::sync::OwnedSemaphorePermit;
use tokio_stream::Stream;
use tokio_util::sync::PollSender;
use tonic::body::Body;
use tonic::{Status, Streaming};

use crate::callers::{Label, Outbox, response_to};
use crate::gate::{Replies, Room, counted};
use crate::grpc::{self, PREFIX_BYTES, invalid, stopping};
use crate::limits::{
    ANSWERS_BYTES, STREAM_CALLS_BYTES, STREAMED_CALL_OVERHEAD_BYTES, STREAMED_KEY_OVERHEAD_BYTES,
};
use crate::services::{Access, Request, Services};

/// About the size of a call or an answer with a few small keys, by which buffers get their first size.
const USUAL_CALL_BYTES: usize = 64;
const USUAL_ANSWER_BYTES: usize = 128;

pub(crate) struct CallStream {
    services: Arc<Services>,
    access: Access,
    messages: Streaming<Bytes>,
    /// The rest of the message that is being read.
    unread: Bytes,
    /// Set once no more calls will be read. An error is told when the calls before it have their answers.
    ending: Option<Result<(), Status>>,
    /// Calls that wait for a place in the driver's queue.
    batch: Vec<(Label, TransactionId, Transaction)>,
    driver: PollSender<Request>,
    /// What the calls count for that are read and whose answers are not yet encoded.
    owed_bytes: usize,
    outbox: Arc<Outbox>,
    answers: VecDeque<(Label, Answer)>,
    large_answers: VecDeque<(Label, Answer)>,
    /// The wait for room to encode the first large answer.
    admission: Option<Pin<Box<dyn Future<Output = Room> + Send>>>,
    has_sent_small: bool,
    _turn: OwnedSemaphorePermit,
}

impl CallStream {
    pub(crate) fn new(
        services: Arc<Services>,
        body: Body,
        access: Access,
        turn: OwnedSemaphorePermit,
    ) -> Self {
        CallStream {
            messages: Streaming::new_request(Verbatim, body, None, Some(CALLS_MESSAGE_BYTES)),
            unread: Bytes::new(),
            ending: None,
            batch: Vec::new(),
            driver: PollSender::new(services.requests.clone()),
            owed_bytes: 0,
            outbox: Arc::default(),
            answers: VecDeque::new(),
            large_answers: VecDeque::new(),
            admission: None,
            has_sent_small: false,
            services,
            access,
            _turn: turn,
        }
    }

    fn settle(&mut self, size_bytes: usize) {
        if size_bytes > 0 {
            self.owed_bytes -= size_bytes;
            self.outbox.release(size_bytes);
        }
    }

    fn write_answers(&mut self, message: &mut Vec<u8>) {
        let mut settled_bytes = 0;
        while message.len() < ANSWERS_BYTES
            && let Some((label, answer)) = self.answers.pop_front()
        {
            let response = response_to(&answer, &self.services.roster);
            if Replies::is_large(response.size_bytes()) {
                self.large_answers.push_back((label, answer));
            } else {
                response.write_answer(label.tag, message);
                settled_bytes += label.size_bytes;
            }
        }
        self.settle(settled_bytes);
    }

    fn poll_large_answer(&mut self, context: &mut Context<'_>) -> Poll<Bytes> {
        let Some((label, answer)) = self.large_answers.front() else { return Poll::Pending };
        let response = || response_to(answer, &self.services.roster);
        let admit = || Box::pin(self.services.replies.admit(response().size_bytes())) as _;
        let room = ready!(self.admission.get_or_insert_with(admit).as_mut().poll(context));
        let (response, Label { tag, size_bytes }) = (response(), *label);
        let message = grpc::frame(response.answer_bytes(tag), |message| response.write_answer(tag, message));
        self.admission = None;
        self.large_answers.pop_front();
        self.settle(size_bytes);
        Poll::Ready(counted(message, room))
    }

    /// Hands the driver the calls that have come. Those that are turned away get their answers in `message`.
    fn pass_calls_on(&mut self, context: &mut Context<'_>, message: &mut Vec<u8>) {
        // A batch that had to wait has kept the stream from being read.
        if self.hand_over(context).is_ready() {
            self.read_batch(context, message);
            let _ = self.hand_over(context);
        }
    }

    fn hand_over(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if !self.batch.is_empty() {
            let place = ready!(self.driver.poll_reserve(context));
            let request = Request::TransactMany { calls: take(&mut self.batch), outbox: self.outbox.clone() };
            if place.is_err() || self.driver.send_item(request).is_err() {
                self.ending = Some(Err(stopping()));
            }
        }
        Poll::Ready(())
    }

    fn read_batch(&mut self, context: &mut Context<'_>, message: &mut Vec<u8>) {
        let mut batch_bytes = 0;
        while self.ending.is_none()
            && self.owed_bytes + batch_bytes < STREAM_CALLS_BYTES
            && message.len() < ANSWERS_BYTES
        {
            if !self.unread.is_empty() {
                batch_bytes += self.read_call(message);
                continue;
            }
            // Even an empty rest would keep its buffer from being used again.
            self.unread = Bytes::new();
            match Pin::new(&mut self.messages).poll_next(context) {
                Poll::Ready(Some(Ok(calls))) => self.unread = calls,
                Poll::Ready(Some(Err(status))) => self.ending = Some(Err(status)),
                Poll::Ready(None) => self.ending = Some(Ok(())),
                Poll::Pending => break,
            }
        }
        if self.batch.is_empty() {
            return;
        }
        if let Some(room) = self.services.store_gate.take(batch_bytes) {
            self.owed_bytes += batch_bytes;
            return self.outbox.hold(room);
        }
        let busy = wire::Response::from(Reply::unavailable(Unavailable::Busy));
        take(&mut self.batch).into_iter().for_each(|(label, ..)| busy.write_answer(label.tag, message));
    }

    fn check(&self, transaction: &mut Transaction) -> Result<(), String> {
        self.access.check(transaction).map_err(|cause| format!("{}{cause}", wire::DENIED))?;
        transaction.check_size().map_err(|oversize| oversize.to_string())
    }

    /// Adds the next call to the batch and returns what it counts for, or refuses it in `message`.
    fn read_call(&mut self, message: &mut Vec<u8>) -> usize {
        let mut rest = &self.unread[..];
        let call = wire::take_call(&mut rest);
        let (read_bytes, rest_bytes) = (self.unread.len() - rest.len(), rest.len());
        self.unread.advance(read_bytes);
        match call {
            Ok(Some(wire::Call { tag, request: Ok((id, mut transaction)) })) => {
                match self.check(&mut transaction) {
                    Ok(()) => {
                        let keys_bytes = STREAMED_KEY_OVERHEAD_BYTES * transaction.keys().count();
                        let size_bytes = STREAMED_CALL_OVERHEAD_BYTES + keys_bytes + read_bytes;
                        if self.batch.is_empty() {
                            self.batch.reserve_exact(1 + rest_bytes / read_bytes.max(USUAL_CALL_BYTES));
                        }
                        self.batch.push((Label { tag, size_bytes }, id, transaction));
                        return size_bytes;
                    }
                    Err(cause) => wire::write_refusal(tag, &cause, message),
                }
            }
            Ok(Some(wire::Call { tag, request: Err(cause) })) => {
                wire::write_refusal(tag, &cause.to_string(), message)
            }
            Ok(None) => {}
            Err(cause) => self.ending = Some(Err(invalid(cause))),
        }
        0
    }
}

impl Stream for CallStream {
    type Item = Result<Bytes, Status>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let stream = self.get_mut();
        stream.outbox.take(&mut stream.answers, context.waker());
        // Under load small answers are always ready, and must not keep a large one from its turn.
        if take(&mut stream.has_sent_small)
            && let Poll::Ready(message) = stream.poll_large_answer(context)
        {
            return Poll::Ready(Some(Ok(message)));
        }
        let message =
            grpc::frame((USUAL_ANSWER_BYTES * stream.answers.len()).min(ANSWERS_BYTES), |message| {
                stream.write_answers(message);
                stream.pass_calls_on(context, message);
            });
        if message.len() > PREFIX_BYTES {
            stream.has_sent_small = true;
            return Poll::Ready(Some(Ok(message.into())));
        }
        match &stream.ending {
            Some(ending) if stream.owed_bytes == 0 || stream.services.requests.is_closed() => {
                Poll::Ready(ending.clone().err().map(Err))
            }
            _ => stream.poll_large_answer(context).map(|message| Some(Ok(message))),
        }
    }
}
