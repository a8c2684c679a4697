//! Counts the jobs that wait at a TM, and gives each its one answer.

use std::collections::{BTreeMap, BTreeSet};

use super::context::Context;
use super::job::{Caller, Job, Sender};
use super::{Answer, CrashPoint, ForwardId, Output, PeerAnswer, Step, Unavailable, Verdict};
use crate::{Awaited, limits};

#[derive(Clone, Debug, Default)]
pub(super) struct Replies {
    job_count: usize,
    job_bytes: usize,
    /// The errands that wait here. Their couriers send them again and again.
    errands: BTreeSet<(Sender, ForwardId)>,
    /// Answers to other TMs, gathered into one message for each.
    verdicts: BTreeMap<Sender, Verdicts>,
}

#[derive(Clone, Debug, Default)]
struct Verdicts {
    list: Vec<(ForwardId, Verdict)>,
    size_bytes: usize,
}

impl Context {
    /// Counts a job as waiting until its answer, or turns it away.
    pub(super) fn admit(&mut self, job: Job) -> Option<Job> {
        if let Caller::Tm(sender @ Sender { is_errand: true, .. }, number) = job.caller
            && !self.replies.errands.insert((sender, number))
        {
            self.tell(sender, number, Verdict::Working);
            return None;
        }
        let Replies { job_count, job_bytes, .. } = self.replies;
        // Clients wait for errands, and those for the steps that end intents. So each has room that the one
        // before cannot fill.
        let extra = match (&job.caller, job.step.as_deref()) {
            _ if self.partitions.count() == 1 => 0,
            (Caller::Client(_), _) => 0,
            (_, None | Some(Step::Begin { .. } | Step::Prepare(_))) => 1,
            (_, Some(_)) => 2,
        };
        let full = job_count >= (1 + extra) * self.limits.waiting_transactions
            || job_bytes >= self.limits.waiting_bytes + extra * limits::MESSAGE_BYTES;
        self.replies.job_count += 1;
        self.replies.job_bytes += job.size_bytes;
        if full {
            self.turn_away(job, Unavailable::Busy);
            return None;
        }
        Some(job)
    }

    pub(super) fn reply(&mut self, mut job: Job, answer: Answer) {
        if matches!(answer, Answer::Ended(_) | Answer::Scanned(..) | Answer::Pinned(..)) {
            self.reach(CrashPoint::BeforeReply);
        }
        let is_forward = match job.caller {
            Caller::Client(ticket) => {
                self.trace(&mut job, Awaited::Nothing);
                self.let_go(&job);
                return self.outputs.push_back(Output::Reply(ticket, answer));
            }
            Caller::Tm(sender, _) => !sender.is_errand,
        };
        let verdict = match answer {
            // The bound on uncommitted entries covers the results of writes. Nothing covers those of reads.
            Answer::Ended(outcome)
                if is_forward
                    && outcome.footprint_bytes() >= self.limits.forward_bytes
                    && job.transaction.is_read_only() =>
            {
                Verdict::Refused
            }
            Answer::Ended(outcome) => Verdict::Ended(outcome),
            Answer::Unavailable { cause: Unavailable::Claimed, .. } => Verdict::Claimed,
            Answer::Unavailable { cause: Unavailable::Restoring, .. } => Verdict::Restoring,
            Answer::Unavailable { cause: Unavailable::Undecided, unreachable } => {
                Verdict::Undecided(unreachable)
            }
            Answer::BadStamp { expired, good_stamp_ns, clock_ns } if !is_forward => {
                Verdict::BadStamp { expired, good_stamp_ns, clock_ns }
            }
            _ => Verdict::Refused,
        };
        self.conclude(job, verdict);
    }

    /// Answers a job that another TM has sent.
    pub(super) fn conclude(&mut self, job: Job, verdict: Verdict) {
        let Caller::Tm(sender, number) = job.caller else { unreachable!("a client sends no step") };
        self.let_go(&job);
        self.replies.errands.remove(&(sender, number));
        self.tell(sender, number, verdict);
    }

    pub(super) fn has_jobs(&self) -> bool {
        self.replies.job_count > 0
    }

    fn let_go(&mut self, job: &Job) {
        self.replies.job_count -= 1;
        self.replies.job_bytes -= job.size_bytes;
    }

    fn tell(&mut self, sender: Sender, number: ForwardId, verdict: Verdict) {
        let verdicts = self.replies.verdicts.entry(sender).or_default();
        verdicts.size_bytes += verdict.footprint_bytes();
        verdicts.list.push((number, verdict));
        if verdicts.size_bytes >= self.limits.batch_bytes {
            self.send_verdicts();
        }
    }

    pub(super) fn send_verdicts(&mut self) {
        while let Some((Sender { tm, nonce, is_errand }, Verdicts { list: verdicts, .. })) =
            self.replies.verdicts.pop_first()
        {
            match is_errand {
                true => self.answer(tm, PeerAnswer::ErrandsRun { nonce, verdicts }),
                false => self.answer(tm, PeerAnswer::Forwarded { nonce, verdicts }),
            }
        }
    }

    /// Gives a forwarded transaction back to its own TM.
    pub(super) fn refuse(&mut self, job: Job) {
        self.turn_away(job, Unavailable::Busy);
    }

    /// Sends a client elsewhere, for a cause that no other server is to blame for.
    pub(super) fn turn_away(&mut self, job: Job, cause: Unavailable) {
        self.reply(job, Answer::Unavailable { cause, unreachable: Vec::new() });
    }
}
