//! The HTTP API of a TM. `python/tests` also runs the docs' curl commands, and schemathesis.

use base64::prelude::{BASE64_STANDARD, Engine};
use dadtkv_client::{Transaction, limits};
use futures_util::future::join_all;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value as Json, json};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::harness::{Cluster, Http, Site, commit, in_time, stored, until};

async fn found(tm_count: usize) -> Cluster {
    Cluster::new(tm_count, 1, "").with_http().started().await
}

fn keys(page: &Json) -> Vec<&str> {
    page["items"].as_array().unwrap().iter().map(|item| item["key"].as_str().unwrap()).collect()
}

/// A stream of server-sent events.
struct Events(Incoming, String);

impl Events {
    async fn open(mut http: Http, line: &str, headers: &[(&str, &str)]) -> Events {
        let response = in_time(http.open(line, headers, "")).await.unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Events(response.into_body(), String::new())
    }

    /// The id and the changes of the next event that has any.
    async fn next(&mut self) -> (String, Json) {
        loop {
            let Some(end) = self.1.find("\n\n") else {
                let piece = in_time(self.0.frame()).await.unwrap().unwrap().into_data().unwrap();
                self.1 += str::from_utf8(&piece).unwrap();
                continue;
            };
            let event = String::from_iter(self.1.drain(..end + 2));
            let (id, data) = event.strip_prefix("id: ").unwrap().split_once("\ndata: ").unwrap();
            let changes = serde_json::from_str::<Json>(data).unwrap()["changes"].take();
            let changes =
                Vec::from_iter(changes.as_array().unwrap().iter().map(|it| json!([it["key"], it["value"]])));
            if !changes.is_empty() {
                return (id.to_owned(), changes.into());
            }
        }
    }
}

#[tokio::test]
async fn any_key_and_any_value_comes_back_whole() {
    let cluster = found(1).await;
    let (mut http, client) = (cluster.http("TM1"), cluster.client_at("TM1"));
    let values = [
        json!(-7),
        json!({"integer": i64::MIN.to_string()}),
        json!({"integer": "9007199254740993"}),
        json!("007"),
        json!(""),
        json!({"base64": "/wA="}),
    ];
    for (key, value) in ["a/b//c/", "a b+c%20", "é💾\n?#&=", "..", "/", ""].into_iter().zip(values) {
        let encoded = utf8_percent_encode(key, NON_ALPHANUMERIC);
        let put = http
            .send(&format!("PUT /v1/keys?key={encoded}"), &[], json!({"value": value}).to_string())
            .await
            .ok();
        let target =
            if key.is_empty() { "?key=".to_owned() } else { format!("/{encoded}").replace("%2F", "/") };
        assert_eq!(
            http.ask(&format!("GET /v1/keys{target}")).await.ok(),
            json!({"key": key, "value": value, "version": put["version"]})
        );
        assert!(client.get_with_lifetime(key).await.unwrap().is_some(), "{key:?}");
        http.ask(&format!("DELETE /v1/keys{target}")).await.ok();
        http.ask(&format!("GET /v1/keys{target}")).await.fails(404, "absent");
    }
    let largest = json!({"base64": BASE64_STANDARD.encode(vec![255; limits::VALUE_BYTES])});
    http.send("PUT /v1/keys/large", &[], json!({"value": largest, "ttlMs": 3_600_000}).to_string())
        .await
        .ok();
    let found = http.ask("GET /v1/keys/large").await.ok();
    assert!(found["value"] == largest && found["ttlMs"].as_u64().unwrap() > 3_000_000);
}

#[tokio::test]
async fn entity_tags_make_reads_and_writes_conditional() {
    let cluster = found(1).await;
    let (mut http, one) = (cluster.http("TM1"), r#"{"value":1}"#);
    http.send("PUT /v1/keys/k", &[("if-match", "*")], one).await.fails(412, "precondition-failed");
    let created = http.send("PUT /v1/keys/k", &[("if-none-match", "*")], one).await;
    let tag = created.header("etag").unwrap();
    http.send("PUT /v1/keys/k", &[("if-none-match", "*")], one).await.fails(412, "precondition-failed");
    assert_eq!(http.send("GET /v1/keys/k", &[("if-none-match", tag)], "").await.status, 304);
    http.send("PUT /v1/keys/k", &[("if-match", tag)], r#"{"value":2}"#).await.ok();
    http.send("DELETE /v1/keys/k", &[("if-match", tag)], "").await.fails(412, "precondition-failed");
    assert_eq!(http.send("GET /v1/keys/k", &[("if-none-match", tag)], "").await.ok()["value"], 2);
}

#[tokio::test]
async fn transactions_pages_and_watches_span_partitions() {
    let cluster = Cluster::at(Site::partitioned(2, 1, 1), "").with_http().started().await;
    let mut http = cluster.http("TM1");
    let writes = Vec::from_iter(["A.1", "A.2", "B.1", "B.2"].map(|key| json!({"key": key, "value": 10})));
    http.transact(json!({"writes": writes})).await.ok();
    let first = http.ask("GET /v1/keys?limit=3&reverse=true").await.ok();
    assert_eq!((keys(&first), &first["next"]), (vec!["B.2", "B.1", "A.2"], &json!("A.2")));
    let last = http.ask("GET /v1/keys?limit=1&reverse&after=A.2").await.ok();
    assert_eq!((keys(&last), &last["next"]), (vec!["A.1"], &Json::Null));

    let transfer = json!({
        "conditions": [{"key": "B.3", "absent": true}, {"key": "B.1", "atMost": 17}],
        "reads": ["A.1", "B.3"],
        "writes": [{"key": "A.1", "add": -7, "min": 0}, {"key": "B.1", "add": 7}],
    });
    let reads = cluster.http("TM2").transact(transfer.clone()).await.ok()["reads"].take();
    assert_eq!([&reads[0]["value"], &reads[1]["value"]], [&json!(10), &Json::Null]);
    assert_eq!(http.transact(transfer).await.fails(409, "out-of-bounds")["key"], "A.1");
    let failing = json!({"conditions": [{"key": "A.1", "equals": 3}, {"key": "B.1", "equals": 3}], "deleteRanges": [{"prefix": ""}]});
    assert_eq!(http.transact(failing).await.fails(409, "condition-failed")["condition"], 1);

    let line = format!(
        "GET /v1/watch?prefix=B.&after={}",
        http.ask("GET /v1/keys?prefix=B.").await.ok()["cursor"].as_str().unwrap()
    );
    assert_eq!(
        http.transact(json!({"deleteRanges": [{"from": "A.2", "to": "B.2"}]})).await.ok()["deleted"],
        2
    );
    assert_eq!(Events::open(http, &line, &[]).await.next().await.1, json!([["B.1", null]]));
}

#[tokio::test]
async fn a_watch_resumes_at_another_tm_from_any_event() {
    let mut cluster = found(3).await;
    let (line, client) = ("GET /v1/watch?prefix=n", cluster.client_via("TM2"));
    let mut events = Events::open(cluster.http("TM1"), line, &[]).await;
    join_all((0..20).map(|_| commit(&client, Transaction::new().add("n", 1).add("other", 1)))).await;
    let mut ids = Vec::new();
    for count in 1..=20 {
        let (id, changes) = events.next().await;
        assert_eq!(changes, json!([["n", count]]));
        ids.push(id);
    }
    cluster.kill("TM1");
    commit(&client, Transaction::new().add("n", 1)).await;
    for (count, id) in (2..).zip(&ids) {
        assert_eq!(
            Events::open(cluster.http("TM3"), line, &[("last-event-id", id)]).await.next().await.1,
            json!([["n", count]])
        );
    }
    found(1).await.http("TM1").send(line, &[("last-event-id", &ids[0])], "").await.fails(410, "cursor-lost");
}

#[tokio::test]
async fn a_bad_request_gets_its_cause_and_has_no_effect() {
    let cluster = found(1).await;
    let mut http = cluster.http("TM1");
    let (long_key, long_body) = (format!("GET /v1/keys/{}", "k".repeat(5000)), " ".repeat(33 << 20));
    for (line, body, status, code, cause) in [
        ("PUT /v1/keys/k", "12", 400, "invalid", r#"{"value": …}"#),
        ("PUT /v1/keys/k", r#"{"value":1.5}"#, 400, "invalid", "1.5"),
        ("PUT /v1/keys/k", r#"{"value":1,"ttl":5}"#, 400, "invalid", "ttlMs"),
        ("PUT /v1/keys/k", r#"{"value":1,"ttlMs":0}"#, 400, "invalid", "time to live"),
        ("PUT /v1/keys/k", r#"{"value":{"a":1}}"#, 400, "invalid", "a string"),
        ("PUT /v1/keys/%FF", r#"{"value":1}"#, 400, "invalid", "UTF-8"),
        ("PUT /v1/keys/k", &long_body, 413, "too-large", "bytes"),
        ("DELETE /v1/keys?prefix=", "", 400, "invalid", "name a key"),
        ("GET /v1/keys?perfix=a", "", 400, "invalid", "perfix"),
        ("GET /v1/watch?after=then", "", 400, "invalid", "cursor"),
        (&long_key, "", 413, "too-large", "key"),
        (
            "POST /v1/transact",
            r#"{"writes":[{"key":"k","value":1},{"key":"k"}]}"#,
            400,
            "invalid",
            "writes[1]",
        ),
        ("POST /v1/transact", r#"{"deleteRanges":[{}]}"#, 400, "invalid", "deleteRanges[0]"),
        ("POST /v1/keys/k", "", 405, "wrong-method", "PUT"),
        ("GET /", "", 404, "no-such-route", "/v1/keys"),
    ] {
        let problem = http.send(line, &[], body.to_owned()).await.fails(status, code);
        assert!(problem["detail"].as_str().unwrap().contains(cause), "{problem}");
    }
    assert!(keys(&http.ask("GET /v1/keys").await.ok()).is_empty());
}

#[tokio::test]
async fn a_web_page_of_another_origin_is_kept_out() {
    let cluster = found(1).await;
    let (mut http, body) = (cluster.http("TM1"), r#"{"writes":[{"key":"n","add":1}]}"#);
    for headers in [
        &[("origin", "https://page.example")][..],
        &[("origin", "http://127.0.0.1:3000")],
        &[("origin", "null")],
        &[("sec-fetch-site", "cross-site")],
        &[
            ("host", "rebound.example"),
            ("origin", "http://rebound.example"),
            ("sec-fetch-site", "same-origin"),
        ],
    ] {
        for line in ["POST /v1/transact", "OPTIONS /v1/transact", "GET /v1/watch"] {
            http.send(line, headers, body).await.fails(403, "cross-origin");
        }
    }
    http.send("POST /v1/transact", &[("host", "localhost:80"), ("sec-fetch-site", "none")], body).await.ok();
    assert_eq!(stored(&cluster.client_at("TM1"), &["n"]).await, [Some(1)]);
}

#[tokio::test]
async fn an_unknown_outcome_is_told_from_no_effect_and_settled_under_its_idempotency_key() {
    let cluster = found(3).await;
    let (mut http, headers) = (cluster.http("TM1"), [("idempotency-key", "once")]);
    let add = |key: &str| json!({"writes": [{"key": key, "add": 1}]}).to_string();
    // The TM stays ready, and takes a request for which it then gets no lease.
    cluster.freeze("LM1");
    let unknown = http.send("POST /v1/transact?timeoutMs=1000", &headers, add("n")).await;
    assert_eq!((unknown.status, &unknown.json["outcome"]), (504, &json!("unknown")));
    http.ask("GET /v1/keys/n?timeoutMs=1000").await.fails(503, "unavailable");
    cluster.thaw("LM1");
    for tm in cluster.tms() {
        cluster.http(&tm).send("POST /v1/transact?timeoutMs=60000", &headers, add("n")).await.ok();
    }
    let repeat =
        http.send("POST /v1/transact?timeoutMs=60000", &[("idempotency-key", "\"once\"")], add("n")).await;
    assert_eq!(repeat.header("idempotent-replayed"), Some("true"));
    http.send("POST /v1/transact?timeoutMs=60000", &headers, add("m"))
        .await
        .fails(422, "idempotency-key-reused");

    ["TM2", "TM3"].into_iter().for_each(|tm| cluster.freeze(tm));
    until("TM1 to miss its quorum", async || http.ask("GET /health").await.status == 503).await;
    http.send("POST /v1/transact?timeoutMs=1000", &[], add("m")).await.fails(503, "unavailable");
    let repeat = http.send("POST /v1/transact?timeoutMs=1000", &headers, add("n")).await;
    assert_eq!((repeat.status, &repeat.json["outcome"]), (503, &json!("unknown")));
    ["TM2", "TM3"].into_iter().for_each(|tm| cluster.thaw(tm));
    assert_eq!(stored(&cluster.client_at("TM1"), &["n", "m"]).await, [Some(1), None]);
}

#[tokio::test]
async fn clients_that_stall_in_large_bodies_are_disconnected_and_others_go_on() {
    let cluster = Cluster::new(1, 1, "").with_http().with_metrics().started().await;
    let head =
        format!("PUT /v1/keys/k HTTP/1.1\r\nhost: localhost\r\ncontent-length: {}\r\n\r\n{{", 30 << 20);
    let mut stalled = Vec::new();
    for _ in 0..20 {
        stalled.push(TcpStream::connect(("127.0.0.1", cluster.http_port("TM1"))).await.unwrap());
        stalled.last_mut().unwrap().write_all(head.as_bytes()).await.unwrap();
    }
    let (mut http, large) = (cluster.http("TM1"), format!(r#"{{"value":1}}{}"#, " ".repeat(30 << 20)));
    until("room for a large request", async || {
        http.send("PUT /v1/keys/small", &[], r#"{"value":1}"#).await.ok();
        let is_taken = http.send("PUT /v1/keys/large", &[], large.clone()).await.status == 200;
        is_taken && cluster.metric("TM1", "dadtkv_stalled_clients_total").await > 0.0
    })
    .await;
}

#[tokio::test]
async fn http_needs_a_tm_and_off_loopback_a_certificate() {
    let site = Site::new(1, 1);
    site.control("node LM1 --data lm --http 127.0.0.1:1")
        .await
        .exits(2)
        .mentions(&["only a transaction manager"]);
    site.control("node TM1 --data tm --http 0.0.0.0:1")
        .await
        .exits(2)
        .mentions(&["0.0.0.0:1 is not loopback", "--tls"]);
}
