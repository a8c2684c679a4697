//! The file of a backup, which `docs/storage.md` lays out.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, Write};
use std::path::{Path, PathBuf};

use dadtkv_client::{Key, Lifetime, Value, limits};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use crate::BadFile;

const MAGIC: &[u8; 8] = b"DADTKVbk";
/// Version 2 has added the frames with lifetimes. A file without any has version 1, which every release reads.
const VERSION: u32 = 2;
/// A frame is closed once it has this many bytes.
const BATCH_BYTES: usize = 1 << 20;
/// No frame is larger, so a damaged length cannot ask for more memory than this.
const FRAME_BYTES: usize = BATCH_BYTES + limits::VALUE_BYTES + 3 * limits::KEY_BYTES;
/// More than an item's encoding adds to its key and value.
const ITEM_OVERHEAD_BYTES: usize = 8;
/// More than a lifetime's encoding adds to the key of its session.
const LIFETIME_BYTES: usize = 32;

/// The most characters of a key in a message.
const QUOTED_CHARACTERS: usize = 100;

pub(crate) type Items = Vec<(Key, Value, Option<Lifetime>)>;

#[derive(Serialize, Deserialize)]
enum Frame {
    Start(Summary),
    Items(Vec<(Key, Value)>),
    End,
    ItemsWithLifetimes(Items),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Summary {
    /// Tells this backup from any other.
    pub(crate) id: i64,
    pub(crate) key_count: u64,
}

/// The checksum of a frame goes on from that of the one before, so none can be left out or moved.
fn checksum(previous: u32, payload: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(previous);
    hasher.update(payload);
    hasher.finalize()
}

/// Writes a draft beside the file, which takes its place only once it is whole and on disk.
pub(crate) struct Writer {
    path: PathBuf,
    draft: NamedTempFile,
    checksum: u32,
    batch: (Items, usize),
    version: u32,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

impl Writer {
    /// Fails unless `path` is free, or names an earlier backup or an empty file.
    pub(crate) fn create(path: &Path) -> io::Result<Writer> {
        if let Ok(metadata) = fs::metadata(path) {
            let mut start = Vec::new();
            if metadata.is_file() {
                File::open(path)?.take(MAGIC.len() as u64).read_to_end(&mut start)?;
            }
            if !metadata.is_file() || !MAGIC.starts_with(&start) {
                return Err(io::Error::other("it exists, and is not a backup"));
            }
        }
        let mut draft =
            tempfile::Builder::new().prefix(".backup-").suffix(".draft").tempfile_in(folder_of(path))?;
        draft.write_all(&[&MAGIC[..], &[0; 4]].concat())?;
        Ok(Writer { path: path.to_owned(), draft, checksum: 0, batch: Default::default(), version: 1 })
    }

    fn write(&mut self, frame: &Frame) -> io::Result<()> {
        let payload = postcard::to_stdvec(frame).map_err(io::Error::other)?;
        self.checksum = checksum(self.checksum, &payload);
        self.draft
            .write_all([(payload.len() as u32).to_le_bytes(), self.checksum.to_le_bytes()].as_flattened())?;
        self.draft.write_all(&payload)
    }

    pub(crate) fn start(&mut self, summary: Summary) -> io::Result<()> {
        self.write(&Frame::Start(summary))
    }

    pub(crate) fn add(&mut self, key: Key, value: Value, lifetime: Option<Lifetime>) -> io::Result<()> {
        let lifetime_bytes =
            |it: &Lifetime| LIFETIME_BYTES + it.session().map_or(0, |key| key.as_str().len());
        self.batch.1 += lifetime.as_ref().map_or(0, lifetime_bytes);
        self.batch.1 += key.as_str().len() + value.size_bytes() + ITEM_OVERHEAD_BYTES;
        self.batch.0.push((key, value, lifetime));
        if self.batch.1 < BATCH_BYTES { Ok(()) } else { self.close_batch() }
    }

    fn close_batch(&mut self) -> io::Result<()> {
        let (items, _) = std::mem::take(&mut self.batch);
        if items.iter().all(|(.., lifetime)| lifetime.is_none()) {
            return self
                .write(&Frame::Items(items.into_iter().map(|(key, value, _)| (key, value)).collect()));
        }
        self.version = VERSION;
        self.write(&Frame::ItemsWithLifetimes(items))
    }

    pub(crate) fn finish(mut self) -> io::Result<()> {
        self.close_batch()?;
        self.write(&Frame::End)?;
        self.draft.seek(io::SeekFrom::Start(MAGIC.len() as u64))?;
        self.draft.write_all(&self.version.to_le_bytes())?;
        self.draft.as_file().sync_all()?;
        self.draft.persist(&self.path)?;
        File::open(folder_of(&self.path))?.sync_all()
    }
}

/// What is wrong with an item that follows the key `last`. A restore that failed on it halfway could never be finished.
fn flaw(last: Option<&Key>, key: &Key, value: &Value, lifetime: Option<&Lifetime>) -> Option<&'static str> {
    let is_long = |key: &Key| key.as_str().len() > limits::KEY_BYTES;
    match last {
        Some(last) if last == key => Some("twice"),
        Some(last) if last > key => Some("twice or out of order"),
        _ if is_long(key) || lifetime.and_then(Lifetime::session).is_some_and(is_long) => {
            Some("with too long a name")
        }
        _ if value.size_bytes() > limits::VALUE_BYTES => Some("with too large a value"),
        _ => None,
    }
}

pub(crate) struct Reader {
    path: PathBuf,
    file: BufReader<File>,
    checksum: u32,
    offset: u64,
    pub(crate) summary: Summary,
}

impl Reader {
    /// Reads all of the file to check it, and then goes back to its first items.
    pub(crate) fn open(path: &Path) -> Result<Reader, BadFile> {
        let unreadable = |error| BadFile { path: path.to_owned(), cause: format!("cannot be read: {error}") };
        let (file, summary) =
            (BufReader::new(File::open(path).map_err(unreadable)?), Summary { id: 0, key_count: 0 });
        let mut reader = Reader { path: path.to_owned(), file, checksum: 0, offset: 0, summary };
        reader.rewind()?;
        let (mut key_count, mut last) = (0, None);
        while let Some(items) = reader.next()? {
            key_count += items.len() as u64;
            for (key, value, lifetime) in items {
                if let Some(flaw) = flaw(last.as_ref(), &key, &value, lifetime.as_ref()) {
                    let name = String::from_iter(key.as_str().chars().take(QUOTED_CHARACTERS));
                    return Err(
                        reader.bad(format!("has the key {name:?} {flaw}, before byte {}", reader.offset))
                    );
                }
                last = Some(key);
            }
        }
        if key_count != reader.summary.key_count || reader.file.read(&mut [0]).map_err(unreadable)? > 0 {
            return Err(reader.damaged());
        }
        reader.rewind().map(|()| reader)
    }

    fn bad(&self, cause: String) -> BadFile {
        BadFile { path: self.path.clone(), cause }
    }

    fn damaged(&self) -> BadFile {
        self.bad(format!("is damaged near byte {}", self.offset))
    }

    fn fill(&mut self, buffer: &mut [u8]) -> Result<(), BadFile> {
        self.file.read_exact(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => {
                self.bad(format!("is cut short or damaged after byte {}", self.offset))
            }
            _ => self.bad(format!("cannot be read: {error}")),
        })
    }

    fn number(&mut self) -> Result<u32, BadFile> {
        let mut bytes = [0; 4];
        self.fill(&mut bytes).map(|()| u32::from_le_bytes(bytes))
    }

    fn rewind(&mut self) -> Result<(), BadFile> {
        self.file
            .rewind()
            .map_err(|error| self.bad(format!("cannot be read twice, as a file can: {error}")))?;
        let mut magic = [0; MAGIC.len()];
        self.fill(&mut magic)?;
        if magic != *MAGIC {
            let hint = if magic.starts_with(&[0x1f, 0x8b]) { ", but gzip; unpack it first" } else { "" };
            return Err(self.bad(format!("is not a backup{hint}")));
        }
        match self.number()? {
            1..=VERSION => (self.checksum, self.offset) = (0, 12),
            other => {
                return Err(self.bad(format!(
                    "has format version {other}, and this build reads versions 1 to {VERSION}"
                )));
            }
        }
        let Frame::Start(summary) = self.frame()? else { return Err(self.damaged()) };
        self.summary = summary;
        Ok(())
    }

    fn frame(&mut self) -> Result<Frame, BadFile> {
        let (length, expected) = (self.number()? as usize, self.number()?);
        if length > FRAME_BYTES {
            return Err(self.damaged());
        }
        let mut payload = vec![0; length];
        self.fill(&mut payload)?;
        self.checksum = checksum(self.checksum, &payload);
        let frame = (self.checksum == expected).then(|| postcard::from_bytes(&payload).ok()).flatten();
        let frame = frame.ok_or_else(|| self.damaged())?;
        self.offset += 8 + length as u64;
        Ok(frame)
    }

    pub(crate) fn next(&mut self) -> Result<Option<Items>, BadFile> {
        match self.frame()? {
            Frame::Items(items) => {
                Ok(Some(items.into_iter().map(|(key, value)| (key, value, None)).collect()))
            }
            Frame::ItemsWithLifetimes(items) => Ok(Some(items)),
            Frame::End => Ok(None),
            Frame::Start(_) => Err(self.damaged()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backup_replaces_only_a_backup_and_only_once_it_is_finished() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("backup");
        let started = |id| {
            let mut writer = Writer::create(&path).unwrap();
            writer.start(Summary { id, key_count: 0 }).unwrap();
            writer
        };
        started(1).finish().unwrap();
        drop(started(2));
        assert_eq!(Reader::open(&path).unwrap().summary.id, 1);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1, "a draft was left behind");
        started(3).finish().unwrap();
        assert_eq!(Reader::open(&path).unwrap().summary.id, 3);

        fs::write(&path, "notes").unwrap();
        assert!(Writer::create(&path).is_err());
    }

    #[test]
    fn keys_that_no_store_could_have_held_are_refused() {
        let folder = tempfile::tempdir().unwrap();
        let (path, long) = (folder.path().join("backup"), "k".repeat(limits::KEY_BYTES + 1));
        for (keys, cause) in
            [(["a", "b", "b"], "twice"), (["a", "b", "a"], "out of order"), (["a", "b", &long], "long")]
        {
            let mut writer = Writer::create(&path).unwrap();
            writer.start(Summary { id: 7, key_count: 3 }).unwrap();
            keys.iter().for_each(|key| writer.add((*key).into(), 1.into(), None).unwrap());
            writer.finish().unwrap();
            assert!(Reader::open(&path).err().unwrap().cause.contains(cause));
        }
    }

    #[test]
    fn every_cut_and_every_flipped_bit_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("backup");
        let items: Items = vec![
            ("a".into(), i64::MIN.into(), None),
            ("b".into(), "bytes".into(), Some(Lifetime::Attached("a".into()))),
        ];
        let mut writer = Writer::create(&path).unwrap();
        writer.start(Summary { id: 7, key_count: 2 }).unwrap();
        items.iter().cloned().for_each(|(key, value, lifetime)| writer.add(key, value, lifetime).unwrap());
        writer.finish().unwrap();
        assert_eq!(Reader::open(&path).unwrap().next().unwrap(), Some(items));

        let whole = fs::read(&path).unwrap();
        let flipped = |bit: usize| {
            let mut bytes = whole.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            bytes
        };
        let cuts = (0..whole.len()).map(|length| whole[..length].to_vec());
        for bytes in cuts.chain((0..whole.len() * 8).map(flipped)).chain([[&whole[..], b"x"].concat()]) {
            fs::write(&path, &bytes).unwrap();
            assert!(Reader::open(&path).is_err(), "{bytes:?}");
        }
    }
}
