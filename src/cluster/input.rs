//! A rank's share of the input: where it begins and ends, and a sample of its keys.
//!
//! In one shared file, only a read from the top can tell where a record ends: a line end may be
//! quoted, and a length may be data. So each rank guesses its start and scans from there, all at
//! once. A guess is right if the rank before it ends there, and a rank that was wrong scans again.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::args::{is_per_rank, path_for_rank};
use super::peers::Peers;
use super::print_message;
use crate::error::{Result, SortfsError, WithPath};
use crate::ingest::head::LayoutWitness;
use crate::ingest::{ChunkReader, Compression, RecordChunk};
use crate::layout::FileLayout;
use crate::manifest::{RecordFormat, SortSpec};
use crate::sort::splitters::{KeySample, SplitterCandidate, Splitters};
use crate::sort::{SortJob, partition};

/// The records that each rank samples. A part's size then errs by about one percent.
const SAMPLES: usize = 16 << 10;

/// The bytes that a scan reads at a time.
const SCAN_BYTES: usize = 256 << 10;

/// The file that a rank reads.
pub struct RankInput {
    pub path: PathBuf,
    name: String,
    size: u64,
    shared: bool,
    compression: Option<Compression>,
    rank: u64,
}

/// The records that one rank reads.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct InputShare {
    /// Their offsets in the file, after decompression.
    pub start: u64,
    pub end: u64,
    pub records: u64,
    /// The line ends in them, and before them.
    lines: u64,
    lines_before: u64,
}

impl RankInput {
    /// The file that `pattern` names for `rank`.
    pub fn find(pattern: &Path, rank: usize) -> Result<Self> {
        let path = path_for_rank(pattern, rank);
        let (name, metadata) = (path.display().to_string(), fs::metadata(&path).at(&path)?);
        if !metadata.is_file() {
            return Err(SortfsError::Invalid(format!(
                "{name}: an input is read twice, so it must be a regular file"
            )));
        }
        let (shared, compression) =
            (!is_per_rank(pattern), Compression::from_name(name.as_bytes()).1);
        Ok(Self { path, name, size: metadata.len(), shared, compression, rank: rank as u64 })
    }

    /// The name and the layout of every rank's input. Each may spell its keys in its own way.
    pub fn layouts(
        &self,
        job: &SortJob,
        spec: &SortSpec,
        peers: &Peers,
    ) -> Result<Vec<(String, FileLayout)>> {
        let (layout, own) = LayoutWitness::of(job, spec, &self.name, &mut self.reader(job, 0)?)?;
        for warning in layout.warnings.iter().filter(|_| !self.shared || self.rank == 0) {
            print_message(&format!("{}: warning: {warning}", self.name));
        }
        if !self.shared {
            return peers
                .all_gather_map(&own, |theirs| Ok((theirs.name().into(), theirs.layout(spec)?)));
        }
        let own = (self.size, own);
        peers.all_gather_map(&own, |theirs| match theirs == own {
            true => Ok((self.name.clone(), layout.clone())),
            false => Err(SortfsError::Invalid(format!(
                "{} is not the same file on all ranks; put it on a shared disk, or write {{rank}} \
                 in --input to give each rank its own",
                self.name
            ))),
        })
    }

    /// A number for the record at `offset` that grows with the order of the inputs in rank order.
    pub fn position(&self, offset: u64) -> u64 {
        self.rank << 48 | offset
    }

    /// The records of `share`, in chunks of `size`.
    pub fn chunks<'a>(
        &'a self,
        job: &'a SortJob,
        layout: &'a FileLayout,
        share: InputShare,
        size: usize,
    ) -> Result<ChunkReader<'a, impl Read>> {
        let reader = self.reader(job, share.start)?.take(share.end - share.start);
        let origin = (share.start, share.lines_before);
        Ok(ChunkReader::new(job, &self.name, &*layout.codec, reader, size, origin))
    }

    fn reader(&self, job: &SortJob, start: u64) -> Result<Box<dyn Read>> {
        let open = || -> io::Result<Box<dyn Read>> {
            let mut file = File::open(&self.path)?;
            let Some(compression) = self.compression else {
                file.seek(SeekFrom::Start(start))?;
                return Ok(Box::new(file.take(self.size.saturating_sub(start))));
            };
            let mut decoder =
                compression.decode(&self.name, file, job.engine.budget.bytes() / 8)?;
            io::copy(&mut decoder.by_ref().take(start), &mut io::sink())?;
            Ok(Box::new(decoder))
        };
        open().at(&self.path)
    }

    /// Finds this rank's share, and samples it.
    pub fn find_share(
        &self,
        job: &SortJob,
        spec: &SortSpec,
        layout: &FileLayout,
        peers: &Peers,
    ) -> Result<(InputShare, KeySample)> {
        let (top, first_line) = (layout.records_offset as u64, layout.header_lines);
        // A compressed file can be read only from its start, so the first rank takes all of it.
        match (self.shared, self.compression, self.rank) {
            (true, None, _) => {}
            (true, Some(_), 1..) => return Ok((InputShare::default(), self.empty_sample(job, 0))),
            _ => return self.scan(job, layout, (top, first_line), u64::MAX),
        }
        // Two bytes hold a UTF-16 unit. Where records have lengths, there is nothing to guess by.
        let unit = match layout.detected.get("format").and_then(|format| format.as_str()) {
            Some(format) if format == RecordFormat::Prefixed.name() => None,
            Some(format) if format == RecordFormat::Fixed.name() => spec.record_size,
            _ => Some(2),
        };
        let mark = |rank: usize| {
            let even =
                u128::from(self.size.saturating_sub(top)) * rank as u128 / peers.ranks as u128;
            let aligned = top + even as u64 - even as u64 % unit.unwrap_or(1) as u64;
            if rank == peers.ranks { u64::MAX } else { aligned }
        };
        let (own_mark, stop) = (mark(peers.rank), mark(peers.rank + 1));
        // What fails from a guessed start may be no fault of the file's.
        let mut scanned = match peers.rank {
            0 => Some(self.scan(job, layout, (top, first_line), stop)?),
            _ => unit.and_then(|_| {
                let start = self.first_record_end(job, layout, own_mark).ok()?;
                self.scan(job, layout, (start, 0), stop).ok()
            }),
        };
        loop {
            let shares = peers.all_gather(&scanned.as_ref().map(|(share, _)| *share))?;
            let (mut origins, mut next) = (Vec::new(), (top, first_line));
            for share in shares.iter().map_while(Option::as_ref) {
                if share.start != next.0 {
                    break;
                }
                origins.push(next);
                next = (share.end, next.1 + share.lines);
            }
            if let Some((share, sample)) = scanned.take_if(|_| origins.len() == peers.ranks) {
                return Ok((InputShare { lines_before: origins[peers.rank].1, ..share }, sample));
            }
            if origins.len() == peers.rank {
                drop(scanned);
                scanned = Some(self.scan(job, layout, next, stop)?);
            }
        }
    }

    /// The end of the first record, if one began at `offset`.
    fn first_record_end(&self, job: &SortJob, layout: &FileLayout, offset: u64) -> Result<u64> {
        let rest = InputShare { start: offset, end: u64::MAX, ..InputShare::default() };
        let mut chunks = self.chunks(job, layout, rest, SCAN_BYTES)?;
        let first = chunks
            .next()?
            .map(|chunk| record_end_after(layout, chunk.records, 0).min(chunk.length));
        Ok(offset + first.unwrap_or(0) as u64)
    }

    fn empty_sample(&self, job: &SortJob, bytes: u64) -> KeySample {
        KeySample::new(SAMPLES, bytes, job.engine.budget.bytes() / 4, self.rank)
    }

    /// Samples from `start`, which follows so many line ends, to the first record end after `stop`.
    fn scan(
        &self,
        job: &SortJob,
        layout: &FileLayout,
        (start, lines_before): (u64, u64),
        stop: u64,
    ) -> Result<(InputShare, KeySample)> {
        let mut share = InputShare { start, end: start, lines_before, ..InputShare::default() };
        let mut sample = self.empty_sample(job, stop.min(self.size).saturating_sub(start));
        let mut chunks =
            self.chunks(job, layout, InputShare { end: u64::MAX, ..share }, SCAN_BYTES)?;
        while share.end <= stop
            && let Some(RecordChunk { mut records, length, offset }) = chunks.next()?
        {
            if offset + length as u64 > stop {
                records = &records[..record_end_after(layout, records, (stop - offset) as usize)];
            }
            let position = |at| self.position(offset + at as u64);
            let count = partition::sample_records(&*layout.codec, records, position, &mut sample);
            share.records += count;
            share.lines += layout.codec.count_lines(records, count as usize).unwrap_or(0);
            share.end += records.len().min(length) as u64;
        }
        Ok((share, sample))
    }
}

/// The first end of a record in `records` that is after the offset `mark`.
fn record_end_after(layout: &FileLayout, records: &[u8], mark: usize) -> usize {
    let mut end = records.len();
    partition::each_record(&*layout.codec, records, |record| {
        if record.contains(&mark) {
            end = record.end;
        }
    });
    end
}

/// Chooses the splitters on rank 0, from all samples. `budget` is the least of any rank.
pub fn choose_splitters(
    job: &SortJob,
    peers: &Peers,
    sample: KeySample,
    budget: usize,
) -> Result<Splitters> {
    let (memory, mut splitters) = (budget / 2, Splitters::default());
    let candidates = sample.into_candidates(memory / peers.ranks);
    let mut all = KeySample::new(SAMPLES * peers.ranks, 0, memory, 0);
    peers.send_to(
        Some(&candidates),
        |to| to == 0,
        |_, theirs: Vec<SplitterCandidate>| {
            theirs.into_iter().for_each(|candidate| all.adopt(candidate));
            Ok(())
        },
    )?;
    let chosen = (peers.rank == 0).then(|| all.splitters(peers.ranks, job.unique));
    peers.send_to(
        chosen.as_ref(),
        |_| true,
        |_, chosen| {
            splitters = chosen;
            Ok(())
        },
    )?;
    Ok(splitters)
}
