//! What can be done to a world's servers and links.

use std::collections::BTreeSet;
use std::time::Duration;

use dadtkv_core::lease::Slot;
use dadtkv_core::tm::CrashPoint;
use dadtkv_core::{ServerId, TmId};

use super::env::SimEvent;
use super::network::Node;
use super::{Clock, Link, NetworkModel, World};

impl World {
    /// Whether `server` has a process, frozen or not.
    pub fn is_up(&self, server: ServerId) -> bool {
        match server {
            ServerId::Tm(tm) => self.node(tm).is_some(),
            ServerId::Lm(lm) => self.lms.members[lm.index()].is_running || self.frozen.contains_key(&server),
        }
    }

    /// Kills a server. A TM's disk gets `disk_steps` more operations for the writes in its queue. With
    /// `loses_power`, what is not synced by then is lost or torn, and no peer sees a connection break.
    pub fn kill(&mut self, server: ServerId, disk_steps: u64, loses_power: bool) {
        if !self.is_up(server) {
            return;
        }
        self.env.note(format_args!("{server:?} is killed, losing power: {loses_power}"));
        self.frozen.remove(&server);
        let own_routes = self.env.routes.iter_mut().filter(|((from, _), _)| *from == Node::Server(server));
        own_routes.for_each(|(_, route)| route.delayed.clear());
        self.env.releases.handle_exit(server);
        let membership = self.table().membership();
        if server
            .tm()
            .and(membership.group(server))
            .and_then(|it| membership.change_of(it))
            .is_some_and(|it| it.is_closing)
        {
            self.env.coverage.hit(crate::RarePath::CrashMidChange);
        }
        match server {
            ServerId::Tm(tm) => self.tms[tm.index()].kill(&mut self.env, disk_steps, loses_power),
            ServerId::Lm(lm) => self.lms.members[lm.index()].is_running = false,
        }
        if !loses_power {
            self.hint(server, false);
        }
    }

    /// Starts a server from its disk, unless it is up.
    pub fn start(&mut self, server: ServerId) {
        if self.is_up(server) || !self.can_start(server) {
            return;
        }
        self.env.note(format_args!("{server:?} starts"));
        self.env.releases.handle_start(server);
        match server {
            ServerId::Tm(tm) => self.tms[tm.index()].boot(&mut self.env),
            ServerId::Lm(lm) => self.lms.restart(&mut self.env, lm),
        }
        self.hint(server, true);
    }

    pub(super) fn hint(&mut self, about: ServerId, is_up: bool) {
        for tm in self.tm_ids().filter(|&tm| ServerId::Tm(tm) != about) {
            if self.env.link(about, ServerId::Tm(tm)) == Link::Open {
                let delay = self.env.latency();
                self.env.schedule(delay, SimEvent::LinkHint { tm, about, is_up });
            }
        }
    }

    /// Freezes a server that is up, or resumes it with all that was sent to it meanwhile.
    pub fn set_frozen(&mut self, server: ServerId, is_frozen: bool) {
        if !self.is_up(server) || is_frozen == self.frozen.contains_key(&server) {
            return;
        }
        self.env.note(format_args!("{server:?} is frozen: {is_frozen}"));
        if let ServerId::Lm(lm) = server {
            self.lms.members[lm.index()].is_running = !is_frozen;
        }
        if is_frozen {
            self.frozen.insert(server, Vec::new());
        }
        for event in self.frozen.extract_if(server..=server, |_, _| !is_frozen).flat_map(|(_, it)| it) {
            // Each connection has a buffer of its own, and any of them may be read first.
            let delay = if self.env.network.reorders { self.env.latency() } else { Duration::ZERO };
            self.env.schedule(delay, event);
        }
    }

    /// Sets one direction of a link.
    pub fn set_link(&mut self, from: ServerId, to: ServerId, link: Link) {
        if from == to || self.env.link(from, to) == link {
            return;
        }
        self.env.note(format_args!("{from:?} to {to:?} is {link:?}"));
        let route = self.env.routes.entry((Node::Server(from), Node::Server(to))).or_default();
        route.link = link;
        for packet in std::mem::take(&mut route.held) {
            self.env.send(packet);
        }
    }

    /// Sets whom `server` suspects, now and after a restart.
    pub fn set_suspected(&mut self, server: ServerId, suspected: BTreeSet<ServerId>) {
        self.env.note(format_args!("{server:?} suspects {suspected:?}"));
        match server {
            ServerId::Lm(lm) => self.lms.members[lm.index()].suspected = suspected,
            ServerId::Tm(tm) => {
                self.tms[tm.index()].suspected.clone_from(&suspected);
                self.tms[tm.index()].input(&mut self.env, |node| node.handle_suspicions(suspected));
            }
        }
    }

    /// Keeps a TM's flushes from ending, or lets them.
    pub fn set_disk_stalled(&mut self, tm: TmId, is_stalled: bool) {
        self.env.note(format_args!("the disk of {tm:?} is stalled: {is_stalled}"));
        self.tms[tm.index()].disk_is_stalled = is_stalled;
        self.tms[tm.index()].input(&mut self.env, |_| {});
    }

    /// Has a TM find from now on that the entries which a peer asks for are gone from its journal.
    pub fn forget_journal(&mut self, tm: TmId) {
        self.tms[tm.index()].journal_is_gone = true;
    }

    /// Tells a TM to stop cleanly. It stays up until it is killed.
    pub fn stop(&mut self, tm: TmId) {
        self.env.note(format_args!("{tm:?} is told to stop"));
        self.stopping.insert(tm);
        self.tms[tm.index()].input(&mut self.env, |node| node.handle_stop());
    }

    /// Ends the process of a TM that was told to stop, and starts it again.
    pub fn restart_stopped(&mut self, tm: TmId) {
        if self.stopping.remove(&tm) {
            self.kill(ServerId::Tm(tm), 0, false);
            self.start(ServerId::Tm(tm));
        }
    }

    /// Has a TM's current start die when it next reaches `point`, or not die.
    pub fn set_crash_point(&mut self, tm: TmId, point: Option<CrashPoint>) {
        self.tms[tm.index()].is_armed = point.is_some();
        self.tms[tm.index()].input(&mut self.env, |node| node.handle_crash_point(point));
    }

    /// Traces no TM from now on, so that every coordinator may form groups.
    pub fn stop_tracing(&mut self) {
        self.tms.iter_mut().for_each(|tm| tm.may_be_traced = false);
    }

    /// Begins a slot of per-slot epochs, or with `None` goes back to epochs on demand.
    pub fn set_slot(&mut self, slot: Option<Slot>) {
        self.lms.slot = slot;
        self.tms.iter_mut().for_each(|tm| tm.slot = slot);
        // A real leader decides an epoch as its slot begins. The sweep leaves that to the next tick, which finds more races.
        if self.env.lab.is_some() {
            self.lms.propose(&mut self.env);
        }
    }

    /// Changes how all links and disks behave.
    pub fn set_network(&mut self, network: NetworkModel) {
        self.env.network = network;
    }

    /// Ends every fault of `servers` and of the links among them, but for wrong clocks. All other faults stay as they
    /// are.
    pub fn heal(&mut self, servers: &[ServerId]) {
        for &server in servers {
            self.start(server);
            self.set_frozen(server, false);
            self.set_suspected(server, BTreeSet::new());
            servers.iter().for_each(|&to| self.set_link(server, to, Link::Open));
            if let ServerId::Tm(tm) = server {
                self.restart_stopped(tm);
                self.set_disk_stalled(tm, false);
                self.set_crash_point(tm, None);
            }
        }
    }

    /// Sets how far a TM's wall clock is ahead of the true time.
    pub fn set_clock_error(&mut self, tm: TmId, seconds: i64) {
        self.set_clock(tm, Clock { wall_us: seconds * 1_000_000, ..self.tms[tm.index()].clock });
    }

    pub(crate) fn set_clock(&mut self, tm: TmId, clock: Clock) {
        self.env.note(format_args!("{tm:?} has {clock:?}"));
        self.env.clocks.see_clock(&self.env.partitions, tm, clock);
        if self.table().membership().number() > 0 {
            self.env.clocks.see_change_of_members();
        }
        self.tms[tm.index()].clock = clock;
    }
}
