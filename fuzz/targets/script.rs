//! Any bytes as a script. A file and a stream read alike, every line can be evaluated in every pass, and a script reads
//! back from its printed form.

#![no_main]

use dadtkv_fuzz::{Folder, assert_printable};
use dadtkv_scenario::{Command, Program, ProgramReader, Script, Statement, Variables};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let streamed: Vec<_> = ProgramReader::new("stream", bytes).collect();
    let mut variables = Variables::new(0);
    for line in &streamed {
        match line {
            Ok((line, warnings)) => {
                warnings.iter().for_each(assert_printable);
                assert_printable(line);
                variables.evaluate(line).inspect(check);
            }
            Err(problems) => assert_printable(problems),
        }
    }

    let folder = Folder::create();
    let path = folder.write("script.txt", bytes);
    let loaded = Program::load(&path).map_err(assert_printable).ok();
    let streamed: Option<Vec<_>> = streamed.into_iter().map(|line| Some(line.ok()?.0)).collect();
    assert_eq!(loaded.as_ref().map(Program::lines), streamed.as_deref());
    assert!(loaded.is_some() || Script::load(&path).is_err(), "a released script is refused");

    let Some(program) = loaded else { return };
    program.repeated_lines().iter().filter_map(|line| variables.evaluate(line)).for_each(|it| check(&it));
    let printed = String::from_iter(program.lines().iter().map(|line| format!("{line}\n")));
    // A script has no escapes, so it cannot spell every key in the way that it is printed.
    if !printed.contains(['\\', '“', '”', '„'])
        && printed.lines().all(|line| line.matches('"').count() % 2 == 0)
    {
        let read_back = ProgramReader::new("printed", printed.as_bytes()).map(|line| line.expect(&printed).0);
        assert_eq!(String::from_iter(read_back.map(|line| format!("{line}\n"))), printed);
    }
});

fn check(statement: &Statement) {
    match statement {
        Statement::Command(command @ Command::Transact(transaction)) => {
            assert_eq!(transaction.check_size(), Ok(()));
            let mut written = std::collections::HashSet::new();
            assert!(transaction.writes.iter().all(|(key, _)| written.insert(key)), "{command}");
        }
        Statement::Deposit(account, amount) | Statement::Withdraw(account, amount) => {
            assert!(dadtkv_scenario::is_account(account.as_str()) && *amount > 0, "{statement:?}")
        }
        Statement::At(slot) => assert!(*slot > 0),
        Statement::Expect(expected) => assert_printable(expected),
        _ => {}
    }
}
