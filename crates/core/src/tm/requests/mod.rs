//! The requests that a TM has taken and not yet answered: its clients' transactions, and other TMs' calls.
//!
//! This layer is the only owner of a waiting request. [`State`] lists all that one can wait for.
//!
//! ```text
//!            ┌──► Coordinating ─────────────────────────────────────┐
//!            │      ┌──► Forwarded ──(refused or overdue: Ready)────┤
//! admission ─┴► Ready ──► AwaitingLease                             ├──► one answer
//!                │ ▲          │      ┌──► AwaitingRound ─┐          │
//!                └─┼──────► execution ┼──────────────────┴► AwaitingCommit, AwaitingStepCommit
//!                  └── AwaitingIntent ┘
//! ```

mod intent_queue;
mod queues;
mod replies;
mod request;
mod router;

pub(crate) use queues::{Requests, State};
pub(crate) use request::{Caller, Request, Route, Sender};
pub(crate) use router::{Router, Whereabouts};
