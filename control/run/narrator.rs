//! Tells people what a run is doing. The transcript gets every line, and the terminal as many as can be read.
//!
//! Each process has an allowance for each kind of line. A script that loops fast uses up its own, and so
//! never crowds out a crash or a seal.

use std::collections::HashMap;
use std::fmt::Display;
use std::mem::Discriminant;
use std::ops::RangeInclusive;
use std::path::Path;

use dadtkv_core::Event;
use dadtkv_scenario::{Scenario, SlotPlan};
use indicatif::{ProgressBar, ProgressStyle};

use super::faults::Change;
use super::score::Tally;
use super::transcript::Transcript;
use crate::live::Live;
use crate::output;
use crate::script::Outcome;

/// How many lines of one kind a process may have at once.
const BURST: u64 = 4;
/// How long it takes to earn another.
const LINE_INTERVAL_NS: u64 = 1_500_000_000;

/// How much of the transcript the terminal gets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verbosity {
    /// Each kind of line, within its allowance.
    Paced,
    /// The same, and every line of a script.
    Results,
    All,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    /// A line that is always printed.
    Headline,
    Event(Discriminant<Event>),
    Result(Outcome),
    Status,
    Move,
    /// A line that only `--all` prints.
    Detail,
}

pub(super) struct Narrator {
    pub(super) live: Live,
    transcript: Transcript,
    verbosity: Verbosity,
    /// Whether standard output is kept for JSON.
    prints_to_stderr: bool,
    name_width: usize,
    slot_count: u32,
    progress: ProgressBar,
    /// From the start of slot 1 to the end of the last. Only what happens in that time is told.
    time_ns: RangeInclusive<u64>,
    /// For each process and kind, when its allowance will be whole again.
    allowances: HashMap<(String, Kind), u64>,
    left_out: u64,
}

impl Narrator {
    pub(super) fn new(
        scenario: &Scenario,
        folder: &Path,
        live: Live,
        verbosity: Verbosity,
        prints_to_stderr: bool,
    ) -> anyhow::Result<Self> {
        let servers = scenario.cluster.servers().iter().map(|server| &server.name);
        let names = servers.chain(scenario.scripted_clients.iter().map(|client| &client.name));
        Ok(Narrator {
            live,
            transcript: Transcript::create(folder)?,
            verbosity,
            prints_to_stderr,
            name_width: names.map(|name| name.chars().count()).fold("TMs".len(), usize::max),
            slot_count: scenario.slot_count,
            progress: ProgressBar::hidden(),
            time_ns: u64::MAX..=u64::MAX,
            allowances: HashMap::new(),
            left_out: 0,
        })
    }

    /// Prints a line that is not part of the transcript.
    pub(super) fn say(&self, line: impl Display) {
        // A run goes on to its verdict and its exit status, whether or not anyone reads this.
        self.progress
            .suspend(|| if self.prints_to_stderr { output::note(&line) } else { drop(output::print(&line)) });
    }

    /// Tells what `name` did. Further lines of `text` are indented.
    pub(super) fn tell(&mut self, at_ns: u64, name: &str, kind: Kind, text: &str) {
        if !self.time_ns.contains(&at_ns) {
            return;
        }
        let (seconds, width) = ((at_ns - self.time_ns.start()) as f64 / 1e9, self.name_width);
        let text = text.replace('\n', &format!("\n{:1$}", "", width + 16));
        let line = format!("{seconds:9.3}s  {name:width$}  {text}");
        if self.has_room(at_ns, name, kind) {
            self.say(&line);
        }
        self.transcript.add(at_ns, line);
    }

    fn has_room(&mut self, at_ns: u64, name: &str, kind: Kind) -> bool {
        match (self.verbosity, kind) {
            (Verbosity::All, _) | (_, Kind::Headline) => return true,
            (Verbosity::Results, Kind::Result(_) | Kind::Status | Kind::Move) => return true,
            (_, Kind::Detail) => return false,
            _ => {}
        }
        let whole_ns = self.allowances.entry((name.to_owned(), kind)).or_insert(at_ns);
        let has_room = whole_ns.saturating_sub(at_ns) <= LINE_INTERVAL_NS * (BURST - 1);
        match has_room {
            true => *whole_ns = at_ns.max(*whole_ns) + LINE_INTERVAL_NS,
            false => self.left_out += 1,
        }
        has_room
    }

    /// Tells something that the live page shows too.
    pub(super) fn announce(&mut self, at_ns: u64, name: &str, text: &str) {
        self.tell(at_ns, name, Kind::Headline, text);
        self.live.tell(|| format!("{name} {text}"));
    }

    pub(super) fn begin_slot(&mut self, at_ns: u64, plan: &SlotPlan, changes: &[(String, Change)]) {
        if plan.slot == 1 {
            let style = ProgressStyle::with_template("slot {pos} of {len} {wide_bar}")
                .expect("the template is valid");
            self.progress = ProgressBar::new(self.slot_count.into()).with_style(style);
            self.time_ns = at_ns..=u64::MAX;
        }
        self.progress.set_position(plan.slot.into());
        let changes = changes.iter().map(|(name, change)| match change {
            Change::Killed => format!("{name} is killed"),
            Change::StaysDown => format!("{name} stays down"),
            Change::Restarted => format!("{name} starts again"),
            Change::Frozen | Change::StaysFrozen => format!("{name} is frozen"),
            Change::Resumed => format!("{name} resumes"),
        });
        let splits = plan.splits.iter().map(|split| format!("the network is split into {split}"));
        let links = plan.link_faults.iter().map(ToString::to_string);
        let crashes = plan.crashes.iter().map(ToString::to_string);
        let suspicions = plan.suspicions.iter().map(|(who, whom)| format!("{who} suspects {whom}"));
        let faults = output::list(changes.chain(splits).chain(suspicions).chain(links).chain(crashes), 0);
        let colon = if faults.is_empty() { "" } else { ": " };
        let line = format!("Slot {} of {}{colon}{faults}", plan.slot, self.slot_count);
        self.say(&line);
        self.live.tell(|| line.clone());
        self.transcript.add(at_ns, line);
    }

    pub(super) fn end_slot(&mut self, at_ns: u64, slot: u32, tally: Tally) {
        let line = format!("{:10}  slot {slot}: {tally}", "");
        match std::mem::take(&mut self.left_out) {
            0 => self.say(&line),
            1 => self.say(format_args!("{line} (1 line left out)")),
            left_out => self.say(format_args!("{line} ({left_out} lines left out)")),
        }
        self.transcript.add(at_ns, line);
    }

    /// Tells nothing that happens after `at_ns`.
    pub(super) fn end_at(&mut self, at_ns: u64) {
        self.time_ns = *self.time_ns.start()..=at_ns;
        self.progress.finish_and_clear();
    }

    pub(super) fn flush(&mut self, now_ns: u64) -> anyhow::Result<()> {
        self.transcript.flush(now_ns)
    }

    /// Ends the transcript with `last`.
    pub(super) fn finish(self, last: String) -> anyhow::Result<()> {
        self.transcript.finish(last)
    }
}
