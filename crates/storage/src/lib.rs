//! The write-ahead log and checkpoints of DADTKV.
