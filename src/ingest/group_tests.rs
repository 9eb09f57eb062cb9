//! `unique`, `count` and `group_keys` against a plain model, from an input's bytes to its output.

use std::sync::Arc;

use super::{InputSorter, SortResources, SortedInput, combine_inputs, head};
use crate::Sorter;
use crate::manifest::{Manifest, SortSpec};
use crate::memory::MemoryBudget;
use crate::record::TextEncoding;
use crate::sort::{KeptRecord, MergeCount, SortEngine, SortJob, SortedOutput, passes};
use crate::testing::SeededRng;

/// The line `WORD NUMBER PLACE`.
struct ModelLine {
    word: String,
    number: usize,
    text: String,
}

/// Lines whose words are now few and now many, so that runs with and without counts meet. The
/// group of one word spans many pieces.
fn lines(random: &mut SeededRng) -> Vec<ModelLine> {
    let line = |place: usize| {
        let words = [5, 100_000, 1, 150][place / 3000];
        let word = format!("w{}", random.below(words) + 3);
        let number = random.below(3);
        // Lines of one length would hide a group that is cut or kept wrongly.
        let text = format!("{word} {number} {:0>1$}\n", place % 2, 1 + random.below(2) * 9);
        ModelLine { word, number, text }
    };
    (0..12_000).map(line).collect()
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum GroupOrder {
    WholeLine,
    Word,
    /// By the word and then by falling number, with the word alone making a group.
    WordThenNumber,
}

/// One record of the output.
struct ModelGroup {
    text: String,
    /// Where the record lies among all sorted lines.
    merge_offset: u64,
}

fn model(lines: &[ModelLine], order: GroupOrder, spec: &SortSpec) -> Vec<ModelGroup> {
    let group_of = |line: &ModelLine| match order {
        GroupOrder::WholeLine => line.text.trim_end().to_owned(),
        GroupOrder::Word | GroupOrder::WordThenNumber => line.word.clone(),
    };
    let mut sorted = Vec::from_iter(lines.iter().map(|line| (group_of(line), line)));
    if order == GroupOrder::WordThenNumber {
        sorted.sort_by_key(|(_, line)| std::cmp::Reverse(line.number));
    }
    sorted.sort_by(|a, b| a.0.cmp(&b.0));
    let bytes_of = |lines: &[(String, &ModelLine)]| -> u64 {
        lines.iter().map(|(_, line)| line.text.len() as u64).sum()
    };
    let mut groups = Vec::new();
    let mut start = 0;
    for group in sorted.chunk_by(|a, b| a.0 == b.0) {
        let kept = if spec.unique == Some(KeptRecord::Last) { group.len() - 1 } else { 0 };
        let count = if spec.count { format!("{:7} ", group.len()) } else { String::new() };
        let merge_offset = start + bytes_of(&group[..kept]);
        groups.push(ModelGroup { text: count + &group[kept].1.text, merge_offset });
        start += bytes_of(group);
    }
    groups.truncate(spec.limit.map_or(usize::MAX, |limit| limit as usize));
    groups
}

fn spec_of(manifest: &str) -> SortSpec {
    SortSpec::resolve(&[&Manifest::parse("manifest", manifest.as_bytes()).unwrap()]).unwrap()
}

/// A job whose budget a few hundred kilobytes overflow.
fn tiny_job(spec: &SortSpec) -> SortJob {
    let resources = SortResources { stripes: vec!["/dev/shm".into()], ..SortResources::default() };
    resources.job(SortEngine::new(MemoryBudget::unchecked(512 << 10), 2), spec)
}

fn form_runs(job: &SortJob, spec: &SortSpec, lines: &[ModelLine]) -> SortedInput {
    let data: String = lines.iter().map(|line| &*line.text).collect();
    let layout = head::layout_of(job, spec, "in", &mut data.as_bytes()).unwrap();
    let mut sorter = InputSorter::new(job, "in", layout, None);
    sorter.read_from(&mut data.as_bytes(), None).unwrap();
    sorter.finish().unwrap()
}

fn output_of(job: &SortJob, input: &SortedInput) -> SortedOutput {
    let combined = combine_inputs(&[("in", input)]).unwrap();
    let merge = passes::prepare_final_merge(job, combined.chains).unwrap().merge;
    combined.frame.seekable_around(merge, |merge| MergeCount::take(job, merge)).unwrap()
}

/// Reads `output` whole, and then here and there.
fn check_reads(output: &SortedOutput, groups: &[ModelGroup], case: &str) {
    let expected: String = groups.iter().map(|group| &*group.text).collect();
    let expected = expected.as_bytes();
    assert_eq!(output.size(), expected.len() as u64, "{case}");
    let mut random = SeededRng(expected.len() as u64);
    let mut offsets = vec![0];
    offsets.extend((0..3).map(|_| random.below(expected.len() + 1)));
    for offset in offsets {
        let length = if offset == 0 { expected.len() } else { 500 };
        let wanted = &expected[offset..expected.len().min(offset + length)];
        let read = output.reader().read(offset as u64, length, |parts| parts.concat()).unwrap();
        assert!(read == wanted, "{case}: at {offset}");
    }
}

const COMBINATIONS: [&str; 4] =
    ["unique = true", "unique = 'last'", "count = true", "count = true\nunique = 'last'"];

/// Checks each of the [`COMBINATIONS`] in the `order` that `settings` give.
fn check_order(order: GroupOrder, settings: &str) {
    let mut random = SeededRng(settings.len() as u64);
    let lines = lines(&mut random);
    for combination in COMBINATIONS {
        for limit in ["", "limit = 3", "limit = 400"] {
            let case = format!("{settings}\n{combination}\n{limit}");
            let spec = spec_of(&case);
            let job = tiny_job(&spec);
            let groups = model(&lines, order, &spec);
            let input = form_runs(&job, &spec, &lines);
            let output = output_of(&job, &input);
            check_reads(&output, &groups, &case);
            if spec.limit.is_some() {
                continue;
            }
            let runs_with_counts = input.runs.iter().filter(|run| run.index.has_counts).count();
            assert_eq!(runs_with_counts > 0, spec.count, "{case}");
            assert!(runs_with_counts < input.runs.len(), "{case}");

            let narrow = passes::reduce_fan_in(&job, output.merge.chains.clone(), 0).unwrap();
            assert!(narrow.passes > 0, "{case}");
            check_reads(&output.with_narrower_merge(&job, &narrow.merge).unwrap(), &groups, &case);
        }
    }
}

#[test]
fn whole_lines_are_combined_in_runs_passes_and_merges() {
    check_order(GroupOrder::WholeLine, "");
}

#[test]
fn lines_are_combined_by_a_key() {
    check_order(GroupOrder::Word, "keys = ['1']");
}

#[test]
fn leading_keys_make_a_group() {
    check_order(GroupOrder::WordThenNumber, "keys = ['1', '2:number:desc']\ngroup_keys = 1");
}

#[test]
fn leading_gnu_keys_make_a_group() {
    check_order(GroupOrder::WordThenNumber, "options = '-k1,1 -k2,2nr'\ngroup_keys = 1");
}

#[test]
fn runs_that_keep_every_record_are_combined_and_mapped_to_the_output() {
    let mut random = SeededRng(1);
    let lines = lines(&mut random);
    for combination in COMBINATIONS {
        let case = format!("keys = ['1', '2:number:desc']\ngroup_keys = 1\n{combination}");
        let spec = spec_of(&case);
        let engine = SortEngine::new(MemoryBudget::unchecked(2 << 20), 2);
        let job = SortJob { engine, ..tiny_job(&spec) };
        let input = form_runs(&SortJob { aggregation: None, ..job.clone() }, &spec, &lines);
        let output = output_of(&job, &input);
        let groups = model(&lines, GroupOrder::WordThenNumber, &spec);
        check_reads(&output, &groups, &case);

        let mut output_offset = 0;
        for (number, group) in groups.iter().enumerate() {
            let record_bytes = group.text.len() - if spec.count { "      1 ".len() } else { 0 };
            let after_record = group.merge_offset + record_bytes as u64;
            let after_group = output_offset + group.text.len() as u64;
            let is_longest_group = group.text.contains("w3 ");
            if number % 1000 == 0 || is_longest_group {
                assert_eq!(output.output_offset(group.merge_offset).unwrap(), output_offset);
                assert_eq!(output.output_offset(after_record).unwrap(), after_group);
            }
            output_offset = after_group;
        }

        let count = MergeCount::take(&job, &output.merge).unwrap();
        let stored: MergeCount =
            postcard::from_bytes(&postcard::to_stdvec(&count).unwrap()).unwrap();
        assert!(stored.is_current());
        check_reads(
            &SortedOutput::new(Arc::default(), output.merge.clone(), stored),
            &groups,
            &case,
        );
    }
}

#[test]
fn a_read_of_a_few_large_groups_stays_within_its_lease() {
    let line = |place: usize| {
        let word = format!("w{}", place % 1000);
        ModelLine { text: format!("{word} {:400}\n", ""), word, number: 0 }
    };
    let lines = Vec::from_iter((0..30_000).map(line));
    let spec = spec_of("keys = ['1']\nunique = true");
    let engine = SortEngine::new(MemoryBudget::unchecked(8 << 20), 2);
    let job = SortJob { engine, ..tiny_job(&spec) };
    let input = form_runs(&SortJob { aggregation: None, ..job.clone() }, &spec, &lines);
    let output = output_of(&job, &input);
    check_reads(&output, &model(&lines, GroupOrder::Word, &spec), "large groups");

    // The buffers of all the pieces together are as long as the input, which exceeds the budget.
    let mut reader = output.reader();
    reader.read(0, output.size() as usize, |_| ()).unwrap();
    assert!(reader.held_memory() < reader.memory() / 2, "{} bytes", reader.held_memory());
}

fn sorted(name: &str, manifest: &str, input: &[u8]) -> Result<Vec<u8>, String> {
    let mut output = Vec::new();
    let sorter = Sorter::new(manifest).map_err(|error| error.to_string())?;
    let sorter = sorter.name(name).memory(16 << 20).threads(1);
    sorter.sort(input, &mut output).map_err(|error| error.to_string())?;
    Ok(output)
}

#[test]
fn counts_are_written_in_the_format_of_the_input() {
    #[rustfmt::skip]
    let cases = [
        ("a.txt", "", "", ""),
        ("a.txt", "", "b\n\nb", "      1 \n      2 b\n"),
        ("a.txt", "header = true", "z\nb\nb\n", "z\n      2 b\n"),
        ("a.txt", "options = '-z'", "b\na\0b\na\0", "      2 b\na\0"),
        ("a.txt", "comment = '#'", "b\n# x\nb\n# x\n", "# x\n# x\n      2 b\n"),
        ("a.txt", "record_start = '^>'\nlimit = 1", ">b\nx\n>a\ny\n>a\ny\n", "      2 >a\ny\n"),
        ("a.csv", "keys = ['k']", "k,v", "count,k,v\n"),
        ("a.csv", "keys = ['k']", "k;v\r\nb;\"1\n\"\r\nb;2\r\n", "count;k;v\r\n2;b;\"1\n\"\r\n"),
        ("a.csv", "keys = ['k']", "Title\nk,v\nb,1\nb,2\n", "Title\ncount,k,v\n2,b,1\n"),
        ("a.csv", "keys = ['k']\nheader = 2", "k,v\n-,kg\nb,1\n", "count,k,v\n,-,kg\n1,b,1\n"),
        ("a.csv", "keys = ['k']\nfooter = 1", "k,v\nb,1\nb,2\nsum,3\n", "count,k,v\n2,b,1\nsum,3\n"),
        ("a.csv", "header = false", "b,1\nb,1\n", "2,b,1\n"),
        ("a.tsv", "keys = ['k']\ncomment = '#'", "##x\n#k\tv\nb\t1\n", "##x\n#count\tk\tv\n1\tb\t1\n"),
        ("a.jsonl", "keys = ['k']", "{\"k\":1}\r\n{\"k\":1}\r\n", "{\"count\":2,\"record\":{\"k\":1}}\r\n"),
        ("a.json", "", "[2, 1, 2]", "[{\"count\":1,\"record\":1}, {\"count\":2,\"record\":2}]"),
    ];
    for (name, settings, input, expected) in cases {
        let manifest = format!("count = true\n{settings}");
        let output = sorted(name, &manifest, input.as_bytes()).unwrap();
        assert_eq!(String::from_utf8_lossy(&output), expected, "{settings} on {input:?}");
        if input.is_empty() || settings.starts_with("options") {
            continue;
        }
        let as_utf16 = |text: &str| {
            [&b"\xFF\xFE"[..], &TextEncoding::Utf16Le.encode_ascii(text.as_bytes())].concat()
        };
        let output = sorted(name, &manifest, &as_utf16(input)).unwrap();
        assert_eq!(output, as_utf16(expected), "{settings} on {input:?} in UTF-16");
    }
}

#[test]
fn binary_records_have_groups_but_no_counts() {
    let manifest = "record_size = 2\ngroup_keys = 1\n\
                    keys = [{ offset = 0, length = 1 }, { offset = 1, length = 1 }]";
    let last = sorted("a", &format!("{manifest}\nunique = 'last'"), b"b1a2a3a1");
    assert_eq!(last.unwrap(), b"a3b1");
    let error = sorted("a", &format!("{manifest}\ncount = true"), b"b1").unwrap_err();
    assert!(error.contains("binary") && error.contains("`count`"), "{error}");
}

#[test]
fn settings_that_cannot_hold_are_named() {
    for (manifest, cause) in [
        ("unique = 'newest'", "\"last\""),
        ("group_keys = 0", "`group_keys`"),
        ("keys = ['1']\nunique = true\ngroup_keys = 2", "line 3: group_keys = 2 is more"),
        ("format = 'csv'\nrecord_lines = 2\ncount = true", "several rows"),
    ] {
        let error = sorted("a", manifest, b"a,b\nc,d\n").unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
