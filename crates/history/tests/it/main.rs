//! Tests of the history file and its checker, through the public API.

mod anomalies;
mod cross_check;
mod extensions;
mod file;
mod generate;
mod operations;
mod properties;
mod store;
mod story;
mod unknown;
mod watches;
