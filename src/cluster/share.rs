//! Finds a rank's share of the input, and samples its keys.
//!
//! In one shared file, only a read from the top can tell where a record ends: a line end may be
//! quoted, and a length may be data. So each rank guesses its start and scans from there, all at
//! once. A guess is right if the rank before ends there, and a rank that was wrong scans again.

use serde::{Deserialize, Serialize};

use super::input::RankInput;
use super::peers::Peers;
use crate::error::Result;
use crate::ingest::{ChunkOrigin, RecordChunk};
use crate::layout::FileLayout;
use crate::manifest::RecordFormat;
use crate::sort::partition;
use crate::sort::splitters::KeySample;

/// The records that each rank samples. A part's size then errs by about one percent.
pub const SAMPLES_PER_RANK: usize = 16 << 10;

/// The bytes that a scan reads at a time.
const SCAN_BYTES: usize = 256 << 10;

/// Stands for the end of a file, whose offset is not known if the file is compressed.
const END_OF_FILE: u64 = u64::MAX;

/// The records that one rank reads.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct InputShare {
    /// The offset of the first record, after decompression.
    pub start: u64,
    /// The offset after the last record.
    pub end: u64,
    pub records: u64,
    /// The line ends in the share.
    lines: u64,
    /// The line ends before the share.
    lines_before: u64,
}

impl InputShare {
    /// Where the share begins.
    pub fn origin(&self) -> ChunkOrigin {
        ChunkOrigin { offset: self.start, lines: self.lines_before }
    }
}

/// A share, and a sample of its keys.
pub struct SampledShare {
    pub share: InputShare,
    pub sample: KeySample,
    /// What stays below the input's records, if this rank is the one that reads the input's end.
    pub footer: Vec<u8>,
    /// About rows in or near the share that may not be data.
    pub warnings: Vec<String>,
}

/// Finds this rank's share of `input`. All ranks call it together.
pub fn find(input: &RankInput, layout: &FileLayout, peers: &Peers) -> Result<SampledShare> {
    let scanner = ShareScanner { input, layout, peers };
    if input.is_shared && !input.is_compressed {
        return scanner.divide_shared_file();
    }
    // A compressed file can be read only from its start, so the first rank takes all of it.
    if input.is_shared && peers.rank > 0 {
        return Ok(SampledShare {
            share: InputShare::default(),
            sample: scanner.empty_sample(0),
            footer: Vec::new(),
            warnings: Vec::new(),
        });
    }
    scanner.scan(scanner.first_record(), END_OF_FILE)
}

struct ShareScanner<'a> {
    input: &'a RankInput<'a>,
    layout: &'a FileLayout,
    peers: &'a Peers<'a>,
}

impl ShareScanner<'_> {
    fn first_record(&self) -> ChunkOrigin {
        ChunkOrigin { offset: self.layout.records_offset as u64, lines: self.layout.header_lines }
    }

    fn divide_shared_file(&self) -> Result<SampledShare> {
        let Peers { rank, ranks, .. } = *self.peers;
        let stop = self.even_division(rank + 1);
        let mut scanned = match rank {
            0 => Some(self.scan(self.first_record(), stop)?),
            _ => self.scan_from_guess(stop),
        };
        // Each round confirms at least one more rank.
        loop {
            let shares = self.peers.all_gather(&scanned.as_ref().map(|scanned| scanned.share))?;
            let mut confirmed = Vec::new();
            let mut next = self.first_record();
            for share in shares.iter().map_while(Option::as_ref) {
                if share.start != next.offset {
                    break;
                }
                confirmed.push(next);
                next = ChunkOrigin { offset: share.end, lines: next.lines + share.lines };
            }
            if let Some(mut scanned) = scanned.take_if(|_| confirmed.len() == ranks) {
                scanned.share.lines_before = confirmed[rank].lines;
                return Ok(scanned);
            }
            if confirmed.len() == rank {
                log::debug!(
                    "rank {rank} scans its share from the confirmed offset {}",
                    next.offset
                );
                // The old sample goes first, so that two are never in memory.
                drop(scanned);
                scanned = Some(self.scan(next, stop)?);
            }
        }
    }

    /// The number that the offset of every record is a multiple of, counted from the first record.
    /// `None` for records with lengths, which give nothing to guess by.
    fn alignment(&self) -> Option<usize> {
        match self.layout.detected.get("format").and_then(|format| format.as_str()) {
            Some(format) if format == RecordFormat::Prefixed.name() => None,
            Some(format) if format == RecordFormat::Fixed.name() => self.input.spec.record_size,
            // Text has no alignment, but a search for a line end must not split a UTF-16 unit.
            _ => Some(2),
        }
    }

    /// Where the share of `rank` would begin if records could be cut anywhere.
    fn even_division(&self, rank: usize) -> u64 {
        if rank == self.peers.ranks {
            return END_OF_FILE;
        }
        let first = self.first_record().offset;
        let record_bytes = u128::from(self.input.size.saturating_sub(first));
        let even = (record_bytes * rank as u128 / self.peers.ranks as u128) as u64;
        first + even - even % self.alignment().unwrap_or(1) as u64
    }

    /// Scans from the first record end that this rank sees. What fails from a guessed start may be
    /// no fault of the file's, so a failure only means that there is no guess.
    fn scan_from_guess(&self, stop: u64) -> Option<SampledShare> {
        self.alignment()?;
        let origin = ChunkOrigin { offset: self.even_division(self.peers.rank), lines: 0 };
        let mut chunks = self.input.chunks(self.layout, origin, SCAN_BYTES).ok()?;
        let first_end =
            |chunk: RecordChunk| self.record_end_after(chunk.records, 0).min(chunk.length);
        let skipped = chunks.next().ok()?.map_or(0, first_end);
        drop(chunks);
        self.scan(ChunkOrigin { offset: origin.offset + skipped as u64, lines: 0 }, stop).ok()
    }

    /// Samples from `origin` to the first record end after the offset `stop`.
    fn scan(&self, origin: ChunkOrigin, stop: u64) -> Result<SampledShare> {
        let codec = &*self.layout.codec;
        let start = origin.offset;
        let mut share =
            InputShare { start, end: start, records: 0, lines: 0, lines_before: origin.lines };
        let mut sample = self.empty_sample(stop.min(self.input.size).saturating_sub(start));
        let mut chunks = self.input.chunks(self.layout, origin, SCAN_BYTES)?;
        while share.end <= stop
            && let Some(RecordChunk { mut records, length, offset }) = chunks.next()?
        {
            if offset + length as u64 > stop {
                records = &records[..self.record_end_after(records, (stop - offset) as usize)];
            }
            let position = |at| self.input.position(offset + at as u64);
            let count = partition::sample_records(codec, records, position, &mut sample);
            share.records += count;
            share.lines += codec.count_lines(records, count as usize).unwrap_or(0);
            share.end += records.len().min(length) as u64;
        }
        // An earlier rank meets the footer too if its stretch reaches beyond the last record.
        let footer = if stop == END_OF_FILE { chunks.footer().to_vec() } else { Vec::new() };
        Ok(SampledShare { share, sample, footer, warnings: chunks.warnings() })
    }

    /// A sample that is to be drawn from about so many `bytes`.
    fn empty_sample(&self, bytes: u64) -> KeySample {
        let memory = self.input.job.engine.budget.bytes() / 4;
        KeySample::new(SAMPLES_PER_RANK, bytes, memory, self.peers.rank as u64)
    }

    /// The end of the record in `records` that holds the byte at `offset`.
    fn record_end_after(&self, records: &[u8], offset: usize) -> usize {
        let mut end = records.len();
        partition::each_record(&*self.layout.codec, records, |record| {
            if record.contains(&offset) {
                end = record.end;
            }
        });
        end
    }
}
