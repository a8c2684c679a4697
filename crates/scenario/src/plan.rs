//! What a run of a scenario would do, as text and as JSON.
//!
//! Servers are shown where a run would put them. Nothing is bound, so a port that a run would replace is
//! shown as written, with a warning.

use std::fmt;

use serde::{Serialize, Serializer};
use serde_json::{Map, Value, json};

use crate::cluster::{Relocation, Server};
use crate::limits;
use crate::problem::{counted, escaped, shortened};
use crate::scenario::{Scenario, ScriptedClient};
use crate::script::{Command, ProgramLine};
use crate::slot::SlotPlan;

/// A view of a scenario. It displays for people, and serializes as the JSON of `control check`.
pub struct Plan<'a> {
    scenario: &'a Scenario,
    servers: Vec<Server>,
    warnings: Vec<String>,
}

impl<'a> Plan<'a> {
    /// The plan of a scenario.
    pub fn new(scenario: &'a Scenario) -> Self {
        let Relocation { servers, notice, .. } = scenario.cluster.relocation();
        let warnings = scenario.warnings.iter().map(ToString::to_string).chain(notice).collect();
        Plan { scenario, servers, warnings }
    }

    fn write_servers(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", counted(self.servers.len(), "server"))?;
        let width = self.servers.iter().map(|server| server.name.chars().count()).max().unwrap_or(0);
        for server in &self.servers {
            let partition = server.partition.as_ref().map(|name| format!("  partition {name}"));
            let (name, tier, url) = (&server.name, server.tier, server.url());
            writeln!(f, "  {name:width$}  {tier}  {url}{}", partition.unwrap_or_default())?;
        }
        Ok(())
    }

    fn write_clients(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Scenario { clients, scripted_clients, .. } = self.scenario;
        writeln!(f, "{}", counted(clients.len(), "client"))?;
        for (client, ScriptedClient { program, first_tm, is_pinned, .. }) in
            clients.iter().zip(scripted_clients)
        {
            let path = escaped(&client.script_path.to_string_lossy());
            let place = if *is_pinned { "only" } else { "starting" };
            writeln!(f, "  {} runs {path}, {place} at {first_tm}", client.name)?;
            let commands = program.lines();
            for command in commands.iter().take(limits::PLAN_COMMANDS) {
                let text = shortened(&command.to_string(), 2 * limits::EXCERPT_CHARACTERS);
                writeln!(f, "    {}", escaped(&text))?;
            }
            if commands.len() > limits::PLAN_COMMANDS {
                writeln!(f, "    and {} more", commands.len() - limits::PLAN_COMMANDS)?;
            }
        }
        Ok(())
    }

    /// Slots in a row that have the same faults share a line.
    fn write_slots(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Scenario { slot_count, slot_length, wall_time, .. } = *self.scenario;
        write!(f, "{} of {} ms", counted(slot_count as usize, "slot"), slot_length.as_millis())?;
        if let Some(time) = wall_time {
            write!(f, ", from {time} with --at-wall-time")?;
        }
        // Faults change only in a slot that has lines of its own, and after it.
        let changes = self.scenario.scripted_slots().flat_map(|plan| [plan.slot, plan.slot + 1]);
        let mut changes = changes.filter(|&slot| slot <= slot_count);
        let mut first = 1;
        while first <= slot_count {
            let faults = self.describe(&self.scenario.slot(first));
            let next = changes.find(|&slot| self.describe(&self.scenario.slot(slot)) != faults);
            let last = next.map_or(slot_count, |next| next - 1);
            let slots = if first == last { format!("{first}") } else { format!("{first}-{last}") };
            write!(f, "\n  {slots:7} {faults}")?;
            first = last + 1;
        }
        Ok(())
    }

    fn describe(&self, plan: &SlotPlan) -> String {
        let mut faults = Vec::new();
        if !plan.crashed.is_empty() {
            faults.push(format!("{} crashed", plan.crashed.join(", ")));
        }
        if !plan.frozen.is_empty() {
            faults.push(format!("{} frozen", plan.frozen.join(", ")));
        }
        faults.extend(plan.splits.iter().map(|split| format!("the network is split into {split}")));
        let works = |name: &str| !plan.is_crashed(name) && !plan.is_frozen(name);
        for (tier, partition) in plan.without_quorum(&self.scenario.cluster, works) {
            let place = partition.map(|name| format!(" in partition {name}")).unwrap_or_default();
            faults.push(format!("no majority of {tier}s{place}"));
        }
        faults.extend(plan.suspicions.iter().map(|(first, second)| format!("{first} suspects {second}")));
        faults.extend(plan.link_faults.iter().map(ToString::to_string));
        faults.extend(plan.crashes.iter().map(ToString::to_string));
        if faults.is_empty() { "no faults".to_owned() } else { faults.join("; ") }
    }
}

impl fmt::Display for Plan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_servers(f)?;
        self.write_clients(f)?;
        self.write_slots(f)?;
        let Scenario { expectations, options, .. } = self.scenario;
        if !expectations.is_empty() {
            write!(f, "\n{}", counted(expectations.len(), "expectation"))?;
        }
        for expectation in expectations {
            write!(
                f,
                "\n  {}",
                escaped(&shortened(&expectation.to_string(), 2 * limits::EXCERPT_CHARACTERS))
            )?;
        }
        options
            .to_string()
            .lines()
            .try_for_each(|line| write!(f, "\noption: {}", line.trim_start_matches("O ")))?;
        self.warnings.iter().try_for_each(|warning| write!(f, "\nwarning: {warning}"))
    }
}

impl Serialize for Plan<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct PlanJson<'a> {
            servers: Vec<Value>,
            clients: Vec<ClientJson<'a>>,
            slot_count: u32,
            slot_ms: u128,
            #[serde(skip_serializing_if = "Option::is_none")]
            wall_time: Option<String>,
            slots: Vec<SlotPlan>,
            #[serde(skip_serializing_if = "Vec::is_empty")]
            link_faults: Vec<Value>,
            #[serde(skip_serializing_if = "Vec::is_empty")]
            crash_points: Vec<Value>,
            #[serde(skip_serializing_if = "Vec::is_empty")]
            splits: Vec<Value>,
            #[serde(skip_serializing_if = "Vec::is_empty")]
            expectations: Vec<String>,
            #[serde(skip_serializing_if = "Option::is_none")]
            seed: Option<u64>,
            #[serde(skip_serializing_if = "Option::is_none")]
            epochs: Option<&'static str>,
            #[serde(rename = "break", skip_serializing_if = "Option::is_none")]
            broken: Option<&'static str>,
            warnings: &'a [String],
        }

        #[derive(Serialize)]
        struct ClientJson<'a> {
            name: &'a str,
            #[serde(skip_serializing_if = "Option::is_none")]
            via: Option<&'a str>,
            #[serde(skip_serializing_if = "std::ops::Not::not")]
            only: bool,
            #[serde(serialize_with = "serialize_commands")]
            commands: &'a [ProgramLine],
        }

        let Scenario { scripted_clients, slot_count, slot_length, wall_time, expectations, options, .. } =
            self.scenario;
        let clients = scripted_clients.iter().map(|it| ClientJson {
            name: &it.name,
            via: it.has_via.then_some(&it.first_tm),
            only: it.is_pinned,
            commands: it.program.lines(),
        });
        PlanJson {
            servers: self.servers.iter().map(server_json).collect(),
            clients: clients.collect(),
            slot_count: *slot_count,
            slot_ms: slot_length.as_millis(),
            wall_time: wall_time.map(|time| time.to_string()),
            slots: self.scenario.scripted_slots().filter(|plan| plan.has_states).collect(),
            link_faults: self.scenario.scripted_slots().flat_map(link_faults_json).collect(),
            crash_points: self.scenario.scripted_slots().flat_map(crash_points_json).collect(),
            splits: self.scenario.scripted_slots().flat_map(splits_json).collect(),
            expectations: expectations.iter().map(ToString::to_string).collect(),
            seed: options.seed,
            epochs: options.per_slot_epochs.then_some("per-slot"),
            broken: options.broken.map(|it| it.name()),
            warnings: &self.warnings,
        }
        .serialize(serializer)
    }
}

fn server_json(server: &Server) -> Value {
    let mut json = json!({ "name": server.name, "type": server.tier, "url": server.url() });
    if let Some(partition) = &server.partition {
        json["partition"] = json!(partition);
    }
    json
}

fn link_faults_json(SlotPlan { slot, link_faults, .. }: SlotPlan) -> impl Iterator<Item = Value> {
    link_faults.into_iter().map(move |fault| {
        let [from, to] = [&fault.from, &fault.to].map(|end| end.as_deref().unwrap_or("*"));
        let delay_ms = fault.delay.as_millis() as u64;
        json!({ "slot": slot, "from": from, "to": to, "lossPercent": fault.loss_percent, "delayMs": delay_ms })
    })
}

fn crash_points_json(SlotPlan { slot, crashes, .. }: SlotPlan) -> impl Iterator<Item = Value> {
    crashes.into_iter().map(move |it| json!({ "slot": slot, "server": it.server, "point": it.point.name() }))
}

fn splits_json(SlotPlan { slot, splits, .. }: SlotPlan) -> impl Iterator<Item = Value> {
    splits.into_iter().map(move |split| json!({ "slot": slot, "groups": split.groups() }))
}

/// One command at a time, since many clients may share a long script.
fn serialize_commands<S: Serializer>(lines: &[ProgramLine], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(lines.iter().map(|line| match line.command() {
        Some(Command::Transact(transaction)) => {
            let writes = crate::puts(transaction);
            let writes: Map<_, _> =
                writes.map(|(key, value)| (key.as_str().to_owned(), value.as_integer().into())).collect();
            json!({ "reads": transaction.reads, "writes": writes })
        }
        Some(Command::Wait(duration)) => json!({ "waitMs": duration.as_millis() }),
        Some(Command::Status) => json!({ "status": true }),
        None => json!({ "statement": line.to_string() }),
    }))
}
