//! Follows the frames of one direction of an HTTP/2 connection (RFC 9113, section 4.1), without copying them.

use std::mem::take;

const HEADER_BYTES: usize = 9;
/// A client sends this many bytes before its first frame.
const PREFACE_BYTES: usize = 24;
/// Every endpoint takes frames of this size, so a sender cuts a long message into frames that are at least as large.
const FULL_FRAME_BYTES: usize = 16 << 10;

const DATA: u8 = 0x0;
const HEADERS: u8 = 0x1;
const PING: u8 = 0x6;
const CONTINUATION: u8 = 0x9;
/// This type is one of those that RFC 7540 sets aside for experimental use.
const RECEIPT_TYPE: u8 = 0xf4;

const END_STREAM: u8 = 0x1;
const ACK: u8 = 0x1;
const END_HEADERS: u8 = 0x4;

/// An empty extension frame, which says that part of a long message has arrived. An endpoint that does not know the
/// type must ignore the frame.
pub(crate) const RECEIPT: &[u8] = &[0, 0, 0, RECEIPT_TYPE, 0, 0, 0, 0, 0];

#[derive(Clone, Copy)]
struct Header {
    length: usize,
    kind: u8,
    flags: u8,
}

/// What some bytes of a connection had in them.
#[derive(Default)]
pub(crate) struct Seen {
    /// Part of a request or a response, as opposed to the connection's own upkeep.
    pub(crate) call: bool,
    pub(crate) ping: bool,
    pub(crate) ping_answer: bool,
}

#[derive(Default)]
pub(crate) struct Frames {
    /// The part of the next header that has passed.
    header: [u8; HEADER_BYTES],
    header_bytes: usize,
    /// How much of the preface, or of the latest frame's payload, has yet to pass.
    rest_bytes: usize,
    latest: Option<Header>,
}

impl Frames {
    pub(crate) fn of_client() -> Self {
        Frames { rest_bytes: PREFACE_BYTES, ..Frames::default() }
    }

    pub(crate) fn of_server() -> Self {
        Frames::default()
    }

    pub(crate) fn feed(&mut self, mut bytes: &[u8], seen: &mut Seen) {
        while !bytes.is_empty() {
            let count = if self.rest_bytes > 0 { self.feed_payload(bytes) } else { self.feed_header(bytes) };
            bytes = &bytes[count..];
            match self.latest.filter(|_| self.header_bytes == 0) {
                Some(Header { kind: DATA | HEADERS, .. }) => seen.call = true,
                Some(Header { kind: PING, flags, .. }) if flags & ACK == 0 => seen.ping = true,
                Some(Header { kind: PING, .. }) => seen.ping_answer = true,
                _ => {}
            }
        }
    }

    fn feed_payload(&mut self, bytes: &[u8]) -> usize {
        let count = self.rest_bytes.min(bytes.len());
        self.rest_bytes -= count;
        count
    }

    fn feed_header(&mut self, bytes: &[u8]) -> usize {
        let count = (HEADER_BYTES - self.header_bytes).min(bytes.len());
        self.header[self.header_bytes..][..count].copy_from_slice(&bytes[..count]);
        self.header_bytes += count;
        if self.header_bytes == HEADER_BYTES {
            let [high, middle, low, kind, flags, ..] = take(&mut self.header);
            let length = u32::from_be_bytes([0, high, middle, low]) as usize;
            (self.latest, self.rest_bytes, self.header_bytes) =
                (Some(Header { length, kind, flags }), length, 0);
        }
        count
    }

    pub(crate) fn has_begun(&self) -> bool {
        self.latest.is_some()
    }

    fn is_inside_frame(&self) -> bool {
        self.header_bytes > 0 || self.rest_bytes > 0
    }

    /// Whether a frame may be put in here. None may come before the first, or between the frames of a header block.
    pub(crate) fn is_between_frames(&self) -> bool {
        let is_whole = |it: Header| !matches!(it.kind, HEADERS | CONTINUATION) || it.flags & END_HEADERS != 0;
        !self.is_inside_frame() && self.latest.is_some_and(is_whole)
    }

    /// Whether the bytes so far end within a frame, or within a message of several frames.
    pub(crate) fn is_inside_message(&self) -> bool {
        let goes_on =
            |it: Header| it.kind == DATA && it.length >= FULL_FRAME_BYTES && it.flags & END_STREAM == 0;
        self.latest.is_some_and(|latest| self.is_inside_frame() || goes_on(latest))
    }

    pub(crate) fn ends_with_receipt(&self) -> bool {
        self.latest.is_some_and(|latest| latest.kind == RECEIPT_TYPE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, length: usize) -> Vec<u8> {
        [&(length as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, 1], &vec![PING; length]].concat()
    }

    #[test]
    fn frames_are_followed_wherever_the_bytes_are_cut() {
        // Each frame comes with whether another may follow it, whether its message goes on, and what it is.
        let script = [
            ([vec![0; PREFACE_BYTES], frame(0x4, 0, 6)].concat(), true, false, [false, false, false]),
            (frame(HEADERS, 0, 5), false, false, [true, false, false]),
            (frame(CONTINUATION, END_HEADERS, 5), true, false, [false, false, false]),
            (frame(DATA, 0, FULL_FRAME_BYTES), true, true, [true, false, false]),
            (frame(DATA, END_STREAM, FULL_FRAME_BYTES), true, false, [true, false, false]),
            (frame(PING, 0, 8), true, false, [false, true, false]),
            (frame(PING, ACK, 8), true, false, [false, false, true]),
            (RECEIPT.to_vec(), true, false, [false, false, false]),
        ];
        for size in [1, 2, 7, 9, 10, usize::MAX] {
            let mut frames = Frames::of_client();
            for (bytes, is_between, is_inside, expected) in &script {
                let mut seen = Seen::default();
                for (index, chunk) in bytes.chunks(size).enumerate() {
                    assert!(index == 0 || !frames.is_between_frames());
                    frames.feed(chunk, &mut seen);
                }
                assert_eq!(
                    (frames.is_between_frames(), frames.is_inside_message()),
                    (*is_between, *is_inside)
                );
                assert_eq!([seen.call, seen.ping, seen.ping_answer], *expected);
            }
            assert!(frames.ends_with_receipt());
        }
    }
}
