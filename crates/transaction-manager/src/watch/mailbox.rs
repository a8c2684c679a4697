//! The way back from the driver to a stream of watches.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, Weak};
use std::task::Waker;

use dadtkv_core::PartitionId;
use dadtkv_core::watch::Reply;
use dadtkv_proto::v1::WatchEnd;

use super::census::{Census, Lagging};
use crate::budget::{Resource, Room};
use crate::lock;

/// The replies that a stream has yet to take.
pub(super) struct Mailbox {
    census: Arc<Census>,
    contents: Mutex<(VecDeque<Letter>, Option<Waker>)>,
}

/// What has become of one request of the watch `tag`.
pub(super) struct Letter {
    pub(super) tag: u64,
    pub(super) partition: PartitionId,
    pub(super) news: News,
    pub(super) lagging: Option<Lagging>,
}

pub(super) enum News {
    /// The reply, with the room of its changes.
    Reply(Box<Reply>, Option<Room>),
    /// The reply had so many bytes of changes, and the client had no room for them.
    Dropped(usize),
    Ended(WatchEnd),
}

/// Whoever waits for the reply to one request.
pub(crate) struct Recipient {
    pub(super) mailbox: Weak<Mailbox>,
    pub(super) tag: u64,
    pub(super) partition: PartitionId,
    /// The watch's room, which lasts until the state machine has answered even if the client hangs up.
    pub(super) room: Arc<Room>,
}

impl Mailbox {
    pub(super) fn new(census: Arc<Census>) -> Arc<Self> {
        Arc::new(Mailbox { census, contents: Mutex::default() })
    }

    /// Moves the letters to the end of `taken`, and has the next one wake `stream`.
    pub(super) fn take(&self, taken: &mut VecDeque<Letter>, stream: &Waker) {
        let (letters, waker) = &mut *lock(&self.contents);
        taken.append(letters);
        *waker = Some(stream.clone());
    }
}

impl Recipient {
    pub(crate) fn reply(self, reply: Box<Reply>) {
        let (size_bytes, is_caught_up) = match &*reply {
            Ok(batch) => (batch.changes.size_bytes(), batch.is_caught_up),
            Err(_) => (0, true),
        };
        let news =
            match (size_bytes > 0).then(|| self.room.account().try_take(Resource::ChangeBytes, size_bytes)) {
                Some(None) => News::Dropped(size_bytes),
                room => News::Reply(reply, room.flatten()),
            };
        self.send(news, size_bytes > 0 || !is_caught_up);
    }

    pub(crate) fn end(self, end: WatchEnd) {
        self.send(News::Ended(end), false);
    }

    fn send(self, news: News, has_changes: bool) {
        let Some(mailbox) = self.mailbox.upgrade() else { return };
        let lagging = has_changes.then(|| mailbox.census.begin_lag());
        let mut contents = lock(&mailbox.contents);
        contents.0.push_back(Letter { tag: self.tag, partition: self.partition, news, lagging });
        if let Some(stream) = contents.1.take() {
            drop(contents);
            stream.wake();
        }
    }
}
