//! The shell's commands.

use dadtkv_client::{Change, Key, KeyRange, Value};

use crate::spelling::{self, Word, excerpt};

/// Each command's form, and what it does.
const FORMS: [(&str, &str); 11] = [
    ("get KEY", "show what a key holds"),
    ("put KEY VALUE", "give a key a value"),
    ("add KEY AMOUNT", "add to an integer; an absent key counts as 0"),
    ("delete KEY", "make a key absent"),
    ("scan [PREFIX [LIMIT]]", "list the keys that start with a prefix, or all"),
    ("range FROM [TO [LIMIT]]", "list the keys from one up to another, which is left out"),
    ("begin", "open a transaction; outside one, each command commits by itself"),
    ("commit", "make its writes take effect, all at once"),
    ("abort", "end it with no effect; so does Ctrl-C"),
    ("help", "show this"),
    ("exit", "leave, aborting an open transaction; so does Ctrl-D"),
];

pub(super) fn help() -> String {
    let forms: String = FORMS.iter().map(|(form, meaning)| format!("{form:25}{meaning}\n")).collect();
    let values = r#"10 and -3 are integers. Other words are bytes, and so is all in quotes: "10", 'a b', "\n\xff\u{e9}"."#;
    format!("{forms}\n{values}")
}

pub(super) enum Command {
    Get(Key),
    Change(Key, Change),
    Scan(KeyRange, Option<u64>),
    Begin,
    Commit,
    Abort,
    Help,
}

pub(super) enum Line {
    /// The line is empty, or a comment.
    Blank,
    Command(Command),
    Exit,
}

pub(super) fn parse(line: &str) -> Result<Line, String> {
    if line.trim_start().starts_with('#') {
        return Ok(Line::Blank);
    }
    // One word too many is enough to refuse the line.
    let words: Vec<Word> = spelling::words(line).take(5).collect::<Result<_, _>>()?;
    let Some((verb, operands)) = words.split_first() else { return Ok(Line::Blank) };
    Ok(Line::Command(match (String::from_utf8_lossy(&verb.bytes).to_ascii_lowercase().as_str(), operands) {
        ("get", [name]) => Command::Get(key(name)?),
        ("put", [name, word]) => Command::Change(key(name)?, Change::Put(value(word)?)),
        ("add", [name, word]) => Command::Change(key(name)?, Change::Add(spelling::integer(&word.bytes)?)),
        ("delete", [name]) => Command::Change(key(name)?, Change::Delete),
        ("scan", []) => Command::Scan(KeyRange::all(), None),
        ("scan", [prefix, rest @ ..]) if rest.len() <= 1 => {
            Command::Scan(KeyRange::prefix(key(prefix)?), limit(rest.first())?)
        }
        ("range", [from]) => Command::Scan(KeyRange::starting_at(key(from)?), None),
        ("range", [from, to, rest @ ..]) if rest.len() <= 1 => {
            Command::Scan(KeyRange::between(key(from)?, key(to)?), limit(rest.first())?)
        }
        ("begin", []) => Command::Begin,
        ("commit", []) => Command::Commit,
        ("abort", []) => Command::Abort,
        ("help" | "?", _) => Command::Help,
        ("exit" | "quit", []) => return Ok(Line::Exit),
        (known, _) => {
            return Err(match FORMS.iter().find(|(form, _)| form.split(' ').next() == Some(known)) {
                Some((form, _)) => format!("the form is: {form}"),
                None => format!("{} is not a command; help lists them", excerpt(&verb.bytes)),
            });
        }
    }))
}

fn key(Word { bytes, .. }: &Word) -> Result<Key, String> {
    str::from_utf8(bytes).map(Key::from).map_err(|_| format!("the key {} is not UTF-8 text", excerpt(bytes)))
}

fn value(Word { bytes, is_quoted }: &Word) -> Result<Value, String> {
    match is_quoted {
        true => Ok(bytes.clone().into()),
        false => spelling::guess(bytes).map_err(|cause| format!("{cause}; in quotes it is bytes")),
    }
}

fn limit(word: Option<&Word>) -> Result<Option<u64>, String> {
    let parse = |Word { bytes, .. }: &Word| {
        let limit = str::from_utf8(bytes).ok().and_then(|text| text.parse().ok());
        limit.ok_or_else(|| format!("the limit {} is not a count", excerpt(bytes)))
    };
    word.map(parse).transpose()
}
