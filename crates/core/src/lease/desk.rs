//! How an LM deals with TMs, apart from consensus.
//!
//! Every LM answers from its own copy of the table, leader or not. That is safe because a TM acts only on
//! what was decided, and a late standing is no worse than a late message.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Command, LeaseTable, Revision, Standing};
use crate::membership::Role;
use crate::{LmId, ServerId, TmId};

/// What a TM sends to an LM.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Call {
    /// Asks for a [`Report`].
    Poll {
        /// The revision of the TM's newest standing, if it has one.
        known: Option<Revision>,
        /// Whether the LM should go on to report each change as it happens.
        watch: bool,
    },
    /// Asks that these commands be decided. An LM that does not lead passes them on to the leader. They
    /// get no answer of their own: the TM sees their effect in a later standing.
    Propose(Vec<Command>),
}

/// What an LM sends to a TM.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Report {
    /// The leader, as far as this LM knows.
    pub leader: Option<LmId>,
    /// The TM's standing, unless it has this revision or a later one.
    pub standing: Option<Standing>,
}

/// Keeps track of the TMs that watch one LM.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Desk {
    /// The revision that each watcher has or was last sent.
    watchers: BTreeMap<TmId, Revision>,
}

impl Desk {
    /// Answers a [`Call::Poll`].
    pub fn handle_poll(
        &mut self,
        table: &LeaseTable,
        leader: Option<LmId>,
        tm: TmId,
        known: Option<Revision>,
        watch: bool,
    ) -> Report {
        if tm.index() >= table.membership().tm_count() {
            // It has joined, and this LM has yet to learn of that.
            return Report { leader, standing: None };
        }
        if watch {
            self.watchers.insert(tm, table.revision().max(known.unwrap_or_default()));
        } else {
            self.watchers.remove(&tm);
        }
        Report { leader, standing: (known < Some(table.revision())).then(|| table.standing(tm)) }
    }

    /// The reports that watchers are due. Call it after the table changes.
    pub fn poll_reports(&mut self, table: &LeaseTable, leader: Option<LmId>) -> Vec<(TmId, Report)> {
        self.watchers.retain(|&tm, _| table.membership().role(ServerId::Tm(tm)) != Some(Role::Retired));
        let behind = self.watchers.iter_mut().filter(|(_, sent)| **sent < table.revision());
        behind
            .map(|(&tm, sent)| {
                *sent = table.revision();
                (tm, Report { leader, standing: Some(table.standing(tm)) })
            })
            .collect()
    }
}
