//! A rolling upgrade: what the operator does to each server, and what the servers' transports do for the rise
//! of the level.

use dadtkv_core::ServerId;
use dadtkv_core::level::{Level, Levels};
use dadtkv_core::membership::{Group, Membership, Role};
use rand::seq::{IndexedRandom, IteratorRandom};

use super::network::{Node, Packet};
use super::{Link, World};
use crate::RarePath;

impl World {
    /// Puts a world that has not run yet at the first level, with the earlier release on some of its servers.
    pub(super) fn begin_at_first_level(&mut self) {
        (self.env.releases.is_upgraded, self.env.releases.has_faults) = (true, true);
        self.env.clocks.distrust();
        for (index, server) in self.servers().into_iter().enumerate() {
            let supported = if index == 0 || self.env.chance(0.5) { Level::FIRST } else { Level::LATEST };
            self.env.releases.installed.insert(server, Levels::new(supported, Level::FIRST, Level::FIRST));
            self.env.releases.handle_start(server);
        }
    }

    /// Restarts `server` under the release that supports `supported`, unless that release refuses its directory.
    fn install(&mut self, server: ServerId, supported: Level) {
        let levels = self.env.releases.levels(server);
        if levels.marked > supported {
            return self.env.coverage.hit(RarePath::RollbackRefused);
        }
        if supported < levels.supported {
            self.env.coverage.hit(RarePath::RolledBack);
        }
        self.env.note(format_args!("{server:?} gets the release of level {supported}"));
        let was_up = self.is_up(server);
        self.kill(server, 1, false);
        self.env.releases.installed.insert(server, Levels::new(supported, levels.marked, levels.current));
        if was_up {
            self.start(server);
        }
    }

    fn with_release(&self, supported: Level) -> Vec<ServerId> {
        let installed = self.env.releases.installed.iter();
        installed.filter(|(_, levels)| levels.supported == supported).map(|(server, _)| *server).collect()
    }

    /// Upgrades a server, or less often takes one back.
    pub(crate) fn change_release_at_random(&mut self) {
        let is_rollback = self.env.chance(0.25);
        let (from, to) =
            if is_rollback { (Level::LATEST, Level::FIRST) } else { (Level::FIRST, Level::LATEST) };
        if let Some(&server) = self.with_release(from).choose(&mut self.env.rng) {
            self.install(server, to);
        }
    }

    /// Kills the server that has its seat and is still joining, if there is one, upgrades all others, and returns it.
    pub(crate) fn upgrade_around_newcomer(&mut self) -> Option<ServerId> {
        let newcomer = self.table().membership().change()?.adds.filter(|it| self.seated.contains(it))?;
        self.kill(newcomer, 0, false);
        let others = self.with_release(Level::FIRST).into_iter().filter(|&server| server != newcomer);
        others.for_each(|server| self.install(server, Level::LATEST));
        Some(newcomer)
    }

    pub(crate) fn end_upgrade_faults(&mut self) {
        self.env.releases.has_faults = false;
    }

    pub(crate) fn upgrade_all(&mut self) {
        self.with_release(Level::FIRST).into_iter().for_each(|server| self.install(server, Level::LATEST));
    }

    /// Whether every member is at the latest level. A member whose disk is wiped rightly keeps the level from rising.
    pub(crate) fn has_risen(&self) -> bool {
        self.wiped.iter().any(|&server| !self.has_retired(server)) || self.is_at_latest_level()
    }

    pub(crate) fn is_at_latest_level(&self) -> bool {
        self.members().into_iter().all(|server| self.env.releases.levels(server).current == Level::LATEST)
    }

    fn has_retired(&self, server: ServerId) -> bool {
        self.table().membership().role(server) == Some(Role::Retired)
    }

    /// Gives a newcomer that has got its seat the levels that it would store, having heard one member.
    pub(super) fn give_newcomer_levels(&mut self, newcomer: ServerId) {
        if !self.env.releases.is_upgraded {
            return;
        }
        let members = self.members().into_iter().filter(|it| self.env.releases.installed.contains_key(it));
        let heard = members.choose(&mut self.env.rng).map(|member| self.env.releases.levels(member));
        let levels = Levels::at_founding(self.env.releases.newcomer_supports(newcomer), [heard, None]);
        let levels = levels.unwrap_or_else(|error| panic!("{newcomer:?} has got a seat, but {error}"));
        self.env.releases.installed.insert(newcomer, levels);
    }

    /// The members, as far as `server` knows.
    fn membership_at(&self, server: ServerId) -> Membership {
        match server {
            ServerId::Tm(tm) => Membership::clone(&self.tms[tm.index()].membership),
            ServerId::Lm(lm) => Membership::clone(self.lms.members[lm.index()].table.membership()),
        }
    }

    /// Has the receiver of a packet take the level that it was sent at. Returns whether the receiver can read it.
    pub(super) fn admit_level(&mut self, packet: &Packet, level: Level) -> bool {
        let Node::Server(to) = packet.ends().1 else { return true };
        let Some(upgrade) = self.env.releases.running.get_mut(&to) else { return true };
        packet.check_encoding(level);
        let is_news = level > upgrade.own().current;
        if let Err(error) = upgrade.handle_level(level) {
            assert!(self.has_retired(to), "the member {to:?} cannot read a message: {error}");
            return false;
        }
        if is_news {
            self.env.releases.store(to, &self.membership_at(to));
        }
        true
    }

    pub(super) fn handle_announcement(&mut self, from: ServerId, to: ServerId, levels: Levels) {
        let Some(upgrade) = self.env.releases.running.get_mut(&to) else { return };
        if upgrade.handle_announcement(from, levels) == Ok(true) && levels.supported > Level::FIRST {
            let levels = upgrade.own();
            self.env.send(Packet::Announcement { from: to, to: from, levels });
        }
    }

    /// Does for `server` what its transport does on a timer, and as its links open and break.
    pub(super) fn poll_level(&mut self, server: ServerId) {
        if !self.env.releases.running.contains_key(&server) {
            return;
        }
        self.servers()
            .into_iter()
            .filter(|&peer| peer != server)
            .for_each(|peer| self.poll_link(server, peer));
        let membership = self.membership_at(server);
        let is_storing = self.env.releases.running[&server].poll_store(&membership).is_some();
        let dies = is_storing && self.env.releases.has_faults && self.env.chance(0.2);
        // A server that dies here does so just before its write reaches the disk, or just after.
        if !dies || self.env.chance(0.5) {
            self.env.releases.store(server, &membership);
        }
        if dies {
            self.env.coverage.hit(RarePath::CrashMidRise);
            self.kill(server, 0, true);
            if self.env.chance(0.5) {
                self.install(server, Level::FIRST);
            }
            return self.start(server);
        }
        if self.env.releases.running[&server].awaits_rise() {
            let (levels, is_lm) =
                (self.env.releases.levels(server), |it: &ServerId| membership.group(*it) == Some(Group::Lms));
            for to in membership.servers().filter(|it| is_lm(it) && *it != server) {
                self.env.send(Packet::Announcement { from: server, to, levels });
            }
        }
    }

    fn poll_link(&mut self, server: ServerId, peer: ServerId) {
        let is_open = self.env.link(server, peer) == Link::Open && self.env.link(peer, server) == Link::Open;
        let releases = &mut self.env.releases;
        match releases.running.get(&peer).filter(|_| is_open).map(|upgrade| upgrade.own()) {
            Some(levels) if releases.greeted.insert((server, peer)) => {
                self.handle_announcement(peer, server, levels)
            }
            Some(_) => {}
            None => {
                releases.greeted.remove(&(server, peer));
                releases.running.entry(server).and_modify(|upgrade| upgrade.handle_link_down(peer));
            }
        }
    }
}
