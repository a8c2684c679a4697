//! Scripts as release 0.1.0 has them. Its types are exhaustive, so they hold only `T`, `W` and `S` lines without variables.

use std::io::BufRead;
use std::path::Path;

use crate::lines::Lines;
use crate::problem::{Problem, Problems};
use crate::script::{Command, Grammar, Program, ProgramReader};

/// A script of `T`, `W` and `S` lines. A [`Program`] can have any line.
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
        Program::load_in(Grammar::Released, path).map(|program| Script::within(&program))
    }

    /// The lines of `program` that a script can hold.
    pub(crate) fn within(program: &Program) -> Script {
        let commands = program.lines().iter().filter_map(|line| line.command().cloned()).collect();
        Script { commands, warnings: program.warnings().to_vec() }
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

/// Reads a [`Script`] from a stream, and yields each command as soon as its line ends.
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
pub struct ScriptReader<R>(ProgramReader<R>);

impl<R: BufRead> ScriptReader<R> {
    /// Reads from `input`, which problems call `name`.
    pub fn new(name: &str, input: R) -> Self {
        ScriptReader(ProgramReader::over(Grammar::Released, Lines::new(Path::new(name), input)))
    }
}

impl<R: BufRead> Iterator for ScriptReader<R> {
    type Item = Result<ScriptLine, Problems>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.0.next()?.map(|(line, warnings)| {
            let command = line.command().expect("the released grammar has no other lines").clone();
            ScriptLine { number: line.number(), command, warnings }
        }))
    }
}
