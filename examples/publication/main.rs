//! Publishes a collage in one partition and deletes its source pictures from two others, if both owners agree.
//!
//! Start the cluster with `cargo run -- up examples/publication/configuration.txt --data gallery-data`, and then
//! `cargo run --example publication [URL...]`.

use anyhow::Result;
use dadtkv_client::{Client, Outcome, Test, Transaction};

const DEFAULT_URLS: [&str; 3] = ["127.0.0.1:10001", "127.0.0.1:10002", "127.0.0.1:10003"];

pub(crate) const COLLAGE: &str = "gallery.collage";
pub(crate) const OWNERS: [&str; 2] = ["north", "south"];
pub(crate) const PICTURE_BYTES: usize = 2 << 20;

/// Gives each owner a picture, and no consent yet.
pub(crate) async fn set_up(db: &Client) -> Result<()> {
    let mut transaction = Transaction::new().delete(COLLAGE);
    for (shade, owner) in (1..).zip(OWNERS) {
        let picture = vec![shade; PICTURE_BYTES];
        transaction =
            transaction.write(format!("{owner}.picture"), picture).delete(format!("{owner}.consent"));
    }
    db.transact(&transaction).await?;
    Ok(())
}

pub(crate) async fn consent(db: &Client, owner: &str) -> Result<()> {
    db.transact(&Transaction::new().write(format!("{owner}.consent"), "yes")).await?;
    Ok(())
}

/// Says how it went. Each owner's partition votes on its own conditions, and one veto changes nothing anywhere.
pub(crate) async fn publish(db: &Client) -> Result<String> {
    let sources = OWNERS.map(|owner| format!("{owner}.picture"));
    let look = sources.iter().fold(Transaction::new(), |all, key| all.read(key.as_str()));
    let Outcome::Committed { reads, .. } = db.transact(&look).await? else {
        anyhow::bail!("they are too large")
    };

    let (mut publication, mut collage) = (Transaction::new(), Vec::new());
    for ((owner, key), item) in OWNERS.iter().zip(sources).zip(reads) {
        let Some(item) = item else { return Ok(format!("not published: {key} is gone")) };
        collage.extend_from_slice(item.value.as_bytes().unwrap_or_default());
        publication = publication
            .require(format!("{owner}.consent"), Test::Equals("yes".into()))
            .require(key.as_str(), Test::Version(item.version))
            .delete(key);
    }
    let size_bytes = collage.len();
    Ok(match db.transact(&publication.write(COLLAGE, collage)).await? {
        Outcome::Committed { .. } => format!("published {size_bytes} bytes"),
        Outcome::Aborted { cause, .. } => format!("not published: {cause}"),
    })
}

#[tokio::main]
async fn main() -> Result<()> {
    let urls: Vec<String> = std::env::args().skip(1).collect();
    let db = if urls.is_empty() { Client::new(DEFAULT_URLS)? } else { Client::new(urls)? };
    set_up(&db).await?;
    for owner in OWNERS {
        consent(&db, owner).await?;
        println!("{owner} agrees; {}", publish(&db).await?);
    }
    Ok(())
}
