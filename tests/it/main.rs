//! The store as its users meet it: real processes, reached through the binary and the client library.
//!
//! No test asserts a speed. Each waits for the condition that it needs, so that it holds on a loaded machine.

mod client_command;
mod crashes;
mod disks;
mod files;
mod harness;
mod library;
// These read the memory of servers in /proc.
#[cfg(target_os = "linux")]
mod limits;
mod majorities;
mod node;
mod run;
mod scripted_faults;
mod slots;
mod status;
mod storm;
// These look for processes in /proc.
#[cfg(target_os = "linux")]
mod supervision;
mod syncs;
mod up;
