//! Admission and replies: counts the requests that wait at a TM, and gives each its one answer.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::request::{Caller, Request, Route, Sender};
use crate::limits::{Limits, MESSAGE_BYTES, PAGE_BYTES};
use crate::tm::cluster::Members;
use crate::tm::format::{CallNumber, CallResult, PeerAnswer, Pin, StampBounds, StepResult, TwoPhaseStep};
use crate::tm::output::{Answer, CrashPoint, Outbox, Output, Unavailable};
use crate::tm::state::Snapshot;
use crate::tm::two_phase::TakenStep;
use crate::{Awaited, Response, TransactionId};

/// How many declined calls are remembered.
const DECLINED_CALLS: usize = 64;

#[derive(Clone, Debug)]
pub(crate) struct Replies {
    limits: Arc<Limits>,
    /// What waits here of each [`Kind`].
    waiting: [Waiting; 4],
    /// The remote calls that wait here. Their callers send them again and again.
    remote_calls: BTreeSet<(Sender, CallNumber)>,
    /// The latest calls that were declined. A repeat may cross the answer, and would leave an intent that no coordinator knows,
    /// which blocks its keys until the attempt expires.
    declined: VecDeque<(Sender, CallNumber)>,
    /// The results for other TMs, gathered into one message for each.
    results: BTreeMap<Sender, Results>,
    last_pin: Pin,
    /// The answers to this TM's own expiries.
    expiry_answers: Vec<(TransactionId, Answer)>,
    /// Goes with the results of remote calls from format level 2 on.
    pub(crate) stamps: Option<StampBounds>,
}

/// Clients wait for the calls of other TMs, and those wait for the steps that end intents. So each kind of request has room
/// of its own, which also keeps a flood that comes through other TMs from shutting this TM's clients out.
#[derive(Clone, Copy)]
enum Kind {
    Client,
    Starting,
    Ending,
    /// This TM's own expiries, which must leave room for their own steps.
    Expiry,
}

#[derive(Clone, Copy, Debug, Default)]
struct Waiting {
    count: usize,
    size_bytes: usize,
}

impl Kind {
    fn of(request: &Request) -> Self {
        match (&request.caller, request.work.step.as_deref()) {
            (Caller::Client(_), _) => Kind::Client,
            (Caller::Expirer, _) => Kind::Expiry,
            (_, None | Some(TwoPhaseStep::Begin { .. } | TwoPhaseStep::Prepare(_))) => Kind::Starting,
            (_, Some(TwoPhaseStep::BeginAndReserve | TwoPhaseStep::Reserve(_))) => Kind::Starting,
            (_, Some(_)) => Kind::Ending,
        }
    }
}

#[derive(Clone, Debug, Default)]
struct Results {
    list: Vec<(CallNumber, CallResult)>,
    size_bytes: usize,
}

impl Replies {
    pub(super) fn new(limits: Arc<Limits>, members: &Members) -> Self {
        Replies {
            limits,
            waiting: Default::default(),
            remote_calls: BTreeSet::new(),
            declined: VecDeque::new(),
            results: BTreeMap::new(),
            last_pin: Pin { tm: members.me, nonce: members.nonce, number: 0 },
            expiry_answers: Vec::new(),
            stamps: None,
        }
    }

    /// Whether every request that was admitted has been answered.
    pub(crate) fn is_idle(&self) -> bool {
        self.waiting.iter().all(|waiting| waiting.count == 0)
    }

    pub(crate) fn take_expiry_answers(&mut self) -> Vec<(TransactionId, Answer)> {
        std::mem::take(&mut self.expiry_answers)
    }

    /// Counts a request as waiting until its answer, or turns it away.
    pub(crate) fn admit(&mut self, outbox: &mut Outbox, request: Request) -> Option<Request> {
        if let Caller::Tm(sender @ Sender { route: Route::Remote, .. }, number) = request.caller {
            let is_declined = self.declined.contains(&(sender, number));
            if is_declined || !self.remote_calls.insert((sender, number)) {
                let result =
                    if is_declined { CallResult::Stepped(StepResult::Declined) } else { CallResult::Working };
                self.gather(outbox, sender, number, result);
                return None;
            }
        }
        let kind = Kind::of(&request);
        let (most_count, most_bytes) = match kind {
            Kind::Client => (self.limits.waiting_transactions, self.limits.waiting_bytes),
            // The expirer has few under way, and keeps each small.
            Kind::Expiry => (usize::MAX, usize::MAX),
            // Every replica of every participant may ask about an attempt, and must leave room for its coordinator.
            _ if matches!(
                request.work.step.as_deref(),
                Some(TwoPhaseStep::Ask(_) | TwoPhaseStep::Expire(..))
            ) =>
            {
                (self.limits.waiting_transactions, MESSAGE_BYTES)
            }
            Kind::Starting | Kind::Ending => {
                (self.limits.waiting_transactions.saturating_mul(2), MESSAGE_BYTES)
            }
        };
        let waiting = &mut self.waiting[kind as usize];
        let is_full = waiting.count >= most_count || waiting.size_bytes >= most_bytes;
        waiting.count += 1;
        waiting.size_bytes += request.waiting_bytes();
        if is_full {
            self.turn_away(outbox, request, Unavailable::Busy);
            return None;
        }
        Some(request)
    }

    pub(crate) fn reply(&mut self, outbox: &mut Outbox, mut request: Request, mut answer: Answer) {
        if matches!(answer, Answer::Ended(_) | Answer::Scanned(..) | Answer::Pinned(..)) {
            outbox.reach(CrashPoint::BeforeReply);
        }
        if request.caller == Caller::Expirer {
            self.uncount(&request);
            return self.expiry_answers.push((request.work.id, answer));
        }
        if let Caller::Client(ticket) = request.caller {
            request.trace(outbox, Awaited::Nothing);
            self.uncount(&request);
            return outbox.push(match answer {
                Answer::BadStamp { .. } if request.has_not_run => Output::NotRun(ticket, answer),
                _ => Output::Reply(ticket, answer),
            });
        }
        let is_forward = request.forwarded_by().is_some();
        let is_known = match &mut answer {
            Answer::Ended(response) if is_forward => request.leave_out_known_items(response),
            _ => false,
        };
        let result = match answer {
            // The bound on uncommitted entries covers the results of writes. Nothing covers those of reads.
            Answer::Ended(response)
                if is_forward && request.transaction().is_read_only() && self.is_large(&response) =>
            {
                CallResult::Refused
            }
            Answer::Ended(response) if is_known => CallResult::EndedAsKnown(response),
            Answer::Ended(response) => CallResult::Ended(response),
            Answer::Scanned(response, snapshot) if !self.is_large(&response) => {
                CallResult::Pinned(response, self.pin(outbox, snapshot))
            }
            Answer::Unavailable { cause: Unavailable::Claimed, .. } => CallResult::Claimed,
            Answer::Unavailable { cause: Unavailable::Restoring, .. } => CallResult::Restoring,
            Answer::Unavailable { cause: Unavailable::Undecided, unreachable } => {
                CallResult::Undecided(unreachable)
            }
            Answer::BadStamp { expired, good_stamp_ns, clock_ns } if !is_forward => {
                CallResult::BadStamp { expired, good_stamp_ns, clock_ns }
            }
            _ => CallResult::Refused,
        };
        self.reply_to_tm(outbox, request, result);
    }

    /// Whether a read had better run at its own TM than have `response` sent there. A page is bounded, but for its last value.
    fn is_large(&self, response: &Response) -> bool {
        let page_bytes = response.page().map_or(0, |page| page.size_bytes());
        response.footprint_bytes() - page_bytes >= self.limits.forward_bytes || page_bytes > 2 * PAGE_BYTES
    }

    /// Has the driver keep `snapshot` for another TM.
    fn pin(&mut self, outbox: &mut Outbox, snapshot: Snapshot) -> Pin {
        self.last_pin.number += 1;
        outbox.push(Output::Pin(self.last_pin, snapshot));
        self.last_pin
    }

    /// Tells the coordinator of a group that this step of it was not taken.
    pub(crate) fn decline(&mut self, outbox: &mut Outbox, request: Request) {
        self.reply_to_tm(outbox, request, CallResult::Stepped(StepResult::Declined));
    }

    /// Sends the caller elsewhere, for a cause that no other server is to blame for.
    pub(crate) fn turn_away(&mut self, outbox: &mut Outbox, request: Request, cause: Unavailable) {
        self.reply(outbox, request, Answer::unavailable(cause));
    }

    /// Answers a step of a two-phase commit whose entry is committed.
    pub(super) fn reply_to_step(&mut self, outbox: &mut Outbox, request: Request, mut step: TakenStep) {
        match &mut step.result {
            StepResult::Voted(vote) => {
                outbox.reach(CrashPoint::AfterVote);
                vote.pin = step.snapshot.map(|snapshot| self.pin(outbox, snapshot));
            }
            StepResult::Finished => outbox.reach(CrashPoint::BeforeConfirm),
            _ => {}
        }
        self.reply_to_tm(outbox, request, CallResult::Stepped(step.result));
    }

    pub(super) fn reply_to_tm(&mut self, outbox: &mut Outbox, request: Request, result: CallResult) {
        let Caller::Tm(sender, number) = request.caller else { unreachable!("a client sends no step") };
        self.uncount(&request);
        if self.remote_calls.remove(&(sender, number))
            && matches!(result, CallResult::Stepped(StepResult::Declined))
        {
            self.declined.truncate(DECLINED_CALLS - 1);
            self.declined.push_front((sender, number));
        }
        self.gather(outbox, sender, number, result);
    }

    fn uncount(&mut self, request: &Request) {
        let waiting = &mut self.waiting[Kind::of(request) as usize];
        waiting.count -= 1;
        waiting.size_bytes -= request.waiting_bytes();
    }

    fn gather(&mut self, outbox: &mut Outbox, sender: Sender, number: CallNumber, result: CallResult) {
        let results = self.results.entry(sender).or_default();
        results.size_bytes += result.footprint_bytes();
        results.list.push((number, result));
        if results.size_bytes >= self.limits.batch_bytes {
            self.send_results(outbox);
        }
    }

    /// Sends the results that have gathered for other TMs.
    pub(crate) fn send_results(&mut self, outbox: &mut Outbox) {
        while let Some((Sender { tm, nonce, route }, Results { list: results, .. })) =
            self.results.pop_first()
        {
            match route {
                Route::Forward => outbox.answer(tm, PeerAnswer::ForwardResults { nonce, results }),
                Route::Remote => {
                    outbox.answer(tm, PeerAnswer::RemoteResults { nonce, results, stamps: self.stamps })
                }
            }
        }
    }
}
