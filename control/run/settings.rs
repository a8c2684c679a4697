//! How a scenario is to be played, from the options and from its own `O` lines.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use dadtkv_core::retry::slot_allowance;
use dadtkv_report::Cast;
use dadtkv_scenario::{Safeguard, Scenario};

use crate::{output, supervision};

/// The longest slot or time limit, so that sums of times cannot overflow.
const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);

/// The options that `run` and `explore` share. Each takes the place of the scenario's `O` line.
#[derive(clap::Args)]
pub(crate) struct Choices {
    /// Fix what LET draws, and in a simulation everything [default: a random seed]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Simulate without this safeguard, to show what it is for
    #[arg(long = "break", value_name = "SAFEGUARD", value_parser = safeguards())]
    broken: Option<Safeguard>,
    /// When lease requests are decided [default: on-demand]
    #[arg(long, value_enum)]
    epochs: Option<Epochs>,
    /// One more folder in which to look for scripts; may be repeated
    #[arg(long, value_name = "DIR")]
    scripts: Vec<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Epochs {
    /// As soon as a request waits
    OnDemand,
    /// At the start of the next slot
    PerSlot,
}

fn safeguards() -> impl TypedValueParser<Value = Safeguard> {
    PossibleValuesParser::new(Safeguard::ALL.iter().map(|it| it.name())).try_map(|name| name.parse())
}

impl Choices {
    /// Reads a scenario and prints its warnings. The settings are those of a whole simulated run.
    pub(crate) fn load(&self, config: &Path) -> anyhow::Result<(Scenario, Settings)> {
        let scenario = Scenario::load(config, &self.scripts)?;
        scenario.warnings.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
        let settings = Settings {
            // A short seed is easy to type, and any reader of JSON keeps it exact.
            seed: self.seed.or(scenario.options.seed).unwrap_or_else(|| rand::random::<u32>().into()),
            per_slot_epochs: self.epochs.map_or(scenario.options.per_slot_epochs, |it| it == Epochs::PerSlot),
            broken: self.broken.or(scenario.options.broken),
            is_simulated: true,
            once: false,
            speed: 1.0,
        };
        Ok((scenario, settings))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) seed: u64,
    pub(crate) per_slot_epochs: bool,
    pub(crate) broken: Option<Safeguard>,
    pub(super) is_simulated: bool,
    pub(super) once: bool,
    pub(super) speed: f64,
}

impl Settings {
    pub(super) fn cast(&self, scenario: &Scenario) -> Cast {
        let clients = scenario.scripted_clients.iter().map(|client| client.name.clone()).collect();
        Cast { clients, per_slot_epochs: self.per_slot_epochs, ..supervision::cast(&scenario.cluster) }
    }

    pub(super) fn slot_length(&self, scenario: &Scenario) -> Duration {
        let length = Duration::try_from_secs_f64(scenario.slot_length.as_secs_f64() / self.speed);
        length.map_or(LONGEST, |length| length.min(LONGEST))
    }

    /// The time limits of a client. A transaction should outlast a fault of a few slots, and with per-slot epochs its steps
    /// must wait for theirs.
    pub(super) fn client_options(&self, scenario: &Scenario) -> dadtkv_client::Options {
        let (mut options, slot_length) = (dadtkv_client::Options::default(), self.slot_length(scenario));
        let allowance = match self.per_slot_epochs {
            false => Duration::ZERO,
            true => slot_allowance(slot_length, scenario.cluster.partitions().len()),
        };
        options.discovery = false;
        options.timeout = options.timeout.max(4 * slot_length).max(2 * allowance);
        options.attempt_timeout += allowance;
        options
    }

    /// The seed of the client at this place, which no client has under a nearby seed of the run.
    pub(super) fn seed_of_client(&self, place: usize) -> u64 {
        self.seed.wrapping_add((place as u64 + 1) << 40)
    }
}
