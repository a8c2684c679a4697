//! The release that each server runs, the levels in its directory, and the shipping [`Upgrade`] of its process.
//!
//! A server of the earlier release runs today's code too, but supports only the first level. In a world with no
//! upgrade, every server is at the latest level from the start.

use std::collections::{BTreeMap, BTreeSet};

use dadtkv_core::ServerId;
use dadtkv_core::lease::LeaseTable;
use dadtkv_core::level::{Level, Levels, Upgrade};
use dadtkv_core::membership::{Membership, Role};

use crate::{Coverage, RarePath};

#[derive(Default)]
pub(crate) struct Releases {
    /// Whether the world began at the first level.
    pub(super) is_upgraded: bool,
    /// Whether servers die as they store levels, and newcomers may have the earlier release.
    pub(super) has_faults: bool,
    /// What is installed and stored at each server that has a directory.
    pub(super) installed: BTreeMap<ServerId, Levels>,
    pub(super) running: BTreeMap<ServerId, Upgrade>,
    /// Each server, with each peer whose greeting it has had on a link that is still open.
    pub(super) greeted: BTreeSet<(ServerId, ServerId)>,
}

impl Releases {
    pub(crate) fn levels(&self, server: ServerId) -> Levels {
        let latest = Levels::new(Level::LATEST, Level::LATEST, Level::LATEST);
        self.installed.get(&server).copied().unwrap_or(latest)
    }

    /// The highest level that `newcomer` supports. While faults go on, every second one has the earlier release.
    pub(super) fn newcomer_supports(&self, newcomer: ServerId) -> Level {
        let index = match newcomer {
            ServerId::Tm(tm) => tm.index(),
            ServerId::Lm(lm) => lm.index(),
        };
        if self.has_faults && index % 2 == 1 { Level::FIRST } else { Level::LATEST }
    }

    pub(super) fn handle_start(&mut self, server: ServerId) {
        self.running
            .extend(self.installed.get(&server).map(|&levels| (server, Upgrade::new(server, levels))));
    }

    pub(super) fn handle_exit(&mut self, server: ServerId) {
        self.running.remove(&server);
        self.greeted.retain(|&(one, other)| one != server && other != server);
    }

    /// Has `server` store whatever its [`Upgrade`] asks for.
    pub(super) fn store(&mut self, server: ServerId, membership: &Membership) {
        if let Some(upgrade) = self.running.get_mut(&server)
            && let Some(levels) = upgrade.poll_store(membership)
        {
            self.installed.insert(server, levels);
            upgrade.handle_stored(levels);
        }
    }

    /// Has an LM take the level of its own `table`. One that has retired may be unable to.
    pub(super) fn handle_level(&mut self, lm: ServerId, table: &LeaseTable) {
        if self
            .running
            .get_mut(&lm)
            .is_some_and(|it| it.own().current < table.level() && it.handle_level(table.level()).is_ok())
        {
            self.store(lm, table.membership());
        }
    }

    pub(super) fn admits(&self, leader: ServerId, newcomer: ServerId) -> bool {
        self.running.get(&leader).is_none_or(|upgrade| upgrade.admits(self.newcomer_supports(newcomer)))
    }

    pub(super) fn poll_raise(&self, leader: ServerId, table: &LeaseTable) -> Option<Level> {
        self.running.get(&leader)?.poll_raise(table.membership(), table.level())
    }

    /// No member could start under a release that cannot read the level of `table`, and none writes above that level.
    pub(super) fn check_marks(&self, table: &LeaseTable, coverage: &mut Coverage) {
        let level = table.level();
        for (&server, &Levels { marked, current, .. }) in &self.installed {
            let is_retired = table.membership().role(server) == Some(Role::Retired);
            assert!(
                marked >= level || is_retired,
                "the level is {level}, but {server:?} is marked for {marked}"
            );
            assert!(current <= level, "{server:?} writes at level {current}, but the level is {level}");
        }
        if self.has_faults && level > Level::FIRST {
            coverage.hit(RarePath::LevelRisesAmidFaults);
        }
    }
}
