//! Hosts that are network namespaces, on one switch with no way out.

use std::fs::File;
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

/// Host N has the addresses 10.0.0.N and fd00::N. The switch is a host too.
pub(super) const SWITCH: u8 = 99;

pub(super) struct Network {
    prefix: String,
    hosts: Vec<u8>,
}

#[track_caller]
pub(super) fn run(command: &str) -> String {
    let mut words = command.split_whitespace();
    let output = Command::new(words.next().unwrap()).args(words).output().unwrap();
    assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

impl Network {
    /// Makes hosts 1 to `count`, and moves this thread to the switch.
    pub(super) fn new(count: u8) -> Network {
        static SERIAL: AtomicU32 = AtomicU32::new(0);
        let prefix = format!("dadtkv-{}-{}", std::process::id(), SERIAL.fetch_add(1, Ordering::Relaxed));
        let mut network = Network { prefix, hosts: Vec::new() };
        let switch = network.name(SWITCH);
        for host in std::iter::once(SWITCH).chain(1..=count) {
            let name = network.name(host);
            run(&format!("ip netns add {name}"));
            network.hosts.push(host);
            if host == SWITCH {
                run(&format!("ip -n {name} link add eth0 address 02:00:00:00:00:99 type bridge"));
            } else {
                run(&format!("ip -n {name} link add eth0 type veth peer port{host} netns {switch}"));
                run(&format!("ip -n {switch} link set port{host} master eth0 up"));
            }
            run(&format!("ip -n {name} address add 10.0.0.{host}/24 dev eth0"));
            run(&format!("ip -n {name} address add fd00::{host}/64 dev eth0 nodad"));
            run(&format!("ip -n {name} link set eth0 up"));
            run(&format!("ip -n {name} link set lo up"));
        }
        let namespace = File::open(format!("/run/netns/{switch}")).unwrap();
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        network
    }

    fn name(&self, host: u8) -> String {
        format!("{}-{host}", self.prefix)
    }

    /// The words that have a command run on `host`.
    pub(super) fn on(&self, host: u8) -> String {
        format!("ip netns exec {}", self.name(host))
    }

    /// Drops every packet between `host` and the others, and tells nobody.
    pub(super) fn cut(&self, host: u8) {
        let nft = |command: &str| run(&format!("{} nft {command}", self.on(host)));
        nft("add table inet cut");
        for (hook, interface) in [("input", "iifname"), ("postrouting", "oifname")] {
            nft(&format!("add chain inet cut {hook} {{ type filter hook {hook} priority 0 ; }}"));
            nft(&format!("add rule inet cut {hook} {interface} eth0 drop"));
        }
    }

    pub(super) fn mend(&self, host: u8) {
        run(&format!("{} nft delete table inet cut", self.on(host)));
    }
}

impl Drop for Network {
    /// Ends whatever the test has left running on its hosts.
    fn drop(&mut self) {
        for name in self.hosts.iter().map(|&host| self.name(host)) {
            let pids = run(&format!("ip netns pids {name}"));
            let pids = pids.lines().filter_map(|pid| Pid::from_raw(pid.parse().ok()?));
            for pid in pids.filter(|&pid| pid != rustix::process::getpid()) {
                let _ = kill_process(pid, Signal::KILL);
            }
            run(&format!("ip netns delete {name}"));
        }
    }
}
