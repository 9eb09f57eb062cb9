//! sortfs against its peers and its floor, on one file at a time.
//!
//! Only the fastest peer decides a ratio, and the slow ones would take most of the time. So peers
//! warm up and are verified on a sample; one that takes twice as long as the best is stopped; and
//! only those near the best are repeated. `--thorough` takes none of these short cuts.

use crate::data::{Input, RACED, Workload};
use crate::floor::Floor;
use crate::mount::Mount;
use crate::peers::{Outcome, Peer};
use crate::report::{self, Times};
use crate::{Bench, Memory, Result, chart};

/// The least lead over the fastest peer for each main workload, with ample memory and with 256M.
const TARGETS: [[f64; 2]; 4] = [[4.0, 3.0], [3.0, 3.0], [2.0, 3.0], [4.0, 4.0]];
const SHAPE_TARGET: f64 = 2.0;

/// The sample is this many times smaller than the input.
const SAMPLE: u64 = 30;
/// A peer is stopped when it has taken this many times as long as the best.
const STOP_AT: f64 = 2.0;
/// A peer is repeated while it takes at most this many times as long as the best.
const REPEAT_WITHIN: f64 = 1.1;
/// The limit for a peer with none to beat, in seconds.
const PATIENCE: f64 = 1800.0;

/// One workload under one memory limit.
pub struct Race {
    pub workload: Workload,
    pub memory: Memory,
    pub sortfs: Times,
    pub floor: Times,
    pub lanes: Vec<Lane>,
    target: f64,
    /// The warm-up of sortfs, on a fresh mount.
    first: f64,
    peak_memory: u64,
}

/// A peer's part in a race.
pub struct Lane {
    pub peer: Peer,
    pub times: Times,
    pub stopped_at: Option<f64>,
    peak_memory: u64,
}

pub fn peers(bench: &Bench) -> Result<()> {
    let entries = RACED.into_iter().zip(TARGETS);
    let races = run(bench, "Peers", entries, &[Memory::Ample, Memory::Tight])?;
    if let Some(file) = &bench.chart {
        std::fs::write(file, chart::draw(&races))?;
    }
    Ok(())
}

pub fn shapes(bench: &Bench) -> Result<()> {
    let entries = RACED.into_iter().skip(TARGETS.len()).map(|shape| (shape, [SHAPE_TARGET; 2]));
    run(bench, "Shapes", entries, &[Memory::Ample]).map(drop)
}

fn run(
    bench: &Bench,
    title: &str,
    entries: impl Iterator<Item = (Workload, [f64; 2])>,
    memories: &[Memory],
) -> Result<Vec<Race>> {
    let chosen = |name| bench.workload.is_empty() || bench.workload.iter().any(|one| one == name);
    let mut races = Vec::new();
    for (workload, targets) in entries.filter(|(workload, _)| chosen(workload.name)) {
        let input = workload.input(bench)?;
        for &memory in if bench.memory.is_empty() { memories } else { &bench.memory } {
            let race = Race::run(bench, workload, &input, memory, targets[memory as usize])?;
            eprintln!("{}, {}: sortfs {}", workload.name, memory.name(), race.sortfs);
            races.push(race);
        }
    }
    if !races.is_empty() {
        print(bench, title, &races)?;
    }
    Ok(races)
}

impl Race {
    fn run(
        bench: &Bench,
        workload: Workload,
        input: &Input,
        memory: Memory,
        target: f64,
    ) -> Result<Self> {
        let budget = memory.bytes()?;
        let mut lanes = warm_up(bench, workload, input, memory)?;
        let (mount, floor) = (Mount::new(bench, budget)?, Floor::mount(bench)?);
        let first = mount.sort_and_verify(input)?;
        floor.time(input)?;

        let (mut sortfs_times, mut floor_times) = (Times::default(), Times::default());
        for round in 0..bench.repeats {
            sortfs_times.push(mount.sort(input)?);
            floor_times.push(floor.time(input)?);
            for index in 0..lanes.len() {
                let (best, lane) = (best(&lanes), &mut lanes[index]);
                let near =
                    lane.times.median().is_finite() && lane.times.median() <= REPEAT_WITHIN * best;
                if round == 0 || near || bench.thorough {
                    let limit =
                        if round == 0 && !bench.thorough { STOP_AT * best } else { PATIENCE };
                    lane.record(lane.peer.time(bench, input, budget, limit.min(PATIENCE))?);
                }
            }
        }
        let (sortfs, floor, peak_memory) = (sortfs_times, floor_times, mount.peak_memory()?);
        Ok(Self { workload, memory, sortfs, floor, lanes, target, first, peak_memory })
    }

    /// How many times as fast as the fastest peer sortfs is.
    pub fn lead(&self) -> Option<f64> {
        Some(best(&self.lanes) / self.sortfs.median()).filter(|lead| lead.is_finite())
    }

    /// A cell for each of the run's contenders.
    fn cells(&self, bench: &Bench, cell: impl Fn(&Lane) -> String) -> String {
        let lane = |peer| self.lanes.iter().find(|lane| lane.peer == peer);
        let cells = bench.contenders.iter().map(|&peer| lane(peer).map_or("–".into(), &cell));
        cells.map(|cell| format!(" | {cell}")).collect()
    }
}

impl Lane {
    fn record(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Finished { seconds, peak_memory } => {
                self.times.push(seconds);
                self.peak_memory = self.peak_memory.max(peak_memory);
            }
            Outcome::Stopped(seconds) => self.stopped_at = Some(seconds),
            Outcome::Failed => {}
        }
    }

    fn time(&self) -> String {
        match self.stopped_at {
            _ if self.times.median().is_finite() => self.times.to_string(),
            Some(seconds) => format!("over {seconds:.1}"),
            None => "failed".into(),
        }
    }
}

/// Runs and verifies each peer once, and lines them up with the likely winner first.
fn warm_up(bench: &Bench, workload: Workload, input: &Input, memory: Memory) -> Result<Vec<Lane>> {
    let sample = workload.input_in(&bench.data, bench.scaled(workload.records / SAMPLE))?;
    let input = if bench.thorough { input } else { &sample };
    let mut peers = Vec::new();
    for &peer in bench.contenders.iter().filter(|peer| peer.has_limit() || memory == Memory::Ample)
    {
        peers.push((peer.verify(bench, input, memory.bytes()?)?, peer));
    }
    peers.sort_by(|a, b| a.0.total_cmp(&b.0));
    let lane = |(_, peer)| Lane { peer, times: Times::default(), stopped_at: None, peak_memory: 0 };
    Ok(peers.into_iter().map(lane).collect())
}

fn best(lanes: &[Lane]) -> f64 {
    lanes.iter().map(|lane| lane.times.median()).fold(f64::INFINITY, f64::min)
}

fn print(bench: &Bench, title: &str, races: &[Race]) -> Result<()> {
    let ample = report::mebibytes(Memory::Ample.bytes()?);
    let verified = if bench.thorough {
        "All outputs are verified"
    } else {
        "The output of sortfs is verified in full, and the peers' on a sample"
    };
    report::heading(
        title,
        &format!(
            "Seconds, as median (least–most). Ample memory is {ample}. \"First\" is the warm-up of \
             sortfs on a fresh mount. The lead is over the fastest peer. {verified}."
        ),
    );
    let peers = Vec::from_iter(bench.contenders.iter().map(|peer| peer.name()));
    let titles = ["workload", "memory", "lead", "target", "sortfs", "first", "over floor", "floor"];
    report::table(&[&titles, &peers[..]].concat());
    for race in races {
        let target = |lead| report::verdict(format!("{}x", race.target), lead >= race.target);
        report::row(&[
            &race.workload.name,
            &race.memory.name(),
            &race.lead().map_or("–".into(), |lead| format!("{lead:.2}x")),
            &race.lead().map_or("–".into(), target),
            &race.sortfs,
            &format!("{:.2}", race.first),
            &format!("{:.1}x", race.sortfs.median() / race.floor.median()),
            &(race.floor.to_string() + &race.cells(bench, Lane::time)),
        ]);
    }

    println!("\nPeak resident memory:");
    report::table(&[&["workload", "memory", "sortfs"], &peers[..]].concat());
    for race in races {
        let peak = |lane: &Lane| match lane.peak_memory {
            0 => "–".into(),
            bytes => report::mebibytes(bytes),
        };
        let own = report::within_budget(race.peak_memory, race.memory.bytes()?);
        report::row(&[&race.workload.name, &race.memory.name(), &(own + &race.cells(bench, peak))]);
    }
    Ok(())
}
