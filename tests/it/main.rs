//! The store as its users meet it: real processes, reached through the binary and the client library.
//!
//! No test asserts a speed. Each waits for the condition that it needs, so that it holds on a loaded machine.

mod access;
mod backup;
mod bank;
mod bench;
mod catching_up;
mod certificates;
mod claims;
mod client_command;
mod client_network;
mod clocks;
mod compatibility;
// These start servers under `prlimit`.
#[cfg(target_os = "linux")]
mod connections;
mod contention;
mod crashes;
mod demo;
mod discovery;
mod disks;
mod examples;
mod execute_api;
mod expiry;
mod explore;
mod files;
mod guide;
mod harness;
mod health;
mod heavy_load;
// These make network namespaces.
#[cfg(target_os = "linux")]
mod hosts;
mod http;
mod idempotency;
mod ids;
mod interactive;
mod interrupted;
mod lab;
mod library;
// These read the memory of servers in /proc.
#[cfg(target_os = "linux")]
mod limits;
mod locks;
mod majorities;
mod member_command;
mod members;
// These read the memory of servers in /proc.
#[cfg(target_os = "linux")]
mod memory;
mod monitoring;
mod moves;
mod node;
mod one_shot;
mod pages;
mod partition_examples;
mod partition_faults;
mod partitions;
mod prefixes;
mod python;
mod quota;
mod range_commands;
mod range_leases;
mod read_decide_write;
mod report;
// These read the memory of servers in /proc.
#[cfg(target_os = "linux")]
mod requests;
mod rollback;
mod rows;
mod run;
mod salvage;
mod scans;
mod scenarios;
mod scripted_faults;
mod shares;
mod shell;
mod simulation;
mod slots;
mod stalled_log;
mod status;
mod storm;
// These read the memory of servers in /proc.
#[cfg(target_os = "linux")]
mod stream;
// These look for processes in /proc.
#[cfg(target_os = "linux")]
mod supervision;
mod syncs;
mod systemd;
mod tls;
mod up;
mod upgrade;
// These run under `prlimit`.
#[cfg(target_os = "linux")]
mod verify;
mod watch_command;
mod watch_storm;
mod watches;
