//! Tells people what a run is doing, at a pace that they can read.
//!
//! Each process has an allowance for each kind of line. A script that loops fast uses up its own, and so
//! never crowds out a crash or a seal.

use std::collections::HashMap;
use std::fmt::Display;
use std::mem::{Discriminant, discriminant};
use std::path::Path;
use std::time::{Duration, Instant};

use dadtkv_core::tm::CrashPoint;
use dadtkv_core::{Event, Transaction};
use dadtkv_history::Ending;
use dadtkv_report::Cast;
use dadtkv_scenario::{Scenario, SlotPlan};
use indicatif::{ProgressBar, ProgressStyle};

use super::recorder::Tally;
use crate::live::Live;
use crate::{client, output};

/// How many lines of one kind a process may have at once.
const BURST: u32 = 4;
/// How long it takes to earn another.
const LINE_INTERVAL: Duration = Duration::from_millis(1500);
/// How many of a transaction's reads, and of its writes, a line shows.
const SHOWN_KEYS: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Event(Discriminant<Event>),
    Transaction(Discriminant<Ending>),
    Trouble,
    Status,
}

/// What the start of a slot does to a server.
#[derive(Clone, Copy)]
pub(super) enum Change {
    Killed,
    StaysDown,
    Restarted,
    Frozen,
    Resumed,
}

pub(super) struct Narrator {
    cast: Cast,
    live: Live,
    name_width: usize,
    slot_count: u32,
    /// Whether standard output is kept for JSON.
    prints_to_stderr: bool,
    /// The progress bar, which exists from slot 1 to the end of the last, and only then are events told.
    progress: Option<ProgressBar>,
    /// For each process and kind, when its allowance will be whole again.
    allowances: HashMap<(String, Kind), Instant>,
    left_out: u64,
}

impl Narrator {
    pub(super) fn new(scenario: &Scenario, cast: Cast, live: Live, prints_to_stderr: bool) -> Self {
        let servers = scenario.cluster.servers().iter().map(|server| &server.name);
        let names = servers.chain(scenario.clients.iter().map(|client| &client.name));
        Narrator {
            cast,
            live,
            name_width: names.map(|name| name.chars().count()).max().unwrap_or(0),
            slot_count: scenario.slot_count,
            prints_to_stderr,
            progress: None,
            allowances: HashMap::new(),
            left_out: 0,
        }
    }

    fn say(&self, line: impl Display) {
        // A run goes on to its verdict and its exit status, whether or not anyone reads this.
        let print = || if self.prints_to_stderr { output::note(&line) } else { drop(output::print(&line)) };
        match &self.progress {
            Some(progress) => progress.suspend(print),
            None => print(),
        }
    }

    /// Says a line about `name`, if its allowance for `kind` is not used up.
    fn tell(&mut self, name: &str, kind: Kind, line: impl FnOnce() -> String) {
        if self.progress.is_none() {
            return;
        }
        let now = Instant::now();
        let whole_at = self.allowances.entry((name.to_owned(), kind)).or_insert(now);
        if whole_at.saturating_duration_since(now) > LINE_INTERVAL * (BURST - 1) {
            self.left_out += 1;
            return;
        }
        *whole_at = now.max(*whole_at) + LINE_INTERVAL;
        self.say_of(name, line());
    }

    fn say_of(&self, name: &str, line: impl Display) {
        let time = self.progress.as_ref().map(|progress| format!("{:.3}s", progress.elapsed().as_secs_f64()));
        self.say(format_args!(
            "{:>10}  {name:width$}  {line}",
            time.unwrap_or_default(),
            width = self.name_width
        ));
    }

    pub(super) fn ready(&self, folder: &Path) {
        self.say(format_args!("The cluster is ready. Its logs and data are in {}.", folder.display()));
    }

    /// Says when slot 1 will start, and returns how long that is. A time that has passed means now.
    pub(super) fn wait_for(&self, time: jiff::civil::Time) -> anyhow::Result<Duration> {
        let now = jiff::ZonedDateTime::now();
        let wait = Duration::try_from(now.duration_until(&now.with().time(time).build()?));
        match wait {
            Ok(wait) => self.say(format_args!("Slot 1 starts at {time}, in {} s.", wait.as_secs())),
            Err(_) => output::note(format_args!("warning: {time} has passed today, so slot 1 starts now")),
        }
        Ok(wait.unwrap_or_default())
    }

    pub(super) fn begin_slot(&mut self, plan: &SlotPlan, changes: &[(String, Change)]) {
        let style =
            ProgressStyle::with_template("slot {pos} of {len} {wide_bar}").expect("the template is valid");
        let progress =
            self.progress.get_or_insert_with(|| ProgressBar::new(self.slot_count.into()).with_style(style));
        progress.set_position(plan.slot.into());
        let changes = changes.iter().map(|(name, change)| match change {
            Change::Killed => format!("{name} is killed"),
            Change::StaysDown => format!("{name} stays down"),
            Change::Restarted => format!("{name} starts again"),
            Change::Frozen => format!("{name} is frozen"),
            Change::Resumed => format!("{name} resumes"),
        });
        let links = plan.link_faults.iter().map(ToString::to_string);
        let crashes = plan.crashes.iter().map(ToString::to_string);
        let suspicions = plan.suspicions.iter().map(|(who, whom)| format!("{who} suspects {whom}"));
        let faults = output::list(changes.chain(suspicions).chain(links).chain(crashes), 0);
        let colon = if faults.is_empty() { "" } else { ": " };
        let line = format!("Slot {} of {}{colon}{faults}", plan.slot, self.slot_count);
        self.say(&line);
        self.live.tell(|| line);
    }

    pub(super) fn end_slot(&mut self, slot: u32, tally: Tally) {
        match std::mem::take(&mut self.left_out) {
            0 => self.say(format_args!("{:10}  slot {slot}: {tally}", "")),
            left_out => self.say(format_args!("{:10}  slot {slot}: {tally} ({left_out} lines left out)", "")),
        }
    }

    pub(super) fn finish(&mut self) {
        self.progress.take().inspect(|progress| progress.finish_and_clear());
    }

    pub(super) fn transaction(&mut self, name: &str, transaction: &Transaction, ending: &Ending) {
        let kind = Kind::Transaction(discriminant(ending));
        self.tell(name, kind, || client::describe(transaction, ending, SHOWN_KEYS));
    }

    pub(super) fn died(&self, name: &str, point: CrashPoint) {
        self.say_of(name, format_args!("dies at {point}"));
        self.live.tell(|| format!("{name} dies at {point}"));
    }

    pub(super) fn not_reached(&self, name: &str, point: CrashPoint) {
        output::note(format_args!("warning: the run ended before {name} could die at {point}"));
    }

    pub(super) fn trouble(&mut self, name: &str, cause: &str) {
        self.tell(name, Kind::Trouble, || cause.to_owned());
    }

    pub(super) fn status(&mut self, name: &str, table: &str) {
        let indent = format!("\n{:width$}", "", width = self.name_width + 16);
        self.tell(name, Kind::Status, || format!("status:{indent}{}", table.replace('\n', &indent)));
    }

    pub(super) fn event(&mut self, name: &str, event: &Event) {
        self.live.event(name, event);
        if let Some(text) = self.cast.describe(event) {
            self.tell(name, Kind::Event(discriminant(event)), || text);
        }
    }
}
