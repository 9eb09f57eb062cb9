//! Finds a rank's share of the input, and samples its keys.
//!
//! In one shared file, only a read from the top can tell where a record ends: a line end may be
//! quoted, and a length may be data. So each rank guesses its start and scans from there, all at
//! once. A guess is right if the rank before ends there, and a rank that was wrong scans again.
//!
//! Where record ends can be found from anywhere, a large share is only [probed](super::probe), and
//! just its end is scanned.

use serde::{Deserialize, Serialize};

use super::input::RankInput;
use super::peers::Peers;
use super::probe::ProbePlan;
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
    /// The records that were scanned, which are none only if the share is empty.
    pub scanned_records: u64,
    /// The line ends in the share, if all of it was scanned.
    lines: Option<u64>,
    /// The line ends before the share, if all earlier shares were scanned.
    lines_before: Option<u64>,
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
    scanner.survey(scanner.first_record(), END_OF_FILE)
}

struct ShareScanner<'a> {
    input: &'a RankInput<'a>,
    layout: &'a FileLayout,
    peers: &'a Peers<'a>,
}

impl ShareScanner<'_> {
    fn first_record(&self) -> ChunkOrigin {
        let offset = self.layout.records_offset as u64;
        ChunkOrigin { offset, lines: Some(self.layout.header_lines) }
    }

    fn divide_shared_file(&self) -> Result<SampledShare> {
        let Peers { rank, ranks, .. } = *self.peers;
        let stop = self.even_division(rank + 1);
        let mut scanned = match rank {
            0 => Some(self.survey(self.first_record(), stop)?),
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
                let lines = next.lines.zip(share.lines).map(|(before, own)| before + own);
                next = ChunkOrigin { offset: share.end, lines };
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
                scanned = Some(self.survey(next, stop)?);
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
        let origin = self.first_record_after(self.even_division(self.peers.rank))?;
        self.survey(origin, stop).ok()
    }

    /// The first record end that is seen from `offset` on.
    fn first_record_after(&self, offset: u64) -> Option<ChunkOrigin> {
        let origin = ChunkOrigin { offset, lines: None };
        let mut chunks = self.input.chunks(self.layout, origin, SCAN_BYTES).ok()?;
        let first_end =
            |chunk: RecordChunk| self.record_end_after(chunk.records, 0).min(chunk.length);
        let skipped = chunks.next().ok()?.map_or(0, first_end);
        Some(ChunkOrigin { offset: offset + skipped as u64, lines: None })
    }

    /// As [`Self::scan`], with as little reading as the format allows.
    fn survey(&self, origin: ChunkOrigin, stop: u64) -> Result<SampledShare> {
        self.probe(origin, stop).map_or_else(|| self.scan(origin, stop), Ok)
    }

    /// As [`Self::scan`], by probes. `None` if those do not suit or fail, and a scan must tell why.
    fn probe(&self, origin: ChunkOrigin, stop: u64) -> Option<SampledShare> {
        if !self.layout.resynchronizes || self.input.is_compressed {
            return None;
        }
        let alignment = self.alignment()? as u64;
        let range = origin.offset..stop.min(self.input.size);
        let plan = ProbePlan::new(range.clone(), alignment)?;

        // A scan of the share's last bytes finds its exact end, and any totals there.
        let before_tail = range.end - range.start - SCAN_BYTES as u64;
        let tail_origin =
            self.first_record_after(range.start + before_tail - before_tail % alignment)?;
        let mut probed = self.scan(tail_origin, stop).ok()?;
        probed.sample = self.empty_sample(plan.bytes());
        let is_sampled = probed.share.scanned_records > 0
            && plan.sample(self.input, &*self.layout.codec, &mut probed.sample);
        log::debug!(
            "rank {} probes {range:?}: {}",
            self.peers.rank,
            if is_sampled { "done" } else { "a scan is needed" }
        );
        probed.share.start = origin.offset;
        probed.share.lines = None;
        probed.share.lines_before = origin.lines;
        is_sampled.then_some(probed)
    }

    /// Samples from `origin` to the first record end after the offset `stop`.
    fn scan(&self, origin: ChunkOrigin, stop: u64) -> Result<SampledShare> {
        let codec = &*self.layout.codec;
        let start = origin.offset;
        let mut share =
            InputShare { start, end: start, lines_before: origin.lines, ..InputShare::default() };
        let mut lines = 0;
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
            share.scanned_records += count;
            lines += codec.count_lines(records, count as usize).unwrap_or(0);
            share.end += records.len().min(length) as u64;
        }
        share.lines = Some(lines);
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
