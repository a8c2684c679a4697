//! Answers the calls of other LMs, suspected or not. Each waits for openraft and the disk in a task of its
//! own, so that none holds up the TMs.

use std::time::Duration;

use dadtkv_transport::Reply;
use openraft::raft::{AppendEntriesRequest, VoteRequest};
use serde::Serialize;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::limits::ANSWERS_IN_FLIGHT;
use crate::raft::{Raft, Snapshot, SnapshotMeta, Types, Vote};
use crate::wire::{Chunk, ChunkAnswer, encode};

pub(crate) struct Answers {
    raft: Raft,
    tasks: JoinSet<()>,
    transfer: Option<Transfer>,
}

/// The part of a snapshot that has arrived.
struct Transfer {
    vote: Vote,
    meta: SnapshotMeta,
    table: Vec<u8>,
    last_chunk_at: Instant,
}

impl Answers {
    pub(crate) fn new(raft: Raft) -> Self {
        Answers { raft, tasks: JoinSet::new(), transfer: None }
    }

    pub(crate) fn append(&mut self, request: AppendEntriesRequest<Types>, reply: Reply) {
        let raft = self.raft.clone();
        self.spawn(reply, async move { raft.append_entries(request).await.ok() });
    }

    pub(crate) fn vote(&mut self, request: VoteRequest<Types>, reply: Reply) {
        let raft = self.raft.clone();
        self.spawn(reply, async move { raft.vote(request).await.ok() });
    }

    pub(crate) fn pre_vote(&mut self, request: VoteRequest<Types>, reply: Reply) {
        let raft = self.raft.clone();
        self.spawn(reply, async move { raft.pre_vote(request).await.ok() });
    }

    pub(crate) fn chunk(&mut self, chunk: Chunk, reply: Reply) {
        let Chunk { vote, meta, offset, data, is_last } = chunk;
        let continues = |transfer: &mut Transfer| {
            transfer.vote == vote && transfer.meta == meta && transfer.table.len() == offset
        };
        let mut table = match self.transfer.take_if(continues) {
            Some(transfer) => transfer.table,
            None if offset == 0 => Vec::new(),
            None => return reply.send(encode(&ChunkAnswer::OutOfPlace)),
        };
        table.extend_from_slice(&data);
        if !is_last {
            self.transfer = Some(Transfer { vote, meta, table, last_chunk_at: Instant::now() });
            return reply.send(encode(&ChunkAnswer::Next));
        }
        let raft = self.raft.clone();
        let snapshot = Snapshot { meta, snapshot: table.into_boxed_slice().into() };
        self.spawn(reply, async move {
            raft.install_full_snapshot(vote, snapshot).await.ok().map(|answer| ChunkAnswer::Done(answer.vote))
        });
    }

    /// Frees a snapshot whose sender has been silent for `patience`.
    pub(crate) fn drop_stalled_transfer(&mut self, patience: Duration) {
        self.transfer.take_if(|transfer| transfer.last_chunk_at.elapsed() > patience);
    }

    /// `answer` gives `None` if openraft has stopped, which the server learns by itself.
    fn spawn<T: Serialize>(
        &mut self,
        reply: Reply,
        answer: impl Future<Output = Option<T>> + Send + 'static,
    ) {
        while self.tasks.try_join_next().is_some() {}
        if self.tasks.len() < ANSWERS_IN_FLIGHT {
            self.tasks.spawn(async move {
                if let Some(answer) = answer.await {
                    reply.send(encode(&answer));
                }
            });
        }
    }
}
