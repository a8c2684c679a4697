//! What earlier releases stored still opens. A release that changes a format adds fixtures, and changes none.
//!
//! `tests/fixtures/README.md` says what each one holds.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use dadtkv_client::{Key, Value};

use crate::backup::contents;
use crate::harness::{Cluster, Site, commit, swap};
use crate::interrupted;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn expected() -> Vec<(Key, Value)> {
    let counters = (10..40).map(|number| (format!("n{number}").into(), Value::from(number)));
    let named = [("A.alice", Value::from(70)), ("B.bob", Value::from(-30)), ("name", Value::from("Rocha"))];
    let mut items =
        Vec::from_iter(named.map(|(key, value)| (Key::from(key), value)).into_iter().chain(counters));
    items.sort_by(|one, other| one.0.cmp(&other.0));
    items
}

fn unpack(archive: &Path, site: &Site) {
    let archive = flate2::read::GzDecoder::new(File::open(archive).unwrap());
    tar::Archive::new(archive).unpack(site.path("")).unwrap();
}

fn unpacked(name: &str) -> Cluster {
    let mut site = Site::partitioned(2, 2, 1);
    site.unlist("TM4");
    unpack(&fixture(name), &site);
    Cluster::at(site, "")
}

#[tokio::test]
async fn data_directories_of_format_1_open() {
    let cluster = unpacked("data-1.tar.gz").started().await;
    assert_eq!(contents(&cluster.client_at("TM2")).await, expected());
    assert_eq!(commit(&cluster.client_at("TM3"), swap("A.alice", 0).write("B.bob", 0)).await, [Some(70)]);
    cluster.assert_replicas_agree().await;
}

/// Opens an archive of [`interrupted`] directories, whose members are the founders without TM6.
pub(crate) async fn assert_interrupted_cluster_opens(archive: &Path) {
    let mut site = interrupted::founders();
    site.unlist("TM6");
    unpack(archive, &site);
    let mut cluster = Cluster::at(site, "");
    interrupted::assert_opens_whole(&mut cluster).await;
    assert!(cluster.tm_status("TM1").await.applied.contains_key("TM7"), "the newcomer's log is forgotten");
}

#[tokio::test]
async fn data_directories_of_format_1_open_in_the_middle_of_commits() {
    assert_interrupted_cluster_opens(&fixture("data-1-interrupted.tar.gz")).await;
}

#[tokio::test]
async fn a_backup_of_format_1_is_restored() {
    let cluster = Cluster::found(1, 1).await;
    fs::copy(fixture("backup-1"), cluster.path("file")).unwrap();
    cluster.control("restore file").await.exits(0);
    assert_eq!(contents(&cluster.client_at("TM1")).await, expected());
    // The file has no versions. No cluster has given a million of them in each second since 1970.
    let (item, _) = cluster.client_at("TM1").get_with_lifetime(&expected()[0].0).await.unwrap().unwrap();
    assert!(item.version.0 > 1_700_000_000_000_000, "{item:?}");
}

#[tokio::test]
async fn a_history_of_format_1_is_judged_and_a_later_one_refused() {
    let (site, history) = (Site::new(1, 1), fs::read_to_string(fixture("history-1.jsonl")).unwrap());
    site.write("history", &history);
    assert_eq!(site.control("verify history --json").await.exits(0).json()["committed"], 5);
    site.write("history", &history.replacen("\"version\":1", "\"version\":2", 1));
    site.control("verify history").await.exits(2).mentions(&["version 2"]);
}

#[tokio::test]
async fn a_data_directory_of_a_later_format_is_refused_by_its_version() {
    let cluster = unpacked("data-1.tar.gz");
    let identity = cluster.read("data/TM1/identity").replacen("\"format\": 1", "\"format\": 99", 1);
    let (json, checksum) = identity.trim_end().rsplit_once('\n').unwrap();
    let label = &checksum[..checksum.len() - 8];
    cluster.write("data/TM1/identity", &format!("{json}\n{label}{:08x}\n", crc32fast::hash(json.as_bytes())));
    let refusal = cluster.control("node TM1 --data data/TM1").await.exits(2).mentions(&["has format 99"]);
    assert!(!refusal.stderr.contains("member replace"), "it is not damaged");
}

#[tokio::test]
async fn a_recording_of_format_1_gets_its_report() {
    let site = Site::new(1, 1);
    unpack(&fixture("run-1.tar.gz"), &site);
    site.control("report run").await.exits(0);
    let contents = crate::report::contents_of(&site, "run").to_string();
    for text in [
        "\"grade\":\"good\"",
        "TM1 crashed in slot 2",
        "was frozen",
        "suspected",
        "was lost",
        "the vote of partition",
    ] {
        assert!(contents.contains(text), "{text}");
    }
}
