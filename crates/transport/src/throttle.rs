//! Keeps a lasting trouble from flooding the log.

use std::sync::Mutex;

use tokio::time::Instant;

use crate::limits::LOG_INTERVAL;
use crate::lock;

/// Allows one line in each [`LOG_INTERVAL`].
#[derive(Default)]
pub(crate) struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    pub(crate) fn allows(&self) -> bool {
        let mut last = lock(&self.0);
        let due = last.is_none_or(|last| last.elapsed() >= LOG_INTERVAL);
        if due {
            *last = Some(Instant::now());
        }
        due
    }
}
