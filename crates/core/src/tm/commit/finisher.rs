//! Sees attempts to their end, whether or not their coordinator lives.
//!
//! Every TM watches the intents and decisions in its own store. One that stands unchanged for too long has
//! lost its coordinator, or may have, and any number of TMs may then take the same steps:
//!
//! | what stands | what is done |
//! | --- | --- |
//! | a pending attempt | it is abandoned |
//! | a decision | it is sent to every participant until each has finished, and then forgotten |
//! | an intent | its home is asked, soon if a transaction waits for it, and it is finished as the home says |

use std::collections::BTreeMap;
use std::time::Duration;

use super::courier::{Courier, Ending, Purpose};
use super::{Attempt, Progress, Ruling, SetAside, Step, lease_on_decisions};
use crate::tm::context::Context;
use crate::tm::job::Work;
use crate::tm::replica::{Decision, Ledger, Name, Pact};
use crate::tm::{CrashPoint, Verdict};
use crate::{Key, PartitionId, Transaction, Version};

#[derive(Clone, Debug, Default)]
pub(super) struct Finisher {
    /// For each decision that this TM is sending, how many participants have yet to finish.
    unconfirmed: BTreeMap<Attempt, usize>,
    watched: BTreeMap<Name, Watch>,
    /// The intents that this TM is asking about, with their keys.
    asking: BTreeMap<Attempt, Vec<Key>>,
}

#[derive(Clone, Copy, Debug)]
struct Watch {
    version: Version,
    /// When it was first seen at that version, or last acted on.
    since: Duration,
}

/// A step for the home of `attempt`.
pub(super) fn at_home(attempt: Attempt, step: Step) -> Work {
    Work::step(attempt.id, Transaction::new().read(lease_on_decisions(attempt.home)), step)
}

pub(super) fn finish(attempt: Attempt, ruling: Option<Ruling>, keys: Vec<Key>) -> Work {
    Work::step(attempt.id, Transaction { reads: keys, ..Transaction::new() }, Step::Finish(attempt, ruling))
}

impl Finisher {
    /// Tells every participant of a decision.
    pub(super) fn announce(
        &mut self,
        context: &Context,
        courier: &mut Courier,
        (attempt, ruling): (Attempt, Ruling),
        parts: &[(PartitionId, Vec<Key>)],
    ) {
        if self.unconfirmed.contains_key(&attempt) {
            return;
        }
        // A TM that is to die after telling some tells one, so that every such run is the same.
        let told = if context.crash_point == Some(CrashPoint::MidOutcome) { &parts[..1] } else { parts };
        self.unconfirmed.insert(attempt, parts.len());
        for (partition, keys) in told {
            courier.send(
                context,
                Purpose::Finish(attempt),
                *partition,
                finish(attempt, Some(ruling), keys.clone()),
            );
        }
    }

    /// Lets the watch take over any decision that a crash point kept from being sent in full.
    pub(super) fn handle_crash_point_lifted(&mut self, courier: &mut Courier) {
        self.unconfirmed.clear();
        courier.cancel(|purpose| matches!(purpose, Purpose::Finish(_)));
    }

    pub(super) fn handle_finished(&mut self, context: &mut Context, courier: &mut Courier, attempt: Attempt) {
        context.reach(CrashPoint::MidOutcome);
        let left = self.unconfirmed.get_mut(&attempt).expect("its errands end with it");
        *left -= 1;
        if *left == 0 {
            self.unconfirmed.remove(&attempt);
            courier.send(context, Purpose::Nobody, attempt.home, at_home(attempt, Step::Forget(attempt)));
        }
    }

    pub(super) fn handle_answer(
        &mut self,
        context: &Context,
        courier: &mut Courier,
        attempt: Attempt,
        ending: Ending,
    ) {
        let keys = self.asking.remove(&attempt).expect("it was asked about");
        let ruling = match ending {
            Ok(Verdict::Stepped(Progress::Decided(outcome))) => Some(Ruling::of(&outcome)),
            Ok(Verdict::Stepped(Progress::Gone)) => None,
            _ => return,
        };
        courier.send(context, Purpose::Nobody, context.partition, finish(attempt, ruling, keys));
    }

    pub(super) fn handle_tick(
        &mut self,
        context: &Context,
        courier: &mut Courier,
        ledger: &Ledger,
        set_aside: &SetAside,
    ) {
        self.watched.retain(|name, watch| ledger.version(name) == Some(watch.version));
        // The TMs of a partition take turns, so that one of them is usually enough.
        let rank = context.tms().position(|tm| tm == context.me).unwrap_or(0) as u32;
        let patience = context.stretched(context.limits.pending_lifetime, context.pace.slowest())
            + context.limits.retry * rank;
        for (name, version, pact) in ledger.iter() {
            let watch = self.watched.entry(name).or_insert(Watch { version, since: context.now });
            let is_met = matches!(pact, Pact::Intent(intent) if set_aside.waits_for(intent.attempt));
            if context.since(watch.since) < if is_met { 2 * context.limits.retry } else { patience } {
                continue;
            }
            watch.since = context.now;
            match pact {
                Pact::Pending(attempt) => {
                    courier.send(
                        context,
                        Purpose::Nobody,
                        attempt.home,
                        at_home(*attempt, Step::Expire(*attempt, version)),
                    );
                }
                Pact::Decided(decision) => {
                    let Decision { attempt, outcome, parts, .. } = &**decision;
                    self.announce(context, courier, (*attempt, Ruling::of(outcome)), parts);
                }
                Pact::Intent(intent) if !self.asking.contains_key(&intent.attempt) => {
                    let attempt = intent.attempt;
                    self.asking.insert(attempt, intent.leases.clone());
                    courier.send(
                        context,
                        Purpose::Ask(attempt),
                        attempt.home,
                        at_home(attempt, Step::Ask(attempt)),
                    );
                }
                Pact::Intent(_) => {}
            }
        }
    }
}
