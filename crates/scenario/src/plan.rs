//! What a run of a scenario would do, as text and as JSON.
//!
//! Servers are shown where a run would put them. Nothing is bound, so a port that a run would replace is
//! shown as written, with a warning.

use std::fmt;

use dadtkv_core::majority;
use serde::{Serialize, Serializer};
use serde_json::{Map, Value, json};

use crate::cluster::{Relocation, Server, Tier};
use crate::limits;
use crate::problem::{counted, escaped, shortened};
use crate::scenario::Scenario;
use crate::script::Command;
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
        let Scenario { cluster, clients, .. } = self.scenario;
        writeln!(f, "{}", counted(clients.len(), "client"))?;
        for (client, first) in clients.iter().zip(cluster.tier(Tier::Tm).cycle()) {
            let path = escaped(&client.script_path.to_string_lossy());
            writeln!(f, "  {} runs {path}, starting at {}", client.name, first.name)?;
            let commands = &client.script.commands;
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
        let works = |server: &&Server| !plan.is_crashed(&server.name) && !plan.is_frozen(&server.name);
        let lacks_majority =
            |servers: Vec<&Server>| servers.iter().copied().filter(works).count() < majority(servers.len());
        for (partition, tms) in self.scenario.cluster.partitions() {
            let place = partition.map(|name| format!(" in partition {name}")).unwrap_or_default();
            faults.extend(lacks_majority(tms).then(|| format!("no majority of TMs{place}")));
        }
        let lms = self.scenario.cluster.tier(Tier::Lm).collect();
        faults.extend(lacks_majority(lms).then(|| "no majority of LMs".to_owned()));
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
            warnings: &'a [String],
        }

        #[derive(Serialize)]
        struct ClientJson<'a> {
            name: &'a str,
            #[serde(serialize_with = "serialize_commands")]
            commands: &'a [Command],
        }

        let Scenario { clients, slot_count, slot_length, wall_time, .. } = self.scenario;
        let clients = clients.iter();
        PlanJson {
            servers: self.servers.iter().map(server_json).collect(),
            clients: clients.map(|it| ClientJson { name: &it.name, commands: &it.script.commands }).collect(),
            slot_count: *slot_count,
            slot_ms: slot_length.as_millis(),
            wall_time: wall_time.map(|time| time.to_string()),
            slots: self.scenario.scripted_slots().filter(|plan| plan.has_states).collect(),
            link_faults: self.scenario.scripted_slots().flat_map(link_faults_json).collect(),
            crash_points: self.scenario.scripted_slots().flat_map(crash_points_json).collect(),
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

/// One command at a time, since many clients may share a long script.
fn serialize_commands<S: Serializer>(commands: &[Command], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(commands.iter().map(|command| match command {
        Command::Transact(transaction) => {
            let writes = crate::puts(transaction);
            let writes: Map<_, _> =
                writes.map(|(key, value)| (key.as_str().to_owned(), value.as_integer().into())).collect();
            json!({ "reads": transaction.reads, "writes": writes })
        }
        Command::Wait(duration) => json!({ "waitMs": duration.as_millis() }),
        Command::Status => json!({ "status": true }),
    }))
}
