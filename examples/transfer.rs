//! Moves money between two accounts, and never overdraws one, however many copies run at once.
//!
//! Start a cluster with `cargo run -- up --data data`, and then `cargo run --example transfer [URL...]`.

use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use dadtkv_client::{Client, Interactive, Test, Transaction};

/// The TMs of the demo's configuration.
const DEFAULT_URLS: [&str; 3] = ["127.0.0.1:10001", "127.0.0.1:10002", "127.0.0.1:10003"];

async fn balance(tx: &Interactive, account: &str) -> Result<i64> {
    let value = tx.get(account).await?;
    value.map_or(Some(0), |value| value.as_integer()).with_context(|| format!("{account} is no account"))
}

/// Pays 30 from Alice to Bob, and returns their new balances.
pub(crate) async fn transfer(urls: Vec<String>) -> Result<(i64, i64)> {
    let db = Client::new(urls)?;
    // On later runs the condition fails, which changes nothing.
    db.transact(&Transaction::new().require("alice", Test::Absent).write("alice", 100)).await?;

    db.try_run(|tx| async move {
        let (alice, bob) = (balance(&tx, "alice").await?, balance(&tx, "bob").await?);
        ensure!(alice >= 30, "alice has only {alice}");
        let (alice, bob) = (alice - 30, bob.checked_add(30).context("bob has too much")?);
        tx.put("alice", alice).await?;
        tx.put("bob", bob).await?;
        Ok((alice, bob))
    })
    .await
}

#[tokio::main]
async fn main() -> ExitCode {
    let mut urls: Vec<String> = std::env::args().skip(1).collect();
    if urls.is_empty() {
        urls = DEFAULT_URLS.map(String::from).into();
    }
    match transfer(urls).await {
        Ok((alice, bob)) => println!("alice = {alice}, bob = {bob}"),
        Err(error) => {
            eprintln!("error: {error}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
