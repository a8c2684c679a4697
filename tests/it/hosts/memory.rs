//! A server in a control group. The test shows it files of its own, and changes no group of the machine.

use crate::harness::Cluster;

#[tokio::test]
#[ignore = "it needs root"]
async fn the_store_gets_a_quarter_of_the_limit_of_a_first_version_control_group() {
    let mut cluster = Cluster::new(1, 1, "").with_metrics();
    std::fs::create_dir_all(cluster.path("memory/pod/db")).unwrap();
    cluster.write("memory/pod/memory.limit_in_bytes", "268435456\n");
    cluster.write("memory/pod/db/memory.limit_in_bytes", "9223372036854771712\n");
    cluster.write("cgroup", "4:memory:/pod/db\n0::/\n");
    let folder = cluster.path("memory").display().to_string().replace(' ', "\\040");
    cluster.write("mountinfo", &format!("36 25 0:31 / {folder} rw - cgroup cgroup rw,memory\n"));
    let script = "set -e\nmount --bind cgroup /proc/$$/cgroup\nmount --bind mountinfo /proc/$$/mountinfo\nexec \"$@\"\n";
    cluster.write("contain.sh", script);
    cluster.revive_under("unshare --mount sh contain.sh", "TM1");
    assert_eq!(cluster.started().await.metric("TM1", "dadtkv_store_limit_bytes").await, f64::from(64 << 20));
}
