//! A TM's dealings with the LMs: it keeps the newest standing, and gets its commands decided.
//!
//! A command is sent until a standing settles it: first to the LM that seems to lead, then to all of them,
//! since any LM passes it on. Every LM is polled at each heartbeat, and one is watched for changes.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::context::Context;
use crate::lease::{Call, Command, Report, Standing};
use crate::membership::Group;
use crate::{LmId, LogId, ServerId, majority};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct LmLink {
    standing: Option<Standing>,
    /// When a newer standing last took the place of an older one.
    decided_at: Option<Duration>,
    views: BTreeMap<LmId, View>,
    watched: LmId,
    polled_at: Option<Duration>,
    /// The commands that are not yet settled. The first `sent` of them are on their way.
    commands: VecDeque<Command>,
    sent: usize,
    /// When a command was last settled, or the first began to wait.
    progress_at: Duration,
    resent_at: Duration,
}

/// What one LM last said.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct View {
    leader: Option<LmId>,
    heard_at: Option<Duration>,
}

impl LmLink {
    pub(super) fn new() -> Self {
        LmLink {
            standing: None,
            decided_at: None,
            views: BTreeMap::new(),
            watched: LmId(0),
            polled_at: None,
            commands: VecDeque::new(),
            sent: 0,
            progress_at: Duration::ZERO,
            resent_at: Duration::ZERO,
        }
    }

    pub(super) fn standing(&self) -> Option<&Standing> {
        self.standing.as_ref()
    }

    fn view(&self, lm: LmId) -> View {
        self.views.get(&lm).copied().unwrap_or_default()
    }

    pub(super) fn reaches(&self, context: &Context, lm: LmId) -> bool {
        context.reaches(ServerId::Lm(lm), self.view(lm).heard_at)
    }

    pub(super) fn has_majority(&self, context: &Context) -> bool {
        context.lms().filter(|&lm| self.reaches(context, lm)).count() >= majority(context.lms().count())
    }

    /// Whether a majority of LMs decided something a moment ago.
    pub(super) fn just_decided(&self, context: &Context) -> bool {
        self.decided_at.is_some_and(|at| context.since(at) <= context.limits.heartbeat)
    }

    /// Whether this TM has waited in vain for the LMs.
    pub(super) fn is_stalled(&self, context: &Context) -> bool {
        let is_waiting = self.standing.is_none() || !self.commands.is_empty();
        is_waiting
            && context.since(self.progress_at)
                >= context.stretched(context.limits.patience, context.pace.slowest())
    }

    pub(super) fn is_idle(&self) -> bool {
        self.commands.is_empty()
    }

    pub(super) fn propose(&mut self, context: &Context, command: Command) {
        if self.commands.is_empty() {
            (self.progress_at, self.resent_at) = (context.now, context.now);
        }
        self.commands.push_back(command);
    }

    /// Proposes `command`, unless it is on its way.
    pub(super) fn propose_once(&mut self, context: &Context, command: Command) {
        if !self.commands.contains(&command) {
            self.propose(context, command);
        }
    }

    /// Stops sending the steps of a log that is given up.
    pub(super) fn forget_steps(&mut self, of: LogId) {
        self.drop_commands(|command| matches!(command, Command::Step { log, .. } if *log == of));
    }

    fn drop_commands(&mut self, is_done: impl Fn(&Command) -> bool) {
        self.sent -= self.commands.iter().take(self.sent).filter(|command| is_done(command)).count();
        self.commands.retain(|command| !is_done(command));
    }

    /// Returns whether the report brought a newer standing.
    pub(super) fn handle_report(&mut self, context: &mut Context, from: LmId, report: Report) -> bool {
        let view = View { leader: report.leader, heard_at: Some(context.now) };
        let old = self.views.insert(from, view).unwrap_or_default();
        if from == self.watched && report.leader.is_some() && report.leader != old.leader {
            // What was sent may have gone down with the old leader.
            self.sent = 0;
        }
        let known = self.standing.as_ref().map(|standing| standing.revision);
        let Some(standing) = report.standing.filter(|standing| Some(standing.revision) > known) else {
            return false;
        };
        let waiting = self.commands.len();
        self.drop_commands(|command| standing.settles(command));
        if self.commands.len() < waiting {
            context.pace.handle_decision(context.since(self.progress_at));
            (self.progress_at, self.resent_at) = (context.now, context.now);
        }
        self.decided_at = known.map(|_| context.now);
        self.standing = Some(standing);
        true
    }

    pub(super) fn handle_link_down(&mut self, lm: LmId) {
        self.views.remove(&lm);
    }

    /// Makes the next poll due at once.
    pub(super) fn hurry(&mut self) {
        self.polled_at = None;
    }

    /// The LM in reach that most others call the leader. Failing that, one that knows a leader.
    fn best_lm(&self, context: &Context) -> Option<LmId> {
        let in_reach = || context.lms().filter(|&lm| self.reaches(context, lm));
        in_reach().max_by_key(|&lm| {
            let followers = in_reach().filter(|other| self.view(*other).leader == Some(lm)).count();
            (followers, self.view(lm).leader.is_some(), lm == self.watched)
        })
    }

    pub(super) fn advance(&mut self, context: &mut Context) {
        if let Some(best) = self.best_lm(context).filter(|best| *best != self.watched) {
            (self.watched, self.polled_at, self.sent) = (best, None, 0);
        }
        if self.polled_at.is_none_or(|at| context.since(at) >= context.limits.heartbeat) {
            self.polled_at = Some(context.now);
            let known = self.standing.as_ref().map(|standing| standing.revision);
            // A newcomer is asked too, since the voters may all be gone before this TM hears that it is one.
            let joining = context.membership.change_of(Group::Lms).and_then(|change| change.adds?.lm());
            for lm in context.lms().chain(joining) {
                context.call_lm(lm, Call::Poll { known, watch: lm == self.watched });
            }
        }
        if !self.commands.is_empty() && context.since(self.resent_at) >= context.limits.retry {
            // One batch is enough to find out whether the LMs are back. The rest follows it if they are.
            self.resent_at = context.now;
            let batch = self.batch(context, 0);
            self.sent = batch.len();
            context.lms().for_each(|lm| context.call_lm(lm, Call::Propose(batch.clone())));
        }
        let is_flowing = self.resent_at == self.progress_at;
        while self.sent < self.commands.len() && (is_flowing || self.sent == 0) {
            let batch = self.batch(context, self.sent);
            self.sent += batch.len();
            context.call_lm(self.watched, Call::Propose(batch));
        }
    }

    /// As many of the commands from `first` on as make a message.
    fn batch(&self, context: &Context, first: usize) -> Vec<Command> {
        let mut total_bytes = 0;
        let fits = |command: &&Command| {
            let had_room = total_bytes < context.limits.batch_bytes.max(1);
            total_bytes += command.size_bytes();
            had_room
        };
        self.commands.range(first..).take_while(fits).cloned().collect()
    }
}
