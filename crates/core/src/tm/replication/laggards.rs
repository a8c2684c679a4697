//! What a TM does for the peers that are catching up: it keeps the part of its journal that they need, and writes more slowly
//! if they would otherwise never get there.
//!
//! Only speed depends on these rules. No peer can stop the writers: a slowdown has a floor, lasts only while the peer makes
//! progress, and is asked for only by a TM that has yet to catch up for the first time since its start.

use std::collections::BTreeMap;
use std::time::Duration;

use super::replica::Replica;
use crate::TmId;
use crate::limits::Limits;
use crate::tm::format::CatchingUp;

/// How often the writers' rate may be halved.
const HALVINGS: u32 = 4;

#[derive(Clone, Debug, Default)]
pub(crate) struct Laggards {
    peers: BTreeMap<TmId, Laggard>,
    /// When the present period began, and the bytes of the journal by then.
    period: (Duration, usize),
    /// The bytes a second that the partition wrote before the slowdown, and how often that has been halved.
    slowdown: Option<(usize, u32)>,
}

#[derive(Clone, Debug)]
struct Laggard {
    progress: CatchingUp,
    heard_at: Duration,
    /// Its progress and its lag in bytes when the period began.
    earlier: Option<(CatchingUp, usize)>,
}

impl Laggards {
    /// Takes what a heartbeat of `from` says.
    pub(crate) fn handle_ping(&mut self, now: Duration, from: TmId, progress: Option<CatchingUp>) {
        let earlier = self.peers.remove(&from).and_then(|laggard| laggard.earlier);
        self.peers.extend(progress.map(|progress| (from, Laggard { progress, heard_at: now, earlier })));
    }

    /// The most bytes a second that this TM may log, during a slowdown.
    pub(crate) fn write_rate(&self, limits: &Limits) -> Option<usize> {
        self.slowdown.map(|(rate, halvings)| (rate >> halvings).max(limits.window_bytes / 8))
    }

    pub(crate) fn handle_tick(&mut self, replica: &mut Replica, limits: &Limits, now: Duration) {
        self.peers.retain(|_, laggard| now - laggard.heard_at < 4 * limits.patience);
        let most_bytes = replica.journal_bytes().saturating_mul(2).max(limits.transfer_retained_bytes);
        let lags = self.peers.values().filter_map(|laggard| replica.bytes_after(&laggard.progress.held));
        replica.journal.trim(lags.filter(|lag| *lag <= most_bytes).fold(replica.journal_bytes(), usize::max));
        if now - self.period.0 >= limits.silence {
            self.end_period(replica, limits, now, most_bytes);
        }
    }

    fn end_period(&mut self, replica: &Replica, limits: &Limits, now: Duration, most_bytes: usize) {
        let (began_at, bytes_before) =
            std::mem::replace(&mut self.period, (now, replica.journal.total_bytes()));
        let written_bytes = self.period.1 - bytes_before;
        let (mut is_any_behind, mut is_any_losing) = (false, false);
        for Laggard { progress, earlier, .. } in self.peers.values_mut() {
            let lag = replica.bytes_after(&progress.held).filter(|lag| *lag > limits.window_bytes);
            let before = std::mem::replace(earlier, lag.map(|lag| (progress.clone(), lag)));
            let Some((lag, (progress_before, lag_before))) = lag.zip(before) else { continue };
            if progress.asks_for_slowdown && *progress != progress_before {
                is_any_behind = true;
                is_any_losing |= match progress.chunk_count {
                    // The lag has to grow while a checkpoint is on its way, and matters only once the journal could run out.
                    Some(_) => lag > most_bytes / 2,
                    None => lag + written_bytes / 4 > lag_before,
                };
            }
        }
        let rate = (written_bytes as f64 / (now - began_at).as_secs_f64()) as usize;
        self.slowdown = match self.slowdown.unwrap_or((rate, 0)) {
            (rate, halvings) if is_any_losing => Some((rate, HALVINGS.min(halvings + 1))),
            _ => self.slowdown.filter(|_| is_any_behind),
        };
    }
}
