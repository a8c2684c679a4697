//! Identity and links between the servers of DADTKV.
