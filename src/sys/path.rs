//! Resolves paths without looking into a mount, where a look could wait for this very process.

use std::path::{Component, Path, PathBuf};

/// As many as the kernel follows.
const MOST_LINKS: usize = 40;

/// Takes `..` and links out of an absolute path, which need not exist. What is `opaque` is taken to
/// be no link. `None` if the links loop.
pub fn resolve(path: &Path, opaque: impl Fn(&Path) -> bool) -> Option<PathBuf> {
    let mut path = path.to_owned();
    'again: for _ in 0..=MOST_LINKS {
        let (mut walked, mut rest) = (PathBuf::new(), path.components());
        while let Some(step) = rest.next() {
            if step == Component::ParentDir {
                walked.pop();
                continue;
            }
            walked.push(step);
            if !opaque(&walked)
                && let Ok(target) = walked.read_link()
            {
                path = walked.with_file_name(target).join(rest);
                continue 'again;
            }
        }
        return Some(walked);
    }
    None
}
