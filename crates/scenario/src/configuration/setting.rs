//! The lines that give one value each: `S`, `D` and `T`.

use jiff::civil::Time;

use crate::cursor::{self, Cursor};
use crate::lines::Line;
use crate::problem::{Findings, Flaw, quoted};

/// A value that one line sets. A second line may repeat it, but not change it.
pub(super) struct Setting<T> {
    name: &'static str,
    example: &'static str,
    mentioned: bool,
    /// The value, and the number of the line that gave it.
    given: Option<(T, usize)>,
}

impl<T: Copy + PartialEq> Setting<T> {
    pub(super) fn new(name: &'static str, example: &'static str) -> Self {
        Setting { name, example, mentioned: false, given: None }
    }

    /// Reads a line from just after its first letter.
    pub(super) fn read(
        &mut self,
        line: &Line,
        mut cursor: Cursor,
        findings: &mut Findings,
        parse: impl FnOnce(&mut Cursor) -> Result<T, Flaw>,
    ) {
        let Setting { name, example, .. } = *self;
        self.mentioned = true;
        let value = parse(&mut cursor)
            .and_then(|value| cursor.end().map(|()| value))
            .map_err(|flaw| flaw.help(format!("this line gives the {name}, as in `{example}`")));
        let Some(value) = findings.accept(line, value) else { return };
        let whole = cursor::whole(&line.text);
        match self.given {
            None => self.given = Some((value, line.number)),
            Some((same, first)) if same == value => {
                findings.warning(line, whole.flaw(format!("line {first} already gives the same {name}")));
            }
            Some((_, first)) => {
                let flaw = whole.flaw(format!("line {first} already gives a different {name}"));
                findings.error(line, flaw.help("remove one of the two lines"));
            }
        }
    }

    pub(super) fn require(&self, findings: &mut Findings) {
        if !self.mentioned {
            findings.missing(self.name, self.example);
        }
    }

    pub(super) fn value(&self) -> Option<T> {
        self.given.map(|(value, _)| value)
    }
}

/// Hours, minutes and perhaps seconds, on a 24-hour clock.
pub(super) fn time_of_day(cursor: &mut Cursor) -> Result<Time, Flaw> {
    let word = cursor.word("a time of day", &[])?;
    let time = Time::strptime("%H:%M:%S", word.text).or_else(|_| Time::strptime("%H:%M", word.text));
    time.map_err(|_| {
        word.flaw(format!("{} is not a time of day from 0:00:00 to 23:59:59", quoted(word.text)))
    })
}
