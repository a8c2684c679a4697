//! The two file formats, through the crate's public API.

mod cluster;
mod configuration;
mod encodings;
mod faults;
mod folder;
mod lookup;
mod partitions;
mod properties;
mod reports;
mod script;
