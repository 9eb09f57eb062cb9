//! Every way that a sort or a file operation fails, and the errno that stands for it.
//!
//! Errors are cheap to clone, because one failure is told to many: the writer, each reader of the
//! view, the status file and the log.

use std::fmt;
use std::io;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};

/// The result of anything in this crate.
pub type Result<T, E = SortfsError> = std::result::Result<T, E>;

/// What is wrong with some data, and the remedy. [`Self::at`] adds the file and the position.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RecordFault(Box<str>);

impl RecordFault {
    /// A fault whose `message` names the value and the remedy.
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into().into())
    }

    /// Places the fault in its file.
    pub fn at(self, file: &str, position: FilePosition) -> SortfsError {
        SortfsError::Data { file: file.into(), position, fault: self }
    }
}

impl fmt::Display for RecordFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A place in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FilePosition {
    /// The file as a whole.
    Whole,
    /// A line, counted from 1.
    Line(u64),
    /// A byte offset, counted from 0.
    Offset(u64),
}

impl fmt::Display for FilePosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Whole => Ok(()),
            Self::Line(line) => write!(f, ", line {line}"),
            Self::Offset(offset) => write!(f, ", byte offset {offset}"),
        }
    }
}

/// A failure, with a message that names the cause.
#[derive(Clone, Debug, thiserror::Error)]
pub enum SortfsError {
    /// An input or a manifest holds something that cannot be sorted or understood.
    #[error("{file}{position}: {fault}")]
    Data { file: String, position: FilePosition, fault: RecordFault },
    /// A request that cannot be met as it stands.
    #[error("{0}")]
    Invalid(String),
    /// A system call failed.
    #[error("{}: {message}", path.display())]
    Io { path: PathBuf, errno: i32, message: String },
    /// No stripe has room.
    #[error("no space is left in {0}; delete files, or add a [[stripe]] to the manifest")]
    Full(String),
    /// The system refused memory or a thread. The text says what was asked for.
    #[error("{0}; raise `ulimit -v`, `-d` or `-u`, or lower the memory budget or the threads")]
    OutOfMemory(String),
    /// Stored bytes are missing or wrong.
    #[error("{0}")]
    Damaged(String),
    /// A file operation is refused for the reason that the errno gives.
    #[error("{}", io::Error::from_raw_os_error(*.0))]
    Refused(i32),
    /// The work is no longer wanted.
    #[error("the sort was cancelled")]
    Cancelled,
    /// A panic, caught by [`contain`].
    #[error("internal error: {0}")]
    Internal(String),
}

impl SortfsError {
    /// A failed system call on `path`. A [`SortfsError`] that was wrapped in an [`io::Error`], to
    /// pass through `Read` or `Write`, is unwrapped.
    pub fn io(path: impl AsRef<Path>, error: io::Error) -> Self {
        error.downcast::<Self>().unwrap_or_else(|error| Self::Io {
            path: path.as_ref().into(),
            errno: error.raw_os_error().unwrap_or(libc::EIO),
            message: error.to_string(),
        })
    }

    /// The errno that a system call on the mount returns for this failure.
    pub fn errno(&self) -> i32 {
        match self {
            Self::Data { .. } | Self::Invalid(_) => libc::EINVAL,
            Self::Full(_) => libc::ENOSPC,
            Self::Io { errno: libc::ENOSPC | libc::EDQUOT, .. } => libc::ENOSPC,
            Self::Io { .. } | Self::Damaged(_) | Self::Internal(_) => libc::EIO,
            Self::OutOfMemory(_) => libc::ENOMEM,
            Self::Refused(errno) => *errno,
            Self::Cancelled => libc::EINTR,
        }
    }
}

impl From<SortfsError> for io::Error {
    fn from(error: SortfsError) -> Self {
        Self::other(error)
    }
}

/// Adds the path to the error of a system call.
pub trait WithPath<T> {
    /// The same result, with `path` in its error.
    fn at(self, path: impl AsRef<Path>) -> Result<T>;
}

impl<T> WithPath<T> for io::Result<T> {
    fn at(self, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|error| SortfsError::io(path, error))
    }
}

/// Fails with `error` from code that returns no `Result`, by unwinding to the nearest [`contain`].
///
/// This is for running out of memory or threads, which can happen at any allocation. No panic
/// message is printed, since the cause is not a bug.
pub fn raise(error: SortfsError) -> ! {
    log::error!("{error}");
    panic::resume_unwind(Box::new(error))
}

/// Runs `work`, and turns a [`raise`] or a panic in it into an error, which fails one sort or one
/// request and not the process.
pub fn contain<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        if let Some(raised) = payload.downcast_ref::<SortfsError>() {
            return Err(raised.clone());
        }
        let formatted = payload.downcast_ref::<String>().map(String::as_str);
        let message = formatted.or_else(|| payload.downcast_ref::<&str>().copied());
        Err(SortfsError::Internal(message.unwrap_or("panic").into()))
    })
}
