//! Scans: which keys they give, and that they give one state whatever happens meanwhile.

use std::cell::Cell;

use dadtkv_client::{Client, Error, Key, KeyRange, Scan, Transaction, Value, limits};
use futures_util::future::join_all;
use tokio::time::timeout;

use crate::harness::{Cluster, PATIENCE, amount, commit, swap};

/// Together these keys are far more than a connection buffers, so a scan that waits has not received them.
const BULK_KEYS: usize = 40;
const BULK_VALUE_BYTES: usize = 256 << 10;

async fn drain(scan: &mut Scan) -> Result<Vec<(Key, Value)>, Error> {
    let mut items = Vec::new();
    while let Some((key, item)) = scan.next().await? {
        items.push((key, item.value));
    }
    Ok(items)
}

async fn scan_all(client: &Client, range: KeyRange) -> Vec<(Key, Value)> {
    let mut scan = client.scan(range).await.unwrap();
    let items = drain(&mut scan).await.unwrap();
    assert_eq!((items.len() as u64, scan.next().await), (scan.summary().count, Ok(None)));
    items
}

/// Writes the bulk keys, and returns them in their order.
async fn write_bulk(client: &Client) -> Vec<(Key, Value)> {
    let item = |n| (format!("bulk/{n:02}").into(), vec![n as u8; BULK_VALUE_BYTES].into());
    let items: Vec<(Key, Value)> = (0..BULK_KEYS).map(item).collect();
    for (key, value) in &items {
        commit(client, Transaction::new().write(key, value.clone())).await;
    }
    items
}

#[tokio::test]
async fn a_scan_gives_the_keys_of_its_range_in_order_and_from_one_state() {
    let cluster = Cluster::found(3, 1).await;
    let clients = cluster.clients(3);
    let longest = "z".repeat(limits::KEY_BYTES);
    let keys = ["", "a", "a/", "a/10", "a/2", "a/é", "a0", "b", &longest];
    for (key, client) in keys.iter().rev().zip(clients.iter().cycle()) {
        commit(client, Transaction::new().write(*key, 1).write("a/gone", 1)).await;
    }
    commit(&clients[0], Transaction::new().delete("a/gone")).await;
    for (range, expected) in [
        (KeyRange::all(), &keys[..]),
        (KeyRange::prefix("a/"), &keys[2..6]),
        (KeyRange::prefix(longest.as_str()), &keys[8..]),
        (KeyRange::between("a/10", "b"), &keys[3..7]),
        (KeyRange::starting_at("a1"), &keys[7..]),
        (KeyRange::prefix("c"), &[]),
        (KeyRange::between("b", "a"), &[]),
    ] {
        let items = scan_all(&clients[1], range.clone()).await;
        assert_eq!(Vec::from_iter(items.iter().map(|(key, _)| key.as_str())), expected, "{range}");
    }

    // Transfers make new keys too, so the lease on the range has to cover absent ones.
    let transfers = Cell::new(0_usize);
    let transfer = async |client| {
        loop {
            let turn = transfers.get();
            let [from, to] = [turn % 7, turn].map(|n| format!("till/{n}"));
            commit(client, Transaction::new().add(from, -3).add(to, 3)).await;
            transfers.update(|count| count + 1);
        }
    };
    let audit = async {
        for (audits, client) in clients.iter().cycle().enumerate() {
            let items = scan_all(client, KeyRange::prefix("till/")).await;
            assert_eq!(items.into_iter().map(|(_, value)| amount(Some(value))).sum::<i64>(), 0);
            if audits >= 20 && transfers.get() >= 60 {
                break;
            }
        }
    };
    tokio::select! {
        () = audit => {}
        _ = join_all(clients.iter().map(transfer)) => unreachable!("transfers never end"),
    }
}

#[tokio::test]
async fn a_waiting_scan_holds_nobody_up_keeps_its_snapshot_and_outlives_its_tm() {
    let mut cluster = Cluster::found(3, 1).await;
    let (client, rival) = (cluster.client_via("TM1"), cluster.client_at("TM2"));
    let mut bulk = write_bulk(&client).await;
    let range = KeyRange::prefix("bulk/");

    let mut waiting = client.scan(range.clone()).await.unwrap();
    commit(&client, swap("other", 1)).await;
    commit(&rival, Transaction::new().delete(&bulk[BULK_KEYS - 1].0)).await;
    assert!(scan_all(&client, range.clone()).await == bulk[..BULK_KEYS - 1]);
    assert!(drain(&mut waiting).await.unwrap() == bulk);
    bulk.pop();

    // This client knows no other TM, so its scans are certain to be lost with TM1.
    let loyal = cluster.client_at("TM1");
    let mut lost = loyal.scan(range.clone()).await.unwrap();
    // Being older than `tx`, this write does not wait for its claim.
    let (early_id, tx) = (rival.new_id(), loyal.begin());
    let mut lost_in_tx = tx.scan(range.clone()).await.unwrap();
    rival.transact_as(early_id, &Transaction::new().delete(bulk.remove(0).0)).await.unwrap();
    cluster.kill("TM1");
    cluster.revive_all().await;
    assert_eq!(drain(&mut lost).await.err(), Some(Error::SnapshotLost));
    let conflict = loop {
        match lost_in_tx.next().await {
            Ok(item) => assert!(item.is_some(), "the scan came to its end"),
            Err(error) => break error,
        }
    };
    assert!(matches!(conflict, Error::Conflict(_)), "{conflict}");
    assert_eq!(tx.commit().await, Err(conflict));

    for is_killed in [false, true] {
        let client = cluster.client_with(&["TM1", "TM2"], |options| options.attempt_timeout *= 2);
        let mut scan = client.scan(range.clone()).await.unwrap();
        assert_eq!(scan.next().await.unwrap().unwrap().0, bulk[0].0);
        if is_killed {
            cluster.kill("TM1")
        } else {
            cluster.freeze("TM1")
        }
        commit(&rival, swap("other", 2)).await;
        // As a task of its own, which also shows that the future is `Send`.
        let rest = timeout(PATIENCE, tokio::spawn(async move { drain(&mut scan).await })).await;
        assert!(rest.expect("the scan hangs").unwrap().unwrap() == bulk[1..]);
        if !is_killed {
            cluster.thaw("TM1");
            commit(&loyal, swap("other", 3)).await;
        }
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
#[ignore = "it needs a release build, and a process of its own to measure"]
async fn a_scan_of_a_million_keys_takes_little_memory() {
    const KEYS: usize = 1_000_000;
    const BATCH_KEYS: usize = 2_000;
    const VALUE_BYTES: usize = 100;
    const MOST_GROWTH_BYTES: usize = 24 << 20;

    let mut cluster = Cluster::found(1, 1).await;
    let (client, key) = (cluster.client_at("TM1"), |n: usize| format!("key/{n:07}"));
    for first in (0..KEYS).step_by(BATCH_KEYS) {
        let write = |it: Transaction, n| it.write(key(n), vec![n as u8; VALUE_BYTES]);
        commit(&client, (first..first + BATCH_KEYS).fold(Transaction::new(), write)).await;
    }
    // The peak that the writes left would hide the scan's.
    cluster.kill_all();
    cluster.revive_all().await;
    let peaks = || [crate::harness::peak_memory_bytes(std::process::id()), cluster.peak_memory_bytes("TM1")];

    let (before, began_at) = (peaks(), std::time::Instant::now());
    let mut scan = client.scan(KeyRange::all()).await.unwrap();
    for n in 0..KEYS {
        let (found, item) = scan.next().await.unwrap().unwrap();
        assert_eq!((found, item.value), (key(n).into(), vec![n as u8; VALUE_BYTES].into()));
    }
    assert_eq!(scan.next().await, Ok(None));
    println!("scanned {KEYS} keys in {:?}", began_at.elapsed());
    for ((name, before), after) in ["the client", "the TM"].into_iter().zip(before).zip(peaks()) {
        println!("{name}: peak of {} KiB before, {} KiB after", before >> 10, after >> 10);
        assert!(after.saturating_sub(before) < MOST_GROWTH_BYTES, "{name} grew too much");
    }
}
