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
use dadtkv_core::tm::Unavailable;
use dadtkv_core::{Permissions, Transaction, TransactionId};
use dadtkv_proto::Reply;
use dadtkv_proto::wire::{self, CALLS_MESSAGE_BYTES};
use tokio_stream::Stream;
use tokio_util::sync::PollSender;
use tonic::Status;

use crate::admission::decoded_bytes;
use crate::budget::{Resource, Room};
use crate::callers::{Form, Label, Outbox};
use crate::gate::Messages;
use crate::grpc::{self, PREFIX_BYTES, counted, invalid, stopping};
use crate::limits::{ANSWERS_BYTES, STREAM_CALLS, STREAM_CALLS_BYTES, STREAMED_CALL_OVERHEAD_BYTES};
use crate::results::Delivery;
use crate::services::{Request, Services, is_large_reply};

/// About the size of a call or an answer with a few small keys, by which buffers get their first size.
const USUAL_CALL_BYTES: usize = 64;
const USUAL_ANSWER_BYTES: usize = 128;

pub(crate) struct CallStream {
    services: Arc<Services>,
    permissions: Arc<Permissions>,
    messages: Messages,
    /// The rest of the message that is being read.
    unread: Bytes,
    /// Set once no more calls will be read. An error is told when the calls before it have their answers.
    ending: Option<Result<(), Status>>,
    /// Calls that wait for a place in the driver's queue.
    batch: Vec<(Label, TransactionId, Transaction)>,
    driver: PollSender<Request>,
    /// What the calls count for that are read and whose answers are not yet encoded.
    owed_bytes: usize,
    owed_count: usize,
    outbox: Arc<Outbox>,
    answers: VecDeque<(Label, Delivery)>,
    large_answers: VecDeque<(Label, Delivery)>,
    /// The wait for room to encode the first large answer.
    admission: Option<Pin<Box<dyn Future<Output = Room> + Send>>>,
    has_sent_small: bool,
    /// Each message of answers keeps the stream's turn until it is sent, even if the stream has ended.
    turn: Arc<Room>,
}

impl CallStream {
    pub(crate) fn new(
        services: Arc<Services>,
        messages: Messages,
        permissions: Arc<Permissions>,
        turn: Room,
    ) -> Self {
        CallStream {
            messages,
            unread: Bytes::new(),
            ending: None,
            batch: Vec::new(),
            driver: PollSender::new(services.requests.clone()),
            owed_bytes: 0,
            owed_count: 0,
            outbox: Arc::new(Outbox::new(turn.account().clone())),
            answers: VecDeque::new(),
            large_answers: VecDeque::new(),
            admission: None,
            has_sent_small: false,
            services,
            permissions,
            turn: Arc::new(turn),
        }
    }

    fn settle(&mut self, count: usize, size_bytes: usize) {
        if count > 0 {
            self.owed_count -= count;
            self.owed_bytes -= size_bytes;
            self.outbox.release(size_bytes);
        }
    }

    fn write_answers(&mut self, message: &mut Vec<u8>) {
        let (mut settled_count, mut settled_bytes) = (0, 0);
        while message.len() < ANSWERS_BYTES
            && let Some((label, delivery)) = self.answers.pop_front()
        {
            let written = match delivery.refusal() {
                Some(cause) => {
                    wire::write_refusal(label.tag, &format!("{}{cause}", wire::INVALID), message);
                    Some(())
                }
                None => delivery.respond(&self.services.roster, label.form, |response| {
                    (!is_large_reply(response.size_bytes()))
                        .then(|| response.write_answer(label.tag, message))
                }),
            };
            if written.is_some() {
                settled_count += 1;
                settled_bytes += label.size_bytes;
            } else {
                self.large_answers.push_back((label, delivery));
            }
        }
        self.settle(settled_count, settled_bytes);
    }

    fn poll_large_answer(&mut self, context: &mut Context<'_>) -> Poll<Bytes> {
        let Some(&(Label { tag, size_bytes, form }, ref delivery)) = self.large_answers.front() else {
            return Poll::Pending;
        };
        let roster = &self.services.roster;
        let admit = || {
            let size_bytes = delivery.respond(roster, form, |response| response.size_bytes());
            Box::pin(self.turn.account().clone().take(Resource::ReplyBytes, size_bytes)) as _
        };
        let room = ready!(self.admission.get_or_insert_with(admit).as_mut().poll(context));
        let message = delivery.respond(roster, form, |response| {
            grpc::frame(response.answer_bytes(tag), |message| response.write_answer(tag, message))
        });
        self.admission = None;
        self.large_answers.pop_front();
        self.settle(1, size_bytes);
        Poll::Ready(counted(message, room))
    }

    /// Hands the driver the calls that have come. Those that are turned away get their answers in `message`.
    fn pass_calls_on(&mut self, context: &mut Context<'_>, message: &mut Vec<u8>) {
        // A batch that had to wait has kept the stream from being read.
        if self.hand_over(context).is_ready() {
            self.read_batch(context, message);
            let _ = self.hand_over(context);
        }
        if !self.batch.is_empty() {
            self.messages.pause();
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
            && self.owed_count + self.batch.len() < STREAM_CALLS
            && message.len() < ANSWERS_BYTES
        {
            if !self.unread.is_empty() {
                batch_bytes += self.read_call(message);
                continue;
            }
            // Even an empty rest would keep its buffer from being used again.
            self.unread = Bytes::new();
            match self.messages.poll_message(context, CALLS_MESSAGE_BYTES) {
                Poll::Ready(Ok(Some(calls))) => self.unread = calls,
                Poll::Ready(Ok(None)) => self.ending = Some(Ok(())),
                Poll::Ready(Err(status)) => self.ending = Some(Err(status)),
                Poll::Pending => break,
            }
        }
        if self.batch.is_empty() {
            return;
        }
        if self.outbox.try_admit(self.batch.len(), batch_bytes) {
            self.owed_count += self.batch.len();
            self.owed_bytes += batch_bytes;
            return;
        }
        let busy = wire::Response::from(Reply::unavailable(Unavailable::Busy));
        take(&mut self.batch).into_iter().for_each(|(label, ..)| busy.write_answer(label.tag, message));
    }

    /// Adds the next call to the batch and returns what it counts for, or refuses it in `message`.
    fn read_call(&mut self, message: &mut Vec<u8>) -> usize {
        let mut rest = &self.unread[..];
        if let Some((tag, cause)) = wire::take_oversize_call(&mut rest) {
            self.unread.advance(self.unread.len() - rest.len());
            wire::write_refusal(tag, &cause.to_string(), message);
            return 0;
        }
        let call = wire::take_call(&mut rest);
        let (read_bytes, rest_bytes) = (self.unread.len() - rest.len(), rest.len());
        self.unread.advance(read_bytes);
        match call {
            Ok(Some(wire::Call { tag, request: Ok((id, mut transaction)) })) => {
                let id = self.permissions.scope(id);
                match self.services.admit(&self.permissions, &mut transaction) {
                    Ok(()) => {
                        let size_bytes =
                            STREAMED_CALL_OVERHEAD_BYTES + decoded_bytes(&transaction) + read_bytes;
                        let form = if transaction.extensions.is_some() {
                            Form::ExecuteIfEnded
                        } else {
                            Form::Transact
                        };
                        if self.batch.is_empty() {
                            self.batch.reserve_exact(1 + rest_bytes / read_bytes.max(USUAL_CALL_BYTES));
                        }
                        self.batch.push((Label { tag, size_bytes, form }, id, transaction));
                        return size_bytes;
                    }
                    Err(refusal) => wire::write_refusal(tag, &refusal.into_text(), message),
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
            return Poll::Ready(Some(Ok(counted(message, stream.turn.clone()))));
        }
        match &stream.ending {
            Some(ending) if stream.owed_bytes == 0 || stream.services.requests.is_closed() => {
                Poll::Ready(ending.clone().err().map(Err))
            }
            _ => stream.poll_large_answer(context).map(|message| Some(Ok(message))),
        }
    }
}
