//! `control client`: runs a script against a cluster.

mod gate;
mod host;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use dadtkv_client::Options;
use dadtkv_core::lease::Slot;
use dadtkv_report::Fact;
use dadtkv_scenario::{Problem, Program, ProgramReader};
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;

use self::host::RealHost;
pub(crate) use self::host::call;
use crate::script::{Player, Progress};
use crate::supervision::{self, Notice, Order, child};
use crate::target::{ClientArguments, Contact};
use crate::{BAD_INPUT, logging, output, status};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The script, or - to read standard input and answer each line as it comes
    script: PathBuf,
    #[command(flatten)]
    client: ClientArguments,
    /// Run the script once, and not in a loop
    #[arg(long)]
    once: bool,
    /// Print one line of JSON for each transaction
    #[arg(long)]
    json: bool,
    /// Make waits this many times shorter
    #[arg(long, value_name = "N", default_value_t = 1.0, value_parser = parse_speed)]
    speed: f64,
    /// Fix what LET draws [default: a random seed]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// The client's name in the history of the run that started it.
    #[arg(long = supervision::FLAG, hide = true, require_equals = true)]
    supervised: Option<String>,
    /// The client uses no TM but its first.
    #[arg(long, hide = true, requires = "supervised")]
    pinned: bool,
    /// Some split of the network names the client.
    #[arg(long, hide = true, requires = "supervised")]
    in_split: bool,
}

pub(crate) fn parse_speed(text: &str) -> Result<f64, String> {
    let speed = text.parse().ok().filter(|speed| (0.001..=1e6).contains(speed));
    speed.ok_or_else(|| "it must be a number from 0.001 to 1000000".to_owned())
}

pub(crate) async fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let program =
        (arguments.script != Path::new("-")).then(|| Program::load(&arguments.script)).transpose()?;
    let (contacts, seed) = (arguments.client.target.contacts()?, arguments.seed.unwrap_or_else(rand::random));
    if let Some((name, program)) = arguments.supervised.as_ref().zip(program.as_ref()) {
        return play_supervised(&arguments, name, program, contacts, seed).await;
    }
    let file = program.as_ref().map_or("standard input", Program::file);
    let console = Console { file, is_json: arguments.json, ..Console::default() };
    let client = arguments.client.connect_to(&contacts, Options::default()).await?;
    let host = RealHost::new("", client, contacts, None, |progress| console.show(progress));
    let mut player = Player::new(&host, seed, arguments.speed);
    let mut has_bad_line = false;
    match &program {
        Some(program) => {
            warn(program.warnings());
            player.play(program, arguments.once, console.unheard.cancelled()).await;
        }
        None => has_bad_line = !play_standard_input(&mut player, &console).await,
    }
    player.close().await;
    if let Some(error) = console.error.take() {
        return Err(error);
    }
    let lines = program.iter().flat_map(Program::lines).filter(|line| line.is_expectation());
    lines.for_each(|line| console.require_tested(line.number()));
    Ok(match (has_bad_line, console.has_failed.get() || console.has_unexpected.get()) {
        (true, _) => ExitCode::from(BAD_INPUT),
        (false, true) => ExitCode::FAILURE,
        (false, false) => ExitCode::SUCCESS,
    })
}

fn warn(warnings: &[Problem]) {
    warnings.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
}

async fn play_supervised(
    arguments: &Arguments,
    name: &str,
    program: &Program,
    contacts: Vec<Contact>,
    seed: u64,
) -> anyhow::Result<ExitCode> {
    logging::start(logging::Format::Text);
    let mut options = Options::default();
    // The scenario says which TMs its client can reach.
    options.discovery = false;
    options.on_trouble = Some(|id, tm, trouble| {
        child::record(Fact::Retry { id, tm: tm.into(), trouble: trouble.to_string() })
    });
    let is_first =
        |contact: &Contact| arguments.client.target.via.as_deref() == Some(contact.endpoint.name());
    let tms = contacts.iter().filter(|contact| !arguments.pinned || is_first(contact)).cloned();
    let tms =
        Vec::from_iter(tms.map(|contact| if arguments.in_split { gate::guard(contact) } else { contact }));
    let client = arguments.client.connect_to(&tms, options).await?;

    let (mut orders, (slot, mut slots), stop) =
        (child::orders()?, watch::channel(0), CancellationToken::new());
    let stopped = stop.clone().drop_guard();
    tokio::spawn(async move {
        while let Some(Order::Slot { number, unreachable }) = orders.recv().await {
            gate::shut(tms.iter().filter(|tm| unreachable.iter().any(|name| name == tm.endpoint.name())));
            slot.send_replace(number);
            child::tell(&Notice::Applied(Slot(number)));
        }
        drop(stopped);
    });
    child::tell(&Notice::Ready);
    // A client that is stopped before its first slot still reports that it has done nothing.
    drop(slots.changed().await);
    let host = RealHost::new(name, client, contacts, Some(slots), |progress| {
        if let Progress::Fact(_, Fact::Failed { id, cause }) = &progress {
            tracing::warn!(%id, cause);
        }
        child::tell(&Notice::Progress(progress))
    });
    Player::new(&host, seed, arguments.speed).play(program, arguments.once, stop.cancelled()).await;
    Ok(ExitCode::SUCCESS)
}

/// Returns whether every line was good. A bad one is reported and skipped, so that a typing mistake does not end the session.
async fn play_standard_input(player: &mut Player<'_, RealHost<'_>>, console: &Console<'_>) -> bool {
    let (sender, mut lines) = mpsc::channel(1);
    std::thread::spawn(move || {
        ProgramReader::new("standard input", std::io::stdin().lock())
            .try_for_each(|line| sender.blocking_send(line).ok())
    });
    let (mut is_good, idle_timeout) = (true, Options::default().idle_timeout);
    while !console.unheard.is_cancelled() {
        let line = match player.keeping_claims(tokio::time::timeout(idle_timeout, lines.recv())).await {
            Ok(line) => line,
            Err(_) => lines.recv().await,
        };
        match line {
            None => break,
            Some(Ok((line, warnings))) => {
                warn(&warnings);
                player.step(&line).await;
                if line.is_expectation() {
                    console.require_tested(line.number());
                }
            }
            Some(Err(problems)) => {
                output::note(&problems);
                player
                    .handle_refused(problems.problems.first().and_then(|it| it.line).unwrap_or_default())
                    .await;
                is_good = false;
            }
        }
    }
    is_good
}

/// Prints the results of a client that no run supervises.
#[derive(Default)]
struct Console<'a> {
    file: &'a str,
    is_json: bool,
    /// Whether an expectation has failed, or a transaction before the last has failed unexpectedly.
    has_failed: Cell<bool>,
    /// Whether the last transaction failed, and no `EXPECT aborted` has said that it should.
    has_unexpected: Cell<bool>,
    tested: RefCell<BTreeSet<usize>>,
    /// Is cancelled once nobody reads the output.
    unheard: CancellationToken,
    error: RefCell<Option<anyhow::Error>>,
}

impl Console<'_> {
    fn print(&self, line: anyhow::Result<String>) {
        match line.and_then(output::print) {
            Ok(true) => return,
            Ok(false) => {}
            Err(error) => *self.error.borrow_mut() = Some(error),
        }
        self.unheard.cancel();
    }

    fn show(&self, progress: Progress) {
        match progress {
            Progress::Finished(it) => {
                self.print(if self.is_json {
                    output::json(&it.to_json())
                } else {
                    Ok(it.describe(usize::MAX))
                });
                let had_unexpected = self.has_unexpected.replace(it.cause.is_some());
                self.has_failed.update(|has_failed| has_failed || had_unexpected);
                it.cause.inspect(|cause| output::note(cause));
            }
            Progress::Tested { line, text, test, .. } => {
                self.has_unexpected.update(|it| it && !(test.holds && text == "EXPECT aborted"));
                self.tested.borrow_mut().insert(line);
                if !test.holds {
                    output::note(format_args!(
                        "{}:{line}: {text} does not hold: got {}",
                        self.file, test.got
                    ));
                    self.has_failed.set(true);
                }
            }
            Progress::Status(_, rows) if self.is_json => output::note(status::table(&rows)),
            Progress::Status(_, rows) => self.print(Ok(status::table(&rows))),
            Progress::Record(_) | Progress::Fact(..) | Progress::Served(..) | Progress::Unfinished(_) => {}
        }
    }

    /// Fails the expectation on `line` unless it has been tested, and forgets it.
    fn require_tested(&self, line: usize) {
        if !self.tested.borrow_mut().remove(&line) && !self.unheard.is_cancelled() {
            output::note(format_args!("{}:{line}: the expectation was never tested", self.file));
            self.has_failed.set(true);
        }
    }
}
