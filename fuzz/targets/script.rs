//! Any bytes as a script. A file and a stream read alike, and a command reads back from its printed form.

#![no_main]

use dadtkv_fuzz::{Folder, assert_printable};
use dadtkv_scenario::{Command, Script, ScriptReader};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let streamed: Vec<_> = ScriptReader::new("stream", bytes).collect();
    for line in &streamed {
        match line {
            Ok(line) => {
                line.warnings.iter().for_each(assert_printable);
                check(&line.command);
            }
            Err(problems) => assert_printable(problems),
        }
    }

    let loaded = Script::load(&Folder::create().write("script.txt", bytes));
    let loaded = loaded.map(|script| script.commands).map_err(assert_printable).ok();
    let streamed: Option<Vec<_>> = streamed.into_iter().map(|line| Some(line.ok()?.command)).collect();
    assert_eq!(loaded, streamed);
});

fn check(command: &Command) {
    assert_printable(command);
    if let Command::Transact(transaction) = command {
        assert_eq!(transaction.check_size(), Ok(()));
        let mut written = std::collections::HashSet::new();
        assert!(transaction.writes.iter().all(|(key, _)| written.insert(key)), "{command}");
        // A script has no escapes, so it cannot spell these keys in the way that they are printed.
        if transaction.keys().any(|key| key.as_str().contains(|c: char| c.is_control() || c == '"')) {
            return;
        }
    }
    let printed = command.to_string();
    let read_back =
        ScriptReader::new("printed", printed.as_bytes()).map(|line| line.expect(&printed).command);
    assert_eq!(read_back.collect::<Vec<_>>(), std::slice::from_ref(command));
}
