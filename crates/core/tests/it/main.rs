//! Tests of `core` through its public API: its formats, its rules for members and levels, and its layers.

mod checkpoints;
mod codec;
mod disk_format;
mod generator;
mod layers;
mod levels;
mod membership;
mod upgrade;
