//! The workloads, and the files that hold them.
//!
//! The generator is seeded and is written out here, so the same bytes come on every machine and
//! with every version of every dependency.

use std::fs::Permissions;
use std::io::{BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::verify::{Digest, Order};
use crate::{Bench, Result};

/// A kind of data, and the order to put it in.
#[derive(Clone, Copy)]
pub struct Workload {
    pub name: &'static str,
    /// How many records it has at full scale.
    pub records: u64,
    pub order: Order,
    /// Appends the record with this index.
    record: fn(&mut Random, u64, &mut Vec<u8>),
}

const fn workload(
    name: &'static str,
    records: u64,
    order: Order,
    record: fn(&mut Random, u64, &mut Vec<u8>),
) -> Workload {
    Workload { name, records, order, record }
}

pub const RECORDS: Workload = workload("records", 10_000_000, Order::Line, record);
pub const BINARY: Workload = workload("binary", 1_000_000, Order::Binary, |random, _, out| {
    random.bytes(100, out);
});
pub const LETTERS: Workload = workload("letters", 20_000_000, Order::Line, |random, _, out| {
    random.word(1, out);
});

/// What peers are raced on: the four main workloads, and then the other shapes.
pub const RACED: [Workload; 12] = [
    RECORDS,
    workload("urls", 10_000_000, Order::Line, url),
    workload("numbers", 20_000_000, Order::Number, number),
    workload("csv", 10_000_000, Order::City, sale),
    workload("nearly-sorted", 3_000_000, Order::Line, nearly_sorted),
    workload("reversed", 3_000_000, Order::Line, reversed),
    workload("few-keys", 3_000_000, Order::Line, few_keys),
    workload("skewed", 3_000_000, Order::Line, skewed),
    workload("long-prefix", 1_500_000, Order::Line, long_prefix),
    workload("short", 30_000_000, Order::Line, short),
    workload("long", 15_000, Order::Line, long),
    workload("jsonl", 3_000_000, Order::Score, event),
];

pub const MAIN: &[Workload] = RACED.split_at(4).0;
pub const SHAPES: &[Workload] = RACED.split_at(4).1;
pub const LARGE_URLS: Workload = workload("urls", 110_000_000, Order::Line, url);

/// The first line of a file in [`Order::City`].
pub const CSV_HEADER: &[u8] = b"id,city,amount,ts,note";

/// A file of records.
pub struct Input {
    pub path: PathBuf,
    pub bytes: u64,
    pub order: Order,
    pub digest: Digest,
}

impl Input {
    /// Reads the file through, which also brings it into the page cache.
    fn open(path: PathBuf, order: Order) -> Result<Self> {
        let digest = Digest::of_input(std::fs::File::open(&path)?, order)?;
        let input = Self { bytes: path.metadata()?.len(), path, order, digest };
        std::fs::write(input.manifest_path(), format!("{}\n", order.manifest()))?;
        Ok(input)
    }

    /// The manifest that lies beside the file, so that the data can also be sorted by hand.
    pub fn manifest_path(&self) -> PathBuf {
        self.path.with_added_extension("sortfs.toml")
    }

    /// The name that the file has in a mount.
    pub fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }
}

impl Workload {
    /// The workload at the run's scale.
    pub fn input(&self, bench: &Bench) -> Result<Input> {
        self.input_in(&bench.data, bench.scaled(self.records))
    }

    /// The first `records` of the workload, generated unless `directory` has them.
    pub fn input_in(&self, directory: &Path, records: u64) -> Result<Input> {
        let path = directory.join(format!("{}-{records}.{}", self.name, self.order.extension()));
        if !path.exists() {
            generate(&path, self.order, records, self.record)?;
        }
        Input::open(path, self.order)
    }
}

/// How many records a sort puts in a run, and in a block.
pub struct RunShape {
    pub run: u64,
    pub block: u64,
}

/// The input on which a merge is hardest to overlap with reading, after Dementiev and Sanders,
/// "Asynchronous Parallel Disk Sorting". All runs have the same keys, and each block is one key
/// repeated and then the next once. So no block is needed for long, and then one of every run.
pub fn lockstep(directory: &Path, records: u64, shape: RunShape) -> Result<Input> {
    const PRIME: u64 = 2_147_483_647;
    let RunShape { run, block } = shape;
    let path = directory.join("lockstep.bin");
    generate(&path, Order::Binary, records, |random, index, out| {
        // Shuffled within the run, or it would be taken for sorted input.
        let rank = index % run * PRIME % run;
        let key = rank / block * 2 + u64::from(rank % block == block - 1);
        out.extend([0, 0]);
        out.extend(key.to_be_bytes());
        random.bytes(90, out);
    })?;
    Input::open(path, Order::Binary)
}

fn generate(
    path: &Path,
    order: Order,
    records: u64,
    record: impl Fn(&mut Random, u64, &mut Vec<u8>),
) -> Result<()> {
    eprintln!("generating {}", path.display());
    let partial = tempfile::NamedTempFile::new_in(path.parent().ok_or("no directory")?)?;
    let mut file = BufWriter::with_capacity(1 << 20, partial.as_file());
    if order == Order::City {
        file.write_all(&[CSV_HEADER, b"\n"].concat())?;
    }
    let mut random = Random(1);
    let mut line = Vec::new();
    for index in 0..records {
        line.clear();
        record(&mut random, index, &mut line);
        if order != Order::Binary {
            line.push(b'\n');
        }
        file.write_all(&line)?;
    }
    // Writing back later would fall into somebody's time.
    file.into_inner().map_err(std::io::IntoInnerError::into_error)?.sync_all()?;
    // An ordinary user must be able to read what root has generated.
    partial.persist(path)?.set_permissions(Permissions::from_mode(0o644))?;
    Ok(())
}

/// Appends formatted text to a vector, which cannot fail.
macro_rules! put {
    ($out:expr, $($format:tt)*) => {
        write!($out, $($format)*).expect("memory takes every write")
    };
}

/// Fills a line to 100 bytes with its end: a serial number, and letters that compress.
fn payload(random: &mut Random, index: u64, out: &mut Vec<u8>) {
    put!(out, "  {index:032X}  ");
    while out.len() < 99 {
        let letter = b'A' + random.below(26) as u8;
        out.resize((out.len() + 4).min(99), letter);
    }
}

fn record(random: &mut Random, index: u64, out: &mut Vec<u8>) {
    out.extend((0..10).map(|_| b' ' + random.below(95) as u8));
    payload(random, index, out);
}

fn url(random: &mut Random, _: u64, out: &mut Vec<u8>) {
    const PARTS: [&str; 12] = [
        "news", "api", "tag", "user", "item", "blog", "search", "img", "docs", "shop", "v2", "wiki",
    ];
    put!(out, "https://www.site{}.example.com", random.skewed(1000));
    for _ in 0..2 + random.below(3) {
        put!(out, "/{}", PARTS[random.below(12) as usize]);
    }
    put!(out, "?id={}", random.below(1_000_000));
}

fn number(random: &mut Random, _: u64, out: &mut Vec<u8>) {
    const MOST: i64 = 999_999_999_999;
    put!(out, "{}", random.below(2 * MOST as u64 + 1) as i64 - MOST);
}

fn sale(random: &mut Random, index: u64, out: &mut Vec<u8>) {
    put!(out, "{index},");
    let mut city = Random(random.below(5000));
    out.push(b'A' + city.below(26) as u8);
    let letters = 4 + city.below(8);
    city.word(letters, out);
    put!(out, ",{}.{:02},", random.below(10_000), random.below(100));
    let [month, day, hour, minute, second] = [12, 28, 24, 60, 60].map(|n| random.below(n));
    put!(out, "2025-{:02}-{:02}T{hour:02}:{minute:02}:{second:02},", month + 1, day + 1);
    let letters = 8 + random.below(24);
    random.word(letters, out);
}

/// Like a log: one line in a hundred is late.
fn nearly_sorted(random: &mut Random, index: u64, out: &mut Vec<u8>) {
    let key = if random.below(100) == 0 { random.below(index + 1) } else { index };
    put!(out, "{key:010}");
    payload(random, index, out);
}

fn reversed(random: &mut Random, index: u64, out: &mut Vec<u8>) {
    put!(out, "{:010}", 9_999_999_999 - index);
    payload(random, index, out);
}

/// Sixteen different lines.
fn few_keys(random: &mut Random, _: u64, out: &mut Vec<u8>) {
    Random(random.below(16)).word(99, out);
}

/// A million different lines, of which the commonest is one in twenty.
fn skewed(random: &mut Random, _: u64, out: &mut Vec<u8>) {
    Random(random.skewed(1_000_000)).word(99, out);
}

/// Four prefixes of 180 bytes, which themselves part only in the middle.
fn long_prefix(random: &mut Random, _: u64, out: &mut Vec<u8>) {
    Random(0).word(90, out);
    Random(1 + random.below(4)).word(90, out);
    random.word(19, out);
}

fn short(random: &mut Random, _: u64, out: &mut Vec<u8>) {
    let letters = 1 + random.below(8);
    random.word(letters, out);
}

fn long(random: &mut Random, _: u64, out: &mut Vec<u8>) {
    let letters = 1 + random.below(40_000);
    random.word(letters, out);
}

fn event(random: &mut Random, index: u64, out: &mut Vec<u8>) {
    put!(out, r#"{{"id":{index},"user":""#);
    random.word(8, out);
    put!(out, r#"","score":{},"text":""#, random.below(10_000_000));
    let letters = 20 + random.below(44);
    random.word(letters, out);
    put!(out, r#""}}"#);
}

/// The SplitMix64 generator of Steele, Lea and Flood.
struct Random(u64);

impl Random {
    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.next()) * u128::from(bound)) >> 64) as u64
    }

    /// A rank from 1 to `most`, about as likely as its inverse: Zipf's law.
    fn skewed(&mut self, most: u64) -> u64 {
        ((most + 1) as f64).powf(self.below(1 << 52) as f64 / (1u64 << 52) as f64) as u64
    }

    fn word(&mut self, letters: u64, out: &mut Vec<u8>) {
        out.extend((0..letters).map(|_| b'a' + self.below(26) as u8));
    }

    fn bytes(&mut self, count: usize, out: &mut Vec<u8>) {
        let end = out.len() + count;
        while out.len() < end {
            out.extend(self.next().to_le_bytes());
        }
        out.truncate(end);
    }
}
