//! Finds the files that the `inputs` of a manifest name.

use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};

use globset::GlobBuilder;

use super::names;
use super::snapshot::FileSnapshot;
use super::tree::{LeafEntry, NodeTree, is_directory};
use crate::error::Result;
use crate::store::NodeId;

/// The characters that make a name a pattern.
const WILDCARDS: [char; 4] = ['*', '?', '[', '{'];

/// The inputs that the `globs` of `manifest` match, in the order of their paths.
pub fn matching_inputs(
    tree: &NodeTree,
    manifest: &FileSnapshot,
    globs: &[String],
) -> Result<Vec<LeafEntry>> {
    let mut inputs = Vec::new();
    for glob in globs {
        let matched = match_glob(tree, manifest, glob)?;
        // A plain name is meant to be there, and a view without it would not be whole.
        let is_plain_name = !glob.contains(WILDCARDS);
        let is_last_chance = inputs.is_empty() && globs.last() == Some(glob);
        if matched.is_empty() && (is_plain_name || is_last_chance) {
            return Err(manifest.fault(format!(
                "`inputs` has {glob:?}, which matches no file; copy or link one in, or mend the name"
            )));
        }
        inputs.extend(matched);
    }
    inputs.sort_by(|left, right| left.path.as_os_str().cmp(right.path.as_os_str()));
    inputs.dedup_by_key(|input| input.id);
    Ok(inputs)
}

fn match_glob(tree: &NodeTree, manifest: &FileSnapshot, glob: &str) -> Result<Vec<LeafEntry>> {
    let (base, pattern) = split_base(tree, manifest, glob)?;
    let compiled = GlobBuilder::new(&pattern).literal_separator(true).build();
    let matcher = compiled.map_err(|error| manifest.fault(error.to_string()))?.compile_matcher();
    let reaches_below = pattern.contains('/') || pattern.contains("**");
    let base_path = tree.path(base)?;

    let mut matched = Vec::new();
    // Each directory that is yet to be read, with its path from `base`.
    let mut pending = vec![(base, PathBuf::new())];
    while let Some((directory, relative_path)) = pending.pop() {
        let prefix = if directory == base { name_prefix(&pattern) } else { OsStr::new("") };
        let directory_path = base_path.join(&relative_path);
        tree.visit_children(directory, prefix, |row| {
            if names::is_hidden(&row.name) {
                return Ok(());
            }
            let path = relative_path.join(&row.name);
            if is_directory(&row) {
                pending.extend(reaches_below.then_some((row.id, path)));
            } else if !names::is_manifest(&row.name) && matcher.is_match(path) {
                matched.extend(tree.leaf(row, &directory_path)?);
            }
            Ok(())
        })?;
    }
    Ok(matched)
}

/// Follows the `.` and `..` that `glob` begins with. Returns the directory, and the rest of `glob`.
fn split_base(tree: &NodeTree, manifest: &FileSnapshot, glob: &str) -> Result<(NodeId, String)> {
    let mut base = manifest.entry.parent;
    let mut steps = Path::new(glob).components();
    loop {
        match steps.clone().next() {
            Some(Component::CurDir) => {}
            Some(Component::ParentDir) if base != NodeId::ROOT => base = tree.node(base)?.parent,
            Some(Component::ParentDir | Component::RootDir) => {
                return Err(manifest.fault(format!(
                    "`inputs` has {glob:?}, which leaves the mount; link such files in with ln -s"
                )));
            }
            _ => return Ok((base, steps.as_path().to_string_lossy().into())),
        }
        steps.next();
    }
}

/// Text that the first name of any match begins with and is longer than. It spares a large
/// directory from being read whole.
fn name_prefix(pattern: &str) -> &OsStr {
    let is_special = |character| WILDCARDS.contains(&character) || "/\\".contains(character);
    let mut literal = pattern.split(is_special).next().unwrap_or_default().chars();
    literal.next_back();
    OsStr::new(literal.as_str())
}
