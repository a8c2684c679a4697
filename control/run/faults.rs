//! The `X` lines whose slot has come, and which have not fired.
//!
//! They are kept here and not in the TM, so that they outlast its restarts. A TM has one armed at a time.

use std::collections::{BTreeMap, VecDeque};

use dadtkv_core::tm::CrashPoint;
use dadtkv_scenario::Crash;

#[derive(Default)]
pub(super) struct CrashPoints(BTreeMap<String, VecDeque<CrashPoint>>);

impl CrashPoints {
    pub(super) fn add(&mut self, crash: &Crash) {
        self.0.entry(crash.server.clone()).or_default().push_back(crash.point);
    }

    pub(super) fn armed(&self, server: &str) -> Option<CrashPoint> {
        self.0.get(server)?.front().copied()
    }

    pub(super) fn handle_reached(&mut self, server: &str, point: CrashPoint) {
        if let Some(points) = self.0.get_mut(server) {
            points.pop_front_if(|armed| *armed == point);
        }
    }

    /// Gives up the points of `server`.
    pub(super) fn disarm(&mut self, server: &str) -> impl Iterator<Item = CrashPoint> + use<> {
        self.0.remove(server).into_iter().flatten()
    }
}
