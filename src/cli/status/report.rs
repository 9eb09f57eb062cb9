//! What the status files say, as this command understands it.
//!
//! The daemon may be older or newer than this command. So missing fields have defaults, and `--json`
//! passes on what was read, unknown fields and all. `docs/semantics.md` explains each field.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;
use serde_json::{Map, Value};

/// The status of one view, or of a bad manifest.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct ReportedFile {
    pub state: String,
    pub error: Option<String>,
    pub warnings: Vec<String>,
    pub input_bytes: u64,
    pub output_bytes: Option<u64>,
    pub records: u64,
    pub runs: u64,
    pub passes: u64,
    pub progress: Option<ReportedProgress>,
    pub plan: Option<Map<String, Value>>,
    pub memory_bytes: u64,
    pub detected: Option<Map<String, Value>>,
    pub stripes: Vec<ReportedStripe>,
}

/// How far a sort has come.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct ReportedProgress {
    pub done_bytes: u64,
    pub total_bytes: Option<u64>,
    pub bytes_per_second: f64,
}

/// What has moved through one stripe.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct ReportedStripe {
    pub path: String,
    pub bytes_written: u64,
    pub bytes_read: u64,
    pub bytes_stored: Option<u64>,
}

/// The status of the daemon.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct ReportedMount {
    pub version: String,
    pub pid: u32,
    pub store: String,
    pub log: Option<String>,
    pub memory: ReportedMemory,
    pub threads: u64,
    pub stripes: Vec<ReportedStripe>,
    pub refused: Option<String>,
}

/// The memory budget, and how much of it is taken.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct ReportedMemory {
    pub budget: u64,
    pub used: u64,
}

/// Everything that is known of a subject at one moment.
#[derive(Debug, Default)]
pub struct StatusReport {
    pub mountpoint: PathBuf,
    pub mount: ReportedMount,
    /// By their names in the mount.
    pub files: BTreeMap<PathBuf, ReportedFile>,
    /// Whether one file was asked about, and not a directory that may hold one.
    pub is_single_file: bool,
    /// What `--json` prints.
    pub json: Value,
}
