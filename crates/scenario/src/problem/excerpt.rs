//! Shows a user's text on a terminal: never much of it, and never a character that could steer the terminal.

use std::fmt;
use std::ops::Range;

use miette::{
    Diagnostic, GraphicalReportHandler, GraphicalTheme, LabeledSpan, MietteError, MietteSpanContents,
    SourceCode, SourceSpan, SpanContents,
};

use super::Problem;
use crate::limits::EXCERPT_CHARACTERS;
use crate::lines::Line;

/// The text with its control characters, and those that reorder or break a line, spelled out.
pub(crate) fn escaped(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '\t' => safe.push(' '),
            '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                safe.extend(c.escape_unicode());
            }
            _ if c.is_control() => safe.extend(c.escape_default()),
            _ => safe.push(c),
        }
    }
    safe
}

/// The first `characters` of the text, and a mark if there are more.
pub(crate) fn shortened(text: &str, characters: usize) -> String {
    match text.char_indices().nth(characters) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// A user's text as a message repeats it.
pub(crate) fn quoted(text: &str) -> String {
    format!("`{}`", shortened(text, EXCERPT_CHARACTERS))
}

/// The part of a line around a flaw. miette sees only this, so the size of the file never matters to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Excerpt {
    line: usize,
    text: String,
    marked: Range<usize>,
}

impl Excerpt {
    pub(super) fn new(line: &Line, span: Range<usize>) -> Self {
        let before = &line.text[..span.start];
        let mut text = match before.char_indices().nth_back(EXCERPT_CHARACTERS) {
            Some((start, _)) => format!("…{}", escaped(&before[start..])),
            None => escaped(before),
        };
        let start = text.len();
        // What is missing has no width, so a blank stands in for it.
        text += &match &line.text[span.clone()] {
            "" => " ".to_owned(),
            marked => escaped(&shortened(marked, EXCERPT_CHARACTERS)),
        };
        let marked = start..text.len();
        text += &escaped(&shortened(&line.text[span.end..], EXCERPT_CHARACTERS));
        Excerpt { line: line.number, text, marked }
    }
}

impl SourceCode for Excerpt {
    fn read_span<'a>(
        &'a self,
        _: &SourceSpan,
        _: usize,
        _: usize,
    ) -> Result<Box<dyn SpanContents<'a> + 'a>, MietteError> {
        let whole = (0..self.text.len()).into();
        Ok(Box::new(MietteSpanContents::new(self.text.as_bytes(), whole, self.line - 1, 0, 1)))
    }
}

impl Diagnostic for Problem {
    fn help(&self) -> Option<Box<dyn fmt::Display + '_>> {
        Some(Box::new(self.help.as_ref()?))
    }

    fn source_code(&self) -> Option<&dyn SourceCode> {
        Some(self.excerpt.as_deref()?)
    }

    fn labels(&self) -> Option<Box<dyn Iterator<Item = LabeledSpan> + '_>> {
        Some(Box::new(std::iter::once(LabeledSpan::underline(self.excerpt.as_ref()?.marked.clone()))))
    }
}

/// Draws a problem. Lines are not wrapped, so that a path stays whole for an editor or for `grep`.
pub(super) fn render(problem: &Problem) -> Result<String, fmt::Error> {
    let mut drawn = String::new();
    GraphicalReportHandler::new_themed(GraphicalTheme::unicode_nocolor())
        .with_wrap_lines(false)
        .render_report(&mut drawn, problem)?;
    Ok(drawn.trim_start_matches('\n').to_owned())
}
