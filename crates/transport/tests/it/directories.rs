//! Which directories, configurations and ports a server accepts.

use std::fs;

use dadtkv_core::{ServerId, TmId};
use dadtkv_storage::Journal;
use dadtkv_transport::{Error, Member, Server, Tier};

use crate::cluster::{Cluster, assert_refused};

async fn founded() -> Cluster {
    let cluster = Cluster::new(&["a", "b", "c"]);
    cluster.start_all::<3>().await;
    cluster
}

#[tokio::test]
async fn ids_follow_the_founding_when_lines_and_addresses_change() {
    let mut cluster = founded().await;
    let moved = Cluster::new(&["b", "a", "c"]);
    cluster.members = moved.members.clone();
    let [b, mut a, _c] = cluster.start_all().await;
    assert_eq!([a.id, b.id], [TmId(0), TmId(1)].map(ServerId::Tm));
    assert_eq!(b.network.roster().name(a.id), "a");
    b.assert_reaches(&mut a).await;
}

#[tokio::test]
async fn another_members_directory_is_refused() {
    let cluster = founded().await;
    let result = Server::bind("a", cluster.members.clone(), &cluster.data("b")).await;
    assert_refused(result, r#"belongs to transaction manager "b", not to transaction manager "a""#);
}

#[tokio::test]
async fn another_set_of_servers_is_refused() {
    let mut cluster = founded().await;
    cluster.members[1].tier = Tier::Lm;
    assert_refused(cluster.bind("a").await, r#"adds lease manager "b" and lacks transaction manager "b""#);
    cluster.members.remove(1);
    assert_refused(cluster.bind("a").await, r#"the configuration lacks transaction manager "b""#);
}

#[tokio::test]
async fn a_future_format_is_refused() {
    let cluster = founded().await;
    let json = r#"{ "format": 3, "novelty": true }"#;
    let text = format!("{json}\ncrc32 {:08x}\n", crc32fast::hash(json.as_bytes()));
    fs::write(cluster.data("a").join("identity"), text).unwrap();
    assert_refused(cluster.bind("a").await, "has format 3, and this version reads only formats up to 2");
}

#[tokio::test]
async fn any_flip_or_cut_of_the_identity_is_refused() {
    let cluster = founded().await;
    let path = cluster.data("a").join("identity");
    let whole = fs::read(&path).unwrap();
    for index in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[index] ^= 1 << (index % 8);
        for damaged in [&flipped, &whole[..index]] {
            fs::write(&path, damaged).unwrap();
            assert_refused(cluster.bind("a").await, "identity\" is damaged");
        }
    }
    fs::write(&path, whole).unwrap();
    cluster.bind("a").await.unwrap();
}

#[tokio::test]
async fn text_from_a_malformed_identity_cannot_steer_a_terminal() {
    let cluster = founded().await;
    let json = r#"{"format":1,"seat":{"name":"a","tier":"\u001b[2J"}}"#;
    let text = format!("{json}\ncrc32 {:08x}\n", crc32fast::hash(json.as_bytes()));
    fs::write(cluster.data("a").join("identity"), text).unwrap();
    assert_refused(cluster.bind("a").await, r"unknown variant `\u{1b}[2J`");
}

#[tokio::test]
async fn an_identity_with_no_journal_is_refused() {
    let cluster = founded().await;
    for entry in fs::read_dir(cluster.data("a")).unwrap().map(Result::unwrap) {
        if entry.file_name() != "identity" {
            fs::remove_file(entry.path()).unwrap();
        }
    }
    assert_refused(cluster.bind("a").await, "has lost its journal");
}

#[tokio::test]
async fn records_with_no_identity_are_refused() {
    let cluster = founded().await;
    let server = cluster.bind("a").await.unwrap();
    let mut writer = Journal::recover(server.directory(), |_| Ok(())).unwrap().start(|_| {});
    writer.append(b"a record".to_vec());
    drop((writer, server));
    fs::remove_file(cluster.data("a").join("identity")).unwrap();
    assert_refused(cluster.bind("a").await, "has lost its identity file");
}

#[tokio::test]
async fn a_first_start_that_crashed_before_its_identity_starts_again() {
    let cluster = Cluster::new(&["a"]);
    cluster.bind("a").await.unwrap();
    fs::rename(cluster.data("a").join("identity"), cluster.data("a").join("identity.draft")).unwrap();
    cluster.start("a").await.unwrap();
}

#[tokio::test]
async fn a_folder_with_unrelated_files_is_refused_and_left_as_it_was() {
    let cluster = Cluster::new(&["a"]);
    let data = cluster.data("a");
    fs::create_dir_all(data.join("lost+found")).unwrap();
    fs::write(data.join("thesis.txt"), "").unwrap();
    assert_refused(cluster.bind("a").await, r#"it holds "thesis.txt""#);
    assert_eq!(fs::read_dir(&data).unwrap().count(), 2);
    fs::remove_file(data.join("thesis.txt")).unwrap();
    cluster.bind("a").await.unwrap();
}

#[tokio::test]
async fn a_running_server_keeps_its_directory_and_its_port() {
    let cluster = Cluster::new(&["a"]);
    let _running = cluster.start("a").await.unwrap();
    assert!(matches!(cluster.bind("a").await, Err(Error::Storage(dadtkv_storage::Error::Locked(_)))));
    let result = Server::bind("a", cluster.members.clone(), &cluster.data("other")).await;
    assert_refused(result, &format!(r#""a" cannot listen on {:?}"#, cluster.members[0].address));
}

#[tokio::test]
async fn bad_configurations_are_refused() {
    assert_refused(Cluster::new(&["a", "a"]).bind("a").await, r#"two servers named "a""#);
    let mut cluster = Cluster::new(&["a"]);
    assert_refused(cluster.bind("b").await, r#"no server named "b""#);
    cluster.members[0].address = "127.0.0.1".into();
    assert_refused(cluster.bind("a").await, r#"cannot listen on "127.0.0.1""#);
    let model = cluster.members[0].clone();
    cluster.members.extend((0..64).map(|index| Member { name: index.to_string(), ..model.clone() }));
    assert_refused(cluster.bind("a").await, "has 65 lease managers");
}
