//! Writes all keys to a file.

use std::path::Path;

use dadtkv_client::{Client, Key, Lifetime, Value};

use crate::file::{Summary, Writer};
use crate::{Error, Progress};

/// Saves one snapshot of all partitions at `path`, and returns how many keys it has, idempotency keys included.
///
/// The new file replaces only an earlier backup or an empty file, and does so only once it is whole and on disk.
/// Dropping the future leaves the earlier file as it was. `on_progress` is called for every key.
pub async fn save(
    client: &Client,
    path: impl AsRef<Path>,
    mut on_progress: impl FnMut(Progress),
) -> Result<u64, Error> {
    let path = path.as_ref();
    let unwritable = |source| Error::Write { path: path.to_owned(), source };
    let mut writer = Writer::create(path).map_err(unwritable)?;
    let mut scan = client.snapshot_for_backup().await?;
    let mut progress = Progress { done: 0, total: scan.summary().count };
    writer.start(Summary { id: rand::random(), key_count: progress.total }).map_err(unwritable)?;
    on_progress(progress);
    while let Some((key, item)) = scan.next().await? {
        let lifetime = scan.lifetime(&key).cloned();
        writer.add(key, item.value, lifetime).map_err(unwritable)?;
        progress.done += 1;
        on_progress(progress);
    }
    writer.finish().map_err(unwritable)?;
    Ok(progress.total)
}

/// Is [`save`] for keys that come from no cluster, in any order. No key may come twice.
pub fn save_items(
    path: impl AsRef<Path>,
    mut items: Vec<(Key, Value, Option<Lifetime>)>,
) -> Result<u64, Error> {
    let (path, key_count) = (path.as_ref(), items.len() as u64);
    items.sort_by(|one, other| one.0.cmp(&other.0));
    let write = || {
        if let Some([(key, ..), _]) = items.array_windows().find(|[one, other]| one.0 == other.0) {
            return Err(std::io::Error::other(format!("the key {:?} comes twice", key.as_str())));
        }
        let mut writer = Writer::create(path)?;
        writer.start(Summary { id: rand::random(), key_count })?;
        items.into_iter().try_for_each(|(key, value, lifetime)| writer.add(key, value, lifetime))?;
        writer.finish()
    };
    write().map(|()| key_count).map_err(|source| Error::Write { path: path.to_owned(), source })
}
