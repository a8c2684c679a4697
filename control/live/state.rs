//! What the live page shows. The servers are asked only while someone looks, and once for all who do. Each is asked on
//! its own, so that a silent one holds up neither the page nor the others' rows.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use dadtkv_client::{Status, StatusQuery, TierStatus, TmStatus, Trouble};
use futures_util::future::join_all;
use serde_json::{Value as Json, json};
use tokio::task::JoinHandle;

use crate::member::Lms;
use crate::target::Contact;

/// How long an answer is given again, and how long a request for the state waits for new ones.
const FRESH: Duration = Duration::from_millis(250);
/// How long a server may owe an answer before its last one is no longer shown.
const SILENCE: Duration = Duration::from_millis(500);
const SHOWN_LEASES: u64 = 12;
const SHOWN_NEWS: usize = 30;

pub(super) struct Watcher {
    contacts: Vec<Contact>,
    lms: Lms,
    /// Tells this cluster from a later one whose page has the same port.
    id: u64,
    started_at: Instant,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    /// What is known of each contact.
    servers: Vec<Server>,
    removed: BTreeSet<String>,
    is_listing_members: bool,
    /// The latest first, each with its milliseconds from the start.
    news: VecDeque<(u128, String)>,
}

#[derive(Clone, Default)]
struct Server {
    /// How the latest question ended, and when.
    answer: Option<(Instant, Result<Status, Trouble>)>,
    is_asked: bool,
    /// When the first question was asked that has had no answer.
    owed_since: Option<Instant>,
}

impl Server {
    fn silent_since(&self) -> Option<Instant> {
        let has_recent = self.answer.as_ref().is_some_and(|(at, _)| at.elapsed() < 2 * SILENCE);
        self.owed_since.filter(|since| since.elapsed() >= SILENCE || !has_recent)
    }

    fn status(&self) -> Option<&Status> {
        self.answer.as_ref().filter(|_| self.silent_since().is_none())?.1.as_ref().ok()
    }

    fn tm(&self) -> Option<&TmStatus> {
        if let TierStatus::Tm(tm) = &self.status()?.tier { Some(tm) } else { None }
    }
}

/// The entries that some TM of its partition has applied, and it has not.
fn lag(tm: &TmStatus, servers: &[Server]) -> u64 {
    let mut most = BTreeMap::new();
    for (log, &length) in servers
        .iter()
        .filter_map(Server::tm)
        .filter(|it| it.partition == tm.partition)
        .flat_map(|it| &it.applied)
    {
        most.entry(log).and_modify(|most| *most = length.max(*most)).or_insert(length);
    }
    most.into_iter().map(|(log, length)| length - tm.applied.get(log).unwrap_or(&0)).sum()
}

impl Watcher {
    pub(super) fn new(contacts: Vec<Contact>) -> Self {
        let known =
            Mutex::new(Known { servers: vec![Server::default(); contacts.len()], ..Known::default() });
        Watcher { lms: Lms::new(&contacts), contacts, id: rand::random(), started_at: Instant::now(), known }
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn milliseconds(&self, at: Instant) -> u128 {
        (at - self.started_at).as_millis()
    }

    pub(super) fn tell(&self, line: String) {
        let news = &mut self.known().news;
        news.push_front((self.started_at.elapsed().as_millis(), line));
        news.truncate(SHOWN_NEWS);
    }

    pub(super) fn handle_removed(&self, name: &str) {
        if self.known().removed.insert(name.to_owned()) {
            self.tell(format!("{name} was removed from the cluster"));
        }
    }

    /// The text of `state.json`.
    pub(super) async fn state(self: &Arc<Self>) -> String {
        drop(tokio::time::timeout(FRESH, join_all(self.ask())).await);
        let known = self.known();
        let servers =
            self.contacts.iter().zip(&known.servers).map(|(contact, it)| self.describe(contact, it, &known));
        let slot = known.servers.iter().filter_map(|server| Some(server.status()?.slot)).max().unwrap_or(0);
        let (cluster, at) = (format!("{:x}", self.id), self.milliseconds(Instant::now()));
        json!({"cluster": cluster, "at": at, "slot": slot, "servers": Json::from_iter(servers), "news": known.news})
            .to_string()
    }

    /// Asks each server that has no question open, and whose last answer is no longer fresh.
    fn ask(self: &Arc<Self>) -> Vec<JoinHandle<()>> {
        let (mut known, mut tasks) = (self.known(), Vec::new());
        let Known { servers, removed, is_listing_members, .. } = &mut *known;
        for (place, server) in servers.iter_mut().enumerate() {
            if server.is_asked || server.answer.as_ref().is_some_and(|(at, _)| at.elapsed() < FRESH) {
                continue;
            }
            // A server that was down when it was removed cannot say so itself.
            let has_failed = server.answer.as_ref().is_some_and(|(_, answer)| answer.is_err());
            if has_failed
                && !removed.contains(self.contacts[place].endpoint.name())
                && !std::mem::replace(is_listing_members, true)
            {
                tokio::spawn(self.clone().list_members());
            }
            server.is_asked = true;
            server.owed_since.get_or_insert_with(Instant::now);
            tasks.push(tokio::spawn(self.clone().ask_server(place)));
        }
        tasks
    }

    async fn ask_server(self: Arc<Self>, place: usize) {
        let (endpoint, mut query) = (&self.contacts[place].endpoint, StatusQuery::default());
        query.limit = SHOWN_LEASES;
        let (answer, mut known) = (dadtkv_client::status(endpoint, &query).await, self.known());
        let owed_since = known.servers[place].owed_since.filter(|_| answer == Err(Trouble::Silent));
        if answer.as_ref().is_ok_and(|status| status.ready) && known.servers[place].status().is_none() {
            // A server of that name has been added again.
            known.removed.remove(endpoint.name());
        }
        known.servers[place] = Server { answer: Some((Instant::now(), answer)), is_asked: false, owed_since };
    }

    async fn list_members(self: Arc<Self>) {
        if let Ok(listing) = self.lms.list().await {
            let names = self.contacts.iter().map(|contact| contact.endpoint.name());
            let is_gone = |name: &&str| listing.members.members.iter().all(|member| member.name != *name);
            names.filter(is_gone).for_each(|name| self.handle_removed(name));
        }
        self.known().is_listing_members = false;
    }

    fn describe(&self, contact: &Contact, server: &Server, known: &Known) -> Json {
        let name = contact.endpoint.name();
        let (is_removed, silent_since) = (known.removed.contains(name), server.silent_since());
        let state = match server.status() {
            Some(status) if status.ready => "up",
            _ if is_removed => "removed",
            Some(_) => "not ready",
            None if silent_since.is_some() => "not answering",
            None => "down",
        };
        let mut row = json!({"name": name, "tier": contact.tier, "state": state});
        if let Some(since) = silent_since.filter(|_| !is_removed) {
            row["silentSince"] = json!(self.milliseconds(since));
        }
        let Some(Status { suspected, tier, .. }) = server.status() else { return row };
        row["at"] = json!(server.answer.as_ref().map(|(at, _)| self.milliseconds(*at)));
        row["suspected"] = json!(suspected);
        match tier {
            TierStatus::Tm(tm) => {
                row["tm"] = json!({
                    "partition": tm.partition, "keyCount": tm.key_count, "commitCount": tm.commit_count,
                    "lag": lag(tm, &known.servers), "leaseCount": tm.lease_count,
                    "leases": Vec::from_iter(tm.leases.iter().map(ToString::to_string)),
                });
            }
            TierStatus::Lm(lm) => {
                row["lm"] = json!({"leader": lm.leader, "epoch": lm.epoch, "requestCount": lm.request_count})
            }
        }
        row
    }
}
