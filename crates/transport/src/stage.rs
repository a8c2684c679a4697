//! A server's tie to whoever runs it.

use std::sync::Arc;

use dadtkv_core::Event;
use dadtkv_core::lease::Slot;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

/// What a scenario imposes on a server now.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conditions {
    /// The current slot.
    pub slot: Slot,
    /// The names of the servers that this one suspects. Each tier applies these itself, since only it can
    /// tell a question from an answer.
    pub suspected: Vec<String>,
    /// Whether lease requests wait for the next slot.
    pub per_slot_epochs: bool,
}

/// Where a server gets its conditions and reports its events.
#[derive(Clone)]
pub struct Stage {
    /// The conditions. Once their sender is gone the last ones hold, and `changed` fails at once.
    pub conditions: watch::Receiver<Conditions>,
    /// Takes each event. It must not block.
    pub events: Arc<dyn Fn(Event) + Send + Sync>,
}

impl Default for Stage {
    /// A stage that imposes no faults and drops events.
    fn default() -> Self {
        let (sender, conditions) = watch::channel(Conditions::default());
        // The closure keeps the sender alive, so that `changed` waits instead of failing.
        let events = Arc::new(move |_| {
            let _ = &sender;
        });
        Self { conditions, events }
    }
}
