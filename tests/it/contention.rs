//! Many interactive transactions on the same keys: no update is lost, and no client starves.

use std::cell::Cell;
use std::time::Duration;

use dadtkv_client::{Client, Error, Interactive, KeyRange, Transaction};
use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use crate::harness::{Cluster, amount, commit, counter, storm, until};

const TELLERS: usize = 10;
const ACCOUNTS: usize = 100;
const OPENING_BALANCE: i64 = 100;
/// The pause between two audits of one kind, which leaves the tellers room.
const AUDIT_PAUSE: Duration = Duration::from_secs(1);

/// An amount, and the accounts that it goes from and to.
#[derive(Clone, Copy)]
struct Payment {
    from: usize,
    to: usize,
    amount: i64,
}

fn account(index: usize) -> String {
    format!("account/{index:03}")
}

/// Each payment is two reads and two writes, so these make 20 to 40 operations.
fn random_payments(random: &mut StdRng) -> Vec<Payment> {
    let count = random.random_range(5..=10);
    let payment = |_| {
        let from = random.random_range(0..ACCOUNTS);
        let to = (from + random.random_range(1..ACCOUNTS)) % ACCOUNTS;
        Payment { from, to, amount: random.random_range(1..=2 * OPENING_BALANCE) }
    };
    (0..count).map(payment).collect()
}

/// Makes each payment as far as its account covers it, and returns what was paid.
async fn pay(tx: Interactive, mut payments: Vec<Payment>) -> Result<Vec<Payment>, Error> {
    for payment in &mut payments {
        let (from, to) = (account(payment.from), account(payment.to));
        let balances = tx.get_many([from.as_str(), to.as_str()]).await?;
        let [source, target] = [0, 1].map(|index| amount(balances[index].clone()));
        assert!(source >= 0 && target >= 0, "{from} has {source} and {to} has {target}");
        payment.amount = payment.amount.min(source);
        tx.put(from, source - payment.amount).await?;
        tx.put(to, target + payment.amount).await?;
    }
    Ok(payments)
}

async fn balances_by_scan(client: &Client) -> Result<Vec<i64>, Error> {
    let (mut scan, mut balances) = (client.scan(KeyRange::prefix("account/")).await?, Vec::new());
    while let Some((_, item)) = scan.next().await? {
        balances.push(amount(Some(item.value)));
    }
    Ok(balances)
}

/// It takes two calls and never commits, so the sum holds only if reads are consistent with each other.
async fn balances_by_reads(client: &Client) -> Result<Vec<i64>, Error> {
    let tx = client.begin();
    let mut values = tx.get_many((0..ACCOUNTS / 2).map(account)).await?;
    values.extend(tx.get_many((ACCOUNTS / 2..ACCOUNTS).map(account)).await?);
    Ok(values.into_iter().map(amount).collect())
}

/// Checks the books until it has done so once and `is_over`. Returns how often it did.
async fn audit(balances: impl AsyncFn() -> Result<Vec<i64>, Error>, is_over: &Cell<bool>) -> u32 {
    let mut audits = 0;
    while audits == 0 || !is_over.get() {
        match balances().await {
            Ok(balances) => {
                assert_eq!(balances.len(), ACCOUNTS);
                assert_eq!(balances.iter().sum::<i64>(), ACCOUNTS as i64 * OPENING_BALANCE, "{balances:?}");
                assert!(balances.iter().all(|balance| *balance >= 0), "{balances:?}");
                audits += 1;
            }
            Err(Error::Conflict(_) | Error::SnapshotLost) => {}
            Err(error) => panic!("{error}"),
        }
        sleep(AUDIT_PAUSE).await;
    }
    audits
}

#[tokio::test]
#[ignore = "it is among the slowest tests"]
async fn transfers_through_a_storm_keep_the_sum_and_every_client_commits() {
    let (length, mut random) = storm::settings();
    let mut cluster = Cluster::found_with(3, 3, "--checkpoint-bytes 65536").await;
    let (tellers, auditors) = (cluster.clients(TELLERS), cluster.clients(2));
    let open = |it: Transaction, index| it.write(account(index), OPENING_BALANCE);
    commit(&tellers[0], (0..ACCOUNTS).fold(Transaction::new(), open)).await;

    let (commits, is_over) = ([(); TELLERS].map(|()| Cell::new(0_u32)), Cell::new(false));
    let total = || commits.iter().map(Cell::get).sum::<u32>();
    let work = async |(client, commits): (&Client, &Cell<u32>), mut random: StdRng| {
        let mut paid = Vec::new();
        while !is_over.get() {
            let payments = random_payments(&mut random);
            let result = client.run(|tx| pay(tx, payments.clone())).await;
            paid.extend(result.unwrap_or_else(|error| panic!("{error}")));
            commits.update(|count| count + 1);
        }
        paid
    };
    let work = tellers.iter().zip(&commits).map(|teller| work(teller, StdRng::from_rng(&mut random)));
    let work = join_all(work);
    let (paid, scans, reads, (faults, in_storm)) = tokio::join!(
        work,
        audit(async || balances_by_scan(&auditors[0]).await, &is_over),
        audit(async || balances_by_reads(&auditors[1]).await, &is_over),
        async {
            let progress = async || {
                let before = total();
                until("a transfer", async || total() > before).await;
            };
            let report = (storm::inject_faults(&mut cluster, &mut random, length, progress).await, total());
            // Nobody stops before this, so the last to commit does so against all the others.
            for count in &commits {
                until("a client's first commit", async || count.get() > 0).await;
            }
            is_over.set(true);
            report
        },
    );

    let mut ledger = vec![OPENING_BALANCE; ACCOUNTS];
    for Payment { from, to, amount } in paid.into_iter().flatten() {
        ledger[from] -= amount;
        ledger[to] += amount;
    }
    assert_eq!(balances_by_scan(&auditors[0]).await.unwrap(), ledger, "a transfer was lost or repeated");
    assert_eq!(balances_by_reads(&auditors[1]).await.unwrap(), ledger);
    storm::assert_no_damage(&mut cluster).await;
    let commits = commits.map(Cell::into_inner);
    println!("transfers: {commits:?}, {in_storm} in the storm; audits: {scans} by scan, {reads} by reads");
    println!("transfers: {faults:?}");
}

#[tokio::test]
async fn thirty_two_clients_count_exactly_and_none_starves() {
    let cluster = Cluster::found(3, 3).await;
    // All go on until the last has committed, and one that starves fails at its time limit.
    let increments = counter::contend(cluster.clients(32), |fewest| fewest > 0).await;
    let total: usize = increments.iter().map(Vec::len).sum();
    println!("counter: {total} commits, most retries of one: {}", counter::most_retries(&increments));
}
