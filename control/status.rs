//! `control status`: asks every server for its own view.

use std::process::ExitCode;

use dadtkv_client::{Status, StatusQuery, TierStatus, Trouble};
use dadtkv_history::JsonValue;
use dadtkv_scenario::Tier;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

use crate::output::{self, list};
use crate::target::{Contact, Target};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    target: Target,
    /// The most items in each list
    #[arg(long, default_value_t = 100)]
    limit: u64,
    /// Print the views as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let views = survey(&arguments.target.contacts()?, arguments.limit).await;
    match arguments.json {
        true => output::print(output::json(&views.iter().map(View::to_json).collect::<Json>())?)?,
        false => output::print(table(&rows(&views)))?,
    };
    Ok(ExitCode::SUCCESS)
}

/// What one server said, or why it said nothing.
pub(crate) struct View {
    /// The name by which the server was asked.
    pub(crate) asked_as: String,
    pub(crate) tier: Option<Tier>,
    pub(crate) status: Result<Status, Trouble>,
}

/// A view in words.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Row {
    pub(crate) name: String,
    pub(crate) text: String,
    /// For a server that gave no answer, the slot that the others gave, or 0.
    pub(crate) missed_slot: Option<u32>,
}

/// Asks all `contacts` at once.
pub(crate) async fn survey(contacts: &[Contact], limit: u64) -> Vec<View> {
    let mut query = StatusQuery::default();
    query.limit = limit;
    let ask = async |contact: &Contact| {
        contact.endpoint.resolve().await;
        let status = dadtkv_client::status(&contact.endpoint, &query).await;
        View { asked_as: contact.endpoint.name().to_owned(), tier: contact.tier, status }
    };
    join_all(contacts.iter().map(ask)).await
}

/// The latest slot that a server gave, if any answered.
pub(crate) fn latest_slot(views: &[View]) -> Option<u32> {
    views.iter().filter_map(|view| Some(view.status.as_ref().ok()?.slot)).max()
}

pub(crate) fn rows(views: &[View]) -> Vec<Row> {
    let row = |view: &View| Row {
        name: view.name().escape_debug().to_string(),
        text: view.summary() + &view.release().map(|it| format!("; {it}")).unwrap_or_default(),
        missed_slot: view.status.is_err().then(|| latest_slot(views).unwrap_or(0)),
    };
    views.iter().map(row).collect()
}

/// One line for each server.
pub(crate) fn table(rows: &[Row]) -> String {
    let width = rows.iter().map(|row| row.name.chars().count()).max().unwrap_or(0);
    let line = |Row { name, text, missed_slot }: &Row| match missed_slot {
        Some(slot @ 1..) => format!("{name:width$}  {text}; slot {slot}"),
        _ => format!("{name:width$}  {text}"),
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

impl View {
    pub(crate) fn name(&self) -> &str {
        self.status.as_ref().map_or(&self.asked_as, |status| &status.name)
    }

    pub(crate) fn summary(&self) -> String {
        let status = match &self.status {
            Ok(status) => status,
            Err(trouble) => return format!("crashed: it {trouble}"),
        };
        let mut parts = vec![if status.ready { "up" } else { "up, but not ready" }.to_owned()];
        if status.slot > 0 {
            parts.push(format!("slot {}", status.slot));
        }
        if !status.suspected.is_empty() {
            parts.push(format!("suspects {}", status.suspected.join(", ")));
        }
        match &status.tier {
            TierStatus::Tm(tm) => {
                parts.extend(tm.partition.iter().map(|name| format!("partition {}", name.escape_debug())));
                parts.extend(tm.restoring.then(|| "has part of a backup".to_owned()));
                let items = tm.items.iter().map(|(key, value)| format!("{key} = {}", value.brief()));
                parts.push(if tm.key_count == 0 { "no keys".to_owned() } else { list(items, tm.key_count) });
                if tm.lease_count > 0 {
                    parts.push(format!("holds {}", list(&tm.leases, tm.lease_count)));
                }
                if tm.range_lease_count > 0 {
                    parts.push(format!("range leases: {}", list(&tm.range_leases, tm.range_lease_count)));
                }
                let undecided = tm.undecided.iter().map(|it| {
                    let state = it.state.map_or("unknown".to_owned(), |state| state.to_string());
                    format!("{} ({state}, home {})", it.id, it.home.escape_debug())
                });
                if tm.undecided_count > 0 {
                    parts.push(format!("undecided: {}", list(undecided, tm.undecided_count)));
                }
            }
            TierStatus::Lm(lm) => {
                parts.push(
                    lm.leader.as_ref().map_or("no leader".to_owned(), |leader| format!("{leader} leads")),
                );
                parts.push(format!("epoch {}", lm.epoch));
                let requests =
                    lm.requests.iter().map(|it| format!("{} for ({})", it.tm, list(&it.keys, it.key_count)));
                if lm.request_count > 0 {
                    parts.push(format!("waiting: {}", list(requests, lm.request_count)));
                }
            }
        }
        parts.join("; ")
    }

    /// The server's release and format levels, if it answered.
    fn release(&self) -> Option<String> {
        let Status { version, supported_level, format_level, .. } = self.status.as_ref().ok()?;
        let mut text = format!("version {}, format level {format_level}", version.escape_debug());
        if supported_level != format_level {
            text += &format!(" (supports {supported_level})");
        }
        Some(text)
    }

    fn to_json(&self) -> Json {
        let Ok(status) = &self.status else {
            return json!({"instanceId": self.name(), "type": self.tier, "state": "C"});
        };
        let Status { name, slot, suspected, ready, version, supported_level, format_level, tier, .. } =
            status;
        match tier {
            TierStatus::Tm(tm) => {
                let item = |(key, value): &(_, dadtkv_client::Value)| json!({"key": key, "value": JsonValue(value.clone())});
                let undecided = tm.undecided.iter().map(|it| {
                    json!({"id": it.id.to_string(), "state": it.state.map(|it| it.to_string()), "home": it.home})
                });
                json!({
                    "instanceId": name, "type": "TM", "state": "N", "currentTimeSlot": slot, "suspected": suspected,
                    "keyCount": tm.key_count, "currentState": tm.items.iter().map(item).collect::<Json>(),
                    "leaseCount": tm.lease_count, "leases": tm.leases, "rangeLeaseCount": tm.range_lease_count,
                    "rangeLeases": tm.range_leases.iter().map(|it| json!({"start": it.start(), "end": it.end()})).collect::<Json>(),
                    "applied": tm.applied, "ready": ready,
                    "partition": tm.partition, "undecidedCount": tm.undecided_count,
                    "undecided": undecided.collect::<Json>(), "storeBytes": tm.store_bytes, "restoring": tm.restoring,
                    "version": version, "supportedLevel": supported_level, "formatLevel": format_level,
                })
            }
            TierStatus::Lm(lm) => {
                let requests = lm
                    .requests
                    .iter()
                    .map(|it| json!({"id": it.tm, "keys": it.keys, "keyCount": it.key_count}));
                json!({
                    "instanceId": name, "type": "LM", "state": "N", "currentTimeSlot": slot, "suspected": suspected,
                    "leader": lm.leader, "currentEpoch": lm.epoch, "currentLeasesRequests": lm.request_count,
                    "leaseRequests": requests.collect::<Json>(), "ready": ready,
                    "version": version, "supportedLevel": supported_level, "formatLevel": format_level,
                })
            }
        }
    }
}
