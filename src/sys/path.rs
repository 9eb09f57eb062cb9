//! Resolves paths without looking into a mount, where a look could wait for this very process.

use std::path::{Component, Path, PathBuf};

/// As many links as the kernel follows in one path.
const MAX_LINKS: usize = 40;

/// Takes `..` and symbolic links out of an absolute path, which need not exist. A prefix for which
/// `is_opaque` holds is not looked at, and counts as no link. Returns `None` if the links loop.
pub fn resolve(path: &Path, is_opaque: impl Fn(&Path) -> bool) -> Option<PathBuf> {
    let mut path = path.to_owned();
    'walk: for _ in 0..=MAX_LINKS {
        let mut walked = PathBuf::new();
        let mut rest = path.components();
        while let Some(component) = rest.next() {
            if component == Component::ParentDir {
                // `walked` holds no link, so its parent is what `..` means.
                walked.pop();
                continue;
            }
            walked.push(component);
            if !is_opaque(&walked)
                && let Ok(target) = walked.read_link()
            {
                // The target may hold links of its own, so the walk begins again.
                path = walked.with_file_name(target).join(rest);
                continue 'walk;
            }
        }
        return Some(walked);
    }
    None
}
