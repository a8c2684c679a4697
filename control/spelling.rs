//! How keys and values are written as text.
//!
//! An integer is bare digits, and bytes are in quotes. Whatever could steer a terminal or hide from its
//! reader is escaped, and [`words`] reads it all back.

use std::fmt::{self, Write};
use std::str::Chars;

use dadtkv_client::{Key, Value};

/// Shows bytes in double quotes.
pub(crate) struct Quoted<'a>(pub(crate) &'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        for chunk in self.0.utf8_chunks() {
            chunk.valid().chars().try_for_each(|c| match c {
                '\'' => f.write_char(c),
                _ if c.is_ascii() => write!(f, "{}", (c as u8).escape_ascii()),
                _ => write!(f, "{}", c.escape_debug()),
            })?;
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        f.write_char('"')
    }
}

/// A key, in quotes unless it is one plain word.
pub(crate) fn key(key: &Key) -> String {
    let is_plain = |c: char| !c.is_whitespace() && c.escape_debug().len() == 1;
    match key.as_str() {
        text if !text.is_empty() && text.chars().all(is_plain) => text.to_owned(),
        text => Quoted(text.as_bytes()).to_string(),
    }
}

pub(crate) fn value(value: &Value) -> String {
    match value {
        Value::Integer(integer) => integer.to_string(),
        Value::Bytes(bytes) => Quoted(bytes).to_string(),
    }
}

/// The start of what a user wrote, for a message about it.
pub(crate) fn excerpt(text: impl AsRef<[u8]>) -> String {
    const LONGEST_BYTES: usize = 48;
    match text.as_ref().split_at_checked(LONGEST_BYTES) {
        Some((start, [_, ..])) => format!("{}…", Quoted(start)),
        _ => Quoted(text.as_ref()).to_string(),
    }
}

pub(crate) fn integer(text: &[u8]) -> Result<i64, String> {
    let integer = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    integer.ok_or_else(|| format!("{} is not a 64-bit signed integer", excerpt(text)))
}

/// The value that a bare word stands for: an integer if it is digits, with or without a minus, and otherwise
/// bytes. Digits that would not read back the same are refused, since either guess may be wrong.
pub(crate) fn guess(text: &[u8]) -> Result<Value, String> {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    if digits.is_empty() || !digits.iter().all(u8::is_ascii_digit) {
        return Ok(text.to_vec().into());
    }
    match integer(text)? {
        integer if integer.to_string().as_bytes() == text => Ok(integer.into()),
        integer => Err(format!("{} would read back as {integer}", excerpt(text))),
    }
}

/// One word of a line.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Word {
    pub(crate) bytes: Vec<u8>,
    pub(crate) is_quoted: bool,
}

/// Splits a line at its spaces. A word that starts with a quote runs to the matching one, and in double
/// quotes a backslash starts an escape.
pub(crate) fn words(line: &str) -> impl Iterator<Item = Result<Word, String>> {
    let mut rest = line;
    std::iter::from_fn(move || {
        let text = std::mem::take(&mut rest).trim_start();
        let mut chars = text.chars();
        let quote @ ('"' | '\'') = chars.next()? else {
            let (word, after) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
            rest = after;
            return Some(Ok(Word { bytes: word.into(), is_quoted: false }));
        };
        Some(unquote(quote, &mut chars).map(|bytes| {
            rest = chars.as_str();
            Word { bytes, is_quoted: true }
        }))
    })
}

fn unquote(quote: char, chars: &mut Chars) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    loop {
        match chars.next().ok_or_else(|| format!("the closing {quote} is missing"))? {
            c if c == quote => break,
            '\\' if quote == '"' => {
                let escape = chars.as_str();
                unescape(chars, &mut bytes).ok_or_else(|| {
                    let known = r#"\n \r \t \\ \" \xff and \u{e9}"#;
                    format!("the escape before {} is none of {known}", excerpt(escape))
                })?;
            }
            c => bytes.extend(c.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    match chars.as_str().starts_with(|c: char| !c.is_whitespace()) {
        true => Err(format!("a space must follow the closing {quote}")),
        false => Ok(bytes),
    }
}

fn unescape(chars: &mut Chars, bytes: &mut Vec<u8>) -> Option<()> {
    let hexadecimal =
        |digits: &str| u32::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'));
    match chars.next()? {
        'n' => bytes.push(b'\n'),
        'r' => bytes.push(b'\r'),
        't' => bytes.push(b'\t'),
        c @ ('\\' | '"' | '\'') => bytes.push(c as u8),
        'x' => {
            let (digits, rest) = chars.as_str().split_at_checked(2)?;
            bytes.push(hexadecimal(digits)? as u8);
            *chars = rest.chars();
        }
        'u' => {
            let (digits, rest) = chars.as_str().strip_prefix('{')?.split_once('}')?;
            bytes.extend(char::from_u32(hexadecimal(digits)?)?.encode_utf8(&mut [0; 4]).as_bytes());
            *chars = rest.chars();
        }
        _ => return None,
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_back(text: &str) -> Vec<Vec<u8>> {
        assert!(!text.contains(|c: char| c.is_control() || c == '\u{202e}'), "{text:?}");
        words(text).map(|word| word.unwrap().bytes).collect()
    }

    #[test]
    fn what_is_shown_is_harmless_and_reads_back() {
        let pieces =
            ["", "a", " ", "\"", "'", "\\", "\0", "\n", "\x1b[2J", "\u{9b}", "é", "\u{a0}", "\u{202e}"];
        for text in pieces.iter().flat_map(|first| pieces.map(|second| format!("{first}{second}"))) {
            assert_eq!(read_back(&key(&text.as_str().into())), [text.as_bytes()]);
        }
        for pair in (0..=u16::MAX).map(u16::to_be_bytes) {
            assert_eq!(read_back(&Quoted(&pair).to_string()), [pair]);
        }
    }

    #[test]
    fn a_bad_quotation_is_refused() {
        for line in [r#""a"#, "'a", r#""a"b"#, r#""\q""#, r#""\x+1""#, r#""\xé""#, r#""\u{d800}""#, r#""\"#]
        {
            assert!(words(line).any(|word| word.is_err()), "{line}");
        }
    }
}
