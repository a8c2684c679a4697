//! Backups of DADTKV: all keys, values and deadlines of one instant, in a file.
//!
//! [`save`] writes a backup while the cluster serves. A restore has three steps, so that a caller can tell what a
//! failure left behind. [`Backup::open`] checks the whole file, [`Restore::begin`] marks an empty cluster, and
//! [`Restore::finish`] loads the keys and removes the marks.
//!
//! ```no_run
//! use dadtkv_backup::{Backup, Error, Restore, save};
//! use dadtkv_client::Client;
//!
//! async fn copy(source: Client, target: Client) -> Result<(), Error> {
//!     save(&source, "monday.backup", |it| println!("saved {} of {} keys", it.done, it.total)).await?;
//!     let backup = Backup::open("monday.backup")?;
//!     Restore::begin(target, backup).await?.finish(|_| {}).await
//! }
//! # fn can_be_spawned(source: Client, target: Client) -> impl Send { copy(source, target) }
//! ```
//!
//! A snapshot waits for every lease to come back, and a batch of a restore waits for thousands of leases. So give the
//! client long timeouts, such as 60 s for a transaction and 10 s for an attempt. Files are read and written with
//! blocking calls on the caller's thread. `docs/storage.md` describes the format.

mod error;
mod file;
mod restore;
mod save;

pub use error::{BadFile, Error};
pub use restore::{Backup, Restore};
pub use save::{save, save_items};

/// How far a backup or a restore has got. The first report, with no key done, comes as soon as the total is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// How many keys have been saved or restored.
    pub done: u64,
    /// How many keys the backup has.
    pub total: u64,
}
