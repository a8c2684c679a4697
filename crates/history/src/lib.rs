//! Recorded histories of DADTKV and their checker.
