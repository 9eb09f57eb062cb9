//! All that ranks say to each other, as rounds in which each sends one message to each.
//!
//! Every round opens with the lengths of its messages. A rank that has failed joins the next round,
//! whichever that is, and gives a mark in place of its lengths. So all ranks learn of a failure at
//! the same point, clean up and leave together, and the code between rounds just returns errors.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::messages::print_message;
use crate::error::{Result, SortfsError, contain};
use crate::memory::BufferPool;

/// The word with which a rank that has failed opens a round.
const FAILED: u64 = u64::MAX;

/// How long a failed rank waits for the others to reach a round. Then it exits alone, and the
/// launcher ends the rest.
const FAILURE_TIMEOUT: Duration = Duration::from_secs(10);

/// The ranks of a job. A failure of the network itself ends the process.
pub trait Network {
    /// This process's rank.
    fn rank(&self) -> usize;
    /// The number of ranks.
    fn ranks(&self) -> usize;
    /// The name of this machine.
    fn host(&self) -> String;
    /// Gives each rank its one of `words`, and returns the word that each gave to this rank.
    fn transpose(&self, words: &[u64]) -> Vec<u64>;
    /// Sends each message to its rank while `meanwhile` runs, and returns when all have left.
    fn send(&self, messages: &[(usize, &[u8])], meanwhile: &mut dyn FnMut());
    /// Receives the message from `rank`, which is as long as `message`.
    fn receive(&self, rank: usize, message: &mut [u8]);
}

/// This rank among the others. Every rank must make the same calls in the same order. A call fails
/// with [`SortfsError::Cancelled`] if another rank has failed.
pub struct Peers<'a> {
    pub network: &'a dyn Network,
    pub rank: usize,
    pub ranks: usize,
    /// Has the memory for messages that arrive.
    pub pool: Arc<BufferPool>,
}

impl Peers<'_> {
    /// Sends each rank its message, and shows `each` those that arrive, with their senders. Empty
    /// ones are not shown. Only one is in memory at a time, however many ranks aim at this one.
    /// Returns whether any rank was `busy`.
    pub fn all_to_all<'m>(
        &self,
        busy: bool,
        message_for: impl Fn(usize) -> &'m [u8],
        mut each: impl FnMut(usize, &[u8]) -> Result<()>,
    ) -> Result<bool> {
        let Self { network, rank, ranks, .. } = *self;
        // A round opens with one word for each rank: the message's length, and `busy` in bit 0.
        let word = |to| (message_for(to).len() as u64) << 1 | u64::from(busy);
        let words = self.open_round(&(0..ranks).map(word).collect::<Vec<_>>())?;
        // Each rank begins with its neighbour, so that no rank's link is wanted by all at once.
        let messages = (1..ranks).map(|step| (rank + step) % ranks).map(|to| (to, message_for(to)));
        let mut outcome = Ok(());
        network.send(&messages.collect::<Vec<_>>(), &mut || {
            for from in (1..=ranks).map(|step| (rank + ranks - step) % ranks) {
                let length = (words[from] >> 1) as usize;
                let mut buffer = None;
                let message = match length {
                    0 => continue,
                    _ if from == rank => message_for(rank),
                    _ => {
                        let message = &mut buffer.insert(self.pool.buffer(length))[..length];
                        network.receive(from, message);
                        message
                    }
                };
                // After a failure the rest is still received, or its senders would wait for ever.
                if outcome.is_ok() {
                    outcome = contain(|| each(from, message));
                }
            }
        });
        outcome.map(|()| words.iter().any(|word| word & 1 == 1))
    }

    /// Sends `value`, if there is one, to the ranks for which `wants` is true. Shows `each` what arrives.
    pub fn send_to<T: Serialize + DeserializeOwned>(
        &self,
        value: Option<&T>,
        wants: impl Fn(usize) -> bool,
        mut each: impl FnMut(usize, T) -> Result<()>,
    ) -> Result<()> {
        let garbled = |error| {
            SortfsError::Invalid(format!(
                "a message between ranks is garbled ({error}); run one build of sortfs-cluster on all"
            ))
        };
        let bytes = value.map(postcard::to_stdvec).transpose().map_err(garbled)?;
        self.all_to_all(
            false,
            |to| bytes.as_deref().filter(|_| wants(to)).unwrap_or_default(),
            |from, bytes| each(from, postcard::from_bytes(bytes).map_err(garbled)?),
        )
        .map(drop)
    }

    /// Every rank's `value`, in rank order.
    pub fn all_gather<T: Serialize + DeserializeOwned>(&self, value: &T) -> Result<Vec<T>> {
        self.all_gather_map(value, Ok)
    }

    /// What `convert` makes of every rank's `value`, in rank order.
    pub fn all_gather_map<T: Serialize + DeserializeOwned, U>(
        &self,
        value: &T,
        mut convert: impl FnMut(T) -> Result<U>,
    ) -> Result<Vec<U>> {
        let mut all: Vec<_> = (0..self.ranks).map(|_| None).collect();
        self.send_to(
            Some(value),
            |_| true,
            |from, value| convert(value).map(|new| all[from] = Some(new)),
        )?;
        Ok(all.into_iter().flatten().collect())
    }

    /// Returns once all ranks have come this far.
    pub fn barrier(&self) -> Result<()> {
        self.open_round(&vec![0; self.ranks]).map(drop)
    }

    fn open_round(&self, words: &[u64]) -> Result<Vec<u64>> {
        let theirs = self.network.transpose(words);
        if theirs.contains(&FAILED) { Err(SortfsError::Cancelled) } else { Ok(theirs) }
    }

    /// Ends the job for `error`. Of the ranks that fail in one round, the first tells its cause.
    pub fn fail(&self, error: &SortfsError) {
        let message = format!("rank {} on {}: {error}", self.rank, self.network.host());
        let (all_have_met, waiting) = crossbeam_channel::bounded::<()>(0);
        let marks = std::thread::scope(|scope| {
            scope.spawn(|| {
                if waiting.recv_timeout(FAILURE_TIMEOUT) == Err(RecvTimeoutError::Timeout) {
                    print_message(&message);
                    std::process::exit(1);
                }
            });
            let marks = self.network.transpose(&vec![FAILED; self.ranks]);
            drop(all_have_met);
            marks
        });
        if !marks[..self.rank].contains(&FAILED) {
            print_message(&message);
        }
    }
}
