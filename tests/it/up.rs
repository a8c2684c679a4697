//! `control up`.

use rustix::process::Signal;

use crate::harness::{Site, commit, swap};

#[tokio::test]
async fn up_finds_its_data_again_and_plays_no_faults() {
    let site = Site::new(3, 3);
    site.configure("P c C missing.txt\nS 1\nD 1\nF 1 C C C C C C\n");
    let mut last = None;
    for (value, tm) in (1..).zip(site.tms()) {
        let mut up = site.start("up configuration.txt --data data");
        up.says("is ready").await;
        assert!(site.names().iter().all(|name| up.stdout().contains(&site.url(name))), "{}", up.stdout());
        assert_eq!(commit(&site.client_at(&tm), swap("k", value)).await, [last.replace(value)]);
        up.signal(Signal::INT);
        up.finish().await.exits(0);
    }
}

#[tokio::test]
async fn a_second_up_on_the_same_data_is_refused_and_disturbs_nothing() {
    let (site, other) = (Site::new(1, 1), Site::new(1, 1));
    let mut first = site.start("up configuration.txt --data data");
    first.says("is ready").await;
    let servers = site.read("data/servers.txt");
    site.write("other.txt", &other.read("configuration.txt"));
    for configuration in ["configuration.txt", "other.txt"] {
        let second = site.control(&format!("up {configuration} --data data")).await;
        assert_eq!(second.exits(1).mentions(&["data", "in use"]).stdout, "");
        assert_eq!(site.read("data/servers.txt"), servers);
    }
    assert_eq!(commit(&site.client_at("TM1"), swap("k", 1)).await, [None]);
}

#[tokio::test]
async fn a_server_that_is_removed_has_not_died() {
    let site = Site::new(3, 1);
    let mut up = site.start("up configuration.txt --data data");
    up.says("is ready").await;
    site.control("member remove TM3").await.exits(0);
    up.says("notice: TM3 was removed from the cluster").await;
    assert!(!up.stderr().contains("error"), "{}", up.stderr());
}
