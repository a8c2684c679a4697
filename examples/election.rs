//! Elects one leader among any number of copies. The leader counts, and a leader that has been replaced cannot.
//!
//! Start a cluster with `cargo run -- up --data data`, and then some copies of `cargo run --example election NAME`.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Context;
use dadtkv_client::{Client, Error, Lock, LockFailure, Outcome, Transaction};
use futures_util::StreamExt;

/// The TMs of the demo's configuration.
const URLS: [&str; 3] = ["127.0.0.1:10001", "127.0.0.1:10002", "127.0.0.1:10003"];

pub(crate) const ELECTION: &str = "service/leader";

/// Does the leader's work until a write finds that another leads.
async fn lead(db: &Client, lock: &Lock, name: &str) {
    let tick = lock.guard(Transaction::new().add(format!("service/ticks/{name}"), 1));
    while !matches!(db.transact(&tick).await, Ok(Outcome::Aborted { .. })) {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// Stands for election, again and again. If this process dies as the leader, the next one leads once `ttl` has passed.
pub(crate) async fn campaign(db: &Client, name: &str, ttl: Duration) -> Result<Infallible, Error> {
    loop {
        let session = db.session(ttl).await?;
        let lock = match db.election(ELECTION).campaign(&session, name).await {
            Err(Error::Lock(LockFailure::SessionEnded)) => continue,
            lock => lock?,
        };
        tokio::select! {
            () = lead(db, &lock, name) => {}
            () = lock.lost() => {}
        }
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let (db, name) = (Client::new(URLS)?, std::env::args().nth(1).context("give this copy a name")?);
    let mut leaders = db.election(ELECTION).observe();
    tokio::spawn(async move {
        while let Some(leader) = leaders.next().await {
            match leader {
                Ok(Some(leader)) => println!("{} leads, with the token {}", leader.value, leader.token),
                Ok(None) => println!("nobody leads"),
                Err(error) => eprintln!("error: {error}"),
            }
        }
    });
    match campaign(&db, &name, Duration::from_secs(5)).await? {}
}
