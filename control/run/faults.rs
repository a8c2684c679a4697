//! Which servers a scenario has left down or frozen, and which crash points wait to fire.

use std::collections::{BTreeMap, VecDeque};

use dadtkv_core::tm::CrashPoint;
use dadtkv_scenario::{Cluster, SlotPlan};

/// What the start of a slot does to a server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    Killed,
    StaysDown,
    Restarted,
    Frozen,
    StaysFrozen,
    Resumed,
}

pub(super) struct Faults {
    /// The plan of the present slot.
    pub(super) plan: SlotPlan,
    /// The servers that are down, each with the slot in which it died.
    down: BTreeMap<String, u32>,
    /// The servers that are frozen, each with the slot in which that began.
    frozen: BTreeMap<String, u32>,
    /// The `X` lines whose slot has come, and which have not fired. They are kept here and not in the TM, so that they
    /// outlast its restarts. A TM has one armed at a time.
    crash_points: BTreeMap<String, VecDeque<CrashPoint>>,
}

impl Faults {
    pub(super) fn new(plan: SlotPlan) -> Self {
        let (down, frozen, crash_points) = Default::default();
        Faults { plan, down, frozen, crash_points }
    }

    /// Goes on to the slot of `plan`. The servers that it takes out come first among the changes.
    pub(super) fn enter(&mut self, cluster: &Cluster, plan: SlotPlan) -> Vec<(String, Change)> {
        for crash in &plan.crashes {
            self.crash_points.entry(crash.server.clone()).or_default().push_back(crash.point);
        }
        let others = cluster
            .servers()
            .iter()
            .map(|it| &it.name)
            .filter(|it| !plan.is_crashed(it) && !plan.is_frozen(it));
        let changes = plan.crashed.iter().chain(&plan.frozen).chain(others).filter_map(|name| {
            let change = match (self.down.contains_key(name), self.frozen.contains_key(name)) {
                (true, _) if plan.started.contains(name) => Change::Restarted,
                (true, _) => Change::StaysDown,
                _ if plan.is_crashed(name) => Change::Killed,
                (_, true) if plan.is_frozen(name) => Change::StaysFrozen,
                (_, false) if plan.is_frozen(name) => Change::Frozen,
                (_, true) => Change::Resumed,
                (_, false) => return None,
            };
            Some((name.clone(), change))
        });
        let changes = Vec::from_iter(changes);
        self.plan = plan;
        for (name, change) in &changes {
            match change {
                Change::Killed => self.take_down(name),
                Change::Restarted => _ = self.down.remove(name),
                Change::Frozen => _ = self.frozen.insert(name.clone(), self.plan.slot),
                Change::Resumed => _ = self.frozen.remove(name),
                Change::StaysDown | Change::StaysFrozen => {}
            }
        }
        changes
    }

    fn take_down(&mut self, server: &str) {
        self.frozen.remove(server);
        self.down.entry(server.to_owned()).or_insert(self.plan.slot);
    }

    /// Whether `server` is neither down nor frozen.
    pub(super) fn works(&self, server: &str) -> bool {
        self.outage(server).is_none()
    }

    /// Whether `server` is down or frozen, and since which slot.
    pub(super) fn outage(&self, server: &str) -> Option<(&'static str, u32)> {
        self.down
            .get(server)
            .map(|&slot| ("down", slot))
            .or(self.frozen.get(server).map(|&slot| ("frozen", slot)))
    }

    pub(super) fn armed(&self, server: &str) -> Option<CrashPoint> {
        self.crash_points.get(server)?.front().copied()
    }

    pub(super) fn handle_reached(&mut self, server: &str, point: CrashPoint) {
        self.take_down(server);
        if let Some(points) = self.crash_points.get_mut(server) {
            points.pop_front_if(|armed| *armed == point);
        }
    }

    /// The crash points that have not fired, each with its server.
    pub(super) fn unreached(&self) -> impl Iterator<Item = (&String, CrashPoint)> {
        self.crash_points.iter().flat_map(|(server, points)| points.iter().map(move |&point| (server, point)))
    }
}
