//! The transactions that have met an intent. They hold no lease while they wait, and so delay no release.

use std::collections::BTreeMap;

use super::Attempt;
use crate::tm::context::Context;
use crate::tm::job::Job;
use crate::{Awaited, Key, Transaction};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(in crate::tm) struct SetAside {
    /// By the attempt whose intent they wait for, oldest first.
    jobs: BTreeMap<Attempt, Vec<Job>>,
    /// The keys that they write, each with such an attempt.
    written: BTreeMap<Key, Attempt>,
}

impl SetAside {
    pub(in crate::tm) fn push(&mut self, context: &mut Context, attempt: Attempt, mut job: Job) {
        context.trace(&mut job, Awaited::Intent);
        if context.since(*job.set_aside_at.get_or_insert(context.now)) >= context.limits.tick {
            context.call_for_hush(&job.transaction);
        }
        self.written.extend(job.transaction.writes.iter().map(|(key, _)| (key.clone(), attempt)));
        self.jobs.entry(attempt).or_default().push(job);
    }

    pub(super) fn waits_for(&self, attempt: Attempt) -> bool {
        self.jobs.contains_key(&attempt)
    }

    /// What a writer of something that `part` reads is waiting for. Intents for reading are shared, so new ones
    /// have to line up behind that writer, or they could keep it out for ever.
    pub(in crate::tm) fn ahead_of(&self, part: &Transaction) -> Option<Attempt> {
        let in_ranges = part.ranges().flat_map(|range| self.written.range(range.clone())).map(|(_, it)| it);
        part.observed_keys().filter_map(|key| self.written.get(key)).chain(in_ranges).next().copied()
    }

    /// Takes the transactions whose intent is gone.
    pub(in crate::tm) fn take_free(&mut self, is_gone: impl Fn(Attempt) -> bool) -> Vec<Job> {
        let gone = self.jobs.extract_if(.., |attempt, _| is_gone(*attempt)).flat_map(|(_, jobs)| jobs);
        // Their leases may have moved meanwhile.
        let mut free: Vec<Job> = gone.map(|job| Job { is_unrouted: true, ..job }).collect();
        if !free.is_empty() {
            self.written.retain(|_, attempt| self.jobs.contains_key(attempt));
        }
        free.sort_by_key(|job| job.set_aside_at);
        free
    }

    /// Takes the steps of an attempt that has ended.
    pub(in crate::tm) fn take_steps_of(&mut self, ended: Attempt) -> Vec<Job> {
        let is_its = |job: &mut Job| job.step.as_ref().and_then(|step| step.attempt()) == Some(ended);
        self.take(is_its).into_iter().map(|(_, job)| job).collect()
    }

    /// Takes the transactions that have waited too long, each with what it waited for.
    pub(in crate::tm) fn take_overdue(&mut self, context: &Context) -> Vec<(Attempt, Job)> {
        self.take(|job| {
            job.set_aside_at.is_some_and(|at| context.since(at) >= context.limits.partition_silence)
        })
    }

    fn take(&mut self, goes: impl Fn(&mut Job) -> bool) -> Vec<(Attempt, Job)> {
        let mut taken = Vec::new();
        self.jobs.retain(|attempt, jobs| {
            taken.extend(jobs.extract_if(.., &goes).map(|job| (*attempt, job)));
            !jobs.is_empty()
        });
        for (key, _) in taken.iter().flat_map(|(_, job)| &job.transaction.writes) {
            self.written.remove(key);
        }
        if !taken.is_empty() {
            self.written.retain(|_, attempt| self.jobs.contains_key(attempt));
        }
        taken
    }
}
