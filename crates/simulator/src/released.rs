//! What exists only so that programs written against release 0.1.0 of this crate keep working.

use std::cell::OnceCell;

use dadtkv_core::TmId;
use dadtkv_core::tm::TransactionManager;

pub use crate::session::SessionStep as Step;
pub use crate::world::NetworkModel as Weather;
use crate::{RarePath, World};

/// Defines [`Path`] from the released names, each with today's if that differs.
macro_rules! released_paths {
    ($($old:ident $(= $new:ident)?,)*) => {
        /// The released list of [`RarePath`]s, which cannot grow.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[allow(missing_docs, reason = "`RarePath` explains them")]
        pub enum Path {
            $($old,)*
        }

        impl Path {
            /// Every released path.
            pub const ALL: &[Path] = &[$(Path::$old,)*];
        }

        impl From<Path> for RarePath {
            fn from(path: Path) -> Self {
                match path {
                    $(Path::$old => released_paths!(@current $($new)? $old),)*
                }
            }
        }
    };
    (@current $name:ident $($old:ident)?) => { RarePath::$name };
}

released_paths! {
    SealOfSilent, SealOfSuspected, SealOfNotReleasing, SealFetches, SealCopies, RivalSeals,
    SealDropsEntries, FencedWriter, ReleaseCrossesGrant, LateOpen, LateDecision, ForwardRuns,
    ForwardRefused, LateVerdict = LateResult, RetryFindsRecord, RetryExpired, StampAhead,
    CheckpointRecovered, CheckpointReceived, CheckpointsMerged, WritesLost, WritesTorn, CrashPoint,
    NoTmMajority, NoLmMajority, CatchingUp, BackingOff, Busy, ScanCommits, KeyConditionFails,
    RangeConditionFails, AddFails, YoungerLoses, OneShotWaits, Relayed, CommitAcross, Veto, ScanAcross,
    AttemptAbandoned, IntentAskedAbout, LedgerRecovered = TwoPhaseRecovered, NoPartition, Undecided,
    TmJoins, TmLeaves, LmsChange, ChangeCalledOff, CrashMidChange, OutOfService, ClientGivesUp,
}

impl Path {
    /// The path in words.
    pub fn describe(self) -> &'static str {
        RarePath::from(self).describe()
    }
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
