//! One stream of `Watch`, of `WatchMany` or of server-sent events.
//!
//! It has no task of its own, and works only when the connection asks for its next bytes. So a client that takes nothing is
//! given nothing more, and its watches just fall behind in the history. Each watch has at most one reply of each partition
//! waiting, and replies leave in the order in which they came, so a busy watch cannot starve a quiet one.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use dadtkv_core::Permissions;
use dadtkv_core::watch::{Batch, Request as WatchRequest, Watcher};
use dadtkv_proto::v1::watch_command::Action;
use dadtkv_proto::v1::watch_end::Cause;
use dadtkv_proto::v1::{self, WatchEnd};
use dadtkv_proto::wire;
use prost::Message;
use tokio_stream::Stream;
use tokio_util::sync::PollSender;
use tonic::Status;

use super::census::{Counted, Lagging};
use super::mailbox::{Letter, Mailbox, News, Recipient};
use crate::budget::{Resource, Room};
use crate::gate::Messages;
use crate::grpc::{self, counted, invalid, stopping};
use crate::limits::{ANSWERS_BYTES, WATCH_COMMAND_BYTES, WATCH_COMMANDS};
use crate::services::{Request, Services};

/// Appends a batch to the bytes of a stream that is not gRPC's.
pub(crate) type Encoder = Box<dyn FnMut(&Batch, &mut Vec<u8>) + Send>;

pub(crate) struct WatchStream {
    services: Arc<Services>,
    permissions: Arc<Permissions>,
    encoder: Option<Encoder>,
    /// The commands of `WatchMany`. A stream of `Watch` has none, and only its connection's flow control.
    commands: Option<Messages>,
    watches: BTreeMap<u64, Open>,
    last_tag: Option<u64>,
    /// The watches that may have a request to make.
    due: BTreeSet<u64>,
    driver: PollSender<Request>,
    mailbox: Arc<Mailbox>,
    letters: VecDeque<Letter>,
    /// The wait for room for changes, after some were dropped. No request is made meanwhile.
    shortage: Option<Pin<Box<dyn Future<Output = Room> + Send>>>,
    /// The next bytes for the connection, and the room of the changes in them.
    output: (Vec<u8>, Vec<Room>),
    ending: Option<Result<(), Status>>,
    room: Room,
}

struct Open {
    watcher: Watcher,
    /// Whether the client has room for more changes.
    wants_more: bool,
    /// Whether the latest reply had all that its replica has.
    is_caught_up: bool,
    lagging: Option<Lagging>,
    room: Arc<Room>,
    _counted: Counted,
}

impl WatchStream {
    /// A stream of `WatchMany`, which counts for `room`.
    pub(crate) fn of_many(
        services: Arc<Services>,
        permissions: Arc<Permissions>,
        commands: Messages,
        room: Room,
    ) -> Self {
        WatchStream { commands: Some(commands), ..Self::new(services, permissions, room) }
    }

    /// A stream of `Watch`, or of whatever `encoder` writes, which counts for `room`.
    pub(crate) fn of_one(
        services: Arc<Services>,
        permissions: Arc<Permissions>,
        request: v1::WatchRequest,
        encoder: Option<Encoder>,
        room: Room,
    ) -> Result<Self, Status> {
        let mut stream = WatchStream { encoder, ..Self::new(services, permissions, room) };
        stream.open(0, request)?;
        Ok(stream)
    }

    fn new(services: Arc<Services>, permissions: Arc<Permissions>, room: Room) -> Self {
        WatchStream {
            permissions,
            encoder: None,
            commands: None,
            watches: BTreeMap::new(),
            last_tag: None,
            due: BTreeSet::new(),
            driver: PollSender::new(services.requests.clone()),
            mailbox: Mailbox::new(services.census.clone()),
            letters: VecDeque::new(),
            shortage: None,
            output: Default::default(),
            ending: None,
            services,
            room,
        }
    }

    fn open(&mut self, tag: u64, request: v1::WatchRequest) -> Result<(), WatchEnd> {
        let (range, after) = request.into_parts().map_err(|cause| WatchEnd::new(Cause::Refused, cause))?;
        let allowed = self.permissions.check_range(&self.services.placement, &range);
        allowed.map_err(|cause| WatchEnd::new(Cause::Denied, cause))?;
        let watcher = Watcher::new(&self.services.placement, range, after);
        let room = self.room.account().try_take(Resource::WatchBytes, watcher.size_bytes());
        let room =
            room.ok_or_else(|| WatchEnd::new(Cause::Busy, grpc::busy("watches are open").message()))?.into();
        let _counted = self.services.census.add();
        self.watches.insert(
            tag,
            Open { watcher, wants_more: true, is_caught_up: true, lagging: None, room, _counted },
        );
        self.due.insert(tag);
        Ok(())
    }

    fn end(&mut self, tag: u64, end: WatchEnd) {
        self.watches.remove(&tag);
        match self.commands {
            Some(_) => grpc::append_frame(&mut self.output.0, |bytes| wire::write_watch_end(tag, end, bytes)),
            None => self.ending = Some(Err(end.into())),
        }
    }

    fn handle_command(&mut self, message: Bytes) -> Result<(), Status> {
        let v1::WatchCommand { tag, action, .. } = Message::decode(message).map_err(invalid)?;
        match action.ok_or_else(|| invalid("the command of a watch has no action"))? {
            Action::Open(_) if self.last_tag.replace(tag) >= Some(tag) => {
                return Err(invalid(format!(
                    "the tag {tag} of a new watch is not greater than the last one"
                )));
            }
            Action::Open(request) => self.open(tag, request).unwrap_or_else(|end| self.end(tag, end)),
            Action::More(_) => {
                if let Some(open) = self.watches.get_mut(&tag) {
                    open.wants_more = true;
                    self.due.insert(tag);
                }
            }
            Action::Close(_) => drop((self.watches.remove(&tag), self.due.remove(&tag))),
            _ => return Err(invalid("this node does not know the action of the command")),
        }
        Ok(())
    }

    fn read_commands(&mut self, context: &mut Context<'_>) {
        for _ in 0..WATCH_COMMANDS {
            let Some(commands) = self.commands.as_mut().filter(|_| self.ending.is_none()) else { return };
            self.ending = match commands.poll_message(context, WATCH_COMMAND_BYTES) {
                Poll::Ready(Ok(Some(message))) => self.handle_command(message).err().map(Err),
                Poll::Ready(ended) => Some(ended.map(drop)),
                Poll::Pending => return,
            };
        }
        context.waker().wake_by_ref();
    }

    fn handle_letter(&mut self, Letter { tag, partition, news, lagging }: Letter) {
        let Some(open) = self.watches.get_mut(&tag) else { return };
        open.lagging = open.lagging.take().or(lagging);
        let (reply, mut room) = match news {
            News::Reply(reply, room) => (*reply, room),
            News::Ended(end) => return self.end(tag, end),
            News::Dropped(size_bytes) => {
                open.watcher.handle_dropped(partition);
                open.is_caught_up = false;
                self.due.insert(tag);
                let account = self.room.account().clone();
                self.shortage
                    .get_or_insert_with(|| Box::pin(account.take(Resource::ChangeBytes, size_bytes)));
                return;
            }
        };
        match open.watcher.handle_reply(partition, reply) {
            Err(error) => return self.end(tag, error.into()),
            Ok(None) => {}
            Ok(Some(batch)) => {
                let is_shared = self.commands.is_some();
                open.wants_more &= !is_shared || batch.changes.is_empty();
                open.is_caught_up = batch.is_caught_up;
                let (start, output) = (self.output.0.len(), &mut self.output.0);
                if let Some(encode) = &mut self.encoder {
                    encode(&batch, output);
                    // Text can be several times the size of the changes.
                    room.iter_mut().for_each(|room| room.resize(output.len() - start));
                } else {
                    grpc::append_frame(output, |bytes| match is_shared {
                        true => wire::write_watch_answer(tag, &batch, bytes),
                        false => wire::write_watch_response(&batch, bytes),
                    });
                }
                self.output.1.extend(room);
            }
        }
        self.due.insert(tag);
    }

    /// Hands the driver the requests of the watches whose clients have room.
    fn make_requests(&mut self, context: &mut Context<'_>) {
        self.shortage.take_if(|room| room.as_mut().poll(context).is_ready());
        if self.due.is_empty() || self.shortage.is_some() || self.ending.is_some() {
            return;
        }
        let Poll::Ready(place) = self.driver.poll_reserve(context) else { return };
        let mut requests = Vec::<(Recipient, WatchRequest)>::new();
        while requests.len() < WATCH_COMMANDS
            && let Some(tag) = self.due.pop_first()
        {
            let Some(open) = self.watches.get_mut(&tag).filter(|open| open.wants_more) else { continue };
            open.lagging.take_if(|_| open.is_caught_up);
            while let Some(request) = open.watcher.poll_request() {
                let (mailbox, room) = (Arc::downgrade(&self.mailbox), open.room.clone());
                requests.push((Recipient { mailbox, tag, partition: request.partition, room }, request));
            }
        }
        if requests.is_empty() {
            self.driver.abort_send();
        } else if place.is_err() || self.driver.send_item(Request::Watch(requests)).is_err() {
            self.ending = Some(Err(stopping()));
        } else if !self.due.is_empty() {
            context.waker().wake_by_ref();
        }
    }
}

impl Stream for WatchStream {
    type Item = Result<Bytes, Status>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let stream = self.get_mut();
        stream.mailbox.take(&mut stream.letters, context.waker());
        stream.read_commands(context);
        while stream.output.0.len() < ANSWERS_BYTES
            && let Some(letter) = stream.letters.pop_front()
        {
            stream.handle_letter(letter);
        }
        stream.make_requests(context);
        if !stream.output.0.is_empty() {
            let (bytes, rooms) = std::mem::take(&mut stream.output);
            return Poll::Ready(Some(Ok(counted(bytes, rooms))));
        }
        stream.ending.clone().map_or(Poll::Pending, |ending| Poll::Ready(ending.err().map(Err)))
    }
}
