//! The released names in [`crate::identity`].

pub use crate::identity::FoundingAction as Verdict;
