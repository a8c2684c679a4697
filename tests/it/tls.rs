//! Certificates, and whom a secured server refuses.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use dadtkv_client::{Client, Endpoint, Error, KeyRange, Tls, Transaction};
use dadtkv_proto::peer::peer_client::PeerClient;
use dadtkv_proto::peer::{IdentifyRequest, Roll};
use rcgen::date_time_ymd;
use tonic::Code;
use tonic::transport::{Certificate, Channel, ClientTlsConfig};

use crate::certificates::reissue;
use crate::harness::{Cluster, PATIENCE, commit, next_changes, stored, swap};

async fn secured() -> Cluster {
    let mut cluster = Cluster::new(2, 1, "");
    cluster.secure().await;
    cluster.started().await
}

fn tm1_as(cluster: &Cluster, holder: &str) -> Endpoint {
    cluster.endpoint("TM1").secured(&Tls::from_directory(cluster.path(holder)).unwrap())
}

async fn identify(channel: Channel, name: &str) -> Result<(), tonic::Status> {
    let request = IdentifyRequest { name: name.into(), member_id: "1".into() };
    PeerClient::new(channel).identify(request).await.map(drop)
}

/// Writes a folder like that of `control certs`, whose certificate ran out in 2001.
fn expire(cluster: &Cluster, name: &str, rank: &str) {
    reissue(cluster, "expired", (name, rank), |params| params.not_after = date_time_ymd(2001, 1, 1));
}

#[tokio::test]
async fn a_connection_without_a_good_certificate_is_refused_and_the_log_says_why() {
    let mut cluster = secured().await;
    let authority = Certificate::from_pem(cluster.read("certs/authority/ca.pem"));
    let anonymous = ClientTlsConfig::new().ca_certificate(authority).domain_name(dadtkv_proto::SERVER_NAME);
    let url = cluster.url("TM1").replace("http", "https");
    let channel = Channel::from_shared(url).unwrap().tls_config(anonymous).unwrap().connect_lazy();
    identify(channel, "").await.unwrap_err();
    cluster.logs("TM1", "refused a connection: peer sent no certificates").await;

    // This client trusts the server, so that it is the server which refuses.
    cluster.control("certs --out other").await.exits(0);
    cluster.write("other/client/ca.pem", &cluster.read("certs/authority/ca.pem"));
    expire(&cluster, "client", "client");
    let causes = [
        ("--tls other/client", "UnknownIssuer"),
        ("--tls expired", "it has expired: its notAfter"),
        ("", "does it use TLS?"),
    ];
    for (option, cause) in causes {
        cluster
            .control(&format!("put k 1 --via TM1 --timeout-ms 1500 {option}"))
            .await
            .mentions(&["no transaction manager"]);
        cluster.logs("TM1", cause).await;
    }
    assert_eq!(stored(&cluster.client_at("TM1"), &["k"]).await, [None]);
}

#[tokio::test]
async fn each_certificate_opens_only_its_own_services() {
    let mut cluster = secured().await;
    for holder in ["client", "reader", "admin"] {
        let channel = tm1_as(&cluster, &format!("certs/{holder}")).grpc().connect_lazy();
        assert_eq!(identify(channel, "").await.unwrap_err().code(), Code::PermissionDenied);
        cluster.logs("TM1", &format!("certificate of {holder:?} cannot call \"dadtkv.peer.v1.Peer\"")).await;
    }
    for holder in ["client", "reader", "TM2"] {
        let refused = cluster.control(&format!("member remove TM2 --tls certs/{holder}")).await;
        refused.exits(1).mentions(&["cannot call \"dadtkv.v1.Admin\""]);
    }
    assert_eq!(cluster.control("member --tls certs/admin").await.exits(0).stdout.matches("voter").count(), 3);
    cluster.control("get k --tls certs/TM2").await.exits(1).mentions(&["permission denied"]);
}

#[tokio::test]
async fn a_member_cannot_speak_as_another() {
    let mut cluster = secured().await;
    let channel = tm1_as(&cluster, "certs/TM2").grpc().connect_lazy();
    identify(channel.clone(), "TM2").await.unwrap();
    let refusal = identify(channel, "LM1").await.unwrap_err();
    assert!(refusal.message().contains("\"TM2\" cannot speak for \"LM1\""), "{refusal}");

    cluster.kill("LM1");
    let start = async |tls| cluster.control(&format!("node LM1 --data data/LM1 --tls {tls}")).await.exits(2);
    start("certs/TM2").await.mentions(&["not the certificate of the member \"LM1\""]);
    expire(&cluster, "LM1", "member");
    start("expired").await.mentions(&["expired/cert.pem", "it has expired: its notAfter"]);
}

#[tokio::test]
async fn a_removed_member_is_not_believed_about_the_members() {
    let cluster = secured().await;
    cluster.control("member remove TM2 --tls certs/admin").await.exits(0);
    commit(&cluster.client_at("TM1"), swap("k", 1)).await;
    let mut peer = PeerClient::new(tm1_as(&cluster, "certs/TM2").grpc().connect_lazy());
    let roll = peer.share(Roll::default()).await.unwrap().into_inner();
    // The first byte is the number, by which the later of two is known.
    let later = Roll { membership: [&[99], &roll.membership[1..]].concat().into(), ..roll.clone() };
    assert_eq!(peer.share(later).await.unwrap().into_inner(), roll);
}

#[tokio::test]
async fn a_reader_only_reads() {
    let cluster = secured().await;
    commit(&cluster.client_at("TM1"), swap("k", 1)).await;
    let reader = Client::with_options(vec![tm1_as(&cluster, "certs/reader")], Default::default()).unwrap();
    assert_eq!(stored(&reader, &["k"]).await, [Some(1)]);
    assert_eq!(reader.scan(KeyRange::all()).await.unwrap().summary().count, 1);
    // A large transaction has a call of its own, and the others share a stream.
    let large = Transaction::new().write("k", vec![0; 2 << 20]);
    for write in [swap("k", 2), Transaction::new().delete("k"), Transaction::new().add("k", 1), large] {
        assert!(matches!(reader.transact(&write).await, Err(Error::Denied(_))));
    }
    assert!(matches!(reader.run(|tx| async move { tx.put("k", 2).await }).await, Err(Error::Denied(_))));
    assert_eq!(stored(&reader, &["k"]).await, [Some(1)]);
    assert!(matches!(reader.session(PATIENCE).await, Err(Error::Denied(_))));
    let mut watch = reader.watch(KeyRange::all()).await.unwrap();
    commit(&cluster.client_at("TM1"), swap("k", 2)).await;
    assert_eq!(next_changes(&mut watch).await.changes[0].value, Some(2.into()));
    cluster.control("backup file --tls certs/reader").await.exits(0);
}

#[tokio::test]
async fn keys_are_for_their_owner_alone_and_a_second_run_only_adds() {
    let mut cluster = Cluster::new(1, 1, "");
    cluster.secure().await;
    let keys =
        ["authority", "TM1", "LM1", "admin", "client", "reader"].map(|it| format!("certs/{it}/key.pem"));
    for key in &keys {
        assert_eq!(fs::metadata(cluster.path(key)).unwrap().permissions().mode() & 0o777, 0o600, "{key}");
    }
    let before = keys.each_ref().map(|key| cluster.read(key));
    cluster.list("TM2", None);
    let made = cluster.control("certs --reader audit").await.exits(0).stdout;
    assert_eq!(made.matches("made").count(), 2, "{made}");
    assert_eq!(keys.each_ref().map(|key| cluster.read(key)), before);
    cluster.control("certs --client audit").await.exits(2).mentions(&["has no client certificate"]);
    cluster.control("certs --client ../up").await.exits(2);
    cluster.control("certs --client TM1").await.exits(2).mentions(&["two certificates"]);
}
