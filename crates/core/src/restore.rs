//! The keys that mark a restore as unfinished.
//!
//! A restore writes one mark in every partition before any data, and deletes them all at once after the last. A
//! partition that has its mark runs only the transactions that name it, so part of a backup is never taken for
//! the whole.

use crate::Key;

const MARK: &str = "\u{10ffff}#restoring";

/// The mark of the partition with this name.
pub fn restore_mark(partition: &str) -> Key {
    format!("{partition}.{MARK}").into()
}

/// Whether `key` is the mark of an unfinished restore.
pub fn is_restore_mark(key: &Key) -> bool {
    key.as_str().ends_with(MARK)
}
