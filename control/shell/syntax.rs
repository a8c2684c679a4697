//! The shell's commands.

use dadtkv_client::{Cursor, Key, KeyRange, Query, Value};

use crate::access::ranges::{Listing, between};
use crate::access::{Bounds, Following, Ttl};
use crate::output;
use crate::spelling::{self, Word, excerpt};

/// Each command's form, and what it does.
const FORMS: [(&str, &str); 12] = [
    ("get KEY", "show what a key holds"),
    ("put KEY VALUE", "give a key a value"),
    ("add KEY AMOUNT", "add to an integer; an absent key counts as 0"),
    ("delete KEY", "make a key absent"),
    ("scan [PREFIX [LIMIT]]", "list the keys that start with a prefix, or all"),
    ("range FROM [TO [LIMIT]]", "list the keys from one up to another, which is left out"),
    ("watch [PREFIX]", "show the changes under a prefix as they commit, until Ctrl-C"),
    ("begin", "open a transaction; outside one, each command commits by itself"),
    ("commit", "make its writes take effect, all at once"),
    ("abort", "end it with no effect; so does Ctrl-C"),
    ("help", "show this"),
    ("exit", "leave, aborting an open transaction; so does Ctrl-D"),
];

const OPTIONS: &str = "Options come last. put and add take --ttl TIME, and add takes --min N and --max N.
watch PREFIX takes --initial, --after CURSOR and --limit N.
scan PREFIX and range FROM TO take --limit N, --reverse, --after KEY, --keys-only and --count.
In place of its key, delete takes --prefix PREFIX, or --from KEY and --to KEY.";

/// The most words of a line. One more is enough to refuse it.
const WORDS: usize = 12;

pub(super) fn help() -> String {
    let forms: String = FORMS.iter().map(|(form, meaning)| format!("{form:25}{meaning}\n")).collect();
    let values = r#"10 and -3 are integers. Other words are bytes, and so is all in quotes: "10", 'a b', "\n\xff\u{e9}"."#;
    format!("{forms}\n{OPTIONS}\n{values}")
}

pub(super) enum Command {
    Get(Key),
    /// `None` is a deletion.
    Write(Key, Option<Value>, Option<Ttl>),
    Add(Key, i64, Bounds, Option<Ttl>),
    Watch(KeyRange, Following),
    DeleteRange(KeyRange),
    Scan(Query),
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
    let words: Vec<Word> = spelling::words(line).take(WORDS + 1).collect::<Result<_, _>>()?;
    let Some((verb, operands)) = words.split_first() else { return Ok(Line::Blank) };
    let verb_text = String::from_utf8_lossy(&verb.bytes).to_ascii_lowercase();
    Ok(Line::Command(match (verb_text.as_str(), operands) {
        ("get", [name]) => Command::Get(key(name)?),
        ("put", [name, word, rest @ ..]) if are_options(rest) => {
            Command::Write(key(name)?, Some(value(word)?), write_options(rest, None)?)
        }
        ("add", [name, word, rest @ ..]) if are_options(rest) => {
            let (key, amount, mut bounds) =
                (operand(name)?, spelling::integer(&word.bytes)?, Bounds::default());
            let ttl = write_options(rest, Some(&mut bounds))?;
            Command::Add(key, amount, bounds.check()?, ttl)
        }
        ("delete", [name]) => Command::Write(operand(name)?, None, None),
        ("delete", rest @ [_, ..]) if are_options(rest) => Command::DeleteRange(deleted_range(rest)?),
        ("scan", []) => Command::Scan(Query::forward(KeyRange::all())),
        ("scan", [prefix, rest @ ..]) if are_options(rest) || are_options(&rest[1..]) => {
            Command::Scan(query(KeyRange::prefix(operand(prefix)?), rest)?)
        }
        ("range", [from]) => Command::Scan(Query::forward(KeyRange::starting_at(operand(from)?))),
        ("range", [from, to, rest @ ..]) if are_options(rest) || are_options(&rest[1..]) => {
            Command::Scan(query(between(operand(from)?, Some(operand(to)?)), rest)?)
        }
        ("watch", []) => Command::Watch(KeyRange::all(), Following::default()),
        ("watch", [prefix, rest @ ..]) if are_options(rest) => {
            Command::Watch(KeyRange::prefix(operand(prefix)?), following(rest)?)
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

/// Whether `words` are none, or begin with an option.
fn are_options(words: &[Word]) -> bool {
    words.first().is_none_or(is_option)
}

fn is_option(word: &Word) -> bool {
    !word.is_quoted && word.bytes.starts_with(b"--")
}

/// Gives each option to `take`, with a way to get its operand. `take` returns whether it knows the option.
fn read_options<'a>(
    words: &'a [Word],
    mut take: impl FnMut(&[u8], &mut dyn FnMut() -> Result<&'a Word, String>) -> Result<bool, String>,
) -> Result<(), String> {
    let (mut words, mut seen) = (words.iter(), Vec::new());
    while let Some(Word { bytes, is_quoted }) = words.next() {
        if seen.contains(&bytes) {
            return Err(format!("{} is given twice", excerpt(bytes)));
        }
        seen.push(bytes);
        if *is_quoted
            || !take(bytes, &mut || {
                words
                    .next()
                    .filter(|word| !is_option(word))
                    .ok_or_else(|| format!("{} needs a value", excerpt(bytes)))
            })?
        {
            return Err(format!("{} is not an option of this command; help lists them", excerpt(bytes)));
        }
    }
    Ok(())
}

/// Reads the options of a put, or of an add, which has `bounds`.
fn write_options(words: &[Word], mut bounds: Option<&mut Bounds>) -> Result<Option<Ttl>, String> {
    let mut ttl = None;
    read_options(words, |name, operand| {
        match (name, &mut bounds) {
            (b"--ttl", _) => ttl = Some(String::from_utf8_lossy(&operand()?.bytes).parse()?),
            (b"--min", Some(bounds)) => bounds.min = Some(spelling::integer(&operand()?.bytes)?),
            (b"--max", Some(bounds)) => bounds.max = Some(spelling::integer(&operand()?.bytes)?),
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    Ok(ttl)
}

fn following(words: &[Word]) -> Result<Following, String> {
    let mut following = Following::default();
    read_options(words, |name, operand| {
        match name {
            b"--initial" => following.initial = true,
            b"--after" => {
                let cursor = String::from_utf8_lossy(&operand()?.bytes).parse::<Cursor>();
                following.after = Some(cursor.map_err(|cause| cause.to_string())?);
            }
            b"--limit" => following.limit = limit(Some(operand()?))?,
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    match following.initial && following.after.is_some() {
        true => Err("--initial cannot go with --after".to_owned()),
        false => Ok(following),
    }
}

fn deleted_range(words: &[Word]) -> Result<KeyRange, String> {
    let (mut prefix, mut from, mut to) = (None, None, None);
    read_options(words, |name, operand| {
        match name {
            b"--prefix" => prefix = Some(key(operand()?)?),
            b"--from" => from = Some(key(operand()?)?),
            b"--to" => to = Some(key(operand()?)?),
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    match (prefix, from, to) {
        (Some(prefix), None, None) => Ok(KeyRange::prefix(prefix)),
        (Some(_), ..) => Err("--prefix cannot go with --from or --to".to_owned()),
        (None, from, to) => Ok(between(from.unwrap_or_else(|| "".into()), to)),
    }
}

/// `words` are a limit, options, or both.
fn query(range: KeyRange, words: &[Word]) -> Result<Query, String> {
    let (first, options) = words.split_at(usize::from(!are_options(words)));
    let mut listing = Listing { limit: limit(first.first())?, ..Listing::default() };
    read_options(options, |name, operand| {
        match name {
            b"--limit" if listing.limit.is_some() => return Err("the limit is given twice".to_owned()),
            b"--limit" => listing.limit = limit(Some(operand()?))?,
            b"--reverse" => listing.reverse = true,
            b"--after" => listing.after = Some(key(operand()?)?.as_str().to_owned()),
            b"--keys-only" => listing.keys_only = true,
            b"--count" => listing.count = true,
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    Ok(listing.of(range))
}

/// A key that stands where an option might be expected. Any word can be a key, so an option is one here too, with a warning.
fn operand(word: &Word) -> Result<Key, String> {
    if is_option(word) {
        let advice =
            r#"options follow the operands, as in scan "" --count, and take their values after a space"#;
        output::note(format_args!("warning: {} is taken as a key; {advice}", excerpt(&word.bytes)));
    }
    key(word)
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
