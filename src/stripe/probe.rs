//! Measures what each of some directories can carry, alone and beside the others.
//!
//! A two-pass sort writes each byte once and reads it once, on all stripes at the same time. So a
//! weight comes from both speeds, and from the trial in which all are busy: disks behind one slow
//! link then get shares of that link. Trials last a fixed time and not a fixed size, so that fast
//! and slow disks compete from start to end.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use memmap2::MmapMut;

use crate::error::{Result, SortfsError, WithPath, contain};

/// The bytes in one transfer.
const TRANSFER_BYTES: usize = 1 << 20;
/// The most that is written to one directory.
const MAX_FILE_BYTES: u64 = 512 << 20;
/// A directory that keeps less of its speed than this when all are busy is held back by others.
const HELD_BACK_RATIO: f64 = 0.75;

/// Bytes per second.
#[derive(Clone, Copy, Debug)]
pub struct DiskSpeed {
    /// While writing.
    pub write: f64,
    /// While reading.
    pub read: f64,
}

impl DiskSpeed {
    /// The speed of writing bytes and then reading them, counting both transfers.
    pub fn round_trip(self) -> f64 {
        2.0 / (1.0 / self.write + 1.0 / self.read)
    }
}

/// What was found out about one directory.
#[derive(Clone, Debug)]
pub struct DiskMeasurement {
    /// The directory.
    pub path: PathBuf,
    /// The device number of its disk, or of its filesystem where no one disk holds that.
    pub device: u64,
    /// Whether the page cache was bypassed. If not, the speeds may flatter.
    pub direct: bool,
    /// The speed while no other directory is busy.
    pub alone: DiskSpeed,
    /// The speed while all are.
    pub together: DiskSpeed,
}

impl DiskMeasurement {
    /// Whether the directory shares a bottleneck with other directories.
    pub fn is_held_back(&self) -> bool {
        self.together.round_trip() < HELD_BACK_RATIO * self.alone.round_trip()
    }
}

/// Measures `directories` in a few seconds, and leaves nothing in them even if it is killed.
pub fn measure(directories: &[PathBuf]) -> Result<Vec<DiskMeasurement>> {
    let probe_files =
        directories.iter().map(|path| ProbeFile::new(path)).collect::<Result<Vec<_>>>()?;
    // The solo trials take about two seconds together.
    let solo_time =
        Duration::from_secs_f64((2.0 / probe_files.len().max(1) as f64).clamp(0.1, 0.5));
    let mut alone = Vec::new();
    for probe in &probe_files {
        alone.extend(trial(std::slice::from_ref(probe), solo_time)?);
    }
    let together =
        if alone.len() > 1 { trial(&probe_files, Duration::from_secs(1))? } else { alone.clone() };

    let speeds = alone.into_iter().zip(together);
    let measurements = probe_files.into_iter().zip(speeds).map(|(probe, (alone, together))| {
        let device = disk_of(probe.file.metadata().at(&probe.path)?.dev());
        Ok(DiskMeasurement { path: probe.path, device, direct: probe.direct, alone, together })
    });
    measurements.collect()
}

/// A weight for each directory, with the lightest at 1. Those on one device split it evenly.
pub fn weights(measurements: &[DiskMeasurement]) -> Vec<f64> {
    let share = |of: &DiskMeasurement| {
        let peers = measurements.iter().filter(|other| other.device == of.device);
        let speeds: Vec<_> = peers.map(|peer| peer.together.round_trip()).collect();
        speeds.iter().sum::<f64>() / speeds.len() as f64
    };
    let shares: Vec<_> = measurements.iter().map(share).collect();
    let least = shares.iter().copied().fold(f64::INFINITY, f64::min);
    shares.iter().map(|share| share / least).collect()
}

/// Writes to all of `probe_files` at once for `time`, and then reads from them likewise.
fn trial(probe_files: &[ProbeFile], time: Duration) -> Result<Vec<DiskSpeed>> {
    let writes = at_once(probe_files, |probe| probe.write(time))?;
    let reads = at_once(probe_files, |probe| probe.read(time))?;
    for probe in probe_files {
        probe.file.set_len(0).at(&probe.path)?;
    }
    Ok(writes.into_iter().zip(reads).map(|(write, read)| DiskSpeed { write, read }).collect())
}

/// The speed that `work` measures on each file, with a thread for each.
fn at_once(
    probe_files: &[ProbeFile],
    work: impl Fn(&ProbeFile) -> io::Result<f64> + Sync,
) -> Result<Vec<f64>> {
    let run = |probe: &ProbeFile| contain(|| work(probe).at(&probe.path));
    std::thread::scope(|scope| {
        let threads: Vec<_> = probe_files.iter().map(|probe| scope.spawn(|| run(probe))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or(Err(SortfsError::Cancelled)))
            .collect()
    })
}

/// A file to measure with. It has no name, so a kill leaves nothing behind.
struct ProbeFile {
    /// The directory that is measured.
    path: PathBuf,
    file: File,
    direct: bool,
}

impl ProbeFile {
    fn new(directory: &Path) -> Result<Self> {
        let name = directory.join(format!(".sortfs-probe-{}", std::process::id()));
        let mut options = OpenOptions::new();
        options.read(true).write(true).mode(0o600);
        let buffered = options.clone().create_new(true).open(&name).at(directory)?;
        let direct = options.custom_flags(libc::O_DIRECT).open(&name);
        std::fs::remove_file(&name).at(&name)?;

        // Some filesystems accept the flag, and refuse the first transfer.
        let block = noise().at(directory)?;
        let direct = direct.ok().filter(|file| file.write_all_at(&block, 0).is_ok());
        Ok(Self {
            path: directory.into(),
            direct: direct.is_some(),
            file: direct.unwrap_or(buffered),
        })
    }

    /// Writes for `time`, or until the disk is full, and returns the bytes a second.
    fn write(&self, time: Duration) -> io::Result<f64> {
        let block = noise()?;
        let start = Instant::now();
        let mut bytes = 0;
        while bytes == 0 || start.elapsed() < time {
            match self.file.write_all_at(&block, bytes % MAX_FILE_BYTES) {
                Err(error) if is_full(&error) && bytes > 0 => break,
                result => result?,
            }
            bytes += TRANSFER_BYTES as u64;
        }
        self.file.sync_data()?;
        Ok(bytes as f64 / start.elapsed().as_secs_f64())
    }

    /// Reads what was written for `time`, and returns the bytes a second.
    fn read(&self, time: Duration) -> io::Result<f64> {
        let mut block = MmapMut::map_anon(TRANSFER_BYTES)?;
        let transfers = (self.file.metadata()?.len() / TRANSFER_BYTES as u64).max(1);
        let start = Instant::now();
        let mut done = 0;
        while done == 0 || start.elapsed() < time {
            self.file.read_exact_at(&mut block, done % transfers * TRANSFER_BYTES as u64)?;
            done += 1;
        }
        Ok(done as f64 * TRANSFER_BYTES as f64 / start.elapsed().as_secs_f64())
    }
}

fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// One transfer, aligned for direct I/O, of bytes that a compressing disk cannot shrink.
fn noise() -> io::Result<MmapMut> {
    let mut block = MmapMut::map_anon(TRANSFER_BYTES)?;
    io::Read::read_exact(&mut File::open("/dev/urandom")?, &mut block)?;
    Ok(block)
}

/// The whole disk, if `device` is a partition of one.
fn disk_of(device: u64) -> u64 {
    let node =
        PathBuf::from(format!("/sys/dev/block/{}:{}", libc::major(device), libc::minor(device)));
    let parent = || {
        let numbers = std::fs::read_to_string(node.join("../dev")).ok()?;
        let (major, minor) = numbers.trim().split_once(':')?;
        Some(libc::makedev(major.parse().ok()?, minor.parse().ok()?))
    };
    node.join("partition").exists().then(parent).flatten().unwrap_or(device)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn disk(device: u64, alone: f64, together: f64) -> DiskMeasurement {
        let [alone, together] =
            [alone, together].map(|speed| DiskSpeed { write: speed, read: speed });
        DiskMeasurement { path: PathBuf::new(), device, direct: true, alone, together }
    }

    #[test]
    fn weights_follow_the_speeds_when_all_are_busy() {
        let disks = [disk(1, 8.0, 8.0), disk(2, 32.0, 32.0), disk(3, 64.0, 16.0)];
        assert_eq!(weights(&disks), [1.0, 4.0, 2.0]);
        assert_eq!(disks.map(|disk| disk.is_held_back()), [false, false, true]);
    }

    #[test]
    fn directories_on_one_device_split_it_evenly() {
        let disks = [disk(1, 32.0, 28.0), disk(1, 32.0, 4.0), disk(2, 32.0, 32.0)];
        assert_eq!(weights(&disks), [1.0, 1.0, 2.0]);
    }

    #[test]
    fn the_slower_direction_counts_for_more() {
        assert_eq!(DiskSpeed { write: 1.0, read: 4.0 }.round_trip(), 1.6);
    }
}
