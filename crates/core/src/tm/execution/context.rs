//! What a transaction gets from its TM beside the keys: the time, and its place in the stream of changes.

use super::evaluate::details_of;
use super::executor::Executor;
use super::lifetimes::read_lifetimes;
use super::view::View;
use crate::level::Level;
use crate::tm::output::Unavailable;
use crate::watch::Cursor;
use crate::{AbortCause, Change, Details, KeyRange, Transaction, Version};

impl Executor<'_> {
    fn start_ns(&self) -> Option<u64> {
        self.clock.quorum.not_before_ns(self.clock.wall_ns())
    }

    /// The store with the uncommitted writes. A transaction that writes must have passed [`prepare_clocks`](Self::prepare_clocks).
    pub(crate) fn view(&self) -> View<'_> {
        View { start_ns: self.start_ns().unwrap_or_default(), ..self.uncommitted.overlay().view(self.store) }
    }

    /// Refuses a transaction that needs the time while this TM does not know it. A step of a restore first moves this log's
    /// versions up to the time in microseconds, which at the first format level is by this TM's own clock.
    pub(crate) fn prepare_clocks(&mut self, transaction: &Transaction) -> Result<(), Unavailable> {
        let sets_mark =
            |(key, change): &(_, Change)| key == self.store.restore_mark() && *change != Change::Delete;
        let begins_restore = || {
            transaction.has_ranges()
                && transaction.writes.iter().any(sets_mark)
                && self.view().summary(&KeyRange::all()).count == 0
        };
        let is_of_restore = (self.store.is_restoring() && !transaction.is_read_only()) || begins_restore();
        if is_of_restore || !transaction.extensions().expiries.is_empty() {
            let own_ns = (self.members.level < Level::SECOND).then(|| self.clock.wall_ns());
            let start_ns = own_ns.or(self.start_ns()).ok_or(Unavailable::CatchingUp)?;
            self.uncommitted.pass_version(Version(if is_of_restore { start_ns / 1000 } else { 0 }));
        }
        Ok(())
    }

    /// What the extensions of `transaction` ask for, or `None` if it has none. `abort` is why it was aborted, if it was.
    pub(crate) fn details(
        &self,
        view: &mut View<'_>,
        transaction: &Transaction,
        abort: Option<&AbortCause>,
    ) -> Option<Box<Details>> {
        let (mut details, extensions) = (details_of(view, transaction, abort)?, transaction.extensions());
        if extensions.reads_lifetimes && (abort.is_none() || details.reads_at_abort.is_some()) {
            let now_ns = self.clock.quorum.estimate_ns(self.clock.wall_ns());
            details.lifetimes = Some(read_lifetimes(view, transaction, &details, now_ns));
        }
        if extensions.reads_cursor {
            // A seal may drop an uncommitted entry, and the next log would then have other changes at its place.
            let (places, entry) = self.uncommitted.places(self.store);
            view.source.entry = view.source.entry.max(entry);
            details.cursor = Some(Cursor::new(self.members.cluster, self.members.partition, places));
        }
        Some(details)
    }
}
