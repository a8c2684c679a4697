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

#[tokio::test]
async fn a_temporary_cluster_is_reached_through_the_variables_and_leaves_nothing() {
    let site = Site::new(1, 1);
    let mut up = site.start("up --temp --json");
    up.says("\n").await;
    let line: serde_json::Value = serde_json::from_str(&up.stdout()).unwrap();
    let [endpoint, http, config] =
        [&line["endpoints"][1], &line["http"][2], &line["config"]].map(|it| it.as_str().unwrap());
    let under = async |variables: String, command: &str| {
        site.start_under(&format!("env {variables}"), command).finish().await
    };
    under(format!("DADTKV_ENDPOINTS={endpoint} DADTKV_CONFIG=absent"), "put k 7").await.exits(0);
    under(format!("DADTKV_CONFIG={config}"), "add k 1").await.exits(0);
    under(format!("DADTKV_ENDPOINTS={endpoint} DADTKV_CONFIG={config} DADTKV_TLS="), "member").await.exits(0);
    under("DADTKV_ENDPOINTS=nonsense".into(), &format!("add k 1 --config {config}")).await.exits(0);
    let mut http = crate::harness::Http::new(http.rsplit_once(':').unwrap().1.parse().unwrap());
    assert_eq!(http.ask("GET /v1/keys/k").await.ok()["value"], 9);

    up.signal(Signal::TERM);
    up.finish().await.exits(0);
    assert!(!std::path::Path::new(config).parent().unwrap().exists());
}
