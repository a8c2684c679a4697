//! What a TM says of single transactions and leases, for the report of a run. Untraced, each call is one test.

use super::context::Context;
use super::is_internal_lease;
use super::job::Job;
use crate::{Awaited, Event, Key};

/// How many of its keys an event names.
const EVENT_KEYS: usize = 4;
const TRACED_EVENT_KEYS: usize = 256;

impl Context {
    /// Says that `job` waits `on` something, if that is news.
    pub(super) fn trace(&mut self, job: &mut Job, on: Awaited) {
        if !self.is_traced {
            return;
        }
        // The coordinator speaks for a step, except while something holds that up here.
        let on = match (on, &job.step, job.traced) {
            (_, None, _) | (Awaited::Lease | Awaited::Intent, ..) => on,
            (_, Some(_), Some(_)) => Awaited::Coordinator,
            (_, Some(_), None) => return,
        };
        if job.traced.replace(on) != Some(on) {
            self.emit(Event::Waiting { id: job.id, on });
        }
    }

    pub(super) fn tell_of_grant<'a>(&mut self, keys: impl Iterator<Item = &'a Key> + Clone) {
        let named = keys.filter(|key| !is_internal_lease(key));
        if let key_count @ 1.. = named.clone().count() {
            let most = if self.is_traced { TRACED_EVENT_KEYS } else { EVENT_KEYS };
            self.emit(Event::Granted { keys: named.take(most).cloned().collect(), key_count });
        }
    }

    pub(super) fn trace_release<'a>(&mut self, keys: impl Iterator<Item = &'a Key>) {
        if self.is_traced {
            let named = keys.filter(|key| !is_internal_lease(key));
            self.emit(Event::Released { keys: named.take(TRACED_EVENT_KEYS).cloned().collect() });
        }
    }
}
