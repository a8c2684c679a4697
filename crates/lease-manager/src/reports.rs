//! Keeps the TMs informed. Reports count as answers, so a suspected TM gets them too.

use std::collections::BTreeSet;

use dadtkv_core::lease::format::Report;
use dadtkv_core::lease::{RequestHandler, Revision};
use dadtkv_core::level;
use dadtkv_core::{LmId, ServerId, TmId};
use dadtkv_transport::Network;

use crate::store::StateMachine;

pub(crate) struct Reports {
    network: Network,
    machine: StateMachine,
    handler: RequestHandler,
    watchers: BTreeSet<TmId>,
    /// The leader that the watchers were last told of.
    leader: Option<LmId>,
}

impl Reports {
    pub(crate) fn new(network: Network, machine: StateMachine) -> Self {
        Reports {
            network,
            machine,
            handler: RequestHandler::default(),
            watchers: BTreeSet::new(),
            leader: None,
        }
    }

    pub(crate) fn handle_poll(&mut self, tm: TmId, known: Option<Revision>, watch: bool) {
        if watch {
            self.watchers.insert(tm);
        } else {
            self.watchers.remove(&tm);
        }
        let report =
            self.machine.read(|table| self.handler.handle_poll(table, self.leader, tm, known, watch));
        self.send(tm, &report);
    }

    /// Tells the watchers of any change to the table or the leader.
    pub(crate) fn advance(&mut self, leader: Option<LmId>) {
        let reports = self.machine.read(|table| self.handler.poll_reports(table, leader));
        for (tm, report) in &reports {
            self.send(*tm, report);
        }
        if std::mem::replace(&mut self.leader, leader) != leader {
            for tm in self.watchers.iter().filter(|tm| reports.iter().all(|(told, _)| told != *tm)) {
                self.send(*tm, &Report::of_leader(leader));
            }
        }
    }

    fn send(&self, tm: TmId, report: &Report) {
        // The table may have risen since the server's loop last looked, and the report may need the new level.
        if self.network.adopt_level(self.machine.read(|table| table.level())) {
            let payload = level::encode(report, self.network.level()).into();
            // A report may overtake a large one, since a TM takes only a lease view that is newer than its own.
            self.network.send_urgent(ServerId::Tm(tm), payload);
        }
    }
}
