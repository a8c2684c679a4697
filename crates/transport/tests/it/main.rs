//! The transport on real sockets and real folders.

mod clients;
mod cluster;
mod directories;
mod faults;
mod founding;
mod levels;
mod links;
mod log;
