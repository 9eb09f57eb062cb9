//! `sortfs sort`: the engine with no mount, behind GNU sort's options and exit statuses.
//!
//! A check and a merge do not use the engine. They stream, in little memory and with no temporary
//! files, and they treat input that is out of order just as GNU sort does.

mod args;
mod in_place;
mod input;
mod output;
mod progress_bar;
mod record_reader;
mod streaming;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::process::ExitCode;

pub use self::args::SortArgs;
use self::input::InputFile;
use self::output::OutputFile;
use self::progress_bar::SortProgressBar;
use crate::error::{Result, SortfsError, WithPath, contain};
use crate::ingest::{InputStream, SortResources, StandaloneSort};
use crate::key::gnu::GnuOrdering;
use crate::manifest::{MAX_MANIFEST_BYTES, Manifest, OrderSetting, RecordFormat, SortSpec};
use crate::sys::{command, machine};

const EXIT_DISORDER: u8 = 1;
const EXIT_ERROR: u8 = 2;

/// Runs `sortfs sort`.
pub fn run(args: SortArgs) -> ExitCode {
    machine::limit_malloc_arenas();
    contain(|| execute(&args)).unwrap_or_else(|error| {
        match error {
            SortfsError::Io { errno: libc::EPIPE, .. } => command::die_of(libc::SIGPIPE),
            error => print_message(format!("{error}\n").as_bytes()),
        }
        ExitCode::from(EXIT_ERROR)
    })
}

fn execute(args: &SortArgs) -> Result<ExitCode> {
    let spec = spec(args)?;
    let resources = SortResources {
        memory: args.buffer_size.iter().copied().max(),
        threads: args.parallel.map(|threads| threads as usize),
        stripes: args.temporary_directory.clone(),
    };
    let job = resources.job(resources.engine()?, &spec);
    let sources = InputFile::all(args)?;
    if let Some(check) = args.check() {
        let [source] = &sources[..] else {
            return Err(SortfsError::Invalid(format!(
                "a check takes one file, not {}",
                sources.len()
            )));
        };
        let in_order = streaming::check(&job, &spec, source, check)?;
        return Ok(if in_order { ExitCode::SUCCESS } else { ExitCode::from(EXIT_DISORDER) });
    }
    if args.in_place {
        return in_place::sort(&job, &spec, args, &sources).map(|()| ExitCode::SUCCESS);
    }
    let mut output = OutputFile::open(args.output()?, &sources)?;
    // Sorting gives what merging does, and also joins headers and takes any number of files.
    if args.merge && args.manifest.is_none() && streaming::can_merge(&job, sources.len()) {
        streaming::merge(&job, &spec, &sources, &mut output)?;
    } else {
        sort(StandaloneSort::with_job(job, spec), &sources, &mut output)?;
    }
    output.finish()?;
    Ok(ExitCode::SUCCESS)
}

fn sort(mut sorter: StandaloneSort, sources: &[InputFile], output: &mut OutputFile) -> Result<()> {
    let bar = SortProgressBar::start(sorter.job.progress.clone(), sources);
    for source in sources {
        let (name, reader) = (&source.name(), Box::new(source.open()?));
        for warning in
            sorter.add(InputStream { name, reader, size: source.size(), source: None })?
        {
            bar.suspend(|| print_message(format!("{name}: warning: {warning}\n").as_bytes()));
        }
    }
    // Whatever reads a pipe may be drawing on the same terminal.
    let bar = output.is_file().then_some(bar);
    sorter.finish(|bytes| {
        bar.iter().for_each(|bar| bar.add_written(bytes.len()));
        output.write(bytes)
    })
}

/// What the ordering options and the manifest say together. Only one of them may give the order.
fn spec(args: &SortArgs) -> Result<SortSpec> {
    let ordering = GnuOrdering {
        seed: args.seed()?,
        ..args.ordering.ordering().map_err(SortfsError::Invalid)?
    };
    let Some(path) = &args.manifest else {
        return SortSpec::resolve(&[&Manifest::from_ordering(ordering)]);
    };
    let manifest = read_manifest(path)?;
    let mut spec = SortSpec::resolve(&[&manifest])?;
    let (unique, seed) = (ordering.unique, ordering.seed);
    if ordering != (GnuOrdering { unique, seed, stable: ordering.stable, ..GnuOrdering::default() })
    {
        let orders = !matches!(&spec.order, OrderSetting::Keys(keys) if keys.is_empty());
        if orders || spec.format.is_some_and(|format| format != RecordFormat::Lines) {
            return Err(SortfsError::Invalid(format!(
                "{} already gives a format or an order; drop the ordering options, or write them there",
                path.display()
            )));
        }
        spec = SortSpec::resolve(&[&manifest, &Manifest::from_ordering(ordering.clone())])?;
    }
    spec.unique |= unique;
    if let OrderSetting::Options(own) = &mut spec.order {
        (own.unique, own.stable, own.seed) = (spec.unique, own.stable || ordering.stable, seed);
    }
    if !args.temporary_directory.is_empty() {
        spec.stripes.clear();
    }
    Ok(spec)
}

fn read_manifest(path: &Path) -> Result<Manifest> {
    let mut text = Vec::new();
    let file = File::open(path).at(path)?;
    file.take(MAX_MANIFEST_BYTES as u64 + 1).read_to_end(&mut text).at(path)?;
    Manifest::parse_unmounted(&path.display().to_string(), &text)
}

/// Writes a message to standard error. Unlike `eprintln!`, it does not panic when that is closed.
fn print_message(message: &[u8]) {
    let _ = io::stderr().write_all(&[b"sortfs: ", message].concat());
}
