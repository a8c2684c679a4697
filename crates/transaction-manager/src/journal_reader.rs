//! Reads the journal back for peers that are catching up, on a thread of its own.
//!
//! A peer that gets no answer asks again. Its later read takes the place of one that still waits, which bounds the queue.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use dadtkv_core::tm::output::JournalRead;
use dadtkv_core::{ServerId, TmId, level};
use dadtkv_storage::{Archive, Background, Directory, Journal};
use dadtkv_transport::Network;
use metrics::{Counter, counter};

use crate::lock;

pub(crate) struct JournalReader {
    archive: Archive,
    background: Background,
    waiting: Arc<Mutex<BTreeMap<TmId, Box<JournalRead>>>>,
    is_removing: Arc<AtomicBool>,
    served_bytes: Counter,
}

impl JournalReader {
    pub(crate) fn start(directory: &Directory, journal: &Journal) -> Self {
        JournalReader {
            archive: journal.archive().clone(),
            background: Background::start(directory),
            waiting: Arc::default(),
            is_removing: Arc::default(),
            served_bytes: counter!("dadtkv_journal_served_bytes_total"),
        }
    }

    /// Lets the records before `first` go.
    pub(crate) fn keep_from(&self, first: u64) {
        if self.archive.keep_from(first) && !self.is_removing.swap(true, Ordering::Relaxed) {
            let (archive, is_removing) = (self.archive.clone(), self.is_removing.clone());
            self.background.run(move || {
                is_removing.store(false, Ordering::Relaxed);
                if let Err(error) = archive.remove_unwanted() {
                    tracing::warn!("an old segment of the journal stays until the next checkpoint: {error}");
                }
            });
        }
    }

    pub(crate) fn serve(&self, read: Box<JournalRead>, network: &Network) {
        let (to, waiting) = (read.to(), self.waiting.clone());
        if lock(&waiting).insert(to, read).is_some() {
            return;
        }
        let (archive, network, served_bytes) =
            (self.archive.clone(), network.clone(), self.served_bytes.clone());
        self.background.run(move || {
            let (Some(mut read), mut is_readable) = (lock(&waiting).remove(&to), true) else { return };
            let is_kept = archive.read(read.records(), |number, bytes| match level::decode(bytes) {
                Ok((record, _)) if is_readable => read.push(number, record),
                _ => is_readable = false,
            });
            let is_kept = is_kept.unwrap_or_else(|error| {
                tracing::error!("a peer gets a checkpoint, since the journal cannot be read: {error}");
                false
            });
            let answer = level::encode(&read.into_answer(is_kept && is_readable), network.level());
            served_bytes.increment(answer.len() as u64);
            network.send(ServerId::Tm(to), answer.into());
        });
    }
}
