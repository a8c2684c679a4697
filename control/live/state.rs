//! What the live page shows. The servers are asked only while someone looks, and once for all who do.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use dadtkv_client::{Status, TierStatus, TmStatus, Trouble};
use serde_json::{Value as Json, json};

use crate::status::{self, View};
use crate::target::Contact;

/// How long an answer is given again.
const FRESH: Duration = Duration::from_millis(250);
const SHOWN_LEASES: u64 = 12;
const SHOWN_NEWS: usize = 30;

pub(super) struct Watcher {
    contacts: Vec<Contact>,
    started_at: Instant,
    /// The latest first, each with its milliseconds from the start.
    news: Mutex<VecDeque<(u128, String)>>,
    last: tokio::sync::Mutex<Option<(Instant, String)>>,
}

fn tm_of(view: &View) -> Option<&TmStatus> {
    if let Ok(Status { tier: TierStatus::Tm(tm), .. }) = &view.status { Some(tm) } else { None }
}

/// The entries that some TM of its partition has applied, and it has not.
fn lag(tm: &TmStatus, views: &[View]) -> u64 {
    let mut most = BTreeMap::new();
    for (log, &length) in
        views.iter().filter_map(tm_of).filter(|it| it.partition == tm.partition).flat_map(|it| &it.applied)
    {
        most.entry(log).and_modify(|most| *most = length.max(*most)).or_insert(length);
    }
    most.into_iter().map(|(log, length)| length - tm.applied.get(log).unwrap_or(&0)).sum()
}

fn describe(contact: &Contact, view: &View, views: &[View]) -> Json {
    let state = match &view.status {
        Ok(status) if status.ready => "up",
        Ok(_) => "not ready",
        Err(Trouble::Silent) => "not answering",
        Err(_) => "down",
    };
    let mut server = json!({"name": contact.endpoint.name(), "tier": contact.tier, "state": state});
    if let Ok(Status { suspected, tier, .. }) = &view.status {
        server["suspected"] = json!(suspected);
        match tier {
            TierStatus::Tm(tm) => {
                server["tm"] = json!({
                    "partition": tm.partition, "keyCount": tm.key_count, "commitCount": tm.commit_count, "lag": lag(tm, views),
                    "leases": Vec::from_iter(tm.leases.iter().map(ToString::to_string)), "leaseCount": tm.lease_count,
                });
            }
            TierStatus::Lm(lm) => {
                server["lm"] =
                    json!({"leader": lm.leader, "epoch": lm.epoch, "requestCount": lm.request_count})
            }
        }
    }
    server
}

impl Watcher {
    pub(super) fn new(contacts: Vec<Contact>) -> Self {
        Watcher { contacts, started_at: Instant::now(), news: Mutex::default(), last: Default::default() }
    }

    pub(super) fn tell(&self, line: String) {
        let mut news = self.news.lock().unwrap_or_else(PoisonError::into_inner);
        news.push_front((self.started_at.elapsed().as_millis(), line));
        news.truncate(SHOWN_NEWS);
    }

    /// The text of `state.json`.
    pub(super) async fn state(&self) -> String {
        let mut last = self.last.lock().await;
        if let Some((_, state)) = last.as_ref().filter(|(made_at, _)| made_at.elapsed() < FRESH) {
            return state.clone();
        }
        let (at, views) =
            (self.started_at.elapsed().as_millis(), status::survey(&self.contacts, SHOWN_LEASES).await);
        let servers = self.contacts.iter().zip(&views).map(|(contact, view)| describe(contact, view, &views));
        let slot = views.iter().filter_map(|view| Some(view.status.as_ref().ok()?.slot)).max();
        let news = self.news.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let state =
            json!({"at": at, "slot": slot.unwrap_or(0), "servers": Json::from_iter(servers), "news": news});
        last.insert((Instant::now(), state.to_string())).1.clone()
    }
}
