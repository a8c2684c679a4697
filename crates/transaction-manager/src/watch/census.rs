//! Counts the open watches, and knows how far the slowest one lags.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

use crate::lock;

#[derive(Default)]
pub(crate) struct Census {
    count: AtomicUsize,
    /// Since when each lagging watch has had changes to take, by numbers that rise with that time.
    lagging: Mutex<BTreeMap<u64, Instant>>,
}

/// Counts as one watch until it is dropped.
pub(super) struct Counted(Arc<Census>);

/// Stands for changes that a watch has yet to take, until it is dropped.
pub(super) struct Lagging(Arc<Census>, u64);

impl Census {
    pub(crate) fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// For how long the slowest watch has had changes to take.
    pub(crate) fn lag(&self) -> Duration {
        lock(&self.lagging).first_key_value().map_or(Duration::ZERO, |(_, since)| since.elapsed())
    }

    pub(super) fn add(self: &Arc<Self>) -> Counted {
        self.count.fetch_add(1, Relaxed);
        Counted(self.clone())
    }

    pub(super) fn begin_lag(self: &Arc<Self>) -> Lagging {
        let mut lagging = lock(&self.lagging);
        let number = lagging.last_key_value().map_or(0, |(last, _)| last + 1);
        lagging.insert(number, Instant::now());
        Lagging(self.clone(), number)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.count.fetch_sub(1, Relaxed);
    }
}

impl Drop for Lagging {
    fn drop(&mut self) {
        lock(&self.0.lagging).remove(&self.1);
    }
}
