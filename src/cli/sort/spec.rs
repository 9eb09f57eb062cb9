//! Joins the ordering options of `sortfs sort` and its manifest into one specification.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::args::SortArgs;
use crate::error::{Result, SortfsError, WithPath};
use crate::key::gnu::GnuOrdering;
use crate::manifest::{MAX_MANIFEST_BYTES, Manifest, OrderSetting, RecordFormat, SortSpec};
use crate::sort::KeptRecord;

/// What the ordering options and the manifest say together. Only one of them may give the order.
pub fn resolve(args: &SortArgs) -> Result<SortSpec> {
    let mut ordering = args.ordering.ordering().map_err(SortfsError::Invalid)?;
    ordering.seed = args.seed()?;
    let Some(path) = &args.manifest else {
        let mut spec = SortSpec::resolve(&[&Manifest::from_ordering(ordering.clone())])?;
        add_flags(&mut spec, &ordering, args.count);
        return Ok(spec);
    };
    let manifest = read_manifest(path)?;
    let mut spec = SortSpec::resolve(&[&manifest])?;
    if gives_an_order(&ordering) {
        let has_order = !matches!(&spec.order, OrderSetting::Keys(keys) if keys.is_empty());
        let has_format = spec.format.is_some_and(|format| format != RecordFormat::Lines);
        if has_order || has_format {
            return Err(SortfsError::Invalid(format!(
                "{} already gives a format or an order; drop the ordering options, or write them \
                 there",
                path.display()
            )));
        }
        spec = SortSpec::resolve(&[&manifest, &Manifest::from_ordering(ordering.clone())])?;
    }
    add_flags(&mut spec, &ordering, args.count);
    // The job falls back on the directories of -T only if the manifest has no stripes.
    if !args.temporary_directory.is_empty() {
        spec.stripes.clear();
    }
    Ok(spec)
}

/// Adds the flags that go with any order: `-u` and `-s` of `ordering`, and `--count`.
fn add_flags(spec: &mut SortSpec, ordering: &GnuOrdering, count: bool) {
    spec.unique = spec.unique.or(ordering.unique.then_some(KeptRecord::First));
    spec.count |= count;
    let combines_lines = spec.aggregation().is_some();
    if let OrderSetting::Options(in_force) = &mut spec.order {
        in_force.unique = combines_lines;
        in_force.stable |= ordering.stable;
        in_force.seed = ordering.seed;
    }
}

/// Whether `ordering` says more than `-u` and `-s`, which go with any manifest.
fn gives_an_order(ordering: &GnuOrdering) -> bool {
    let GnuOrdering { unique, stable, seed, .. } = *ordering;
    *ordering != GnuOrdering { unique, stable, seed, ..GnuOrdering::default() }
}

fn read_manifest(path: &Path) -> Result<Manifest> {
    let mut text = Vec::new();
    let file = File::open(path).at(path)?;
    // One byte over the limit is enough for the parser to refuse it.
    file.take(MAX_MANIFEST_BYTES as u64 + 1).read_to_end(&mut text).at(path)?;
    Manifest::parse_unmounted(&path.display().to_string(), &text)
}
