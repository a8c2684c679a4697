//! Format levels: the marks on directories, the rise, and the refusal of servers that are behind.
//!
//! A server that does not opt in supports only level 1, and so stands for an older release.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use dadtkv_core::ServerId;
use dadtkv_core::identity::MemberId;
use dadtkv_core::lease::LeaseTable;
use dadtkv_core::lease::format::{Batch, Command};
use dadtkv_core::level::Level;
use dadtkv_core::membership::{Amendment, Group, Membership, Motion, Newcomer};
use dadtkv_proto::peer::peer_client::PeerClient;
use dadtkv_proto::peer::{IdentifyRequest, Roll};
use dadtkv_transport::{Error, Incoming, LinkFault, Member, Tier};
use futures_util::future::join_all;
use serde_json::Value as Json;

use crate::cluster::{Cluster, Peer, assert_refused, soon};
use crate::log;

const SECOND: Level = Level::new(2);

async fn upgraded(cluster: &Cluster, name: &str) -> Peer {
    Peer::start(cluster.bind(name).await.unwrap().supporting(SECOND)).await.unwrap()
}

async fn all_upgraded<const N: usize>(cluster: &Cluster, names: [&str; N]) -> [Peer; N] {
    join_all(names.map(|name| upgraded(cluster, name))).await.try_into().ok().unwrap()
}

fn identity(cluster: &Cluster, name: &str) -> Vec<u8> {
    fs::read(cluster.data(name).join("identity")).unwrap()
}

/// The mark and the level in a server's identity file.
fn stored(cluster: &Cluster, name: &str) -> (u64, Option<u64>) {
    let text = String::from_utf8(identity(cluster, name)).unwrap();
    let json: Json = serde_json::from_str(text.rsplit_once("crc32").unwrap().0).unwrap();
    (json["format"].as_u64().unwrap(), json.get("level").map(|level| level.as_u64().unwrap()))
}

async fn until(condition: impl Fn() -> bool) {
    soon(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

fn rise(lm: &Peer) -> Option<Level> {
    lm.network.poll_raise(&lm.network.roster().membership(), Level::FIRST)
}

/// The members of the cluster of `lm` while the LM `member` is added. With no `directory` its seat is vacant.
fn adding(lm: &Peer, member: &Member, directory: Option<MemberId>) -> Arc<Membership> {
    let roster = lm.network.roster();
    let mut table = LeaseTable::founding(&roster.founding(), roster.lm_count());
    let newcomer = Newcomer { name: member.name.clone(), address: member.address.clone(), directory: None };
    let motion = Some(Motion { group: Group::Lms, adds: Some(newcomer), removes: None });
    let server = ServerId::Lm(dadtkv_core::LmId(1));
    let claim = directory.map(|directory| Amendment::Claim { server, directory });
    let commands = [Amendment::Begin { number: 0, motion }].into_iter().chain(claim).map(Command::Amend);
    table.apply_batch(Batch::new(None, commands.collect()));
    table.membership().clone()
}

/// A TM and an LM whose directories are marked. The last of `names` is configured to join them as an LM.
async fn marked_with_a_newcomer(names: [&str; 3]) -> (Cluster, Peer, Peer) {
    let mut cluster = Cluster::new(&names);
    cluster.members[1].tier = Tier::Lm;
    let newcomer = cluster.members.pop().unwrap();
    let [tm, lm] = all_upgraded(&cluster, [names[0], names[1]]).await;
    cluster.members.push(newcomer);
    (cluster, tm, lm)
}

#[tokio::test]
async fn founders_that_all_support_a_level_are_marked_with_their_charter_and_then_rise() {
    let cluster = Cluster::new(&["a", "b"]);
    let [a, b] = all_upgraded(&cluster, ["a", "b"]).await;
    assert_eq!([stored(&cluster, "a"), stored(&cluster, "b")], [(2, None); 2]);
    assert!(b.network.delays_first_batch());
    until(|| rise(&b) == Some(SECOND)).await;
    assert!(b.network.adopt_level(SECOND));
    assert_eq!(stored(&cluster, "b"), (2, Some(2)));
    until(|| a.network.level() == SECOND).await;

    drop((a, b));
    assert_eq!(upgraded(&cluster, "a").await.network.level(), SECOND);
    assert_refused(cluster.start("a").await, "has format 2, and this version reads only formats up to 1");
}

#[tokio::test]
async fn nothing_is_marked_until_the_last_server_is_upgraded_and_a_rollback_is_noticed() {
    let cluster = Cluster::new(&["a", "b", "c"]);
    let [a, b, c] = cluster.start_all().await;
    let unmarked = ["a", "b", "c"].map(|name| identity(&cluster, name));
    drop((a, c));
    let [a, c] = all_upgraded(&cluster, ["a", "c"]).await;
    until(|| c.network.is_linked(a.id) && c.network.is_linked(b.id)).await;

    // `c` has heard that `a` supports the level, and must not count on that once `a` is gone.
    let gone = a.id;
    drop((a, b));
    until(|| !c.network.is_linked(gone)).await;
    let b = upgraded(&cluster, "b").await;
    until(|| c.network.is_linked(b.id)).await;
    let a = cluster.start("a").await.unwrap();
    until(|| c.network.is_linked(a.id) && b.network.is_linked(a.id)).await;
    assert_eq!(["a", "b", "c"].map(|name| identity(&cluster, name)), unmarked);
    assert_eq!(rise(&c), None);

    drop(a);
    let _a = upgraded(&cluster, "a").await;
    until(|| rise(&c) == Some(SECOND)).await;
    assert_eq!(["a", "b", "c"].map(|name| stored(&cluster, name)), [(2, None); 3]);
}

#[tokio::test]
async fn lost_announcements_are_repeated_and_never_reach_the_inbox() {
    let cluster = Cluster::new(&["a", "b"]);
    let [a, mut b] = all_upgraded(&cluster, ["a", "b"]).await;
    until(|| a.network.is_linked(b.id) && b.network.is_linked(a.id)).await;
    let loss = LinkFault { to: "a".into(), loss_percent: 100, delay: Duration::ZERO };
    b.conditions.send_modify(|conditions| conditions.link_faults.push(loss));
    assert!(b.network.adopt_level(SECOND));
    b.conditions.send_modify(|conditions| conditions.link_faults.clear());
    until(|| a.network.level() == SECOND).await;
    a.assert_reaches(&mut b).await;
}

#[tokio::test]
async fn a_level_that_is_not_supported_is_not_adopted() {
    let cluster = Cluster::new(&["modest-a", "modest-b"]);
    let [a, _b] = all_upgraded(&cluster, ["modest-a", "modest-b"]).await;
    assert!(!a.network.adopt_level(Level::new(3)));
    assert_eq!((a.network.level(), stored(&cluster, "modest-a")), (Level::FIRST, (2, None)));
    log::expect("modest-a", "format level 3 needs a later release").await;
}

#[tokio::test]
async fn a_member_that_is_behind_is_refused_by_name_and_changes_nothing() {
    let cluster = Cluster::new(&["behind-a", "behind-b"]);
    cluster.start_all::<2>().await;
    let unmarked = identity(&cluster, "behind-a");
    let [a, b] = all_upgraded(&cluster, ["behind-a", "behind-b"]).await;
    until(|| rise(&b).is_some()).await;
    assert!(b.network.adopt_level(SECOND));

    // Only an old copy of a directory lets an older release start in a cluster that has risen.
    drop(a);
    fs::write(cluster.data("behind-a").join("identity"), &unmarked).unwrap();
    let a = cluster.start("behind-a").await.unwrap();
    for server in ["behind-a", "behind-b"] {
        log::expect(server, r#"supports levels up to 1: upgrade "behind-a""#).await;
    }
    assert!(!a.network.is_linked(b.id));
    assert_eq!(identity(&cluster, "behind-a"), unmarked);
}

#[tokio::test]
async fn an_applicant_that_is_behind_gets_no_seat() {
    let (cluster, _tm, mut lm) = marked_with_a_newcomer(["seat-a", "seat-b", "seat-c"]).await;
    lm.network.adopt(&adding(&lm, &cluster.members[2], None));
    // A request with no header is what release 0.1.0 sends.
    let mut client = PeerClient::connect(format!("http://{}", cluster.members[1].address)).await.unwrap();
    let request = IdentifyRequest { name: "seat-c".into(), member_id: MemberId(7).into() };
    assert_eq!(client.identify(request.clone()).await.unwrap().get_ref().protocol_version, 1);
    log::expect(
        "seat-b",
        r#"gave no seat: the cluster is rising to format level 2, and "seat-c" (version 0.1.0)"#,
    )
    .await;
    assert!(lm.network.adopt_level(SECOND));
    assert_eq!(client.identify(request).await.unwrap().get_ref().protocol_version, 2);

    let refused = log::expect("seat-c", "its cluster's format level 2 needs a later release");
    tokio::select! {
        _ = cluster.start("seat-c") => panic!("it did not wait"),
        () = refused => {}
    }
    assert_eq!(stored(&cluster, "seat-c"), (1, None));
    assert!(std::iter::from_fn(|| lm.inbox.try_recv()).all(|it| !matches!(it, Incoming::Applicant { .. })));
}

#[tokio::test]
async fn a_newcomer_stores_the_level_with_its_charter() {
    let (cluster, _tm, mut lm) = marked_with_a_newcomer(["a", "b", "c"]).await;
    assert!(lm.network.adopt_level(SECOND));
    lm.network.adopt(&adding(&lm, &cluster.members[2], None));
    let give_seat = async {
        loop {
            if let Incoming::Applicant { directory, .. } = lm.next().await {
                return lm.network.adopt(&adding(&lm, &cluster.members[2], Some(directory)));
            }
        }
    };
    let join = Peer::start(cluster.bind("c").await.unwrap().supporting(SECOND));
    assert!(matches!(tokio::join!(join, give_seat).0, Err(Error::Admitted { .. })));
    assert_eq!(stored(&cluster, "c"), (2, Some(2)));
}

#[tokio::test]
async fn a_server_that_was_away_does_not_mark_before_it_hears_of_an_older_newcomer() {
    let mut cluster = Cluster::new(&["a", "b", "c"]);
    cluster.members[1].tier = Tier::Lm;
    let newcomer = cluster.members.pop().unwrap();
    let [a, b] = cluster.start_all().await;
    drop(a);
    b.network.adopt(&adding(&b, &newcomer, Some(MemberId(7))));
    drop(b);

    let b = upgraded(&cluster, "b").await;
    let a = upgraded(&cluster, "a").await;
    until(|| a.network.is_linked(b.id) && b.network.is_linked(a.id)).await;
    assert_eq!([stored(&cluster, "a"), stored(&cluster, "b")], [(1, None); 2]);
}

#[tokio::test]
async fn an_applicant_that_went_back_to_an_older_release_is_not_shown_its_seat() {
    let (cluster, _tm, lm) = marked_with_a_newcomer(["a", "b", "c"]).await;
    lm.network.adopt(&adding(&lm, &cluster.members[2], Some(MemberId(7))));
    let mut client = PeerClient::connect(format!("http://{}", cluster.members[1].address)).await.unwrap();
    let refusal = client.identify(IdentifyRequest { name: "c".into(), member_id: MemberId(7).into() }).await;
    assert!(refusal.unwrap_err().message().ends_with(r#"supports levels up to 1: upgrade "c""#));
}

#[tokio::test]
async fn an_older_release_hears_of_the_members_after_the_rise() {
    let (cluster, _tm, lm) = marked_with_a_newcomer(["a", "b", "c"]).await;
    assert!(lm.network.adopt_level(SECOND));
    lm.network.adopt(&adding(&lm, &cluster.members[2], None));
    let mut client = PeerClient::connect(format!("http://{}", cluster.members[1].address)).await.unwrap();
    let roll = client.share(Roll { protocol_version: 1, ..Roll::default() }).await.unwrap().into_inner();
    assert!(roll.protocol_version == 1 && !roll.membership.is_empty(), "{roll:?}");
}
