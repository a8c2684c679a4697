//! The client of the LMs: it keeps this TM's newest lease view, and gets its commands decided.
//!
//! A command is sent until a lease view settles it: first to the LM that seems to lead, then to all of them, since any
//! LM passes it on. Every LM is polled at each heartbeat, and one is watched for changes.
//!
//! A large command is given time for its size, and is then sent to one LM at a time. Each copy costs the LM that gets it
//! and the leader as much as the first, and so makes the decision later still.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::clock::Clock;
use super::members::Members;
use crate::lease::format::{Call, Command, LeaseView, Report};
use crate::limits::{LOAD_BYTES, LOAD_PATIENCE, Limits};
use crate::membership::Group;
use crate::{LmId, LogId, ServerId, majority};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct LmClient {
    limits: Arc<Limits>,
    view: Option<LeaseView>,
    /// When a newer lease view last took the place of an older one.
    decided_at: Option<Duration>,
    lms: BTreeMap<LmId, Heard>,
    watched: LmId,
    polled_at: Option<Duration>,
    /// The commands that are not yet settled. The first `sent` of them are on their way.
    commands: VecDeque<Command>,
    sent: usize,
    unsettled_bytes: usize,
    /// The size of the largest command that is not yet settled.
    largest_bytes: usize,
    /// How often a large command has been sent again, which says whose turn it is to get it.
    large_resends: usize,
    /// When a command was last settled, or the first began to wait.
    progress_at: Duration,
    resent_at: Duration,
}

/// What one LM last said, and when.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Heard {
    leader: Option<LmId>,
    at: Option<Duration>,
}

impl LmClient {
    pub(crate) fn new(limits: Arc<Limits>) -> Self {
        LmClient {
            limits,
            view: None,
            decided_at: None,
            lms: BTreeMap::new(),
            watched: LmId(0),
            polled_at: None,
            commands: VecDeque::new(),
            sent: 0,
            unsettled_bytes: 0,
            largest_bytes: 0,
            large_resends: 0,
            progress_at: Duration::ZERO,
            resent_at: Duration::ZERO,
        }
    }

    pub(crate) fn view(&self) -> Option<&LeaseView> {
        self.view.as_ref()
    }

    fn heard(&self, lm: LmId) -> Heard {
        self.lms.get(&lm).copied().unwrap_or_default()
    }

    pub(crate) fn reaches(&self, members: &Members, clock: &Clock, lm: LmId) -> bool {
        !members.suspects(ServerId::Lm(lm)) && !clock.is_silent(ServerId::Lm(lm), self.heard(lm).at)
    }

    pub(crate) fn has_quorum(&self, members: &Members, clock: &Clock) -> bool {
        members.lms().filter(|&lm| self.reaches(members, clock, lm)).count() >= majority(members.lms().len())
    }

    /// Whether a quorum of LMs in reach knows a leader, and no command is overdue.
    pub(crate) fn can_decide(&self, members: &Members, clock: &Clock) -> bool {
        let is_led = |lm: &LmId| self.reaches(members, clock, *lm) && self.heard(*lm).leader.is_some();
        members.lms().filter(is_led).count() >= majority(members.lms().len()) && !self.is_stalled(clock)
    }

    /// Whether a quorum of LMs decided something a moment ago.
    pub(crate) fn just_decided(&self, clock: &Clock) -> bool {
        self.decided_at.is_some_and(|at| clock.since(at) <= self.limits.heartbeat)
    }

    /// Whether this TM has waited in vain for the LMs.
    pub(crate) fn is_stalled(&self, clock: &Clock) -> bool {
        let is_waiting = self.view.is_none() || !self.commands.is_empty();
        is_waiting && self.is_overdue(clock.since(self.progress_at), clock.stretched(self.limits.patience))
    }

    /// Whether `waited` is `timeout` or more, beyond the time that the largest command is given for its size.
    fn is_overdue(&self, waited: Duration, timeout: Duration) -> bool {
        waited >= timeout && waited - timeout >= LOAD_PATIENCE * (self.largest_bytes / LOAD_BYTES) as u32
    }

    pub(crate) fn unsettled_bytes(&self) -> usize {
        self.unsettled_bytes
    }

    pub(crate) fn has_large_command(&self) -> bool {
        self.largest_bytes >= LOAD_BYTES
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.commands.is_empty()
    }

    pub(crate) fn propose(&mut self, now: Duration, command: Command) {
        if self.commands.is_empty() {
            (self.progress_at, self.resent_at) = (now, now);
        }
        let size_bytes = command.size_bytes();
        self.unsettled_bytes += size_bytes;
        self.largest_bytes = self.largest_bytes.max(size_bytes);
        self.commands.push_back(command);
    }

    /// Proposes `command`, unless it is on its way.
    pub(crate) fn propose_once(&mut self, now: Duration, command: Command) {
        if !self.commands.contains(&command) {
            self.propose(now, command);
        }
    }

    /// Stops sending the lease operations of a log that is given up.
    pub(crate) fn forget_operations(&mut self, of: LogId) {
        self.drop_commands(|command| matches!(command, Command::Operate { log, .. } if *log == of));
    }

    fn drop_commands(&mut self, is_done: impl Fn(&Command) -> bool) {
        self.sent -= self.commands.iter().take(self.sent).filter(|command| is_done(command)).count();
        let dropped_bytes =
            self.commands.iter().filter(|it| is_done(it)).map(Command::size_bytes).sum::<usize>();
        self.unsettled_bytes -= dropped_bytes;
        self.commands.retain(|command| !is_done(command));
        if dropped_bytes >= self.largest_bytes {
            self.largest_bytes = self.commands.iter().map(Command::size_bytes).max().unwrap_or(0);
        }
    }

    /// Takes an LM's report. Returns whether it brought a newer lease view.
    pub(crate) fn handle_report(&mut self, clock: &mut Clock, from: LmId, report: Report) -> bool {
        let now = clock.now();
        let old = self.lms.insert(from, Heard { leader: report.leader, at: Some(now) }).unwrap_or_default();
        if from == self.watched && report.leader.is_some() && report.leader != old.leader {
            // What was sent may have gone down with the old leader.
            self.sent = 0;
        }
        let known = self.view.as_ref().map(|view| view.revision);
        let Some(view) = report.view.filter(|view| Some(view.revision) > known) else { return false };
        let waiting = self.commands.len();
        self.drop_commands(|command| view.settles(command));
        if self.commands.len() < waiting {
            clock.latency.handle_decision(now.saturating_sub(self.progress_at));
            (self.progress_at, self.resent_at) = (now, now);
        }
        (self.decided_at, self.view) = (known.map(|_| now), Some(view));
        true
    }

    pub(crate) fn handle_link_down(&mut self, lm: LmId) {
        self.lms.remove(&lm);
    }

    /// Makes the next poll due at once.
    pub(crate) fn hurry(&mut self) {
        self.polled_at = None;
    }

    /// The LM in reach that most others call the leader, or else one that knows a leader.
    fn best_lm(&self, members: &Members, clock: &Clock) -> Option<LmId> {
        let in_reach = || members.lms().filter(|&lm| self.reaches(members, clock, lm));
        in_reach().max_by_key(|&lm| {
            let followers = in_reach().filter(|other| self.heard(*other).leader == Some(lm)).count();
            (followers, self.heard(lm).leader.is_some(), lm == self.watched)
        })
    }

    /// The calls to make now.
    pub(crate) fn poll_calls(&mut self, members: &Members, clock: &Clock) -> Vec<(LmId, Call)> {
        let mut calls = Vec::new();
        if let Some(best) = self.best_lm(members, clock).filter(|best| *best != self.watched) {
            // Large commands may be what keeps the last LM from answering, so only a new leader gets them again at once.
            let leader = self.heard(best).leader;
            if self.unsettled_bytes < LOAD_BYTES
                || (leader.is_some() && leader != self.heard(self.watched).leader)
            {
                self.sent = 0;
            }
            (self.watched, self.polled_at) = (best, None);
        }
        if self.polled_at.is_none_or(|at| clock.since(at) >= self.limits.heartbeat) {
            self.polled_at = Some(clock.now());
            let known = self.view.as_ref().map(|view| view.revision);
            // A newcomer is asked too, since the voters may all be gone before this TM hears that it is one.
            let joining = members.membership().change_of(Group::Lms).and_then(|change| change.adds?.lm());
            let poll = |lm| (lm, Call::Poll { known, watch: lm == self.watched });
            calls.extend(members.lms().chain(joining).map(poll));
        }
        if !self.commands.is_empty() && self.is_overdue(clock.since(self.resent_at), self.limits.retry) {
            // One batch is enough to find out whether the LMs are back. The rest follows it if they are.
            self.resent_at = clock.now();
            let batch = self.batch(0);
            self.sent = batch.len();
            let mut receivers = Vec::from_iter(members.lms());
            if batch.iter().any(|command| command.size_bytes() >= LOAD_BYTES) {
                self.large_resends += 1;
                if receivers.iter().any(|&lm| self.reaches(members, clock, lm)) {
                    receivers.retain(|&lm| self.reaches(members, clock, lm));
                }
                receivers = vec![receivers[self.large_resends % receivers.len()]];
            }
            calls.extend(receivers.into_iter().map(|lm| (lm, Call::Propose(batch.clone()))));
        }
        let is_flowing = self.resent_at == self.progress_at;
        while self.sent < self.commands.len() && (is_flowing || self.sent == 0) {
            let batch = self.batch(self.sent);
            self.sent += batch.len();
            calls.push((self.watched, Call::Propose(batch)));
        }
        calls
    }

    /// As many of the commands from `first` on as make a message.
    fn batch(&self, first: usize) -> Vec<Command> {
        let mut total_bytes = 0;
        let fits = |command: &&Command| {
            let had_room = total_bytes < self.limits.batch_bytes.max(1);
            total_bytes += command.size_bytes();
            had_room
        };
        self.commands.range(first..).take_while(fits).cloned().collect()
    }
}
