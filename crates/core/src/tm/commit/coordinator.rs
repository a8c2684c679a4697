//! Takes a client's transaction through the partitions that it needs, one errand at a time.
//!
//! Two coordinators of one transaction, as a retry makes, share its pending attempt. They get the same votes,
//! and the home takes the first decision.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use super::courier::{Courier, Ending, Purpose};
use super::finisher::{Finisher, at_home};
use super::phases::{Commit, Phase, members};
use super::{Attempt, Progress, SetAside, Step, keys_of_part, tally};
use crate::lease::Nonce;
use crate::tm::context::Context;
use crate::tm::job::{Caller, Job, Work};
use crate::tm::replica::Ledger;
use crate::tm::{Answer, ForwardId, Ticket, Unavailable, Verdict};
use crate::{Claim, ClaimAction, ServerId, TmId, Transaction, TransactionId};

#[derive(Clone, Debug, Default)]
pub(in crate::tm) struct Coordinator {
    commits: BTreeMap<u64, Commit>,
    commit_count: u64,
    /// The latest commit under each client's id.
    by_id: BTreeMap<TransactionId, u64>,
    /// The bytes of the votes that those commits have.
    vote_bytes: usize,
    courier: Courier,
    finisher: Finisher,
}

impl Coordinator {
    /// Gives a retry the place of the call before it, so that a slow commit is not made slower by copies. Returns
    /// the ticket of that call.
    pub(in crate::tm) fn handle_retry(
        &mut self,
        context: &mut Context,
        ticket: Ticket,
        id: TransactionId,
        transaction: &Transaction,
    ) -> Option<Ticket> {
        let commit =
            self.commits.get_mut(self.by_id.get(&id)?).filter(|it| it.job.transaction == *transaction)?;
        commit.job.traced = None;
        commit.trace(context);
        // A read must have its instant after the call that it answers.
        let is_to_come = matches!(commit.phase, Phase::Probing(_) | Phase::Beginning | Phase::Voting(_));
        let Caller::Client(earlier) = &mut commit.job.caller else {
            unreachable!("only clients begin commits")
        };
        (is_to_come || !transaction.is_read_only()).then(|| std::mem::replace(earlier, ticket))
    }

    /// Takes `job` if it needs another partition, and gives it back if not.
    pub(in crate::tm) fn handle_job(&mut self, context: &mut Context, job: Job) -> Option<Job> {
        if context.partitions.count() == 1 {
            return Some(job);
        }
        let (placement, Job { id, transaction, .. }) = (context.partitions.placement(), &job);
        if let Some(claim) = &transaction.claim {
            self.spread(context, claim);
        }
        if placement.of_transaction(transaction).all(|partition| partition == context.partition) {
            return Some(job);
        }
        self.commit_count += 1;
        let number = self.commit_count;
        // A read has no retry record, and a scan's snapshots are known only to the coordinator that got them.
        let own_id = TransactionId { stamp_ns: number, client: context.nonce.0 };
        let id = if transaction.is_read_only() { own_id } else { *id };
        let home = placement.home(id, transaction).expect("it needs a partition");
        let is_scan = transaction.scan.is_some() && transaction.is_read_only();
        let is_relayed = placement.of_transaction(transaction).count() == 1 && !is_scan;
        let digest = foldhash::quality::FixedState::default().hash_one((!is_relayed).then_some(transaction));
        let keys = |partition| (partition, keys_of_part(&tally::part(placement, partition, transaction)));
        let parts = placement.of_transaction(transaction).filter(|_| !is_relayed).map(keys).collect();
        let (votes, phase, touched_at) = (Vec::new(), Phase::Relaying, context.now);
        let mut commit = Commit { number, job, id, home, digest, parts, votes, phase, touched_at };
        match is_relayed {
            true => self.courier.send(context, Purpose::Commit(number), home, commit.job.work()),
            false => commit.begin(context, &mut self.courier),
        }
        commit.trace(context);
        self.by_id.insert(commit.job.id, number);
        self.commits.insert(number, commit);
        None
    }

    /// A renewal names no keys, and an abort needs only some of its leases, so every partition is told of those.
    fn spread(&mut self, context: &Context, claim: &Claim) {
        let claim = match claim.action {
            ClaimAction::Renew => claim.clone(),
            ClaimAction::Drop(_) => Claim { action: ClaimAction::Drop(Vec::new()), ..*claim },
            _ => return,
        };
        for partition in context.partitions.placement().ids() {
            let transaction = Transaction { claim: Some(claim.clone()), ..Transaction::new() };
            if !self.courier.misses(context, partition) {
                self.courier.send(context, Purpose::Nobody, partition, Work::whole(claim.age.0, transaction));
            }
        }
    }

    pub(in crate::tm) fn handle_verdicts(
        &mut self,
        context: &mut Context,
        from: (TmId, Nonce),
        verdicts: Vec<(ForwardId, Verdict)>,
    ) {
        for (number, verdict) in verdicts {
            if let Some((purpose, ending)) = self.courier.handle_verdict(context, from, number, verdict) {
                self.handle_ending(context, purpose, ending);
            }
        }
    }

    fn handle_ending(&mut self, context: &mut Context, purpose: Purpose, ending: Ending) {
        let Self { commits, courier, finisher, vote_bytes, by_id, .. } = self;
        match purpose {
            Purpose::Commit(number) => {
                let commit = commits.get_mut(&number).expect("a commit has one errand out");
                *vote_bytes -= commit.vote_bytes();
                // A small request may read much, and nothing else bounds what its votes bring here.
                let ending = match ending {
                    Ok(Verdict::Stepped(Progress::Voted(_)))
                        if *vote_bytes > context.limits.waiting_bytes =>
                    {
                        Err((Unavailable::Busy, context.partition))
                    }
                    ending => ending,
                };
                match commit.handle_ending(context, courier, finisher, ending) {
                    Some(answer) => {
                        let job = commits.remove(&number).expect("it was just seen").job;
                        by_id.extract_if(job.id..=job.id, |_, latest| *latest == number).for_each(drop);
                        context.reply(job, answer);
                    }
                    None => {
                        *vote_bytes += commit.vote_bytes();
                        commit.trace(context);
                    }
                }
            }
            // Votes for an attempt that has ended would only hold others up.
            Purpose::Touch(number) => {
                if let Ok(Verdict::Stepped(Progress::Gone)) = ending
                    && commits.get(&number).is_some_and(|commit| matches!(commit.phase, Phase::Voting(_)))
                {
                    courier.cancel(|purpose| purpose == Purpose::Commit(number));
                    self.handle_ending(context, Purpose::Commit(number), ending);
                }
            }
            Purpose::Finish(attempt) => finisher.handle_finished(context, courier, attempt),
            Purpose::Ask(attempt) => finisher.handle_answer(context, courier, attempt, ending),
            Purpose::Nobody => {}
        }
    }

    pub(in crate::tm) fn handle_link_up(&mut self, tm: TmId) {
        self.courier.handle_link_up(tm);
    }

    pub(in crate::tm) fn handle_link_down(&mut self, context: &Context, tm: TmId) {
        self.courier.handle_link_down(context, tm);
    }

    pub(in crate::tm) fn handle_crash_point_lifted(&mut self) {
        self.finisher.handle_crash_point_lifted(&mut self.courier);
    }

    pub(in crate::tm) fn handle_tick(
        &mut self,
        context: &mut Context,
        ledger: &Ledger,
        set_aside: &mut SetAside,
    ) {
        for (purpose, ending) in self.courier.handle_tick(context) {
            self.handle_ending(context, purpose, ending);
        }
        for commit in self.commits.values_mut() {
            if let Phase::Voting(attempt) | Phase::Deciding(attempt) = commit.phase
                && context.since(commit.touched_at) >= context.limits.pending_lifetime / 3
            {
                commit.touched_at = context.now;
                let touch = at_home(attempt, Step::Touch(attempt));
                self.courier.send(context, Purpose::Touch(commit.number), attempt.home, touch);
            }
        }
        self.finisher.handle_tick(context, &mut self.courier, ledger, set_aside);
        for (Attempt { home, .. }, job) in set_aside.take_overdue(context) {
            let is_missed = |_: &ServerId| self.courier.misses(context, home);
            let unreachable = members(context, home).into_iter().filter(is_missed).collect();
            context.reply(job, Answer::Unavailable { cause: Unavailable::Undecided, unreachable });
        }
    }

    pub(in crate::tm) fn advance(&mut self, context: &mut Context) {
        self.courier.advance(context);
    }
}
