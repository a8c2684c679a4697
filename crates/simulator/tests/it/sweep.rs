use std::cell::RefCell;
use std::fmt::Write;
use std::rc::Rc;
use std::thread;

use dadtkv_simulator::{Coverage, RarePath, run_seed};

/// Any change to the protocol deals the seeds anew, so the sample goes on until it has taken the rarest path too.
#[test]
fn a_sample_of_seeds_passes_and_takes_every_rare_path() {
    const STEP: u64 = 25;
    let mut coverage = Coverage::default();
    let missed =
        |coverage: &Coverage| Vec::from_iter(RarePath::ALL.iter().filter(|&&path| coverage.count(path) == 0));
    for first in (0..1000).step_by(2 * STEP as usize) {
        if first >= 200 && missed(&coverage).is_empty() {
            return;
        }
        let run =
            |first| thread::spawn(move || Vec::from_iter((first..first + STEP).map(|it| run_seed(it, None))));
        for result in [first, first + STEP].map(run).into_iter().flat_map(|half| half.join().unwrap()) {
            coverage.add_run(&result.unwrap_or_else(|failure| panic!("{failure}")));
        }
    }
    assert!(missed(&coverage).is_empty(), "no seed took {:?}", missed(&coverage));
}

fn trace_of(seed: u64) -> String {
    let trace = Rc::new(RefCell::new(String::new()));
    let sink = trace.clone();
    run_seed(seed, Some(Box::new(move |line| writeln!(sink.borrow_mut(), "{line}").unwrap()))).unwrap();
    trace.take()
}

#[test]
fn the_same_seed_gives_the_same_trace() {
    let mut previous = String::new();
    for seed in 0..20 {
        let trace = trace_of(seed);
        assert!(trace == trace_of(seed), "seed {seed} gave two traces");
        assert!(trace.lines().count() > 100 && trace != previous);
        previous = trace;
    }
}
