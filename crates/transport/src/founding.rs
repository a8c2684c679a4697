//! The rounds of `Identify` calls by which a server founds its cluster, or joins it. [`dadtkv_core::identity`] has the
//! rule.

use std::collections::HashMap;
use std::sync::Arc;

use dadtkv_core::identity::{Charter, Cluster, Introduction, MemberId, Obstacle, Seat, Tier, Verdict, judge};
use dadtkv_core::membership::Membership;
use dadtkv_proto::peer as wire;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::greeting::{PROTOCOL_VERSION, printable};
use crate::limits::{DIAL_TIMEOUT, FOUNDING_QUIET, RETRY_PAUSE_MAX, RETRY_PAUSE_MIN};
use crate::node::Node;
use crate::socket::Socket;
use crate::throttle::Throttle;
use crate::{Error, Member, Roster, Tls, gossip};

/// Asks the other servers until there is a charter to store, with the members if this server is no founder.
pub(crate) async fn found(node: &Node) -> Result<(Charter, Option<Arc<Membership>>), Error> {
    let roster = node.roster();
    let began = Instant::now();
    let warnings = Throttle::default();
    let mut pause = RETRY_PAUSE_MIN;
    loop {
        match round(node).await {
            Verdict::Found(charter) => return Ok((charter, None)),
            Verdict::Join(charter, membership) => return Ok((charter, Some(membership))),
            Verdict::Displaced { witness } => {
                let id = roster.id(&witness).expect("only the roster's servers are asked");
                let address = roster.member(id).address.clone();
                return Err(Error::Displaced { name: node.name().to_owned(), witness, address });
            }
            Verdict::Wait(obstacles) if began.elapsed() >= FOUNDING_QUIET && warnings.allows() => {
                for (peer, obstacle) in obstacles {
                    let hint = match obstacle {
                        Obstacle::NoSeat | Obstacle::OtherCluster(_) => {
                            format!("; to join that cluster, run `control member add {}`", node.name())
                        }
                        _ => String::new(),
                    };
                    tracing::warn!(
                        server = node.name(),
                        "waiting for {peer:?} to found the cluster: {obstacle}{hint}"
                    );
                }
            }
            Verdict::Wait(_) => {}
        }
        let _ = timeout(pause, node.founded_peer.notified()).await;
        pause = RETRY_PAUSE_MAX.min(pause * 2);
    }
}

async fn round(node: &Node) -> Verdict {
    let roster = node.roster();
    let seats = roster.seats();
    let applicant = wire::IdentifyRequest { name: node.name().to_owned(), member_id: node.member.into() };
    let mut calls = FuturesUnordered::new();
    for peer in roster.servers().filter(|&peer| peer != node.id) {
        let member = roster.member(peer);
        let answer = ask(member, node.tls.as_ref(), applicant.clone());
        calls.push(async move { (member.name.clone(), answer.await) });
    }
    let mut answers = HashMap::new();
    loop {
        let answer = |seat: &Seat| answers.get(&seat.name).cloned().unwrap_or(Err(String::new()));
        let verdict = judge(node.name(), node.member, &seats, answer);
        // A charter needs no further answer, but any other verdict may still be overturned by one.
        if matches!(verdict, Verdict::Found(_) | Verdict::Join(..)) {
            return verdict;
        }
        let Some((name, answer)) = calls.next().await else { return verdict };
        answers.insert(name, answer);
    }
}

/// The latest members that any server of `configuration` knows the cluster of `charter` to have.
pub(crate) async fn latest_members(
    configuration: &Roster,
    name: &str,
    charter: &Charter,
    tls: Option<&Tls>,
) -> Option<Arc<Membership>> {
    let peers = configuration.servers().map(|id| configuration.member(id)).filter(|peer| peer.name != name);
    let answers = join_all(peers.map(|peer| ask(peer, tls, wire::IdentifyRequest::default()))).await;
    let ours = answers
        .into_iter()
        .flatten()
        .filter(|it| matches!(&it.cluster, Cluster::Founded(it) if it == charter));
    ours.filter_map(|answer| answer.membership).max_by_key(|membership| membership.number())
}

async fn ask(
    peer: &Member,
    tls: Option<&Tls>,
    request: wire::IdentifyRequest,
) -> Result<Introduction, String> {
    let silent = |cause: String| format!("no answer from {:?}: {cause}", peer.address);
    let close = CancellationToken::new();
    let _close = close.drop_guard_ref();
    let socket = Socket::dial(peer, tls, &close).await.map_err(|error| silent(error.to_string()))?;
    let response = timeout(DIAL_TIMEOUT, socket.into_client().identify(request))
        .await
        .map_err(|_| silent("timed out".into()))?
        .map_err(|status| silent(printable(&status)))?;
    let introduction = response.into_inner();
    match introduction.protocol_version {
        PROTOCOL_VERSION => decode(introduction).ok_or_else(|| "its answer is malformed".into()),
        version => Err(format!("it speaks protocol version {version}, not {PROTOCOL_VERSION}")),
    }
}

/// This server's answer to `Identify`.
pub(crate) fn introduce(node: &Node) -> wire::Introduction {
    let encode_seat = |Seat { name, tier, partition }| {
        let tier = match tier {
            Tier::Tm => wire::Tier::Tm,
            Tier::Lm => wire::Tier::Lm,
        };
        wire::Seat { name, tier: tier.into(), partition }
    };
    let roster = node.roster();
    let founders = node.credentials.get().into_iter().flat_map(|credentials| &credentials.charter.0);
    wire::Introduction {
        protocol_version: PROTOCOL_VERSION,
        name: node.name().to_owned(),
        member_id: node.member.into(),
        seats: roster.seats().into_iter().map(encode_seat).collect(),
        founder_ids: founders.map(|&(_, member)| member.into()).collect(),
        membership: gossip::encode(&roster),
    }
}

fn decode(introduction: wire::Introduction) -> Option<Introduction> {
    let decode_seat = |seat: wire::Seat| {
        let tier = match seat.tier() {
            wire::Tier::Tm => Tier::Tm,
            wire::Tier::Lm => Tier::Lm,
            wire::Tier::Unspecified => return None,
        };
        Some(Seat { name: seat.name, tier, partition: seat.partition })
    };
    let decode_id = |id: String| MemberId::try_from(id).ok();
    let seats: Vec<_> = introduction.seats.into_iter().map(decode_seat).collect::<Option<_>>()?;
    let founders: Vec<_> = introduction.founder_ids.into_iter().map(decode_id).collect::<Option<_>>()?;
    let cluster = match founders.len() {
        0 => Cluster::Planned(seats),
        count if count == seats.len() => Cluster::Founded(Charter(seats.into_iter().zip(founders).collect())),
        _ => return None,
    };
    let (member, membership) = (decode_id(introduction.member_id)?, gossip::decode(&introduction.membership));
    Some(Introduction { name: introduction.name, member, cluster, membership })
}
