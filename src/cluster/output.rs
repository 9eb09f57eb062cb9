//! A rank's output: a file of its own, or its stretch of one that all ranks write.
//!
//! The output is written as a hidden draft, which a rerun takes over, and is renamed once every rank
//! has synced. Older parts are all removed before any new one is named, so a job that dies at that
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
use super::input::RankInput;
use super::messages::print_message;
use super::peers::Peers;
use crate::error::{Result, SortfsError, WithPath};
use crate::file_type::Compression;
use crate::ingest::OutputFrame;
use crate::ingest::why_irreplaceable;
use crate::layout::format_of;
use crate::manifest::RecordFormat;
use crate::sort::MultiwayMerge;
use crate::sys::write_behind::WriteBehind;

/// The longest name that leaves room for a prefix and a suffix.
const LONGEST_NAME: usize = 230;

/// An output that is not yet whole. Dropped unpublished, it leaves nothing behind.
pub struct RankOutput {
    path: PathBuf,
    draft: PathBuf,
    /// Whether all ranks write this one file.
    is_shared: bool,
    /// Whether this rank creates and renames the draft.
    is_owner: bool,
}

impl RankOutput {
    /// Creates the draft, once it is known that the output destroys nothing. All ranks call it
    /// together, before any work is done.
    pub fn prepare(pattern: &Path, input: &RankInput, peers: &Peers) -> Result<Self> {
        let given = path_for_rank(pattern, peers.rank);
        let refuse = |why: &str| Err(SortfsError::Invalid(format!("{}: {why}", given.display())));
        let path = fs::canonicalize(&given).or_else(|_| std::path::absolute(&given)).at(&given)?;
        let old = fs::metadata(&path).ok();
        let is_regular = old.as_ref().is_none_or(|old| old.is_file());
        let Some(name) = path.file_name().filter(|_| is_regular) else {
            return refuse("an output must be a regular file");
        };
        let given_bytes = given.as_os_str().as_bytes();
        if Compression::required_by_name(given_bytes).is_some() {
            return refuse("the output is not compressed; give it a name that does not say so");
        }
        let draft = path.with_file_name(draft_name(name.as_bytes()));
        let is_shared = !is_per_rank(pattern);
        let is_owner = !is_shared || peers.rank == 0;

        let identity = |path: &Path| {
            fs::metadata(path).ok().map(|file| (peers.network.host(), file.dev(), file.ino()))
        };
        let inputs = peers.all_gather(&identity(&input.path))?;
        let is_input = |path| identity(path).is_some_and(|own| inputs.contains(&Some(own)));
        // Only the owner may look for the draft before it exists. An NFS client remembers that a
        // name was missing, for up to a minute after another machine has created it.
        if is_input(&path) || is_owner && is_input(&draft) {
            return refuse("it is also an input, and inputs stay untouched; name another output");
        }
        // On a shared disk, the file may be the input of a rank on another machine.
        if let Some(what) = irreplaceable_contents(&path, input)? {
            return refuse(&format!("it is {what}; remove it, or name another output"));
        }
        if peers.rank == 0 {
            warn_about_names(pattern, peers.ranks);
        }
        peers.barrier()?;
        let output = Self { path, draft, is_shared, is_owner };
        if is_owner {
            remove(&output.draft)?;
            let file = File::create_new(&output.draft).at(&given)?;
            old.map_or(Ok(()), |old| file.set_permissions(old.permissions())).at(&given)?;
        }
        peers.barrier()?;
        output.open_draft()?;
        Ok(output)
    }

    pub fn is_shared(&self) -> bool {
        self.is_shared
    }

    fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    fn open_draft(&self) -> Result<File> {
        // Opening a directory makes an NFS client check it with the server, and so forget what an
        // earlier job left in its cache of names. If that fails, the draft may open all the same.
        let _ = File::open(self.directory());
        File::options().write(true).open(&self.draft).map_err(|error| match error.kind() {
            ErrorKind::NotFound if !self.is_owner => SortfsError::Invalid(format!(
                "{} is not on a disk that this rank shares with rank 0; put it on one, or write \
                 {{rank}} in --output to give each rank its own",
                self.path.display()
            )),
            _ => SortfsError::io(&self.path, error),
        })
    }

    /// Writes this rank's part of `frame` and of the job's first `limit` records. Returns the bytes
    /// that it wrote. All ranks call it together.
    pub fn write(
        &self,
        peers: &Peers,
        frame: OutputFrame,
        repeats_header: bool,
        merge: &Arc<MultiwayMerge>,
        limit: Option<u64>,
    ) -> Result<u64> {
        let mut own_limit = None;
        // The length of this rank's records, if counting them for the limit has shown it.
        let mut known_bytes = None;
        if let Some(limit) = limit {
            let size = measure(merge, Some(limit))?;
            let records_before: u64 = peers.all_gather(&size.records)?[..peers.rank].iter().sum();
            own_limit = Some(limit.saturating_sub(records_before));
            known_bytes = (records_before + size.records <= limit).then_some(size.bytes);
        }
        let has_records = !merge.chains.is_empty() && own_limit != Some(0);
        let frame = own_frame(peers, frame, repeats_header, has_records)?;
        let mut start = 0;
        if self.is_shared {
            let bytes = match known_bytes {
                Some(bytes) => bytes,
                None => measure(merge, own_limit)?.bytes,
            };
            let lengths =
                peers.all_gather(&((frame.header.len() + frame.footer.len()) as u64 + bytes))?;
            start = lengths[..peers.rank].iter().sum();
            // With the length set first, no client of a network filesystem takes its own stretch
            // for the end of the file.
            if self.is_owner {
                self.open_draft()?.set_len(lengths.iter().sum()).at(&self.path)?;
            }
            peers.barrier()?;
        }
        let mut file = WriteBehind::new(self.open_draft()?, start);
        frame.write_around(merge, own_limit, |bytes| file.append(bytes).at(&self.path))?;
        let written = file.finish().at(&self.path)?;
        // The length that was set included the comma that the last element has lost.
        if self.is_shared && frame.array_codec.is_some() {
            let file = self.open_draft()?;
            file.set_len(start + written).and_then(|()| file.sync_all()).at(&self.path)?;
        }
        Ok(written)
    }

    /// Gives the output its name, once all ranks have written theirs.
    pub fn publish(self, peers: &Peers) -> Result<()> {
        let directory = self.directory();
        let sync_directory =
            || File::open(directory).and_then(|open| open.sync_all()).at(directory);
        peers.barrier()?;
        // A shared output is replaced by the rename, in one step.
        if !self.is_shared {
            remove(&self.path).and_then(|()| sync_directory())?;
        }
        peers.barrier()?;
        if self.is_owner {
            fs::rename(&self.draft, &self.path).at(&self.path).and_then(|()| sync_directory())?;
        }
        Ok(())
    }
}

impl Drop for RankOutput {
    fn drop(&mut self) {
        if self.is_owner {
            let _ = fs::remove_file(&self.draft);
        }
    }
}

/// The part of `frame` that this rank writes. The first rank has the header, and the last that has
/// records has the footer. If `repeats_header`, each part is a table or a JSON array of its own.
fn own_frame(
    peers: &Peers,
    mut frame: OutputFrame,
    repeats_header: bool,
    has_records: bool,
) -> Result<OutputFrame> {
    if peers.rank > 0 && !repeats_header {
        frame.header = Arc::default();
    }
    let is_whole_array = repeats_header && frame.array_codec.is_some();
    if !frame.footer.is_empty() && !is_whole_array {
        let last_rank = peers.all_gather(&has_records)?.iter().rposition(|&has| has).unwrap_or(0);
        if peers.rank != last_rank {
            frame.footer.clear();
            frame.array_codec = None;
        }
    }
    Ok(frame)
}

/// What the file at `path` is, if sorted records of `input` must not replace it.
fn irreplaceable_contents(path: &Path, input: &RankInput) -> Result<Option<String>> {
    let Ok(file) = File::open(path) else { return Ok(None) };
    // An earlier result has the input's format whatever its own name is, and is not compressed.
    let name = String::from_utf8_lossy(Compression::strip_suffix(input.name.as_bytes()));
    // The result for a JSON array is a JSON document, which a rerun must be able to replace.
    let mut spec = input.spec.clone();
    spec.format =
        spec.format.or(Some(format_of(&spec, &name)).filter(|it| *it == RecordFormat::Json));
    why_irreplaceable(input.job, &spec, &name, file)
}

fn warn_about_names(pattern: &Path, ranks: usize) {
    if let Some(compression) = Compression::suggested_by_name(pattern.as_os_str().as_bytes()) {
        print_message(&format!(
            "warning: {} is written plain, though its name says {}",
            pattern.display(),
            compression.name()
        ));
    }
    let next_part = path_for_rank(pattern, ranks);
    if is_per_rank(pattern) && next_part.exists() {
        let next_part = next_part.display();
        print_message(&format!("warning: {next_part} is left from a job with more ranks"));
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

/// How much a merge gives.
#[derive(Default)]
struct OutputSize {
    records: u64,
    bytes: u64,
}

/// What `merge` gives within `limit`. Where records are dropped, only merging can tell.
fn measure(merge: &Arc<MultiwayMerge>, limit: Option<u64>) -> Result<OutputSize> {
    let records: u64 = merge.chains.iter().map(|chain| chain.records).sum();
    if merge.aggregation.is_none() && limit.is_none_or(|limit| records <= limit) {
        return Ok(OutputSize { records, bytes: merge.demand.bytes });
    }
    let mut size = OutputSize::default();
    merge.for_each(limit, |piece| {
        size.records += piece.records as u64;
        size.bytes += piece.len() as u64;
        Ok(())
    })?;
    Ok(size)
}
