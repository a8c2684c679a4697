//! The link faults of a scenario, as they bear on what goes to one peer.
//!
//! The faults are read from the conditions at each use, so a change holds from the next parcel on.

use std::time::Duration;

use tokio::sync::watch;

use crate::{Conditions, LinkFault, machine};

#[derive(Clone)]
pub(crate) struct Impairment {
    conditions: watch::Receiver<Conditions>,
    peer: String,
}

/// What becomes of one parcel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Prompt,
    Late,
    Lost,
}

impl Impairment {
    pub(crate) fn new(conditions: watch::Receiver<Conditions>, peer: &str) -> Self {
        Self { conditions, peer: peer.to_owned() }
    }

    #[cfg(test)]
    pub(crate) fn none() -> Self {
        Self::new(watch::channel(Conditions::default()).1, "")
    }

    pub(crate) fn draw_fate(&self) -> Fate {
        let mut fate = Fate::Prompt;
        for fault in self.faults(&self.conditions.borrow()) {
            if machine::random() % 100 < fault.loss_percent.into() {
                return Fate::Lost;
            } else if !fault.delay.is_zero() {
                fate = Fate::Late;
            }
        }
        fate
    }

    pub(crate) fn delay(&self) -> Duration {
        self.faults(&self.conditions.borrow()).fold(Duration::ZERO, |sum, it| sum.saturating_add(it.delay))
    }

    fn faults<'a>(&'a self, conditions: &'a Conditions) -> impl Iterator<Item = &'a LinkFault> {
        conditions.link_faults.iter().filter(|fault| fault.to == self.peer)
    }
}
