//! A whole scenario: a configuration, its scripts, and what is in force in each slot.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use jiff::civil::Time;
use serde::Serialize;

use crate::cluster::Cluster;
use crate::configuration::{ClientLine, Configuration, Schedule, Scope, State};
use crate::lines;
use crate::lookup::{Folders, Found};
use crate::problem::{Findings, Problem, Problems};
use crate::script::Script;

/// A scripted client.
#[derive(Clone, Debug)]
pub struct Client {
    /// Its name, which is safe as the name of a file and differs from every server's.
    pub name: String,
    /// Where its script was found. The path may be relative to the working folder.
    pub script_path: PathBuf,
    /// Its script, which other clients may share.
    pub script: Arc<Script>,
}

/// The faults in force during one slot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SlotPlan {
    /// The slot, from 1.
    pub slot: u32,
    /// The servers that are down, in the order of their `P` lines.
    pub crashed: Vec<String>,
    /// Pairs in which the first server suspects the second.
    pub suspicions: Vec<(String, String)>,
}

impl SlotPlan {
    /// Whether this server is down.
    pub fn is_crashed(&self, name: &str) -> bool {
        self.crashed.iter().any(|crashed| crashed == name)
    }

    /// The servers that this one suspects.
    pub fn suspected_by(&self, name: &str) -> Vec<String> {
        let own = self.suspicions.iter().filter(|(suspecting, _)| suspecting == name);
        own.map(|(_, suspected)| suspected.clone()).collect()
    }
}

/// A configuration and its scripts, all checked.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// The servers, with their hosts as written.
    pub cluster: Cluster,
    /// The clients, in the order of their `P` lines. There may be none.
    pub clients: Vec<Client>,
    /// The number of slots, at least 1.
    pub slot_count: u32,
    /// The length of a slot, at least a millisecond.
    pub slot_length: Duration,
    /// The wall time of slot 1, if one is given.
    pub wall_time: Option<Time>,
    /// The warnings of the configuration, then of its scripts.
    pub warnings: Vec<Problem>,
    schedule: Schedule,
}

impl Scenario {
    /// Reads a configuration and its scripts. They are looked for beside it, in the working folder, and then
    /// in `script_dirs`.
    pub fn load(config: &Path, script_dirs: &[PathBuf]) -> Result<Scenario, Problems> {
        let lines = lines::read_file(config)?;
        let mut findings = Findings::new(config);
        let Configuration { processes, slot_count, slot_length, wall_time, schedule } =
            Configuration::read(&lines, Scope::Everything, &mut findings);
        let clients = load_clients(&processes.clients, &Folders::new(config, script_dirs), &mut findings);
        let warnings = findings.finish()?;
        Ok(Scenario {
            cluster: processes.into_cluster(),
            clients,
            slot_count: slot_count.expect("a missing or broken S line is an error"),
            slot_length: slot_length.expect("a missing or broken D line is an error"),
            wall_time,
            warnings,
            schedule,
        })
    }

    /// What is in force in a slot: the states of the latest `F` line so far, and the suspicions of the slot's
    /// own line. Before the first `F` line, every server is up.
    pub fn slot(&self, slot: u32) -> SlotPlan {
        let name = |index: usize| self.cluster.servers[index].name.clone();
        let states =
            self.schedule.range(..=slot).next_back().into_iter().flat_map(|(_, faults)| &faults.states);
        let suspicions = self.schedule.get(&slot).into_iter().flat_map(|faults| &faults.suspicions);
        SlotPlan {
            slot,
            crashed: states
                .enumerate()
                .filter(|&(_, &state)| state == State::Crashed)
                .map(|(at, _)| name(at))
                .collect(),
            suspicions: suspicions.map(|&(first, second)| (name(first), name(second))).collect(),
        }
    }

    /// The slots that have an `F` line, in order.
    pub fn scripted_slots(&self) -> impl Iterator<Item = SlotPlan> {
        self.schedule.keys().map(|&slot| self.slot(slot))
    }
}

/// Each script is read once, so that its problems are reported once however many clients share it.
fn load_clients(lines: &[ClientLine], folders: &Folders, findings: &mut Findings) -> Vec<Client> {
    let paths: Vec<_> =
        lines.iter().filter_map(|line| Some((line.name, locate(line, folders, findings)?))).collect();
    let mut scripts = HashMap::new();
    let mut clients = Vec::new();
    for (name, script_path) in paths {
        let identity = script_path.canonicalize().unwrap_or_else(|_| script_path.clone());
        let script = scripts.entry(identity).or_insert_with(|| {
            let script = Script::load(&script_path);
            findings.include(script.as_ref().map(|script| script.warnings.clone()).map_err(Problems::clone));
            script.ok().map(Arc::new)
        });
        clients.extend(script.clone().map(|script| Client { name: name.to_owned(), script_path, script }));
    }
    clients
}

fn locate(client: &ClientLine, folders: &Folders, findings: &mut Findings) -> Option<PathBuf> {
    let ClientLine { line, script, .. } = *client;
    let written = script.text;
    match folders.find(written) {
        Some(Found::AsWritten(path)) => Some(path),
        Some(Found::ByTrailingParts(path)) => {
            let cause = format!("`{written}` is not on this machine, so `{}` is used", path.display());
            findings.warning(line, script.flaw(cause));
            Some(path)
        }
        None => {
            let places = folders.describe();
            let help = format!(
                "it was looked for, with and without `.txt`, in {places}; `--scripts DIR` adds a folder"
            );
            findings.error(line, script.flaw(format!("cannot find the script `{written}`")).help(help));
            None
        }
    }
}
