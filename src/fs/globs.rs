//! Finds the files and the views that the `inputs` of a manifest name.

use std::ffi::{OsStr, OsString};
use std::path::{Component, Path, PathBuf};

use globset::{GlobBuilder, GlobMatcher};

use super::names::{self, SORTED, ViewName};
use super::snapshot::FileSnapshot;
use super::tree::{LeafEntry, NodeTree, is_directory};
use crate::error::Result;
use crate::store::NodeId;

/// The characters that make a name a pattern.
const WILDCARDS: [char; 4] = ['*', '?', '[', '{'];

/// What the `inputs` of a manifest name.
#[derive(Default)]
pub struct MatchedInputs {
    /// The files and links, each once.
    pub files: Vec<LeafEntry>,
    /// The views, each once.
    pub views: Vec<MatchedView>,
}

/// A view that `inputs` names, if it exists. Only its definition can tell.
pub struct MatchedView {
    pub name: ViewName,
    /// The entry of `inputs`, if that is the view's plain name and no pattern.
    pub plain_name: Option<String>,
}

/// The inputs that the `globs` of `manifest` match.
pub fn matching_inputs(
    tree: &NodeTree,
    manifest: &FileSnapshot,
    globs: &[String],
) -> Result<MatchedInputs> {
    let mut inputs = MatchedInputs::default();
    for glob in globs {
        let count = |inputs: &MatchedInputs| inputs.files.len() + inputs.views.len();
        let count_before = count(&inputs);
        let (base, pattern) = split_base(tree, manifest, glob)?;
        match pattern.strip_prefix(SORTED).and_then(|rest| rest.strip_prefix('/')) {
            // Below the top of the mount, `sorted` can be the name of an ordinary directory.
            Some(views) if tree.child(base, SORTED.as_ref())?.is_none() => {
                inputs.views.extend(match_views(tree, manifest, glob, views)?)
            }
            _ => inputs.files.extend(match_files(tree, manifest, base, &pattern)?),
        }
        // A plain name is meant to be there, and a view without it would not be whole.
        let is_plain_name = !glob.contains(WILDCARDS);
        let is_last_chance = count_before == 0 && globs.last() == Some(glob);
        if count(&inputs) == count_before && (is_plain_name || is_last_chance) {
            return Err(manifest.fault(format!(
                "`inputs` has {glob:?}, which matches no file; copy or link one in, or mend the name"
            )));
        }
    }
    inputs.files.sort_by_key(|file| file.id);
    inputs.files.dedup_by_key(|file| file.id);
    let order = |view: &MatchedView| {
        (view.name.directory, view.name.name.clone(), view.plain_name.is_none())
    };
    inputs.views.sort_by_key(order);
    inputs.views.dedup_by(|later, earlier| later.name == earlier.name);
    Ok(inputs)
}

/// The views that `glob` matches. `path` is the part of `glob` below `sorted/`.
fn match_views(
    tree: &NodeTree,
    manifest: &FileSnapshot,
    glob: &str,
    path: &str,
) -> Result<Vec<MatchedView>> {
    let (directory_names, pattern) = path.rsplit_once('/').unwrap_or(("", path));
    if directory_names.contains(WILDCARDS) {
        return Err(manifest.fault(format!(
            "`inputs` has {glob:?}; a path in sorted/ may have wildcards in its last name only"
        )));
    }
    let mut directory = NodeId::ROOT;
    for name in directory_names.split('/').filter(|name| !name.is_empty()) {
        match tree.child(directory, name.as_ref())? {
            Some(row) if is_directory(&row) && !names::is_hidden(&row.name) => directory = row.id,
            _ => return Ok(Vec::new()),
        }
    }
    if !pattern.contains(WILDCARDS) {
        let name = ViewName::new(directory, pattern.as_ref());
        return Ok(vec![MatchedView { name, plain_name: Some(glob.into()) }]);
    }
    let matcher = compile(manifest, pattern)?;
    let mut matched: Vec<OsString> = Vec::new();
    tree.visit_children(directory, name_prefix(pattern), |row| {
        // A pattern leaves out the view that is being defined, which could not be its own input.
        let is_own = |view: &OsStr| {
            directory == manifest.entry.parent
                && names::manifest_of(view) == manifest.entry.file_name()
        };
        let view = names::view_of(&row.name).filter(|view| matcher.is_match(view) && !is_own(view));
        matched.extend(view.filter(|_| !is_directory(&row)).map(OsString::from));
        Ok(())
    })?;
    let view = |name| MatchedView { name: ViewName { directory, name }, plain_name: None };
    Ok(matched.into_iter().map(view).collect())
}

fn compile(manifest: &FileSnapshot, pattern: &str) -> Result<GlobMatcher> {
    let compiled = GlobBuilder::new(pattern).literal_separator(true).build();
    Ok(compiled.map_err(|error| manifest.fault(error.to_string()))?.compile_matcher())
}

/// The files that `pattern` matches, from the directory `base`.
fn match_files(
    tree: &NodeTree,
    manifest: &FileSnapshot,
    base: NodeId,
    pattern: &str,
) -> Result<Vec<LeafEntry>> {
    let matcher = compile(manifest, pattern)?;
    let reaches_below = pattern.contains('/') || pattern.contains("**");
    let base_path = tree.path(base)?;

    let mut matched = Vec::new();
    // Each directory that is yet to be read, with its path from `base`.
    let mut pending = vec![(base, PathBuf::new())];
    while let Some((directory, relative_path)) = pending.pop() {
        let prefix = if directory == base { name_prefix(pattern) } else { OsStr::new("") };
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
