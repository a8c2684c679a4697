//! This crate has only tests. They are in `tests/it`, whose `main.rs` says what they do.
