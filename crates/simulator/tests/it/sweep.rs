use std::cell::RefCell;
use std::fmt::Write;
use std::rc::Rc;
use std::thread;

use dadtkv_simulator::{Coverage, RarePath, run_seed};

#[test]
fn a_fixed_sample_of_seeds_passes_and_takes_every_rare_path() {
    let mut coverage = Coverage::default();
    let halves =
        [0..250, 250..500].map(|seeds| thread::spawn(|| Vec::from_iter(seeds.map(|it| run_seed(it, None)))));
    for result in halves.into_iter().flat_map(|half| half.join().unwrap()) {
        coverage.add_run(&result.unwrap_or_else(|failure| panic!("{failure}")));
    }
    let missed: Vec<_> = RarePath::ALL.iter().filter(|&&path| coverage.count(path) == 0).collect();
    assert!(missed.is_empty(), "no seed took {missed:?}");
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
