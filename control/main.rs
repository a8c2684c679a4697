//! The one binary of DADTKV.

fn main() {}
