//! A whole scenario: a configuration, its scripts, and what is in force in each slot.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use jiff::civil::Time;

use crate::cluster::{Cluster, Tier};
use crate::configuration::{ClientLine, Configuration, RunOptions, Schedule, Scope, State};
use crate::expectation::Expectation;
use crate::lines::{self, Lines};
use crate::lookup::{Folders, Found};
use crate::problem::{Findings, Problem, Problems};
use crate::released::Script;
use crate::script::Program;
use crate::slot::{Crash, LinkFault, SlotPlan};

/// A client, as far as release 0.1.0 could describe one. [`ScriptedClient`] has all of it.
#[derive(Clone, Debug)]
pub struct Client {
    /// The client's name, which is safe as the name of a file and differs from every server's.
    pub name: String,
    /// Where the client's script was found. The path may be relative to the working folder.
    pub script_path: PathBuf,
    /// The `T`, `W` and `S` lines of the client's script that have no variables. Other clients may share them.
    pub script: Arc<Script>,
}

/// A client, its script and its TMs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ScriptedClient {
    /// The client's name, which is safe as the name of a file and differs from every server's.
    pub name: String,
    /// The client's script, which other clients may share.
    pub program: Arc<Program>,
    /// The TM at which the client starts: that of its `V` line, or else the one whose turn it is.
    pub first_tm: String,
    /// Whether the client uses no TM but its first.
    pub is_pinned: bool,
    /// Whether any `N` line names the client.
    pub is_in_split: bool,
    /// Whether the client has a `V` line.
    pub(crate) has_via: bool,
}

/// A configuration and its scripts, all checked.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// The servers, with their hosts as written.
    pub cluster: Cluster,
    /// The clients, in the order of their `P` lines. There may be none.
    pub clients: Vec<Client>,
    /// The same clients, with every line of their scripts.
    pub scripted_clients: Vec<ScriptedClient>,
    /// The `E` lines.
    pub expectations: Vec<Expectation>,
    /// What the `O` lines say.
    pub options: RunOptions,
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
        let Configuration {
            processes,
            slot_count,
            slot_length,
            wall_time,
            schedule,
            vias,
            expectations,
            options,
        } = Configuration::read(&lines, Scope::Everything, &mut findings);
        let loaded =
            load_clients(&processes.clients, &Folders::new(config, script_dirs), slot_count, &mut findings);
        let warnings = findings.finish()?;
        let cluster = processes.into_cluster();
        let in_splits = schedule.names_in_splits();
        let scripted_clients =
            loaded.iter().zip(cluster.tier(Tier::Tm).cycle()).map(|((client, program), tm)| {
                let via = vias.get(client.name.as_str());
                ScriptedClient {
                    name: client.name.clone(),
                    program: program.clone(),
                    first_tm: via.map_or(&tm.name, |via| &via.tm).clone(),
                    is_pinned: via.is_some_and(|via| via.is_only),
                    is_in_split: in_splits.contains(client.name.as_str()),
                    has_via: via.is_some(),
                }
            });
        Ok(Scenario {
            scripted_clients: scripted_clients.collect(),
            cluster,
            clients: loaded.into_iter().map(|(client, _)| client).collect(),
            expectations,
            options,
            slot_count: slot_count.expect("a missing or broken S line is an error"),
            slot_length: slot_length.expect("a missing or broken D line is an error"),
            wall_time,
            warnings,
            schedule,
        })
    }

    /// This scenario with the `F`, `L`, `N` and `X` lines of `faults` in place of its own.
    pub fn with_faults(&self, faults: &str) -> Result<Scenario, Problems> {
        let clients =
            String::from_iter(self.scripted_clients.iter().map(|it| format!("P {} C script\n", it.name)));
        let text = format!("{faults}\n{}{clients}S {}\nD 1\n", self.cluster, self.slot_count);
        let name = Path::new("faults");
        let (lines, mut findings) = (Lines::new(name, text.as_bytes()), Findings::new(name));
        let lines = lines.collect::<Result<Vec<_>, _>>()?;
        let schedule = Configuration::read(&lines, Scope::Everything, &mut findings).schedule;
        let (in_splits, mut scripted_clients) = (schedule.names_in_splits(), self.scripted_clients.clone());
        scripted_clients
            .iter_mut()
            .for_each(|client| client.is_in_split = in_splits.contains(client.name.as_str()));
        findings.finish().map(|_| Scenario { schedule, scripted_clients, ..self.clone() })
    }

    /// What is in force in a slot: the crashes that the `F` lines so far have left, and all else of the slot's own
    /// lines. Before the first `F` line, every server is up.
    pub fn slot(&self, slot: u32) -> SlotPlan {
        let Schedule { faults, links, splits, crashes } = &self.schedule;
        let name = |index: usize| self.cluster.servers[index].name.clone();
        let (latest, own) = (faults.range(..=slot).next_back().map(|(_, faults)| faults), faults.get(&slot));
        let in_state = |states: Option<&Vec<Option<State>>>, wanted| {
            let states = states.into_iter().flatten().enumerate();
            states.filter(|&(_, &state)| state == Some(wanted)).map(|(index, _)| name(index)).collect()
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
            started: in_state(own.map(|it| &it.states), State::Normal),
            crashed: in_state(latest.map(|it| &it.states), State::Crashed),
            frozen: in_state(own.map(|it| &it.states), State::Frozen),
            splits: splits.get(&slot).cloned().unwrap_or_default(),
            suspicions: suspicions.map(|&(first, second)| (name(first), name(second))).collect(),
            link_faults: link_faults.collect(),
            crashes: crashes.map(|crash| Crash { server: name(crash.server), point: crash.point }).collect(),
        }
    }

    /// The slots that have an `F`, `L`, `N` or `X` line, in order.
    pub fn scripted_slots(&self) -> impl Iterator<Item = SlotPlan> {
        let Schedule { faults, links, splits, crashes } = &self.schedule;
        let slots: BTreeSet<_> =
            faults.keys().chain(links.keys()).chain(splits.keys()).chain(crashes.keys()).collect();
        slots.into_iter().map(|&slot| self.slot(slot))
    }
}

/// Each script is read once, so that its problems are reported once however many clients share it.
fn load_clients(
    lines: &[ClientLine],
    folders: &Folders,
    slot_count: Option<u32>,
    findings: &mut Findings,
) -> Vec<(Client, Arc<Program>)> {
    let paths: Vec<_> =
        lines.iter().filter_map(|line| Some((line.name, locate(line, folders, findings)?))).collect();
    let mut scripts = HashMap::new();
    let mut clients = Vec::new();
    for (name, script_path) in paths {
        let identity = script_path.canonicalize().unwrap_or_else(|_| script_path.clone());
        let script = scripts.entry(identity).or_insert_with(|| {
            let program = Program::load(&script_path);
            let warnings = |it: &Program| {
                it.warnings()
                    .iter()
                    .cloned()
                    .chain(slot_count.and_then(|last| it.endless_wait(last)))
                    .collect()
            };
            findings.include(program.as_ref().map(warnings).map_err(Problems::clone));
            program.ok().map(|program| (Arc::new(Script::within(&program)), Arc::new(program)))
        });
        let client = |(script, program)| (Client { name: name.to_owned(), script_path, script }, program);
        clients.extend(script.clone().map(client));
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
