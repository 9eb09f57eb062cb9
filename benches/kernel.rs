//! Why run formation sorts key prefixes: the same 100-byte records, sorted in each way.
//!
//! Every way begins with records in memory and ends with them in order in memory, on one thread.
//! Run it with `cargo bench --bench kernel`.

use std::hint::black_box;
use std::time::Instant;

use sortfs::kernels;

const RECORD: usize = 100;
const REPEATS: usize = 7;

/// The records of one segment, and of an input far beyond the caches.
const COUNTS: [usize; 2] = [1 << 17, 1 << 21];

type Record = [u8; RECORD];

/// Lines that begin with ten random printable bytes.
fn records(count: usize) -> Vec<Record> {
    let mut state = 1u64;
    let mut record = || {
        let mut record = [b'.'; RECORD];
        for byte in &mut record[..10] {
            state = state.wrapping_mul(0x5851_F42D_4C95_7F2D).wrapping_add(1);
            *byte = b' ' + ((state >> 33) % 95) as u8;
        }
        record[RECORD - 1] = b'\n';
        record
    };
    (0..count).map(|_| record()).collect()
}

fn by_record(input: &[Record], out: &mut Vec<Record>) {
    out.extend_from_slice(input);
    out.sort_unstable();
}

fn by_pointer(input: &[Record], out: &mut Vec<Record>) {
    let mut pointers: Vec<&Record> = input.iter().collect();
    pointers.sort_unstable();
    out.extend(pointers);
}

/// Sorts words of a key prefix above a record's number with `sort`, and ties by the records.
fn by_prefix(input: &[Record], out: &mut Vec<Record>, sort: impl FnOnce(&mut [u64])) {
    let mask = input.len().next_power_of_two() as u64 - 1;
    let prefix = |record: &Record| u64::from_be_bytes(record.as_chunks().0[0]) & !mask;
    let mut entries: Vec<_> =
        (0..).zip(input).map(|(number, record)| prefix(record) | number).collect();
    sort(&mut entries);
    for tied in entries.chunk_by_mut(|a, b| a ^ b <= mask).filter(|tied| tied.len() > 1) {
        tied.sort_unstable_by_key(|entry| &input[(entry & mask) as usize]);
    }
    out.extend(entries.iter().map(|entry| input[(entry & mask) as usize]));
}

/// The median time of `work`, in nanoseconds for each of `count` records.
fn time(count: usize, mut work: impl FnMut()) -> f64 {
    let mut once = || {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64() * 1e9 / count as f64
    };
    let mut times = [(); REPEATS].map(|()| once());
    times.sort_by(f64::total_cmp);
    times[REPEATS / 2]
}

/// The name and the time of each way.
fn measure(count: usize) -> [(&'static str, f64); 6] {
    let input = records(count);
    let mut expected = input.clone();
    expected.sort();
    // Both buffers are written to here, so that no way pays for their page faults.
    let mut out = input.clone();
    let mut spare = vec![1; count];
    let mut way = |sort: &mut dyn FnMut(&mut Vec<Record>)| {
        let time = time(count, || {
            out.clear();
            sort(black_box(&mut out));
        });
        assert!(out == expected, "a way of sorting is wrong");
        time
    };
    let segment = kernels::KernelSegment::new(input.as_flattened());
    assert!(segment.sort(|sorted| sorted == expected.as_flattened()), "the engine is wrong");
    [
        ("records", way(&mut |out| by_record(&input, out))),
        ("pointers", way(&mut |out| by_pointer(&input, out))),
        (
            "key prefixes, comparison sort",
            way(&mut |out| by_prefix(&input, out, <[u64]>::sort_unstable)),
        ),
        (
            "key prefixes, portable kernel",
            way(&mut |out| by_prefix(&input, out, |it| kernels::words(it, &mut spare, false))),
        ),
        (
            "key prefixes, vector kernel",
            way(&mut |out| by_prefix(&input, out, |it| kernels::words(it, &mut spare, true))),
        ),
        (
            "run formation, with framing",
            time(count, || segment.sort(|sorted| _ = black_box(sorted))),
        ),
    ]
}

fn main() {
    let [small, large] = COUNTS.map(measure);
    println!(
        "| ns a record, sorting | {} records | {} records |\n|---|--:|--:|",
        COUNTS[0], COUNTS[1]
    );
    for ((name, small), (_, large)) in small.into_iter().zip(large) {
        println!("| {name} | {small:.0} | {large:.0} |");
    }
}
