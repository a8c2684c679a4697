//! Runs the bank and the publication of `examples/`.

#[path = "../../examples/publication/main.rs"]
#[expect(dead_code, reason = "the test takes the place of its `main`")]
mod publication;

use dadtkv_client::{Client, Outcome, Transaction};

use self::publication::{COLLAGE, PICTURE_BYTES, consent, publish, set_up};
use crate::harness::{Cluster, Site};

#[tokio::test]
async fn each_branch_of_the_bank_keeps_its_own_accounts() {
    let cluster = Cluster::at(Site::modelled_on("examples/bank/configuration.txt"), "").started().await;
    let mut bank = cluster.start("bank");
    include_str!("../../examples/bank/day.txt").lines().for_each(|line| bank.type_line(line));
    let replies = bank.finish().await.exits(0).stdout;
    let expected =
        "COMMIT OK, COMMIT OK, COMMIT ABORTED, A.rent = 40, B.food = 20, E.savings = 30, COMMIT OK";
    assert_eq!(Vec::from_iter(replies.lines().filter(|line| *line != "OK")).join(", "), expected);

    cluster.assert_replicas_agree().await;
    let accounts = [("A.rent", 40), ("B.food", 20), ("C.books", 10), ("D.travel", 20), ("E.savings", 30)];
    for (tm, (account, balance)) in cluster.tms().iter().zip(accounts) {
        assert_eq!(cluster.tm_status(tm).await.items, [(account.into(), balance.into())]);
    }
}

/// The sizes of the collage and of the two pictures, at one instant.
async fn sizes(db: &Client) -> Vec<Option<usize>> {
    let look = Transaction::new().read(COLLAGE).read("north.picture").read("south.picture");
    let Ok(Outcome::Committed { reads, .. }) = db.transact(&look).await else { panic!("it cannot be read") };
    reads.iter().map(|read| Some(read.as_ref()?.value.as_bytes()?.len())).collect()
}

#[tokio::test]
async fn the_picture_appears_whole_or_not_at_all() {
    let cluster =
        Cluster::at(Site::modelled_on("examples/publication/configuration.txt"), "").started().await;
    let (db, visitor) = (cluster.client_via("TM1"), cluster.client_via("TM3"));
    let (before, after) = ([None, Some(PICTURE_BYTES), Some(PICTURE_BYTES)], [Some(4 << 20), None, None]);
    set_up(&db).await.unwrap();
    consent(&db, "north").await.unwrap();
    assert!(publish(&db).await.unwrap().starts_with("not published: the condition that south.consent"));
    assert_eq!(sizes(&db).await, before);

    consent(&db, "south").await.unwrap();
    let watch = async {
        while let seen = sizes(&visitor).await
            && seen != after
        {
            assert_eq!(seen, before);
        }
    };
    let publication = async { assert_eq!(publish(&db).await.unwrap(), "published 4194304 bytes") };
    tokio::join!(publication, watch);
}
