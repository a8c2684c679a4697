//! Remembers for which keys a kind of transaction keeps losing its first attempt, so that it can wait in line at once.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::Instant;

use crate::Key;
use crate::client::lock;

/// So many lost first attempts within [`WINDOW`] make a key contended, for the same time from the last of them.
const CONFLICTS: u32 = 4;
const WINDOW: Duration = Duration::from_millis(250);
/// The most keys that are remembered. Past it all are forgotten, and the contended ones soon come back.
const KEYS: usize = 1024;

/// A kind of transaction, by the name of its closure's type and the caller's number for it. Other kinds may only read the key,
/// and need not wait.
pub(crate) type Kind = (&'static str, usize);

#[derive(Debug, Default)]
pub(crate) struct Contention(Mutex<HashMap<Key, Losses>>);

#[derive(Debug)]
struct Losses {
    kind: Kind,
    count: u32,
    since: Instant,
}

impl Contention {
    /// Takes note that a first attempt has lost over `key`, which it meant to write.
    pub(crate) fn handle_loss(&self, kind: Kind, key: &Key, now: Instant) {
        let mut keys = lock(&self.0);
        match keys.get_mut(key).filter(|it| it.kind == kind && now - it.since < WINDOW) {
            Some(losses) => {
                losses.count = losses.count.saturating_add(1);
                losses.since = if losses.count == CONFLICTS { now } else { losses.since };
            }
            None => {
                if keys.len() >= KEYS {
                    keys.clear();
                }
                keys.insert(key.clone(), Losses { kind, count: 1, since: now });
            }
        }
    }

    pub(crate) fn is_contended(&self, kind: Kind, key: &Key, now: Instant) -> bool {
        lock(&self.0)
            .get(key)
            .is_some_and(|it| it.count >= CONFLICTS && it.kind == kind && now - it.since < WINDOW)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_contended_after_several_losses_for_one_kind_and_for_a_while() {
        let (contention, key) = (Contention::default(), Key::from("counter"));
        let (now, increment, look) = (Instant::now(), ("increment", 0), ("look", 0));
        for _ in 0..CONFLICTS {
            assert!(!contention.is_contended(increment, &key, now));
            contention.handle_loss(increment, &key, now);
        }
        assert!(contention.is_contended(increment, &key, now) && !contention.is_contended(look, &key, now));
        assert!(!contention.is_contended(increment, &key, now + WINDOW));
    }
}
