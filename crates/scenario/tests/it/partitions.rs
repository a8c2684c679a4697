//! The `G` lines.

use serde_json::json;

use crate::folder::{Folder, assert_only};

const SERVERS: &str = "P t1 T a:1\nP t2 T a:2\nP t3 T a:3\nP l L a:4\nP c C c\n";

#[test]
fn partitions_may_stand_anywhere_and_read_back() {
    let cluster = Folder::new().cluster(format!("g B T3, t1 # two\n{SERVERS}G A t2")).unwrap();
    assert!(cluster.to_string().ends_with("\nG A t2\nG B t1 t3\n"), "{cluster}");
    assert_eq!(Folder::new().cluster(cluster.to_string()).unwrap(), cluster);
}

#[test]
fn each_mistake_is_refused_once_and_by_its_line() {
    for (lines, line, cause) in [
        ("G A t1 t3", 2, "`t2` is in no partition"),
        ("G A t1 t2\nG B t3 t2", 7, "`t2` is already in the partition `A`, on line 6"),
        ("G A t1 t2\nG A t3", 7, "already on line 6"),
        ("G A t1 t2 t4", 6, "no TM named `t4`"),
        ("G A t1 t2 t3 l", 6, "is an LM"),
        ("G A t1 t2 t3 c", 6, "is a client"),
        ("G A t1 t2\nG B", 7, "expected a TM"),
        ("G", 6, "expected the partition's name"),
        ("G A.1 t1 t2 t3", 6, "holds `.`"),
        ("G l t1 t2 t3", 6, "is a server, not a partition"),
    ] {
        assert_only(
            &Folder::new().cluster(format!("{SERVERS}{lines}")).unwrap_err().problems,
            Some(line),
            cause,
        );
    }
}

#[test]
fn the_plan_has_each_partition_and_warns_of_a_crash_point_that_needs_two() {
    let plan = |lines| {
        Folder::new()
            .plan(format!("P t T localhost:1\nP u T localhost:2\nP l L localhost:3\nS 1\nD 1\n{lines}"))
    };
    let two = plan("G A t\nG B u\nX 1 t after-vote");
    assert_eq!((&two["servers"][1]["partition"], &two["warnings"]), (&json!("B"), &json!([])));
    for lines in ["X 1 t after-vote", "G A t u\nX 1 t after-vote"] {
        assert!(plan(lines)["warnings"][0].as_str().unwrap().contains("there is one partition"));
    }
}
