//! Puts one expiry together, and decides whose job its keys are.

use std::cell::Cell;
use std::time::Duration;

use crate::limits::Limits;
use crate::tm::cluster::Members;
use crate::tm::execution::Overlay;
use crate::tm::state::Store;
use crate::{Key, Test, TmId, Transaction, Version};

/// The most keys that one search passes over because they are not free. An intent on a range may hold millions.
pub(super) const SKIPPED_KEYS: usize = 1024;

/// What a TM looks at to find the keys that it should expire.
pub(super) struct Scene<'a> {
    pub(super) limits: &'a Limits,
    pub(super) members: &'a Members,
    pub(super) store: &'a Store,
    pub(super) overlay: &'a Overlay,
    pub(super) now: Duration,
    /// The voters in reach, in order.
    pub(super) in_reach: Vec<TmId>,
}

/// The first of some keys that are due, and since when it has been the first.
#[derive(Clone, Debug)]
pub(super) struct Head {
    key: Key,
    version: Version,
    since: Duration,
}

impl Scene<'_> {
    /// Notes that `key` is the first of some keys that are due, and says whether this TM should expire those.
    ///
    /// The TM that wrote the key does, since it probably holds the lease. If that TM is out of reach, or the key stays, the
    /// others step in one after another.
    pub(super) fn is_own_job(&self, head: &mut Option<Head>, key: &Key) -> bool {
        let Some((item, origin)) = self.store.get(key).zip(self.store.origin(key)) else { return false };
        head.take_if(|head| head.key != *key || head.version != item.version);
        let since = head
            .get_or_insert_with(|| Head { key: key.clone(), version: item.version, since: self.now })
            .since;
        let mut order = self.in_reach.clone();
        order.sort_by_key(|tm| *tm != origin);
        let rank = order.iter().position(|tm| *tm == self.members.me);
        rank.is_some_and(|rank| self.now - since >= self.limits.patience * rank as u32)
    }

    /// Those of `keys` that are free, with their versions, until the others have used up `skips`.
    pub(super) fn free<'k>(
        &self,
        keys: impl Iterator<Item = &'k Key>,
        skips: &Cell<usize>,
    ) -> impl Iterator<Item = (&'k Key, Version)> {
        keys.take_while(|_| skips.get() > 0).filter_map(|key| {
            let version = self.version_if_free(key);
            skips.set(skips.get() - usize::from(version.is_none()));
            Some((key, version?))
        })
    }

    /// The version of `key`, unless this TM is writing the key or an intent holds it. Such a key would hold up all others.
    fn version_if_free(&self, key: &Key) -> Option<Version> {
        let has_intent = || {
            self.overlay.may_have_intents(self.store)
                && self.overlay.conflict(self.store, &Transaction::new().delete(key)).is_some()
        };
        let version = self.store.get(key)?.version;
        (self.overlay.view(self.store).get(key)?.version == version && !has_intent()).then_some(version)
    }
}

/// An expiry that is being put together.
pub(super) struct Batch {
    pub(super) transaction: Transaction,
    room_bytes: usize,
}

impl Batch {
    pub(super) fn new(room_bytes: usize) -> Self {
        let mut transaction = Transaction::new();
        transaction.extensions_mut().is_expiry = true;
        Batch { transaction, room_bytes }
    }

    pub(super) fn is_full(&self) -> bool {
        self.room_bytes == 0
    }

    /// Adds as many of the `free` keys as have room. Returns whether there was one.
    pub(super) fn add<'a>(&mut self, mut free: impl Iterator<Item = (&'a Key, Version)>) -> bool {
        let count_before = self.transaction.writes.len();
        while !self.is_full()
            && let Some((key, version)) = free.next()
        {
            self.room_bytes = self.room_bytes.saturating_sub(key.footprint_bytes());
            self.transaction =
                std::mem::take(&mut self.transaction).require(key, Test::Version(version)).delete(key);
        }
        self.transaction.writes.len() > count_before
    }

    /// Adds the condition that `session` is absent.
    pub(super) fn require_ended(&mut self, session: &Key) {
        self.room_bytes = self.room_bytes.saturating_sub(session.footprint_bytes());
        self.transaction = std::mem::take(&mut self.transaction).require(session, Test::Absent);
    }
}
