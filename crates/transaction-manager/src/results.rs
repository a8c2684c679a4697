//! Bounds the memory of the results that wait for their clients.
//!
//! A result shares its values with the store, so it costs nothing until they are overwritten. Memory can only grow by
//! what is written, and so a result is free until [`RESULT_GRACE_BYTES`] have been written after it. From then on it
//! counts against its client's share. If that is full the result is dropped, and the client is told to retry.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, Weak};

use dadtkv_core::tm::Unavailable;
use dadtkv_core::tm::output::Answer;
use dadtkv_core::{AbortCause, Outcome, Page};
use dadtkv_proto::wire::StampRefusal;

use crate::budget::{Account, Resource, Room};
use crate::limits::{RESULT_GRACE_BYTES, SMALL_RESULT_BYTES};
use crate::lock;

/// An answer on its way from the driver to a client.
pub(crate) enum Delivery {
    /// The room of the answer's call covers it.
    Small(Answer),
    /// The driver may still replace the answer.
    Large(Arc<Mutex<LargeResult>>),
    /// An [`Answer::BadStamp`], with what else its client is told.
    BadStamp(Box<(Answer, StampRefusal)>),
    /// The call can never run as the cluster is, for this cause.
    Refused(String),
}

pub(crate) struct LargeResult {
    answer: Answer,
    size_bytes: usize,
    room: Room,
}

pub(crate) struct Results {
    /// A result from another partition is a copy of its own, and is never free.
    is_partitioned: bool,
    written_bytes: u64,
    /// The results that are still free, in order, each with what had been written before it.
    free: VecDeque<(u64, Weak<Mutex<LargeResult>>)>,
}

/// The answer that tells a client to retry.
pub(crate) fn busy() -> Answer {
    Answer::Unavailable { cause: Unavailable::Busy, unreachable: Vec::new() }
}

impl Delivery {
    pub(crate) fn read<T>(&self, read: impl FnOnce(&Answer) -> T) -> T {
        match self {
            Delivery::Small(answer) => read(answer),
            Delivery::Large(result) => read(&lock(result).answer),
            Delivery::BadStamp(refused) => read(&refused.0),
            Delivery::Refused(_) => unreachable!("a refusal is no answer"),
        }
    }

    /// Why the call is refused, if its answer is no response. The released `Aborted` message has no such cause.
    pub(crate) fn refusal(&self) -> Option<String> {
        match self {
            Delivery::Refused(cause) => Some(cause.clone()),
            Delivery::Small(Answer::Ended(response)) => match &response.outcome {
                Outcome::Aborted { cause: cause @ AbortCause::IdReused, .. } => Some(cause.to_string()),
                _ => None,
            },
            _ => None,
        }
    }
}

impl LargeResult {
    fn charge(&mut self) {
        if !self.room.try_grow(self.size_bytes) {
            self.answer = busy();
        }
    }
}

impl Results {
    pub(crate) fn new(is_partitioned: bool) -> Self {
        Results { is_partitioned, written_bytes: 0, free: VecDeque::new() }
    }

    /// A scan's own snapshot has all that its transaction has read, so [`Answer::Scanned`] counts as small.
    pub(crate) fn deliver(&mut self, answer: Answer, account: &Arc<Account>) -> Delivery {
        let (Answer::Ended(response) | Answer::Pinned(response, _)) = &answer else {
            return Delivery::Small(answer);
        };
        let bytes = response.reads().into_iter().flatten().flatten().filter_map(|item| item.value.as_bytes());
        let page_bytes = response.page().map_or(0, Page::size_bytes);
        let size_bytes = page_bytes + bytes.map(<[u8]>::len).sum::<usize>();
        if size_bytes <= SMALL_RESULT_BYTES {
            return Delivery::Small(answer);
        }
        let room = account.room(Resource::ResultBytes);
        let result = Arc::new(Mutex::new(LargeResult { answer, size_bytes, room }));
        // A page may be a copy from the holder of its range.
        if self.is_partitioned || page_bytes > 0 {
            lock(&result).charge();
        } else {
            // Dropping the delivered results only before the queue would grow takes constant time on average.
            if self.free.len() == self.free.capacity() {
                self.free.retain(|(_, result)| result.strong_count() > 0);
                self.free.reserve(self.free.len());
            }
            self.free.push_back((self.written_bytes, Arc::downgrade(&result)));
        }
        Delivery::Large(result)
    }

    /// Records that the store is getting this many bytes.
    pub(crate) fn handle_written(&mut self, size_bytes: usize) {
        self.written_bytes += size_bytes as u64;
        let is_due = |(before, _): &mut (u64, _)| self.written_bytes - *before > RESULT_GRACE_BYTES as u64;
        while let Some((_, result)) = self.free.pop_front_if(is_due) {
            result.upgrade().inspect(|result| lock(result).charge());
        }
    }
}

#[cfg(test)]
mod tests {
    use dadtkv_core::{Item, Version};

    use super::*;
    use crate::budget::Budgets;
    use crate::limits::RESULTS_BYTES;

    /// Delivers 20 results, of which a client's share has room for 8.
    fn deliver_many(results: &mut Results, account: &Arc<Account>) -> Vec<Delivery> {
        let value = vec![0; RESULTS_BYTES / 16].into();
        let item = Item { value, version: Version(1), writer: Default::default() };
        let outcome = Outcome::Committed { reads: vec![Some(item)], version: None, as_of: Version(1) };
        (0..20).map(|_| results.deliver(Answer::Ended(Arc::new(outcome.clone().into())), account)).collect()
    }

    fn kept_count(deliveries: &[Delivery]) -> usize {
        deliveries.iter().filter(|it| it.read(|answer| matches!(answer, Answer::Ended(_)))).count()
    }

    #[test]
    fn results_count_only_once_the_store_may_have_let_their_values_go() {
        let (mut results, account) = (Results::new(false), Account::new(0, Budgets::new(), Arc::default()));
        let early = deliver_many(&mut results, &account);
        results.handle_written(RESULT_GRACE_BYTES);
        let late = deliver_many(&mut results, &account);
        assert_eq!(kept_count(&early), 20);
        results.handle_written(1);
        assert_eq!((kept_count(&early), kept_count(&late)), (8, 20));
    }

    #[test]
    fn copies_from_other_partitions_are_turned_away_until_earlier_ones_are_taken() {
        let (mut results, account) = (Results::new(true), Account::new(0, Budgets::new(), Arc::default()));
        let mut untaken = deliver_many(&mut results, &account);
        assert_eq!(kept_count(&untaken), 8);
        untaken.remove(0);
        assert_eq!(kept_count(&deliver_many(&mut results, &account)), 1);
    }
}
