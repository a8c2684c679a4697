//! Seeded runs. In each, clients work through a storm of faults. Then all is healed: every client must get
//! through, every change of members must end, the replicas must come to agree, and the history must be strictly
//! serializable. A cluster with slow links or new members must then also keep its leader, and survive its death.

use std::collections::BTreeSet;
use std::ops::Range;
use std::panic::catch_unwind;
use std::rc::Rc;
use std::time::Duration;

use dadtkv_core::{Event, Placement};
use dadtkv_history::{Ending, History, Record};
use dadtkv_transport::Tier;
use rand::RngExt;

use crate::clients::{Users, agreement};
use crate::cluster::{Cluster, Crash, Mark, Tally};
use crate::leaders::fail_over;
use crate::operator::Operator;
use crate::plan::Plan;
use crate::{machine, nemesis};

const SAMPLE: Range<u64> = 0..6;

fn run(seed: u64) -> (Vec<Record>, Tally) {
    let plan = Plan::draw(seed);
    let mut cluster = Cluster::new(plan.setup.clone());
    tracing::info!("{plan:?}");
    let users = Rc::new(Users::default());
    let work = users.clone().run(cluster.names(Tier::Tm), plan.workload, cluster.rng.random());
    let (clients, done) = cluster.spawn(work);

    let mut operator = Operator::new(&mut cluster, &plan);
    nemesis::storm(&mut cluster, &plan, &clients, &mut operator);
    while operator.has_changes_left() {
        operator.finish_change(&mut cluster);
    }
    users.is_calm.set(true);
    cluster.until("every client got through", |_| done.take());
    for group in cluster.groups() {
        cluster.finish(&format!("{group:?} agreed"), agreement(group));
    }

    let records = users.records.take();
    let mut history = History::default();
    records.iter().for_each(|record| history.push(record.clone()).unwrap());
    let verdict = history.check();
    assert!(verdict.is_strictly_serializable(), "{verdict}");

    count_marks(&mut cluster, &records);
    if plan.setup.slow_links.is_some() || cluster.tally.contains_key(&Mark::LmsChanged) {
        check_leadership(&mut cluster);
    }
    (records, cluster.tally)
}

/// Requires that the healthy LMs keep their leader, and replace it once it is killed.
fn check_leadership(cluster: &mut Cluster) {
    let elections = |cluster: &Cluster| cluster.count(|event| *event == Event::Elected);
    // An election that the faults have caused may still be under way.
    cluster.run_for(Duration::from_secs(2));
    cluster.finish("the LMs agreed", agreement(cluster.names(Tier::Lm)));
    let before = elections(cluster);
    cluster.run_for(Duration::from_secs(2));
    assert_eq!(elections(cluster), before, "healthy LMs held an election");
    if cluster.names(Tier::Lm).len() >= 3 {
        fail_over(cluster, Crash::Kill);
        cluster.mark(Mark::LeaderKilledOnSlowLinks, cluster.setup.slow_links.is_some().into());
    }
}

fn count_marks(cluster: &mut Cluster, records: &[Record]) {
    let partitions = cluster.nodes.iter().filter(|node| node.member.tier == Tier::Tm);
    let placement =
        Placement::new(partitions.map(|tm| tm.member.partition.clone().unwrap_or_default()).collect());
    let mut across_partitions = BTreeSet::new();
    for record in records {
        match record {
            Record::Call { id, transaction, .. } if placement.of_transaction(transaction).count() > 1 => {
                across_partitions.insert(id);
            }
            Record::End { id, ending: Ending::Committed { .. }, .. } => {
                cluster.mark(Mark::Commit, 1);
                cluster.mark(Mark::CommitAcrossPartitions, across_partitions.contains(id).into());
            }
            Record::End { ending: Ending::Unknown, .. } => cluster.mark(Mark::UnknownEnding, 1),
            _ => {}
        }
    }
    let elections = cluster.count(|it| *it == Event::Elected);
    let seals = cluster.count(|it| matches!(it, Event::Sealed { .. }));
    cluster.mark(Mark::LeaderReplaced, elections - 1);
    cluster.mark(Mark::LogSealed, seals);
}

fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("DADTKV_SEEDS").ok()?;
    let number = |text: &str| text.parse::<u64>().expect("DADTKV_SEEDS is like 7 or 100..400");
    Some(match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

#[test]
fn seeds_pass() {
    let (mut total, mut failures) = (Tally::new(), String::new());
    let seeds = chosen_seeds().unwrap_or(SAMPLE);
    for seed in seeds.clone() {
        match catch_unwind(|| run(seed)) {
            Ok((_, tally)) => {
                tally.into_iter().for_each(|(mark, times)| *total.entry(mark).or_default() += times)
            }
            Err(_) => {
                failures += &format!(
                    "\nseed {seed} {}\nreplay it with: DADTKV_SEEDS={seed} RUST_LOG=info,openraft=error \
                     cargo test -p dadtkv-full-stack seeds_pass -- --nocapture\n",
                    machine::take_panic().unwrap_or_default()
                );
            }
        }
    }
    println!("seeds {seeds:?} reached {total:?}");
    assert!(failures.is_empty(), "{failures}");
    if seeds == SAMPLE {
        for mark in [
            Mark::TmCheckpointTaken,
            Mark::TmCheckpointReceived,
            Mark::LmSnapshotTaken,
            Mark::LmSnapshotReceived,
            Mark::LeaderReplaced,
            Mark::LogSealed,
            Mark::CrashInMidWrite,
            Mark::StopForDisk,
            Mark::CommitAcrossPartitions,
            Mark::TmsChanged,
            Mark::LmsChanged,
            Mark::LeaderKilledOnSlowLinks,
        ] {
            assert!(total.get(&mark) > Some(&0), "the sample no longer reaches {mark:?}");
        }
    }
}

#[test]
fn a_seed_gives_the_same_history_twice() {
    let seeds = chosen_seeds().unwrap_or(2..3);
    let differing: Vec<_> = seeds.filter(|&seed| run(seed) != run(seed)).collect();
    assert!(differing.is_empty(), "seeds {differing:?} ran in two ways");
}
