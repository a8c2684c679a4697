//! The command lines of the systemd units, and which of their failures systemd would start again.

use rcgen::date_time_ymd;
use rustix::process::Signal;

use crate::certificates::reissue;
use crate::harness::{Port, Site, metrics_page, until};

const OF_HOST: &str = include_str!("../../examples/systemd/dadtkv.service");
const OF_SERVER: &str = include_str!("../../examples/systemd/dadtkv@.service");

fn setting<'a>(unit: &'a str, name: &str) -> &'a str {
    unit.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('=')).unwrap()
}

/// The arguments with which `unit` starts `servers`, for the folder of a site.
fn command(unit: &str, servers: &str, metrics: &str) -> String {
    let line = setting(unit, "ExecStart")
        .replace("/usr/local/bin/control", "")
        .replace("${DADTKV_METRICS}", metrics);
    line.replace("%i", servers)
        .replace("$DADTKV_SERVERS", servers)
        .replace("/etc/dadtkv/", "")
        .replace("/var/lib/dadtkv", "data")
}

#[tokio::test]
async fn a_unit_serves_metrics_and_gives_up_on_damage_but_not_on_a_clock_that_is_behind() {
    let (mut site, port) = (Site::new(1, 1), Port::claim());
    site.secure().await;
    let metrics = format!("127.0.0.1:+{}", port.number.saturating_sub(site.port("TM1")));
    let metrics = if port.number > site.port("TM1") { metrics } else { format!("127.0.0.1:{}", port.number) };
    for (unit, servers) in [(OF_HOST, "TM1 LM1"), (OF_SERVER, "TM1")] {
        let command = command(unit, servers, &metrics);
        let is_final = async || {
            site.control(&command).await.code == setting(unit, "RestartPreventExitStatus").parse().ok()
        };
        site.copy_folder("certs/TM1", "good");
        reissue(&site, "certs/TM1", ("TM1", "member"), |it| it.not_before = date_time_ymd(4000, 1, 1));
        site.control(&command).await.exits(1).mentions(&["not valid yet", "notBefore", "clock"]);
        assert!(!is_final().await && setting(unit, "Restart") == "on-failure");
        site.copy_folder("good", "certs/TM1");

        let process = site.start(&command);
        until("TM1 to serve", async || site.status("TM1").await.is_some()).await;
        assert!(metrics_page(port.number).await.contains("dadtkv_ready"));
        process.signal(Signal::HUP);
        until("a reload", async || process.stderr().contains("have not changed")).await;
        drop(process);

        servers.split(' ').for_each(|name| site.write(&format!("data/{name}/identity"), "damaged"));
        assert!(is_final().await);
        std::fs::remove_dir_all(site.path("data")).unwrap();
    }
}
