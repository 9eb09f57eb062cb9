//! The file that a rank reads: one of its own, or one that all ranks share.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::args::{is_per_rank, path_for_rank};
use super::messages::print_message;
use super::peers::Peers;
use crate::error::{Result, SortfsError, WithPath};
use crate::ingest::head::LayoutWitness;
use crate::ingest::{ChunkOrigin, ChunkReader, InputOpener};
use crate::layout::FileLayout;
use crate::manifest::SortSpec;
use crate::sort::SortJob;

/// A record's position is its rank above this many bits of its offset.
const OFFSET_BITS: u32 = 48;

/// One rank's input file.
pub struct RankInput<'a> {
    pub job: &'a SortJob,
    pub spec: &'a SortSpec,
    pub path: PathBuf,
    /// The name for messages, whose ending tells the format.
    pub name: String,
    /// The file's length when the job began.
    pub size: u64,
    pub is_shared: bool,
    pub is_compressed: bool,
    rank: u64,
    warnings: Vec<String>,
}

/// The layout of some rank's input.
pub struct NamedLayout {
    pub name: String,
    pub layout: FileLayout,
}

impl<'a> RankInput<'a> {
    /// The file that `pattern` names for `rank`. Fails if it does not hold records.
    pub fn find(job: &'a SortJob, spec: &'a SortSpec, pattern: &Path, rank: usize) -> Result<Self> {
        let path = path_for_rank(pattern, rank);
        let name = path.display().to_string();
        let metadata = fs::metadata(&path).at(&path)?;
        if !metadata.is_file() {
            return Err(SortfsError::Invalid(format!(
                "{name}: an input is read twice, so it must be a regular file"
            )));
        }
        let opened = InputOpener::new(job, spec).open(&name, File::open(&path).at(&path)?)?;
        Ok(Self {
            job,
            spec,
            path,
            name: opened.name,
            size: metadata.len(),
            is_shared: !is_per_rank(pattern),
            is_compressed: opened.compression.is_some(),
            rank: rank as u64,
            warnings: opened.warnings,
        })
    }

    /// The layout of every rank's input. They can differ, since each file may spell its dates and
    /// numbers in its own way.
    pub fn layouts(&self, peers: &Peers) -> Result<Vec<NamedLayout>> {
        let Self { job, spec, name, .. } = self;
        let (layout, witness) = LayoutWitness::of(job, spec, name, &mut self.reader_from(0)?)?;
        if !self.is_shared || self.rank == 0 {
            for warning in self.warnings.iter().chain(&layout.warnings) {
                print_message(&format!("{name}: warning: {warning}"));
            }
        }
        if !self.is_shared {
            return peers.all_gather_map(&witness, |theirs| {
                Ok(NamedLayout { name: theirs.name().into(), layout: theirs.layout(spec)? })
            });
        }
        let fingerprint = (self.size, witness);
        peers.all_gather_map(&fingerprint, |theirs| match theirs == fingerprint {
            true => Ok(NamedLayout { name: name.clone(), layout: layout.clone() }),
            false => Err(SortfsError::Invalid(format!(
                "{name} is not the same file on all ranks; put it on a shared disk, or write \
                 {{rank}} in --input to give each rank its own"
            ))),
        })
    }

    /// A number for the record at `offset` that grows with the input order over all ranks. It lets
    /// splitters divide equal keys, and keep their order.
    pub fn position(&self, offset: u64) -> u64 {
        self.rank << OFFSET_BITS | offset
    }

    /// The records from `origin` on, in chunks of `chunk_bytes`.
    pub fn chunks(
        &'a self,
        layout: &'a FileLayout,
        origin: ChunkOrigin,
        chunk_bytes: usize,
    ) -> Result<ChunkReader<'a, impl Read>> {
        let reader = self.reader_from(origin.offset)?;
        Ok(ChunkReader::new(self.job, &self.name, layout, reader, chunk_bytes, origin))
    }

    /// The contents from the offset `start`, which counts bytes after decompression.
    fn reader_from(&self, start: u64) -> Result<Box<dyn Read + 'a>> {
        let mut file = File::open(&self.path).at(&self.path)?;
        if !self.is_compressed {
            file.seek(SeekFrom::Start(start)).at(&self.path)?;
            // What is appended meanwhile was not sampled, and is left out.
            return Ok(Box::new(file.take(self.size.saturating_sub(start))));
        }
        let opener = InputOpener::new(self.job, self.spec);
        let mut contents = opener.open(&self.path.display().to_string(), file)?.reader;
        io::copy(&mut contents.by_ref().take(start), &mut io::sink()).at(&self.path)?;
        Ok(Box::new(contents))
    }
}
