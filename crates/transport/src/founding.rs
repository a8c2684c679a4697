//! The rounds of questions by which a server founds its cluster. [`dadtkv_core::identity`] has the rule.

use std::collections::HashMap;

use dadtkv_core::identity::{Charter, Cluster, Introduction, MemberId, Seat, Tier, Verdict, judge};
use dadtkv_proto::peer as wire;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout};

use crate::greeting::{PROTOCOL_VERSION, printable};
use crate::limits::{DIAL_TIMEOUT, FOUNDING_QUIET, RETRY_PAUSE_MAX, RETRY_PAUSE_MIN};
use crate::node::Node;
use crate::socket::Socket;
use crate::throttle::Throttle;
use crate::{Error, Member};

/// Asks the other servers until there is a charter to store.
pub(crate) async fn found(node: &Node) -> Result<Charter, Error> {
    let began = Instant::now();
    let complaints = Throttle::default();
    let mut pause = RETRY_PAUSE_MIN;
    loop {
        match round(node).await {
            Verdict::Found(charter) => return Ok(charter),
            Verdict::Displaced { witness } => {
                let id = node.roster.id(&witness).expect("only the roster's servers are asked");
                let address = node.roster.member(id).address.clone();
                return Err(Error::Displaced { name: node.name().to_owned(), witness, address });
            }
            Verdict::Wait(obstacles) if began.elapsed() >= FOUNDING_QUIET && complaints.allows() => {
                for (peer, obstacle) in obstacles {
                    tracing::warn!(
                        server = node.name(),
                        "waiting for {peer:?} to found the cluster: {obstacle}"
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
    let seats = node.roster.seats();
    let mut questions = FuturesUnordered::new();
    for &peer in node.links.keys() {
        let member = node.roster.member(peer);
        questions.push(async move { (member.name.clone(), ask(node, member).await) });
    }
    let mut answers = HashMap::new();
    loop {
        let answer = |seat: &Seat| answers.get(&seat.name).cloned().unwrap_or(Err(String::new()));
        let verdict = judge(node.name(), node.member, &seats, answer);
        // A charter needs no further answer, but any other verdict may still be overturned by one.
        if matches!(verdict, Verdict::Found(_)) {
            return verdict;
        }
        let Some((name, answer)) = questions.next().await else { return verdict };
        answers.insert(name, answer);
    }
}

async fn ask(node: &Node, peer: &Member) -> Result<Introduction, String> {
    let silent = |cause: String| format!("no answer from {:?}: {cause}", peer.address);
    let close = node.stop.child_token();
    let _close = close.drop_guard_ref();
    let socket = Socket::dial(&peer.address, &close).await.map_err(|error| silent(error.to_string()))?;
    let response = timeout(DIAL_TIMEOUT, socket.into_client().identify(wire::IdentifyRequest {}))
        .await
        .map_err(|_| silent("timed out".into()))?
        .map_err(|status| silent(printable(&status)))?;
    let introduction = response.into_inner();
    match introduction.protocol_version {
        PROTOCOL_VERSION => decode(introduction).ok_or_else(|| "its answer is malformed".into()),
        version => Err(format!("it speaks protocol version {version}, not {PROTOCOL_VERSION}")),
    }
}

/// This server's own answer.
pub(crate) fn introduce(node: &Node) -> wire::Introduction {
    let encode_seat = |Seat { name, tier, partition }| {
        let tier = match tier {
            Tier::Tm => wire::Tier::Tm,
            Tier::Lm => wire::Tier::Lm,
        };
        wire::Seat { name, tier: tier.into(), partition }
    };
    let founders = node.credentials.get().into_iter().flat_map(|credentials| &credentials.charter.0);
    wire::Introduction {
        protocol_version: PROTOCOL_VERSION,
        name: node.name().to_owned(),
        member_id: node.member.into(),
        seats: node.roster.seats().into_iter().map(encode_seat).collect(),
        founder_ids: founders.map(|&(_, member)| member.into()).collect(),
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
    Some(Introduction { name: introduction.name, member: decode_id(introduction.member_id)?, cluster })
}
