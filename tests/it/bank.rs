//! `control bank`, through a pipe.

use std::time::Instant;

use dadtkv_client::Transaction;
use dadtkv_core::limits::Limits;

use crate::access::PATIENT;
use crate::harness::{Cluster, Site, commit, stored, until};
use crate::shell::Dialogue;

fn bank_at(site: &Site, tm: &str) -> Dialogue {
    Dialogue(site.start(&format!("bank --endpoints {} {PATIENT}", site.url(tm))))
}

/// Types each line of `script`, and checks the reply that follows its arrow.
async fn play(bank: &mut Dialogue, script: &str) {
    let lines = script.trim().lines().map(|line| line.trim().split_once(" -> ").expect("an arrow"));
    bank.exchange(&lines.collect::<Vec<_>>()).await;
}

/// Whether a new transaction that deposits into `A.x` commits.
async fn can_deposit(bank: &mut Dialogue) -> bool {
    play(bank, "BEGIN -> OK\nDEPOSIT A.x 1 -> OK").await;
    bank.ask("COMMIT").await == "COMMIT OK"
}

#[tokio::test]
async fn each_command_gets_its_reply() {
    let cluster = Cluster::found(1, 1).await;
    let mut bank = bank_at(&cluster, "TM1");
    let script = "
        BEGIN -> OK
        DEPOSIT A.foo 10 -> OK
        WITHDRAW A.foo 15 -> OK
        BALANCE A.foo -> A.foo = -5
        DEPOSIT A.foo 5 -> OK
        DEPOSIT B.bar 999999999 -> OK
        DEPOSIT B.bar 5 -> OK
        WITHDRAW B.bar 1 -> OK
        COMMIT -> COMMIT OK
        BEGIN -> OK
        DEPOSIT C.new 1 -> OK
        WITHDRAW A.foo 1 -> OK
        COMMIT -> COMMIT ABORTED
        BEGIN -> OK
        DEPOSIT C.new 1 -> OK
        ABORT -> ABORTED
        BEGIN -> OK
        DEPOSIT A.foo 1 -> OK
        WITHDRAW C.new 1 -> NOT FOUND, ABORTED
        BEGIN -> OK
        BALANCE C.new -> NOT FOUND, ABORTED
        BEGIN -> OK
        COMMIT -> COMMIT OK
        BEGIN -> OK
        BALANCE A.foo -> A.foo = 0
        BALANCE B.bar -> B.bar = 999999999
        DEPOSIT A.foo 7 -> OK";
    play(&mut bank, script).await;
    bank.0.finish().await.exits(0).mentions(&["A.foo would end negative", "the open transaction is aborted"]);
    let balances = stored(&cluster.client_at("TM1"), &["A.foo", "B.bar", "C.new"]).await;
    assert_eq!(balances, [Some(0), Some(999_999_999), None]);
}

#[tokio::test]
async fn huge_amounts_are_exact_and_what_cannot_be_done_ends_the_transaction() {
    let cluster = Cluster::found(1, 1).await;
    commit(&cluster.client_at("TM1"), Transaction::new().write("A.text", "10")).await;
    let mut bank = bank_at(&cluster, "TM1");
    let vast = "9".repeat(60);
    let script = format!(
        "BEGIN -> OK
        DEPOSIT A.x {vast} -> OK
        BALANCE A.x -> A.x = 1000000000
        WITHDRAW A.x 9000000000000000000 -> OK
        WITHDRAW A.x 9000000000000000000 -> OK
        BALANCE A.x -> A.x = -17999999999000000000
        DEPOSIT A.x 17999999999000000003 -> OK
        COMMIT -> COMMIT OK
        BEGIN -> OK
        WITHDRAW A.x 18446744073709551616 -> OK
        COMMIT -> COMMIT ABORTED
        BEGIN -> OK
        WITHDRAW A.x {vast} -> ABORTED
        BEGIN -> OK
        WITHDRAW A.x 1 -> OK
        DEPOSIT A.text 1 -> ABORTED
        BEGIN -> OK
        BALANCE A.x -> A.x = 3"
    );
    play(&mut bank, &script).await;
    bank.0.finish().await.exits(0).mentions(&["A.x would fall below", "A.text holds bytes"]);
}

#[tokio::test]
async fn a_mistake_leaves_the_transaction_open_and_outside_one_commands_are_ignored() {
    let cluster = Cluster::found(1, 1).await;
    let mut bank = bank_at(&cluster, "TM1");
    bank.0.type_line("DEPOSIT A.x 5\nCOMMIT\nABORT\nhello\n");
    play(&mut bank, "BEGIN -> OK\nDEPOSIT A.x 1 -> OK").await;
    assert_eq!(bank.0.stderr().matches("ignored").count(), 4);
    let long_name = format!("BALANCE A.{}", "x".repeat(5000));
    for (line, cause) in [
        ("DEPOSIT A.x 0", "\"0\" is not a positive whole number"),
        ("DEPOSIT A.x -1", "positive whole number"),
        ("WITHDRAW A.x 1.5", "positive whole number"),
        ("DEPOSIT A.x", "DEPOSIT BRANCH.name AMOUNT"),
        ("DEPOSIT A.x 1 2", "DEPOSIT BRANCH.name AMOUNT"),
        ("COMMIT now", "the form is COMMIT"),
        ("BALANCE x", "BRANCH.name"),
        ("DEPOST\x1b A.x 1", "\"DEPOST\\x1b\" is not a command"),
        ("BEGIN", "already open"),
        (&long_name, "too long"),
    ] {
        let reply = bank.ask(line).await;
        assert!(reply.starts_with("ERROR: ") && reply.contains(cause), "{line}: {reply}");
    }
    bank.exchange(&[("BALANCE A.x\r", "A.x = 1"), ("COMMIT", "COMMIT OK")]).await;
}

/// A transaction's number, whether it writes, and an account's name.
type Step = (usize, bool, char);
const READS: bool = false;
const WRITES: bool = true;

#[tokio::test]
async fn in_a_conflict_the_older_commits_and_the_younger_does_not() {
    let cluster = Cluster::found(3, 1).await;
    let client = cluster.client_at("TM1");
    let mut banks = ["TM1", "TM2", "TM3"].map(|tm| bank_at(&cluster, tm));
    let schedules: [&[Step]; 6] = [
        &[(0, WRITES, 'x'), (1, WRITES, 'x')],
        &[(0, WRITES, 'x'), (1, WRITES, 'x'), (0, READS, 'x')],
        &[(0, READS, 'y'), (1, WRITES, 'x'), (0, WRITES, 'x')],
        &[(0, READS, 'x'), (1, WRITES, 'x'), (0, READS, 'x')],
        &[(0, WRITES, 'x'), (1, WRITES, 'x'), (2, WRITES, 'x'), (0, READS, 'x')],
        // With locks, this would be a deadlock.
        &[(0, WRITES, 'x'), (1, WRITES, 'y'), (0, WRITES, 'y'), (1, WRITES, 'x')],
    ];
    for (schedule, order) in schedules.iter().flat_map(|schedule| [(schedule, [1, 0]), (schedule, [0, 1])]) {
        commit(&client, Transaction::new().write("A.x", 100).write("A.y", 100)).await;
        for bank in &mut banks {
            play(bank, "BEGIN -> OK").await;
        }
        let mut balances = [[100; 2]; 3];
        for &(number, writes, name) in *schedule {
            let (balance, amount) = (&mut balances[number][usize::from(name == 'y')], 1 << number);
            *balance += i64::from(writes) * amount;
            let script = match writes {
                true => format!("DEPOSIT A.{name} {amount} -> OK"),
                false => format!("BALANCE A.{name} -> A.{name} = {balance}"),
            };
            play(&mut banks[number], &script).await;
        }
        // Once an older one that only read has ended, nothing is in the younger one's way.
        let is_free = order == [0, 1] && balances[0] == [100; 2];
        for number in order {
            let reply = if number == 0 || is_free { "COMMIT OK" } else { "COMMIT ABORTED" };
            assert_eq!(banks[number].ask("COMMIT").await, reply, "T{number} of {order:?} in {schedule:?}");
        }
        let reply = if balances[2] == [100; 2] { "COMMIT OK" } else { "COMMIT ABORTED" };
        assert_eq!(banks[2].ask("COMMIT").await, reply, "T2 in {schedule:?}");
        let left = stored(&client, &["A.x", "A.y"]).await;
        assert_eq!(left, balances[usize::from(is_free)].map(Some), "{order:?} in {schedule:?}");
    }
}

#[tokio::test]
async fn a_bank_keeps_its_claims_while_it_waits_for_input_and_loses_them_when_it_is_killed() {
    let cluster = Cluster::found(3, 1).await;
    let [mut older, mut younger] = ["TM1", "TM2"].map(|tm| bank_at(&cluster, tm));
    play(&mut older, "BEGIN -> OK\nDEPOSIT A.x 100 -> OK").await;
    let claimed_at = Instant::now();
    until("a claim to outlast its lifetime", async || {
        let has_outlasted = claimed_at.elapsed() > Limits::default().claim_lifetime * 3 / 2;
        assert!(!can_deposit(&mut younger).await);
        has_outlasted
    })
    .await;
    drop(older);
    until("the claim to expire", async || can_deposit(&mut younger).await).await;
    play(&mut younger, "BEGIN -> OK\nBALANCE A.x -> A.x = 1").await;
}

#[tokio::test]
async fn only_a_commit_that_a_tm_may_have_got_is_unknown() {
    let mut cluster = Cluster::found(1, 1).await;
    commit(&cluster.client_at("TM1"), Transaction::new().write("A.x", 1).write("A.y", 1)).await;
    let [mut first, mut second] = [(); 2].map(|()| Dialogue(cluster.start("bank --timeout-ms 4000")));
    play(&mut first, "BEGIN -> OK\nDEPOSIT A.x 1 -> OK").await;
    play(&mut second, "BEGIN -> OK\nDEPOSIT A.y 1 -> OK").await;
    cluster.freeze("TM1");
    play(&mut first, "COMMIT -> COMMIT UNKNOWN").await;
    cluster.kill("TM1");
    // The second must commit after it has seen its connection break. A commit that it wrote to the dead one
    // would rightly be unknown. The first's deposit gives it a whole time limit to notice.
    play(&mut first, "BEGIN -> OK\nDEPOSIT A.x 1 -> ABORTED").await;
    play(&mut second, "COMMIT -> COMMIT ABORTED").await;
    second.0.finish().await.exits(0).mentions(&["TM1 cannot be reached"]);
}
