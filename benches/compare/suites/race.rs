//! sortfs against its peers, on one file at a time.
//!
//! Only the fastest peer decides a lead, and the slow ones would take most of the time. So peers
//! are verified on a sample; one that falls far behind the best is stopped; and only those near the
//! best are repeated. `--thorough` takes none of these short cuts.

use crate::budget::Budget;
use crate::data::{self, Input, Workload};
use crate::peers::{Outcome, PATIENCE, Peer};
use crate::report::{self, Measurement, Times};
use crate::ways::Way;
use crate::{Bench, Result, chart};

/// The sample has this fraction of an input's records.
const SAMPLE_DIVISOR: u64 = 30;
/// A peer is repeated while it takes at most this many times as long as the best.
const REPEAT_WITHIN: f64 = 1.1;

/// One workload under one budget.
pub struct Race {
    pub workload: Workload,
    pub budget: Budget,
    pub ways: Vec<Lane<Way>>,
    pub peers: Vec<Lane<Peer>>,
}

/// One contender's part in a race.
pub struct Lane<C> {
    pub contender: C,
    pub times: Times,
    /// The seconds after which the contender was stopped, if it never finished.
    pub stopped_at: Option<f64>,
    peak_memory: Option<u64>,
}

pub fn peers(bench: &Bench) -> Result<()> {
    let races = run(bench, "Peers", &bench.chosen(data::MAIN), &[Budget::Ample, Budget::TIGHT])?;
    if let Some(file) = &bench.chart {
        std::fs::write(file, chart::draw(&races))?;
    }
    Ok(())
}

pub fn shapes(bench: &Bench) -> Result<()> {
    run(bench, "Shapes", &bench.chosen(data::SHAPES), &[Budget::Ample]).map(drop)
}

pub fn large(bench: &Bench) -> Result<()> {
    run(bench, "6 GB of URLs", &[data::LARGE_URLS], &[Budget::TIGHT]).map(drop)
}

fn run(
    bench: &Bench,
    title: &str,
    workloads: &[Workload],
    budgets: &[Budget],
) -> Result<Vec<Race>> {
    let mut races = Vec::new();
    if workloads.is_empty() {
        return Ok(races);
    }
    print_heading(bench, title)?;
    for &workload in workloads {
        let input = workload.input(bench)?;
        for budget in bench.budgets(budgets) {
            let race = Race::run(bench, workload, &input, budget)?;
            race.print_times(bench);
            races.push(race);
        }
    }
    if !bench.contenders.is_empty() {
        print_leads(bench, &races);
    }
    print_peaks(bench, &races);
    Ok(races)
}

impl Race {
    fn run(bench: &Bench, workload: Workload, input: &Input, budget: Budget) -> Result<Self> {
        let ways = Vec::from_iter(bench.ways.iter().copied().map(Lane::new));
        let peers = verify_peers(bench, workload, input, budget)?;
        let mut race = Self { workload, budget, ways, peers };
        for round in 0..bench.repeats {
            let is_first = round == 0;
            for lane in &mut race.ways {
                lane.record(lane.contender.time(bench, input, budget, is_first)?);
            }
            race.time_peers(bench, input, is_first)?;
        }
        Ok(race)
    }

    fn time_peers(&mut self, bench: &Bench, input: &Input, is_first: bool) -> Result<()> {
        for index in 0..self.peers.len() {
            let best = self.fastest_peer();
            let lane = &mut self.peers[index];
            let is_near = best.is_finite() && lane.times.median() <= REPEAT_WITHIN * best;
            if !(is_first || is_near || bench.thorough) {
                continue;
            }
            let may_stop = is_first && !bench.thorough;
            let limit = if may_stop { PATIENCE.min(bench.stop_at * best) } else { PATIENCE };
            match lane.contender.time(bench, input, self.budget, limit)? {
                Outcome::Finished(measurement) => lane.record(measurement),
                Outcome::Stopped(seconds) => lane.stopped_at = Some(seconds),
                Outcome::Failed => {}
            }
        }
        Ok(())
    }

    /// The seconds of the fastest peer, or infinity if none finished.
    fn fastest_peer(&self) -> f64 {
        self.peers.iter().map(|lane| lane.times.median()).fold(f64::INFINITY, f64::min)
    }

    /// How many times as fast as the fastest peer `way` is.
    pub fn lead(&self, way: Way) -> Option<f64> {
        let lane = self.ways.iter().find(|lane| lane.contender == way)?;
        Some(self.fastest_peer() / lane.times.median()).filter(|lead| lead.is_finite())
    }

    /// The lanes of the peers, in the order of the columns. A peer may not have taken part.
    fn peer_columns(&self, bench: &Bench) -> impl Iterator<Item = Option<&Lane<Peer>>> {
        bench.contenders.iter().map(|&peer| self.peers.iter().find(|lane| lane.contender == peer))
    }

    fn print_row(&self, cells: impl Iterator<Item = String>) {
        report::row(&[&self.workload.name, &self.budget, &Vec::from_iter(cells).join(" | ")]);
    }

    fn print_times(&self, bench: &Bench) {
        let peers = self.peer_columns(bench).map(|lane| report::or_dash(lane.map(Lane::time)));
        self.print_row(self.ways.iter().map(Lane::time).chain(peers));
    }
}

impl<C> Lane<C> {
    fn new(contender: C) -> Self {
        Self { contender, times: Times::default(), stopped_at: None, peak_memory: None }
    }

    fn record(&mut self, measurement: Measurement) {
        self.times.push(measurement.seconds);
        self.peak_memory = self.peak_memory.max(measurement.peak_memory);
    }

    fn time(&self) -> String {
        match self.stopped_at {
            _ if self.times.median().is_finite() => self.times.to_string(),
            Some(seconds) => format!("over {seconds:.2}"),
            None => "failed".into(),
        }
    }
}

/// Runs and verifies each peer once, and lines the peers up with the likely winner first.
fn verify_peers(
    bench: &Bench,
    workload: Workload,
    input: &Input,
    budget: Budget,
) -> Result<Vec<Lane<Peer>>> {
    let sample = workload.input_in(&bench.data, bench.scaled(workload.records / SAMPLE_DIVISOR))?;
    let input = if bench.thorough { input } else { &sample };
    let mut peers = Vec::new();
    for &peer in bench.contenders.iter().filter(|peer| peer.takes(budget)) {
        peers.push((peer.verify(bench, input, budget)?, peer));
    }
    peers.sort_by(|(one, _), (other, _)| one.total_cmp(other));
    Ok(peers.into_iter().map(|(_, peer)| Lane::new(peer)).collect())
}

/// Prints the head of a table with a column for each of `ways`, and for each of `peers`.
fn print_columns(ways: &[Way], peers: &[Peer]) {
    let mut titles = vec!["workload", "memory"];
    titles.extend(ways.iter().map(|way| way.name()));
    titles.extend(peers.iter().map(|peer| peer.name()));
    report::table(&titles);
}

fn print_heading(bench: &Bench, title: &str) -> Result<()> {
    let ample = report::mebibytes(Budget::Ample.bytes()?);
    let verified = if bench.thorough {
        "All outputs are verified"
    } else {
        "The outputs of sortfs are verified in full, and the peers' on a sample"
    };
    report::heading(title, &format!("Seconds. Ample memory is {ample}. {verified}."));
    print_columns(&bench.ways, &bench.contenders);
    Ok(())
}

fn print_leads(bench: &Bench, races: &[Race]) {
    println!("\nHow many times as fast as the fastest peer:");
    print_columns(&bench.ways, &[]);
    for race in races {
        let leads = bench.ways.iter().map(|&way| race.lead(way));
        race.print_row(leads.map(|lead| report::or_dash(lead.map(|lead| format!("{lead:.2}")))));
    }
}

fn print_peaks(bench: &Bench, races: &[Race]) {
    println!("\nPeak resident memory. That of a peer which maps its input counts the input:");
    print_columns(&bench.ways, &bench.contenders);
    for race in races {
        let ways = race.ways.iter().map(|lane| lane.peak_memory);
        let peers = race.peer_columns(bench).map(|lane| lane?.peak_memory);
        race.print_row(ways.chain(peers).map(|peak| report::or_dash(peak.map(report::mebibytes))));
    }
}
