//! The contents of a simulated disk: what programs see, and what a power loss may leave of it.

use std::collections::BTreeMap;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

/// The unit that a disk writes whole or not at all.
pub(super) const SECTOR_BYTES: usize = 512;

/// A file, apart from its name.
pub(super) type Inode = u64;

#[derive(Clone, Debug, Default)]
pub(super) struct Contents {
    /// What a read gives.
    pub(super) cached: Vec<u8>,
    durable: Vec<u8>,
    /// Every state that each sector has had since the last sync. Any of them may have been written back.
    dirty: BTreeMap<usize, Vec<Vec<u8>>>,
}

impl Contents {
    pub(super) fn write(&mut self, offset: usize, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        let end = offset + bytes.len();
        self.cached.resize(self.cached.len().max(end), 0);
        self.cached[offset..end].copy_from_slice(bytes);
        for start in (offset - offset % SECTOR_BYTES..end).step_by(SECTOR_BYTES) {
            let sector = &self.cached[start..self.cached.len().min(start + SECTOR_BYTES)];
            self.dirty.entry(start).or_default().push(sector.to_vec());
        }
    }

    /// Empties the dirty set. Of each sector's states, the one at the index that `pick` gives for their
    /// count becomes durable, or none if that is out of range.
    fn write_back(&mut self, mut pick: impl FnMut(usize) -> usize) {
        self.durable.resize(self.cached.len(), 0);
        for (start, states) in std::mem::take(&mut self.dirty) {
            if let Some(state) = states.get(pick(states.len())) {
                self.durable[start..][..state.len()].copy_from_slice(state);
            }
        }
    }

    fn write_back_at_random(&mut self, random: &mut Xoshiro256PlusPlus) {
        let synced_bytes = self.durable.len();
        self.write_back(|count| random.random_range(0..=count));
        if random.random() {
            self.durable.truncate(random.random_range(synced_bytes..=self.cached.len()));
        }
    }
}

/// One atomic change to the folder.
#[derive(Clone, Debug)]
pub(super) struct Change {
    pub(super) unlink: Option<String>,
    pub(super) link: Option<(String, Inode)>,
}

impl Change {
    fn apply(self, names: &mut BTreeMap<String, Inode>) {
        if let Some(name) = self.unlink {
            names.remove(&name);
        }
        names.extend(self.link);
    }
}

#[derive(Clone, Debug)]
pub(super) struct Medium {
    pub(super) random: Xoshiro256PlusPlus,
    /// The folder as programs see it.
    pub(super) names: BTreeMap<String, Inode>,
    durable_names: BTreeMap<String, Inode>,
    unsynced_changes: Vec<Change>,
    pub(super) files: BTreeMap<Inode, Contents>,
    next_inode: Inode,
}

impl Medium {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            unsynced_changes: Vec::new(),
            files: BTreeMap::new(),
            next_inode: 0,
        }
    }

    pub(super) fn create(&mut self, name: &str) -> Inode {
        self.next_inode += 1;
        self.files.insert(self.next_inode, Contents::default());
        self.change(Change { unlink: None, link: Some((name.to_owned(), self.next_inode)) });
        self.next_inode
    }

    pub(super) fn change(&mut self, change: Change) {
        change.clone().apply(&mut self.names);
        self.unsynced_changes.push(change);
    }

    pub(super) fn sync_folder(&mut self) {
        self.unsynced_changes.clear();
        self.durable_names = self.names.clone();
        self.files.retain(|inode, _| self.names.values().any(|named| named == inode));
    }

    pub(super) fn sync_file(&mut self, inode: Inode) {
        if let Some(file) = self.files.get_mut(&inode) {
            file.write_back(|count| count - 1);
        }
    }

    /// As on Linux, the sectors that were not written stay readable, and no later sync retries them.
    pub(super) fn fail_to_sync_file(&mut self, inode: Inode) {
        if let Some(file) = self.files.get_mut(&inode) {
            file.write_back_at_random(&mut self.random);
        }
    }

    pub(super) fn lose_power(&mut self) {
        for change in std::mem::take(&mut self.unsynced_changes) {
            if self.random.random() {
                change.apply(&mut self.durable_names);
            }
        }
        self.names = self.durable_names.clone();
        self.sync_folder();
        for file in self.files.values_mut() {
            file.write_back_at_random(&mut self.random);
            file.cached = file.durable.clone();
        }
    }

    /// Changes a file behind the back of whoever wrote it.
    pub(super) fn replace(&mut self, name: &str, bytes: Option<&[u8]>) {
        self.names.remove(name);
        self.durable_names.remove(name);
        if let Some(bytes) = bytes {
            let inode = self.create(name);
            let contents =
                Contents { cached: bytes.to_vec(), durable: bytes.to_vec(), dirty: BTreeMap::new() };
            self.files.insert(inode, contents);
            self.durable_names.insert(name.to_owned(), inode);
        }
    }
}
