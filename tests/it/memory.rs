//! A TM stays within the bound on its memory that the guarantees state, whatever its clients leave unread.

use dadtkv_client::{Client, Error, KeyRange, Scan, Transaction, limits};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use crate::harness::careless::{connect, stream_of};
use crate::harness::{Bystander, Cluster, Site, commit};

const MIB: usize = 1 << 20;
/// The program, and the terms of the bound that any large write uses: its call, its entry, and their way to the disk.
const BASE_BYTES: usize = 128 * MIB;

/// Checks a TM's peak against those terms of the bound that the test's load uses.
#[track_caller]
fn assert_within(cluster: &Cluster, tm: &str, terms_bytes: usize) {
    let (peak, bound) = (cluster.peak_memory_bytes(tm) / MIB, (BASE_BYTES + terms_bytes) / MIB);
    println!("{tm} peaked at {peak} MiB, and its bound is {bound} MiB");
    assert!(peak < bound, "{tm} peaked at {peak} MiB, and its bound is {bound} MiB");
}

/// Writes `count` values of `size_bytes` under `prefix`, all of the byte `round`.
async fn write_values(client: &Client, prefix: &str, count: usize, size_bytes: usize, round: u8) {
    for n in 0..count {
        commit(client, Transaction::new().write(format!("{prefix}{n}"), vec![round; size_bytes])).await;
    }
}

/// The first byte of each value.
async fn rounds_in(mut scan: Scan) -> Result<Vec<u8>, Error> {
    let mut rounds = Vec::new();
    while let Some((_, item)) = scan.next().await? {
        rounds.push(item.value.as_bytes().unwrap()[0]);
    }
    Ok(rounds)
}

#[tokio::test]
async fn unread_scans_of_large_values_take_little_memory_and_keep_no_other_scan_out() {
    let cluster = Cluster::found_with(1, 1, "--max-store-bytes 64MiB").await;
    let (bystander, client) = (Bystander::at(&cluster, "TM1").await, cluster.client_at("TM1"));
    write_values(&client, "bulk/", 6, limits::VALUE_BYTES, 1).await;
    let open = || join_all((0..64).map(async |_| client.scan(KeyRange::prefix("bulk/")).await.unwrap()));
    let mut scans = bystander.beside(open()).await;
    // Nothing is overwritten, so the store counts once. Each scan has its buffers.
    assert_within(&cluster, "TM1", 64 * MIB + 64 * MIB);
    let _more_than_a_tm_takes = bystander.beside(open()).await;
    assert!(cluster.log("TM1").contains("disconnected a client"));
    assert_within(&cluster, "TM1", 64 * MIB + 128 * MIB);
    // Whether or not the TM has ended this scan to make room, the library gives all of it.
    assert_eq!(rounds_in(scans.swap_remove(0)).await, Ok(vec![1; 6]));
}

/// Leaves a scan unread after each of several overwrites of all the keys in `prefix`, which TM1 stores.
async fn overwrite_between_unread_scans(site: Site, scanner: &str, prefix: &str) {
    const ROUNDS: u8 = 10;
    const VALUES: usize = 28;
    let cluster = Cluster::at(site, "--max-store-bytes 32MiB").started().await;
    let bystander = Bystander::at(&cluster, "TM1").await;
    let (writer, scanner) = (cluster.client_at("TM1"), cluster.client_at(scanner));
    let careless = async {
        let mut scans = Vec::new();
        for round in 0..ROUNDS {
            write_values(&writer, prefix, VALUES, MIB, round).await;
            scans.push(scanner.scan(KeyRange::prefix(prefix)).await.unwrap());
        }
        scans
    };
    let mut scans = bystander.beside(careless).await;
    assert_within(&cluster, "TM1", 3 * 32 * MIB);
    // The last snapshot is the store itself, and the budget has room for one more.
    for round in [ROUNDS - 1, ROUNDS - 2] {
        assert_eq!(rounds_in(scans.pop().unwrap()).await, Ok(vec![round; VALUES]));
    }
    assert_eq!(rounds_in(scans.remove(0)).await, Err(Error::SnapshotLost));
}

#[tokio::test]
#[ignore = "it writes 280 MiB"]
async fn overwrites_between_unread_scans_evict_the_oldest_snapshots() {
    overwrite_between_unread_scans(Site::new(1, 1), "TM1", "bulk/").await;
}

#[tokio::test]
#[ignore = "it writes 280 MiB"]
async fn snapshots_that_are_pinned_for_another_partition_are_evicted_too() {
    overwrite_between_unread_scans(Site::partitioned(2, 1, 1), "TM2", "A.bulk/").await;
}

#[tokio::test]
#[ignore = "it sends 700 MiB between partitions"]
async fn unread_scans_of_another_partition_keep_few_of_its_pages() {
    let cluster = Cluster::at(Site::partitioned(2, 1, 1), "--max-store-bytes 64MiB").started().await;
    let (bystander, client) = (Bystander::at(&cluster, "TM2").await, cluster.client_at("TM2"));
    write_values(&cluster.client_at("TM1"), "A.bulk/", 6, limits::VALUE_BYTES, 1).await;
    let read_one_item = async |_| {
        let mut scan = client.scan(KeyRange::prefix("A.bulk/")).await.unwrap();
        scan.next().await.unwrap();
        scan
    };
    let scans = stream::iter(0..40).map(read_one_item).buffered(2).collect();
    let mut scans: Vec<Scan> = bystander.beside(scans).await;
    assert_eq!(rounds_in(scans.swap_remove(0)).await, Ok(vec![1; 5]));
    // The terms are the fetched pages, and the buffers of the scans.
    assert_within(&cluster, "TM2", 128 * MIB + 64 * MIB);
}

#[tokio::test]
#[ignore = "it writes 400 MiB"]
async fn unread_results_do_not_keep_every_value_that_they_saw() {
    let cluster = Cluster::found_with(1, 1, "--max-store-bytes 32MiB").await;
    let (bystander, client) = (Bystander::at(&cluster, "TM1").await, cluster.client_at("TM1"));
    let channel = connect(&cluster, "TM1").await;
    let careless = async {
        let mut unread = Vec::new();
        for round in 0..100 {
            write_values(&client, "bulk/", 1, 4 * MIB, round).await;
            // The first answers fill the connection, so that the others are never encoded.
            let reads = std::iter::repeat_n(Transaction::new().read("bulk/0"), 10);
            unread.push(stream_of(&channel, &client, reads).await);
        }
        unread
    };
    let _unread = bystander.beside(careless).await;
    // The terms are the results that do not count yet, and one client's shares of the results and of the replies.
    assert_within(&cluster, "TM1", 32 * MIB + 64 * MIB + 32 * MIB);
}
