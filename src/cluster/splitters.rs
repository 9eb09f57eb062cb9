//! Lets all ranks agree on the keys at which their ranges meet.

use super::peers::Peers;
use super::share::SAMPLES_PER_RANK;
use crate::error::Result;
use crate::sort::SortJob;
use crate::sort::splitters::{KeySample, SplitterCandidate, Splitters};

/// Sends every rank's `sample` to rank 0, which chooses the splitters and sends them to all.
/// `least_budget` is the smallest memory budget of any rank.
pub fn choose(
    job: &SortJob,
    peers: &Peers,
    sample: KeySample,
    least_budget: usize,
) -> Result<Splitters> {
    let memory = least_budget / 2;
    let candidates = sample.into_candidates(memory / peers.ranks);
    let mut joint_sample = KeySample::new(SAMPLES_PER_RANK * peers.ranks, 0, memory, 0);
    let adopt = |_, theirs: Vec<SplitterCandidate>| {
        theirs.into_iter().for_each(|candidate| joint_sample.adopt(candidate));
        Ok(())
    };
    peers.send_to(Some(&candidates), |rank| rank == 0, adopt)?;

    let chosen =
        (peers.rank == 0).then(|| joint_sample.splitters(peers.ranks, job.aggregation.is_some()));
    let mut splitters = Splitters::default();
    let keep = |_, received| {
        splitters = received;
        Ok(())
    };
    peers.send_to(chosen.as_ref(), |_| true, keep)?;
    Ok(splitters)
}
