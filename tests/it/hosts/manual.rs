//! Types the commands of `docs/operations.md` into a shell on each host. The hosts share one folder, which stands for
//! the copying of files between them.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Stdio;

use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use super::network::{Network, SWITCH};
use crate::harness::{Site, eventually};

fn shell(site: &Site, network: &Network, host: u8) -> Child {
    let folder = Path::new(env!("CARGO_BIN_EXE_control")).parent().unwrap();
    let log = std::fs::File::create(site.path(&format!("host-{host}.log"))).unwrap();
    let wrapper = network.on(host);
    let mut command = Command::new("ip");
    command.args(wrapper.split_whitespace().skip(1)).args(["bash", "-e"]).current_dir(site.path(""));
    command.env("PATH", format!("{}:{}", folder.display(), std::env::var("PATH").unwrap()));
    command.stdin(Stdio::piped()).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap()
}

#[tokio::test]
#[ignore = "it needs root"]
async fn the_commands_of_the_manual_work_as_typed() {
    let (site, network) = (Site::new(0, 0), Network::new(4));
    let mut shells = BTreeMap::new();
    let blocks = include_str!("../../../docs/operations.md").split("```sh\n# on ").skip(1);
    for (index, block) in blocks.enumerate() {
        let (place, commands) = block.split_once("```").unwrap().0.split_once('\n').unwrap();
        let host = place.strip_prefix("10.0.0.").map_or(SWITCH, |number| number.parse().unwrap());
        let shell = shells.entry(host).or_insert_with(|| shell(&site, &network, host));
        let typed = format!("{commands}\ntouch done-{index}\n");
        shell.stdin.as_mut().unwrap().write_all(typed.as_bytes()).await.unwrap();
        eventually(commands, async || {
            let log = site.read(&format!("host-{host}.log"));
            assert!(shell.try_wait().unwrap().is_none(), "one of these failed:\n{commands}\n{log}");
            site.path(&format!("done-{index}")).exists().then_some(())
        })
        .await;
    }
    // The manual reads its key from a restored cluster, and then from a salvaged one. Those run in the background, and may
    // announce themselves before the read or after it.
    let log = site.read(&format!("host-{SWITCH}.log"));
    for (file, value) in [("monday", "100"), ("salvaged", "150")] {
        let mut after_restore =
            log.lines().skip_while(|line| !line.contains(&format!("restored from {file}")));
        assert!(after_restore.any(|line| line == value), "{log}");
    }
    assert!(site.read("host-1.log").contains("acknowledged writes may be missing"));
}
