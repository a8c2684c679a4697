//! Measures the time that long messages spend on the wire.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

use crate::lock;

/// A stopwatch that runs while a long message is on its way over any of its connections, in either direction. A caller
/// leaves that time out when it judges whether the other end is slow to answer. Clones share the stopwatch.
#[derive(Clone, Debug, Default)]
pub struct TransferClock(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    total: Duration,
    transfer_count: usize,
    running_since: Option<Instant>,
}

/// Keeps the clock running until it is dropped.
pub(crate) struct Transfer(TransferClock);

impl TransferClock {
    /// How long the clock has run in all.
    pub fn elapsed(&self) -> Duration {
        let state = lock(&self.0);
        state.total + state.running_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub(crate) fn start(&self) -> Transfer {
        let mut state = lock(&self.0);
        state.transfer_count += 1;
        state.running_since.get_or_insert_with(Instant::now);
        Transfer(self.clone())
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        let state = &mut *lock(&self.0.0);
        state.transfer_count -= 1;
        if let Some(since) = state.running_since.take_if(|_| state.transfer_count == 0) {
            state.total += since.elapsed();
        }
    }
}
