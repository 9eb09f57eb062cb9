//! The engine against a plain in-memory sort, through one pass, two and many.

use std::sync::Arc;

use super::*;
use crate::manifest::options;
use crate::memory::{LeaseKind, MemoryBudget};
use crate::record::{GnuCodec, RecordCodec};
use crate::stripe::{Stripe, StripeId, StripeSet};
use crate::sys::storage::SystemStorage;
use crate::testing::SeededRng;

#[derive(Clone, Copy, Debug)]
struct EngineSetting {
    budget: usize,
    block_size: Option<usize>,
    stripes: u32,
    compress: bool,
}

const AMPLE: EngineSetting =
    EngineSetting { budget: 256 << 20, block_size: None, stripes: 1, compress: false };
const STRIPED: EngineSetting =
    EngineSetting { budget: 2 << 20, block_size: Some(1000), stripes: 3, compress: false };
const COMPRESSED: EngineSetting =
    EngineSetting { budget: 1 << 20, block_size: Some(4096), stripes: 1, compress: true };
const TINY: EngineSetting =
    EngineSetting { budget: 512 << 10, block_size: Some(500), stripes: 2, compress: false };
const SETTINGS: [EngineSetting; 4] = [AMPLE, STRIPED, COMPRESSED, TINY];

/// Blocks this large leave a merge a fan-in of twelve, so segments are soon grouped.
const GROUPED: EngineSetting =
    EngineSetting { budget: 4 << 20, block_size: Some(160 << 10), stripes: 2, compress: false };

const STORE: RunPurpose = RunPurpose::Store { tolerant: false };

fn job(setting: EngineSetting) -> SortJob {
    let stripes = (0..setting.stripes).map(|id| {
        let stripe = Stripe::temporary(Arc::new(SystemStorage), StripeId(id), "/dev/shm".as_ref());
        (Arc::new(stripe), f64::from(id + 1))
    });
    let mut stripes = StripeSet::new(stripes.collect());
    stripes.block_size = setting.block_size;
    stripes.compress = Some(setting.compress);
    let engine = SortEngine::new(MemoryBudget::unchecked(setting.budget), 3);
    SortJob {
        engine,
        stripes: stripes.into(),
        aggregation: None,
        limit: None,
        progress: Arc::default(),
    }
}

#[derive(Clone, Copy, Debug)]
enum KeyShape {
    Words,
    MostlyZeros,
    ThreeKeys,
    PrefixLongerThanAFence,
    Ascending,
    Descending,
    LongMiddle,
    SomeVeryLong,
    OneWidth,
}

const SHAPES: [KeyShape; 9] = [
    KeyShape::Words,
    KeyShape::MostlyZeros,
    KeyShape::ThreeKeys,
    KeyShape::PrefixLongerThanAFence,
    KeyShape::Ascending,
    KeyShape::Descending,
    KeyShape::LongMiddle,
    KeyShape::SomeVeryLong,
    KeyShape::OneWidth,
];

/// The line `KEY,NUMBER` with this `number` in a file of that `shape`.
fn line(shape: KeyShape, number: usize, random: &mut SeededRng) -> Vec<u8> {
    let mut word = |most: usize, letters: &[u8]| -> Vec<u8> {
        (0..random.below(most + 1)).map(|_| letters[random.below(letters.len())]).collect()
    };
    let key = match shape {
        KeyShape::Words => word(20, b"abcdefghijklmnopqrstuvwxyz\xff"),
        KeyShape::MostlyZeros => word(14, b"\0\0\0a"),
        KeyShape::ThreeKeys => word(1, b"ab"),
        KeyShape::PrefixLongerThanAFence => [&[b'p'; 600][..], &word(3, b"abc")].concat(),
        KeyShape::Ascending => format!("{:09}", number / 3).into(),
        KeyShape::Descending => format!("{:09}", 999_999 - number / 3).into(),
        KeyShape::LongMiddle => [word(1, b"xy"), vec![b'-'; 200], word(9, b"\0ab")].concat(),
        KeyShape::SomeVeryLong if number % 300 == 7 => {
            [word(2, b"abc"), vec![b'z'; 20_000]].concat()
        }
        KeyShape::SomeVeryLong => word(2, b"abc"),
        KeyShape::OneWidth => return format!("{:08},{number:090}\n", random.below(99_999)).into(),
    };
    [&key[..], format!(",{}\n", random.below(1000)).as_bytes()].concat()
}

/// Whole lines of that `shape`, just short of `bytes` in all.
fn file(shape: KeyShape, bytes: usize, random: &mut SeededRng) -> Vec<u8> {
    let mut data = Vec::new();
    for number in 0.. {
        let line = line(shape, number, random);
        if data.len() + line.len() >= bytes {
            break;
        }
        data.extend(line);
    }
    data
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum TestOrder {
    WholeLine,
    FirstField,
    FirstFieldUnique,
}

const ORDERS: [TestOrder; 3] =
    [TestOrder::WholeLine, TestOrder::FirstField, TestOrder::FirstFieldUnique];

impl TestOrder {
    fn codec(self) -> Arc<dyn RecordCodec> {
        let options = if self == Self::WholeLine { "" } else { "-s -t, -k1,1" };
        GnuCodec::shared(&options::parse(options).unwrap())
    }

    fn is_unique(self) -> bool {
        self == Self::FirstFieldUnique
    }

    /// The model: the lines of `data`, in this order by the standard library's stable sort.
    fn sort(self, data: &[u8]) -> Vec<&[u8]> {
        let key_length = |line: &[u8]| match self {
            Self::WholeLine => line.len() - 1,
            _ => line.iter().position(|&byte| byte == b',').unwrap(),
        };
        let lines = data.split_inclusive(|&byte| byte == b'\n');
        let mut keyed = Vec::from_iter(lines.map(|line| (&line[..key_length(line)], line)));
        keyed.sort_by_key(|(key, _)| *key);
        if self.is_unique() {
            keyed.dedup_by_key(|(key, _)| *key);
        }
        keyed.into_iter().map(|(_, line)| line).collect()
    }
}

fn builder(job: &SortJob, order: TestOrder, purpose: RunPurpose) -> RunBuilder {
    RunBuilder::new(&job.engine, &job.stripes, Some(order.codec()), purpose, 0)
}

/// A builder whose input has so many runs already that all further segments are grouped.
fn grouping_builder(job: &SortJob, order: TestOrder, purpose: RunPurpose) -> RunBuilder {
    let mut builder = builder(job, order, purpose);
    builder.count_earlier_runs(100);
    builder
}

/// Whether a run under [`GROUPED`] is longer than two segments of `data` could be.
fn is_a_group(built: &BuiltSegment, order: TestOrder, data: &[u8]) -> bool {
    let sample = BatchSize::sample(&*order.codec(), data);
    built.length > 2 * plan::segment_bytes(GROUPED.budget / 32, sample)
}

fn collect(builder: &mut RunBuilder, wait: bool, built: &mut Vec<BuiltSegment>) {
    while let Some(result) = builder.next_built(wait) {
        built.push(result.unwrap_or_else(|_: SegmentFailure| panic!("a segment failed")));
    }
}

/// Gives `data` to `builder` in writes of random sizes, and returns what has been built so far.
fn write(builder: &mut RunBuilder, mut data: &[u8], random: &mut SeededRng) -> Vec<BuiltSegment> {
    let mut built = Vec::new();
    while !data.is_empty() {
        let mut write = data.split_off(..data.len().min(1 + random.below(50_000))).unwrap();
        builder.push(&mut write).unwrap();
        collect(builder, false, &mut built);
    }
    built
}

fn build_runs(mut builder: RunBuilder, data: &[u8], random: &mut SeededRng) -> Vec<BuiltSegment> {
    let mut built = write(&mut builder, data, random);
    builder.seal();
    collect(&mut builder, true, &mut built);
    built
}

fn final_merge(job: &SortJob, order: TestOrder, built: &[BuiltSegment]) -> passes::FinalMerge {
    let codec = order.codec();
    let runs = built.iter().filter_map(|built| match &built.contents {
        SegmentContents::Sorted(run, _) => Some((codec.clone(), run.clone())),
        _ => None,
    });
    passes::prepare_final_merge(job, RunChain::from_runs(runs)).unwrap()
}

/// Merges `built`, and reads the output forwards, backwards and at random. Returns the passes.
fn check_output(
    job: &SortJob,
    order: TestOrder,
    built: &[BuiltSegment],
    lines: &[&[u8]],
    case: &str,
) -> u32 {
    let passes::FinalMerge { merge, passes } = final_merge(job, order, built);
    let count = MergeCount::take(job, &merge).unwrap();
    let output = SortedOutput::new(b"top\n"[..].into(), merge, count);
    let expected = [b"top\n", &lines.concat()[..]].concat();
    assert_eq!(output.size(), expected.len() as u64, "{case}");

    let mut random = SeededRng(expected.len() as u64);
    let forward = (0..expected.len() + 1).step_by(70_001).map(|offset| (offset, 70_001));
    let backward = (1..20).map(|step| (expected.len().saturating_sub(step * 8192), 8192));
    let scattered = (0..6).map(|_| (random.below(expected.len()), random.below(3000)));
    let mut reader = output.reader();
    for (offset, length) in forward.chain(backward).chain(scattered) {
        let wanted = &expected[offset..expected.len().min(offset + length)];
        let same = reader.read(offset as u64, length, |parts| parts.concat() == wanted).unwrap();
        assert!(same, "{case}: {length} bytes at {offset}");
    }
    passes
}

/// Checks that `built` covers `data`, and restores it. Returns how many permutations that took.
fn check_restores(job: &SortJob, built: &[BuiltSegment], data: &[u8]) -> usize {
    let pool = &job.engine.budget.pool;
    let traffic = &job.stripes.traffic;
    let mut random = SeededRng(data.len() as u64);
    let mut permutations = 0;
    let mut end = 0;
    for segment in built {
        assert_eq!(segment.offset, end as u64);
        let original = &data[end..][..segment.length];
        end += segment.length;
        let SegmentContents::Sorted(run, permutation) = &segment.contents else {
            panic!("not a run")
        };
        let blocks =
            || run.blob().unwrap().read_blocks(0..run.index.blocks(), 1 << 16, pool, traffic);
        let Some(permutation) = permutation else {
            assert!(
                blocks().flat_map(|block| block.unwrap().to_vec()).eq(original.iter().copied())
            );
            continue;
        };
        permutations += 1;
        for start in [0, random.below(segment.length)] {
            let mut window = vec![0; segment.length - start];
            permutation.restore(blocks(), start, &mut window, pool, traffic).unwrap();
            assert!(window == original[start..]);
        }
    }
    assert_eq!(end, data.len());
    permutations
}

#[test]
fn every_shape_sorts_stably_and_reads_at_any_offset() {
    let mut most_passes = 0;
    for shape in SHAPES {
        for setting in SETTINGS {
            let mut random = SeededRng((shape as usize * setting.budget) as u64);
            let data = file(shape, (setting.budget / 5 * 4).min(700_000), &mut random);
            for order in ORDERS {
                let job = SortJob {
                    aggregation: order.is_unique().then_some(Aggregation::UNIQUE),
                    ..job(setting)
                };
                let purpose = RunPurpose::view(RecordFilter::of(&job));
                let built = build_runs(builder(&job, order, purpose), &data, &mut random);
                let case = format!("{shape:?}, {setting:?}, {order:?}");
                let passes = check_output(&job, order, &built, &order.sort(&data), &case);
                most_passes = most_passes.max(passes);
            }
        }
    }
    assert!(most_passes >= 1, "no case needed a merge pass");
}

#[test]
fn a_run_and_its_permutation_restore_any_window_of_the_segment() {
    for (shape, setting) in SHAPES.into_iter().zip(SETTINGS.into_iter().cycle()) {
        let job = job(setting);
        let mut random = SeededRng(shape as u64);
        let data = file(shape, 400_000, &mut random);
        let built = build_runs(builder(&job, TestOrder::WholeLine, STORE), &data, &mut random);
        assert!(check_restores(&job, &built, &data) > 0, "{shape:?}");
    }
}

#[test]
fn groups_of_segments_make_long_runs_that_sort_and_restore() {
    let cases = [
        (KeyShape::Words, TestOrder::WholeLine),
        (KeyShape::ThreeKeys, TestOrder::FirstField),
        (KeyShape::PrefixLongerThanAFence, TestOrder::FirstField),
        (KeyShape::SomeVeryLong, TestOrder::WholeLine),
        (KeyShape::OneWidth, TestOrder::FirstField),
    ];
    for (shape, order) in cases {
        let job = job(GROUPED);
        let mut random = SeededRng(shape as u64);
        let mut data = file(shape, 4 << 20, &mut random);
        // Segments that are in order join groups too.
        data.extend(
            order
                .sort(&data[..])
                .iter()
                .step_by(16)
                .flat_map(|line| line.to_vec())
                .collect::<Vec<_>>(),
        );
        let built = build_runs(grouping_builder(&job, order, STORE), &data, &mut random);
        assert!(
            built.len() > 1 && built.iter().any(|it| is_a_group(it, order, &data)),
            "{shape:?}"
        );
        check_restores(&job, &built, &data);
        check_output(&job, order, &built, &order.sort(&data), &format!("{shape:?}"));
    }
}

#[test]
fn groups_keep_the_first_of_equal_keys_for_a_unique_view() {
    let order = TestOrder::FirstFieldUnique;
    let job = SortJob { aggregation: Some(Aggregation::UNIQUE), ..job(GROUPED) };
    let mut random = SeededRng(0);
    let data = file(KeyShape::OneWidth, 8 << 20, &mut random);
    let purpose = RunPurpose::view(RecordFilter::of(&job));
    let built = build_runs(grouping_builder(&job, order, purpose), &data, &mut random);
    assert!(built.len() > 1 && built.iter().any(|it| is_a_group(it, order, &data)));
    check_output(&job, order, &built, &order.sort(&data), "unique");
}

#[test]
fn a_group_whose_writer_pauses_gives_its_memory_to_others() {
    let job = job(GROUPED);
    let mut random = SeededRng(0);
    let data = file(KeyShape::OneWidth, 6 << 20, &mut random);
    let mut builder = grouping_builder(&job, TestOrder::WholeLine, STORE);
    let (before, after) = data.split_at(3 << 19);
    let mut built = write(&mut builder, before, &mut random);
    assert!(built.is_empty(), "the segments are not held back");

    // This lease fits only once the group has been written.
    let leases = &job.engine.budget.leases;
    let reader = leases.take(LeaseKind::Reading, |room, _| room);
    built.push(loop {
        if let Some(Ok(segment)) = builder.next_built(false) {
            break segment;
        }
    });
    built.extend(build_runs(builder, after, &mut random));
    drop(reader);
    check_restores(&job, &built, &data);
}

#[test]
fn a_merge_of_few_runs_reads_several_blocks_at_once() {
    let setting = EngineSetting { budget: 8 << 20, block_size: Some(2000), ..COMPRESSED };
    for compress in [false, true] {
        let job = job(EngineSetting { compress, ..setting });
        let mut random = SeededRng(0);
        let data = file(KeyShape::OneWidth, 9 << 20, &mut random);
        let order = TestOrder::WholeLine;
        let built = build_runs(builder(&job, order, STORE), &data, &mut random);
        let merge = final_merge(&job, order, &built).merge;
        let single_blocks: usize = merge.chains.iter().map(|chain| chain.block_memory).sum();
        assert!(merge.demand.block_memory > 2 * single_blocks && !merge.is_resident());
        check_output(&job, order, &built, &order.sort(&data), "long reads");
    }
}

#[test]
fn sorted_and_reversed_input_make_one_chain() {
    let ascending: Vec<_> = (0..100_000).map(|number| format!("{number:08}\n")).collect();
    let descending: String = ascending.iter().rev().map(String::as_str).collect();
    for data in [ascending.concat(), descending] {
        let job = job(STRIPED);
        let order = TestOrder::WholeLine;
        let built = build_runs(builder(&job, order, STORE), data.as_bytes(), &mut SeededRng(0));
        assert!(built.len() > 5);
        assert_eq!(final_merge(&job, order, &built).merge.chains.len(), 1);
    }
}

#[test]
fn a_limit_ends_the_output_at_that_record() {
    let order = TestOrder::WholeLine;
    let data = file(KeyShape::Words, 900_000, &mut SeededRng(0));
    let lines = order.sort(&data);
    for limit in [0, 1, 1024, 30_000, lines.len(), lines.len() + 1] {
        let job = SortJob { limit: Some(limit as u64), ..job(STRIPED) };
        let purpose = RunPurpose::view(RecordFilter { limit: job.limit, ..Default::default() });
        let built = build_runs(builder(&job, order, purpose), &data, &mut SeededRng(1));
        let expected = &lines[..limit.min(lines.len())];
        check_output(&job, order, &built, expected, &format!("limit {limit}"));
    }
}

#[test]
fn a_limit_cuts_a_long_piece_of_many_runs_at_that_record() {
    let order = TestOrder::WholeLine;
    let job = SortJob { limit: Some(60_001), ..job(AMPLE) };
    let mut random = SeededRng(0);
    // Pieces of these runs have thousands of records, and are merged in several rounds.
    let files = [(); 3].map(|()| file(KeyShape::Words, 400_000, &mut random));
    let build = |data: &Vec<u8>| {
        let purpose = RunPurpose::view(RecordFilter::default());
        build_runs(builder(&job, order, purpose), data, &mut SeededRng(0))
    };
    let built = Vec::from_iter(files.iter().flat_map(build));
    check_output(&job, order, &built, &order.sort(&files.concat())[..60_001], "three runs");
}
