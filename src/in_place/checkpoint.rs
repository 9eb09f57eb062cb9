//! What an unfinished in-place sort keeps on disk to go on from. `docs/in-place.md` describes it.
//!
//! The types here are a stored format: their fields, in their order, are its bytes.

use crc_fast::CrcAlgorithm::Crc64Nvme;
use serde::{Deserialize, Serialize};

use crate::error::{Result, SortfsError};
use crate::ingest::head::LayoutWitness;
use crate::sort::splitters::Splitters;

const MAGIC: &[u8; 16] = b"sortfs in place\n";
const FORMAT: u32 = 1;

/// The start of a file, known by its length and its CRC-64.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FilePrefix {
    pub length: u64,
    pub checksum: u64,
}

impl FilePrefix {
    /// The prefix that `bytes` extend this one to.
    pub fn followed_by(self, bytes: &[u8]) -> Self {
        let length = bytes.len() as u64;
        let checksum = crc_fast::checksum(Crc64Nvme, bytes);
        let checksum = crc_fast::checksum_combine(Crc64Nvme, self.checksum, checksum, length);
        Self { length: self.length + length, checksum }
    }
}

/// A file of unsorted records that are neighbours in the sorted order.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Bucket {
    /// Names the bucket's file. Number 0 is the user's file, before it is taken apart.
    pub number: u64,
    /// How many splits its records have been through. Each split reverses their order.
    pub depth: u32,
    /// The part of the file that counts. More may follow, left by a step that was not committed.
    pub contents: FilePrefix,
}

impl Bucket {
    /// Whether the bucket is the user's file.
    pub fn is_original(&self) -> bool {
        self.number == 0
    }

    /// Whether its records lie in the opposite of their input order.
    pub fn is_reversed(&self) -> bool {
        self.depth % 2 == 1
    }

    /// A number that grows with the input order, for the record at `offset`.
    pub fn position(&self, offset: u64) -> u64 {
        if self.is_reversed() { !offset } else { offset }
    }
}

/// The split of one bucket into new ones.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BucketSplit {
    pub splitters: Splitters,
    /// One for each part, in order.
    pub buckets: Vec<Bucket>,
    /// The length of the source before its last chunk was moved. A crash may leave it so long.
    pub former_length: u64,
}

/// The options of a sort, as far as they decide its result.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ResultOptions {
    /// The framing and the keys.
    pub codec_identity: String,
    /// The length of the header.
    pub header_bytes: u64,
    pub unique: bool,
    pub limit: Option<u64>,
}

/// The whole state of a sort between two steps.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Checkpoint {
    /// Counts the commits, and so tells the newer of the two slots.
    pub sequence: u64,
    pub options: ResultOptions,
    /// The seed of a random order, which a later run must take over.
    pub seed: u64,
    pub witness: LayoutWitness,
    /// The start of the user's file that is final, and the number of records in it.
    pub sorted: FilePrefix,
    pub records: u64,
    /// The buckets that are still to do, the one with the least keys last.
    pub pending: Vec<Bucket>,
    /// The split of the last pending bucket, once it has begun.
    pub split: Option<BucketSplit>,
    /// The number of the next new bucket.
    pub next_number: u64,
}

impl Checkpoint {
    /// All buckets that hold records, the user's file aside.
    pub fn buckets(&self) -> impl Iterator<Item = &Bucket> {
        let all = self.pending.iter().chain(self.split.iter().flat_map(|split| &split.buckets));
        all.filter(|bucket| !bucket.is_original() && bucket.contents.length > 0)
    }

    /// The bytes to store.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let body =
            postcard::to_stdvec(self).map_err(|error| SortfsError::Internal(error.to_string()))?;
        Ok(wrap_in_envelope(FORMAT, &body))
    }

    /// The checkpoint at the start of the file `name`, or `None` if it is torn or damaged.
    pub fn decode(name: &str, bytes: &[u8]) -> Result<Option<Self>> {
        match open_envelope(bytes) {
            Some((FORMAT, body)) => Ok(postcard::from_bytes(body).ok()),
            Some((format, _)) => Err(SortfsError::Invalid(format!(
                "{name} has format {format}, and this sortfs knows only format {FORMAT}; finish \
                 the sort with the version that began it"
            ))),
            None => Ok(None),
        }
    }
}

/// Adds the magic, the format, the length and a checksum to `body`. This envelope is the same in
/// every format, so that any release can tell a newer checkpoint from a torn one.
pub fn wrap_in_envelope(format: u32, body: &[u8]) -> Vec<u8> {
    let length = (body.len() as u64).to_le_bytes();
    let mut bytes = [&MAGIC[..], &format.to_le_bytes(), &length, body].concat();
    bytes.extend(crc_fast::checksum(Crc64Nvme, &bytes).to_le_bytes());
    bytes
}

/// The format and the body, if the envelope is whole.
fn open_envelope(bytes: &[u8]) -> Option<(u32, &[u8])> {
    let (format, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
    let (length, rest) = rest.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u64::from_le_bytes(*length).try_into().ok()?)?;
    let checksum = crc_fast::checksum(Crc64Nvme, &bytes[..bytes.len() - rest.len()]);
    rest.starts_with(&checksum.to_le_bytes()).then_some((u32::from_le_bytes(*format), body))
}
