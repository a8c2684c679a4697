//! A script's lines, from a file or from a stream.

use std::fmt;
use std::io::BufRead;
use std::path::{Path, PathBuf};

use dadtkv_core::Key;

use super::Command;
use super::form::{Form, Operand};
use super::syntax::{Grammar, Parser};
use crate::lines::{self, Lines};
use crate::problem::{Findings, Problem, Problems};
use crate::{cursor, limits};

/// A line of a script. It displays in its usual spelling, with the control characters of its keys escaped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProgramLine {
    number: usize,
    pub(super) form: Form,
}

impl ProgramLine {
    /// The line's number, from 1.
    pub fn number(&self) -> usize {
        self.number
    }

    /// Whether this is an `EXPECT` line.
    pub fn is_expectation(&self) -> bool {
        use Form::*;
        matches!(self.form, ExpectValue(..) | ExpectSum(..) | ExpectCommitted | ExpectAborted)
    }

    /// The line's command, if it is a `T`, `W` or `S` line with no variables.
    pub(crate) fn command(&self) -> Option<&Command> {
        if let Form::Command(command) = &self.form { Some(command) } else { None }
    }
}

impl fmt::Display for ProgramLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.form.fmt(f)
    }
}

/// A client's script.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Program {
    path: PathBuf,
    file: String,
    lines: Vec<ProgramLine>,
    warnings: Vec<Problem>,
}

impl Program {
    /// Reads the script at exactly this path.
    pub fn load(path: &Path) -> Result<Program, Problems> {
        Self::load_in(Grammar::Current, path)
    }

    pub(crate) fn load_in(grammar: Grammar, path: &Path) -> Result<Program, Problems> {
        let (mut findings, mut parser) = (Findings::new(path), Parser::new(grammar, false));
        let (mut lines, mut expectation_count) = (Vec::new(), 0);
        for line in lines::read_file(path)? {
            let Some(form) = parser.parse(&line, &mut findings) else { continue };
            let parsed = ProgramLine { number: line.number, form };
            expectation_count += usize::from(parsed.is_expectation());
            if parsed.is_expectation() && expectation_count == limits::EXPECTATIONS + 1 {
                let cause =
                    format!("there are more than the limit of {} `EXPECT` lines", limits::EXPECTATIONS);
                findings.error(&line, cursor::whole(&line.text).flaw(cause));
            }
            lines.push(parsed);
        }
        parser.finish(&mut findings);
        let (file, mut warnings) = (findings.file(), findings.finish()?);
        if lines.is_empty() {
            warnings.push(Problem::new(path, None, "the script has no commands"));
        }
        Ok(Program { path: path.to_owned(), file, lines, warnings })
    }

    /// Where the script was found.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The script's path as a problem gives it, which is safe to print.
    pub fn file(&self) -> &str {
        &self.file
    }

    /// The lines of the first pass, which are all that are not blank. There may be none.
    pub fn lines(&self) -> &[ProgramLine] {
        &self.lines
    }

    /// The lines of each later pass: those below `LOOP`, or all if there is no `LOOP`.
    pub fn repeated_lines(&self) -> &[ProgramLine] {
        &self.lines[self.lines.iter().position(|line| line.form == Form::Loop).map_or(0, |place| place + 1)..]
    }

    /// Whether the script has a `LET` line.
    pub fn draws(&self) -> bool {
        self.lines.iter().any(|line| matches!(line.form, Form::Let(..)))
    }

    /// The keys that the script reads or writes, without those that only a variable names.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.lines.iter().flat_map(|line| line.form.keys())
    }

    /// A warning about the first `AT` that waits for a slot past `last_slot`.
    pub(crate) fn endless_wait(&self, last_slot: u32) -> Option<Problem> {
        let is_endless = |line: &&ProgramLine| matches!(line.form, Form::At(Operand::Fixed(slot)) if slot > last_slot.into());
        let line = self.lines.iter().find(is_endless)?;
        let cause =
            format!("`{line}` lies past the last slot, which is {last_slot}, so the script stops there");
        Some(Problem::new(&self.path, Some(line.number), cause))
    }

    /// What was read but may not be what the writer meant.
    pub fn warnings(&self) -> &[Problem] {
        &self.warnings
    }
}

/// Reads a script from a stream, and yields each line with its warnings as soon as the line ends.
///
/// It goes on after a line that is refused. It ends after input that is unreadable, is not text, or has a line past the
/// limit.
pub struct ProgramReader<R> {
    lines: Lines<R>,
    parser: Parser,
}

impl<R: BufRead> ProgramReader<R> {
    /// Reads from `input`, which problems call `name`.
    pub fn new(name: &str, input: R) -> Self {
        Self::over(Grammar::Current, Lines::new(Path::new(name), input))
    }

    pub(crate) fn over(grammar: Grammar, lines: Lines<R>) -> Self {
        ProgramReader { lines, parser: Parser::new(grammar, true) }
    }

    fn read(&mut self) -> Result<Option<(ProgramLine, Vec<Problem>)>, Problems> {
        while let Some(line) = self.lines.next().transpose()? {
            let mut findings = Findings::new(self.lines.name());
            let form = self.parser.parse(&line, &mut findings);
            let warnings = findings.finish()?;
            if let Some(form) = form {
                return Ok(Some((ProgramLine { number: line.number, form }, warnings)));
            }
        }
        let mut findings = Findings::new(self.lines.name());
        self.parser.finish(&mut findings);
        findings.finish().map(|_| None)
    }
}

impl<R: BufRead> Iterator for ProgramReader<R> {
    type Item = Result<(ProgramLine, Vec<Problem>), Problems>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}
