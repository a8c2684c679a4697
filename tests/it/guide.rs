//! Runs the code of `docs/library.md`, `docs/coordination.md` and `examples/transfer.rs` against a real cluster.

#[path = "../../examples/transfer.rs"]
#[expect(dead_code, reason = "the test takes the place of its `main`")]
mod example;

use std::time::Duration;

#[rustfmt::skip]
use dadtkv_client::{AbortCause, Client, Endpoint, Error, KeyRange, Options, Outcome, Query, Test, Transaction};
use futures_util::future::join_all;

use crate::harness::{Cluster, stored, until_gone};

/// The guide's blocks, in their order and with their line breaks.
#[rustfmt::skip]
async fn follow_the_guide(urls: Vec<String>) -> anyhow::Result<()> {
    let mut options = Options::default();
    options.timeout = Duration::from_secs(60);
    let endpoints = urls.iter().map(|url| Endpoint::new(url)).collect::<Result<_, _>>()?;
    let db = Client::with_options(endpoints, options)?;

    db.transact(&Transaction::new().write("stock/pears", 5).write("name/pears", "Rocha")).await?;
    let sale = Transaction::new().require("stock/pears", Test::AtLeast(3)).add("stock/pears", -3);
    assert!(matches!(db.transact(&sale).await?, Outcome::Committed { .. }));
    let Outcome::Aborted { cause, .. } = db.transact(&sale).await? else { panic!("only 2 are left") };
    assert_eq!(cause.to_string(), "the condition that stock/pears is at least 3 failed");

    let order = Transaction::new().read("stock/pears").add_within("stock/pears", -3, 0..).reads_on_abort();
    let response = db.execute(&order).await?;
    assert!(matches!(response.outcome, Outcome::Aborted { cause: AbortCause::OutOfBounds(_), .. }));
    assert_eq!(response.reads().unwrap()[0].as_ref().unwrap().value, 2.into());
    assert_eq!(db.delete_range(KeyRange::prefix("name/")).await?, 1);

    let stock = db
        .run(|tx| async move {
            let stock = tx.get("stock/pears").await?.and_then(|value| value.as_integer()).unwrap_or(0);
            tx.put("stock/pears", stock.max(10)).await?;
            Ok(stock.max(10))
        })
        .await?;
    assert_eq!(stock, 10);

    let (older, younger) = (db.begin(), db.begin());
    younger.put("stock/figs", 1).await?;
    older.put("stock/figs", 7).await?;
    assert_eq!(younger.commit().await, Err(Error::Conflict(AbortCause::Claimed("stock/figs".into()))));
    older.commit().await?;

    let (mut scan, mut lines) = (db.scan(KeyRange::prefix("stock/")).await?, Vec::new());
    while let Some((key, item)) = scan.next().await? {
        lines.push(format!("{key} = {}", item.value));
    }
    assert_eq!(lines, ["stock/figs = 7", "stock/pears = 10"]);

    let mut older = db.scan_with(Query::reverse(KeyRange::prefix("stock/")).after("stock/pears").limit(20)).await?;
    assert_eq!(older.next().await?.unwrap().0.as_str(), "stock/figs");
    assert_eq!(db.count(KeyRange::prefix("stock/")).await?, 2);

    let (id, delivery) = (db.new_id(), Transaction::new().add("stock/figs", 20));
    let outcome = loop {
        match db.transact_as(id, &delivery).await {
            Err(Error::GaveUp { .. }) => continue,
            result => break result?,
        }
    };
    assert_eq!(db.transact_as(id, &delivery).await?, outcome);

    let payment = Transaction::new().add("revenue", 30).idempotent("payment-17");
    assert!(!db.execute(&payment).await?.is_replay());
    assert!(db.execute(&payment).await?.is_replay());

    Ok(())
}

#[rustfmt::skip]
async fn follow_the_guide_to_coordination(db: &Client) -> anyhow::Result<()> {
    use dadtkv_client::{Cursor, Expiry, SessionState};

    let mut watch = db.watch(KeyRange::prefix("config/")).await?;
    let start = watch.recv().await?.cursor.unwrap().to_string();
    db.transact(&Transaction::new().write("config/colour", "red").write("config/size", 3)).await?;
    let event = loop {
        match watch.recv().await? {
            event if event.changes.is_empty() => continue,
            event => break event,
        }
    };
    assert_eq!(Vec::from_iter(event.changes.iter().map(|it| it.key.as_str())), ["config/colour", "config/size"]);

    let cursor: Cursor = start.parse()?;
    let mut resumed = db.watch_after(KeyRange::prefix("config/"), cursor).await?;
    resumed.recv().await?;
    assert_eq!(resumed.recv().await?.changes, event.changes);

    let mut loading = db.watch_initial(KeyRange::prefix("config/")).await?;
    let present = loading.recv().await?;
    assert!(present.is_initial && present.changes.len() == 2);

    db.transact(&Transaction::new().write("config/draft", "blue")).await?;
    db.transact(&Transaction::new().read("config/draft").write("config/ready", 1)).await?;

    db.transact(&Transaction::new().write_expiring("login/alice", "token", Duration::from_secs(900))).await?;
    let (_, lifetime) = db.get_with_lifetime("login/alice").await?.unwrap();
    assert!(lifetime.unwrap().time_left > Some(Duration::from_secs(600)));

    let hit = Transaction::new().add("hits/alice", 1).expiring(Expiry::After(Duration::from_secs(60)));
    db.transact(&hit).await?;

    let session = db.session(Duration::from_secs(10)).await?;
    db.transact(&Transaction::new().write("workers/7", "10.0.0.7").expiring(session.expiry())).await?;
    assert_ne!(session.state(), SessionState::Ended);

    let lock = session.lock("locks/report").await?;
    let publish = lock.guard(Transaction::new().write("report", "done"));
    tokio::select! {
        outcome = db.transact(&publish) => assert!(matches!(outcome?, Outcome::Committed { .. })),
        () = lock.lost() => println!("another process may have the lock by now"),
    }
    lock.release().await?;
    assert!(matches!(db.transact(&publish).await?, Outcome::Aborted { .. }));

    let election = db.election("scheduler");
    let leadership = election.campaign(&session, "10.0.0.7").await?;
    assert_eq!(election.leader().await?.unwrap().token, leadership.token());
    session.close().await?;

    Ok(())
}

#[tokio::test]
async fn the_guide_to_coordination_does_what_it_says() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    follow_the_guide_to_coordination(&client).await.unwrap();
    for attached in ["workers/", "scheduler"] {
        until_gone(&client, attached).await;
    }
}

#[tokio::test]
async fn the_guide_and_the_example_do_what_they_say() {
    let cluster = Cluster::found(1, 1).await;
    let (client, urls) = (cluster.client_at("TM1"), vec![cluster.url("TM1")]);
    follow_the_guide(urls.clone()).await.unwrap();
    assert_eq!(stored(&client, &["stock/figs", "stock/pears"]).await, [Some(27), Some(10)]);

    let results = join_all((0..4).map(|_| example::transfer(urls.clone()))).await;
    let mut results: Vec<_> = results.into_iter().map(|it| it.map_err(|error| error.to_string())).collect();
    results.sort();
    assert_eq!(results, [Ok((10, 90)), Ok((40, 60)), Ok((70, 30)), Err("alice has only 10".to_owned())]);
    assert_eq!(stored(&client, &["alice", "bob"]).await, [Some(10), Some(90)]);
}

#[test]
fn every_block_of_the_guide_is_in_this_file() {
    let unindented = |text: &str| String::from_iter(text.lines().map(|line| format!("\n{}", line.trim())));
    let pages = [include_str!("../../docs/library.md"), include_str!("../../docs/coordination.md")];
    let blocks = Vec::from_iter(pages.iter().flat_map(|page| page.split("```rust\n").skip(1)));
    assert!(!blocks.is_empty());
    let source = unindented(include_str!("guide.rs"));
    for block in blocks {
        let (code, _) = block.split_once("```").expect("the block is closed");
        assert!(source.contains(&(unindented(code) + "\n")), "this block is not run:\n{code}");
    }
}
