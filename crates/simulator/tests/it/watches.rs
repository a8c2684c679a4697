//! The watches of a script.

use dadtkv_core::watch::Cursor;
use dadtkv_core::{KeyRange, TmId};
use dadtkv_history::{History, WatchRecord, WatchStart, WatchedCommit};
use dadtkv_simulator::{CallId, Subscription, World};

use crate::language::joined;

/// Watches are the clients from this one on, and calls are those before it.
pub(crate) const FIRST_CLIENT: usize = 1000;

#[derive(Default)]
pub(crate) struct Watches(Vec<Watch>);

struct Watch {
    name: String,
    range: KeyRange,
    tm: TmId,
    subscription: Option<Subscription>,
    /// The record and the cursor, once the watch is established.
    progress: Option<(WatchRecord, Cursor)>,
}

impl Watches {
    pub(crate) fn begin(&mut self, world: &mut World, name: &str, tm: TmId, range: KeyRange) {
        self.0.push(Watch { name: name.to_owned(), range, tm, subscription: None, progress: None });
        self.move_to(world, name, Some(tm));
    }

    /// Has a watch go on from its cursor at `tm`, or with `None` leave its TM.
    pub(crate) fn move_to(&mut self, world: &mut World, name: &str, tm: Option<TmId>) {
        let (client, watch) =
            (FIRST_CLIENT..).zip(&mut self.0).find(|(_, it)| it.name == name).expect("no such watch");
        let after = watch.progress.as_ref().map(|(_, cursor)| cursor.clone());
        watch.subscription = tm.map(|tm| Subscription::new(world, client, tm, watch.range.clone(), after));
        watch.tm = tm.unwrap_or(watch.tm);
    }

    /// Takes news of a watch, and returns the lines that tell of it.
    pub(crate) fn handle(&mut self, world: &mut World, call: CallId) -> String {
        let Watch { name, range, tm, subscription, progress } = &mut self.0[call.client - FIRST_CLIENT];
        let batch = match subscription.as_mut().and_then(|it| it.handle(world, call)) {
            None => return String::new(),
            Some(Ok(batch)) => batch,
            Some(Err(error)) => {
                *subscription = None;
                return format!("{name} at {tm:?}: {error}\n");
            }
        };
        let (record, cursor) = progress.get_or_insert_with(|| {
            let (placement, start) =
                (world.partitions().placement().clone(), WatchStart::Now(world.now().as_nanos() as u64));
            (WatchRecord::new(name.clone(), placement, range.clone(), start), batch.cursor.clone())
        });
        let mut lines = String::new();
        for (commit, changes) in batch.changes.iter() {
            record.events.push(WatchedCommit {
                id: commit.id,
                version: commit.version,
                changes: changes.to_vec(),
            });
            let gone = if commit.is_expiry { "expires" } else { "is deleted" };
            let words = changes.iter().map(|(key, value)| {
                value.as_ref().map_or(format!("{key} {gone}"), |it| format!("{key}={it}"))
            });
            lines += &format!("{name} at {tm:?}: {}\n", joined(words));
        }
        *cursor = batch.cursor;
        subscription.iter_mut().for_each(|it| it.ask(world));
        lines
    }

    /// Puts the watches in `history`. Those that are still open must have caught up.
    pub(crate) fn record(&mut self, history: &mut History) {
        for Watch { subscription, progress, .. } in self.0.drain(..) {
            let (mut record, _) = progress.expect("a watch was never established");
            record.is_caught_up = subscription.is_some();
            history.push_watch(record);
        }
    }
}
