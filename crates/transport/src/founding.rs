//! The rounds of `Identify` calls by which a server founds its cluster, or joins it. [`dadtkv_core::identity`] has the
//! rule.

use std::collections::HashMap;
use std::sync::Arc;

use dadtkv_core::identity::{
    Charter, Cluster, FoundingAction, Introduction, MemberId, Obstacle, Seat, Tier, judge,
};
use dadtkv_core::level::Levels;
use dadtkv_core::membership::Membership;
use dadtkv_proto::peer as wire;
use dadtkv_proto::v1::ServerInfo;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response};

use crate::greeting::printable;
use crate::limits::{DIAL_TIMEOUT, FOUNDING_QUIET, RETRY_PAUSE_MAX, RETRY_PAUSE_MIN};
use crate::node::Node;
use crate::socket::Socket;
use crate::throttle::Throttle;
use crate::{Error, Member, Roster, Tls, gossip, machine};

/// What a server stores, in one write, to become a member.
pub(crate) struct Founded {
    pub(crate) charter: Charter,
    /// The members, if this server is no founder.
    pub(crate) membership: Option<Arc<Membership>>,
    pub(crate) levels: Levels,
}

/// A peer's answer to `Identify`, or why there is none that this server can use.
type Answer = Result<(Introduction, Levels), String>;

/// Asks the other servers until there is a charter to store.
pub(crate) async fn found(node: &Node) -> Result<Founded, Error> {
    let roster = node.roster();
    let began = Instant::now();
    let warnings = Throttle::default();
    let mut pause = RETRY_PAUSE_MIN;
    loop {
        let (action, answers) = round(node).await;
        match action {
            FoundingAction::Found(charter) => return Ok(founded(node, charter, None, &answers)),
            FoundingAction::Join(charter, members) => {
                return Ok(founded(node, charter, Some(members), &answers));
            }
            FoundingAction::Displaced { witness } => {
                let id = roster.id(&witness).expect("only the roster's servers are asked");
                let address = roster.member(id).address.clone();
                return Err(Error::Displaced { name: node.name().to_owned(), witness, address });
            }
            FoundingAction::Wait(obstacles) if began.elapsed() >= FOUNDING_QUIET && warnings.allows() => {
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
            FoundingAction::Wait(_) => {}
        }
        let _ = timeout(pause, node.founded_peer.notified()).await;
        pause = RETRY_PAUSE_MAX.min(pause * 2);
    }
}

/// Adds the levels that follow from the `answers` of the round that gave `charter`.
fn founded(
    node: &Node,
    charter: Charter,
    membership: Option<Arc<Membership>>,
    answers: &HashMap<String, Answer>,
) -> Founded {
    let roster = node.roster();
    let peers = roster.servers().filter(|&peer| peer != node.id).map(|peer| {
        let name = roster.name(peer);
        let (introduction, levels) = answers.get(name)?.as_ref().ok()?;
        let is_ours = match &introduction.cluster {
            Cluster::Founded(theirs) => *theirs == charter,
            Cluster::Planned(_) => charter.member(name) == Some(introduction.member),
        };
        (is_ours && introduction.name == name).then_some(*levels)
    });
    // A newcomer's configuration may lack some members, so it counts one more peer as silent.
    let unlisted = membership.is_some().then_some(None);
    let levels = Levels::at_founding(node.levels.own().supported, peers.chain(unlisted));
    Founded { levels: levels.expect("`ask` passes on no unsupported level"), charter, membership }
}

/// Asks each other server once. Returns the action, and the answers that it rests on by their servers' names.
async fn round(node: &Node) -> (FoundingAction, HashMap<String, Answer>) {
    let roster = node.roster();
    let seats = roster.seats();
    let applicant = wire::IdentifyRequest { name: node.name().to_owned(), member_id: node.member.into() };
    let mut calls = FuturesUnordered::new();
    for peer in roster.servers().filter(|&peer| peer != node.id) {
        let member = roster.member(peer);
        let answer = ask(member, node.tls.as_ref(), node.levels.own(), applicant.clone());
        calls.push(async move { (member.name.clone(), answer.await) });
    }
    let mut answers = HashMap::<String, Answer>::new();
    loop {
        let answer = |seat: &Seat| Ok(answers.get(&seat.name).cloned().unwrap_or(Err(String::new()))?.0);
        let action = judge(node.name(), node.member, &seats, answer);
        // A charter needs no further answer, but any other action may still be overturned by one.
        if matches!(action, FoundingAction::Found(_) | FoundingAction::Join(..)) {
            return (action, answers);
        }
        let Some((name, answer)) = calls.next().await else { return (action, answers) };
        answers.insert(name, answer);
    }
}

/// The latest members that any server of `configuration` knows the cluster of `charter` to have.
pub(crate) async fn latest_members(
    configuration: &Roster,
    name: &str,
    charter: &Charter,
    tls: Option<&Tls>,
    own: Levels,
) -> Option<Arc<Membership>> {
    let peers = configuration.servers().map(|id| configuration.member(id)).filter(|peer| peer.name != name);
    let answers = join_all(peers.map(async |peer| {
        // Each peer is asked only once, so a slow name server must not use up its turn.
        machine::look_up(&peer.address).await;
        ask(peer, tls, own, wire::IdentifyRequest::default()).await
    }))
    .await;
    let ours = answers
        .into_iter()
        .flatten()
        .map(|(introduction, _)| introduction)
        .filter(|it| matches!(&it.cluster, Cluster::Founded(it) if it == charter));
    ours.filter_map(|answer| answer.membership).max_by_key(|membership| membership.number())
}

async fn ask(peer: &Member, tls: Option<&Tls>, own: Levels, request: wire::IdentifyRequest) -> Answer {
    let mut request = Request::new(request);
    ServerInfo::new(own).write_header(request.metadata_mut());
    let silent = |cause: String| format!("no answer from {:?}: {cause}", peer.address);
    let close = CancellationToken::new();
    let _close = close.drop_guard_ref();
    let socket = Socket::dial(peer, tls, &close).await.map_err(|error| silent(error.to_string()))?;
    let response = timeout(DIAL_TIMEOUT, socket.into_client().identify(request))
        .await
        .map_err(|_| silent("timed out".into()))?
        .map_err(|status| silent(printable(&status)))?;
    let malformed = || "its answer is malformed".to_owned();
    let levels = ServerInfo::read_header(response.metadata()).ok_or_else(malformed)?.levels();
    let introduction = response.into_inner();
    if introduction.protocol_version != levels.current.number() {
        return Err(format!(
            "it speaks protocol version {}, not {}",
            introduction.protocol_version, levels.current
        ));
    }
    Levels::at_founding(own.supported, [Some(levels)]).map_err(|later| format!("its cluster's {later}"))?;
    Ok((decode(introduction).ok_or_else(malformed)?, levels))
}

/// This server's answer to `Identify`.
pub(crate) fn introduce(node: &Node, roster: &Roster) -> Response<wire::Introduction> {
    let encode_seat = |Seat { name, tier, partition }| {
        let tier = match tier {
            Tier::Tm => wire::Tier::Tm,
            Tier::Lm => wire::Tier::Lm,
        };
        wire::Seat { name, tier: tier.into(), partition }
    };
    let founders = node.credentials.get().into_iter().flat_map(|credentials| &credentials.charter.0);
    // The levels are read last, so that they are never older than the charter and the members.
    let own = node.levels.own();
    let mut response = Response::new(wire::Introduction {
        // Release 0.1.0 reads no levels, and refuses any version but 1.
        protocol_version: own.current.number(),
        name: node.name().to_owned(),
        member_id: node.member.into(),
        seats: roster.seats().into_iter().map(encode_seat).collect(),
        founder_ids: founders.map(|&(_, member)| member.into()).collect(),
        membership: gossip::encode(roster),
    });
    ServerInfo::new(own).write_header(response.metadata_mut());
    response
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
