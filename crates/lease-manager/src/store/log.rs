//! The store as openraft's log.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogIdOptionExt, LogState, RaftLogReader};

use super::Store;
use super::format::Record;
use crate::raft::{Entry, EntryId, Types, Vote, entry_bytes};

impl RaftLogReader<Types> for Store {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        // A map panics on a range that ends before it starts, so the end is tested apart.
        let state = self.state();
        let from_start = state.contents.entries.range((range.start_bound(), Bound::Unbounded));
        Ok(from_start
            .take_while(|(index, _)| range.contains(index))
            .map(|(_, entry)| entry.clone())
            .collect())
    }

    /// What goes into one call to a follower: openraft itself limits only the count.
    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let mut entries = Vec::new();
        let mut bytes = 0;
        for (_, entry) in self.state().contents.entries.range(start..end.max(start)) {
            bytes += entry_bytes(entry);
            if bytes > self.options.message_bytes && !entries.is_empty() {
                break;
            }
            entries.push(entry.clone());
        }
        Ok(entries)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.state().contents.vote)
    }
}

impl RaftLogStorage<Types> for Store {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let contents = &self.state().contents;
        Ok(LogState { last_purged_log_id: contents.purged, last_log_id: contents.last_entry() })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let write = {
            let mut state = self.state();
            state.contents.vote = Some(*vote);
            state.write(&Record::vote(vote))?
        };
        self.flushes.wait_for(write).await
    }

    /// The commit index reaches the disk with the next entries. A restart may therefore show an older table until the
    /// leader is heard, which to a TM is only a late message.
    async fn save_committed(&mut self, committed: Option<EntryId>) -> io::Result<()> {
        self.state().contents.committed = committed;
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<EntryId>> {
        Ok(self.state().contents.committed)
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        self.flushes.keep_up(self.options.disk_patience).await?;
        let write = self.write_entries(entries)?;
        self.flushes.call_back_after(write, callback);
        Ok(())
    }

    /// A truncation need not wait for the disk: nothing is acknowledged before a later write is flushed.
    async fn truncate_after(&mut self, last: Option<EntryId>) -> io::Result<()> {
        let from = last.next_index();
        let mut state = self.state();
        state.write(&Record::Truncate { from })?;
        state.contents.entries.split_off(&from);
        Ok(())
    }

    async fn purge(&mut self, last: EntryId) -> io::Result<()> {
        self.state().contents.purge(last);
        Ok(())
    }
}
