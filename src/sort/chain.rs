//! Runs that follow one another in key order, which a merge reads as one.
//!
//! Sorted and reversed inputs, and the output of a merge pass, thereby take a single place in the
//! merge however long they are.

use std::collections::VecDeque;
use std::sync::Arc;

use super::index::FenceKey;
use super::plan::block_memory;
use super::run::SortedRun;
use crate::record::RecordCodec;

/// Runs end to end, with their blocks numbered through.
#[derive(Clone)]
pub struct RunChain {
    /// Frames and keys its records.
    pub codec: Arc<dyn RecordCodec>,
    links: Arc<[ChainLink]>,
    /// The number of its blocks.
    pub blocks: usize,
    /// The bytes of its records.
    pub bytes: u64,
    /// The number of its records.
    pub records: u64,
    /// The bytes of its longest block.
    pub longest_block: usize,
    /// The most memory that one of its blocks takes.
    pub block_memory: usize,
}

struct ChainLink {
    run: Arc<SortedRun>,
    first_block: usize,
    first_byte: u64,
}

impl RunChain {
    /// The chain of `runs`, which are in order.
    pub fn new(
        codec: Arc<dyn RecordCodec>,
        runs: impl IntoIterator<Item = Arc<SortedRun>>,
    ) -> Self {
        let (mut blocks, mut bytes, mut records, mut longest, mut memory) = (0, 0, 0, 0, 0);
        let links = runs.into_iter().map(|run| {
            let (first_block, first_byte, index) = (blocks, bytes, &run.index);
            for tally in (0..index.blocks()).map(|block| index.size_of(block..block + 1)) {
                (longest, memory) = (tally.bytes.max(longest), block_memory(tally).max(memory));
            }
            blocks += index.blocks();
            bytes += index.total().bytes as u64;
            records += index.total().records as u64;
            ChainLink { run, first_block, first_byte }
        });
        let links = links.collect();
        Self { codec, links, blocks, bytes, records, longest_block: longest, block_memory: memory }
    }

    /// Joins runs, given in input order, into as few chains as their indexes allow.
    pub fn from_runs(
        runs: impl IntoIterator<Item = (Arc<dyn RecordCodec>, Arc<SortedRun>)>,
    ) -> Vec<Self> {
        let mut chains: Vec<(Arc<dyn RecordCodec>, VecDeque<_>)> = Vec::new();
        let precedes =
            |a: &Arc<SortedRun>, b: &Arc<SortedRun>, or_equal| a.index.precedes(&b.index, or_equal);
        for (codec, run) in runs {
            let open = chains.last_mut().filter(|(open, _)| open.identity() == codec.identity());
            match open.map(|(_, runs)| runs) {
                Some(runs) if precedes(&runs[runs.len() - 1], &run, true) => {
                    runs.push_back(run);
                }
                // Only if no key is equal: a later record must not get ahead of its like.
                Some(runs) if precedes(&run, &runs[0], false) => runs.push_front(run),
                _ => chains.push((codec, [run].into())),
            }
        }
        chains.into_iter().map(|(codec, runs)| Self::new(codec, runs)).collect()
    }

    /// Its runs.
    pub fn runs(&self) -> impl Iterator<Item = &Arc<SortedRun>> {
        self.links.iter().map(|link| &link.run)
    }

    fn link_of(&self, block: usize) -> &ChainLink {
        &self.links[self.links.partition_point(|link| link.first_block <= block) - 1]
    }

    /// The run that holds a block, and the block's number there.
    pub fn locate(&self, block: usize) -> (&Arc<SortedRun>, usize) {
        let link = self.link_of(block);
        (&link.run, block - link.first_block)
    }

    /// The fence of a block.
    pub fn fence(&self, block: usize) -> FenceKey<'_> {
        let (run, block) = self.locate(block);
        run.index.fence(block)
    }

    /// The bytes before a block, which may be the one past the end.
    pub fn offset(&self, block: usize) -> u64 {
        let link = self.link_of(block);
        link.first_byte + link.run.index.size_of(0..block - link.first_block).bytes as u64
    }
}
