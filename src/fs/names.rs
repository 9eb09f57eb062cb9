//! What a name in the tree means: an input, a manifest, or neither.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use crate::file_type::Compression;
use crate::store::NodeId;

/// The length of the longest name.
pub const LONGEST_NAME: usize = 255;

/// The directory of views.
pub const SORTED: &str = "sorted";
/// The directory of status files.
pub const STATUS: &str = "status";
/// The status file of the whole mount, which is not listed.
pub const MOUNT_STATUS: &str = ".mount";
/// The manifest of a directory.
pub const DIRECTORY_MANIFEST: &str = "sortfs.toml";

const MANIFEST_SUFFIX: &str = ".sortfs.toml";

/// The name of a view, and of its status file.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ViewName {
    /// The directory of the view's input or manifest.
    pub directory: NodeId,
    /// The view's name in the mirror of that directory.
    pub name: OsString,
}

impl ViewName {
    /// The view `name` of `directory`.
    pub fn new(directory: NodeId, name: &OsStr) -> Self {
        Self { directory, name: name.into() }
    }
}

/// The part that a file plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileRole<'a> {
    /// The input of the view of this name.
    Input(&'a OsStr),
    /// The manifest of the view of this name.
    ViewManifest(&'a OsStr),
    /// The manifest of its directory.
    DirectoryManifest,
    /// No part: the file's name begins with a dot.
    Hidden,
}

/// The part that the file `name` plays.
pub fn role(name: &OsStr) -> FileRole<'_> {
    let uncompressed = |name| OsStr::from_bytes(Compression::strip_suffix(name));
    if is_hidden(name) {
        FileRole::Hidden
    } else if name == DIRECTORY_MANIFEST {
        FileRole::DirectoryManifest
    } else if let Some(stem) = name.as_bytes().strip_suffix(MANIFEST_SUFFIX.as_bytes()) {
        let stem_name = OsStr::from_bytes(stem);
        FileRole::ViewManifest(if keeps_full_name(stem_name) {
            stem_name
        } else {
            uncompressed(stem)
        })
    } else {
        FileRole::Input(uncompressed(name.as_bytes()))
    }
}

/// The view whose input or manifest the file `name` is.
pub fn view_of(name: &OsStr) -> Option<&OsStr> {
    match role(name) {
        FileRole::Input(view) | FileRole::ViewManifest(view) => Some(view),
        FileRole::DirectoryManifest | FileRole::Hidden => None,
    }
}

/// Whether the input `name` has a view under its full name, beside the one without its suffix. That
/// is so where the suffix need not mean a compression, as in `us.zip` for a list of postal codes.
pub fn keeps_full_name(name: &OsStr) -> bool {
    Compression::is_only_suggested_by(name.as_bytes())
}

/// The other view that depends on the file `name`, beside that of [`view_of`]: `a.xz` is the input,
/// and `a.xz.sortfs.toml` a manifest, of both `a` and `a.xz`.
pub fn second_view_of(name: &OsStr) -> Option<&OsStr> {
    match role(name) {
        FileRole::Input(_) if keeps_full_name(name) => Some(name),
        FileRole::ViewManifest(view) if keeps_full_name(view) => {
            Some(OsStr::from_bytes(Compression::strip_suffix(view.as_bytes())))
        }
        _ => None,
    }
}

/// Whether `name` begins with a dot.
pub fn is_hidden(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b".")
}

/// Whether `name` ends as that of a compressed file does.
pub fn is_compressed(name: &OsStr) -> bool {
    Compression::suggested_by_name(name.as_bytes()).is_some()
}

/// Whether `name` is that of a manifest.
pub fn is_manifest(name: &OsStr) -> bool {
    matches!(role(name), FileRole::ViewManifest(_) | FileRole::DirectoryManifest)
}

/// The name of the manifest of the view `name`.
pub fn manifest_of(name: &OsStr) -> OsString {
    [name, MANIFEST_SUFFIX.as_ref()].into_iter().collect()
}

/// The name that a file is likely to end up with. `rsync` writes `.NAME.XXXXXX` and renames it,
/// and knowing `NAME` lets the file be sorted while it arrives.
pub fn likely_final_name(name: &OsStr) -> &OsStr {
    match name.as_bytes() {
        [b'.', stem @ .., b'.', _, _, _, _, _, _] if !stem.is_empty() => OsStr::from_bytes(stem),
        _ => name,
    }
}
