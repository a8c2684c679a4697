//! How far a watch has got.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use smallvec::SmallVec;
use twox_hash::XxHash64;

use crate::limits::MEMBER_IDS;
use crate::{Frontier, PartitionId, TmId};

/// The first byte of a cursor's text. It also keeps the text from starting like a command's option.
const FORMAT: u8 = 1;
const CHECKSUM_BYTES: usize = 4;
/// No cursor's text is longer, even with a place for every TM that a cluster can ever have.
const LONGEST_TEXT_BYTES: usize = 24 * MEMBER_IDS;

/// A point in one TM's logs. Every replica has the same transactions before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct Place {
    /// How many whole entries come before the point.
    #[n(0)] pub length: u64,
    /// How many commits of the next entry come before the point.
    #[n(1)] pub offset: u32,
}

impl Place {
    /// The point after `length` entries, and `offset` commits of the next.
    pub fn new(length: u64, offset: u32) -> Self {
        Place { length, offset }
    }
}

/// A version vector with one [`Place`] for each TM.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Places(SmallVec<[Place; 6]>);

/// Each event of a watch has a copy, and the derived one would go place by place.
impl Clone for Places {
    #[inline]
    fn clone(&self) -> Self {
        Places(SmallVec::from_slice(&self.0))
    }
}

impl Places {
    pub(crate) fn get(&self, tm: TmId) -> Place {
        self.0.get(tm.index()).copied().unwrap_or_default()
    }

    /// Moves the place of `tm` forward to `place`, never back.
    #[inline]
    pub(crate) fn advance(&mut self, tm: TmId, place: Place) {
        if let Some(known) = self.0.get_mut(tm.index()) {
            *known = place.max(*known);
        } else if place > Place::default() {
            self.0.resize(tm.index(), Place::default());
            self.0.push(place);
        }
    }

    pub(crate) fn merge(&mut self, other: &Places) {
        other.iter().for_each(|(tm, place)| self.advance(tm, place));
    }

    pub(crate) fn covers(&self, other: &Places) -> bool {
        other.iter().all(|(tm, place)| self.get(tm) >= place)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (TmId, Place)> + '_ {
        (0..).map(TmId).zip(self.0.iter().copied())
    }
}

impl From<&Frontier> for Places {
    fn from(frontier: &Frontier) -> Self {
        Places(frontier.iter().map(|(_, position)| Place::new(position.length, 0)).collect())
    }
}

impl<C> Encode<C> for Places {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        with: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        self.0[..].encode(to, with)
    }
}

impl<C> Decode<'_, C> for Places {
    fn decode(from: &mut Decoder<'_>, with: &mut C) -> Result<Self, decode::Error> {
        let places: SmallVec<_> =
            from.array_iter_with(with)?.take(MEMBER_IDS + 1).collect::<Result<_, _>>()?;
        (places.len() <= MEMBER_IDS)
            .then_some(Places(places))
            .ok_or_else(|| decode::Error::message("too many TMs"))
    }
}

/// Says which changes a watch has had, or a read has seen. It is good at every TM of its cluster, and its text can be stored.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[rustfmt::skip]
pub struct Cursor {
    #[n(0)] pub(crate) cluster: u64,
    /// One bit for each partition whose places the cursor has.
    #[n(1)] partitions: u64,
    #[n(2)] pub(crate) places: Places,
}

impl Cursor {
    pub(crate) fn new(cluster: u64, partition: PartitionId, places: Places) -> Self {
        Cursor { cluster, partitions: 1 << partition.0, places }
    }

    pub(crate) fn has(&self, partition: PartitionId) -> bool {
        self.partitions & 1 << partition.0 != 0
    }

    pub(crate) fn merge(&mut self, other: &Cursor) {
        self.partitions |= other.partitions;
        self.places.merge(&other.places);
    }

    /// Moves the cursor past a commit that its watch has had, at this place in the logs of `tm`.
    #[inline]
    pub fn advance(&mut self, tm: TmId, place: Place) {
        self.places.advance(tm, place);
    }

    /// Whether the cursor is past every entry of `frontier`.
    pub fn covers(&self, frontier: &Frontier) -> bool {
        self.places.covers(&frontier.into())
    }
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    (XxHash64::oneshot(0, bytes) as u32).to_be_bytes()
}

/// The text is safe in a URL and in a shell.
impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = Vec::with_capacity(64);
        bytes.push(FORMAT);
        minicbor::encode(self, &mut bytes).expect("plain data always encodes");
        bytes.extend(checksum(&bytes));
        f.write_str(&URL_SAFE_NO_PAD.encode(bytes))
    }
}

/// Why a text is not a [`Cursor`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadCursor {
    /// The text has characters that no cursor has, or a length that none has.
    #[error("the cursor is damaged: its characters or its length are not those of a cursor")]
    NotACursor,
    /// The text was cut or changed.
    #[error("the cursor is damaged: its checksum does not match")]
    Checksum,
    /// The cursor is whole, and a later release has made it.
    #[error("the cursor has a format that this release does not know")]
    UnknownFormat,
}

impl FromStr for Cursor {
    type Err = BadCursor;

    fn from_str(text: &str) -> Result<Self, BadCursor> {
        let text = Some(text.trim()).filter(|text| text.len() <= LONGEST_TEXT_BYTES);
        let bytes = text.and_then(|text| URL_SAFE_NO_PAD.decode(text).ok()).ok_or(BadCursor::NotACursor)?;
        let (body, expected) = bytes.split_last_chunk().ok_or(BadCursor::NotACursor)?;
        if checksum(body) != *expected {
            return Err(BadCursor::Checksum);
        }
        let fields = body.strip_prefix(&[FORMAT]).ok_or(BadCursor::UnknownFormat)?;
        minicbor::decode(fields).map_err(|_| BadCursor::UnknownFormat)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cursor(tm_count: usize, place: Place) -> Cursor {
        Cursor::new(u64::MAX, PartitionId(63), Places(vec![place; tm_count].into()))
    }

    #[test]
    fn the_text_of_a_cursor_reads_back() {
        for cursor in [cursor(0, Place::default()), cursor(MEMBER_IDS, Place::new(u64::MAX, u32::MAX))] {
            assert_eq!(format!("{cursor}\r\n").parse(), Ok(cursor));
        }
    }

    #[test]
    fn every_cut_and_every_changed_character_is_refused() {
        let text = cursor(3, Place::new(700, 2)).to_string();
        for place in 0..text.len() {
            let other = if &text[place..=place] == "x" { "y" } else { "x" };
            for damaged in
                [text[..place].to_owned(), format!("{}{other}{}", &text[..place], &text[place + 1..])]
            {
                let refusal = damaged.parse::<Cursor>().unwrap_err().to_string();
                assert!(refusal.contains("damaged"), "{damaged}: {refusal}");
            }
        }
    }
}
