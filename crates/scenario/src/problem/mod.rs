//! What is wrong with a file, by file, line and cause.
//!
//! A [`Problem`] is safe to print: its text is escaped when it is made, and what it repeats of the file is
//! cut short. The number of problems kept is bounded too.

mod excerpt;

use std::fmt;
use std::ops::Range;
use std::path::Path;

use serde::Serialize;

use crate::limits;
use crate::lines::Line;
use excerpt::Excerpt;
pub(crate) use excerpt::{escaped, quoted, shortened};

/// An error or a warning. It displays as `file:line: cause`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Problem {
    /// The file's path.
    pub file: String,
    /// The line, from 1, unless the problem is with the file as a whole.
    pub line: Option<usize>,
    /// What is wrong.
    pub cause: String,
    /// How to put it right.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub help: Option<String>,
    #[serde(skip)]
    excerpt: Option<Box<Excerpt>>,
}

impl Problem {
    /// A problem with no text to point at.
    pub(crate) fn new(file: &Path, line: Option<usize>, cause: impl AsRef<str>) -> Self {
        let file = escaped(&file.to_string_lossy());
        Problem { file, line, cause: escaped(cause.as_ref()), help: None, excerpt: None }
    }

    pub(crate) fn help(self, help: impl AsRef<str>) -> Self {
        Problem { help: Some(escaped(help.as_ref())), ..self }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file, self.cause),
            None => write!(f, "{}: {}", self.file, self.cause),
        }
    }
}

impl std::error::Error for Problem {}

/// Why files were refused. It displays as a full report with excerpts, and serializes as plain data.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Problems {
    /// The problems of the configuration and then of each script, in the order of their lines.
    pub problems: Vec<Problem>,
    /// How many more there are, past [`limits::PROBLEMS`].
    pub omitted: usize,
}

impl Problems {
    fn push(&mut self, problem: Problem) {
        match self.problems.len() < limits::PROBLEMS {
            true => self.problems.push(problem),
            false => self.omitted += 1,
        }
    }

    fn append(&mut self, other: Problems) {
        other.problems.into_iter().for_each(|problem| self.push(problem));
        self.omitted += other.omitted;
    }
}

impl From<Problem> for Problems {
    fn from(problem: Problem) -> Self {
        Problems { problems: vec![problem], omitted: 0 }
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "found {}", counted(self.problems.len() + self.omitted, "problem"))?;
        for problem in &self.problems {
            write!(f, "\n\n{}", excerpt::render(problem)?.trim_end())?;
        }
        if self.omitted > 0 {
            write!(f, "\n\n  and {} more", self.omitted)?;
        }
        Ok(())
    }
}

impl std::error::Error for Problems {}

/// A problem as a parser sees it: some bytes of a line, with no knowledge of the file.
#[derive(Debug)]
pub(crate) struct Flaw {
    span: Range<usize>,
    cause: String,
    help: Option<String>,
}

impl Flaw {
    pub(crate) fn new(span: Range<usize>, cause: impl Into<String>) -> Self {
        Flaw { span, cause: cause.into(), help: None }
    }

    /// Adds advice, unless the flaw already has some, which is then the more specific.
    pub(crate) fn help(self, help: impl Into<String>) -> Self {
        Flaw { help: self.help.or_else(|| Some(help.into())), ..self }
    }

    fn locate(self, file: &Path, line: &Line) -> Problem {
        Problem {
            help: self.help.as_deref().map(escaped),
            excerpt: Some(Box::new(Excerpt::new(line, self.span))),
            ..Problem::new(file, Some(line.number), self.cause)
        }
    }
}

/// Collects the errors and warnings of one file, so that reading can go on past the first.
pub(crate) struct Findings<'a> {
    file: &'a Path,
    errors: Problems,
    warnings: Problems,
}

impl<'a> Findings<'a> {
    pub(crate) fn new(file: &'a Path) -> Self {
        Findings { file, errors: Problems::default(), warnings: Problems::default() }
    }

    pub(crate) fn error(&mut self, line: &Line, flaw: Flaw) {
        self.errors.push(flaw.locate(self.file, line));
    }

    pub(crate) fn warning(&mut self, line: &Line, flaw: Flaw) {
        self.warnings.push(flaw.locate(self.file, line));
    }

    /// Records an error in a line whose text is no longer at hand.
    pub(crate) fn error_at(&mut self, line: usize, cause: &str, help: &str) {
        self.errors.push(Problem::new(self.file, Some(line), cause).help(help));
    }

    pub(crate) fn error_count(&self) -> usize {
        self.errors.problems.len() + self.errors.omitted
    }

    /// The file's path, as problems give it.
    pub(crate) fn file(&self) -> String {
        escaped(&self.file.to_string_lossy())
    }

    /// Records that the file lacks something.
    pub(crate) fn missing(&mut self, what: &str, example: &str) {
        let problem = Problem::new(self.file, None, format!("there is no {what}"));
        self.errors.push(problem.help(format!("add a line such as `{example}`")));
    }

    /// The value of a step that succeeded. The flaw of one that failed is recorded.
    pub(crate) fn accept<T>(&mut self, line: &Line, result: Result<T, Flaw>) -> Option<T> {
        result.map_err(|flaw| self.error(line, flaw)).ok()
    }

    /// Adds what was found in another file.
    pub(crate) fn include(&mut self, found: Result<Vec<Problem>, Problems>) {
        match found {
            Ok(problems) => self.warnings.append(Problems { problems, omitted: 0 }),
            Err(errors) => self.errors.append(errors),
        }
    }

    /// The warnings, if there was no error.
    pub(crate) fn finish(mut self) -> Result<Vec<Problem>, Problems> {
        // This file's own come first. Those of other files are in order already, and the sort is stable.
        let own = self.file();
        for found in [&mut self.errors, &mut self.warnings] {
            found.problems.sort_by_key(|problem| match problem.file == own {
                true => (0, problem.line.unwrap_or(usize::MAX)),
                false => (1, 0),
            });
        }
        if !self.errors.problems.is_empty() {
            return Err(self.errors);
        }
        let Problems { problems: mut warnings, omitted } = self.warnings;
        if omitted > 0 {
            warnings.push(Problem::new(self.file, None, "there are more warnings than those shown"));
        }
        Ok(warnings)
    }
}

/// A count with its noun, such as "1 slot" or "2 slots".
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
