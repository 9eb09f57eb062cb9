//! The `sortfs-cluster` command, and the only code that names MPI. The library knows just a
//! [`Network`], so no other binary links libmpi, whatever features it was built with.
//!
//! MPI's blocking calls spin, on a core that this rank's sort could use. So every call here is
//! the non-blocking one, and the wait for it sleeps.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use mpi::Threading;
use mpi::environment::Universe;
use mpi::request::{Request, Scope, scope};
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, CommunicatorCollectives, Destination, Source};
use sortfs::cluster::Network;

/// MPI counts are C ints.
const LONGEST_MESSAGE: usize = 1 << 30;

/// A request needs some calls to get under way, and one between near ranks is then soon done.
const EAGER_TESTS: usize = 8;
const SHORTEST_SLEEP: Duration = Duration::from_micros(20);
const LONGEST_SLEEP: Duration = Duration::from_millis(2);

fn main() -> ExitCode {
    sortfs::cluster::main(|| {
        // Other threads read and sort, but only this one calls MPI.
        let (universe, threading) = mpi::initialize_with_threading(Threading::Funneled)?;
        let world = universe.world();
        (threading >= Threading::Funneled).then_some(MpiNetwork { world, _universe: universe })
    })
}

struct MpiNetwork {
    world: SimpleCommunicator,
    _universe: Universe,
}

impl Network for MpiNetwork {
    fn rank(&self) -> usize {
        self.world.rank() as usize
    }

    fn ranks(&self) -> usize {
        self.world.size() as usize
    }

    fn host(&self) -> String {
        mpi::environment::processor_name().unwrap_or_default()
    }

    fn transpose(&self, words: &[u64]) -> Vec<u64> {
        let mut theirs = vec![0; words.len()];
        scope(|scope| wait(self.world.immediate_all_to_all_into(scope, words, &mut theirs[..])));
        theirs
    }

    fn send(&self, messages: &[(usize, &[u8])], meanwhile: &mut dyn FnMut()) {
        scope(|scope| {
            let mut requests = Vec::new();
            for &(rank, message) in messages {
                let peer = self.world.process_at_rank(rank as i32);
                let pieces = message.chunks(LONGEST_MESSAGE);
                requests.extend(pieces.map(|piece| peer.immediate_send(scope, piece)));
            }
            meanwhile();
            requests.into_iter().for_each(wait);
        });
    }

    fn receive(&self, rank: usize, message: &mut [u8]) {
        let peer = self.world.process_at_rank(rank as i32);
        for piece in message.chunks_mut(LONGEST_MESSAGE) {
            scope(|scope| wait(peer.immediate_receive_into(scope, piece)));
        }
    }
}

/// Each sleep is a quarter of the wait so far, which bounds both the delay and the wake-ups.
fn wait<'a, D: ?Sized, S: Scope<'a>>(mut request: Request<'a, D, S>) {
    let start = Instant::now();
    loop {
        for _ in 0..EAGER_TESTS {
            match request.test() {
                Ok(_) => return,
                Err(pending) => request = pending,
            }
        }
        std::thread::sleep((start.elapsed() / 4).clamp(SHORTEST_SLEEP, LONGEST_SLEEP));
    }
}
