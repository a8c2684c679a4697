//! Reads CSV as spreadsheets save it: with any usual delimiter, with blank rows, and with a title above the header.

use std::io::{self, BufRead, Read};

use csv_core::{ReadRecordResult, ReaderBuilder};

use super::{Line, Lines, NOT_TEXT, ROW_BYTES, Row, cells};
use crate::spelling::excerpt;

const DELIMITERS: [u8; 4] = *b",;\t|";

/// How far into a file its header is looked for.
const HEAD_BYTES: u64 = 64 << 10;

/// The most cells in a row, which is as many as a spreadsheet has columns. A longer row ends the reading of its file.
const CELLS: usize = 16_384;

/// The places of the columns.
struct Header {
    delimiter: u8,
    key: usize,
    value: usize,
    kind: Option<usize>,
    names: Vec<String>,
    /// Whether a space follows each delimiter, as people type a table. Such spaces are then no part of any cell.
    is_spaced: bool,
}

/// Splits text into records, and counts its lines, which csv-core does only for those that end in a line feed.
struct Records<R> {
    text: R,
    parser: csv_core::Reader,
    /// The cells of the latest record, one after another, and where each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
    cell_count: usize,
    /// The number of the line that the next byte is in.
    line: u64,
    last_byte: u8,
    delimiter: u8,
    quoting: Quoting,
}

/// Where a record's bytes stand among its quotes. csv-core takes any text, and after a stray quote would make several rows one cell.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Quoting {
    CellStart,
    Plain,
    Open,
    Closed,
    /// Text has followed a closing quote.
    Broken,
}

impl Quoting {
    fn after(self, byte: u8, delimiter: u8) -> Quoting {
        match (self, byte) {
            (Quoting::Broken, _) => Quoting::Broken,
            (Quoting::Open, b'"') => Quoting::Closed,
            (Quoting::Open, _) | (Quoting::CellStart | Quoting::Closed, b'"') => Quoting::Open,
            _ if byte == delimiter || byte == b'\r' || byte == b'\n' => Quoting::CellStart,
            (Quoting::Closed, _) => Quoting::Broken,
            (Quoting::CellStart | Quoting::Plain, _) => Quoting::Plain,
        }
    }
}

impl<R: BufRead> Records<R> {
    fn new(text: R, delimiter: u8, line: u64) -> Self {
        let parser = ReaderBuilder::new().delimiter(delimiter).build();
        let (bytes, ends, quoting) = (vec![0; 1024], vec![0; 16], Quoting::CellStart);
        Records { text, parser, bytes, ends, cell_count: 0, line, last_byte: 0, delimiter, quoting }
    }

    /// Reads the next record, and gives the line on which it starts. After a problem, there is no telling where the next does.
    fn advance(&mut self) -> io::Result<Option<(u64, Result<(), String>)>> {
        let (mut first_line, mut size_bytes) = (None, 0);
        self.cell_count = 0;
        loop {
            let buffer = self.text.fill_buf()?;
            // The parser would close an open quote at the end of its input, but not at the end of a line.
            let (is_at_end, input) = (buffer.is_empty(), if buffer.is_empty() { b"\n" } else { buffer });
            let (result, read_bytes, written_bytes, cell_count) = self.parser.read_record(
                input,
                &mut self.bytes[size_bytes..],
                &mut self.ends[self.cell_count..],
            );
            for &byte in &input[..read_bytes] {
                first_line = first_line.or((byte != b'\r' && byte != b'\n').then_some(self.line));
                self.line += u64::from(byte == b'\r' || (byte == b'\n' && self.last_byte != b'\r'));
                (self.last_byte, self.quoting) = (byte, self.quoting.after(byte, self.delimiter));
            }
            self.text.consume(if is_at_end { 0 } else { read_bytes });
            (size_bytes, self.cell_count) = (size_bytes + written_bytes, self.cell_count + cell_count);
            let problem = match result {
                _ if self.quoting == Quoting::Broken => {
                    "text follows a closing quote; a cell with a quote in it needs quotes, and that quote doubled".to_owned()
                }
                ReadRecordResult::Record => return Ok(Some((first_line.unwrap_or(self.line), Ok(())))),
                ReadRecordResult::OutputFull if size_bytes >= ROW_BYTES => {
                    format!("the row has more than {ROW_BYTES} bytes; is a quote not closed?")
                }
                ReadRecordResult::OutputEndsFull if self.cell_count >= CELLS => {
                    format!("the row has more than {CELLS} cells")
                }
                ReadRecordResult::OutputFull => {
                    self.bytes.resize(2 * size_bytes, 0);
                    continue;
                }
                ReadRecordResult::OutputEndsFull => {
                    self.ends.resize(2 * self.cell_count, 0);
                    continue;
                }
                _ if is_at_end => "a quote opens in this row, and is never closed".to_owned(),
                _ => continue,
            };
            return Ok(first_line.map(|line| (line, Err(problem))));
        }
    }

    fn cells(&self) -> impl Iterator<Item = &[u8]> + Clone {
        let ends = &self.ends[..self.cell_count];
        [0].iter().chain(ends).zip(ends).map(|(start, end)| &self.bytes[*start..*end])
    }
}

impl Header {
    /// The header, if `line` is one with `delimiter`.
    fn of(line: &[u8], delimiter: u8) -> Option<Header> {
        let mut records = Records::new(line, delimiter, 0);
        records.advance().ok()??.1.ok()?;
        let names = Vec::from_iter(
            records.cells().map(|cell| String::from_utf8_lossy(cell).trim().trim_matches('"').to_lowercase()),
        );
        let place = |name| names.iter().position(|other| other == name);
        let is_spaced = records.cells().skip(1).all(|cell| cell.starts_with(b" "));
        Some(Header {
            delimiter,
            key: place("key")?,
            value: place("value")?,
            kind: place("type"),
            names,
            is_spaced,
        })
    }

    fn repeated(&self) -> Option<&'static str> {
        ["key", "value", "type"]
            .into_iter()
            .find(|name| self.names.iter().filter(|other| other == name).count() > 1)
    }

    fn row<'a>(&self, cells: impl Iterator<Item = &'a [u8]> + Clone) -> Result<Row, String> {
        let cell = |place| {
            let text = cells
                .clone()
                .nth(place)
                .map(|cell| str::from_utf8(cell).map_err(|_| NOT_TEXT))
                .transpose()?;
            match text
                .filter(|text| self.is_spaced && place > 0 && text.starts_with(' '))
                .map(str::trim_start)
            {
                Some(rest) if rest.starts_with('"') => {
                    Err("a cell in quotes must follow its delimiter with no space")
                }
                rest => Ok(rest.or(text)),
            }
        };
        let is_unnamed = |place: usize| self.names.get(place).is_none_or(String::is_empty);
        // A table may start with a column of row numbers that has no name.
        let mut later = cells.clone().enumerate().skip(self.value.max(self.key));
        if let Some((_, extra)) =
            later.find(|(place, cell)| is_unnamed(*place) && !cell.trim_ascii().is_empty())
        {
            let delimiter = self.delimiter as char;
            return Err(format!(
                "the cell {} is under no header; a cell with {delimiter:?} in it needs quotes",
                excerpt(extra)
            ));
        }
        let (key, value) =
            (cell(self.key)?.ok_or("the row has no key")?, cell(self.value)?.ok_or("the row has no value")?);
        let kind = self.kind.map(cell).transpose()?.flatten().unwrap_or_default();
        let names = [
            (key.trim_start_matches('\u{feff}'), "key"),
            (value, "value"),
            (kind, self.kind.map_or("", |_| "type")),
        ];
        if names.iter().all(|(cell, name)| cell.eq_ignore_ascii_case(name)) {
            return Err("the row repeats the header; if it is data, give the table a type column".to_owned());
        }
        Ok(Row { key: cells::key(key)?, value: cells::value(value, kind)?, expiry: None })
    }
}

/// The header in `head`, the number of its line, and how many bytes come before it.
fn find_header(head: &[u8]) -> Option<(Header, u64, usize)> {
    let (mut number, mut start) = (1, 0);
    for line in head.split_inclusive(|byte| b"\r\n".contains(byte)) {
        if let Some(header) = DELIMITERS.into_iter().find_map(|delimiter| Header::of(line, delimiter)) {
            return Some((header, number, start));
        }
        number += u64::from(line != b"\n" || !head[..start].ends_with(b"\r"));
        start += line.len();
    }
    None
}

pub(super) fn lines<'a>(mut text: impl BufRead + 'a, notice: impl FnOnce(String)) -> io::Result<Lines<'a>> {
    let only = |line: Option<Line>| Ok(Box::new(line.into_iter().map(Ok)) as Lines<'a>);
    let mut head = Vec::new();
    text.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    let Some((header, number, start)) = find_header(&head) else {
        let cause = match head.starts_with(b"PK\x03\x04") || head.starts_with(b"\xd0\xcf\x11\xe0") {
            true => "this is a workbook or an archive; save its table as CSV",
            false => "no header names the columns key and value",
        };
        return only((!head.trim_ascii().is_empty()).then(|| (1, Err(cause.to_owned()))));
    };
    if let Some(name) = header.repeated() {
        return only(Some((number, Err(format!("two columns are named {name}")))));
    }
    let unused = Vec::from_iter(
        header
            .names
            .iter()
            .filter(|name| !["", "key", "value", "type"].contains(&name.as_str()))
            .map(excerpt),
    );
    let title = (!head[..start].trim_ascii().is_empty())
        .then(|| format!("what stands above the header in line {number}"));
    let left_out = Vec::from_iter(
        title.into_iter().chain(unused.iter().take(10).map(|name| format!("the column {name}"))),
    );
    if !left_out.is_empty() {
        notice(format!("left out: {}", left_out.join(", ")));
    }
    let mut records =
        Records::new(io::Cursor::new(head.split_off(start)).chain(text), header.delimiter, number);
    let mut has_ended = records.advance()?.is_none();
    Ok(Box::new(std::iter::from_fn(move || {
        while !has_ended {
            let (number, read) = match records.advance().transpose()? {
                Ok(record) => record,
                Err(error) => return Some(Err(error)),
            };
            has_ended = read.is_err();
            if has_ended || records.cells().any(|cell| !cell.trim_ascii().is_empty()) {
                return Some(Ok((number, read.and_then(|()| header.row(records.cells())))));
            }
        }
        None
    })))
}

#[cfg(test)]
mod tests {
    use dadtkv_client::{Key, Value};

    use super::*;

    type Pair = (String, Value);

    fn read(text: &str) -> Vec<(u64, Result<Pair, String>)> {
        let pair = |row: Row| (row.key.as_str().to_owned(), row.value);
        lines(text.as_bytes(), drop)
            .unwrap()
            .map(|line| line.map(|(number, row)| (number, row.map(pair))).unwrap())
            .collect()
    }

    #[test]
    fn whatever_is_written_is_no_formula_and_reads_back() {
        let pieces = [
            "",
            "a",
            "'",
            "=",
            "-1",
            "007",
            " ",
            ",",
            ";",
            "\"",
            "\r",
            "\n",
            "\t",
            "\0",
            "é",
            "\u{feff}",
            "key,value",
        ];
        let texts = Vec::from_iter(
            pieces.iter().flat_map(|a| pieces.iter().flat_map(move |b| pieces.map(|c| format!("{a}{b}{c}")))),
        );
        let values = texts
            .iter()
            .map(|text| Value::from(text.as_str()))
            .chain([i64::MIN.into(), vec![0xfb, 0xff].into()]);
        let pairs = Vec::from_iter(texts.iter().rev().cycle().cloned().zip(values));
        let line = |(key, value): &(String, Value)| cells::line(&Key::from(key), value) + "\r\n";
        let file = format!("{}\r\n{}", cells::HEADER, String::from_iter(pairs.iter().map(line)));
        assert_eq!(Vec::from_iter(read(&file).into_iter().map(|(_, row)| row.unwrap())), pairs);

        let mut records = Records::new(file.as_bytes(), b',', 1);
        while records.advance().unwrap().is_some() {
            let is_formula =
                |cell: &[u8]| cell.trim_ascii().first().is_some_and(|first| b"=+-@".contains(first));
            assert!(records.cells().last() == Some(b"integer") || !records.cells().any(is_formula));
        }
    }

    #[test]
    fn only_digits_that_read_back_the_same_are_an_integer() {
        for text in ["007", "-0", "+1", " 1", "1.0", "1e3", "9223372036854775808", ""] {
            assert_eq!(read(&format!("key,value\nk,{text}")), [(2, Ok(("k".to_owned(), text.into())))]);
        }
        assert_eq!(read("key,value\nk,-7")[0].1, Ok(("k".to_owned(), (-7).into())));
    }

    #[test]
    fn each_problem_has_the_line_on_which_its_row_starts() {
        let lines = [
            "Prices",
            "",
            "Type;VALUE;Key",
            ";\"two",
            "lines\";a",
            "",
            ";;",
            "int;x;b",
            ";1;",
            ";1",
            ";1;c;2",
            "real;1;d",
            ";\"open;e",
            ";1;f",
        ];
        for ending in ["\n", "\r\n", "\r"] {
            let problems =
                read(&lines.join(ending)).into_iter().filter_map(|(number, row)| Some((number, row.err()?)));
            let expected = [
                (8, "64-bit"),
                (9, "key is empty"),
                (10, "no key"),
                (11, "no header"),
                (12, "none of"),
                (13, "never closed"),
            ];
            let found = Vec::from_iter(problems);
            assert!(
                found.len() == expected.len()
                    && found
                        .iter()
                        .zip(expected)
                        .all(|(it, (line, cause))| it.0 == line && it.1.contains(cause)),
                "{found:?}"
            );
        }
    }
}
