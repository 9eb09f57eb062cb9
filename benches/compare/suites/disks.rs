//! How near a two-pass sort comes to the summed speed of its disks.
//!
//! The disks are slow enough that the processor never sets the pace. So the view is verified as it
//! is read, and one run of each is enough.

use std::time::Instant;

use crate::budget::Budget;
use crate::data::{self, BINARY, Input, RunShape};
use crate::disk::{Disk, SEEK, Usage};
use crate::mount::Mount;
use crate::shell::{self, command};
use crate::{Bench, Result, report};

const RECORD_BYTES: u64 = 100;

/// Disks to simulate together.
#[derive(Clone, Copy)]
pub struct DiskSet {
    pub name: &'static str,
    /// In MB/s.
    speeds: &'static [u32],
}

pub const SETS: [DiskSet; 5] = [
    DiskSet { name: "1", speeds: &[64] },
    DiskSet { name: "2", speeds: &[32; 2] },
    DiskSet { name: "4", speeds: &[16; 4] },
    DiskSet { name: "8", speeds: &[8; 8] },
    DiskSet { name: "unequal", speeds: &[10, 10, 20, 40] },
];

pub fn run(bench: &Bench) -> Result<()> {
    report::heading(
        "Simulated disks",
        &format!(
            "Incompressible 100-byte records at {} times the budget, with weights from \
             `sortfs probe` and seeks of {SEEK:?}. The limit is one write and one read at the \
             summed speed. Bytes read, written and held at the peak are multiples of the input. \
             Each row is one run.",
            10.0 * bench.scale
        ),
    );
    report::table(&[
        "disks, MB/s",
        "memory",
        "input",
        "in",
        "out",
        "of the limit",
        "seeks",
        "read",
        "written",
        "held",
    ]);
    let is_chosen = |name| bench.set.is_empty() || bench.set.iter().any(|one| one == name);
    for set in SETS.into_iter().filter(|set| is_chosen(set.name)) {
        let mounted = MountedSet::mount(bench, set)?;
        for budget in bench.budgets(&[Budget::Mebibytes(32), Budget::Mebibytes(64)]) {
            let records = bench.scaled(10 * budget.bytes()? / RECORD_BYTES);
            let random = BINARY.input_in(&bench.data, records)?;
            let shape = mounted.measure(bench, budget, "random", &random)?;
            let scratch = bench.scratch()?;
            let worst = data::lockstep(scratch.path(), records, shape)?;
            mounted.measure(bench, budget, "worst case", &worst)?;
        }
    }
    Ok(())
}

struct MountedSet {
    speeds: &'static [u32],
    disks: Vec<Disk>,
    /// What `sortfs probe` makes of the disks.
    manifest: String,
}

impl MountedSet {
    fn mount(bench: &Bench, set: DiskSet) -> Result<Self> {
        let disks = set.speeds.iter().map(|&speed| Disk::mount(bench, f64::from(speed) * 1e6));
        let disks = disks.collect::<Result<Vec<_>>>()?;
        let mut probe = command!(&bench.sortfs, "probe");
        probe.args(disks.iter().map(Disk::path));
        Ok(Self { speeds: set.speeds, manifest: shell::output(probe)?, disks })
    }

    /// Prints a row, and returns how the sort divided its records.
    fn measure(
        &self,
        bench: &Bench,
        budget: Budget,
        title: &str,
        input: &Input,
    ) -> Result<RunShape> {
        let mount = Mount::with_manifest(bench, budget, Some(&self.manifest))?;
        mount.prepare(input)?;
        self.take_usage();
        let copy_in = mount.copy_in(input)?;
        let start = Instant::now();
        mount.verify(&input.name(), input)?;
        let read_out = start.elapsed().as_secs_f64();
        let usage = self.take_usage();

        let bytes = input.bytes as f64;
        let least_seconds = 2.0 * bytes / (f64::from(self.speeds.iter().sum::<u32>()) * 1e6);
        let multiple = |count: u64| format!("{:.3}", count as f64 / bytes);
        report::row(&[
            &Vec::from_iter(self.speeds.iter().map(u32::to_string)).join(", "),
            &budget,
            &title,
            &report::duration(copy_in),
            &report::duration(read_out),
            &format!("{:.1}%", 100.0 * least_seconds / (copy_in + read_out)),
            &usage.seeks,
            &multiple(usage.read),
            &multiple(usage.written),
            &multiple(usage.peak_space),
        ]);

        let status = mount.status(&input.name())?;
        let records_in = |size: &str| -> Result<u64> {
            let bytes =
                status["plan"][size].as_u64().ok_or_else(|| format!("the plan has no {size}"))?;
            Ok((bytes / RECORD_BYTES).max(1))
        };
        Ok(RunShape { run: records_in("run_bytes")?, block: records_in("block_bytes")? })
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
