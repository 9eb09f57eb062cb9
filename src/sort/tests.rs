//! The engine against a plain in-memory sort, through one pass, two and many.

use std::sync::Arc;

use super::run_builder::SegmentFailure;
use super::*;
use crate::manifest::options;
use crate::record::{GnuCodec, RecordCodec};
use crate::stripe::{Stripe, StripeId};
use crate::sys::storage::SystemStorage;
use crate::testing::SeededRng;

/// A budget, a block size, a number of stripes and whether to compress.
type Setting = (usize, Option<usize>, u32, bool);

const SETTINGS: [Setting; 4] = [
    (256 << 20, None, 1, false),
    (2 << 20, Some(1000), 3, false),
    (1 << 20, Some(4096), 1, true),
    (512 << 10, Some(500), 2, false),
];

fn job((budget, block_size, stripes, compress): Setting) -> SortJob {
    let stripes = (0..stripes).map(|id| {
        let stripe = Stripe::temporary(Arc::new(SystemStorage), StripeId(id), "/dev/shm".as_ref());
        (Arc::new(stripe), f64::from(id + 1))
    });
    let mut placement = StripeSet::new(stripes.collect());
    (placement.block_size, placement.compress) = (block_size, Some(compress));
    let engine = SortEngine::new(MemoryBudget::unchecked(budget), 3);
    SortJob {
        engine,
        stripes: placement.into(),
        unique: false,
        limit: None,
        progress: Arc::default(),
    }
}

/// Lines `KEY,NUMBER`, whose keys are drawn by `shape`.
fn lines(shape: usize, bytes: usize, dice: &mut SeededRng) -> Vec<Vec<u8>> {
    let mut total = 0;
    let lines = (0..).map(|number: usize| {
        let mut word = |most: usize, letters: &[u8]| -> Vec<u8> {
            (0..dice.below(most + 1)).map(|_| letters[dice.below(letters.len())]).collect()
        };
        let key = match shape {
            0 => word(20, b"abcdefghijklmnopqrstuvwxyz\xff"),
            1 => word(14, b"\0\0\0a"),
            2 => word(1, b"ab"),
            3 => [&[b'p'; 600][..], &word(3, b"abc")].concat(),
            4 => format!("{:09}", number / 3).into(),
            5 => format!("{:09}", 999_999 - number / 3).into(),
            6 => [word(1, b"xy"), vec![b'-'; 200], word(9, b"\0ab")].concat(),
            _ => [word(2, b"abc"), vec![b'z'; if number % 300 == 7 { 20_000 } else { 0 }]].concat(),
        };
        [&key[..], format!(",{}\n", dice.below(1000)).as_bytes()].concat()
    });
    lines.take_while(|line| (total += line.len(), total < bytes).1).collect()
}

fn form(
    job: &SortJob,
    codec: &Arc<dyn RecordCodec>,
    purpose: RunPurpose,
    data: &[u8],
    dice: &mut SeededRng,
) -> Vec<BuiltSegment> {
    let mut former = RunBuilder::new(&job.engine, &job.stripes, Some(codec.clone()), purpose, 0);
    let mut rest = data;
    while !rest.is_empty() {
        let mut write = rest.split_off(..rest.len().min(1 + dice.below(50_000))).unwrap();
        former.push(&mut write).unwrap();
    }
    former.seal();
    let reports = std::iter::from_fn(|| former.next_built(true));
    reports
        .map(|report| report.unwrap_or_else(|_: SegmentFailure| panic!("a segment failed")))
        .collect()
}

fn output(
    job: &SortJob,
    codec: &Arc<dyn RecordCodec>,
    formed: &[BuiltSegment],
) -> (SortedOutput, u32) {
    let runs = formed.iter().filter_map(|formed| match &formed.contents {
        SegmentContents::Sorted(run, _) => Some((codec.clone(), run.clone())),
        _ => None,
    });
    let (merge, passes) = passes::prepare_final_merge(job, RunChain::from_runs(runs)).unwrap();
    (SortedOutput::measure(job, b"top\n", merge).unwrap(), passes)
}

fn check_reads(output: &SortedOutput, expected: &[u8], dice: &mut SeededRng, case: &str) {
    assert_eq!(output.size(), expected.len() as u64, "{case}");
    let mut reader = output.reader();
    let forward = (0..expected.len() + 1).step_by(70_001).map(|offset| (offset, 70_001));
    let backward = (1..20).map(|step| (expected.len().saturating_sub(step * 8192), 8192));
    let random: Vec<_> = (0..6).map(|_| (dice.below(expected.len()), dice.below(3000))).collect();
    for (offset, length) in forward.chain(backward).chain(random) {
        let wanted = &expected[offset..expected.len().min(offset + length)];
        let same = reader.read(offset as u64, length, |parts| parts.concat() == wanted).unwrap();
        assert!(same, "{case}: {length} bytes at {offset}");
    }
}

#[test]
fn every_shape_sorts_stably_and_reads_at_any_offset() {
    let mut most_passes = 0;
    for (shape, setting) in (0..8).flat_map(|shape| SETTINGS.map(|setting| (shape, setting))) {
        let mut dice = SeededRng((shape * setting.0) as u64);
        let bytes = (setting.0 / 5 * 4).min(700_000);
        let mut lines = lines(shape, bytes, &mut dice);
        let data = lines.concat();
        for (by_field, unique) in [(false, false), (true, false), (true, true)] {
            let ordering = options::parse(if by_field { "-s -t, -k1,1" } else { "" }).unwrap();
            let (job, codec) = (SortJob { unique, ..job(setting) }, GnuCodec::shared(&ordering));
            let key = |line: &Vec<u8>| match by_field {
                true => line.split(|&byte| byte == b',').next().unwrap().to_vec(),
                false => line[..line.len() - 1].to_vec(),
            };
            lines = data.split_inclusive(|&byte| byte == b'\n').map(<[u8]>::to_vec).collect();
            lines.sort_by_cached_key(key);
            if unique {
                lines.dedup_by_key(|line| key(line));
            }
            let purpose = RunPurpose::view(RecordFilter { unique, ..RecordFilter::default() });
            let (output, passes) =
                output(&job, &codec, &form(&job, &codec, purpose, &data, &mut dice));
            let case = format!("shape {shape}, {setting:?}, by field {by_field}, unique {unique}");
            check_reads(&output, &[b"top\n", &lines.concat()[..]].concat(), &mut dice, &case);
            most_passes = most_passes.max(passes);
        }
    }
    assert!(most_passes >= 1, "no case needed a merge pass");
}

#[test]
fn a_run_and_its_permutation_restore_any_window_of_the_segment() {
    let codec = GnuCodec::shared(&options::parse("").unwrap());
    for (shape, setting) in (0..8).zip(SETTINGS.into_iter().cycle()) {
        let (job, mut dice) = (job(setting), SeededRng(shape as u64));
        let data = lines(shape, 400_000, &mut dice).concat();
        let (pool, traffic) = (&job.engine.budget.pool, &job.stripes.traffic);
        for formed in form(&job, &codec, RunPurpose::Store { tolerant: false }, &data, &mut dice) {
            let SegmentContents::Sorted(run, Some(permutation)) = &formed.contents else {
                continue;
            };
            for start in [0, dice.below(formed.length)] {
                let mut window = vec![0; formed.length - start];
                let blocks =
                    run.blob().unwrap().read_blocks(0..run.index.blocks(), 1 << 16, pool, traffic);
                permutation.restore(blocks, start, &mut window, pool, traffic).unwrap();
                assert!(window == data[formed.offset as usize + start..][..window.len()]);
            }
        }
    }
}

#[test]
fn sorted_and_reversed_input_make_one_chain() {
    let codec = GnuCodec::shared(&options::parse("").unwrap());
    let ascending: Vec<_> = (0..100_000).map(|number| format!("{number:08}\n")).collect();
    let descending: String = ascending.iter().rev().map(String::as_str).collect();
    for data in [ascending.concat(), descending] {
        let (job, purpose) = (job(SETTINGS[1]), RunPurpose::Store { tolerant: false });
        let formed = form(&job, &codec, purpose, data.as_bytes(), &mut SeededRng(0));
        assert!(formed.len() > 5);
        assert_eq!(output(&job, &codec, &formed).0.merge.chains.len(), 1);
    }
}

#[test]
fn a_limit_ends_the_output_at_that_record() {
    let codec = GnuCodec::shared(&options::parse("").unwrap());
    let mut lines = lines(0, 900_000, &mut SeededRng(0));
    let data = lines.concat();
    lines.sort_by(|a, b| a[..a.len() - 1].cmp(&b[..b.len() - 1]));
    for limit in [0, 1, 1024, 30_000, lines.len(), lines.len() + 1] {
        let job = SortJob { limit: Some(limit as u64), ..job(SETTINGS[1]) };
        let purpose =
            RunPurpose::view(RecordFilter { limit: job.limit, ..RecordFilter::default() });
        let output = output(&job, &codec, &form(&job, &codec, purpose, &data, &mut SeededRng(1))).0;
        let expected = [b"top\n", &lines[..limit.min(lines.len())].concat()[..]].concat();
        check_reads(&output, &expected, &mut SeededRng(2), &format!("limit {limit}"));
    }
}
