//! The sort across machines: NOW-Sort (Arpaci-Dusseau and others, 1997), with sampled splitters.
//!
//! Each rank samples its share of the input, sends every record once to the rank that owns its key
//! range, and sorts what it receives with the engine of one machine, in one pass or two. Launching
//! the ranks and carrying the bytes are left to a [`Network`].

mod args;
mod exchange;
mod input;
mod output;
mod peers;
mod receiver;

use std::io::{self, Write};
use std::process::ExitCode;

use args::ClusterArgs;
use clap::Parser;
use exchange::{CHUNKS_HELD, RecordExchange, chunk_size};
use input::RankInput;
use output::RankOutput;
pub use peers::Network;
use peers::Peers;
use receiver::RecordReceiver;
use serde_json::json;

use crate::error::{Result, SortfsError, WithPath, contain};
use crate::ingest::{SortedInput, combine_inputs};
use crate::layout::FileLayout;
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
        Err(SortfsError::Cancelled) => {}
        Err(error) => peers.fail(&error),
    }
    ExitCode::FAILURE
}

fn sort(args: &ClusterArgs, peers: &mut Peers) -> Result<()> {
    let spec = &args.spec(peers)?;
    let job = &args.job(peers, spec)?;
    peers.pool = job.engine.budget.pool.clone();
    let budget =
        peers.all_gather(&job.engine.budget.bytes())?.into_iter().min().unwrap_or_default();
    let input = &RankInput::find(&args.input, peers.rank)?;
    let output = RankOutput::prepare(&args.output, &input.path, peers)?;

    let (names, layouts): (Vec<_>, Vec<_>) = input.layouts(job, spec, peers)?.into_iter().unzip();
    let layout = &layouts[peers.rank].clone();
    let (share, sample) = input.find_share(job, spec, layout, peers)?;
    let formations = layouts.into_iter().zip(peers.all_gather(&share.records)?);
    let formations: Vec<_> = formations.map(unformed).collect();
    // Inputs that cannot make one output are refused before a record is sent.
    let (top, _) = join(&names, &formations)?;
    let splitters = &input::choose_splitters(job, peers, sample, budget)?;

    let chunk = chunk_size(budget, peers.ranks);
    let mut lanes = RecordReceiver::new(job, formations, CHUNKS_HELD * chunk);
    let sent = RecordExchange { job, input, layout, share, splitters, chunk_bytes: chunk }
        .run(peers, &mut lanes)?;
    let (_, chains) = join(&names, &lanes.finish()?)?;
    let runs: usize = chains.iter().map(|chain| chain.runs().count()).sum();
    let (merge, _) = passes::prepare_final_merge(job, chains)?;
    let on_top = peers.rank == 0 || (args.repeat_header && !output.shared);
    let written = output.write(peers, if on_top { &top } else { &[] }, &merge, job.limit)?;
    output.publish(peers)?;

    if !args.stats {
        return Ok(());
    }
    let StripeSet { stripes, traffic, .. } = &*job.stripes;
    let spilled = stripes.iter().map(|(stripe, _)| traffic.of(stripe.id).0);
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

/// An input of so many records, none of which has arrived yet.
fn unformed((layout, records): (FileLayout, u64)) -> SortedInput {
    SortedInput { layout, records, runs: Vec::new(), reusable_runs: Vec::new() }
}

/// The rows that stay on top of all the ranks' inputs, and the chains of their runs.
fn join(names: &[String], formations: &[SortedInput]) -> Result<(Vec<u8>, Vec<RunChain>)> {
    let inputs: Vec<_> = names.iter().map(String::as_str).zip(formations).collect();
    let (layout, chains) = combine_inputs(&inputs)?;
    Ok((layout.map_or(Vec::new(), |layout| layout.header_bytes.clone()), chains))
}

/// Writes a line to standard error in one piece, so that those of other ranks cannot split it.
fn print_message(message: &str) {
    let _ = io::stderr().write_all(format!("sortfs-cluster: {message}\n").as_bytes());
}
