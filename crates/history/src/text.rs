//! Makes text from a history fit for a terminal.

use std::fmt::Display;

use crate::limits;

/// The text with its control characters escaped, cut to [`limits::QUOTED_CHARACTERS`].
pub(crate) fn printable(text: impl Display) -> String {
    let mut printable = String::new();
    for (count, character) in text.to_string().chars().enumerate() {
        if count == limits::QUOTED_CHARACTERS {
            printable.push('…');
            break;
        }
        match character.is_control() {
            true => printable.extend(character.escape_default()),
            false => printable.push(character),
        }
    }
    printable
}
