//! What a restart finds.

use std::fs;

use dadtkv_core::Event;
use dadtkv_core::lease::Epoch;
use dadtkv_lease_manager::{Error, Options, serve};
use dadtkv_transport::FaultInjection;

use crate::eventually;
use crate::group::{Group, Site, without_timeouts};
use crate::tm::{request, small_request};

#[tokio::test]
async fn a_restarted_group_has_its_table_and_shows_no_epoch_twice() {
    for snapshot_after_entries in [4, 1000] {
        let mut group = Group::new(3, Options { snapshot_after_entries, ..Options::default() }).await;
        for sequence in 1..=10 {
            group.decide(0, sequence, &small_request(sequence)).await;
        }
        group.caught_up(2, 10).await;
        for lm in 0..3 {
            group.stop(lm).await;
        }
        let earlier = group.events().len();
        for lm in 0..3 {
            group.start(lm).await;
        }
        for lm in 0..3 {
            assert_eq!(group.caught_up(lm, 10).await.taken(), 10);
        }
        group.decide(1, 11, &small_request(11)).await;
        let epochs = eventually("the epoch was shown", async || {
            let events = group.events().into_iter().skip(earlier).map(|(_, event)| event);
            Some(events.filter(|event| *event != Event::Elected).collect::<Vec<_>>())
                .filter(|all| !all.is_empty())
        });
        assert_eq!(epochs.await, [Event::EpochDecided { epoch: Epoch(11), requests: 1 }]);
    }
}

#[tokio::test]
async fn a_damaged_journal_stops_the_lm_and_is_named() {
    let mut group = Group::new(1, Options::default()).await;
    group.decide(0, 1, &request(1, 1, 64)).await;
    group.decide(0, 2, &small_request(2)).await;
    group.stop(0).await;

    let files = fs::read_dir(group.site(0).path(0)).unwrap().map(|file| file.unwrap().path());
    let mut damaged = files.filter_map(|path| {
        let mut bytes = fs::read(&path).unwrap();
        let in_key = bytes.windows(32).position(|window| window == [b'.'; 32])?;
        bytes[in_key] ^= 1;
        fs::write(&path, bytes).unwrap();
        Some(path.file_name().unwrap().to_str().unwrap().to_owned())
    });
    let name = damaged.next().unwrap();
    group.start(0).await;
    let error = group.failure(0).await.to_string();
    assert!(error.contains(&name), "{error}");
}

#[tokio::test]
async fn bad_options_and_the_wrong_tier_are_refused() {
    let site = Site::new(1);
    let options =
        Options { heartbeat_interval: Options::default().election_timeout.end, ..Options::default() };
    let error = serve(site.bind(0).await, FaultInjection::default(), options).await.unwrap_err();
    assert!(matches!(error, Error::Options(_)), "{error}");
    let error = serve(site.bind(1).await, FaultInjection::default(), Options::default()).await.unwrap_err();
    assert_eq!(error.to_string(), "TM1 is not a lease manager");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_of_100_mb_transfers() {
    let mut group = Group::new(3, without_timeouts()).await;
    group.stop(2).await;
    for sequence in 1..=25 {
        group.decide(0, sequence, &request(sequence, 1024, 4096)).await;
    }
    // From here on each entry ends a snapshot, and none stays behind it.
    for lm in 0..2 {
        group.stop(lm).await;
    }
    group.options.snapshot_after_entries = 1;
    group.options.election_timeout = crate::PATIENCE / 10..crate::PATIENCE / 5;
    for lm in 0..2 {
        group.start(lm).await;
    }
    let leader = group.leader_of([0, 1]).await;
    group.decide(leader, 26, &small_request(26)).await;
    group.options = Options { snapshot_after_bytes: usize::MAX, ..without_timeouts() };
    group.start(2).await;
    group.caught_up(2, 26).await;

    // The LM takes no snapshot of its own, and no file of its log grows this large.
    let files = fs::read_dir(group.site(2).path(2)).unwrap();
    let largest_bytes = files.map(|file| file.unwrap().metadata().unwrap().len()).max().unwrap();
    assert!(largest_bytes > 100_000_000, "{largest_bytes}");
}
