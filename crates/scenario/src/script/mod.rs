//! Client scripts, from a file or a line at a time from a stream.

mod syntax;

use std::fmt;
use std::io::BufRead;
use std::path::Path;
use std::time::Duration;

use dadtkv_core::{Change, Key, Transaction, Value};

use crate::lines::{self, Lines};
use crate::problem::{Findings, Problem, Problems};

/// One line of a script.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// `T`: run a transaction. It is within the store's limits, and gives each key at most one integer.
    Transact(Transaction),
    /// `W`: wait.
    Wait(Duration),
    /// `S`: print the status of every server.
    Status,
}

/// Shows the command as a script spells it, with the control characters of its keys escaped.
impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Command::Transact(transaction) => {
                let reads: Vec<_> = transaction.reads.iter().map(|key| format!("\"{key}\"")).collect();
                let writes: Vec<_> =
                    puts(transaction).map(|(key, value)| format!("<\"{key}\",{value}>")).collect();
                write!(f, "T ({}) ({})", reads.join(","), writes.join(","))
            }
            Command::Wait(duration) => write!(f, "W {}", duration.as_millis()),
            Command::Status => write!(f, "S"),
        }
    }
}

/// The keys that `transaction` gives values to. A script's transaction has no other kind of write.
pub fn puts(transaction: &Transaction) -> impl Iterator<Item = (&Key, &Value)> {
    transaction.writes.iter().filter_map(|(key, change)| match change {
        Change::Put(value) => Some((key, value)),
        Change::Add(_) | Change::Delete => None,
    })
}

/// What a client does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Script {
    /// The commands, in order. There may be none.
    pub commands: Vec<Command>,
    /// What was read but may not be what the writer meant.
    pub warnings: Vec<Problem>,
}

impl Script {
    /// Reads the script at exactly this path.
    pub fn load(path: &Path) -> Result<Script, Problems> {
        let mut findings = Findings::new(path);
        let lines = lines::read_file(path)?;
        let commands: Vec<_> = lines.iter().filter_map(|line| syntax::parse(line, &mut findings)).collect();
        let mut warnings = findings.finish()?;
        if commands.is_empty() {
            warnings.push(Problem::new(path, None, "the script has no commands"));
        }
        Ok(Script { commands, warnings })
    }
}

/// A command that came from a stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScriptLine {
    /// The number of its line, from 1.
    pub number: usize,
    /// The command.
    pub command: Command,
    /// What was read but may not be what the writer meant.
    pub warnings: Vec<Problem>,
}

/// Reads a script from a stream, and yields each command as soon as its line ends.
///
/// It goes on after a line that is no command. It ends after input that is unreadable, is not text, or has
/// a line past the limit.
///
/// ```
/// # use dadtkv_scenario::{Command, ScriptReader};
/// let mut reader = ScriptReader::new("standard input", "# look\nS\nW soon\n".as_bytes());
/// assert_eq!(reader.next().unwrap().unwrap().command, Command::Status);
/// assert_eq!(reader.next().unwrap().unwrap_err().problems[0].line, Some(3));
/// ```
pub struct ScriptReader<R> {
    lines: Lines<R>,
}

impl<R: BufRead> ScriptReader<R> {
    /// Reads from `input`, which problems call `name`.
    pub fn new(name: &str, input: R) -> Self {
        ScriptReader { lines: Lines::new(Path::new(name), input) }
    }

    fn read(&mut self) -> Result<Option<ScriptLine>, Problems> {
        while let Some(line) = self.lines.next().transpose()? {
            let mut findings = Findings::new(self.lines.name());
            let command = syntax::parse(&line, &mut findings);
            let warnings = findings.finish()?;
            if let Some(command) = command {
                return Ok(Some(ScriptLine { number: line.number, command, warnings }));
            }
        }
        Ok(None)
    }
}

impl<R: BufRead> Iterator for ScriptReader<R> {
    type Item = Result<ScriptLine, Problems>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}
