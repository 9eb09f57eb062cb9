//! Replaces a file in one step, and leaves nothing behind if that step is never reached.
//!
//! The new file has no name until just before the rename, so even SIGKILL strands nothing. Where the
//! filesystem cannot make such a file it is named from the start, and a signal handler removes it.

use std::ffi::{CStr, CString, OsStr};
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use super::checked;
use super::command::remove_on_signal;

/// The future contents of an existing file. A process makes one at a time.
pub struct FileReplacement {
    file: File,
    target: PathBuf,
    /// The name that the file has before the rename. It is leaked, for the signal handler.
    temporary: &'static CStr,
    /// Whether that name exists now.
    named: bool,
}

impl FileReplacement {
    /// An empty file beside `path`, or beside what it links to, with the same owner and mode.
    pub fn of(path: &Path) -> io::Result<Self> {
        let target = fs::canonicalize(path)?;
        let name =
            target.with_file_name(format!(".sortfs-{:016x}", RandomState::new().hash_one(0)));
        let temporary =
            Box::leak(CString::new(name.clone().into_os_string().into_vec())?.into_boxed_c_str());
        remove_on_signal(temporary);

        let options = || File::options().write(true).mode(0o600).clone();
        let nameless = options().custom_flags(libc::O_TMPFILE).open(target.with_file_name("."));
        // A nameless file can be given a name only through /proc, which may not be mounted.
        let (file, named) = match nameless {
            Ok(file) if descriptor_path(&file).exists() => (file, false),
            _ => (options().create_new(true).open(&name)?, true),
        };
        let replacement = Self { file, target, temporary, named };
        let old = fs::metadata(&replacement.target)?;
        // Only root may give a file away. Others keep the group at least, if they are in it.
        let _ = fchown(&replacement.file, Some(old.uid()), Some(old.gid()))
            .or_else(|_| fchown(&replacement.file, None, Some(old.gid())));
        replacement.file.set_permissions(old.permissions())?;
        Ok(replacement)
    }

    /// The file to write.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Makes the new contents durable, and puts them in place of the old.
    pub fn commit(mut self) -> io::Result<()> {
        self.file.sync_all()?;
        // `linkat` cannot replace a file, so the new one takes the temporary name first.
        if !self.named {
            let from = CString::new(descriptor_path(&self.file).into_os_string().into_vec())?;
            let here = libc::AT_FDCWD;
            let to = self.temporary.as_ptr();
            // SAFETY: both paths end in a NUL and outlive the call.
            checked(unsafe {
                libc::linkat(here, from.as_ptr(), here, to, libc::AT_SYMLINK_FOLLOW)
            })?;
            self.named = true;
        }
        fs::rename(OsStr::from_bytes(self.temporary.to_bytes()), &self.target)?;
        self.named = false;
        Ok(())
    }
}

impl Drop for FileReplacement {
    fn drop(&mut self) {
        if self.named {
            let _ = fs::remove_file(OsStr::from_bytes(self.temporary.to_bytes()));
        }
    }
}

fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}
