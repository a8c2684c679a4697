//! A lease manager (LM): one member of the openraft group that owns the lease table.
//!
//! The group guarantees that every LM applies the same [`Batch`](dadtkv_core::lease::format::Batch)es in the same
//! order, and applies one only when a quorum has it on disk. It decides while a quorum can talk both
//! ways. [`serve`] runs one member.
//!
//! # The path of a command
//!
//! A TM sends it to any LM (`server`), which passes it to the leader if need be. The leader puts all that
//! waits into one batch (`proposer`). Openraft writes the batch (`store`) while it sends it to the
//! followers (`peers`, `answers`). Each LM applies it once it is committed, and tells the TMs that watch
//! (`reports`). A command gets no answer and may be lost: the TM sends it again until it sees the effect.
//!
//! # The format level
//!
//! The lease table keeps the cluster's [format level](dadtkv_core::level), and every LM adopts the level of its table.
//! The leader proposes a rise once the transport has heard that every member's directory is marked for it. In a new
//! cluster that rise is the first batch: other commands wait up to a second for it, and no LM is ready meanwhile.
//!
//! # Timings
//!
//! With the default [`Options`]:
//!
//! | what happens | what follows |
//! | --- | --- |
//! | the cluster is new | The first LM stands at once. The others wait 3 s for it. |
//! | the leader's process dies | Its links break, and the followers stand in turn: after 38 ms, then 75 ms apart. |
//! | the leader freezes or is cut off | The followers stand 1.1 to 1.4 s after they last heard it. |
//! | the leader hears no quorum for 700 ms | It reports no leader, proposes nothing and falls silent, so that it can be replaced. |
//! | a follower hears no leader for 700 ms | It reports no leader. |
//! | a disk is 2 s behind | From its next entry on, that LM takes no part until it catches up. If it led, it is replaced. |
//!
//! These times hold on slow links too, apart from the round trips that an election itself takes. A leader's lease
//! counts from when an answer arrives (`heartbeats`), and a vote is waited for past its election's timeout (`runtime`).
//!
//! # How openraft is set, and why
//!
//! | setting | reason |
//! | --- | --- |
//! | `enable_leader_restore` off | A leader sends entries before it flushes them. If it resumed its term after a crash, it could give their ids to other entries. |
//! | `enable_pre_vote` on, with the call implemented | A follower that was cut off would return with a higher term and depose the leader. The default call grants every pre-vote. |
//! | `quorum_loss_probe_interval` off | A leader that can send but not hear must fall silent, or it would renew its lease for ever. Openraft's own silence cannot be ended by a late answer, so `heartbeats` does it. `peers` spaces out the retries of entries. |
//! | `allow_log_reversion` off | A member that lost its disk may have voted. The transport keeps it out, by its identity. |
//! | its time budgets for calls are not used | They are one heartbeat for entries and heartbeats, the shortest election timeout for votes, and 200 ms for a snapshot. Calls get [`Options::call_timeout`], and more for their size. |
//! | `max_payload_entries` is not relied on | It counts entries. The log's reader caps bytes, and snapshots go in chunks. |
//! | `snapshot_policy` is `Never` | It counts entries too. `compaction` asks for snapshots by count and by bytes. |
//!
//! # Logs
//!
//! Openraft warns of every heartbeat that a dead peer misses, and is talkative at `info`. Put
//! [`LOG_DIRECTIVE`] in the default filter. This crate logs elections, leaders and snapshots itself.

mod admin;
mod answers;
mod compaction;
mod elections;
mod error;
mod heartbeats;
mod limits;
mod monitor;
mod options;
mod peers;
mod proposal;
mod proposer;
mod raft;
mod reports;
mod runtime;
mod server;
mod store;
mod voter_reconciler;
mod wire;

pub use error::Error;
pub use options::Options;
pub use server::serve;

/// A `tracing` filter directive that keeps openraft from flooding the log while a peer is dead.
pub const LOG_DIRECTIVE: &str = "openraft=error";
