//! Works out which leases a holder asks for, and proposes the requests.

use std::borrow::Cow;
use std::time::Duration;

use super::hints::Hints;
use super::holder::{Holder, RangePolicy};
use super::requested::Leases;
use crate::lease::Sequence;
use crate::lease::internal::lease_on_pauses;
use crate::tm::cluster::LmClient;
use crate::{Key, KeyRange, Transaction};

/// A transaction that lacks a lease.
pub(crate) struct Wish<'a> {
    /// The transaction, as far as it needs leases.
    pub(crate) transaction: Cow<'a, Transaction>,
    /// A range lease that its holder has told this TM to take over.
    pub(crate) moved: Option<KeyRange>,
    /// Whether to ask also for what lies within range leases that are held. Without that, the lease table needs no row for
    /// such a key, but the key may be recalled before the grant comes.
    pub(crate) asks_for_all: bool,
    /// Whether the transaction can read its ranges while other TMs hold keys there.
    pub(crate) tolerates_holders: bool,
}

impl Holder {
    /// Requests the leases of `wishes`. Returns the request that covers each, with `None` for one that has to wait for
    /// room, and the keys of the requests that are new.
    pub(crate) fn request<'a>(
        &mut self,
        lms: &mut LmClient,
        hints: &Hints,
        now: Duration,
        wishes: impl Iterator<Item = Wish<'a>>,
    ) -> (Vec<Option<Sequence>>, Vec<Key>) {
        let first = self.last_operation.next();
        let assigned = wishes.map(|wish| self.draft(hints, first, wish)).collect();
        for range in std::mem::take(&mut self.scanned_ranges) {
            let leases = Leases { exclusive: vec![range], ..Leases::default() };
            if self.requested.covering(&leases).is_none()
                && let Some(sequence) = self.requested.draft_for(&self.limits, first, &leases)
            {
                self.requested.add(sequence, leases);
            }
        }
        let new_keys = self.requested.from(first).flat_map(|(_, draft)| &draft.keys).cloned().collect();
        for operation in Vec::from_iter(self.requested.from(first).map(|(_, draft)| draft.operation())) {
            self.propose(lms, now, operation);
        }
        (assigned, new_keys)
    }

    /// Finds a request that covers `wish`, or adds the wish to a request from `first` on.
    fn draft(&mut self, hints: &Hints, first: Sequence, wish: Wish<'_>) -> Option<Sequence> {
        let mut leases = self.lacking(wish);
        // Where every lease is shown on its own, a full draft takes no further transaction, even one that adds no key to it.
        let may_join = |sequence: &Sequence| *sequence < first || self.range_policy == RangePolicy::Keep;
        if let Some(sequence) = self.requested.covering(&leases).filter(may_join) {
            return Some(sequence);
        }
        let sequence = self.requested.draft_for(&self.limits, first, &leases)?;
        if self.range_policy == RangePolicy::Keep {
            leases.exclusive.extend(self.neighbours.handle_keys(
                &self.limits,
                hints,
                self.log.tm,
                &leases.keys,
            ));
        }
        if leases.tolerates_holders && !leases.shared.is_empty() {
            leases.keys.push(lease_on_pauses(self.log.tm));
        }
        self.requested.add(sequence, leases);
        Some(sequence)
    }

    fn lacking(&self, Wish { transaction, moved, asks_for_all, tolerates_holders }: Wish<'_>) -> Leases {
        let lacks_key = |key: &&Key| asks_for_all || self.held.ranges.grants.get(key).is_none();
        let lacks_range = |range: &&KeyRange| !range.is_empty() && (asks_for_all || !self.held.covers(range));
        let deleted = transaction.extensions().range_deletes.iter().filter(lacks_range).cloned();
        let keeps_ranges = self.range_policy == RangePolicy::Keep;
        Leases {
            keys: transaction.keys().filter(lacks_key).cloned().collect(),
            shared: transaction.observed_ranges().filter(lacks_range).cloned().collect(),
            exclusive: deleted.chain(moved.filter(|_| keeps_ranges)).collect(),
            tolerates_holders: tolerates_holders && keeps_ranges,
        }
    }
}
