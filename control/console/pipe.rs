//! Lines as they come, with no editing.

use std::io::{BufRead, Read};

use dadtkv_client::limits;

use super::Input;

/// The longest line. It has room for the largest key and value with every byte escaped. A longer one is
/// reported and skipped.
const LINE_BYTES: usize = 4 * (limits::VALUE_BYTES + 2 * limits::KEY_BYTES);

pub(super) fn read(input: &mut impl BufRead) -> Input {
    let mut line = Vec::new();
    match input.by_ref().take(LINE_BYTES as u64).read_until(b'\n', &mut line) {
        Err(error) => Input::Broken(error.into()),
        Ok(0) => Input::End,
        Ok(LINE_BYTES) if !line.ends_with(b"\n") => match input.skip_until(b'\n') {
            Ok(_) => Input::Line(Err(format!("the line is past the limit of {LINE_BYTES} bytes"))),
            Err(error) => Input::Broken(error.into()),
        },
        Ok(_) => Input::Line(String::from_utf8(line).map_err(|_| "the line is not UTF-8 text".to_owned())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reading_goes_on_after_a_line_that_is_too_long_or_is_not_text() {
        let bytes = [&vec![b'x'; LINE_BYTES + 5][..], b"\n\xff\nlast"].concat();
        let input = &mut bytes.as_slice();
        assert!(matches!(read(input), Input::Line(Err(cause)) if cause.contains("limit")));
        assert!(matches!(read(input), Input::Line(Err(cause)) if cause.contains("UTF-8")));
        assert!(matches!(read(input), Input::Line(Ok(line)) if line == "last"));
        assert!(matches!(read(input), Input::End));
    }
}
