//! The words, numbers and signs of one line, as both formats spell them.
//!
//! Every step skips blanks first, and a `#` where a token could start ends the line. A step that fails says
//! what it expected and points at what it found.

use std::fmt::Display;
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use crate::limits;
use crate::problem::{Flaw, quoted};

/// The straight double quote, and those that word processors put in its place.
pub(crate) const QUOTES: [char; 4] = ['"', '“', '”', '„'];

/// The hyphen, and the signs that word processors put in its place.
pub(crate) const MINUS_SIGNS: [char; 3] = ['-', '−', '–'];

/// White space, and what editors leave unseen: a zero-width space, a byte-order mark, DOS's end of file.
pub(crate) fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}' | '\u{1a}')
}

/// A piece of a line.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Token<'a> {
    pub(crate) text: &'a str,
    start: usize,
}

impl Token<'_> {
    pub(crate) fn span(self) -> Range<usize> {
        self.start..self.start + self.text.len()
    }

    /// A flaw that points at this token.
    pub(crate) fn flaw(self, cause: impl Into<String>) -> Flaw {
        Flaw::new(self.span(), cause)
    }

    /// Whether the token is this keyword, in any case.
    pub(crate) fn is(self, keyword: &str) -> bool {
        self.text.eq_ignore_ascii_case(keyword)
    }

    /// The token as one upper-case letter, if it is one character.
    pub(crate) fn letter(self) -> Option<char> {
        self.text.parse::<char>().ok().map(|letter| letter.to_ascii_uppercase())
    }

    /// The token as a whole number within `range`. `what` names the number in a flaw.
    pub(crate) fn integer<T>(self, what: &str, range: RangeInclusive<T>) -> Result<T, Flaw>
    where
        T: TryFrom<i128> + PartialOrd + Display,
    {
        let (sign, digits) = match self.text.strip_prefix(MINUS_SIGNS) {
            Some(digits) => (-1, digits),
            None => (1, self.text.strip_prefix('+').unwrap_or(self.text)),
        };
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(self.flaw(format!("{what} must be a whole number, not {}", quoted(self.text))));
        }
        let number = digits.parse::<i128>().ok().and_then(|number| T::try_from(sign * number).ok());
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            let (least, most) = (range.start(), range.end());
            self.flaw(format!(
                "{what} {} is out of range: it must be from {least} to {most}",
                quoted(self.text)
            ))
        })
    }
}

/// A place in a line.
#[derive(Clone)]
pub(crate) struct Cursor<'a> {
    line: &'a str,
    at: usize,
}

impl<'a> Cursor<'a> {
    pub(crate) fn new(line: &'a str) -> Self {
        Cursor { line, at: 0 }
    }

    fn rest(&mut self) -> &'a str {
        let rest = self.line[self.at..].trim_start_matches(is_blank);
        self.at = self.line.len() - rest.len();
        rest
    }

    fn advance(&mut self, bytes: usize) -> Token<'a> {
        let start = self.at;
        self.at += bytes;
        Token { text: &self.line[start..self.at], start }
    }

    /// The next character, unless only a comment is left.
    pub(crate) fn peek(&mut self) -> Option<char> {
        self.rest().chars().next().filter(|&c| c != '#')
    }

    /// Takes `sign` if it comes next.
    pub(crate) fn eat(&mut self, sign: char) -> bool {
        let found = self.peek() == Some(sign);
        if found {
            self.advance(sign.len_utf8());
        }
        found
    }

    /// Takes `signs` if they come next, with no blank between them.
    pub(crate) fn eat_all(&mut self, signs: &str) -> bool {
        let found = self.rest().starts_with(signs);
        if found {
            self.advance(signs.len());
        }
        found
    }

    /// Takes `keyword` if it is the next word, in any case. The word ends at a blank or at one of `signs`.
    pub(crate) fn eat_keyword(&mut self, keyword: &str, signs: &[char]) -> bool {
        let mut ahead = self.clone();
        let found = ahead.take_until(|c| is_blank(c) || signs.contains(&c)).is(keyword);
        if found {
            *self = ahead;
        }
        found
    }

    /// Takes `sign`, which must come next. `purpose` completes "expected `sign` …".
    pub(crate) fn expect(&mut self, sign: char, purpose: &str) -> Result<(), Flaw> {
        if self.eat(sign) { Ok(()) } else { Err(self.expected(&format!("`{sign}` {purpose}"))) }
    }

    /// Checks that only a comment is left.
    pub(crate) fn end(&mut self) -> Result<(), Flaw> {
        if self.peek().is_none() { Ok(()) } else { Err(self.expected("the end of the line")) }
    }

    /// The flaw that something else than `what` comes next.
    pub(crate) fn expected(&self, what: &str) -> Flaw {
        let found = self.clone().take_until(is_blank);
        match found.text {
            "" => found.flaw(format!("expected {what}, but the line ends")),
            text => found.flaw(format!("expected {what}, but found {}", quoted(text))),
        }
    }

    /// Takes what comes before a comment or a character that `stops`. It may be nothing.
    pub(crate) fn take_until(&mut self, stops: impl Fn(char) -> bool) -> Token<'a> {
        let rest = self.rest();
        self.advance(rest.find(|c| c == '#' || stops(c)).unwrap_or(rest.len()))
    }

    /// Takes the letter that says what kind of line this is, in upper case.
    pub(crate) fn keyword(&mut self) -> Option<char> {
        self.take_until(|c| !c.is_alphabetic()).letter()
    }

    /// Takes a word, which must come next. It ends at a blank or at one of `signs`.
    pub(crate) fn word(&mut self, what: &str, signs: &[char]) -> Result<Token<'a>, Flaw> {
        let word = self.take_until(|c| is_blank(c) || signs.contains(&c));
        if word.text.is_empty() { Err(self.expected(what)) } else { Ok(word) }
    }

    /// Takes a slot, or a range of slots such as `4-6`.
    pub(crate) fn slots(&mut self) -> Result<RangeInclusive<u32>, Flaw> {
        let slot = |cursor: &mut Self, what: &str| {
            // A sign at the start belongs to the number, which is then refused as negative.
            let is_signed = cursor.peek().is_some_and(|next| MINUS_SIGNS.contains(&next));
            let signs: Vec<char> = MINUS_SIGNS.into_iter().filter(|_| !is_signed).chain(['(']).collect();
            let word = cursor.word(what, &signs)?;
            Ok((word, word.integer(what, 1..=u32::MAX)?))
        };
        let (_, first) = slot(self, "the slot")?;
        if !MINUS_SIGNS.into_iter().any(|sign| self.eat(sign)) {
            return Ok(first..=first);
        }
        match slot(self, "the last slot")? {
            (word, last) if last < first => {
                Err(word.flaw(format!("the range ends at slot {last}, before it begins at slot {first}")))
            }
            (_, last) => Ok(first..=last),
        }
    }

    /// Takes a time in milliseconds.
    pub(crate) fn duration(&mut self, what: &str, least_ms: u64) -> Result<Duration, Flaw> {
        self.word(what, &[])?.integer(what, least_ms..=limits::DURATION_MS).map(Duration::from_millis)
    }

    /// Takes text in double quotes, if a quote comes next, and gives what lies between them.
    ///
    /// The two quotes need not be of one kind, since editors often curl only one. Between straight quotes,
    /// a pair of curly ones is part of the text.
    pub(crate) fn string(&mut self) -> Result<Option<Token<'a>>, Flaw> {
        let Some(opening) = self.peek().filter(|c| QUOTES.contains(c)) else { return Ok(None) };
        let quote = self.advance(opening.len_utf8());
        let mut nested = false;
        for (offset, c) in self.line[self.at..].char_indices() {
            match c {
                '“' | '„' if opening == '"' && !nested => nested = true,
                '“' | '”' if nested => nested = false,
                _ if QUOTES.contains(&c) => {
                    let text = self.advance(offset);
                    self.advance(c.len_utf8());
                    return Ok(Some(text));
                }
                _ => {}
            }
        }
        Err(quote.flaw("this quote is never closed"))
    }

    /// Takes text in double quotes, or else a word that ends at a blank or at one of `signs`.
    pub(crate) fn string_or_word(&mut self, what: &str, signs: &[char]) -> Result<Token<'a>, Flaw> {
        if let Some(string) = self.string()? {
            return Ok(string);
        }
        let word = self.word(what, signs)?;
        match word.text.chars().find(|c| *c == '$' || QUOTES.contains(c)) {
            Some('$') => Err(word.flaw(format!("{} has a variable where none can stand", quoted(word.text))).help(
                "a variable stands for a whole key or value of a script; in double quotes, `$` is plain text",
            )),
            Some(_) => Err(word.flaw(format!("{} has a quote that nothing opens", quoted(word.text)))),
            None => Ok(word),
        }
    }

    /// Takes the rest of the line, up to a `#` that follows a blank.
    pub(crate) fn remainder(&mut self) -> Token<'a> {
        let rest = self.rest();
        let mut before_each_mark = rest.match_indices('#').map(|(offset, _)| &rest[..offset]);
        let text = before_each_mark.find(|text| text.is_empty() || text.ends_with(is_blank)).unwrap_or(rest);
        self.advance(text.trim_end_matches(is_blank).len())
    }
}

/// A whole line without its indentation and comment, for flaws that have no narrower place.
pub(crate) fn whole(line: &str) -> Token<'_> {
    Cursor::new(line).remainder()
}
