//! Finds the members, asks each for its status, and has each partition commit.

use std::collections::BTreeMap;
use std::time::Duration;

use dadtkv_client::{
    AbortCause, Client, Endpoint, Error, Options, Outcome, Status, Test, TierStatus, Transaction, Trouble,
    discover,
};
use dadtkv_proto::v1::Member;
use dadtkv_proto::v1::member::State;
use dadtkv_scenario::Tier;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::status::{View, survey};
use crate::target::Contact;

/// A probe deletes this key on the condition that it is absent. That needs a lease and a quorum's disks, and changes nothing.
const PROBE_KEY: &str = "dadtkv/health";
/// How long an LM has to reach the epoch that another had, before it counts as catching up.
const EPOCH_GRACE: Duration = Duration::from_secs(1);

/// The TMs of one partition, or the LMs.
pub(super) struct Group {
    /// How to say that the group does not work.
    pub(super) failure: String,
    pub(super) servers: Vec<Server>,
    /// Whether a write has committed. It is `None` for the LMs, and if the caller may not write.
    pub(super) probe: Option<Result<(), String>>,
}

pub(super) struct Server {
    pub(super) name: String,
    pub(super) is_voter: bool,
    /// Why the server is not ready.
    pub(super) trouble: Option<String>,
    /// The server's part in a change of members.
    pub(super) change: Option<&'static str>,
}

pub(super) async fn examine(contacts: &[Contact], timeout: Duration) -> anyhow::Result<Vec<Group>> {
    let (members, contacts): (Vec<_>, Vec<_>) = members(contacts).await?.into_iter().unzip();
    let mut views = survey(&contacts, 0).await;
    let epoch = |view: &View| match &view.status {
        Ok(Status { ready: true, tier: TierStatus::Lm(lm), .. }) => Some(lm.epoch),
        _ => None,
    };
    let (latest, deadline) = (views.iter().filter_map(epoch).max(), Instant::now() + EPOCH_GRACE);
    let is_behind = |view: &View| epoch(view).is_some_and(|epoch| Some(epoch) < latest);
    while views.iter().any(is_behind) && Instant::now() < deadline {
        sleep(EPOCH_GRACE / 20).await;
        views = survey(&contacts, 0).await;
    }

    let mut groups = BTreeMap::from([((true, None), (Vec::new(), Vec::new()))]);
    for ((member, contact), view) in members.into_iter().zip(contacts).zip(&views) {
        let trouble = match &view.status {
            Err(trouble) => Some(trouble.to_string()),
            Ok(status) if status.name != member.name => {
                Some(format!("is not at its address, where {:?} is", status.name))
            }
            Ok(status) if !status.ready => Some("is up, but not ready".into()),
            Ok(_) => is_behind(view).then(|| "is catching up".into()),
        };
        let (is_voter, change) = match member.state() {
            State::Expected | State::Joining => (false, Some("has yet to join")),
            State::Leaving => (true, Some("has yet to leave")),
            State::Voter | State::Unspecified => (true, None),
        };
        let (servers, endpoints) = groups.entry((member.is_lm, member.partition)).or_default();
        endpoints
            .extend(view.status.as_ref().is_ok_and(|it| it.name == member.name).then_some(contact.endpoint));
        servers.push(Server { name: member.name, is_voter, trouble, change });
    }
    if views.iter().all(|view| view.status.is_err()) {
        let servers = groups.into_values().flat_map(|(servers, _)| servers).collect();
        let probe = Some(Err("no server answers this command".into()));
        return Ok(vec![Group { failure: "the cluster's state is unknown".into(), servers, probe }]);
    } else if groups.len() == 1 {
        groups.insert((false, None), Default::default());
    }
    let check = async |((is_lm, partition), (servers, endpoints)): ((bool, Option<String>), _)| match (
        is_lm, partition,
    ) {
        (true, _) => Group { failure: "the lease managers cannot decide".into(), servers, probe: None },
        (false, None) => Group {
            failure: "the cluster does not commit".into(),
            servers,
            probe: probe(endpoints, PROBE_KEY, timeout).await,
        },
        (false, Some(name)) => {
            let probe = probe(endpoints, &format!("{name}.{PROBE_KEY}"), timeout).await;
            Group { failure: format!("partition {} does not commit", name.escape_debug()), servers, probe }
        }
    };
    Ok(join_all(groups.into_iter().map(check)).await)
}

/// The members by the latest list that any of `contacts` has, each with where to ask it. Servers of release 0.1.0 give no list,
/// and the contacts themselves then stand for the members.
async fn members(contacts: &[Contact]) -> anyhow::Result<Vec<(Member, Contact)>> {
    let ask = async |contact: &Contact| {
        contact.endpoint.resolve().await;
        discover(&contact.endpoint).await.ok()
    };
    let answers = join_all(contacts.iter().map(ask)).await;
    let Some(latest) = answers.iter().flatten().max_by_key(|it| it.number) else {
        let views = survey(contacts, 0).await;
        return Ok(views.iter().map(stand_in).zip(contacts.iter().cloned()).collect());
    };
    let find = |member: &Member| {
        let listed = contacts[0].endpoint.sibling(&member.name, &member.address)?;
        let has_answered = |at: &usize| {
            answers[*at]
                .as_ref()
                .is_some_and(|it| it.name == member.name && it.cluster_id == latest.cluster_id)
        };
        let endpoint =
            (0..contacts.len()).find(has_answered).map_or(listed, |at| contacts[at].endpoint.clone());
        Ok((member.clone(), Contact { endpoint: endpoint.named(&member.name), tier: None }))
    };
    latest.members.iter().map(find).collect()
}

fn stand_in(view: &View) -> Member {
    let (is_lm, partition) = match view.status.as_ref().map(|status| &status.tier) {
        Ok(TierStatus::Tm(tm)) => (false, tm.partition.clone()),
        Ok(TierStatus::Lm(_)) => (true, None),
        Err(_) => (view.tier == Some(Tier::Lm), None),
    };
    Member { name: view.name().to_owned(), is_lm, partition, ..Member::default() }
}

async fn probe(endpoints: Vec<Endpoint>, key: &str, timeout: Duration) -> Option<Result<(), String>> {
    let mut options = Options::default();
    (options.timeout, options.attempt_timeout, options.discovery) = (timeout, timeout / 2, false);
    let Ok(client) = Client::with_options(endpoints, options) else {
        return Some(Err("none of its transaction managers answers".into()));
    };
    Some(match client.transact(&Transaction::new().require(key, Test::Absent).delete(key)).await {
        Ok(
            Outcome::Committed { .. } | Outcome::Aborted { cause: AbortCause::ConditionFailed { .. }, .. },
        ) => Ok(()),
        Ok(Outcome::Aborted { cause, .. }) => Err(cause.to_string()),
        Err(Error::Denied(_)) => return None,
        Err(Error::GaveUp { troubles, .. }) => {
            let describe = |(tm, trouble): &(String, Trouble)| format!("{} {trouble}", tm.escape_debug());
            Err(Vec::from_iter(troubles.iter().map(describe)).join("; "))
        }
        Err(error) => Err(error.to_string()),
    })
}
