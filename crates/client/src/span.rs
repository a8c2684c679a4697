//! The time limit of one attempt.

use std::pin::pin;
use std::time::Duration;

use dadtkv_net::TransferClock;
use tokio::time::{Instant, timeout_at};

/// The times of one attempt. The time that long messages spend on the wire does not count toward its deadline, because
/// the link would be as slow to any other TM, and the transfer would start again there.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    pub(crate) start: Instant,
    pub(crate) deadline: Instant,
    /// The deadline of the whole call, which nothing postpones.
    pub(crate) limit: Instant,
}

impl Span {
    #[must_use]
    pub(crate) fn postponed(self, by: Duration) -> Span {
        Span { deadline: (self.deadline + by).min(self.limit), ..self }
    }

    /// Runs `work`, unless the deadline passes first.
    pub(crate) async fn run<T>(self, transfers: &TransferClock, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, before, mut deadline) = (pin!(work), transfers.elapsed(), self.deadline);
        loop {
            if let Ok(done) = timeout_at(deadline, &mut work).await {
                return Some(done);
            }
            deadline = self.postponed(transfers.elapsed() - before).deadline;
            if deadline <= Instant::now() {
                return None;
            }
        }
    }
}
