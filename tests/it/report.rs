//! `report.html` and the live page, from real runs. `crates/report/page/tests` opens them in a browser.

use rustix::process::Signal;
use serde_json::Value as Json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::{Site, commit, eventually, swap, until};

/// What the report in `folder` has for its page to show.
pub(crate) fn contents_of(site: &Site, folder: &str) -> Json {
    let page = site.read(&format!("{folder}/report.html"));
    let (_, contents) = page.split_once("id=\"contents\">").unwrap();
    serde_json::from_str(contents.split_once("</script>").unwrap().0).unwrap()
}

#[tokio::test]
async fn a_run_explains_a_wait_for_a_dead_holder_and_its_report_is_built_again_the_same() {
    let site = Site::new(3, 1);
    site.write("c.txt", "T () (<\"k1\",1>)\n");
    site.configure("P c C c.txt\nS 1\nD 600000\nX 1 TM1 after-grant\n");
    let run = site.control("run configuration.txt --once --out out").await.exits(0);
    assert!(run.stdout.contains("Report        out/report.html"), "{}", run.stdout);
    let (page, contents) = (site.read("out/report.html"), contents_of(&site, "out"));
    assert_eq!(
        (contents["grade"].as_str(), contents["servers"][0]["bands"][0]["kind"].as_str()),
        (Some("good"), Some("down"))
    );
    let details = &contents["details"];
    assert!(details["waits"].to_string().contains("TM2 waiting for a seal"), "{details}");
    assert_eq!(
        Vec::from_iter((0..2).map(|place| contents["keys"][0]["tenures"][place][2].as_u64())),
        [Some(0), Some(1)]
    );
    assert!(details["calls"][0]["why"].is_u64() && details["calls"][0]["retries"].is_array(), "{details}");

    std::fs::remove_file(site.path("out/report.html")).unwrap();
    assert_eq!(site.control("report out").await.exits(0).stdout, "out/report.html\n");
    assert!(site.read("out/report.html") == page);
}

#[tokio::test]
async fn a_run_that_was_killed_gets_a_report_of_what_it_had_done() {
    let site = Site::new(1, 1);
    site.write("c.txt", "T () (<\"k\",1>)\nW 600000\n");
    let run = site.endless_slot("P c C c.txt", "").await;
    until("the commit to be recorded", async || site.read("out/history.jsonl").contains("committed")).await;
    run.signal(Signal::KILL);
    run.finish().await;
    assert_eq!(site.control("report out --json").await.exits(0).json()["report"], "out/report.html");
    let contents = contents_of(&site, "out");
    assert_eq!(
        (contents["grade"].as_str(), contents["totals"][0][1].as_str()),
        (Some("incomplete"), Some("1"))
    );
    site.control("report nowhere").await.exits(2).mentions(&["nowhere/history.jsonl"]);
}

async fn request(address: &str, start: &str, host: &str) -> String {
    let (mut socket, mut response) = (TcpStream::connect(address).await.unwrap(), String::new());
    socket.write_all(format!("{start} HTTP/1.0\r\nHost: {host}\r\n\r\n").as_bytes()).await.unwrap();
    socket.read_to_string(&mut response).await.unwrap();
    response
}

#[tokio::test]
async fn the_live_page_is_read_only_and_only_for_this_machine() {
    let site = Site::new(1, 1);
    let mut up = site.start("up configuration.txt --data data --live");
    up.says("The cluster is ready").await;
    let address = up.stderr().split_once("http://").unwrap().1.split_once('/').unwrap().0.to_owned();
    assert!(address.starts_with("127.0.0.1:"), "{address}");
    commit(&site.client_at("TM1"), swap("k", 1)).await;
    let tm = eventually("the commit to show", async || {
        let response = request(&address, "GET /state.json", &address).await;
        let state: Json = serde_json::from_str(response.split_once("\r\n\r\n").unwrap().1).unwrap();
        Some(state["servers"][0]["tm"].clone()).filter(|tm| tm["commitCount"] == 1)
    })
    .await;
    assert_eq!((tm["leases"][0].as_str(), tm["lag"].as_u64()), (Some("k"), Some(0)));
    assert!(request(&address, "POST /state.json", &address).await.contains(" 405 "));
    assert!(request(&address, "GET /state.json", "elsewhere.example").await.contains(" 403 "));

    let port = address.rsplit(':').next().unwrap();
    let second = Site::new(1, 1).control(&format!("up configuration.txt --data data --live={port}")).await;
    second.exits(1).mentions(&["cannot serve the live page", port]);
}
