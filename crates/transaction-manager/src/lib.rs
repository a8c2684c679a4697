//! The transaction manager of DADTKV on real sockets and disks.
