//! A whole scenario: a configuration, its scripts, and what is in force in each slot.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use jiff::civil::Time;

use crate::cluster::Cluster;
use crate::configuration::{ClientLine, Configuration, Faults, Schedule, Scope, State};
use crate::lines;
use crate::lookup::{Folders, Found};
use crate::problem::{Findings, Problem, Problems};
use crate::script::Script;
use crate::slot::{Crash, LinkFault, SlotPlan};

/// A scripted client.
#[derive(Clone, Debug)]
pub struct Client {
    /// The client's name, which is safe as the name of a file and differs from every server's.
    pub name: String,
    /// Where the client's script was found. The path may be relative to the working folder.
    pub script_path: PathBuf,
    /// The client's script, which other clients may share.
    pub script: Arc<Script>,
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

    /// What is in force in a slot: the crashes of the latest `F` line so far, and all else of the slot's own
    /// lines. Before the first `F` line, every server is up.
    pub fn slot(&self, slot: u32) -> SlotPlan {
        let Schedule { faults, links, crashes } = &self.schedule;
        let name = |index: usize| self.cluster.servers[index].name.clone();
        let (latest, own) = (faults.range(..=slot).next_back().map(|(_, faults)| faults), faults.get(&slot));
        let in_state = |faults: Option<&Faults>, wanted| {
            let states = faults.into_iter().flat_map(|faults| &faults.states).enumerate();
            states.filter(|&(_, &state)| state == wanted).map(|(index, _)| name(index)).collect()
        };
        let suspicions = own.into_iter().flat_map(|faults| &faults.suspicions);
        let link_faults = links.get(&slot).into_iter().flatten().map(|link| LinkFault {
            from: link.from.map(name),
            to: link.to.map(name),
            loss_percent: link.loss_percent,
            delay: link.delay,
        });
        let crashes = crashes.get(&slot).into_iter().flatten();
        SlotPlan {
            slot,
            has_states: own.is_some(),
            crashed: in_state(latest, State::Crashed),
            frozen: in_state(own, State::Frozen),
            suspicions: suspicions.map(|&(first, second)| (name(first), name(second))).collect(),
            link_faults: link_faults.collect(),
            crashes: crashes.map(|crash| Crash { server: name(crash.server), point: crash.point }).collect(),
        }
    }

    /// The slots that have an `F`, `L` or `X` line, in order.
    pub fn scripted_slots(&self) -> impl Iterator<Item = SlotPlan> {
        let Schedule { faults, links, crashes } = &self.schedule;
        let slots: BTreeSet<_> = faults.keys().chain(links.keys()).chain(crashes.keys()).collect();
        slots.into_iter().map(|&slot| self.slot(slot))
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
