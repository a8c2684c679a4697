//! The client library of DADTKV.
