//! The scenarios of `examples/lab`, on real processes and simulated.

use std::fs;

use serde_json::json;

use crate::harness::Site;

const LAB: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/lab");

/// The opposite of an expectation, if `line` is one.
fn negated(line: &str) -> Option<String> {
    let opposites =
        [(" >= ", " < "), (" = ", " != "), (" committed", " aborted"), (" aborted", " committed")];
    let line =
        Some(line.split('#').next()?).filter(|it| it.starts_with("E ") || it.starts_with("EXPECT "))?;
    let (word, opposite) = opposites.into_iter().find(|(word, _)| line.contains(word)).expect(line);
    Some(line.replace(word, opposite))
}

async fn check(name: &str) {
    let site = Site::copy_of(&format!("{LAB}/{name}"));
    let run = site.control("run configuration.txt --simulate --seed 1 --json").await.exits(0).json();
    let count = run["expectations"].as_array().unwrap().len();
    assert!(count > 0 && run["warnings"] == json!([]), "{run}");

    // One run shows that each expectation holds, and that its opposite on the next line fails.
    for file in fs::read_dir(format!("{LAB}/{name}"))
        .unwrap()
        .map(|it| it.unwrap().file_name().into_string().unwrap())
    {
        let twice = |line: &str| format!("{line}\n{}\n", negated(line).unwrap_or_default());
        site.write(&file, &site.read(&file).lines().map(twice).collect::<String>());
    }
    // Longer slots leave room for a machine that runs other tests too.
    for options in ["--simulate --seed 2", "--speed 0.5"] {
        let run = site.control(&format!("run configuration.txt --json {options}")).await.exits(1).json();
        assert_eq!(
            (&run["strictlySerializable"], &run["replicasAgree"]),
            (&json!(true), &json!(true)),
            "{run}"
        );
        let expectations = run["expectations"].as_array().unwrap();
        assert_eq!(expectations.len(), 2 * count);
        for it in expectations {
            let is_original = it["line"].as_u64().unwrap() % 2 == 1;
            assert!(it["holds"] == is_original && it["tested"] == true, "{options}: {it}");
        }
    }
}

macro_rules! scenarios {
    ($($name:ident,)*) => {
        const NAMES: &[&str] = &[$(stringify!($name),)*];
        $(
            #[tokio::test]
            async fn $name() {
                check(&stringify!($name).replace('_', "-")).await
            }
        )*
    };
}

scenarios! { epoch_order, lost_quorum, older_wins, split_brain, transfers, veto, wrong_suspicion, }

#[tokio::test]
async fn every_scenario_is_tested_taught_and_written_by_the_demo() {
    let (site, tutorial) = (Site::new(1, 1), include_str!("../../docs/lab.md"));
    site.control("demo new").await.exits(0);
    for folder in fs::read_dir(LAB).unwrap().map(Result::unwrap) {
        let name = folder.file_name().into_string().unwrap();
        assert!(NAMES.contains(&name.replace('-', "_").as_str()), "{name}");
        assert!(tutorial.contains(&format!("control run examples/lab/{name}/configuration.txt")), "{name}");
        for file in fs::read_dir(folder.path()).unwrap().map(Result::unwrap) {
            let written = site.read(&format!("new/examples/lab/{name}/{}", file.file_name().display()));
            assert_eq!(written, fs::read_to_string(file.path()).unwrap());
        }
    }
}
