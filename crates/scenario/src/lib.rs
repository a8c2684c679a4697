//! The configuration and script files of DADTKV.
