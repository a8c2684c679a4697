//! Runs each file of `tests/scripts`. With `UPDATE_GOLDENFILES=1`, it writes their output anew.

use crate::runner::Runner;

test_each_file::test_each_path! { in "crates/simulator/tests/scripts" as script => run }

fn run(path: &std::path::Path) {
    goldenscript::run(&mut Runner::default(), path).unwrap();
}
