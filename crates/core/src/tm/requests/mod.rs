//! The requests that a TM has taken and not yet answered: its clients' transactions, and other TMs' calls.
//!
//! This layer is the only owner of a waiting request. [`State`] lists all that a request can wait for.
//!
//! ```text
//! admission ─────┬─► Ready
//!                └─► Coordinating ──► answer                      it needs another partition
//!
//! Ready ─────────┬─► execution                                    its leases are held
//!                ├─► AwaitingRoom ──► Ready                       it is large, and waits for its turn
//!                ├─► AwaitingLease ─┬─► execution                 its leases are requested
//!                │                  └─► AwaitingPause ──► Ready   its range has other holders, who were paused just now
//!                └─► Forwarded ─┬─► answer                        another TM seems to hold its keys
//!                               └─► Ready                         the forward is refused or overdue
//!
//! execution ─────┬─► AwaitingCommit ──► answer                    it has writes
//!                ├─► AwaitingRound ──► AwaitingCommit ──► answer  it only reads
//!                ├─► AwaitingStepCommit ──► answer                it is a step of a two-phase commit
//!                ├─► AwaitingTurn ──► Ready                       it is a turn, and an older claim is ahead
//!                └─► AwaitingIntent ──► Ready                     an intent blocks it
//! ```
//!
//! The diagram shows the usual paths. A request can also be answered early, from its retry record or by being
//! turned away. When this TM's log closes, every request that depended on that log becomes `Ready` again.

mod forwards;
mod intent_queue;
mod known_page;
mod queues;
mod replies;
mod request;
mod router;

pub(crate) use queues::{Requests, State};
pub(crate) use request::{Caller, Request, Route, Sender};
pub(crate) use router::{KeyLocations, Router};
