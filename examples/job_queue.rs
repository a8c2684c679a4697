//! A queue of jobs. Each job is done by one worker at a time, and comes back if that worker dies.
//!
//! Start a cluster with `cargo run -- up --data data`, and some workers with `cargo run --example job_queue`. Add jobs with
//! `cargo run --example job_queue -- TEXT...`.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Result, ensure};
use dadtkv_client::{Client, Key, KeyRange, Outcome, Session, SessionState, Test, Transaction, Value};

/// The TMs of the demo's configuration.
const URLS: [&str; 3] = ["127.0.0.1:10001", "127.0.0.1:10002", "127.0.0.1:10003"];

pub(crate) async fn add(db: &Client, text: &str) -> Result<()> {
    let outcome = db.transact(&Transaction::new().write(format!("queue/job/{}", db.new_id()), text)).await?;
    ensure!(matches!(outcome, Outcome::Committed { .. }), "the job was not added: {outcome:?}");
    Ok(())
}

/// The key that says that a job is taken. It is attached to the worker's session, and so goes if the worker dies.
fn mark_of(job: &Key) -> Key {
    job.as_str().replacen("queue/job/", "queue/taken/", 1).into()
}

/// Takes the oldest job that is free, and waits for one if there is none.
async fn take(db: &Client, session: &Session) -> Result<(Key, Value)> {
    loop {
        ensure!(session.state() != SessionState::Ended, "the worker's session has ended");
        let (mut scan, mut jobs, mut marks) =
            (db.snapshot(KeyRange::prefix("queue/")).await?, Vec::new(), BTreeSet::new());
        while let Some((key, item)) = scan.next().await? {
            match key.as_str().starts_with("queue/job/") {
                true => jobs.push((key, item.value)),
                false => drop(marks.insert(key)),
            }
        }
        for (job, text) in jobs.into_iter().filter(|(job, _)| !marks.contains(&mark_of(job))) {
            let free = Transaction::new().require(&job, Test::Present).require(mark_of(&job), Test::Absent);
            let taking = free.write(mark_of(&job), 0).expiring(session.expiry());
            if let Outcome::Committed { .. } = db.transact(&taking).await? {
                return Ok((job, text));
            }
        }
        // The watch starts where the scan was, so no job can slip in between.
        let cursor = scan.cursor().expect("a cluster with sessions gives cursors").clone();
        let mut watch = db.watch_after(KeyRange::prefix("queue/"), cursor).await?;
        while watch.recv().await.is_ok_and(|event| event.changes.is_empty()) {}
    }
}

/// Does one job after another. If this process dies, its job is free again once `ttl` has passed.
pub(crate) async fn work(
    db: &Client,
    ttl: Duration,
    mut handle: impl AsyncFnMut(Value),
) -> Result<Infallible> {
    let session = db.session(ttl).await?;
    loop {
        let (job, text) = take(db, &session).await?;
        handle(text).await;
        // If the session has ended meanwhile, the job is another worker's.
        let done = Transaction::new().require(session.key(), Test::Present).delete(mark_of(&job)).delete(job);
        db.transact(&done).await?;
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let (db, texts) = (Client::new(URLS)?, Vec::from_iter(std::env::args().skip(1)));
    if texts.is_empty() {
        let handle = async |text| {
            println!("working on {text}");
            tokio::time::sleep(Duration::from_secs(3)).await;
        };
        work(&db, Duration::from_secs(5), handle).await?;
    }
    for text in texts {
        add(&db, &text).await?;
    }
    Ok(())
}
