//! What a server does when its disk is damaged, torn or full, and what the others do meanwhile.

use std::fs::File;
use std::os::unix::fs::FileExt;

use dadtkv_client::Transaction;

use crate::harness::{BRIEFLY, Cluster, Witness, commit, swap, until};

/// From the format in `docs/storage.md`.
const HEADER_BYTES: u64 = 48;
const FLUSHED_OFFSET_AT: u64 = 32;

/// A file of a server's log.
struct Segment {
    path: String,
    file: File,
    flushed_bytes: u64,
}

/// The last of a server's segments, if it holds a record.
fn last_segment(cluster: &Cluster, name: &str) -> Option<Segment> {
    let entries = std::fs::read_dir(cluster.path(&format!("data/{name}"))).unwrap();
    let files = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let path =
        format!("data/{name}/{}", files.filter(|it| it.starts_with("segment") && !it.contains('.')).max()?);
    let (file, mut offset) = (File::options().read(true).write(true).open(cluster.path(&path)).ok()?, [0; 8]);
    file.read_exact_at(&mut offset, FLUSHED_OFFSET_AT).unwrap();
    Some(Segment { path, file, flushed_bytes: u64::from_le_bytes(offset) })
        .filter(|it| it.flushed_bytes > HEADER_BYTES)
}

/// Kills a server once it has flushed something.
async fn kill_with_data(cluster: &mut Cluster, name: &str) -> Segment {
    until("a flush", async || last_segment(cluster, name).is_some()).await;
    cluster.kill(name);
    last_segment(cluster, name).unwrap()
}

#[tokio::test]
async fn a_flipped_bit_or_a_cut_stops_one_server_with_the_file_named_and_the_others_carry_on() {
    let mut cluster = Cluster::found(3, 3).await;
    let witness = Witness::new(&cluster);
    witness.overwrite(&cluster.client_at("TM3"), &["k"]).await;
    for name in ["TM3", "LM1"] {
        let Segment { path, file, flushed_bytes } = kill_with_data(&mut cluster, name).await;
        let (start, last) = (format!("node {name} --data data/{name}"), flushed_bytes - 1);
        let intact = std::fs::read(cluster.path(&path)).unwrap();

        file.write_all_at(&[intact[last as usize] ^ 1], last).unwrap();
        cluster.control(&start).await.exits(2).mentions(&[&format!("{path} is damaged"), "checksum"]);
        witness.overwrite(&cluster.client_at("TM1"), &["k"]).await;

        file.set_len(HEADER_BYTES).unwrap();
        cluster.control(&start).await.exits(2).mentions(&[&format!("{path} is damaged"), "bytes long"]);
        witness.overwrite(&cluster.client_at("TM2"), &["k"]).await;

        file.write_all_at(&intact, 0).unwrap();
    }
    cluster.revive_all().await;
    witness.judge(&cluster.client_at("TM3")).await;
    cluster.assert_replicas_agree().await;
}

#[tokio::test]
async fn a_server_starts_on_a_torn_tail() {
    let mut cluster = Cluster::found(1, 1).await;
    commit(&cluster.client_at("TM1"), swap("k", 1)).await;
    for name in cluster.names() {
        let segment = kill_with_data(&mut cluster, &name).await;
        segment.file.write_all_at(b"\x40\0\0\0 the start of 64 bytes", segment.flushed_bytes).unwrap();
    }
    cluster.revive_all().await;
    assert_eq!(commit(&cluster.client_at("TM1"), swap("k", 2)).await, [Some(1)]);
}

/// A limit on the size of files fails a write partway as a full disk does, and needs no mount.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_server_with_no_room_stops_with_the_cause_and_starts_again_once_there_is() {
    let mut cluster = Cluster::found(1, 1).await;
    let (witness, client) = (Witness::new(&cluster), cluster.client_at("TM1"));
    for name in cluster.names() {
        witness.overwrite(&client, &["k"]).await;
        let server = cluster.take(&name);
        server.limit_file_size(100_000);
        // Long new keys are written by both tiers.
        let large = (0..50).fold(swap("k", -1), |it, n| it.write(format!("{name}{n:4000}"), n));
        tokio::join!(witness.commit(&client, large), async {
            let cause = [&format!("{name} stopped"), &format!("data/{name}/segment"), "too large"];
            server.finish().await.exits(1).mentions(&cause);
            cluster.revive_all().await;
        });
    }
    witness.judge(&client).await;
}

#[tokio::test]
async fn a_read_just_after_a_restart_never_sees_an_empty_or_stale_store() {
    let mut cluster = Cluster::found(3, 1).await;
    let reader = cluster.client_at("TM3");
    commit(&reader, swap("old", 1)).await;
    cluster.kill("TM3");
    commit(&cluster.client_at("TM1"), swap("old", 2).write("new", 3)).await;
    cluster.kill_all();

    // TM3 returns alone, with a disk that says it holds the lease on `old`.
    cluster.revive("TM3");
    until("TM3 to recover", async || cluster.status("TM3").await.is_some()).await;
    let read = Transaction::new().read("old").read("new");
    cluster.client_of(&["TM3"], BRIEFLY).transact(&read).await.expect_err("TM3 cannot know");
    let (found, ()) = tokio::join!(commit(&reader, read), cluster.revive_all());
    assert_eq!(found, [Some(2), Some(3)]);
}

#[tokio::test]
async fn members_with_an_empty_or_foreign_directory_take_no_part_and_nothing_reads_as_absent() {
    let (mut cluster, mut foreign) = tokio::join!(Cluster::found(3, 3), Cluster::found(3, 3));
    foreign.kill_all();
    cluster.kill("TM3");
    commit(&cluster.client_at("TM2"), swap("k", 1)).await;
    cluster.revive("TM3");
    for name in ["TM2", "LM1"] {
        cluster.kill(name);
        let empty = cluster.control(&format!("node {name} --data empty-{name}")).await;
        empty.exits(1).mentions(&[name, "empty directory and takes no part"]);
        std::fs::rename(foreign.path(&format!("data/{name}")), cluster.path(&format!("foreign-{name}")))
            .unwrap();
        let stranger = cluster.control(&format!("node {name} --data foreign-{name}")).await;
        stranger.exits(1).mentions(&[name, "belongs to another cluster"]);
    }
    assert_eq!(commit(&cluster.client_at("TM3"), swap("k", 2)).await, [Some(1)]);
    cluster.assert_none_died();
}
