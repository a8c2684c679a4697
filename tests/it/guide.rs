//! Runs the code of `docs/library.md` and of `examples/` against a real cluster.

#[path = "../../examples/transfer.rs"]
#[expect(dead_code, reason = "the test takes the place of its `main`")]
mod example;

use std::time::Duration;

#[rustfmt::skip]
use dadtkv_client::{AbortCause, Client, Endpoint, Error, KeyRange, Options, Outcome, Query, Test, Transaction};
use futures_util::future::join_all;

use crate::harness::{Cluster, stored};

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

    Ok(())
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
    let blocks: Vec<&str> = include_str!("../../docs/library.md").split("```rust\n").skip(1).collect();
    assert!(!blocks.is_empty());
    let source = unindented(include_str!("guide.rs"));
    for block in blocks {
        let (code, _) = block.split_once("```").expect("the block is closed");
        assert!(source.contains(&(unindented(code) + "\n")), "this block is not run:\n{code}");
    }
}
