//! What a slot's suspicions and the mode of epochs do.
//!
//! Most of these runs have no scripts and a slot that never ends, so that the test alone sets the order.

use dadtkv_client::Transaction;
use serde_json::json;

use crate::harness::{BRIEFLY, Site, Witness, until};

#[tokio::test]
async fn a_wrongly_suspected_holder_loses_its_lease_and_no_write_is_lost_or_applied_twice() {
    let site = Site::new(3, 3);
    let _run = site.endless_slot("F 1 N N N N N N (TM2,TM1)", "").await;
    until("the suspicion to show", async || {
        site.control("status --json").await.json()[1]["suspected"] == json!(["TM1"])
    })
    .await;
    let witness = Witness::new(&site);
    let (holder, rival) = (site.client_at("TM1"), site.client_at("TM2"));
    let fence_count = || site.read("out/logs/TM1.log").matches("Fenced").count();

    // The holder has writes in flight whenever it is fenced. It may also release in time, and then
    // another round is needed.
    let take_by_force = async {
        until("TM1 to be fenced three times", async || {
            witness.commits(20).await;
            witness.overwrite(&rival, &["shared"]).await;
            fence_count() >= 3
        })
        .await;
        witness.commits(20).await;
    };
    witness.work_during(&vec![holder.clone(); 8], take_by_force).await;

    assert!(site.read("out/logs/TM2.log").contains("cause: Suspected"));
    witness.judge(&rival).await;
    witness.judge(&holder).await;
    site.assert_replicas_agree().await;
}

#[tokio::test]
async fn two_tms_that_suspect_each_other_both_get_their_clients_served() {
    let site = Site::new(3, 1);
    let _run = site.endless_slot("F 1 N N N N (TM1,TM2) (TM2,TM1)", "").await;
    let witness = Witness::new(&site);
    let work = async |tm| {
        let client = site.client_via(tm);
        for _ in 0..10 {
            witness.overwrite(&client, &["k"]).await;
        }
    };
    tokio::join!(work("TM1"), work("TM2"));
    witness.judge(&site.client_at("TM3")).await;
}

#[tokio::test]
async fn with_per_slot_epochs_a_request_waits_for_as_long_as_the_slot_lasts() {
    let site = Site::new(1, 1);
    let _run = site.endless_slot("", "--epochs per-slot").await;
    let client = site.client_of(&["TM1"], BRIEFLY);
    until("the request to show", async || {
        client.transact(&Transaction::new().write("k", 1)).await.expect_err("no slot has begun since");
        let lm = site.control("status --json").await.json()[1].take();
        let request = &lm["leaseRequests"][0];
        lm["currentTimeSlot"] == 1
            && lm["currentLeasesRequests"] == 1
            && (&request["id"], &request["keys"]) == (&json!("TM1"), &json!(["k"]))
    })
    .await;
    assert_eq!(site.lm_status("LM1").await.epoch, 0);
}

#[tokio::test]
async fn with_per_slot_epochs_each_new_lease_takes_a_slot() {
    let site = Site::new(2, 1);
    site.write("c.txt", "T () (<\"a\",1>)\nT () (<\"b\",2>)\nT () (<\"c\",3>)\nT () (<\"d\",4>)\n");
    site.configure("P c C c.txt\nS 400\nD 200\n");
    let report = site.control("run configuration.txt --once --epochs per-slot --json").await.exits(0).json();
    assert_eq!(report["store"], json!({"a": 1, "b": 2, "c": 3, "d": 4}));
    assert!(report["slots"].as_array().unwrap().len() >= 4, "{report}");
}
