//! Reads a file of any encoding as UTF-8.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

const BUFFER_BYTES: usize = 256 << 10;

/// Stands for bytes that mean nothing in their encoding. No UTF-8 has it, so their row is a problem, and no key is changed in
/// silence.
const MALFORMED: u8 = 0xff;

/// The text of `file`. A byte-order mark wins over the `given` encoding, and UTF-16 is known without one too.
pub(super) fn decoded<'a>(
    file: impl Read + 'a,
    given: Option<&'static Encoding>,
) -> io::Result<Box<dyn BufRead + 'a>> {
    let mut bytes = BufReader::with_capacity(BUFFER_BYTES, file);
    let (encoding, mark_bytes) = match bytes.fill_buf()? {
        start if let Some(marked) = Encoding::for_bom(start) => marked,
        _ if let Some(given) = given => (given, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    };
    bytes.consume(mark_bytes);
    if encoding == UTF_8 {
        return Ok(Box::new(bytes));
    }
    let decoder = Some(encoding.new_decoder_without_bom_handling());
    Ok(Box::new(Transcoder { bytes, decoder, text: Vec::new(), place: 0 }))
}

struct Transcoder<R> {
    bytes: R,
    /// The decoder is gone once it has had the last bytes.
    decoder: Option<Decoder>,
    text: Vec<u8>,
    /// How much of `text` has been read.
    place: usize,
}

impl<R: BufRead> BufRead for Transcoder<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.place == self.text.len()
            && let Some(decoder) = &mut self.decoder
        {
            let input = self.bytes.fill_buf()?;
            self.text.resize(BUFFER_BYTES, 0);
            let (result, read_bytes, text_bytes) =
                decoder.decode_to_utf8_without_replacement(input, &mut self.text, input.is_empty());
            self.text.truncate(text_bytes);
            self.text.extend(matches!(result, DecoderResult::Malformed(..)).then_some(MALFORMED));
            self.decoder.take_if(|_| input.is_empty() && result == DecoderResult::InputEmpty);
            self.bytes.consume(read_bytes);
            self.place = 0;
        }
        Ok(&self.text[self.place..])
    }

    fn consume(&mut self, amount: usize) {
        self.place += amount;
    }
}

impl<R: BufRead> Read for Transcoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size_bytes = self.fill_buf()?.read(buffer)?;
        self.consume(size_bytes);
        Ok(size_bytes)
    }
}
