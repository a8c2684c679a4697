//! Reads the journal back for peers that are catching up, on a thread of its own.
//!
//! The state machine asks for one read at a time for each peer, which is what bounds the queue.

use dadtkv_core::ServerId;
use dadtkv_core::level;
use dadtkv_core::tm::output::JournalRead;
use dadtkv_storage::{Archive, Background, Directory, Journal};
use dadtkv_transport::Network;
use metrics::{Counter, counter};

pub(crate) struct JournalReader {
    archive: Archive,
    background: Background,
    served_bytes: Counter,
}

impl JournalReader {
    pub(crate) fn start(directory: &Directory, journal: &Journal) -> Self {
        JournalReader {
            archive: journal.archive().clone(),
            background: Background::start(directory),
            served_bytes: counter!("dadtkv_journal_served_bytes_total"),
        }
    }

    /// Lets the records before `first` go.
    pub(crate) fn keep_from(&self, first: u64) {
        if self.archive.keep_from(first) {
            let archive = self.archive.clone();
            self.background.run(move || {
                if let Err(error) = archive.remove_unwanted() {
                    tracing::warn!("an old segment of the journal stays until the next checkpoint: {error}");
                }
            });
        }
    }

    pub(crate) fn serve(&self, mut read: Box<JournalRead>, network: &Network) {
        let (archive, network, served_bytes) =
            (self.archive.clone(), network.clone(), self.served_bytes.clone());
        self.background.run(move || {
            let (to, mut is_readable) = (ServerId::Tm(read.to()), true);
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
            network.send(to, answer.into());
        });
    }
}
