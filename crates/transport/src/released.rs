//! Names that release 0.1.0 made public, and that only its programs need.

/// The name of [`FaultInjection`](crate::FaultInjection) in release 0.1.0.
pub type Stage = crate::FaultInjection;
