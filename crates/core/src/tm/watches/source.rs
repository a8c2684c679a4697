//! A replica as the source of watches: it answers requests from its history, and holds those that have to wait.
//!
//! A request that is held has had every change of its range that the replica has applied. Its cursor is not moved as other
//! entries go by, so an idle watch costs a writer nothing but a look-up in the index. When a change wakes the request, its
//! cursor first jumps to just before that change's entry.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::index::RangeIndex;
use super::skip::skip;
use crate::lease::Nonce;
use crate::limits::{Limits, WATCH_REQUEST_BYTES};
use crate::tm::cluster::{Clock, FailureDetector, Members};
use crate::tm::format::{PeerAnswer, Round};
use crate::tm::output::Outbox;
use crate::tm::replication::Replica;
use crate::tm::state::{Applied, ReadBudget};
use crate::watch::{Batch, Changes, Cursor, Place, Places, Reply, Request, WatchError, request_bytes};
use crate::{Frontier, TmId, Transaction};

/// What a request counts for in the work of one turn, beside the changes that it looks at.
const REQUEST_WORK: usize = 16;
/// The most requests that share one pass over the history.
const GROUP_REQUESTS: usize = 1024;
/// A turn ends once its reads have passed so many records.
const PASSED_RECORDS: usize = 250_000;
/// A reply up to this size never waits for the window. The work of a turn bounds those.
const SMALL_REPLY_BYTES: usize = 2048;

/// One start of a TM that relays requests.
type Asker = (TmId, Nonce);

/// Whether a replica can vouch for having the present state of its partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freshness {
    Fresh,
    /// The replica is cut off, is far behind, or is out of service.
    Stale,
}

#[derive(Clone, Debug)]
pub(crate) struct Source {
    limits: Arc<Limits>,
    /// The requests for which the history may have something.
    ready: VecDeque<Asked>,
    /// The requests that wait for a change, by numbers that rise with the time.
    held: BTreeMap<u64, Asked>,
    last_number: u64,
    index: RangeIndex,
    starting: Vec<Start>,
    size_bytes: usize,
    /// The entries that the held requests have been checked against.
    checked: Places,
    /// How many more changes this turn may look at.
    work: usize,
    /// How many records this turn's reads have passed. A cursor may be far behind in one log, and ahead in the others.
    passed: usize,
    /// The replies that are not yet sent, with their bytes.
    replies: BTreeMap<Asker, (Vec<(u64, Reply)>, usize)>,
    /// The bytes of the large replies to each other TM since the last tick. Past a window of them, the rest wait for the next
    /// tick, or many watches of one large value would crowd everything else out of that link.
    sent_bytes: BTreeMap<TmId, usize>,
    deferred: Vec<Asked>,
    /// When the latest request came.
    asked_at: Option<Duration>,
}

#[derive(Clone, Debug)]
struct Asked {
    asker: Asker,
    number: u64,
    request: Request,
    size_bytes: usize,
    came_at: Duration,
}

/// A request for the present. Each writer says what it has committed in its answer to `round`, as for a read index.
#[derive(Clone, Debug)]
struct Start {
    asked: Asked,
    round: Round,
    /// What was known to be decided once the round was answered.
    target: Option<Frontier>,
}

impl Source {
    pub(crate) fn new(limits: Arc<Limits>) -> Self {
        let (ready, held, index, starting, checked, replies) = Default::default();
        let (last_number, size_bytes, work, passed, asked_at, sent_bytes, deferred) = Default::default();
        Source {
            limits,
            ready,
            held,
            last_number,
            index,
            starting,
            size_bytes,
            checked,
            work,
            passed,
            replies,
            sent_bytes,
            deferred,
            asked_at,
        }
    }

    /// Whether this replica serves any watch. A watch has no request out while its client takes its changes.
    pub(crate) fn is_watched(&self, clock: &Clock) -> bool {
        self.asked_at.is_some_and(|at| clock.since(at) < 2 * self.limits.watch_progress())
    }

    /// Whether requests wait for nothing but the next turn.
    pub(crate) fn has_work(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Begins a turn, in which the history is read only so far that writers hardly notice.
    pub(crate) fn begin_turn(&mut self) {
        (self.work, self.passed) = (self.limits.watch_work(), 0);
    }

    pub(crate) fn handle_request(
        &mut self,
        detector: &mut FailureDetector,
        now: Duration,
        asker: Asker,
        (number, request): (u64, Request),
    ) {
        let asked = Asked {
            asker,
            number,
            size_bytes: request_bytes(&request.range, request.after.as_ref()),
            request,
            came_at: now,
        };
        (self.size_bytes, self.asked_at) = (self.size_bytes + asked.size_bytes, Some(now));
        match asked.request.after {
            _ if self.size_bytes > WATCH_REQUEST_BYTES => self.reply(asked, Err(WatchError::Unavailable)),
            None => self.starting.push(Start { asked, round: detector.next_round(), target: None }),
            Some(_) => self.ready.push_back(asked),
        }
    }

    fn reply(&mut self, Asked { asker, number, size_bytes, .. }: Asked, reply: Reply) {
        self.size_bytes -= size_bytes;
        let (replies, total_bytes) = self.replies.entry(asker).or_default();
        *total_bytes += size_of::<Reply>() + reply.as_ref().map_or(0, |batch| batch.changes.size_bytes());
        replies.push((number, reply));
    }

    /// Wakes held requests that are no longer in the index.
    fn release(&mut self, numbers: Vec<u64>) {
        for number in numbers {
            let mut asked = self.held.remove(&number).expect("the index has only held requests");
            asked.request.after.iter_mut().for_each(|cursor| cursor.places.merge(&self.checked));
            self.ready.push_back(asked);
        }
    }

    fn wake(&mut self, numbers: Vec<u64>) {
        numbers.iter().for_each(|number| self.index.remove(&self.held[number].request.range, *number));
        self.release(numbers);
    }

    /// Wakes the requests whose range one step of the store has changed, or may have.
    pub(crate) fn handle_applied(&mut self, applied: &Applied) {
        let Applied::Entry(entry) = applied else { return self.wake(self.held.keys().copied().collect()) };
        if let Some(record) = &entry.record {
            let changed = self.index.take_changed(record);
            self.release(changed);
        }
        self.checked.advance(entry.writer, Place::new(entry.length, 0));
    }

    /// Wakes the requests that have waited so long that their watches should get a fresh cursor.
    pub(crate) fn handle_tick(&mut self, clock: &Clock) {
        self.sent_bytes.clear();
        self.ready.extend(self.deferred.drain(..));
        let overdue =
            self.held.iter().take_while(|(_, it)| clock.since(it.came_at) >= self.limits.watch_progress());
        self.wake(overdue.map(|(number, _)| *number).collect());
    }

    /// Answers the requests that can be answered. A stale replica sends them all elsewhere.
    pub(crate) fn serve(
        &mut self,
        (members, clock, detector): (&Members, &Clock, &FailureDetector),
        replica: &Replica,
        freshness: Freshness,
        outbox: &mut Outbox,
    ) {
        if self.size_bytes > 0 && freshness == Freshness::Stale {
            self.wake(self.held.keys().copied().collect());
            let starting = std::mem::take(&mut self.starting).into_iter().map(|start| start.asked);
            let all = std::mem::take(&mut self.ready).into_iter().chain(starting);
            all.for_each(|asked| self.reply(asked, Err(WatchError::Unavailable)));
        }
        for mut start in std::mem::take(&mut self.starting) {
            if start.target.is_none() && detector.is_answered_by_all(members, clock, start.round) {
                start.target = Some(replica.known().clone());
            }
            self.start_if_due(members, clock, replica, start);
        }
        while self.work > 0 && !self.ready.is_empty() {
            let group = self.next_group(replica);
            let share = (self.limits.watch_work() / group.len().max(1)).max(1);
            for asked in group {
                if self.passed > PASSED_RECORDS {
                    self.work = 0;
                    self.ready.push_back(asked);
                    continue;
                }
                self.read(members, clock, replica, asked, share);
                self.send_replies(outbox, self.limits.batch_bytes);
            }
        }
        self.send_replies(outbox, 0);
    }

    fn start_if_due(&mut self, members: &Members, clock: &Clock, replica: &Replica, start: Start) {
        // A write across partitions is acknowledged while it is still an intent here.
        let has_intent = || {
            let scan = Transaction { scan: Some(start.asked.request.range.clone()), ..Transaction::new() };
            clock.since(start.asked.came_at) < self.limits.retry
                && replica.store().two_phase().conflict(&scan, |_| true).is_some()
        };
        if start.target.as_ref().is_none_or(|target| !replica.applied().covers(target)) || has_intent() {
            return match clock.since(start.asked.came_at) < self.limits.watch_progress() {
                true => self.starting.push(start),
                false => self.reply(start.asked, Err(WatchError::Unavailable)),
            };
        }
        let cursor = Cursor::new(members.cluster, members.partition, replica.applied().into());
        self.reply(start.asked, Ok(Batch { changes: Changes::default(), cursor, is_caught_up: true }));
    }

    /// Takes some ready requests, whose cursors then stand just before their changes. Those that have not got there go back.
    fn next_group(&mut self, replica: &Replica) -> Vec<Asked> {
        let mut group = Vec::from_iter(self.ready.drain(..self.ready.len().min(GROUP_REQUESTS)));
        if group.len() == 1 {
            return group;
        }
        let is_too_old = |asked: &mut Asked| {
            asked.request.after.as_ref().is_none_or(|it| !replica.history.reaches(&it.places))
        };
        let mut due = Vec::from_iter(group.extract_if(.., is_too_old));
        let watches = group
            .iter_mut()
            .filter_map(|Asked { request, .. }| Some((&request.range, &mut request.after.as_mut()?.places)));
        let is_due = skip(&replica.history, &mut Vec::from_iter(watches), &mut self.work);
        for (asked, is_due) in group.into_iter().zip(is_due) {
            if is_due { due.push(asked) } else { self.ready.push_back(asked) }
        }
        due
    }

    /// Answers or holds a request, with at most `work` for its changes.
    fn read(&mut self, members: &Members, clock: &Clock, replica: &Replica, mut asked: Asked, work: usize) {
        let Request { range, after: Some(cursor), waits, .. } = &mut asked.request else {
            unreachable!("a request for the present is never ready")
        };
        let mut budget = ReadBudget { bytes: self.limits.watch_reply_bytes(), work, passed: 0 };
        let remote_start = (asked.asker.0 != members.me).then(|| cursor.clone());
        let read = replica.history.read(range, &mut cursor.places, &mut budget);
        self.work = self.work.saturating_sub(work - budget.work + REQUEST_WORK);
        self.passed += budget.passed;
        let (changes, is_caught_up) = match read {
            Ok(read) => read,
            Err(error) => return self.reply(asked, Err(error)),
        };
        let (applied, is_overdue) =
            (Places::from(replica.applied()), clock.since(asked.came_at) >= self.limits.watch_progress());
        if let Some(start) = remote_start.filter(|_| changes.size_bytes() > SMALL_REPLY_BYTES) {
            let sent_bytes = self.sent_bytes.entry(asked.asker.0).or_default();
            if *sent_bytes >= self.limits.window_bytes.max(1) {
                if is_overdue {
                    return self.reply(
                        asked,
                        Ok(Batch { changes: Changes::default(), cursor: start, is_caught_up: false }),
                    );
                }
                *cursor = start;
                return self.deferred.push(asked);
            }
            *sent_bytes += changes.size_bytes();
        }
        if is_caught_up {
            cursor.places.merge(&applied);
        }
        if changes.is_empty() && is_caught_up && *waits && !is_overdue {
            self.last_number += 1;
            self.checked.merge(&applied);
            self.index.insert(range.clone(), self.last_number);
            return drop(self.held.insert(self.last_number, asked));
        }
        let is_behind_cursor = || members.voters().any(|tm| cursor.places.get(tm) > applied.get(tm));
        let reply = match is_overdue && changes.is_empty() && is_behind_cursor() {
            true => Err(WatchError::Unavailable),
            false => Ok(Batch { changes, cursor: cursor.clone(), is_caught_up }),
        };
        self.reply(asked, reply);
    }

    /// Sends the replies of each asker that has at least `least_bytes` of them.
    fn send_replies(&mut self, outbox: &mut Outbox, least_bytes: usize) {
        for ((tm, nonce), (replies, _)) in self.replies.extract_if(.., |_, (_, bytes)| *bytes >= least_bytes)
        {
            outbox.answer(tm, PeerAnswer::Watched { nonce, replies });
        }
    }
}
