//! The grammar of `sortfs-cluster`, and the settings that all ranks must agree on.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use clap::{Parser, ValueHint};
use crc_fast::CrcAlgorithm::Crc64Nvme;

use super::peers::Peers;
use crate::error::{Result, SortfsError, WithPath};
use crate::ingest::SortResources;
use crate::manifest::{MAX_MANIFEST_BYTES, Manifest, SortSpec, parse_size};
use crate::memory::{MIN_BUDGET, default_budget};
use crate::sort::SortJob;
use crate::sort::partition::MAX_PARTS;
use crate::sys::machine;

const AFTER_HELP: &str = "\
{rank} in a path stands for each rank's number, from 0, and {rank:03} pads it to three digits. A
path without either is one file that all ranks can reach.

Examples:
  mpirun --bind-to none -n 8 sortfs-cluster --input /data/in-{rank} --output /data/out-{rank}
  mpirun --bind-to none -n 8 sortfs-cluster --input /shared/in.csv --output /shared/out.csv";

/// Sort across machines, as the ranks of an MPI job
#[derive(Debug, Parser)]
#[command(name = "sortfs-cluster", version, after_help = AFTER_HELP)]
pub struct ClusterArgs {
    /// The file to sort; with {rank}, each rank's part of it
    #[arg(long, value_name = "PATH", value_hint = ValueHint::FilePath)]
    pub input: PathBuf,
    /// The sorted file; with {rank}, each rank's range of the keys
    #[arg(long, value_name = "PATH", value_hint = ValueHint::FilePath)]
    pub output: PathBuf,
    /// Take the format and the keys from a manifest, which is the same on every rank
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    manifest: Option<PathBuf>,
    /// Each rank's memory budget, such as 4G [default: its share of half of what is available]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// How many threads sort on each rank [default: its share of the cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    threads: Option<u32>,
    /// A directory for runs; give one for each disk to stripe over [default: $TMPDIR or /tmp]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    stripe: Vec<PathBuf>,
    /// Begin every part with the header, so that each is a file of its own, as a mount needs
    #[arg(long)]
    pub repeat_header: bool,
    /// Print one line of JSON for each rank: what it read, sent, spilled and wrote
    #[arg(long)]
    pub stats: bool,
}

/// Whether `pattern` gives each rank its own file.
pub fn is_per_rank(pattern: &Path) -> bool {
    path_for_rank(pattern, 0) != path_for_rank(pattern, 1)
}

/// The path that `pattern` means on `rank`.
pub fn path_for_rank(pattern: &Path, rank: usize) -> PathBuf {
    let mut rest = pattern.as_os_str().as_bytes();
    let mut path = Vec::new();
    while let [first, others @ ..] = rest {
        let (width, after) = match rest.strip_prefix(b"{rank") {
            Some([b'}', after @ ..]) => (0, after),
            Some([b':', b'0', width @ b'1'..=b'9', b'}', after @ ..]) => (width - b'0', after),
            _ => {
                path.push(*first);
                rest = others;
                continue;
            }
        };
        path.extend(format!("{rank:0width$}", width = usize::from(width)).bytes());
        rest = after;
    }
    OsString::from_vec(path).into()
}

impl ClusterArgs {
    /// The specification, once it is known to be that of every rank.
    pub fn spec(&self, peers: &Peers) -> Result<SortSpec> {
        if peers.ranks > MAX_PARTS {
            return Err(SortfsError::Invalid(format!(
                "the limit is {MAX_PARTS} ranks; start fewer"
            )));
        }
        let path = self.manifest.as_ref().map(|pattern| path_for_rank(pattern, peers.rank));
        let mut text = Vec::new();
        if let Some(path) = &path {
            let file = File::open(path).at(path)?;
            file.take(MAX_MANIFEST_BYTES as u64 + 1).read_to_end(&mut text).at(path)?;
        }
        let manifest =
            Manifest::parse_unmounted(&path.unwrap_or_default().to_string_lossy(), &text)?;
        let mut spec = SortSpec::resolve(&[&manifest])?;
        spec.require_plain_unique("sortfs-cluster")?;
        let modes = [is_per_rank(&self.input), is_per_rank(&self.output), self.repeat_header];
        let must_agree = [
            ("versions of sortfs-cluster", env!("CARGO_PKG_VERSION").as_bytes()),
            ("manifests", &text),
            // Machines may give one locale different orders, whose keys would not compare.
            ("C libraries or locale data", manifest.locale_identity().as_bytes()),
            ("options", &modes.map(u8::from)),
        ];
        let checksums =
            peers.all_gather(&must_agree.map(|(_, bytes)| crc_fast::checksum(Crc64Nvme, bytes)))?;
        for (index, (what, _)) in must_agree.iter().enumerate() {
            let of_rank_0 = checksums[0][index];
            if let Some(rank) = checksums.iter().position(|theirs| theirs[index] != of_rank_0) {
                return Err(SortfsError::Invalid(format!(
                    "the {what} of rank 0 and rank {rank} differ; give every rank the same"
                )));
            }
        }
        if !self.stripe.is_empty() {
            spec.stripes.clear();
        }
        for stripe in &mut spec.stripes {
            stripe.path = path_for_rank(&stripe.path, peers.rank);
        }
        Ok(spec)
    }

    /// This rank's job. By default, the ranks on one machine divide it evenly.
    pub fn job(&self, peers: &Peers, spec: &SortSpec) -> Result<SortJob> {
        let host = peers.network.host();
        let hosts = peers.all_gather(&host)?;
        let ranks_here = hosts.iter().filter(|&other| *other == host).count().max(1);
        let default_memory = (default_budget() / ranks_here as u64).max(MIN_BUDGET);
        let default_threads = machine::cores().div_ceil(ranks_here);
        let resources = SortResources {
            memory: Some(self.memory.unwrap_or(default_memory)),
            threads: Some(self.threads.map_or(default_threads, |threads| threads as usize)),
            stripes: self.stripe.iter().map(|pattern| path_for_rank(pattern, peers.rank)).collect(),
        };
        Ok(resources.job(resources.engine()?, spec))
    }
}

#[test]
fn a_path_takes_the_rank_plain_or_padded() {
    let path = path_for_rank("/{rank}/{ranks}{{rank:03}}{rank:01}".as_ref(), 12);
    assert_eq!(path, Path::new("/12/{ranks}{012}12"));
    assert!(is_per_rank("a{rank:02}".as_ref()) && !is_per_rank("{rank".as_ref()));
}
