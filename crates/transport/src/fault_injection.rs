//! Fault injection: the faults that a scenario imposes on a server, and the events that the server reports back.

use std::sync::Arc;
use std::time::Duration;

use dadtkv_core::Event;
use dadtkv_core::lease::Slot;
use dadtkv_core::tm::CrashPoint;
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
    /// What befalls the messages, calls and answers that this server sends. The transport applies these.
    /// If several name one peer, all apply: each may lose a message, and their delays add up.
    #[serde(default)]
    pub link_faults: Vec<LinkFault>,
    /// The step at which this server, if it is a TM, is to die.
    #[serde(default)]
    pub crash_point: Option<CrashPoint>,
    /// Whether this server gives the events of which there are many: a TM one for each release, wait, vote and decision,
    /// and an LM one for each key of an epoch.
    #[serde(default)]
    pub traced: bool,
}

/// A fault in one direction of one link. The link stays up, and keeps its order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkFault {
    /// The name of the receiver.
    pub to: String,
    /// The chance that a message is lost without a trace. From 100 up, all are.
    pub loss_percent: u8,
    /// The delay of the messages that are not lost. Messages that still wait when the fault ends are sent at once.
    pub delay: Duration,
}

/// The channel by which a scenario injects faults into a server, and hears of the server's events.
#[derive(Clone)]
pub struct FaultInjection {
    /// The conditions. Once their sender is gone the last ones hold, and `changed` fails at once.
    pub conditions: watch::Receiver<Conditions>,
    /// Takes each event. It must not block.
    pub events: Arc<dyn Fn(Event) + Send + Sync>,
}

impl Default for FaultInjection {
    /// Injects no faults, and drops events.
    fn default() -> Self {
        let (sender, conditions) = watch::channel(Conditions::default());
        // The closure keeps the sender alive, so that `changed` waits instead of failing.
        let events = Arc::new(move |_| {
            let _ = &sender;
        });
        Self { conditions, events }
    }
}
