//! The retry records of a store: the outcome of each recent transaction with writes, by its id.
//!
//! An id at or below the *floor* may have run although it has no record, and never runs again. So dropping a record
//! fails every call whose id is older, whoever makes it. From format level 2 on, the floor therefore stays behind
//! [quorum time](crate::retry), and a TM that needs more room *forgets outcomes* instead. A record without its outcome
//! still keeps its transaction from running twice, and fails only the retries of that one transaction.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::sync::Arc;

use super::tree::{Summarized, Tree, TreeKey};
use crate::limits::Limits;
use crate::retry::StampWindow;
use crate::tm::format::{Fingerprint, RetryRecord};
use crate::{Response, TransactionId};

/// A record of this size or more is large. A few thousand large ones would push out a million of the others.
const LARGE_BYTES: usize = 16 << 10;

/// Quorum time that falls back by this much shows that wrong clocks were corrected. A smaller step may come from late
/// readings, and is ignored, since it would make the floor seem to be in the future.
const CORRECTION_NS: u64 = 60_000_000_000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct RetryRecords {
    by_id: Tree<TransactionId, Kept>,
    /// The ids whose outcomes take room of their own, in the order in which those are forgotten.
    unpacked: Tree<(Size, TransactionId), ()>,
    size_bytes: usize,
    large_bytes: usize,
    floor: Option<TransactionId>,
    /// Quorum time. It is `None` at format level 1.
    time_ns: Option<u64>,
    /// The stamp past which records count toward `future_bytes`.
    present_ns: Option<u64>,
    future_bytes: usize,
}

/// The records under one id.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kept {
    One(RetryRecord),
    /// Different requests with one id both run if they have no key in common, and neither TM knows of the other
    /// request yet. The list is sorted by fingerprint, so that it does not depend on which was applied first.
    Several(Arc<[RetryRecord]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Size {
    Large,
    Small,
}

/// What the records under a request's id say of that request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Recall {
    /// The request has run, with this response.
    Outcome(Arc<Response>),
    /// The request has run, and its outcome is forgotten.
    Forgotten,
    /// Only other requests have run under the id, unless the id is at or below the floor.
    OtherRequest,
}

impl TreeKey for TransactionId {}
impl TreeKey for (Size, TransactionId) {}
impl Summarized for Kept {}
impl Summarized for () {}

impl Kept {
    pub(super) fn records(&self) -> &[RetryRecord] {
        match self {
            Kept::One(record) => std::slice::from_ref(record),
            Kept::Several(records) => records,
        }
    }

    pub(crate) fn with(&self, record: RetryRecord) -> Kept {
        let mut records = self.records().to_vec();
        match records.binary_search_by_key(&record.fingerprint(), RetryRecord::fingerprint) {
            Ok(_) if record.is_forgotten() => {}
            Ok(place) => records[place] = record,
            Err(place) => records.insert(place, record),
        }
        match <[_; 1]>::try_from(records) {
            Ok([record]) => Kept::One(record),
            Err(records) => Kept::Several(records.into()),
        }
    }

    pub(crate) fn recall(&self, id: TransactionId, fingerprint: Option<Fingerprint>) -> Recall {
        // A record with no fingerprint sorts first, and stands in only if no other is the request's own.
        match self.records().iter().rfind(|it| Fingerprint::may_match(it.fingerprint(), fingerprint)) {
            None => Recall::OtherRequest,
            Some(record) if record.is_forgotten() => Recall::Forgotten,
            Some(record) => Recall::Outcome(record.response(id)),
        }
    }

    fn forgotten(&self) -> Kept {
        match self {
            Kept::One(record) => Kept::One(record.forgotten()),
            Kept::Several(records) => Kept::Several(records.iter().map(RetryRecord::forgotten).collect()),
        }
    }

    fn footprint_bytes(&self) -> usize {
        self.records().iter().map(RetryRecord::footprint_bytes).sum()
    }

    /// `None` means that forgetting the outcome would free nothing.
    fn size(&self) -> Option<Size> {
        let size = || if self.footprint_bytes() >= LARGE_BYTES { Size::Large } else { Size::Small };
        self.records().iter().any(RetryRecord::is_unpacked).then(size)
    }
}

/// The first id whose stamp is later than `stamp_ns`.
fn first_after(stamp_ns: u64) -> TransactionId {
    TransactionId { stamp_ns: stamp_ns.saturating_add(1), client: 0 }
}

impl RetryRecords {
    pub(crate) fn floor(&self) -> Option<TransactionId> {
        self.floor
    }

    pub(crate) fn time_ns(&self) -> Option<u64> {
        self.time_ns
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// Whether the records with stamps in the future have used up their budget.
    pub(crate) fn future_is_full(&self, limits: &Limits) -> bool {
        self.future_bytes >= limits.future_record_bytes()
    }

    /// Whether so many records are too recent to drop that no more should be made for now.
    pub(crate) fn is_full(&self, limits: &Limits) -> bool {
        self.time_ns.is_some() && self.size_bytes - self.future_bytes > limits.most_record_bytes()
    }

    pub(crate) fn get(&self, id: TransactionId) -> Option<&Kept> {
        // Nearly every id that is asked for is new, and later than all that are here.
        self.by_id.last_key().filter(|last| id <= **last)?;
        self.by_id.get(&id)
    }

    pub(super) fn first_id(&self) -> Option<TransactionId> {
        self.by_id.iter().next().map(|(id, _)| *id)
    }

    /// The records from the id `from` on until they reach `budget_bytes`, and the first id left out.
    pub(super) fn slice(
        &self,
        from: TransactionId,
        budget_bytes: usize,
    ) -> (Vec<(TransactionId, RetryRecord)>, Option<TransactionId>) {
        let (mut records, mut total_bytes) = (Vec::new(), 0);
        for (id, kept) in self.by_id.iter_from(&from) {
            if total_bytes >= budget_bytes && !records.is_empty() {
                return (records, Some(*id));
            }
            total_bytes += kept.footprint_bytes();
            records.extend(kept.records().iter().map(|record| (*id, record.clone())));
        }
        (records, None)
    }

    /// Lets go of the records before `next`, in a clone that is good only for later slices from then on.
    pub(super) fn let_go_before(&mut self, next: TransactionId) {
        self.unpacked = Tree::default();
        self.by_id.remove_front(|id, _| *id < next);
    }

    pub(super) fn insert(&mut self, id: TransactionId, record: RetryRecord) {
        if let Some(earlier) = self.replace(id, Kept::One(record.clone())) {
            self.replace(id, earlier.with(record));
        }
    }

    fn replace(&mut self, id: TransactionId, kept: Kept) -> Option<Kept> {
        let (size_bytes, size) = (kept.footprint_bytes(), kept.size());
        let earlier = self.by_id.insert(&id, kept);
        earlier.as_ref().inspect(|earlier| self.uncount(id, earlier));
        self.size_bytes += size_bytes;
        self.large_bytes += if size == Some(Size::Large) { size_bytes } else { 0 };
        self.future_bytes += if self.is_future(id) { size_bytes } else { 0 };
        size.inspect(|&size| _ = self.unpacked.insert(&(size, id), ()));
        earlier
    }

    fn uncount(&mut self, id: TransactionId, kept: &Kept) {
        let (size_bytes, size) = (kept.footprint_bytes(), kept.size());
        self.size_bytes -= size_bytes;
        self.large_bytes -= if size == Some(Size::Large) { size_bytes } else { 0 };
        self.future_bytes -= if self.is_future(id) { size_bytes } else { 0 };
        size.inspect(|&size| _ = self.unpacked.remove(&(size, id)));
    }

    fn is_future(&self, id: TransactionId) -> bool {
        self.present_ns.is_some_and(|present_ns| id.stamp_ns > present_ns)
    }

    /// Adds the records of another store, and takes its floor and its time if they are later.
    pub(super) fn merge(&mut self, other: &RetryRecords) {
        for (id, kept) in other.by_id.iter() {
            kept.records().iter().for_each(|record| self.insert(*id, record.clone()));
        }
        self.advance(other.floor, other.time_ns);
    }

    /// Raises the floor and the time to at least these.
    pub(super) fn advance(&mut self, floor: Option<TransactionId>, time_ns: Option<u64>) {
        (self.floor, self.time_ns) = (self.floor.max(floor), self.time_ns.max(time_ns));
        self.move_present();
    }

    /// Takes the TM's own quorum time.
    pub(super) fn set_time(&mut self, time_ns: u64) {
        let stays = self.time_ns.filter(|known_ns| known_ns.saturating_sub(time_ns) < CORRECTION_NS);
        self.time_ns = stays.max(Some(time_ns));
        self.move_present();
    }

    fn window(&self) -> Option<StampWindow> {
        self.time_ns.map(|time_ns| StampWindow { floor: self.floor, time_ns })
    }

    fn move_present(&mut self) {
        let Some(new) = self.window().map(StampWindow::present_ns) else { return };
        match self.present_ns.replace(new) {
            None => self.future_bytes = self.bytes_after(new, Unbounded),
            Some(old) if new < old => self.future_bytes += self.bytes_after(new, Included(old)),
            Some(old) if new > old => self.future_bytes -= self.bytes_after(old, Included(new)),
            Some(_) => {}
        }
    }

    /// The bytes of the records whose stamps are later than `start_ns`, up to `end_ns`.
    fn bytes_after(&self, start_ns: u64, end_ns: Bound<u64>) -> usize {
        if self.by_id.last_key().is_none_or(|last| last.stamp_ns <= start_ns) {
            return 0;
        }
        let later = self.by_id.iter_from(&first_after(start_ns));
        let within = later.take_while(|(id, _)| (Excluded(start_ns), end_ns).contains(&id.stamp_ns));
        within.map(|(_, kept)| kept.footprint_bytes()).sum()
    }

    /// Makes room, in the ways and the order that [`Limits::record_bytes`] describes.
    pub(super) fn trim(&mut self, limits: &Limits) {
        let budget_bytes = limits.record_bytes;
        if self.size_bytes <= budget_bytes {
            return;
        }
        let Some(window) = self.window() else { return self.drop_oldest(budget_bytes, u64::MAX) };
        // Several TMs may each have let a large record into the future's budget at the same time.
        let first_in_future = (Size::Large, first_after(window.present_ns()));
        self.forget_while(first_in_future, |it, size| {
            size == Size::Large && it.future_bytes > 2 * limits.future_record_bytes()
        });
        let first = (Size::Large, TransactionId::default());
        self.forget_while(first, |it, _| it.size_bytes > budget_bytes && it.large_bytes > budget_bytes / 2);
        self.drop_oldest(budget_bytes, window.horizon_ns(limits.record_retention()));
        self.forget_while(first, |it, _| it.size_bytes > budget_bytes.saturating_add(budget_bytes / 2));
    }

    /// Forgets outcomes in their order from `start` on, for as long as `is_needed` says so.
    fn forget_while(&mut self, start: (Size, TransactionId), is_needed: impl Fn(&Self, Size) -> bool) {
        while is_needed(self, start.0)
            && let Some(&((size, id), ())) = self.unpacked.iter_from(&start).next()
            && is_needed(self, size)
        {
            let forgotten = self.by_id.get(&id).expect("an indexed id has a record").forgotten();
            self.replace(id, forgotten);
        }
    }

    fn drop_oldest(&mut self, keep_bytes: usize, horizon_ns: u64) {
        let mut by_id = std::mem::take(&mut self.by_id);
        by_id.remove_front(|id, kept| {
            let goes = self.size_bytes > keep_bytes && id.stamp_ns <= horizon_ns;
            if goes {
                self.uncount(*id, kept);
                self.floor = self.floor.max(Some(*id));
            }
            goes
        });
        self.by_id = by_id;
        self.move_present();
    }
}

#[cfg(test)]
#[path = "retry_records_tests.rs"]
mod tests;
