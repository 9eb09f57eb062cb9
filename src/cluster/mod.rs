//! The sort across machines: NOW-Sort (Arpaci-Dusseau and others, 1997), with sampled splitters.
//!
//! Every rank runs the same steps:
//!
//! 1. Find its share of the input, and sample the keys (`input.rs`, `share.rs`, `probe.rs`).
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
mod probe;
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
use crate::ingest::{
    CombinedInputs, SortedInput, combine_inputs, keeping_all_records, lift_comments,
    must_lift_comments,
};
use crate::memory::{MIN_BUDGET, MemoryBudget};
use crate::sort::{SortJob, passes};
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
    let SampledShare { share, sample, footer, mut warnings } = share::find(input, layout, peers)?;
    let mut names = Vec::new();
    let mut inputs = Vec::new();
    let counts_and_footers = peers.all_gather(&(share.scanned_records, footer))?;
    for (NamedLayout { name, layout }, (records, footer)) in
        layouts.into_iter().zip(counts_and_footers)
    {
        names.push(name);
        inputs.push(SortedInput { records, footer, ..SortedInput::new(layout) });
    }
    // Inputs that cannot make one output are refused before a record is sent.
    let mut frame = join(&names, &inputs)?.frame;
    let splitters = &splitters::choose(job, peers, sample, least_budget)?;

    let chunk_bytes = chunk_size(least_budget, peers.ranks);
    log::debug!("rank {} sends {share:?} in chunks of {chunk_bytes} bytes", peers.rank);
    let lifts_comments = inputs.iter().any(|input| must_lift_comments(job, &input.layout));
    let forming_job = &if lifts_comments { keeping_all_records(job) } else { job.clone() };
    let mut receiver = RecordReceiver::new(forming_job, inputs, CHUNKS_HELD * chunk_bytes);
    let exchange = RecordExchange { input, layout, share, splitters, chunk_bytes };
    let report = exchange.run(peers, &mut receiver)?;
    // Of a share that was probed, only the exchange has seen every row.
    warnings.retain(|warning| !report.warnings.contains(warning));
    print_row_warnings(input, [report.warnings, warnings].concat(), peers)?;
    let mut inputs = receiver.finish()?;
    let mut comments = Vec::new();
    if lifts_comments {
        comments = gather_comments(job, &names, &mut inputs, peers)?;
    }
    let chains = join(&names, &inputs)?.chains;
    // The chains then own the runs alone, and a merge pass frees each run that it has read.
    drop(inputs);
    let runs: usize = chains.iter().map(|chain| chain.runs().count()).sum();
    let merge = passes::prepare_final_merge(job, chains)?.merge;
    if peers.rank == 0 && !comments.is_empty() {
        frame.header = [&frame.header, &comments[..]].concat().into();
    }
    let repeats_header = args.repeat_header && !output.is_shared();
    let written = output.write(peers, frame, repeats_header, &merge, job.limit)?;
    output.publish(peers)?;

    if !args.stats {
        return Ok(());
    }
    let StripeSet { stripes, traffic, .. } = &*job.stripes;
    let spilled = stripes.iter().map(|member| traffic.of(member.stripe.id).written);
    let line = json!({
        "rank": peers.rank,
        "records": report.records,
        "input_bytes": share.end - share.start,
        "sent_bytes": report.sent_bytes,
        "runs": runs,
        "spilled_bytes": spilled.sum::<u64>(),
        "output_bytes": written,
    });
    io::stdout().write_all(format!("{line}\n").as_bytes()).at("standard output")
}

/// The inputs of all ranks as one.
fn join<'a>(names: &[String], inputs: &'a [SortedInput]) -> Result<CombinedInputs<'a>> {
    let named: Vec<_> = names.iter().map(String::as_str).zip(inputs).collect();
    combine_inputs(&named)
}

/// Prints this rank's `warnings`, less those that an earlier rank prints about the same file.
fn print_row_warnings(input: &RankInput, warnings: Vec<String>, peers: &Peers) -> Result<()> {
    let earlier = peers.all_gather(&warnings)?[..peers.rank].concat();
    for warning in warnings.iter().filter(|warning| !input.is_shared || !earlier.contains(warning))
    {
        print_message(&format!("{}: warning: {warning}", input.name));
    }
    Ok(())
}

/// Takes the comments out of the runs that this rank received, and returns those of all ranks. The
/// splitters keep equal keys in input order, so that is the order of ranks and then of senders.
fn gather_comments(
    job: &SortJob,
    names: &[String],
    inputs: &mut [SortedInput],
    peers: &Peers,
) -> Result<Vec<u8>> {
    let mut comments = Vec::new();
    for (name, input) in names.iter().zip(inputs) {
        lift_comments(job, name, input)?;
        comments.append(&mut input.comments);
    }
    Ok(peers.all_gather(&comments)?.concat())
}
