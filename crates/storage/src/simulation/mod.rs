//! A disk in memory that fails as real ones do, for tests and simulators.
//!
//! The shipping journal runs on it unchanged, though with tiny segments. It has no threads and no clock,
//! so one seed and one sequence of calls always give the same bytes.
//!
//! ```
//! use dadtkv_storage::{Directory, Journal, Recovered, simulation::MemoryDisk};
//!
//! let disk = MemoryDisk::new(7);
//! let directory = Directory::in_memory(disk.clone());
//! Journal::create(&directory)?;
//! let mut journal = Journal::recover(&directory, |_| Ok(()))?;
//! journal.append(b"kept")?;
//! journal.flush()?;
//! journal.append(b"lost")?;
//! disk.lose_power();
//!
//! let mut records = Vec::new();
//! Journal::recover(&Directory::in_memory(disk), |piece| {
//!     if let Recovered::Record(record) = piece {
//!         records.push(record.to_vec());
//!     }
//!     Ok(())
//! })?;
//! assert_eq!(records, [b"kept"]);
//! # Ok::<(), dadtkv_storage::Error>(())
//! ```

mod medium;
mod mount;

use std::collections::BTreeMap;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use self::medium::Medium;
use self::mount::Mount;
use crate::Directory;
use crate::limits::SegmentSizes;
pub use crate::writer::stepper::Stepper;
use crate::writer::stepper::Work;

/// A way for the disk to fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Every operation fails and has no effect, as if the process had died just before it.
    Halt,
    /// Creating a file fails, and so does writing, possibly after a part was written.
    Full,
    /// The next sync fails. A file then loses some of its unsynced sectors, though they stay readable
    /// until a power loss, and later syncs succeed.
    FailedSync,
}

/// A simulated disk that holds one directory. Clones share it.
#[derive(Clone, Debug)]
pub struct MemoryDisk(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    state: Mutex<State>,
    stall_changed: Condvar,
}

#[derive(Debug)]
struct State {
    medium: Medium,
    /// Counts the processes that have used the disk. Only the latest can reach it.
    process: u64,
    operations: u64,
    /// A fault, and the count of operations at which it begins.
    fault: Option<(Fault, u64)>,
    is_stalling: bool,
    stalled_syncs: usize,
}

impl Directory {
    /// Opens a simulated disk as a new process would. The process before it counts as killed: its
    /// directory and journal fail from now on, and what it wrote but did not sync is still in the cache.
    pub fn in_memory(disk: MemoryDisk) -> Self {
        Self::mount(disk, None)
    }

    /// Like [`in_memory`](Self::in_memory), but a writer there starts no threads: the stepper does their work.
    pub fn stepped(disk: MemoryDisk) -> (Self, Stepper) {
        let (sender, started) = mpsc::channel();
        (Self::mount(disk, Some(sender)), Stepper::new(started))
    }

    fn mount(disk: MemoryDisk, stepper: Option<Sender<Work>>) -> Self {
        let process = {
            let mut state = disk.state();
            state.process += 1;
            state.process
        };
        Self::on(Box::new(Mount { disk, process }), "memory".into(), SegmentSizes::SIMULATED, stepper)
    }
}

impl MemoryDisk {
    /// An empty disk. The seed decides what each fault and power loss keeps.
    pub fn new(seed: u64) -> Self {
        let state = State {
            medium: Medium::new(seed),
            process: 0,
            operations: 0,
            fault: None,
            is_stalling: false,
            stalled_syncs: 0,
        };
        Self(Arc::new(Shared { state: Mutex::new(state), stall_changed: Condvar::new() }))
    }

    /// Kills the process, and keeps a random choice of the sectors, lengths and names not yet synced.
    pub fn lose_power(&self) {
        let mut state = self.state();
        state.process += 1;
        state.medium.lose_power();
    }

    /// How many operations have changed or synced something, or tried to.
    pub fn operations(&self) -> u64 {
        self.state().operations
    }

    /// Lets this many more operations through, and then fails until [`Self::heal`].
    pub fn fail_after(&self, operations: u64, fault: Fault) {
        let mut state = self.state();
        state.fault = Some((fault, state.operations.saturating_add(operations)));
    }

    /// Makes every sync block its thread until [`Self::heal`].
    pub fn stall_syncs(&self) {
        self.state().is_stalling = true;
    }

    /// How many syncs are blocked now.
    pub fn stalled_syncs(&self) -> usize {
        self.state().stalled_syncs
    }

    /// Ends the fault and the stall.
    pub fn heal(&self) {
        let mut state = self.state();
        state.fault = None;
        state.is_stalling = false;
        self.0.stall_changed.notify_all();
    }

    /// Every file, as a program would read it.
    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let medium = &self.state().medium;
        medium.names.iter().map(|(name, inode)| (name.clone(), medium.files[inode].cached.clone())).collect()
    }

    /// Durably replaces a file, or removes it, in order to damage a journal that is not open.
    pub fn replace_file(&self, name: &str, bytes: Option<&[u8]>) {
        self.state().medium.replace(name, bytes);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
