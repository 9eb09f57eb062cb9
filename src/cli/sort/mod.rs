//! `sortfs sort`: the engine with no mount, behind GNU sort's options and exit statuses.
//!
//! The command has four modes: a sort, a check (`check.rs`), a merge (`merge.rs`) and an in-place
//! sort (`in_place.rs`). A check and a merge stream their inputs without the engine, and so treat
//! input that is out of order just as GNU sort does.

mod args;
mod check;
mod debug;
mod in_place;
mod input;
mod locale;
mod merge;
mod messages;
mod order_notes;
mod output;
mod progress_bar;
mod record_reader;
mod spec;

use std::process::ExitCode;

pub use self::args::SortArgs;
use self::input::InputFile;
pub use self::locale::is_called_sort;
use self::messages::{print_message, print_warnings};
use self::output::OutputFile;
use self::progress_bar::SortProgressBar;
use crate::error::{Result, SortfsError, contain};
use crate::ingest::{InputOpener, SortResources, StandaloneSort};
use crate::sys::{command, machine};

const EXIT_DISORDER: u8 = 1;
const EXIT_ERROR: u8 = 2;

/// Runs `sortfs sort`.
pub fn run(args: SortArgs) -> ExitCode {
    machine::limit_malloc_arenas();
    contain(|| execute(&args)).unwrap_or_else(|error| {
        match error {
            // Rust ignores SIGPIPE, but a shell expects `sort | head` to end by it, in silence.
            SortfsError::Io { errno: libc::EPIPE, .. } => command::die_of(libc::SIGPIPE),
            error => print_message(format!("{error}\n").as_bytes()),
        }
        ExitCode::from(EXIT_ERROR)
    })
}

fn execute(args: &SortArgs) -> Result<ExitCode> {
    let mut spec = spec::resolve(args)?;
    locale::apply(args, &mut spec)?;
    let resources = SortResources {
        memory: args.memory_budget(),
        threads: args.parallel.map(|threads| threads as usize),
        stripes: args.temporary_directory.clone(),
    };
    let job = resources.job(resources.engine()?, &spec);
    let has_manifest = args.manifest.is_some();
    let opener = InputOpener::new(&job, &spec);
    let opener = if has_manifest { opener } else { opener.like_gnu_sort() };
    let inputs = InputFile::all(args)?;

    if let Some(mode) = args.check() {
        let is_sorted = check::run(opener, &inputs, mode, has_manifest)?;
        return Ok(if is_sorted { ExitCode::SUCCESS } else { ExitCode::from(EXIT_DISORDER) });
    }
    if args.in_place {
        in_place::sort(&job, &spec, args, &inputs)?;
        return Ok(ExitCode::SUCCESS);
    }
    let mut output = OutputFile::open(args.output()?, &inputs, &job, &spec)?;
    // A sort gives what a merge does, and also joins headers and takes any number of files.
    let can_stream = !has_manifest && !spec.count && merge::can_open_at_once(&job, inputs.len());
    if args.debug {
        debug::run(opener, args, &inputs, &mut output)?;
    } else if args.merge && can_stream {
        merge::run(opener, &inputs, &mut output)?;
    } else {
        sort(opener, &inputs, &mut output)?;
    }
    output.finish()?;
    Ok(ExitCode::SUCCESS)
}

fn sort(opener: InputOpener, inputs: &[InputFile], output: &mut OutputFile) -> Result<()> {
    let bar = SortProgressBar::start(opener.job.progress.clone(), inputs);
    let mut sort = StandaloneSort::new(opener.job, opener.spec);
    for input in inputs {
        let opened = input.open_with(opener)?;
        if opened.compression.is_some() {
            bar.forget_output_size();
        }
        let warnings = sort.add(opened, input.size())?;
        bar.suspend(|| print_warnings(&input.name(), &warnings));
    }
    // Whatever reads a pipe may be drawing on the same terminal, so the bar goes.
    let bar = output.is_file().then_some(bar);
    sort.finish(|bytes| {
        if let Some(bar) = &bar {
            bar.add_written(bytes.len());
        }
        output.write(bytes)
    })
}
