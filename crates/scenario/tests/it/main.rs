//! The two file formats, through the crate's public API.

mod cluster;
mod configuration;
mod encodings;
mod faults;
mod folder;
mod lab;
mod lookup;
mod partitions;
mod program;
mod properties;
mod reports;
mod script;
