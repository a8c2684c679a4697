//! This crate has no code. Its manifest makes `cargo run` and `cargo test` choose the same features of dependencies.
