//! Runs that follow one another in key order, which a merge reads as one.
//!
//! Sorted and reversed inputs, and the output of a merge pass, thereby take a single place in the
//! merge however long they are.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::index::FenceKey;
use super::plan::block_memory;
use super::run::SortedRun;
use crate::record::RecordCodec;

/// Runs end to end, with their blocks numbered through.
#[derive(Clone)]
pub struct RunChain {
    /// Frames and keys the records.
    pub codec: Arc<dyn RecordCodec>,
    links: Arc<[ChainLink]>,
    /// The number of blocks.
    pub blocks: usize,
    /// The bytes of all records.
    pub bytes: u64,
    /// The number of records.
    pub records: u64,
    /// The bytes of the longest block, which no record exceeds.
    pub longest_block: usize,
    /// The most memory that one block takes once it is read and keyed.
    pub block_memory: usize,
    /// Set if the chain is a [slice](Self::slice) of another.
    trim: Option<ChainTrim>,
}

/// What the first and the last block of a slice hold outside it.
#[derive(Clone, Copy, Default)]
struct ChainTrim {
    leading_records: usize,
    leading_bytes: u64,
    trailing_records: usize,
}

/// The place before a record of a chain, or at the chain's end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ChainPlace {
    /// The block that holds the record.
    pub block: usize,
    /// The records of that block before the place.
    pub records: usize,
    /// Their bytes.
    pub bytes: usize,
}

impl ChainPlace {
    /// The start of a block, which may be the one past the end.
    pub fn before_block(block: usize) -> Self {
        Self { block, records: 0, bytes: 0 }
    }
}

/// The blocks that a chain has of one run.
pub struct RunStretch<'a> {
    /// The run.
    pub run: &'a Arc<SortedRun>,
    /// The blocks, as the run numbers them. They are all its blocks, unless the chain is a slice.
    pub blocks: Range<usize>,
}

/// A run, and what its chain holds before it.
struct ChainLink {
    run: Arc<SortedRun>,
    /// The run's blocks that belong to the chain.
    blocks: Range<usize>,
    first_block: usize,
    first_byte: u64,
}

/// A block of a chain, as its run numbers it.
#[derive(Clone, Copy)]
pub struct RunBlock<'a> {
    /// The run that holds the block.
    pub run: &'a Arc<SortedRun>,
    /// The block's number in that run.
    pub block: usize,
}

/// A chain that can still grow at either end.
struct OpenChain {
    codec: Arc<dyn RecordCodec>,
    runs: VecDeque<Arc<SortedRun>>,
}

impl OpenChain {
    /// Adds `run`, which is later in the input than the others, at the end where it belongs.
    /// Returns false if it belongs at neither.
    fn try_add(&mut self, run: &Arc<SortedRun>) -> bool {
        if self.runs.back().is_some_and(|last| last.index.is_not_after(&run.index)) {
            self.runs.push_back(run.clone());
            return true;
        }
        // At the front no key may be equal: a later record must not get ahead of its like.
        if self.runs.front().is_some_and(|first| run.index.is_before(&first.index)) {
            self.runs.push_front(run.clone());
            return true;
        }
        false
    }
}

impl RunChain {
    /// The chain of `runs`, which are in key order.
    pub fn new(
        codec: Arc<dyn RecordCodec>,
        runs: impl IntoIterator<Item = Arc<SortedRun>>,
    ) -> Self {
        let mut chain = Self {
            codec,
            links: Arc::default(),
            blocks: 0,
            bytes: 0,
            records: 0,
            longest_block: 0,
            block_memory: 0,
            trim: None,
        };
        let mut links = Vec::new();
        for run in runs {
            let blocks = 0..run.index.blocks();
            let link =
                ChainLink { run, blocks, first_block: chain.blocks, first_byte: chain.bytes };
            let index = &link.run.index;
            for block in 0..index.blocks() {
                let size = index.size_of(block..block + 1);
                chain.longest_block = chain.longest_block.max(size.bytes);
                chain.block_memory = chain.block_memory.max(block_memory(size));
            }
            chain.blocks += index.blocks();
            chain.bytes += index.total().bytes as u64;
            chain.records += index.total().records as u64;
            links.push(link);
        }
        chain.links = links.into();
        chain
    }

    /// Joins runs, given in input order with their codecs, into as few chains as their indexes
    /// allow. Only neighbours are joined, so equal keys keep their input order.
    pub fn from_runs(
        runs: impl IntoIterator<Item = (Arc<dyn RecordCodec>, Arc<SortedRun>)>,
    ) -> Vec<Self> {
        let mut chains: Vec<OpenChain> = Vec::new();
        for (codec, run) in runs {
            let alike = chains.last_mut().filter(|last| last.codec.identity() == codec.identity());
            if !alike.is_some_and(|chain| chain.try_add(&run)) {
                chains.push(OpenChain { codec, runs: [run].into() });
            }
        }
        chains.into_iter().map(|chain| Self::new(chain.codec, chain.runs)).collect()
    }

    /// The runs, in key order.
    pub fn runs(&self) -> impl Iterator<Item = &Arc<SortedRun>> {
        self.links.iter().map(|link| &link.run)
    }

    /// The runs in key order, each with its blocks in the chain.
    pub fn stretches(&self) -> impl Iterator<Item = RunStretch<'_>> {
        self.links.iter().map(|link| RunStretch { run: &link.run, blocks: link.blocks.clone() })
    }

    /// The chain of the records between two `places`, of which there is at least one. This chain
    /// must not be a slice itself.
    pub fn slice(&self, places: Range<ChainPlace>) -> Self {
        let Range { start, end } = places;
        let blocks = start.block..end.block + usize::from(end.records > 0);
        let mut links = Vec::new();
        let mut block = blocks.start;
        let mut block_records = 0;
        while block < blocks.end {
            let RunBlock { run, block: first } = self.locate(block);
            let in_run = first..run.index.blocks().min(first + blocks.end - block);
            block_records += run.index.size_of(in_run.clone()).records;
            links.push(ChainLink {
                run: run.clone(),
                blocks: in_run.clone(),
                first_block: block - blocks.start,
                first_byte: self.offset(block) - self.offset(blocks.start),
            });
            block += in_run.len();
        }
        let mut trailing_records = 0;
        if end.records > 0 {
            let RunBlock { run, block } = self.locate(end.block);
            trailing_records = run.index.size_of(block..block + 1).records - end.records;
        }
        let leading_bytes = start.bytes as u64;
        Self {
            links: links.into(),
            blocks: blocks.len(),
            bytes: self.offset_of(end) - self.offset_of(start),
            records: (block_records - start.records - trailing_records) as u64,
            trim: Some(ChainTrim {
                leading_records: start.records,
                leading_bytes,
                trailing_records,
            }),
            ..self.clone()
        }
    }

    /// Whether the chain is a [slice](Self::slice) of another.
    pub fn is_slice(&self) -> bool {
        self.trim.is_some()
    }

    /// Which of the `count` records in consecutive `blocks` belong to the chain. All do, but at the
    /// ends of a slice.
    pub fn own_records(&self, blocks: Range<usize>, count: usize) -> Range<usize> {
        let trim = self.trim.unwrap_or_default();
        let start = if blocks.start == 0 { trim.leading_records } else { 0 };
        let trailing = if blocks.end == self.blocks { trim.trailing_records } else { 0 };
        start..count - trailing
    }

    fn link_of(&self, block: usize) -> &ChainLink {
        &self.links[self.links.partition_point(|link| link.first_block <= block) - 1]
    }

    /// Finds a block in its run.
    pub fn locate(&self, block: usize) -> RunBlock<'_> {
        let link = self.link_of(block);
        RunBlock { run: &link.run, block: link.blocks.start + block - link.first_block }
    }

    /// The fence of a block.
    pub fn fence(&self, block: usize) -> FenceKey<'_> {
        let RunBlock { run, block } = self.locate(block);
        run.index.fence(block)
    }

    /// The bytes before a block, which may be the one past the end.
    pub fn offset(&self, block: usize) -> u64 {
        let link = self.link_of(block);
        let earlier = link.blocks.start..link.blocks.start + block - link.first_block;
        let in_blocks = link.first_byte + link.run.index.size_of(earlier).bytes as u64;
        in_blocks.saturating_sub(self.trim.unwrap_or_default().leading_bytes).min(self.bytes)
    }

    /// The bytes before a place, in a chain that is not a slice.
    pub fn offset_of(&self, place: ChainPlace) -> u64 {
        self.offset(place.block) + place.bytes as u64
    }
}
