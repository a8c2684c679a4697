//! Keeps a copy of some keys in step with the store, through any failure.
//!
//! Start a cluster with `cargo run -- up --data data`, and then `cargo run --example cache`. Change keys with
//! `cargo run -- put config/KEY VALUE`.

use std::collections::BTreeMap;
use std::convert::Infallible;

use dadtkv_client::{Client, Error, Key, KeyChange, KeyRange, Value};
use tokio::sync::watch::Sender;

/// The TMs of the demo's configuration.
const URLS: [&str; 3] = ["127.0.0.1:10001", "127.0.0.1:10002", "127.0.0.1:10003"];

pub(crate) type Cache = BTreeMap<Key, Value>;

fn apply(cache: &mut Cache, changes: Vec<KeyChange>) {
    for KeyChange { key, value, .. } in changes {
        match value {
            Some(value) => cache.insert(key, value),
            None => cache.remove(&key),
        };
    }
}

/// Loads `range`, and then applies each change. The watch goes from TM to TM by itself.
async fn follow(db: &Client, range: KeyRange, cache: &Sender<Cache>) -> Result<Infallible, Error> {
    let (mut watch, mut loaded) = (db.watch_initial(range).await?, Cache::new());
    loop {
        let event = watch.recv().await?;
        if event.is_initial {
            apply(&mut loaded, event.changes);
            // Only the last of the present keys come with a cursor.
            if event.cursor.is_some() {
                cache.send_replace(std::mem::take(&mut loaded));
            }
        } else if !event.changes.is_empty() {
            cache.send_modify(|cache| apply(cache, event.changes));
        }
    }
}

/// Keeps `cache` in step with `range`, and loads it anew whenever the watch cannot go on.
pub(crate) async fn keep_in_step(db: &Client, range: KeyRange, cache: &Sender<Cache>) -> Error {
    loop {
        match follow(db, range.clone(), cache).await {
            Err(Error::Watch(_) | Error::SnapshotLost | Error::GaveUp { .. }) => {}
            Err(error) => return error,
        }
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let (db, cache) = (Client::new(URLS)?, Sender::new(Cache::new()));
    let mut copy = cache.subscribe();
    tokio::spawn(async move {
        while copy.changed().await.is_ok() {
            let lines = Vec::from_iter(copy.borrow().iter().map(|(key, value)| format!("{key} = {value}")));
            println!("{{{}}}", lines.join(", "));
        }
    });
    Err(keep_in_step(&db, KeyRange::prefix("config/"), &cache).await.into())
}
