//! An index of the keys that expire: by their deadlines, and by their sessions.

use std::time::Duration;

use super::tree::{Tree, TreeKey};
use crate::tm::format::Stored;
use crate::{Key, Lifetime, TmId};

/// The keys that wait for their deadlines in one order. A queue's first key is due before all its others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct DeadlineQueue {
    /// The TM that wrote the keys, and so probably holds them.
    pub(crate) origin: TmId,
    /// 0 for plain keys. After an outage a session outlasts its deadline by up to its time to live, and must not hold up much
    /// shorter ones. So sessions are in queues by the number of bits in the milliseconds of that time.
    class: u8,
}

impl DeadlineQueue {
    fn of(stored: &Stored, session_ttl: Option<Duration>) -> Self {
        let class = session_ttl.map_or(0, |ttl| ttl.as_millis().max(1).ilog2() as u8 + 1);
        DeadlineQueue { origin: stored.origin(), class }
    }
}

type Deadline = (DeadlineQueue, u64, Key);
/// A session, and a key that is attached to it.
type Attachment = (Key, Key);

impl TreeKey for Deadline {}
impl TreeKey for Attachment {}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Lifetimes {
    deadlines: Tree<Deadline, ()>,
    attachments: Tree<Attachment, ()>,
    session_count: usize,
}

impl Lifetimes {
    /// How many keys expire.
    pub(crate) fn len(&self) -> usize {
        self.deadlines.len() + self.attachments.len()
    }

    pub(crate) fn session_count(&self) -> usize {
        self.session_count
    }

    /// Adds the lifetime of `stored` to the index if the key `is_present`, and removes it otherwise.
    pub(super) fn set(&mut self, key: &Key, stored: &Stored, is_present: bool) {
        fn set<K: TreeKey>(tree: &mut Tree<K, ()>, key: K, is_present: bool) {
            _ = if is_present { tree.insert(&key, ()) } else { tree.remove(&key) };
        }
        let (deadline_ns, ttl) = match stored.lifetime() {
            None => return,
            Some(Lifetime::Attached(session)) => {
                return set(&mut self.attachments, (session.clone(), key.clone()), is_present);
            }
            Some(&Lifetime::Until { deadline_ns }) => (deadline_ns, None),
            Some(&Lifetime::Session { deadline_ns, ttl }) => {
                self.session_count = if is_present { self.session_count + 1 } else { self.session_count - 1 };
                (deadline_ns, Some(ttl))
            }
        };
        set(&mut self.deadlines, (DeadlineQueue::of(stored, ttl), deadline_ns, key.clone()), is_present);
    }

    /// The queues that have keys.
    pub(crate) fn queues(&self) -> impl Iterator<Item = DeadlineQueue> {
        let after = |queue: &DeadlineQueue| {
            let next = DeadlineQueue { class: queue.class + 1, ..*queue };
            self.deadlines.iter_from(&(next, 0, "".into())).next().map(|((queue, ..), ())| *queue)
        };
        std::iter::successors(self.deadlines.iter().next().map(|((queue, ..), ())| *queue), after)
    }

    /// The keys of `queue` whose deadline is at most `now_ns`, earliest first.
    pub(crate) fn due(&self, queue: DeadlineQueue, now_ns: u64) -> impl Iterator<Item = &Key> {
        let from_start = self.deadlines.iter_from(&(queue, 0, "".into()));
        from_start
            .map_while(move |((its, at_ns, key), ())| (*its == queue && *at_ns <= now_ns).then_some(key))
    }

    /// The keys that are attached to `session`.
    pub(crate) fn attached_to<'a>(&'a self, session: &'a Key) -> impl Iterator<Item = &'a Key> {
        let from_start = self.attachments.iter_from(&(session.clone(), "".into()));
        from_start.map_while(move |((its, key), ())| (its == session).then_some(key))
    }

    /// The first session after `last` that has keys attached here.
    pub(crate) fn session_after(&self, last: Option<&Key>) -> Option<&Key> {
        let start = last.map_or(String::new(), |last| format!("{}\0", last.as_str()));
        self.attachments.iter_from(&(start.into(), "".into())).next().map(|((session, _), ())| session)
    }
}
