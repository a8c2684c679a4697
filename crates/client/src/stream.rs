//! The stream that all of a client's calls to one TM share.
//!
//! A caller appends its call to the outbox and wakes the connection, which takes all that is there by the time
//! it runs. So a lone call leaves at once, and callers that were woken together send together. One task opens
//! the stream, hands out the answers, and keeps the one timer for all deadlines.
//!
//! No call enters the outbox before the TM has accepted the stream. So a failure to open it has sent nothing,
//! and after a refusal the calls can go singly. A call that did enter counts as sent.

use std::future::poll_fn;
use std::mem::{replace, take};
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use dadtkv_proto::wire::{self, Verbatim};
use tokio::runtime::{self, Handle};
use tokio::sync::{Notify, SetOnce};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_stream::Stream;
use tonic::Streaming;
use tonic::codegen::http::uri::PathAndQuery;

use crate::Trouble;
use crate::calls::Calls;
use crate::client::lock;
use crate::connection::{PING_TIMEOUT, SharedChannel, ready};
use crate::heard::Heard;
use crate::span::Span;

/// The largest request on the stream. A larger one gains little there and would hold up the small ones, so it
/// goes singly, as does a call that finds the outbox full.
const CALL_BYTES: usize = 64 << 10;
/// A stream is opened by a call that follows another within this time, and closed when none has for as long.
/// An open stream costs pings and a place at its TM, and to open one costs a round trip.
const IDLE: Duration = Duration::from_millis(500);
/// How long a TM that answers pings has to accept a stream. Then it counts as refused, since a proxy that
/// carries only single calls may never answer.
const OPENING: Duration = Duration::from_millis(1500);
/// How long calls go singly to a TM that has refused a stream.
const REFUSED: Duration = Duration::from_secs(5);

/// The handle on the stream to one TM. Dropping it closes the stream, and ends the stream's task.
#[derive(Debug)]
pub(crate) struct SharedStream(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    channel: Arc<SharedChannel>,
    state: Mutex<State>,
    /// A call has a deadline before the alarm.
    alarm_moved: Notify,
    dropped: Notify,
}

#[derive(Debug, Default)]
struct State {
    phase: Phase,
    /// Where the stream's task runs.
    runtime: Option<runtime::Id>,
    /// How many streams have closed. The connection may still ask one of those for messages.
    closed_count: u64,
    calls: Calls,
    last_call_at: Option<Instant>,
    refused_at: Option<Instant>,
    /// Wakes the connection. The first call in the outbox takes it.
    sender: Option<Waker>,
}

/// How an attempt to open the stream ended. A refusal is no failure, since single calls still work.
type Opened = Arc<SetOnce<Result<(), Trouble>>>;

#[derive(Debug, Default)]
enum Phase {
    #[default]
    Closed,
    Opening(Opened),
    Open {
        /// When the task next looks at the deadlines.
        alarm: Instant,
    },
}

impl Phase {
    /// Tells those who wait for the stream to open, if any do.
    fn end(self, result: Result<(), Trouble>) {
        if let Phase::Opening(opened) = self {
            opened.set(result).expect("a phase ends once");
        }
    }
}

enum Entry<'a> {
    Sent(Sent<'a>),
    Wait(Opened),
    GoSingly,
}

impl SharedStream {
    pub(crate) fn new(channel: Arc<SharedChannel>) -> Self {
        let (alarm_moved, dropped) = Default::default();
        SharedStream(Arc::new(Shared { channel, state: Mutex::default(), alarm_moved, dropped }))
    }

    /// One attempt at a transaction. `None` means that it has not left, and should go as a single call.
    pub(crate) async fn transact(
        &self,
        request: &wire::Request<'_>,
        mut span: Span,
    ) -> Option<Result<Heard, Trouble>> {
        if request.size_bytes() > CALL_BYTES {
            return None;
        }
        loop {
            let opened =
                match poll_fn(|context| Poll::Ready(self.enter(request, span, context.waker()))).await {
                    Entry::Sent(sent) => return Some(sent.await),
                    Entry::Wait(opened) => opened,
                    Entry::GoSingly => return None,
                };
            let channel = &self.0.channel;
            let transferred = channel.transfers.elapsed();
            match Box::pin(span.run(&channel.transfers, opened.wait())).await {
                Some(Ok(())) => span = span.postponed(channel.transfers.elapsed() - transferred),
                Some(Err(trouble)) => return Some(Err(trouble.clone())),
                None if channel.is_open() => return Some(Err(Trouble::Silent)),
                None => return Some(Err(channel.endpoint.connecting_timed_out())),
            }
        }
    }

    fn enter(&self, request: &wire::Request<'_>, span: Span, waker: &Waker) -> Entry<'_> {
        let (runtime, mut state) = (Handle::current().id(), lock(&self.0.state));
        let last_call_at = state.last_call_at;
        state.last_call_at = last_call_at.max(Some(span.start));
        let is_within = |since: Option<Instant>, time| since.is_some_and(|since| span.start < since + time);
        match state.phase {
            // Another runtime may be idle, and would then neither answer the call nor time it out.
            Phase::Open { .. } | Phase::Opening(_) if state.runtime != Some(runtime) => Entry::GoSingly,
            Phase::Open { alarm } => {
                let Some(tag) = state.calls.add(request, span, waker) else {
                    return Entry::GoSingly;
                };
                if span.deadline < alarm {
                    state.phase = Phase::Open { alarm: span.deadline };
                    self.0.alarm_moved.notify_one();
                }
                let sender = state.sender.take();
                drop(state);
                sender.into_iter().for_each(Waker::wake);
                Entry::Sent(Sent { state: &self.0.state, tag: Some(tag), is_new: true })
            }
            Phase::Opening(ref opened) => Entry::Wait(opened.clone()),
            Phase::Closed if is_within(state.refused_at, REFUSED) || !is_within(last_call_at, IDLE) => {
                Entry::GoSingly
            }
            Phase::Closed => {
                let opened = Opened::default();
                (state.phase, state.runtime) = (Phase::Opening(opened.clone()), Some(runtime));
                let trouble = Trouble::Broken("the client's runtime has stopped".to_owned());
                let session = Session { shared: self.0.clone(), number: state.closed_count, trouble };
                // A runtime that is stopping drops the session at once, and that takes the lock.
                drop(state);
                tokio::spawn(session.run());
                Entry::Wait(opened)
            }
        }
    }
}

impl Drop for SharedStream {
    fn drop(&mut self) {
        self.0.dropped.notify_one();
    }
}

/// The wait for a call's answer.
struct Sent<'a> {
    state: &'a Mutex<State>,
    /// Gone once the answer has been taken.
    tag: Option<usize>,
    /// The first poll comes right after the call was added, which has left its waker already.
    is_new: bool,
}

impl Future for Sent<'_> {
    type Output = Result<Heard, Trouble>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if take(&mut self.is_new) {
            return Poll::Pending;
        }
        let result = lock(self.state).calls.poll(self.tag.expect("it is not yet ready"), context.waker());
        if result.is_ready() {
            self.tag = None;
        }
        result
    }
}

impl Drop for Sent<'_> {
    fn drop(&mut self) {
        if let Some(tag) = self.tag {
            lock(self.state).calls.leave(tag);
        }
    }
}

/// The messages of one stream, as the connection takes them.
struct Messages {
    shared: Arc<Shared>,
    number: u64,
}

impl Stream for Messages {
    type Item = Vec<u8>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Vec<u8>>> {
        let mut state = lock(&self.shared.state);
        if state.closed_count != self.number {
            return Poll::Ready(None);
        }
        let message = state.calls.take_message();
        if message.is_none() {
            state.sender = Some(context.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(message)
    }
}

/// One stream, from its opening to its end. However it is dropped, every caller hears of it.
struct Session {
    shared: Arc<Shared>,
    number: u64,
    /// The trouble that the waiting callers are told of when the session is dropped.
    trouble: Trouble,
}

impl Session {
    async fn run(mut self) {
        let shared = self.shared.clone();
        tokio::select! {
            biased;
            () = shared.dropped.notified() => {}
            ended = self.serve() => if let Err(trouble) = ended {
                self.trouble = trouble;
            },
        }
    }

    /// Returns `Ok` only once it has closed the stream.
    async fn serve(&self) -> Result<(), Trouble> {
        // A connection with no handle left counts as idle, and would never ask a frozen TM for a sign.
        let mut grpc = self.shared.channel.open().await?;
        let messages = tonic::Request::new(Messages { shared: self.shared.clone(), number: self.number });
        let opening = async {
            ready(&mut grpc).await?;
            grpc.streaming(messages, PathAndQuery::from_static(wire::TRANSACT_MANY), Verbatim).await
        };
        let opened = timeout(OPENING, opening).await.ok();
        match opened.map(|opened| opened.map_err(|status| self.shared.channel.handle_failure(&status))) {
            Some(Ok(answers)) => self.hand_out(self.shared.channel.learn_from(answers)).await,
            None | Some(Err(Trouble::NotATransactionManager | Trouble::Unavailable { .. })) => {
                let mut state = lock(&self.shared.state);
                state.refused_at = Some(Instant::now());
                self.close(state, Ok(()));
                Ok(())
            }
            Some(Err(Trouble::Broken(cause))) => Err(Trouble::Unreachable(cause)),
            Some(Err(trouble)) => Err(trouble),
        }
    }

    async fn hand_out(&self, mut messages: Streaming<Bytes>) -> Result<(), Trouble> {
        let Shared { channel, state, alarm_moved, .. } = &*self.shared;
        let (mut heard_at, mut answers, mut woken) = (Instant::now(), Vec::new(), Vec::new());
        let mut alarm = pin!(sleep_until(heard_at + IDLE));
        let mut transferred = channel.transfers.elapsed();
        let mut moved = pin!(alarm_moved.notified());
        let opening = replace(&mut lock(state).phase, Phase::Open { alarm: alarm.deadline() });
        opening.end(Ok(()));
        loop {
            tokio::select! {
                biased;
                () = &mut alarm => {
                    let (now, mut state) = (Instant::now(), lock(state));
                    // A call that came since the last alarm gains a little too much, which saves a reading for each call.
                    let before = replace(&mut transferred, channel.transfers.elapsed());
                    state.calls.postpone(transferred - before);
                    let deadline = state.calls.expire(now, &mut woken);
                    let idle_at = state.last_call_at.map_or(now, |last_call_at| last_call_at + IDLE);
                    if deadline.is_none() && woken.is_empty() && idle_at <= now {
                        self.close(state, Ok(()));
                        return Ok(());
                    }
                    let next = deadline.map_or(idle_at, |deadline| deadline.min(now + IDLE));
                    state.phase = Phase::Open { alarm: next };
                    alarm.as_mut().reset(next);
                }
                () = &mut moved => {
                    moved.set(alarm_moved.notified());
                    if let Phase::Open { alarm: next } = lock(state).phase {
                        alarm.as_mut().reset(next);
                    }
                }
                message = messages.message() => {
                    let message = message.map_err(|status| match channel.handle_failure(&status) {
                        // A stream whose ping goes unanswered breaks just as one whose TM has died.
                        _ if heard_at.elapsed() >= PING_TIMEOUT => Trouble::Silent,
                        // Calls may have left, which some other troubles would deny.
                        trouble @ (Trouble::Silent | Trouble::Broken(_)) => trouble,
                        _ => Trouble::Broken(status.message().to_owned()),
                    })?;
                    let message = message.ok_or_else(|| Trouble::Broken("the stream ended".to_owned()))?;
                    heard_at = Instant::now();
                    let mut rest = &message[..];
                    while let Some(answer) = Heard::take(&mut rest)? {
                        answers.push(answer);
                    }
                    let mut state = lock(state);
                    let told = answers.drain(..).try_for_each(|answer| state.calls.answer(answer, &mut woken));
                    drop(state);
                    woken.drain(..).for_each(Waker::wake);
                    told?;
                }
            }
            woken.drain(..).for_each(Waker::wake);
        }
    }

    /// Closes this session's stream, if it has not yet. With `Ok`, no caller may be waiting for an answer.
    fn close(&self, mut state: MutexGuard<'_, State>, ended: Result<(), Trouble>) {
        if state.closed_count != self.number {
            return;
        }
        state.closed_count += 1;
        let (phase, mut woken) = (take(&mut state.phase), Vec::from_iter(state.sender.take()));
        state.calls.fail(ended.as_ref().err().unwrap_or(&Trouble::Silent), &mut woken);
        drop(state);
        phase.end(ended);
        woken.into_iter().for_each(Waker::wake);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.close(lock(&self.shared.state), Err(self.trouble.clone()));
    }
}
