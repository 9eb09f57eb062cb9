//! The sort across machines: NOW-Sort (Arpaci-Dusseau and others, 1997), with sampled splitters.
//!
//! Every rank runs the same steps:
//!
//! 1. Find its share of the input, and sample the keys (`input.rs`, `share.rs`).
//! 2. Agree on splitters, which give each rank a range of keys (`splitters.rs`).
//! 3. Send every record once, to the rank that owns its key (`exchange.rs`), and form runs of what
//!    arrives (`receiver.rs`).
//! 4. Merge those runs into its part of the output (`output.rs`), with the engine of one machine.
//!
//! Launching the ranks and carrying the bytes are left to a [`Network`].

mod args;
mod exchange;
mod input;
mod messages;
mod output;
mod peers;
mod receiver;
mod share;
mod splitters;

use std::io::{self, Write};
use std::process::ExitCode;

use args::ClusterArgs;
use clap::Parser;
use exchange::{CHUNKS_HELD, RecordExchange, chunk_size};
use input::{NamedLayout, RankInput};
use messages::print_message;
use output::RankOutput;
pub use peers::Network;
use peers::Peers;
use receiver::RecordReceiver;
use serde_json::json;
use share::SampledShare;

use crate::error::{Result, SortfsError, WithPath, contain};
use crate::ingest::{SortedInput, combine_inputs};
use crate::memory::{MIN_BUDGET, MemoryBudget};
use crate::sort::{RunChain, passes};
use crate::stripe::StripeSet;
use crate::sys::machine;

/// Runs the `sortfs-cluster` command. `connect` is called only if the arguments ask for a sort.
pub fn main<N: Network>(connect: impl FnOnce() -> Option<N>) -> ExitCode {
    let args = ClusterArgs::parse();
    machine::limit_malloc_arenas();
    let Some(network) = &connect() else {
        print_message("the MPI library does not start, or allows no threads; use one that does");
        return ExitCode::FAILURE;
    };
    // The first messages settle the budget, so they cannot be charged to it.
    let pool = MemoryBudget::unchecked(MIN_BUDGET as usize).pool;
    let mut peers = Peers { network, rank: network.rank(), ranks: network.ranks(), pool };
    match contain(|| sort(&args, &mut peers)).and_then(|()| peers.barrier()) {
        Ok(()) => return ExitCode::SUCCESS,
        // Another rank has failed, and says why.
        Err(SortfsError::Cancelled) => {}
        Err(error) => peers.fail(&error),
    }
    ExitCode::FAILURE
}

fn sort(args: &ClusterArgs, peers: &mut Peers) -> Result<()> {
    let spec = &args.spec(peers)?;
    let job = &args.job(peers, spec)?;
    peers.pool = job.engine.budget.pool.clone();
    // Messages are sized for the rank with the least memory.
    let budgets = peers.all_gather(&job.engine.budget.bytes())?;
    let least_budget = budgets.into_iter().min().unwrap_or_default();
    let input = &RankInput::find(job, spec, &args.input, peers.rank)?;
    let output = RankOutput::prepare(&args.output, input, peers)?;

    let layouts = input.layouts(peers)?;
    let layout = &layouts[peers.rank].layout.clone();
    let SampledShare { share, sample } = share::find(input, layout, peers)?;
    let mut names = Vec::new();
    let mut inputs = Vec::new();
    let record_counts = peers.all_gather(&share.records)?;
    for (NamedLayout { name, layout }, records) in layouts.into_iter().zip(record_counts) {
        names.push(name);
        inputs.push(SortedInput { records, ..SortedInput::new(layout) });
    }
    // Inputs that cannot make one output are refused before a record is sent.
    let (header, _) = join(&names, &inputs)?;
    let splitters = &splitters::choose(job, peers, sample, least_budget)?;

    let chunk_bytes = chunk_size(least_budget, peers.ranks);
    log::debug!("rank {} sends {share:?} in chunks of {chunk_bytes} bytes", peers.rank);
    let mut receiver = RecordReceiver::new(job, inputs, CHUNKS_HELD * chunk_bytes);
    let exchange = RecordExchange { input, layout, share, splitters, chunk_bytes };
    let sent = exchange.run(peers, &mut receiver)?;
    let (_, chains) = join(&names, &receiver.finish()?)?;
    let runs: usize = chains.iter().map(|chain| chain.runs().count()).sum();
    let merge = passes::prepare_final_merge(job, chains)?.merge;
    let writes_header = peers.rank == 0 || (args.repeat_header && !output.is_shared());
    let own_header = if writes_header { &header[..] } else { &[] };
    let written = output.write(peers, own_header, &merge, job.limit)?;
    output.publish(peers)?;

    if !args.stats {
        return Ok(());
    }
    let StripeSet { stripes, traffic, .. } = &*job.stripes;
    let spilled = stripes.iter().map(|member| traffic.of(member.stripe.id).written);
    let line = json!({
        "rank": peers.rank,
        "records": share.records,
        "input_bytes": share.end - share.start,
        "sent_bytes": sent,
        "runs": runs,
        "spilled_bytes": spilled.sum::<u64>(),
        "output_bytes": written,
    });
    io::stdout().write_all(format!("{line}\n").as_bytes()).at("standard output")
}

/// The header that the inputs of all ranks share, and the chains of their runs.
fn join(names: &[String], inputs: &[SortedInput]) -> Result<(Vec<u8>, Vec<RunChain>)> {
    let named: Vec<_> = names.iter().map(String::as_str).zip(inputs).collect();
    let (layout, chains) = combine_inputs(&named)?;
    Ok((layout.map_or(Vec::new(), |layout| layout.header_bytes.to_vec()), chains))
}
