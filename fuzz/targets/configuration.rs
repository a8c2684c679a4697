//! Any bytes as a configuration. Its servers read back from their printed form, a scenario has the servers
//! that a cluster has, and its plan is within the limits and names no other servers.

#![no_main]

use dadtkv_fuzz::{Folder, assert_printable};
use dadtkv_scenario::{Cluster, Plan, Scenario, Tier, limits};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let folder = Folder::create();
    let path = folder.write("configuration.txt", bytes);
    let cluster = Cluster::load(&path).map_err(assert_printable).ok();
    if let Some(cluster) = &cluster {
        assert!([Tier::Tm, Tier::Lm].iter().all(|&tier| cluster.tier(tier).count() > 0));
        let printed = cluster.to_string();
        let read_back = Cluster::load(&folder.write("printed.txt", &printed)).expect(&printed);
        assert_eq!(read_back.servers(), cluster.servers());
    }

    if may_name_a_path(bytes) {
        return;
    }
    folder.write("a.txt", "T (\"x\") (<\"x\",1>)\nW 5\n");
    let scenario = match Scenario::load(&path, &[]) {
        Ok(scenario) => scenario,
        Err(problems) => return assert_printable(problems),
    };
    assert_eq!(Some(scenario.cluster.servers()), cluster.as_ref().map(Cluster::servers));
    assert!((1..=limits::SLOTS).contains(&scenario.slot_count));
    assert!((1..=limits::DURATION_MS.into()).contains(&scenario.slot_length.as_millis()));
    assert!(scenario.clients.iter().all(|client| scenario.cluster.server(&client.name).is_none()));
    for slot in scenario.scripted_slots() {
        let pairs = slot.suspicions.iter().flat_map(|(first, second)| [first, second]);
        let ends = slot.link_faults.iter().flat_map(|fault| fault.from.iter().chain(&fault.to));
        let mut named = pairs.chain(ends).chain(&slot.crashed).chain(&slot.frozen).chain(&slot.started);
        assert!(named.all(|name| scenario.cluster.server(name).is_some()));
        assert!(slot.link_faults.iter().all(|fault| fault.loss_percent <= 100));
        let is_client = |name: &String| scenario.clients.iter().any(|client| client.name == *name);
        for groups in slot.splits.iter().map(|split| split.groups()) {
            assert!(groups.len() > 1 && slot.separates(&groups[0][0], &groups[1][0]));
            assert!(
                groups
                    .iter()
                    .flatten()
                    .all(|name| is_client(name) || scenario.cluster.server(name).is_some())
            );
        }
    }
    let first_tms = scenario.scripted_clients.iter().map(|client| scenario.cluster.server(&client.first_tm));
    assert!(first_tms.into_iter().all(|tm| tm.is_some_and(|tm| tm.tier == Tier::Tm)));
    scenario.expectations.iter().for_each(assert_printable);
    scenario.warnings.iter().for_each(assert_printable);
    assert_printable(Plan::new(&scenario));
});

/// A scenario reads the scripts that it names, and the fuzzer must not wander through the machine's files.
fn may_name_a_path(bytes: &[u8]) -> bool {
    String::from_utf8_lossy(bytes).replace("http://", "").contains(['/', '\\'])
}
