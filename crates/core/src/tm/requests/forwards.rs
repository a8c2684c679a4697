//! The requests that go to another TM as forwards, and those that have come as forwards and go back.

use std::collections::BTreeMap;
use std::time::Duration;

use super::queues::Requests;
use super::request::Request;
use crate::TmId;
use crate::lease::{Nonce, Sequence};
use crate::tm::cluster::{Clock, Members};
use crate::tm::format::{CallNumber, CallResult, PeerCall};
use crate::tm::leases::Move;
use crate::tm::output::{Answer, Outbox};

impl Requests {
    /// Gives back to their own TMs the ready forwards for which something should move there. `due_move` also gets the
    /// requests that wait for each lease request.
    pub(super) fn refuse_forwards(
        &mut self,
        outbox: &mut Outbox,
        due_move: impl Fn(&Request, &BTreeMap<Sequence, Vec<Request>>) -> Move,
    ) {
        let due_move = |it: &Request| {
            if it.forwarded_by().is_some() { due_move(it, &self.awaiting_lease) } else { Move::Nothing }
        };
        for request in self.ready.extract_if(.., |it| due_move(it) != Move::Nothing) {
            let result = if let Move::Range(range) = due_move(&request) {
                CallResult::Moved(range)
            } else {
                CallResult::Refused
            };
            self.replies.reply_to_tm(outbox, request, result);
        }
    }

    pub(super) fn send_forwards(&mut self, members: &Members, outbox: &mut Outbox, now: Duration) {
        for (to, calls) in self.forwarded.poll_batches(now) {
            outbox.call(members, to, PeerCall::Forward { nonce: members.nonce, calls });
        }
    }

    /// Passes the results of forwards on to their callers. A request that was refused becomes ready again.
    pub(crate) fn handle_forward_results(
        &mut self,
        outbox: &mut Outbox,
        nonce: Nonce,
        results: Vec<(CallNumber, CallResult)>,
    ) {
        if !self.forwarded.is_for_this_start(nonce) {
            return;
        }
        for (number, result) in results {
            let Some(mut request) = self.forwarded.end(number) else { continue };
            if let CallResult::Stepped(_) = result {
                self.replies.reply_to_tm(outbox, request, result);
            } else if let CallResult::EndedAsKnown(mut response) = result {
                request.put_back_known_items(&mut response);
                self.replies.reply(outbox, request, Answer::Ended(response));
            } else if let CallResult::Moved(range) = result {
                request.moved = Some(Box::new(range));
                self.ready.push(request);
            } else if let Some(answer) = Answer::of_result(result) {
                self.replies.reply(outbox, request, answer);
            } else {
                self.ready.push(request);
            }
        }
    }

    /// Makes the forwards ready again that are overdue, or whose TM is out of reach.
    pub(crate) fn take_back_forwards(&mut self, clock: &Clock, reaches: impl Fn(TmId) -> bool) {
        let patience = clock.stretched(2 * self.limits.retry);
        for number in
            self.forwarded.overdue(clock, |call| if reaches(call.to) { patience } else { Duration::ZERO })
        {
            self.ready.extend(self.forwarded.end(number));
        }
    }
}
