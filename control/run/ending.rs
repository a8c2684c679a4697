//! What a run asks of the servers once its slots are over.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dadtkv_client::{Key, StatusQuery, TmStatus, Transaction, Value};
use dadtkv_core::{Placement, majority};
use dadtkv_history::{Ending, Record};
use dadtkv_scenario::{Cluster, Server, Tier};

use crate::output;

/// How many keys one call names. Even the longest keys then stay within a transaction's limit.
const KEYS_PER_CALL: usize = 4000;
/// How long the TMs get to catch up with each other.
const PATIENCE: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(25);
/// How many keys a sentence names.
const SHOWN_KEYS: usize = 20;

/// The servers that are alive once the faults are lifted.
pub(super) trait Survivors {
    fn is_alive(&self, server: &str) -> bool;
    fn now(&self) -> Duration;
    async fn sleep(&self, duration: Duration);
    /// Runs a transaction, and gives its call and its end.
    async fn read(&self, transaction: Transaction) -> anyhow::Result<[Record; 2]>;
    async fn ask(&self, tm: &str, query: &StatusQuery) -> anyhow::Result<TmStatus>;
}

/// The TMs that were alive at the end, and the scenario's keys in them.
#[derive(Default)]
pub(super) struct Replicas {
    pub(super) names: Vec<String>,
    /// What the TMs differ in, if they do.
    pub(super) disagreement: Option<String>,
    /// The keys that have a value.
    pub(super) store: Vec<(Key, Value)>,
    /// What transactions read at the end, which includes every acknowledged write.
    pub(super) confirmed: BTreeMap<Key, Option<Value>>,
    /// The keys that a replica has shown, and no transaction could read.
    pub(super) unconfirmed: Vec<Key>,
    /// The keys of which no replica is alive.
    pub(super) unknown: Vec<Key>,
}

impl Replicas {
    /// What is not known of the store, and why.
    pub(super) fn caveats(&self) -> Vec<String> {
        let listed = |keys: &[Key]| output::list(keys.iter().take(SHOWN_KEYS), keys.len() as u64);
        let mut caveats = Vec::new();
        if self.names.is_empty() {
            caveats.push("the store is unknown, since no replica is alive".to_owned());
        } else if !self.unknown.is_empty() {
            caveats.push(format!(
                "unknown, since no replica of their partition is alive: {}",
                listed(&self.unknown)
            ));
        } else if self.confirmed.is_empty() && self.unconfirmed.is_empty() {
            caveats.push("the store is unknown, since no script names a key".to_owned());
        }
        if !self.unconfirmed.is_empty() {
            caveats
                .push(format!("as applied; no transaction could confirm it: {}", listed(&self.unconfirmed)));
        }
        caveats
    }
}

/// The keys among `keys` whose partition's TMs `qualify`.
fn keys_where(cluster: &Cluster, keys: &[Key], qualify: impl Fn(&[&Server]) -> bool) -> Vec<Key> {
    let partitions = cluster.partitions();
    let placement =
        Placement::new(partitions.keys().map(|name| name.unwrap_or_default().to_owned()).collect());
    let qualifies = Vec::from_iter(partitions.values().map(|tms| qualify(tms)));
    keys.iter().filter(|key| qualifies[placement.of_key(key).index()]).cloned().collect()
}

/// Reads those of `keys` that have a quorum of their partition and of the LMs. In the history, that exposes a lost write
/// which no script read again. It also seals the log of a dead holder, whose last commits the replicas could not apply
/// otherwise.
pub(super) async fn read(
    survivors: &impl Survivors,
    cluster: &Cluster,
    keys: &[Key],
) -> anyhow::Result<Vec<[Record; 2]>> {
    let has_quorum = |servers: &[&Server]| {
        servers.iter().filter(|it| survivors.is_alive(&it.name)).count() >= majority(servers.len())
    };
    let has_lms = has_quorum(&Vec::from_iter(cluster.tier(Tier::Lm)));
    let mut calls = Vec::new();
    for keys in keys_where(cluster, keys, |tms| has_lms && has_quorum(tms)).chunks(KEYS_PER_CALL) {
        calls.push(survivors.read(keys.iter().fold(Transaction::new(), Transaction::read)).await?);
    }
    Ok(calls)
}

/// What the `calls` of [`read`] have found.
pub(super) fn confirmed_by(calls: &[[Record; 2]]) -> BTreeMap<Key, Option<Value>> {
    let mut confirmed = BTreeMap::new();
    for call in calls {
        if let [
            Record::Call { transaction, .. },
            Record::End { ending: Ending::Committed { reads, .. }, .. },
        ] = call
        {
            let values = reads.iter().map(|item| item.as_ref().map(|it| it.value.clone()));
            confirmed.extend(transaction.reads.iter().cloned().zip(values));
        }
    }
    confirmed
}

/// Waits for the live TMs of each partition to have applied the same entries, and compares their stores.
pub(super) async fn compare(
    survivors: &impl Survivors,
    cluster: &Cluster,
    keys: &[Key],
    confirmed: BTreeMap<Key, Option<Value>>,
) -> anyhow::Result<Replicas> {
    let names =
        Vec::from_iter(cluster.tier(Tier::Tm).map(|tm| tm.name.clone()).filter(|tm| survivors.is_alive(tm)));
    let deadline = survivors.now() + PATIENCE;
    let mut query = StatusQuery::default();
    (query.limit, query.digest, query.timeout) = (0, true, PATIENCE);
    let (disagreement, views) = loop {
        match futures_util::future::try_join_all(names.iter().map(|tm| survivors.ask(tm, &query))).await {
            Ok(views) => match difference(&names, &views) {
                Some(Difference::Behind(_)) if survivors.now() < deadline => {}
                Some(Difference::Behind(text) | Difference::Diverged(text)) => break (Some(text), views),
                None => break (None, views),
            },
            // A TM that was started in the last slot may not listen yet.
            Err(_) if survivors.now() < deadline => {}
            Err(error) => return Err(error),
        }
        survivors.sleep(POLL).await;
    };
    let mut store = Vec::new();
    let one_of_each: BTreeMap<_, _> = views.iter().map(|view| &view.partition).zip(&names).rev().collect();
    for tm in one_of_each.into_values() {
        for keys in keys.chunks(KEYS_PER_CALL) {
            (query.limit, query.digest, query.keys) = (u64::MAX, false, keys.to_vec());
            store.extend(survivors.ask(tm, &query).await?.items);
        }
    }
    store.sort_by(|a, b| a.0.cmp(&b.0));
    let unknown = BTreeSet::from_iter(keys_where(cluster, keys, |tms| {
        !tms.iter().any(|tm| survivors.is_alive(&tm.name))
    }));
    let unconfirmed =
        keys.iter().filter(|key| !confirmed.contains_key(*key) && !unknown.contains(*key)).cloned().collect();
    Ok(Replicas { names, disagreement, store, confirmed, unconfirmed, unknown: Vec::from_iter(unknown) })
}

#[derive(Debug, PartialEq, Eq)]
enum Difference {
    /// The replicas have applied different entries, which time may mend.
    Behind(String),
    /// The replicas have applied the same entries, with different results.
    Diverged(String),
}

fn difference(tms: &[String], views: &[TmStatus]) -> Option<Difference> {
    let named = tms.iter().zip(views);
    let first_of_partition = |view: &TmStatus| named.clone().find(|(_, it)| it.partition == view.partition);
    let mut pairs = named.clone().filter_map(|(other, view)| Some((first_of_partition(view)?, other, view)));
    let is_behind =
        |((_, expected), _, view): &((_, &TmStatus), _, &TmStatus)| view.applied != expected.applied;
    if let Some(((first, expected), other, view)) = pairs.clone().find(is_behind) {
        let text = format!("{first} has applied {:?}, and {other} {:?}", expected.applied, view.applied);
        return Some(Difference::Behind(text));
    }
    let ((first, _), other, _) = pairs.find(|((_, expected), _, view)| view.digest != expected.digest)?;
    Some(Difference::Diverged(format!(
        "{first} and {other} applied the same entries, but their stores differ"
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn view(applied: u64, digest: u64) -> TmStatus {
        let mut view = TmStatus::default();
        (view.applied, view.digest) = ([("TM1".to_owned(), applied)].into(), Some(digest));
        view
    }

    #[test]
    fn replicas_agree_only_with_the_same_entries_and_the_same_store() {
        let tms = ["a:1", "b:1", "c:1"].map(String::from);
        assert_eq!(difference(&tms, &[view(5, 7), view(5, 7), view(5, 7)]), None);
        assert!(matches!(
            difference(&tms, &[view(5, 7), view(5, 7), view(4, 7)]),
            Some(Difference::Behind(_))
        ));
        let diverged = difference(&tms, &[view(5, 7), view(5, 7), view(5, 8)]);
        assert!(matches!(diverged, Some(Difference::Diverged(text)) if text.starts_with("a:1 and c:1")));
        let mut elsewhere = view(4, 8);
        elsewhere.partition = Some("B".to_owned());
        assert_eq!(difference(&tms, &[view(5, 7), elsewhere, view(5, 7)]), None);
    }
}
