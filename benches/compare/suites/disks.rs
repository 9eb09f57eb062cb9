//! How near a two-pass sort comes to the summed speed of its disks.
//!
//! The disks are slow enough that the processor never sets the pace. So the view is verified as it
//! is read, and one run of each is enough.

use std::time::Instant;

use crate::data::{self, BINARY, Input};
use crate::disk::{Disk, SEEK, Usage};
use crate::mount::Mount;
use crate::shell::{self, command};
use crate::{Bench, MIB, Result, report};

const BUDGET: u64 = 64 * MIB;
const RECORD: u64 = 100;
/// The name of each set of disks, and their speeds in MB/s.
pub const SETS: [(&str, &[u32]); 5] = [
    ("1", &[64]),
    ("2", &[32; 2]),
    ("4", &[16; 4]),
    ("8", &[8; 8]),
    ("unequal", &[10, 10, 20, 40]),
];
/// The least share of the disks' summed speed.
const TARGET: f64 = 0.85;

pub fn run(bench: &Bench) -> Result<()> {
    let records = bench.scaled(10 * BUDGET / RECORD);
    let random = BINARY.input_in(&bench.data, records)?;
    report::heading(
        "Simulated disks",
        &format!(
            "{} of incompressible 100-byte records with a budget of {}, weights from `sortfs probe` \
             and seeks of {SEEK:?}. The ideal is one write and one read at the summed speed. Bytes \
             written, read and held at the peak are multiples of the input; the target for written \
             and held is 1.1, plus the budget.",
            report::size(random.bytes),
            report::mebibytes(BUDGET),
        ),
    );
    report::table(&[
        "disks, MB/s",
        "input",
        "in",
        "out",
        "of ideal",
        "target",
        "seeks",
        "read",
        "written",
        "held",
        "target",
    ]);
    let chosen = |name| bench.set.is_empty() || bench.set.iter().any(|one| one == name);
    for (_, speeds) in SETS.into_iter().filter(|(name, _)| chosen(*name)) {
        let disks = speeds.iter().map(|&speed| Disk::mount(bench, f64::from(speed) * 1e6));
        let disks = disks.collect::<Result<Vec<_>>>()?;
        let mut probe = command!(&bench.sortfs, "probe");
        probe.args(disks.iter().map(Disk::path));
        let set = Set { speeds, manifest: shell::output(probe)?, disks };

        let (run, block) = set.measure(bench, "random", &random)?;
        let scratch = bench.scratch()?;
        set.measure(bench, "worst case", &data::lockstep(scratch.path(), records, run, block)?)?;
    }
    Ok(())
}

struct Set {
    speeds: &'static [u32],
    disks: Vec<Disk>,
    manifest: String,
}

impl Set {
    /// Prints a row, and returns how many records the sort put in a run and in a block.
    fn measure(&self, bench: &Bench, title: &str, input: &Input) -> Result<(u64, u64)> {
        let mount = Mount::with_manifest(bench, BUDGET, Some(&self.manifest))?;
        mount.prepare(input)?;
        self.take_usage();
        let copy_in = mount.copy_in(input)?;
        let start = Instant::now();
        mount.verify(&input.name(), input)?;
        let read_out = start.elapsed().as_secs_f64();
        let usage = self.take_usage();

        let bytes = input.bytes as f64;
        let ideal = 2.0 * bytes / (f64::from(self.speeds.iter().sum::<u32>()) * 1e6);
        let share = ideal / (copy_in + read_out);
        let multiple = |count: u64| format!("{:.3}", count as f64 / bytes);
        let allowed = 1.1 + BUDGET as f64 / bytes;
        let most = usage.written.max(usage.peak_space) as f64 / bytes;
        report::row(&[
            &Vec::from_iter(self.speeds.iter().map(u32::to_string)).join(", "),
            &title,
            &report::duration(copy_in),
            &report::duration(read_out),
            &format!("{:.1}%", 100.0 * share),
            &report::verdict(format!("{:.0}%", 100.0 * TARGET), share >= TARGET),
            &usage.seeks,
            &multiple(usage.read),
            &multiple(usage.written),
            &multiple(usage.peak_space),
            &report::verdict(format!("{allowed:.2}"), most <= allowed),
        ]);

        let status = mount.status(&input.name())?;
        mount.remove(&input.name())?;
        let records = |size: &str| -> Result<u64> {
            let bytes =
                status["plan"][size].as_u64().ok_or_else(|| format!("the plan has no {size}"))?;
            Ok((bytes / RECORD).max(1))
        };
        Ok((records("run_bytes")?, records("block_bytes")?))
    }

    /// The usage of all disks since the last call.
    fn take_usage(&self) -> Usage {
        self.disks.iter().map(Disk::take_usage).fold(Usage::default(), |sum, one| Usage {
            written: sum.written + one.written,
            read: sum.read + one.read,
            seeks: sum.seeks + one.seeks,
            peak_space: sum.peak_space + one.peak_space,
        })
    }
}
