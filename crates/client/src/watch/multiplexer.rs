//! Carries all of a client's watches at one TM on one stream of `WatchMany`.
//!
//! The stream has a connection of its own, so that changes never stand ahead of the answer to a call. A task reads it without
//! pause. What bounds the memory of an unread watch is that the TM sends it further changes only when it is asked to.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use bytes::Bytes;
use dadtkv_core::limits;
use dadtkv_net::TransferClock;
use dadtkv_proto::v1::watch_command::Action;
use dadtkv_proto::v1::{Empty, WatchCommand, WatchEnd, WatchRequest};
use dadtkv_proto::wire::{self, Verbatim, WatchAnswer, WatchResponse};
use prost::Message;
use tokio::sync::{Notify, mpsc};
use tokio::time::timeout;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Streaming;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;

use crate::client::lock;
use crate::connection::{PING_TIMEOUT, SharedChannel, ready};
use crate::{Cursor, KeyRange, Trouble};

/// How long a stream stays open with no watch. A client that takes one lock after another keeps it.
const IDLE_LIFETIME: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub(crate) struct Multiplexer {
    shared: Arc<SharedChannel>,
    line: Arc<tokio::sync::Mutex<Option<Arc<Line>>>>,
}

/// One stream.
#[derive(Debug)]
struct Line {
    /// Each watch has at most a few commands here.
    commands: mpsc::UnboundedSender<Vec<u8>>,
    /// The last tag that was given out, and the inbox of each watch. It is `None` once the stream is over.
    inboxes: Mutex<Option<(u64, Inboxes)>>,
}

type Inboxes = BTreeMap<u64, Arc<Inbox>>;

#[derive(Debug, Default)]
struct Inbox {
    news: Mutex<VecDeque<Result<WatchResponse, Ending>>>,
    arrival: Notify,
}

/// Why a watch is over at one TM.
#[derive(Debug)]
pub(super) enum Ending {
    Told(WatchEnd),
    Broken(Trouble),
}

/// One watch at one TM. Dropping it closes the watch there.
pub(super) struct Subscription {
    line: Arc<Line>,
    tag: u64,
    inbox: Arc<Inbox>,
    /// Whether the TM waits to be asked for more.
    owes_request: bool,
}

impl Multiplexer {
    pub(crate) fn new(shared: Arc<SharedChannel>) -> Self {
        Multiplexer { shared, line: Default::default() }
    }

    pub(super) async fn subscribe(
        &self,
        range: &KeyRange,
        after: Option<&Cursor>,
    ) -> Result<Subscription, Trouble> {
        let request = WatchRequest::new(range, after);
        if let Some(subscription) =
            self.line.try_lock().ok().and_then(|line| line.as_ref()?.subscribe(&request))
        {
            return Ok(subscription);
        }
        // The caller may stop polling at any point, and must not keep the lock from other watches then.
        let task = tokio::spawn(timeout(IDLE_LIFETIME, self.clone().open_and_subscribe(request)));
        task.await.ok().and_then(Result::ok).unwrap_or(Err(Trouble::Silent))
    }

    async fn open_and_subscribe(self, request: WatchRequest) -> Result<Subscription, Trouble> {
        let mut line = self.line.lock().await;
        if let Some(subscription) = line.as_ref().and_then(|line| line.subscribe(&request)) {
            return Ok(subscription);
        }
        let subscription = line.insert(self.open().await?).subscribe(&request);
        subscription.ok_or_else(|| Trouble::Broken("the stream of watches ended at once".to_owned()))
    }

    async fn open(&self) -> Result<Arc<Line>, Trouble> {
        let channel = self.shared.endpoint.open(PING_TIMEOUT, TransferClock::default()).await?;
        let (commands, outgoing) = mpsc::unbounded_channel();
        let mut grpc = Grpc::new(channel.clone()).max_decoding_message_size(limits::MESSAGE_BYTES);
        let call = async {
            ready(&mut grpc).await?;
            let request = tonic::Request::new(UnboundedReceiverStream::new(outgoing));
            grpc.streaming(request, PathAndQuery::from_static(wire::WATCH_MANY), Verbatim).await
        };
        let answers =
            self.shared.learn_from(call.await.map_err(|status| self.shared.handle_failure(&status))?);
        let line = Arc::new(Line { commands, inboxes: Mutex::new(Some(Default::default())) });
        let trouble = Trouble::Broken("the stream of watches has ended".to_owned());
        tokio::spawn(Reader { line: Arc::downgrade(&line), trouble, _channel: channel }.run(answers));
        Ok(line)
    }
}

impl Line {
    fn send(&self, tag: u64, action: Action) {
        // If the stream is over, its reader tells the watch so.
        drop(self.commands.send(WatchCommand::new(tag, action).encode_to_vec()));
    }

    /// Opens a watch, unless the stream is over. The command is sent under the lock, since tags must rise.
    fn subscribe(self: &Arc<Self>, request: &WatchRequest) -> Option<Subscription> {
        let mut inboxes = lock(&self.inboxes);
        let ((tag, inboxes), inbox) = (inboxes.as_mut()?, Arc::<Inbox>::default());
        *tag += 1;
        inboxes.insert(*tag, inbox.clone());
        self.send(*tag, Action::Open(request.clone()));
        Some(Subscription { line: self.clone(), tag: *tag, inbox, owes_request: false })
    }
}

impl Inbox {
    fn push(&self, next: Result<WatchResponse, Ending>) {
        let mut news = lock(&self.news);
        // A TM sends fresh cursors unasked, and each replaces the one before.
        let is_progress = |it: &Result<WatchResponse, _>| it.as_ref().is_ok_and(WatchResponse::is_empty);
        news.pop_back_if(|last| is_progress(last) && is_progress(&next));
        news.push_back(next);
        self.arrival.notify_one();
    }
}

impl Subscription {
    /// The next response. Taking the last one with commits asks for more, which then come while the caller works.
    pub(super) async fn recv(&mut self) -> Result<WatchResponse, Ending> {
        loop {
            let (next, is_last) = {
                let mut news = lock(&self.inbox.news);
                (news.pop_front(), news.is_empty())
            };
            let Some(next) = next else {
                self.inbox.arrival.notified().await;
                continue;
            };
            self.owes_request |= next.as_ref().is_ok_and(|response| !response.is_empty());
            if is_last && std::mem::take(&mut self.owes_request) {
                self.line.send(self.tag, Action::More(Empty {}));
            }
            return next;
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        lock(&self.line.inboxes).iter_mut().for_each(|(_, inboxes)| drop(inboxes.remove(&self.tag)));
        self.line.send(self.tag, Action::Close(Empty {}));
    }
}

/// Reads one stream. When it is dropped, as it also is with its runtime, it ends the stream's watches with its `trouble`.
struct Reader {
    line: Weak<Line>,
    trouble: Trouble,
    /// A connection that has only a stream left counts as idle, and would never ask a frozen TM for a sign.
    _channel: Channel,
}

impl Reader {
    async fn run(mut self, mut answers: Streaming<Bytes>) {
        loop {
            let (next, Some(line)) = (timeout(IDLE_LIFETIME, answers.message()).await, self.line.upgrade())
            else {
                return;
            };
            let mut inboxes = lock(&line.inboxes);
            let answer = match next {
                Ok(Ok(Some(message))) => WatchAnswer::read(message).map_err(Trouble::from),
                Ok(Err(status)) => Err(crate::connection::trouble_of(&status)),
                Err(_) if inboxes.take_if(|(_, inboxes)| inboxes.is_empty()).is_none() => continue,
                Ok(Ok(None)) | Err(_) => return,
            };
            match answer {
                Ok(WatchAnswer { tag, result, .. }) => {
                    if let Some(inbox) = inboxes.as_ref().and_then(|(_, inboxes)| inboxes.get(&tag)) {
                        inbox.push(result.map_err(Ending::Told));
                    }
                }
                Err(trouble) => return self.trouble = trouble,
            }
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let inboxes = self.line.upgrade().and_then(|line| lock(&line.inboxes).take());
        for inbox in inboxes.into_iter().flat_map(|(_, inboxes)| inboxes.into_values()) {
            inbox.push(Err(Ending::Broken(self.trouble.clone())));
        }
    }
}
