//! Figures as Markdown.

use std::fmt;

use serde::Deserialize;

use crate::data::BINARY;
use crate::shell::{self, command, operand};
use crate::{Bench, MIB, Result};

/// The disk's speed is measured with this many records of 100 bytes.
const DISK_TRIAL_RECORDS: u64 = 2_500_000;

/// What one timed sort showed.
#[derive(Deserialize)]
pub struct Measurement {
    pub seconds: f64,
    /// The most bytes resident, where that is known.
    pub peak_memory: Option<u64>,
    /// The passes over the data, where a status file tells them.
    pub passes: Option<u64>,
}

/// The seconds that the runs of one thing took.
#[derive(Default)]
pub struct Times(Vec<f64>);

impl Times {
    /// Calls `run` as often as the benchmark repeats.
    pub fn of(bench: &Bench, mut run: impl FnMut() -> Result<f64>) -> Result<Self> {
        let mut times = Self::default();
        for _ in 0..bench.repeats {
            times.push(run()?);
        }
        Ok(times)
    }

    pub fn once(seconds: f64) -> Self {
        Self(vec![seconds])
    }

    pub fn push(&mut self, seconds: f64) {
        self.0.insert(self.0.partition_point(|&other| other < seconds), seconds);
    }

    /// Infinite if nothing finished.
    pub fn median(&self) -> f64 {
        match self.0.len() {
            0 => f64::INFINITY,
            runs => (self.0[(runs - 1) / 2] + self.0[runs / 2]) / 2.0,
        }
    }
}

/// The median, and the least and the most if there were several runs.
impl fmt::Display for Times {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_slice() {
            [least, .., most] => write!(f, "{:.2} ({least:.2}–{most:.2})", self.median()),
            _ => write!(f, "{:.2}", self.median()),
        }
    }
}

/// Prints a heading and a paragraph.
pub fn heading(title: &str, text: &str) {
    println!("\n## {title}\n\n{text}");
}

/// Prints the head of a table, whose rows then follow as they are measured.
pub fn table(titles: &[&str]) {
    println!("\n| {} |\n|{}", titles.join(" | "), "---|".repeat(titles.len()));
}

pub fn row(cells: &[&dyn fmt::Display]) {
    println!("| {} |", Vec::from_iter(cells.iter().map(ToString::to_string)).join(" | "));
}

/// A cell that may have no figure.
pub fn or_dash(figure: Option<impl fmt::Display>) -> String {
    figure.map_or("–".into(), |figure| figure.to_string())
}

pub fn mebibytes(bytes: u64) -> String {
    format!("{} MiB", bytes.div_ceil(MIB))
}

/// A size of data, in decimal units.
pub fn size(bytes: u64) -> String {
    match bytes as f64 {
        bytes @ 1e9.. => format!("{:.1} GB", bytes / 1e9),
        bytes @ 1e6.. => format!("{:.0} MB", bytes / 1e6),
        bytes => format!("{:.0} kB", bytes / 1e3),
    }
}

pub fn duration(seconds: f64) -> String {
    if seconds < 1.0 { format!("{:.1} ms", seconds * 1e3) } else { format!("{seconds:.2} s") }
}

/// The hardware and the programs.
pub fn machine(bench: &Bench) -> Result<String> {
    let cpu = shell::proc_field("/proc/cpuinfo", "model name");
    let mut programs = vec![shell::output(command!(&bench.sortfs, "--version"))?.trim().to_owned()];
    for peer in &bench.contenders {
        programs.push(format!("{} {}", peer.name(), peer.version(bench)?));
    }
    Ok(format!(
        "{} cores of {}, {} of memory, Linux {}; {}. {}. Scale {}. A time with a range is the \
         median (least–most) of up to {} runs; in a table of seconds, any other is one run.",
        shell::cores(),
        cpu.as_deref().unwrap_or(std::env::consts::ARCH),
        mebibytes(shell::proc_bytes("/proc/meminfo", "MemTotal")?),
        std::fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
        disk_speed(bench)?,
        programs.join(", "),
        bench.scale,
        bench.repeats,
    ))
}

/// How fast the disk that takes the stores is by itself, with direct I/O.
pub fn disk_speed(bench: &Bench) -> Result<String> {
    let input = BINARY.input_in(&bench.data, bench.scaled(DISK_TRIAL_RECORDS))?;
    let scratch = bench.scratch()?;
    let copy = scratch.path().join("copy");
    let dd = |source| command!("dd", "bs=4M", "status=none", operand("if", source));
    let mut write = dd(&input.path);
    write.arg(operand("of", &copy)).args(["oflag=direct", "conv=fsync"]);
    let mut read = dd(&copy);
    read.arg("iflag=direct");

    let Ok(write_seconds) = shell::time(write) else {
        return Ok("the disk's speed is unknown, as a direct write failed".into());
    };
    let read_seconds = shell::time(read)?;
    let megabytes = input.bytes as f64 / 1e6;
    Ok(format!(
        "the disk writes {:.0} MB/s and reads {:.0} MB/s",
        megabytes / write_seconds,
        megabytes / read_seconds
    ))
}
