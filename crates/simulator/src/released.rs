//! What exists only so that programs written against release 0.1.0 of this crate keep working.

use std::cell::OnceCell;

use dadtkv_core::TmId;
use dadtkv_core::tm::TransactionManager;

pub use crate::session::SessionStep as Step;
pub use crate::world::NetworkModel as Weather;
use crate::{Path, World};

#[allow(non_upper_case_globals, reason = "these were variants")]
impl Path {
    /// The released name of [`Path::LateResult`].
    pub const LateVerdict: Path = Path::LateResult;
    /// The released name of [`Path::TwoPhaseRecovered`].
    pub const LedgerRecovered: Path = Path::TwoPhaseRecovered;
}

/// The copy of a TM that [`World::tm`] lends.
#[derive(Default)]
pub(crate) struct ReleasedNode(OnceCell<TransactionManager>);

impl ReleasedNode {
    /// Drops the copy, because the TM is about to change.
    pub(crate) fn forget(&mut self) {
        self.0.take();
    }
}

impl World {
    /// A copy of [`node`](Self::node) that has the released types.
    pub fn tm(&self, tm: TmId) -> Option<&TransactionManager> {
        let process = self.tms[tm.index()].process.as_ref()?;
        Some(process.released.0.get_or_init(|| process.node.clone().into()))
    }

    /// The released name of [`set_network`](Self::set_network).
    pub fn set_weather(&mut self, weather: Weather) {
        self.set_network(weather);
    }
}
