//! `examples/python`, against real servers. `PYTHON` names an interpreter that has the example's requirements.

use std::process::Stdio;

use dadtkv_client::Transaction;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::harness::{Cluster, commit, stored, swap};

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/python");

fn python() -> String {
    std::env::var("PYTHON").unwrap_or("python3".into())
}

#[tokio::test]
#[ignore = "it needs Python with grpcio"]
async fn the_example_makes_a_transfer_once_however_often_it_sends_it() {
    let mut cluster = Cluster::new(3, 1, "");
    cluster.secure().await;
    let cluster = cluster.started().await;
    let client = cluster.client_at("TM2");
    commit(&client, swap("alice", 100)).await;
    let transfer = |amount: &str| {
        let mut command = Command::new(python());
        command.arg(format!("{EXAMPLE}/transfer.py"));
        command.args(["alice", "bob", amount, "--tls"]).arg(cluster.path("certs/client")).arg("--endpoints");
        command.arg(["TM1", "TM2"].map(|tm| format!("127.0.0.1:{}", cluster.port(tm))).join(","));
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true).spawn().unwrap()
    };

    // No lease is granted meanwhile, so both TMs get the request and neither can end it.
    cluster.freeze("LM1");
    let mut first = transfer("30");
    let mut complaints = BufReader::new(first.stderr.take().unwrap()).lines();
    for _ in 0..2 {
        let complaint = complaints.next_line().await.unwrap().unwrap();
        assert!(complaint.ends_with("trying again"), "{complaint}");
    }
    cluster.thaw("LM1");
    let output = first.wait_with_output().await.unwrap();
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(0), &b"alice has 70, and bob has 30\n"[..]));

    let output = transfer("71").wait_with_output().await.unwrap();
    assert!(!output.status.success() && output.stderr.ends_with(b"alice has less than 71\n"), "{output:?}");
    assert_eq!(stored(&client, &["alice", "bob"]).await, [Some(70), Some(30)]);
}

#[tokio::test]
#[ignore = "it needs Python with grpcio"]
async fn the_example_takes_a_response_of_fifteen_mebibytes() {
    const SCRIPT: &str = "
import sys, time, transfer
request = transfer.pb.TransactRequest(id=dict(stamp_ns=time.time_ns(), client=1), reads=['a', 'b', 'c'])
response = transfer.transact([sys.argv[1]], None, request)
print(sum(len(read.item.value.bytes) for read in response.committed.reads))";
    let cluster = Cluster::found(1, 1).await;
    for key in ["a", "b", "c"] {
        commit(&cluster.client_at("TM1"), Transaction::new().write(key, vec![1; 5 << 20])).await;
    }
    let mut command = Command::new(python());
    command.args(["-B", "-c", SCRIPT, &format!("127.0.0.1:{}", cluster.port("TM1"))]);
    let output = command.current_dir(EXAMPLE).kill_on_drop(true).output().await.unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert_eq!(String::from_utf8_lossy(&output.stdout).trim(), (15 << 20).to_string(), "{complaints}");
}
