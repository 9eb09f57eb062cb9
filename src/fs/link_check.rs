//! Tells whether a linked file still begins with the bytes that a sort has read.
//!
//! The first of these that applies decides:
//!
//! 1. The file has the same inode, size and times, and the machine has not restarted. Nothing is
//!    read. A power cut can leave a file's times and its contents of different ages, so after a
//!    restart the times prove nothing.
//! 2. Under `recheck = "spot"`, the file has grown or has the same time of modification. Some
//!    samples are read.
//! 3. All the bytes are read, and their checksum is compared.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;

use crc_fast::{CrcAlgorithm, Digest};
use serde::{Deserialize, Serialize};

use super::link::OpenTarget;
use super::signature::signature;
use crate::error::{Result, WithPath};
use crate::manifest::LinkRecheck;
use crate::sys::parallel_read::FileRangeReader;

const ALGORITHM: CrcAlgorithm = CrcAlgorithm::Crc64Nvme;

/// How much is read at a time where bytes are only checksummed.
const CHECKSUM_READ_BYTES: usize = 256 << 10;

/// A spot check reads so many samples of this length, evenly spread from the first byte to the last.
const SPOT_COUNT: u64 = 64;
const SPOT_BYTES: u64 = 4 << 10;

/// The bytes of a linked file that a sort has read.
#[derive(Clone, Serialize, Deserialize)]
pub struct SortedPrefix {
    /// A hash of the file's path. Runs that are only indexes read from there.
    path: u64,
    /// The number of the bytes.
    pub length: u64,
    checksum: u64,
    /// A hash of the file's stamp and of the boot, unless the stamp was racy.
    stamp: Option<u64>,
    spots: Option<SpotSample>,
}

/// What a file was like when it was sampled, which was before it was sorted.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct SpotSample {
    size: u64,
    modified: i64,
    checksum: u64,
}

/// The checksum of a file from its start, as far as the file has been read or is trusted.
pub struct PrefixChecksum<'a> {
    file: &'a OpenTarget,
    stamp: Option<u64>,
    spots: Option<SpotSample>,
    trusted_length: Cell<u64>,
    trusted_checksum: Cell<u64>,
    /// Of the bytes after the trusted ones.
    digest: RefCell<Digest>,
}

impl<'a> PrefixChecksum<'a> {
    /// The checksum of none of `file`, during the `boot` of this name.
    pub fn new(file: &'a OpenTarget, recheck: LinkRecheck, boot: Option<&str>) -> Result<Self> {
        let target = file.target();
        let mut spots = None;
        if recheck == LinkRecheck::Spot {
            let checksum = checksum_of_spots(file, target.size)?;
            spots = Some(SpotSample { size: target.size, modified: target.modified, checksum });
        }
        Ok(Self {
            file,
            stamp: boot.filter(|_| !target.is_racy).map(|boot| signature((target.stamp(), boot))),
            spots,
            trusted_length: Cell::new(0),
            trusted_checksum: Cell::new(0),
            digest: RefCell::new(Digest::new(ALGORITHM)),
        })
    }

    /// The number of bytes that the checksum covers.
    fn length(&self) -> u64 {
        self.trusted_length.get() + self.digest.borrow().get_amount()
    }

    /// Begins again after the first `length` bytes, which have this `checksum`.
    fn restart(&self, length: u64, checksum: u64) {
        self.trusted_length.set(length);
        self.trusted_checksum.set(checksum);
        self.digest.replace(Digest::new(ALGORITHM));
    }

    /// Forgets all that was read.
    pub fn reset(&self) {
        self.restart(0, 0);
    }

    /// A reader of `range` that carries the checksum on over whatever is new to it.
    pub fn reader(&self, range: Range<u64>) -> ChecksummingReader<'_> {
        ChecksummingReader { reader: self.file.reader(range), checksum: self }
    }

    /// Reads whatever the checksum does not yet cover of the first `length` bytes.
    pub fn advance_to(&self, length: u64) -> Result<()> {
        let rest = self.reader(self.length()..length);
        let mut rest = io::BufReader::with_capacity(CHECKSUM_READ_BYTES, rest);
        io::copy(&mut rest, &mut io::sink()).at(&self.file.target().path)?;
        Ok(())
    }

    /// Describes the bytes that the checksum covers.
    pub fn prefix(&self) -> SortedPrefix {
        let digest = self.digest.borrow();
        let mut checksum = self.trusted_checksum.get();
        if let length @ 1.. = digest.get_amount() {
            checksum = crc_fast::checksum_combine(ALGORITHM, checksum, digest.finalize(), length);
        }
        let path = signature(&self.file.target().path);
        SortedPrefix { path, length: self.length(), checksum, stamp: self.stamp, spots: self.spots }
    }

    /// Whether the file, as it was opened, begins with the bytes that `expected` describes. If so
    /// the checksum then covers those bytes, and otherwise none.
    pub fn resume_after(&self, expected: &SortedPrefix) -> Result<bool> {
        let target = self.file.target();
        let is_untouched = self.stamp.is_some() && self.stamp == expected.stamp;
        let may_be_intact =
            expected.path == signature(&target.path) && expected.length <= target.size;
        // A file that was written to and has not grown was not appended to.
        let may_sample = |spots: &SpotSample| {
            target.size > spots.size
                || (target.size == spots.size && target.modified == spots.modified)
        };
        let spots = expected.spots.filter(may_sample);
        let is_intact = may_be_intact && (is_untouched || self.verify(expected, spots)?);
        if is_intact {
            self.restart(expected.length, expected.checksum);
        } else {
            self.reset();
        }
        Ok(is_intact)
    }

    /// Whether the file, which has grown since it was opened, still begins with the `sorted` bytes.
    pub fn survived_growth(&self, sorted: &SortedPrefix) -> Result<bool> {
        self.verify(sorted, sorted.spots)
    }

    /// Reads the `spots` if that is allowed, or else all that `expected` describes, and compares.
    fn verify(&self, expected: &SortedPrefix, spots: Option<SpotSample>) -> Result<bool> {
        let path = &self.file.target().path;
        if let Some(spots) = spots.filter(|_| self.spots.is_some()) {
            log::debug!("{path:?}: sampling the {} bytes that were sorted", expected.length);
            return Ok(checksum_of_spots(self.file, spots.size)? == spots.checksum);
        }
        log::debug!("{path:?}: reading the {} bytes that were sorted", expected.length);
        self.reset();
        self.advance_to(expected.length)?;
        let found = self.prefix();
        Ok(found.length == expected.length && found.checksum == expected.checksum)
    }
}

/// The checksum of the samples of the first `size` bytes of `file`.
fn checksum_of_spots(file: &OpenTarget, size: u64) -> Result<u64> {
    let last_start = u128::from(size.saturating_sub(SPOT_BYTES));
    let mut samples = Vec::new();
    for spot in 0..SPOT_COUNT {
        let start = (last_start * u128::from(spot) / u128::from(SPOT_COUNT - 1)) as u64;
        let mut sample = file.reader(start..size.min(start + SPOT_BYTES));
        sample.read_to_end(&mut samples).at(&file.target().path)?;
    }
    Ok(crc_fast::checksum(ALGORITHM, &samples))
}

/// Reads a range of a file, and adds what is new to a [`PrefixChecksum`].
pub struct ChecksummingReader<'a> {
    reader: FileRangeReader<&'a File>,
    checksum: &'a PrefixChecksum<'a>,
}

impl ChecksummingReader<'_> {
    /// Shares long reads among enough threads to keep up with so many `sorting_threads`.
    pub fn keeping_up_with(self, sorting_threads: usize) -> Self {
        Self { reader: self.reader.keeping_up_with(sorting_threads), ..self }
    }
}

impl Read for ChecksummingReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let start = self.reader.position();
        let count = self.reader.read(buffer)?;
        if let Some(covered) = self.checksum.length().checked_sub(start)
            && let Some(new) = buffer[..count].get(covered as usize..)
        {
            self.checksum.digest.borrow_mut().update(new);
        }
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::link::LinkTarget;

    #[test]
    fn times_vouch_for_a_file_only_until_the_machine_restarts() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), "b\na\n").unwrap();
        let mut target = LinkTarget::find("link".as_ref(), file.path(), "/mount".as_ref()).unwrap();
        // One time in millions is round by chance.
        while target.is_racy {
            target = LinkTarget::find("link".as_ref(), file.path(), "/mount".as_ref()).unwrap();
        }
        let file = target.open().unwrap();
        let during = |boot| PrefixChecksum::new(&file, LinkRecheck::Full, boot).unwrap();
        let checksum = during(Some("first"));
        checksum.advance_to(4).unwrap();
        let same_bytes = checksum.prefix();
        // What a power cut can leave: other bytes under the same times.
        let other_bytes = SortedPrefix { checksum: !same_bytes.checksum, ..same_bytes.clone() };

        assert!(during(Some("first")).resume_after(&other_bytes).unwrap(), "the file was read");
        for boot in [Some("second"), None] {
            assert!(!during(boot).resume_after(&other_bytes).unwrap());
            assert!(during(boot).resume_after(&same_bytes).unwrap());
        }
    }
}
