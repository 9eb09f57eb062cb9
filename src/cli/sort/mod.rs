//! `sortfs sort`: the engine with no mount, behind GNU sort's options and exit statuses.
//!
//! A check and a merge do not use the engine. They stream, in little memory and with no temporary
//! files, and they treat input that is out of order just as GNU sort does.

mod args;
mod bar;
mod cursor;
mod in_place;
mod output;
mod source;
mod stream;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::process::ExitCode;

pub use self::args::SortArgs;
use self::bar::Bar;
use self::output::Output;
use self::source::Source;
use crate::error::{At, Error, Result, contain};
use crate::ingest::{Input, Resources, Sorter};
use crate::key::gnu::Ordering;
use crate::manifest::{Format, MAX_MANIFEST, Manifest, Sorting, Spec};
use crate::sys::{command, machine};

const DISORDER: u8 = 1;
const TROUBLE: u8 = 2;

/// Runs `sortfs sort`.
pub fn run(args: SortArgs) -> ExitCode {
    machine::restrain_allocator();
    contain(|| execute(&args)).unwrap_or_else(|error| {
        match error {
            Error::Io { errno: libc::EPIPE, .. } => command::die_of(libc::SIGPIPE),
            error => tell(format!("{error}\n").as_bytes()),
        }
        ExitCode::from(TROUBLE)
    })
}

fn execute(args: &SortArgs) -> Result<ExitCode> {
    let spec = spec(args)?;
    let resources = Resources {
        memory: args.buffer_size.iter().copied().max(),
        threads: args.parallel.map(|threads| threads as usize),
        stripes: args.temporary_directory.clone(),
    };
    let job = resources.job(resources.engine()?, &spec);
    let sources = Source::all(args)?;
    if let Some(check) = args.check() {
        let [source] = &sources[..] else {
            return Err(Error::Invalid(format!("a check takes one file, not {}", sources.len())));
        };
        let in_order = stream::check(&job, &spec, source, check)?;
        return Ok(if in_order { ExitCode::SUCCESS } else { ExitCode::from(DISORDER) });
    }
    if args.in_place {
        return in_place::sort(&job, &spec, args, &sources).map(|()| ExitCode::SUCCESS);
    }
    let mut output = Output::open(args.output()?, &sources)?;
    // Sorting gives what merging does, and also joins headers and takes any number of files.
    if args.merge && args.manifest.is_none() && stream::can_merge(&job, sources.len()) {
        stream::merge(&job, &spec, &sources, &mut output)?;
    } else {
        sort(Sorter::with_job(job, spec), &sources, &mut output)?;
    }
    output.finish()?;
    Ok(ExitCode::SUCCESS)
}

fn sort(mut sorter: Sorter, sources: &[Source], output: &mut Output) -> Result<()> {
    let bar = Bar::start(sorter.job.progress.clone(), sources);
    for source in sources {
        let (name, reader) = (&source.name(), Box::new(source.open()?));
        for warning in sorter.add(Input { name, reader, size: source.size(), source: None })? {
            bar.suspend(|| tell(format!("{name}: warning: {warning}\n").as_bytes()));
        }
    }
    // Whatever reads a pipe may be drawing on the same terminal.
    let bar = output.is_file().then_some(bar);
    sorter.finish(|bytes| {
        bar.iter().for_each(|bar| bar.wrote(bytes.len()));
        output.write(bytes)
    })
}

/// What the ordering options and the manifest say together. Only one of them may give the order.
fn spec(args: &SortArgs) -> Result<Spec> {
    let ordering =
        Ordering { seed: args.seed()?, ..args.ordering.ordering().map_err(Error::Invalid)? };
    let Some(path) = &args.manifest else {
        return Spec::resolve(&[&Manifest::from_ordering(ordering)]);
    };
    let manifest = read_manifest(path)?;
    let mut spec = Spec::resolve(&[&manifest])?;
    let (unique, seed) = (ordering.unique, ordering.seed);
    if ordering != (Ordering { unique, seed, stable: ordering.stable, ..Ordering::default() }) {
        let orders = !matches!(&spec.sorting, Sorting::Keys(keys) if keys.is_empty());
        if orders || spec.format.is_some_and(|format| format != Format::Lines) {
            return Err(Error::Invalid(format!(
                "{} already gives a format or an order; drop the ordering options, or write them there",
                path.display()
            )));
        }
        spec = Spec::resolve(&[&manifest, &Manifest::from_ordering(ordering.clone())])?;
    }
    spec.unique |= unique;
    if let Sorting::Options(own) = &mut spec.sorting {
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
    file.take(MAX_MANIFEST as u64 + 1).read_to_end(&mut text).at(path)?;
    Manifest::parse_unmounted(&path.display().to_string(), &text)
}

/// Writes a message to standard error. Unlike `eprintln!`, it does not panic when that is closed.
fn tell(message: &[u8]) {
    let _ = io::stderr().write_all(&[b"sortfs: ", message].concat());
}
