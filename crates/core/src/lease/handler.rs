//! The LM's request handler: how an LM deals with TMs, apart from consensus.
//!
//! Every LM answers from its own copy of the table, leader or not. That is safe because a TM acts only on
//! what was decided, and a late lease view is no worse than a late message.

use std::collections::BTreeMap;

use super::format::Report;
use super::numbers::Revision;
use super::table::LeaseTable;
use crate::membership::Role;
use crate::{LmId, ServerId, TmId};

/// Keeps track of the TMs that watch one LM.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RequestHandler {
    /// The revision that each watcher has or was last sent.
    watchers: BTreeMap<TmId, Revision>,
}

impl RequestHandler {
    /// Answers a [`Call::Poll`](super::format::Call::Poll).
    pub fn handle_poll(
        &mut self,
        table: &LeaseTable,
        leader: Option<LmId>,
        tm: TmId,
        known: Option<Revision>,
        watch: bool,
    ) -> Report {
        if tm.index() >= table.membership().tm_count() {
            // The TM has joined, and this LM has yet to learn of that.
            return Report::of_leader(leader);
        }
        if watch {
            self.watchers.insert(tm, table.revision().max(known.unwrap_or_default()));
        } else {
            self.watchers.remove(&tm);
        }
        Report { leader, view: (known < Some(table.revision())).then(|| table.view(tm)) }
    }

    /// The reports that watchers are due. Call it after the table changes.
    pub fn poll_reports(&mut self, table: &LeaseTable, leader: Option<LmId>) -> Vec<(TmId, Report)> {
        self.watchers.retain(|&tm, _| table.membership().role(ServerId::Tm(tm)) != Some(Role::Retired));
        let behind = self.watchers.iter_mut().filter(|(_, sent)| **sent < table.revision());
        behind
            .map(|(&tm, sent)| {
                *sent = table.revision();
                (tm, Report { leader, view: Some(table.view(tm)) })
            })
            .collect()
    }
}
