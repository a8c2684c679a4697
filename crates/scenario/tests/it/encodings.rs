//! Files as editors save them, and files that are not text at all.

use std::fs::File;

use dadtkv_core::Transaction;
use dadtkv_scenario::{Command, Script, ScriptReader, limits};

use crate::folder::{Folder, assert_only};

fn utf_16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

/// The text in every encoding, with every line ending.
pub(crate) fn saved_forms(text: &str) -> impl Iterator<Item = Vec<u8>> + use<> {
    ["\n", "\r\n", "\r"].map(|ending| text.replace('\n', ending)).into_iter().flat_map(|text| {
        let marked = format!("\u{feff}{text}");
        [
            text.clone().into_bytes(),
            marked.clone().into_bytes(),
            format!("{text}\u{1a}").into_bytes(),
            encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
            utf_16(&marked, u16::to_le_bytes),
            utf_16(&marked, u16::to_be_bytes),
            utf_16(&text, u16::to_le_bytes),
            utf_16(&text, u16::to_be_bytes),
        ]
    })
}

#[test]
fn every_encoding_and_line_ending_reads_alike_from_a_file_or_a_stream() {
    let folder = Folder::new();
    let wanted = [(2, Command::Transact(Transaction::new().read("ação €"))), (4, Command::Status)];
    for bytes in saved_forms("# é\nT (“ação €”) ()\n\nS\n") {
        let stream = ScriptReader::new("input", bytes.as_slice()).map(Result::unwrap);
        assert_eq!(stream.map(|line| (line.number, line.command)).collect::<Vec<_>>(), wanted);
        let commands = wanted.clone().map(|(_, command)| command).to_vec();
        assert_eq!(folder.script(&bytes).unwrap(), Script { commands, warnings: vec![] });
    }
}

#[test]
fn a_line_feed_byte_inside_a_utf_16_character_ends_no_line() {
    let script = Folder::new().script(utf_16("T (\"上😀\") ()", u16::to_le_bytes)).unwrap();
    assert_eq!(script.commands, [Command::Transact(Transaction::new().read("上😀"))]);
}

#[test]
fn one_line_in_windows_1252_does_not_garble_the_others() {
    let script = Folder::new().script([b"# caf\xE9\n", "T (\"é\") ()".as_bytes()].concat()).unwrap();
    assert_eq!(script.commands, [Command::Transact(Transaction::new().read("é"))]);
}

#[test]
fn what_is_not_text_is_one_error() {
    let cases: [(&[u8], _, _); 4] = [
        (b"PK\x03\x04\nmore\n\0\0\n", 3, "zero byte"),
        (b"\xFF\xFE\0\0S\0\0\0", 1, "zero byte"),
        (b"\xEF\xBB\xBFS\n# \xE9", 2, "starts as UTF-8"),
        (b"\xFF\xFES\0\n\0S", 2, "starts as UTF-16LE"),
    ];
    for (bytes, line, cause) in cases {
        assert_only(&Folder::new().script(bytes).unwrap_err().problems, Some(line), cause);
    }
}

#[test]
fn a_file_that_cannot_be_read_whole_is_refused() {
    let folder = Folder::new();
    File::create(folder.path("large")).unwrap().set_len(limits::FILE_BYTES as u64 + 1).unwrap();
    folder.write("long", "\n".repeat(limits::FILE_LINES + 1));
    for (name, cause) in
        [("absent", "cannot read"), ("", "cannot read"), ("large", "larger than"), ("long", "1000000 lines")]
    {
        assert_only(&Script::load(&folder.path(name)).unwrap_err().problems, None, cause);
    }
}
