//! The sort across machines: NOW-Sort (Arpaci-Dusseau and others, 1997), with sampled splitters.
//!
//! Each rank samples its share of the input, sends every record once to the rank that owns its key
//! range, and sorts what it receives with the engine of one machine, in one pass or two. Launching
//! the ranks and carrying the bytes are left to a [`Network`].

mod args;
mod exchange;
mod input;
mod lanes;
mod output;
mod peers;

use std::io::{self, Write};
use std::process::ExitCode;

use args::Args;
use clap::Parser;
use exchange::{CHUNKS_HELD, Exchange, chunk_size};
use input::Input;
use lanes::Lanes;
use output::Output;
pub use peers::Network;
use peers::Peers;
use serde_json::json;

use crate::error::{At, Error, Result, contain};
use crate::ingest::{Formation, combine};
use crate::layout::Layout;
use crate::memory::{Budget, MIN_BUDGET};
use crate::sort::{Chain, passes};
use crate::stripe::Placement;
use crate::sys::machine;

/// Runs the `sortfs-cluster` command. `connect` is called only if the arguments ask for a sort.
pub fn main<N: Network>(connect: impl FnOnce() -> Option<N>) -> ExitCode {
    let args = Args::parse();
    machine::restrain_allocator();
    let Some(network) = &connect() else {
        tell("the MPI library does not start, or allows no threads; use one that does");
        return ExitCode::FAILURE;
    };
    // The first messages settle the budget, so they cannot be charged to it.
    let pool = Budget::unchecked(MIN_BUDGET as usize).pool;
    let mut peers = Peers { network, rank: network.rank(), ranks: network.ranks(), pool };
    match contain(|| sort(&args, &mut peers)).and_then(|()| peers.meet()) {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Error::Cancelled) => {}
        Err(error) => peers.fail(&error),
    }
    ExitCode::FAILURE
}

fn sort(args: &Args, peers: &mut Peers) -> Result<()> {
    let spec = &args.spec(peers)?;
    let job = &args.job(peers, spec)?;
    peers.pool = job.engine.budget.pool.clone();
    let budget = peers.share(&job.engine.budget.bytes())?.into_iter().min().unwrap_or_default();
    let input = &Input::find(&args.input, peers.rank)?;
    let output = Output::prepare(&args.output, &input.path, peers)?;

    let (names, layouts): (Vec<_>, Vec<_>) = input.layouts(job, spec, peers)?.into_iter().unzip();
    let layout = &layouts[peers.rank].clone();
    let (share, sample) = input.divide(job, spec, layout, peers)?;
    let formations = layouts.into_iter().zip(peers.share(&share.records)?);
    let formations: Vec<_> = formations.map(unformed).collect();
    // Inputs that cannot make one output are refused before a record is sent.
    let (top, _) = join(&names, &formations)?;
    let splitters = &input::splitters(job, peers, sample, budget)?;

    let chunk = chunk_size(budget, peers.ranks);
    let mut lanes = Lanes::new(job, formations, CHUNKS_HELD * chunk);
    let sent = Exchange { job, input, layout, share, splitters, chunk }.run(peers, &mut lanes)?;
    let (_, chains) = join(&names, &lanes.finish()?)?;
    let runs: usize = chains.iter().map(|chain| chain.runs().count()).sum();
    let (merge, _) = passes::merge_of(job, chains)?;
    let on_top = peers.rank == 0 || (args.repeat_header && !output.shared);
    let written = output.write(peers, if on_top { &top } else { &[] }, &merge, job.limit)?;
    output.publish(peers)?;

    if !args.stats {
        return Ok(());
    }
    let Placement { stripes, traffic, .. } = &*job.placement;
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
fn unformed((layout, records): (Layout, u64)) -> Formation {
    Formation { layout, records, runs: Vec::new(), stretches: Vec::new() }
}

/// The rows that stay on top of all the ranks' inputs, and the chains of their runs.
fn join(names: &[String], formations: &[Formation]) -> Result<(Vec<u8>, Vec<Chain>)> {
    let inputs: Vec<_> = names.iter().map(String::as_str).zip(formations).collect();
    let (layout, chains) = combine(&inputs)?;
    Ok((layout.map_or(Vec::new(), |layout| layout.top.clone()), chains))
}

/// Writes a line to standard error in one piece, so that those of other ranks cannot split it.
fn tell(message: &str) {
    let _ = io::stderr().write_all(format!("sortfs-cluster: {message}\n").as_bytes());
}
