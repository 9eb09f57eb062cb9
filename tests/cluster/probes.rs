//! Shares that are large enough to be sampled by probes.

use super::*;

/// Two shares of these lines are each just large enough.
const LINES: u64 = 690_000;

/// Lines of 100 bytes, whose keys rise through the file and are each there three times.
fn rising_lines() -> Vec<u8> {
    let mut lines = Vec::with_capacity(100 * LINES as usize);
    for at in 0..LINES {
        lines.extend(format!("{:07} {at:07} ", at / 3).bytes());
        lines.extend([b'x'; 83]);
        lines.push(b'\n');
    }
    lines
}

#[test]
fn probed_shares_balance_lose_no_record_and_place_a_bad_one_by_its_offset() {
    let place = Place::new("format = 'lines'\nkeys = ['1:number:desc']\nunique = true");
    let mut lines = rising_lines();
    place.write("in", &lines);
    let stats = place.sort(2, "--input in --output out-{rank}");
    assert_eq!(stats.each("records").sum::<u64>(), LINES);
    assert!(stats.imbalance("output_bytes") < 1.02);
    let firsts = lines.chunks(300).rev().map(|three| &three[..100]);
    assert!(place.take_result() == Vec::from_iter(firsts).concat());

    // No rank has counted the lines before the second share, as a scan would have.
    lines[50_000_000] = b'?';
    place.write("in", &lines);
    let failed = place.shell(&mpirun(2, SHARED));
    let message = String::from_utf8_lossy(&failed.stderr);
    assert!(!failed.status.success() && message.contains("byte offset 50000000"), "{message}");
}
