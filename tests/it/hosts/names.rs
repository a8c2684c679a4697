//! Servers that go by names, with name servers and host files of the test's own.

use tokio::net::UdpSocket;

use super::network::Network;
use crate::harness::{Cluster, Site, until};

/// The words that run a command on `host`, where it alone sees these texts as its host file and its resolver's settings.
fn with_names(site: &Site, network: &Network, host: u8, hosts: &str, resolver: &str) -> String {
    let mut script = String::from("set -e\n");
    for (file, text) in [("hosts", hosts), ("resolv.conf", resolver), ("nsswitch.conf", "hosts: files dns\n")]
    {
        site.write(&format!("{host}-{file}"), text);
        script += &format!("mount --bind {host}-{file} /etc/{file}\n");
    }
    site.write(&format!("{host}.sh"), &(script + "exec \"$@\"\n"));
    format!("{} unshare --mount sh {host}.sh", network.on(host))
}

/// Founds a cluster whose TM1 is on host 1 and whose LM1 is on host 3, under these names. Then uses it from host 3.
async fn found_and_use(network: &Network, [tm, lm]: [&str; 2], hosts: &str, resolver: &str) {
    let mut cluster = Cluster::new(1, 1, "--insecure");
    cluster.place("TM1", tm);
    cluster.place("LM1", lm);
    let [first, third] = [1, 3].map(|host| with_names(&cluster, network, host, hosts, resolver));
    cluster.revive_under(&first, "TM1");
    cluster.revive_under(&third, "LM1");
    for name in ["TM1", "LM1"] {
        cluster.logs(name, "founded cluster").await;
    }
    let control = async |command| cluster.start_under(&third, command).finish().await;
    control("put k 1 --timeout-ms 60000").await.exits(0);
    // These commands give a server only a second, which a loaded machine may miss. Each run looks the names up anew.
    let status = until("the status", async || control("status").await.stdout.matches("  up").count() == 2);
    let members = until("the members", async || control("member").await.stdout.contains("TM1"));
    tokio::join!(status, members);
}

/// Answers that `hN.test` has the address 10.0.0.N, and no other record.
async fn serve_names(socket: UdpSocket) {
    let mut query = [0; 512];
    while let Ok((_, asker)) = socket.recv_from(&mut query).await {
        // The header has 12 bytes, and the question has the name, its type and its class.
        let (question, host) = (&query[12..][..b"\x02hN\x04test\0".len() + 4], query[14] - b'0');
        let wants_address = question.ends_with(&[0, 1, 0, 1]);
        let header = [query[0], query[1], 0x81, 0x80, 0, 1, 0, u8::from(wants_address), 0, 0, 0, 0];
        let record = [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 10, 0, 0, host];
        let answer = [&header[..], question, if wants_address { &record } else { &[] }].concat();
        socket.send_to(&answer, asker).await.unwrap();
    }
}

#[tokio::test]
#[ignore = "it needs root"]
async fn a_cluster_is_founded_and_used_while_the_first_name_server_is_down() {
    let network = Network::new(3);
    let _silent = UdpSocket::bind("[fd00::99]:53").await.unwrap();
    tokio::spawn(serve_names(UdpSocket::bind("10.0.0.99:53").await.unwrap()));
    found_and_use(&network, ["h1.test", "h3.test"], "", "nameserver fd00::99\nnameserver 10.0.0.99\n").await;
}

#[tokio::test]
#[ignore = "it needs root"]
async fn a_cluster_is_founded_and_used_while_the_first_address_of_a_name_drops_packets() {
    let network = Network::new(3);
    network.cut(2);
    // Host 3 sorts 10.0.0.2 first too, since that is closer to its own address.
    found_and_use(&network, ["tm", "lm"], "10.0.0.2 tm\n10.0.0.1 tm\n10.0.0.3 lm\n", "").await;
}

#[tokio::test]
#[ignore = "it needs root"]
async fn a_server_whose_name_has_a_loopback_address_too_is_reached_from_other_hosts() {
    let network = Network::new(3);
    found_and_use(&network, ["tm", "lm"], "127.0.1.1 tm lm\n10.0.0.1 tm\n10.0.0.3 lm\n", "").await;
}

#[tokio::test]
#[ignore = "it needs root"]
async fn a_server_whose_name_has_only_a_loopback_address_says_so() {
    let (mut cluster, network) = (Cluster::new(1, 1, "--insecure"), Network::new(1));
    cluster.place("TM1", "tm");
    cluster.revive_under(&with_names(&cluster, &network, 1, "127.0.1.1 tm\n", ""), "TM1");
    cluster.logs("TM1", "starting").await;
    let (log, advice) = (cluster.log("TM1"), format!("--listen 0.0.0.0:{}", cluster.port("TM1")));
    assert!(log.contains("loopback address 127.0.1.1") && log.contains(&advice), "{log}");
}
