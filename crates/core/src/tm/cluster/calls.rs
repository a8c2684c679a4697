//! The calls that a TM has made to other TMs and that wait for a result: forwards, or remote calls to a partition.
//!
//! This is the one place that numbers calls, batches them into messages, pairs them with their results and times them
//! out. What happens to a call that is refused or overdue is up to its owner.

use std::collections::BTreeMap;
use std::time::Duration;

use super::clock::Clock;
use crate::TmId;
use crate::lease::Nonce;
use crate::tm::format::{Call, CallNumber, Work};

#[derive(Clone, Debug)]
pub(crate) struct Calls<T> {
    nonce: Nonce,
    batch_bytes: usize,
    next: CallNumber,
    outstanding: BTreeMap<CallNumber, Outstanding<T>>,
    /// The calls for the next batches, in any order and with repeats.
    unsent: Vec<CallNumber>,
}

/// A call that waits for its result.
#[derive(Clone, Debug)]
pub(crate) struct Outstanding<T> {
    pub(crate) to: TmId,
    pub(crate) sent_at: Duration,
    /// The owner's state of the call, which includes its work.
    pub(crate) state: T,
}

impl<T: AsRef<Work>> Calls<T> {
    pub(crate) fn new(nonce: Nonce, batch_bytes: usize) -> Self {
        Calls { nonce, batch_bytes, next: CallNumber(0), outstanding: BTreeMap::new(), unsent: Vec::new() }
    }

    /// Adds a call, which goes out with the next batches.
    pub(crate) fn start(&mut self, now: Duration, to: TmId, state: T) -> CallNumber {
        let number = self.next;
        self.next.0 += 1;
        self.outstanding.insert(number, Outstanding { to, sent_at: now, state });
        self.unsent.push(number);
        number
    }

    /// Has a call go out again with the next batches, to whichever TM it names by then.
    pub(crate) fn resend(&mut self, number: CallNumber) {
        self.unsent.push(number);
    }

    /// Whether results that name `nonce` are for these calls. Calls count from 0 at each start of a TM, so a
    /// result for an earlier start is about other work.
    pub(crate) fn is_for_this_start(&self, nonce: Nonce) -> bool {
        nonce == self.nonce
    }

    pub(crate) fn contains(&self, number: CallNumber) -> bool {
        self.outstanding.contains_key(&number)
    }

    pub(crate) fn get_mut(&mut self, number: CallNumber) -> Option<&mut Outstanding<T>> {
        self.outstanding.get_mut(&number)
    }

    /// Ends a call. A result that comes for it later is ignored.
    pub(crate) fn end(&mut self, number: CallNumber) -> Option<T> {
        self.outstanding.remove(&number).map(|call| call.state)
    }

    /// The calls that `matches`, oldest first.
    pub(crate) fn select(&self, matches: impl Fn(&Outstanding<T>) -> bool) -> Vec<CallNumber> {
        self.outstanding.iter().filter(|(_, call)| matches(call)).map(|(number, _)| *number).collect()
    }

    /// The calls that were last sent longer ago than their `timeout`, oldest first.
    pub(crate) fn overdue(
        &self,
        clock: &Clock,
        timeout: impl Fn(&Outstanding<T>) -> Duration,
    ) -> Vec<CallNumber> {
        self.select(|call| clock.since(call.sent_at) >= timeout(call))
    }

    /// The calls to send now, in one batch for each TM as far as they fit.
    pub(crate) fn poll_batches(&mut self, now: Duration) -> Vec<(TmId, Vec<Call>)> {
        self.unsent.sort_unstable();
        self.unsent.dedup();
        let (mut full, mut open) = (Vec::new(), BTreeMap::<TmId, (Vec<Call>, usize)>::new());
        for number in self.unsent.drain(..) {
            let Some(call) = self.outstanding.get_mut(&number) else { continue };
            call.sent_at = now;
            let ((batch, size_bytes), work) = (open.entry(call.to).or_default(), call.state.as_ref());
            batch.push(Call { number, work: work.clone() });
            *size_bytes += work.size_bytes();
            if *size_bytes >= self.batch_bytes {
                full.extend(open.remove(&call.to).map(|(batch, _)| (call.to, batch)));
            }
        }
        full.extend(open.into_iter().map(|(to, (batch, _))| (to, batch)));
        full
    }
}
