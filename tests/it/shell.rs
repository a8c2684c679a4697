//! `control shell`, through a pipe.

use dadtkv_client::{Error, Transaction};
use rustix::process::Signal;
use serde_json::json;

use crate::access::PATIENT;
use crate::harness::{Cluster, Finished, Process, Site, commit, eventually};

/// A process that is typed to a line at a time.
pub(crate) struct Dialogue(pub(crate) Process);

impl Dialogue {
    /// Types a line, and returns the next line of standard output.
    pub(crate) async fn ask(&mut self, line: &str) -> String {
        let before = self.0.stdout().len();
        self.0.type_line(line);
        eventually(&format!("the answer to {line}"), async || {
            self.0.assert_running();
            Some(self.0.stdout()[before..].split_once('\n')?.0.to_owned())
        })
        .await
    }

    /// Types each line, and checks its answer.
    pub(crate) async fn exchange(&mut self, lines: &[(&str, &str)]) {
        for (line, answer) in lines {
            assert_eq!(self.ask(line).await, *answer, "after {line}:\n{}", self.0.stderr());
        }
    }
}

pub(crate) async fn pipe(site: &Site, options: &str, lines: &str) -> Finished {
    let mut shell = site.start(&format!("shell {PATIENT} {options}"));
    shell.type_line(lines);
    shell.finish().await
}

#[tokio::test]
async fn each_command_has_an_answer_as_text_and_as_json() {
    let cluster = Cluster::found(1, 1).await;
    let lines = r#"
        # a comment
        put a 10
        PUT 'b c' "10\xff"
        add a -3
        get nothing
        scan
        range a c 1
        delete "b c"
        scan b
        exit
        put a 0"#;
    let expected = "committed\ncommitted\na = 7\nnothing is absent\na = 7\n\"b c\" = \"10\\xff\"\n(2 keys)\n\
                    a = 7\n(1 key)\ncommitted\n(0 keys)\n";
    assert_eq!(pipe(&cluster, "", lines).await.exits(0).stdout, expected);
    assert!(pipe(&cluster, "", "help").await.exits(0).stdout.contains("add KEY AMOUNT"));

    let lines = "begin\nput b '7'\nadd c 2\ndelete a\nget a\nrange a\ncommit\nput d 1\ncommit";
    let expected = [
        json!({"outcome": "begun"}),
        json!({"outcome": "pending"}),
        json!({"key": "c", "value": 2}),
        json!({"outcome": "pending"}),
        json!({"key": "a", "value": null}),
        json!({"key": "b", "value": "7"}),
        json!({"key": "c", "value": 2}),
        json!({"count": 2}),
        json!({"outcome": "committed"}),
        json!({"outcome": "committed"}),
        json!({"error": "no transaction is open"}),
    ];
    assert_eq!(pipe(&cluster, "--json", lines).await.exits(2).json_lines(), expected);
}

#[tokio::test]
async fn a_mistake_gets_its_cause_and_leaves_the_transaction_open() {
    let cluster = Cluster::found(1, 1).await;
    let lines = "begin\nput a 1\npt a 2\nput a\nput a \"2\nadd a x\nput a 02\nscan a x\nget \"\\xff\"\nbegin\ncommit\nget a";
    let shell = pipe(&cluster, "", lines).await.exits(2).mentions(&[
        "\"pt\" is not a command",
        "put KEY VALUE",
        "closing \" is missing",
        "\"x\" is not a 64-bit",
        "in quotes it is bytes",
        "\"x\" is not a count",
        "not UTF-8",
        "already open",
    ]);
    assert_eq!(shell.stdout, "begun\npending\ncommitted\na = 1\n");
}

#[tokio::test]
async fn nothing_of_a_failed_aborted_or_unfinished_transaction_takes_effect() {
    let cluster = Cluster::found(1, 1).await;
    let lines = "put full 9223372036854775807\nbegin\nput a 1\nadd full 1\nput b 1\ncommit\n\
                 begin\nput c 1\nabort\nput text x\nadd text 1";
    pipe(&cluster, "", lines).await.exits(1).mentions(&["overflow", "has failed", "holds bytes"]);
    pipe(&cluster, "", "begin\nput d 1").await.exits(1).mentions(&["the open transaction is aborted"]);

    let mut shell = Dialogue(cluster.start(&format!("shell {PATIENT}")));
    shell
        .exchange(&[("begin", "begun"), ("get full", "full = 9223372036854775807"), ("put e 1", "pending")])
        .await;
    commit(&cluster.client_at("TM1"), Transaction::new().delete("full")).await;
    shell.0.type_line("commit");
    shell.0.finish().await.exits(1).mentions(&["full has changed"]);
    assert_eq!(pipe(&cluster, "", "scan").await.exits(0).stdout, "text = \"x\"\n(1 key)\n");
}

#[tokio::test]
async fn an_interrupt_leaves_no_claim_behind() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    let write = async || {
        let younger = client.begin();
        younger.put("k", 2).await?;
        younger.commit().await
    };
    for (signal, status) in [(Signal::INT, 130), (Signal::TERM, 143)] {
        let mut shell = Dialogue(cluster.start(&format!("shell {PATIENT}")));
        shell.exchange(&[("begin", "begun"), ("put k 1", "pending")]).await;
        assert!(matches!(write().await, Err(Error::Conflict(_))));
        shell.0.signal(signal);
        // Its input stays open until then, so that only the signal can have ended the transaction.
        eventually("the abort", async || shell.0.stderr().find("is aborted")).await;
        shell.0.finish().await.exits(status);
        write().await.unwrap();
    }
}
