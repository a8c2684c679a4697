//! What a run asks of the servers once its slots are over.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Context;
use dadtkv_client::{Client, Endpoint, Key, StatusQuery, TierStatus, TmStatus, Transaction, Value};
use dadtkv_core::{Placement, majority};
use dadtkv_history::{Record, now_ns};
use dadtkv_scenario::{Cluster, Command, Scenario, Server, Tier};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::client::ending_of;
use crate::target::{self, Contact};

/// How many keys one call names. Even the longest keys then stay within a transaction's limit.
pub(super) const KEYS_PER_CALL: usize = 4000;
/// How long the TMs get to catch up with each other.
const PATIENCE: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(25);

/// The TMs that were alive at the end.
pub(super) struct Replicas {
    pub(super) names: Vec<String>,
    /// What the TMs differ in, if they do.
    pub(super) disagreement: Option<String>,
    /// The scripts' keys that have a value.
    pub(super) store: Vec<(Key, Value)>,
    /// Whether a transaction confirmed that `store` has every acknowledged write. That takes a quorum of TMs
    /// and a quorum of LMs.
    pub(super) is_current: bool,
}

/// Every key that the scripts name, in order.
pub(super) fn keys(scenario: &Scenario) -> Vec<Key> {
    let commands = scenario.clients.iter().flat_map(|client| &client.script.commands);
    let transactions = commands.filter_map(|command| match command {
        Command::Transact(transaction) => Some(transaction),
        Command::Wait(_) | Command::Status => None,
    });
    transactions.flat_map(Transaction::keys).collect::<BTreeSet<_>>().into_iter().cloned().collect()
}

/// The keys among `keys` that a transaction can read, which takes a quorum of their partition and of the LMs.
pub(super) fn readable(cluster: &Cluster, alive: &[Contact], keys: &[Key]) -> Vec<Key> {
    let is_alive = |server: &&&Server| alive.iter().any(|contact| contact.endpoint.name() == server.name);
    let has_majority =
        |servers: &Vec<&Server>| servers.iter().filter(is_alive).count() >= majority(servers.len());
    let (partitions, has_lms) = (cluster.partitions(), has_majority(&cluster.tier(Tier::Lm).collect()));
    let placement =
        Placement::new(partitions.keys().map(|name| name.unwrap_or_default().to_owned()).collect());
    let is_up: Vec<bool> = partitions.values().map(has_majority).collect();
    keys.iter().filter(|key| has_lms && is_up[placement.of_key(key).index()]).cloned().collect()
}

/// Reads `keys` in a transaction. In the history, that exposes a lost write which no script read again. It
/// also seals the log of a dead holder, whose last commits the replicas could not apply otherwise.
pub(super) async fn read(alive: &[Contact], keys: &[Key]) -> anyhow::Result<[Record; 2]> {
    let client = Client::with_options(target::tms(alive), Default::default())?;
    let transaction = keys.iter().fold(Transaction::new(), Transaction::read);
    let (id, called_ns) = (client.new_id(), now_ns());
    let (ending, _) = ending_of(client.transact_as(id, &transaction).await);
    let end = Record::End { id, at_ns: now_ns(), ending };
    Ok([Record::Call { client: dadtkv_report::OWN_CLIENT.into(), id, at_ns: called_ns, transaction }, end])
}

/// Waits for the live TMs of each partition to have applied the same entries, and compares their stores.
pub(super) async fn compare(alive: &[Contact], keys: &[Key], is_current: bool) -> anyhow::Result<Replicas> {
    let tms = target::tms(alive);
    let names = tms.iter().map(|tm| tm.name().to_owned()).collect();
    let deadline = Instant::now() + PATIENCE;
    let mut query = StatusQuery::default();
    (query.limit, query.digest, query.timeout) = (0, true, PATIENCE);
    let (disagreement, views) = loop {
        let answers = join_all(tms.iter().map(|tm| ask(tm, &query))).await;
        match answers.into_iter().collect::<anyhow::Result<Vec<_>>>() {
            Ok(views) => match difference(&tms, &views) {
                Some(Difference::Behind(_)) if Instant::now() < deadline => {}
                Some(Difference::Behind(text) | Difference::Diverged(text)) => break (Some(text), views),
                None => break (None, views),
            },
            // A TM that was started in the last slot may not listen yet.
            Err(_) if Instant::now() < deadline => {}
            Err(error) => return Err(error),
        }
        sleep(POLL).await;
    };
    let mut store = Vec::new();
    let one_of_each: BTreeMap<_, _> = views.iter().map(|view| &view.partition).zip(&tms).rev().collect();
    for tm in one_of_each.into_values() {
        for keys in keys.chunks(KEYS_PER_CALL) {
            (query.limit, query.digest, query.keys) = (u64::MAX, false, keys.to_vec());
            store.extend(ask(tm, &query).await?.items);
        }
    }
    store.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(Replicas { names, disagreement, store, is_current })
}

async fn ask(tm: &Endpoint, query: &StatusQuery) -> anyhow::Result<TmStatus> {
    match dadtkv_client::status(tm, query).await.with_context(|| format!("cannot compare {tm}"))?.tier {
        TierStatus::Tm(status) => Ok(status),
        TierStatus::Lm(_) => anyhow::bail!("a lease manager answers in the place of {tm}"),
    }
}

#[derive(Debug, PartialEq, Eq)]
enum Difference {
    /// The replicas have applied different entries, which time may mend.
    Behind(String),
    /// The replicas have applied the same entries, with different results.
    Diverged(String),
}

fn difference(tms: &[Endpoint], views: &[TmStatus]) -> Option<Difference> {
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
        let tms = ["a:1", "b:1", "c:1"].map(|url| Endpoint::new(url).unwrap());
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
