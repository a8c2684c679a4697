//! One process's view of a simulated disk, which is where faults strike.

use std::io::{self, ErrorKind};
use std::sync::{MutexGuard, PoisonError};

use rand::RngExt;

use super::medium::{Change, Contents, Inode, SECTOR_BYTES};
use super::{Fault, MemoryDisk, State};
use crate::disk::{Disk, DiskFile};

#[derive(Clone, Debug)]
pub(super) struct Mount {
    pub(super) disk: MemoryDisk,
    pub(super) process: u64,
}

impl Mount {
    fn begin_read(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.disk.state();
        if state.process != self.process || state.current_fault() == Some(Fault::Halt) {
            return Err(io::Error::other("the simulated process has died"));
        }
        Ok(state)
    }

    /// Counts an operation, and gives the fault that it meets.
    fn begin_change(&self) -> io::Result<(MutexGuard<'_, State>, Option<Fault>)> {
        let mut state = self.begin_read()?;
        let fault = state.current_fault();
        state.operations += 1;
        Ok((state, fault))
    }

    /// Syncs a file, or else the folder.
    fn sync_target(&self, file: Option<Inode>) -> io::Result<()> {
        self.wait_out_stall();
        let (mut state, fault) = self.begin_change()?;
        if fault == Some(Fault::FailedSync) {
            state.fault = None;
            if let Some(inode) = file {
                state.medium.fail_to_sync_file(inode);
            }
            return Err(io::Error::other("simulated input/output error"));
        }
        match file {
            Some(inode) => state.medium.sync_file(inode),
            None => state.medium.sync_folder(),
        }
        Ok(())
    }

    fn wait_out_stall(&self) {
        let mut state = self.disk.state();
        state.stalled_syncs += 1;
        let woken = self.disk.0.stall_changed.wait_while(state, |state| state.is_stalling);
        woken.unwrap_or_else(PoisonError::into_inner).stalled_syncs -= 1;
    }

    fn file(&self, inode: Inode) -> Box<dyn DiskFile> {
        Box::new(MemoryFile { mount: self.clone(), inode })
    }
}

impl State {
    fn current_fault(&self) -> Option<Fault> {
        self.fault.filter(|&(_, start)| self.operations >= start).map(|(fault, _)| fault)
    }

    fn inode(&self, name: &str) -> io::Result<Inode> {
        Ok(*self.medium.names.get(name).ok_or(ErrorKind::NotFound)?)
    }

    fn contents(&mut self, inode: Inode) -> io::Result<&mut Contents> {
        Ok(self.medium.files.get_mut(&inode).ok_or(ErrorKind::NotFound)?)
    }
}

impl Disk for Mount {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.begin_read()?.medium.names.keys().cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(self.file(self.begin_read()?.inode(name)?))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let (mut state, fault) = self.begin_change()?;
        if fault == Some(Fault::Full) {
            return Err(ErrorKind::StorageFull.into());
        }
        if state.medium.names.contains_key(name) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        Ok(self.file(state.medium.create(name)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (mut state, _) = self.begin_change()?;
        let link = Some((to.to_owned(), state.inode(from)?));
        state.medium.change(Change { unlink: Some(from.to_owned()), link });
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let (mut state, _) = self.begin_change()?;
        state.inode(name)?;
        state.medium.change(Change { unlink: Some(name.to_owned()), link: None });
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_target(None)
    }
}

#[derive(Debug)]
struct MemoryFile {
    mount: Mount,
    inode: Inode,
}

impl DiskFile for MemoryFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.mount.begin_read()?.contents(self.inode)?.cached.len() as u64)
    }

    fn extend_to(&self, bytes: u64) -> io::Result<()> {
        let (mut state, _) = self.mount.begin_change()?;
        state.contents(self.inode)?.cached.resize(bytes as usize, 0);
        Ok(())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut state = self.mount.begin_read()?;
        let range = offset as usize..offset as usize + buffer.len();
        buffer
            .copy_from_slice(state.contents(self.inode)?.cached.get(range).ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (mut state, fault) = self.mount.begin_change()?;
        let mut written_bytes = bytes.len();
        if fault == Some(Fault::Full) && !bytes.is_empty() {
            // Room runs out at the edge of a sector, since space is handed out in whole blocks.
            let end = state.medium.random.random_range(offset as usize..offset as usize + bytes.len());
            written_bytes = (end - end % SECTOR_BYTES).saturating_sub(offset as usize);
        }
        state.contents(self.inode)?.write(offset as usize, &bytes[..written_bytes]);
        if written_bytes < bytes.len() { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn sync(&self) -> io::Result<()> {
        self.mount.sync_target(Some(self.inode))
    }
}
