//! A network that a test can break, one direction at a time.
//!
//! Each LM has a cluster of its own, in which the other LMs are stand-ins. What it sends to a stand-in is
//! sent on from its own stand-in in the receiver's cluster. Links therefore never break: to an LM, a
//! fault here looks like lost messages.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use dadtkv_core::{LmId, ServerId};
use dadtkv_transport::{Inbox, Incoming, Network};

/// Calls up to this size are never delayed. Heartbeats and votes are far smaller.
const SMALL_BYTES: usize = 1024;

#[derive(Clone, Default)]
pub(crate) struct Relay(Arc<Mutex<Wires>>);

#[derive(Default)]
pub(crate) struct Wires {
    /// Nothing that the first LM sends reaches the second, be it a call or an answer.
    pub(crate) cut: BTreeSet<(usize, usize)>,
    /// How long a large call takes to arrive.
    pub(crate) transfer_time: Duration,
    pub(crate) largest_call_bytes: usize,
    started: BTreeMap<(usize, usize), usize>,
}

impl Wires {
    /// How many exchanges `from` has started with `to`.
    pub(crate) fn started(&self, from: usize, to: usize) -> usize {
        self.started.get(&(from, to)).copied().unwrap_or(0)
    }

    pub(crate) fn isolate(&mut self, lm: usize) {
        self.cut.extend((0..3).flat_map(|other| [(lm, other), (other, lm)]));
    }
}

impl Relay {
    pub(crate) fn wires(&self) -> MutexGuard<'_, Wires> {
        self.0.lock().unwrap()
    }

    fn admits(&self, from: usize, to: usize) -> bool {
        let mut wires = self.wires();
        *wires.started.entry((from, to)).or_default() += 1;
        !wires.cut.contains(&(from, to))
    }

    /// Carries what `from` sends to `to`. `inbox` is the stand-in for `to`, and `onward` the one for `from`.
    pub(crate) async fn carry(self, from: usize, to: usize, mut inbox: Inbox, onward: Network) {
        let receiver = ServerId::Lm(LmId(to as u16));
        while let Some(incoming) = inbox.recv().await {
            match incoming {
                Incoming::Message { payload, .. } if self.admits(from, to) => onward.send(receiver, payload),
                Incoming::Call { payload, reply, .. } if self.admits(from, to) => {
                    let (relay, onward) = (self.clone(), onward.clone());
                    tokio::spawn(async move {
                        let transfer_time = {
                            let mut wires = relay.wires();
                            wires.largest_call_bytes = wires.largest_call_bytes.max(payload.len());
                            wires.transfer_time
                        };
                        if payload.len() > SMALL_BYTES {
                            tokio::time::sleep(transfer_time).await;
                        }
                        if let Ok(answer) = onward.call(receiver, payload).await
                            && !relay.wires().cut.contains(&(to, from))
                        {
                            reply.send(answer);
                        }
                    });
                }
                _ => {}
            }
        }
    }
}
