//! What TMs and LMs say to each other.

use minicbor::{Decode, Encode};

use super::command::Command;
use super::view::LeaseView;
use crate::LmId;
use crate::lease::numbers::Revision;

/// What a TM sends to an LM.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant explains its fields")]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Call {
    /// Asks for a [`Report`]. `known` is the revision of the TM's newest lease view, if it has one. With
    /// `watch`, the LM goes on to report each change as it happens.
    #[non_exhaustive]
    #[n(0)] Poll { #[n(0)] known: Option<Revision>, #[n(1)] watch: bool },
    /// Asks that these commands be decided. An LM that does not lead passes them on to the leader. They
    /// get no answer of their own: the TM sees their effect in a later lease view.
    #[n(1)] Propose(#[n(0)] Vec<Command>),
}

/// What an LM sends to a TM.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Report {
    /// The leader, as far as this LM knows.
    #[n(0)] pub leader: Option<LmId>,
    /// The TM's lease view, unless the TM has this revision or a later one.
    #[n(1)] pub view: Option<LeaseView>,
}

impl Report {
    /// A report that names the leader, and has no lease view.
    pub fn of_leader(leader: Option<LmId>) -> Self {
        Report { leader, view: None }
    }
}
