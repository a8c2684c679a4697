//! Pages, counts, range deletes and bounded adds through the library, in one partition and across several.

use std::collections::BTreeMap;

use dadtkv_client::{
    AbortCause, Client, Error, Interactive, KeyRange, Outcome, Query, Test, Transaction, Value, limits,
};

use crate::harness::{Cluster, Site, commit, stored};

fn key(number: i64) -> String {
    format!("k/{number:04}")
}

fn all() -> KeyRange {
    KeyRange::prefix("k/")
}

/// A cluster of one partition, and one of three.
async fn clusters() -> [Cluster; 2] {
    let partitioned = Cluster::at(Site::partitioned(3, 1, 1), "").started();
    tokio::join!(Cluster::found(3, 1), partitioned).into()
}

/// Gives each of `count` keys its number, each third through another TM.
async fn fill(clients: &[Client], count: i64) {
    for (first, client) in (0..).zip(clients) {
        commit(
            client,
            (first..count).step_by(clients.len()).fold(Transaction::new(), |it, n| it.write(key(n), n)),
        )
        .await;
    }
}

/// The number of each key that `query` lists.
pub(crate) async fn listed(client: &Client, query: Query) -> Result<Vec<i64>, Error> {
    let (mut scan, mut numbers) = (client.scan_with(query).await?, Vec::new());
    while let Some((key, _)) = scan.next().await? {
        numbers.push(key.as_str()[2..].parse().unwrap());
    }
    Ok(numbers)
}

async fn listed_in(transaction: &Interactive, query: Query) -> Vec<(String, Value)> {
    let (mut scan, mut items) = (transaction.scan_with(query).await.unwrap(), Vec::new());
    while let Some((key, value)) = scan.next().await.unwrap() {
        items.push((key.as_str().to_owned(), value));
    }
    items
}

#[tokio::test]
async fn a_query_lists_what_it_asks_for_through_every_tm() {
    for cluster in clusters().await {
        let clients = cluster.clients(3);
        fill(&clients, 600).await;
        for client in &clients {
            let (forward, reverse) = (Query::forward(all()), Query::reverse(all()));
            for (query, expected) in [
                (forward.clone().limit(3), vec![0, 1, 2]),
                (forward.clone().limit(0), vec![]),
                (forward.clone().after(key(597)).limit(5), vec![598, 599]),
                (reverse.clone().after(key(2)), vec![1, 0]),
                (reverse.clone().limit(2), vec![599, 598]),
                (reverse.keys_only(), (0..600).rev().collect()),
                (forward.limit(500), (0..500).collect()),
            ] {
                assert_eq!(listed(client, query.clone()).await.unwrap(), expected, "{query:?}");
            }
            assert_eq!(client.count(KeyRange::between(key(10), key(510))).await.unwrap(), 500);
        }
    }
}

#[tokio::test]
async fn a_limit_holds_for_values_that_fill_many_pages() {
    for cluster in clusters().await {
        let (client, value) = (cluster.client_via("TM2"), vec![7; limits::PAGE_BYTES / 3]);
        commit(&client, (0..20).fold(Transaction::new(), |it, n| it.write(key(n), value.clone()))).await;
        let query = Query::reverse(all()).limit(15);
        assert_eq!(listed(&client, query.clone()).await.unwrap(), Vec::from_iter((5..20).rev()));
        let expected = Vec::from_iter((5..20).rev().map(|n| (key(n), Value::from(value.clone()))));
        assert!(listed_in(&client.begin(), query).await == expected);
    }
}

#[tokio::test]
async fn one_transaction_reads_a_page_and_keys_and_replaces_a_range() {
    for cluster in clusters().await {
        let clients = cluster.clients(3);
        fill(&clients, 30).await;
        let replace = Transaction::new().read(key(29)).read_page(Query::forward(all()).limit(2));
        let replace = replace
            .delete_range(KeyRange::between(key(0), key(20)))
            .delete_range(KeyRange::between(key(15), key(25)))
            .add(key(3), 100);
        let id = clients[1].new_id();
        let response = clients[1].execute_as(id, &replace).await.unwrap();
        assert_eq!(response.deleted(), Some(25));
        assert_eq!(response.reads().unwrap()[0].as_ref().unwrap().value, 29.into());
        assert_eq!(
            Vec::from_iter(response.page().unwrap().items.iter().map(|(_, item)| item.value.clone())),
            [0.into(), 1.into()]
        );

        assert_eq!(
            clients[2].execute_as(id, &replace).await.unwrap(),
            response,
            "a retry gets the same response"
        );
        assert_eq!(listed(&clients[0], Query::forward(all())).await.unwrap(), [3, 25, 26, 27, 28, 29]);
        assert_eq!(stored(&clients[0], &[&key(3)]).await, [Some(100)]);
        cluster.assert_replicas_agree().await;
    }
}

#[tokio::test]
async fn a_range_delete_outlives_a_restart_of_every_server() {
    let mut cluster = Cluster::found(3, 1).await;
    fill(&cluster.clients(3), 3000).await;
    assert_eq!(cluster.client_via("TM2").delete_range(KeyRange::starting_at(key(2))).await.unwrap(), 2998);
    cluster.kill_all();
    cluster.revive_all().await;
    assert_eq!(listed(&cluster.client_via("TM3"), Query::forward(all())).await.unwrap(), [0, 1]);
    cluster.assert_replicas_agree().await;
}

#[tokio::test]
async fn bounds_count_an_absent_key_as_zero_and_see_earlier_adds_and_an_abort_gives_its_reads() {
    for cluster in clusters().await {
        let client = cluster.client_via("TM1");
        let cause = async |transaction: Transaction| match client.transact(&transaction).await.unwrap() {
            Outcome::Committed { .. } => None,
            Outcome::Aborted { cause, .. } => Some(cause),
        };
        let withdraw =
            |amount: i64| Transaction::new().add("B.till", amount).add_within("A.purse", -amount, 0..);
        assert_eq!(cause(withdraw(1)).await, Some(AbortCause::OutOfBounds("A.purse".into())));
        assert_eq!(
            cause(Transaction::new().add("A.purse", 9).add_within("A.purse", 1, ..10)).await,
            Some(AbortCause::OutOfBounds("A.purse".into()))
        );
        assert_eq!(cause(Transaction::new().add("A.purse", 9).add_within("A.purse", -4, 0..=5)).await, None);
        assert_eq!(cause(withdraw(3)).await, None);

        for failing in [withdraw(3), Transaction::new().require("B.till", Test::Absent)] {
            let response =
                client.execute(&failing.read("A.purse").read("B.till").reads_on_abort()).await.unwrap();
            let reads = Vec::from_iter(
                response.reads().unwrap().iter().map(|item| item.as_ref().unwrap().value.as_integer()),
            );
            assert!(matches!(response.outcome, Outcome::Aborted { .. }));
            assert_eq!(reads, [Some(2), Some(3)]);
        }
    }
}

#[tokio::test]
async fn queries_in_a_transaction_show_its_own_writes_and_deleted_ranges() {
    for cluster in clusters().await {
        let clients = cluster.clients(3);
        fill(&clients, 400).await;
        let (transaction, mut model) =
            (clients[0].begin(), BTreeMap::from_iter((0..400).map(|n| (key(n), Value::from(n)))));
        transaction.put(key(11), -1).await.unwrap();
        transaction.delete_range(KeyRange::between(key(5), key(50))).await.unwrap();
        model.retain(|it, _| !(key(5)..key(50)).contains(it));
        for (number, value) in [(0, None), (1, Some(-2)), (7, Some(-3)), (399, None), (500, Some(-4))] {
            match value {
                Some(value) => drop((
                    transaction.put(key(number), value).await.unwrap(),
                    model.insert(key(number), value.into()),
                )),
                None => drop((transaction.delete(key(number)).await.unwrap(), model.remove(&key(number)))),
            }
        }
        let expected = Vec::from_iter(model);
        assert_eq!(listed_in(&transaction, Query::forward(all()).limit(8)).await, expected[..8]);
        assert_eq!(
            listed_in(&transaction, Query::reverse(all())).await,
            Vec::from_iter(expected.iter().rev().cloned())
        );
        assert_eq!(transaction.count(all()).await.unwrap(), expected.len() as u64);
        transaction.commit().await.unwrap();
        assert_eq!(listed_in(&clients[1].begin(), Query::forward(all())).await, expected);
    }
}

#[tokio::test]
async fn a_key_named_like_the_lease_on_ranges_does_not_count_among_the_reads() {
    let cluster = Cluster::at(Site::partitioned(2, 1, 1), "").started().await;
    let client = cluster.client_via("TM1");
    // The first key lives in B.
    for key in ["\u{10ffff}#ranges/1", "A.p", "A.q"] {
        commit(&client, Transaction::new().write(key, vec![7; 6 << 20])).await;
    }
    let page = Query::forward(KeyRange::prefix("B."));
    let response = client.execute(&Transaction::new().read("A.p").read("A.q").read_page(page)).await.unwrap();
    assert_eq!(response.reads().map(<[_]>::len), Some(2), "the transaction was aborted");
}
