//! A cluster of several partitions, with no faults.

use dadtkv_client::{AbortCause, Client, Error, KeyRange, Outcome, Test, Transaction};
use futures_util::future::join_all;
use serde_json::json;

use crate::harness::{BRIEFLY, Cluster, Site, amount, commit, integers, stored, swap, until};

/// Partitions A, B and so on, of one TM each.
async fn cluster(count: usize) -> Cluster {
    Cluster::at(Site::partitioned(count, 1, 1), "").started().await
}

#[tokio::test]
async fn any_tm_coordinates_and_any_partition_vetoes() {
    let cluster = cluster(3).await;
    let outsider = cluster.client_at("TM3");
    commit(&outsider, Transaction::new().write("A.x", 10).write("B.y", 0)).await;
    let transfer =
        Transaction::new().read("B.y").add("A.x", -7).add("B.y", 7).require("A.x", Test::AtLeast(7));
    let id = outsider.new_id();
    for tm in cluster.tms() {
        assert_eq!(integers(&cluster.client_at(&tm).transact_as(id, &transfer).await.unwrap()), [Some(0)]);
    }
    for vetoed in [transfer, swap("A.x", 1).require("B.y", Test::Absent)] {
        let outcome = outsider.transact(&vetoed).await.unwrap();
        assert!(matches!(outcome, Outcome::Aborted { cause: AbortCause::ConditionFailed { .. }, .. }));
    }
    assert_eq!(stored(&outsider, &["A.x", "B.y", "C.z"]).await, [Some(3), Some(7), None]);

    cluster.assert_replicas_agree().await;
    let views = cluster.control("status --json").await.exits(0).json();
    let shown =
        |tm: usize| json!([views[tm]["partition"], views[tm]["currentState"], views[tm]["undecided"]]);
    assert_eq!(shown(0), json!(["A", [{"key": "A.x", "value": 3}], []]));
    assert_eq!(shown(2), json!(["C", [], []]));
}

#[tokio::test]
async fn each_of_four_partitions_has_a_quarter_and_a_scan_has_them_all_in_order() {
    let (cluster, keys) = (cluster(4).await, Vec::from_iter((0..20_000).map(|it| format!("key-{it:05}"))));
    let client = cluster.client_at("TM1");
    commit(&client, keys.iter().fold(Transaction::new(), |all, key| all.write(key.as_str(), 1))).await;

    let (mut scan, mut found) = (client.scan(KeyRange::all()).await.unwrap(), Vec::new());
    commit(&client, Transaction::new().delete("key-19999").write("key-2", 1)).await;
    while let Some((key, _)) = scan.next().await.unwrap() {
        found.push(key.as_str().to_owned());
    }
    assert!(found == keys, "the scan has {} keys", found.len());
    for tm in cluster.tms() {
        let key_count = cluster.tm_status(&tm).await.key_count;
        assert!((4750..5250).contains(&key_count), "{tm} has {key_count} keys");
    }
    commit(&client, swap("B.only", 1)).await;
    assert_eq!(cluster.control("scan B. --via TM1").await.exits(0).stdout, "B.only = 1\n");
}

#[tokio::test]
async fn interactive_transfers_keep_the_sum_that_scans_see() {
    let (cluster, accounts) = (cluster(3).await, ["A.a", "B.b", "C.c"]);
    let clients = cluster.clients(3);
    let work = clients.iter().enumerate().map(async |(index, client)| {
        let (from, to) = (accounts[index], accounts[(index + 1) % 3]);
        for _ in 0..5 {
            let transfer = client.run(|tx| async move {
                tx.put(from, amount(tx.get(from).await?) - index as i64).await?;
                tx.put(to, amount(tx.get(to).await?) + index as i64).await
            });
            transfer.await.unwrap();
            let sum = client.run(|tx| async move {
                let (mut scan, mut sum) = (tx.scan(KeyRange::all()).await?, 0);
                while let Some((_, value)) = scan.next().await? {
                    sum += amount(Some(value));
                }
                Ok(sum)
            });
            assert_eq!(sum.await.unwrap(), 0);
        }
    });
    join_all(work).await;
    assert_eq!(stored(&clients[0], &accounts).await, [Some(10), Some(-5), Some(-5)]);
}

#[tokio::test]
async fn the_library_learns_to_go_straight_to_a_partition() {
    let cluster = cluster(2).await;
    let client = cluster.client_with(&["TM1", "TM2"], |options| options.timeout = BRIEFLY);
    for key in ["A.k", "B.k"] {
        until("a commit", async || client.transact(&swap(key, 1)).await.is_ok()).await;
    }
    cluster.tms().iter().for_each(|tm| cluster.freeze(tm));
    // There is time for one attempt only.
    let Err(Error::GaveUp { troubles, .. }) = client.transact(&swap("B.k", 2)).await else { panic!() };
    assert_eq!(Vec::from_iter(troubles.iter().map(|(tm, _)| tm)), ["TM2"]);
}

#[tokio::test]
async fn data_is_refused_under_another_map_and_opens_under_its_own_in_any_order() {
    let mut cluster = cluster(2).await;
    commit(&cluster.client_at("TM1"), swap("k1", 1).write("k2", 2).write("k3", 3)).await;
    cluster.kill_all();
    let configuration = cluster.read("configuration.txt");
    let (servers, _) = configuration.split_once("G A").unwrap();
    for (map, cause) in [
        ("G A TM2\nG B TM1", r#"adds transaction manager "TM1" of partition "B""#),
        ("G A TM1\nG C TM2", r#"lacks transaction manager "TM2" of partition "B""#),
        ("", r#"lacks transaction manager "TM1" of partition "A""#),
    ] {
        cluster.write("configuration.txt", &format!("{servers}{map}"));
        for name in ["TM1", "LM1"] {
            cluster.control(&format!("node {name} --data data/{name}")).await.exits(1).mentions(&[cause]);
        }
    }
    cluster.write("configuration.txt", &format!("G B TM2\nG A TM1\n{servers}"));
    cluster.revive_all().await;
    assert_eq!(stored(&cluster.client_at("TM2"), &["k1", "k2", "k3"]).await, [Some(1), Some(2), Some(3)]);
}

#[tokio::test]
async fn a_run_compares_each_partition_and_shows_the_keys_of_all() {
    let site = Site::partitioned(2, 2, 1);
    site.write("c.txt", "T (\"A.a\",\"B.b\") (<\"A.a\",1>,<\"B.b\",2>)\nT () (<\"B.c\",3>)\n");
    site.configure("P c C c.txt\nP d C c.txt\nS 600\nD 1000\n");
    let report = site.control("run configuration.txt --out out --json --once").await.exits(0).json();
    assert_eq!((&report["committed"], &report["replicasAgree"]), (&json!(4), &json!(true)));
    assert_eq!(report["store"], json!({"A.a": 1, "B.b": 2, "B.c": 3}));
}

#[tokio::test]
async fn scans_get_through_while_transfers_never_leave_the_keys_free() {
    let cluster = Cluster::at(Site::partitioned(2, 3, 1), "").started().await;
    let clients = cluster.clients(32);
    let transfers = clients.iter().enumerate().map(async |(index, client)| {
        loop {
            commit(client, Transaction::new().add(format!("A.{index}"), -1).add(format!("B.{index}"), 1))
                .await;
        }
    });
    let scans = async {
        let mut whole_scans = 0;
        while whole_scans < 5 {
            let (mut scan, mut sum) = (clients[0].scan(KeyRange::all()).await.unwrap(), 0);
            while let Some((_, item)) = scan.next().await.unwrap() {
                sum += amount(Some(item.value));
            }
            assert_eq!(sum, 0);
            whole_scans += u32::from(scan.summary().count == 64);
        }
    };
    tokio::select! {
        _ = join_all(transfers) => {}
        () = scans => {}
    }
}

#[tokio::test]
async fn one_id_for_two_transactions_never_gives_a_mixture() {
    let cluster = cluster(2).await;
    let clients = cluster.clients(2);
    for round in 0..20 {
        let (id, keys) =
            (clients[0].new_id(), ["A.0", "B.0", "A.1", "B.1"].map(|key| format!("{key}-{round}")));
        let call = async |(client, keys): (&Client, &[String])| match client
            .transact_as(id, &Transaction::new().write(&*keys[0], 1).write(&*keys[1], 1))
            .await
        {
            Ok(_) => [Some(1); 2],
            Err(error) if error.to_string().contains("belongs to a different transaction") => [None; 2],
            Err(error) => panic!("{error}"),
        };
        let expected = join_all(clients.iter().zip(keys.chunks(2)).map(call)).await;
        assert_ne!(expected[0], expected[1], "exactly one of the two runs");
        assert_eq!(stored(&clients[0], &keys.each_ref().map(String::as_str)).await, expected.concat());
    }
}
