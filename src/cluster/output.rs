//! A rank's output: a file of its own, or its stretch of one that all ranks write.
//!
//! It is written under a hidden name, which a rerun takes over, and renamed once every rank has
//! synced. Older parts are all removed before any new one is named, so a job that dies at that
//! moment leaves parts missing, but never parts of two sorts.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crc_fast::CrcAlgorithm::Crc64Nvme;

use super::args::{is_per_rank, path_for_rank};
use super::peers::Peers;
use super::print_message;
use crate::error::{Result, SortfsError, WithPath};
use crate::ingest::Compression;
use crate::sort::MultiwayMerge;
use crate::sys::write_behind::WriteBehind;

/// The longest name that leaves room for a prefix and a suffix.
const LONGEST_NAME: usize = 230;

/// An output that is not yet whole. Dropped unpublished, it leaves nothing behind.
pub struct RankOutput {
    path: PathBuf,
    draft: PathBuf,
    pub shared: bool,
    /// This rank makes and names the file.
    owned: bool,
}

impl RankOutput {
    /// Makes sure, before any work is done, that the output can be written and is no rank's input.
    pub fn prepare(pattern: &Path, input: &Path, peers: &Peers) -> Result<Self> {
        let given = path_for_rank(pattern, peers.rank);
        let refuse = |why: &str| Err(SortfsError::Invalid(format!("{}: {why}", given.display())));
        let path = fs::canonicalize(&given).or_else(|_| std::path::absolute(&given)).at(&given)?;
        let old = fs::metadata(&path).ok();
        let Some(name) = path.file_name().filter(|_| old.as_ref().is_none_or(|old| old.is_file()))
        else {
            return refuse("an output must be a regular file");
        };
        if Compression::from_name(given.as_os_str().as_bytes()).1.is_some() {
            return refuse("the output is not compressed; give it a name that does not say so");
        }
        let draft = path.with_file_name(draft_name(name.as_bytes()));
        let identity = |path: &Path| {
            fs::metadata(path).ok().map(|file| (peers.network.host(), file.dev(), file.ino()))
        };
        let inputs = peers.all_gather(&identity(input))?;
        if [&path, &draft]
            .map(|path| identity(path))
            .iter()
            .any(|own| own.is_some() && inputs.contains(own))
        {
            return refuse("it is also an input, and inputs stay untouched; name another output");
        }
        let shared = !is_per_rank(pattern);
        let next = path_for_rank(pattern, peers.ranks);
        if !shared && peers.rank == 0 && next.exists() {
            print_message(&format!(
                "warning: {} is left from a job with more ranks",
                next.display()
            ));
        }
        peers.barrier()?;
        let output = Self { path, draft, shared, owned: !shared || peers.rank == 0 };
        if output.owned {
            remove(&output.draft)?;
            let file = File::create_new(&output.draft).at(&given)?;
            old.map_or(Ok(()), |old| file.set_permissions(old.permissions())).at(&given)?;
        }
        peers.barrier()?;
        output.open().map(|_| output)
    }

    fn open(&self) -> Result<File> {
        File::options().write(true).open(&self.draft).map_err(|error| match error.kind() {
            ErrorKind::NotFound if !self.owned => SortfsError::Invalid(format!(
                "{} is not on a disk that this rank shares with rank 0; put it on one, or write \
                 {{rank}} in --output to give each rank its own",
                self.path.display()
            )),
            _ => SortfsError::io(&self.path, error),
        })
    }

    /// Writes `top`, and this rank's part of the first `limit` records. Returns the bytes written.
    pub fn write(
        &self,
        peers: &Peers,
        top: &[u8],
        merge: &Arc<MultiwayMerge>,
        limit: Option<u64>,
    ) -> Result<u64> {
        let (mut quota, mut extent, mut start) = (None, None, 0);
        if let Some(limit) = limit {
            let (records, bytes) = measure(merge, Some(limit))?;
            let before: u64 = peers.all_gather(&records)?[..peers.rank].iter().sum();
            quota = Some(limit.saturating_sub(before));
            extent = (before + records <= limit).then_some(bytes);
        }
        if self.shared {
            let bytes = extent.map_or_else(|| measure(merge, quota).map(|(_, bytes)| bytes), Ok)?;
            let lengths = peers.all_gather(&(top.len() as u64 + bytes))?;
            start = lengths[..peers.rank].iter().sum();
            // With the length set first, no client of a network filesystem takes its own stretch
            // for the end of the file.
            if self.owned {
                self.open()?.set_len(lengths.iter().sum()).at(&self.path)?;
            }
            peers.barrier()?;
        }
        let mut file = WriteBehind::new(self.open()?, start);
        file.append(top).at(&self.path)?;
        merge.for_each(quota, |piece| file.append(piece).at(&self.path))?;
        file.finish().at(&self.path)
    }

    /// Gives the output its name, once all ranks have written theirs.
    pub fn publish(self, peers: &Peers) -> Result<()> {
        let directory = self.path.parent().unwrap_or(&self.path);
        let sync_names = || File::open(directory).and_then(|open| open.sync_all()).at(directory);
        peers.barrier()?;
        if !self.shared {
            remove(&self.path).and_then(|()| sync_names())?;
        }
        peers.barrier()?;
        if self.owned {
            fs::rename(&self.draft, &self.path).at(&self.path).and_then(|()| sync_names())?;
        }
        Ok(())
    }
}

impl Drop for RankOutput {
    fn drop(&mut self) {
        if self.owned {
            let _ = fs::remove_file(&self.draft);
        }
    }
}

fn draft_name(name: &[u8]) -> OsString {
    let digest = format!("{:016x}", crc_fast::checksum(Crc64Nvme, name));
    let stem = if name.len() > LONGEST_NAME { digest.as_bytes() } else { name };
    OsString::from_vec([b".", stem, b".sortfs-draft"].concat())
}

fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome.at(path),
    }
}

/// The records and the bytes that `merge` gives within `limit`. Where some are dropped, only
/// merging can tell.
fn measure(merge: &Arc<MultiwayMerge>, limit: Option<u64>) -> Result<(u64, u64)> {
    let all: u64 = merge.chains.iter().map(|chain| chain.records).sum();
    if !merge.unique && limit.is_none_or(|limit| all <= limit) {
        return Ok((all, merge.demand.bytes));
    }
    let (mut records, mut bytes) = (0, 0);
    merge.for_each(limit, |piece| {
        (records, bytes) = (records + piece.records as u64, bytes + piece.len() as u64);
        Ok(())
    })?;
    Ok((records, bytes))
}
