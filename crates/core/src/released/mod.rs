//! What exists only so that programs written against release 0.1.0 keep working. No server uses it.
//!
//! That release's public types are exhaustive, so they cannot grow. They live on as the formats of level 1. This module
//! gives them their released paths and methods, and adapts the released entry points to today's.

pub(crate) mod identity;
pub(crate) mod lease;
pub(crate) mod tm;

mod store;
