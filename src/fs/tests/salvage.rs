//! `sortfs check --salvage`: the copy of a damaged file has all that can be read and nothing else.

use std::fs;
use std::os::unix::fs::FileExt;

use serde_json::Value;

use super::harness::{MountEnding, TestFilesystem};
use super::{KIB, assert_same, lines, sorted};
use crate::testing::SeededRng;

/// An unmounted store in which `name` holds `contents`, uncompressed and with `manifest`.
fn store_with(name: &str, manifest: &str, contents: &[u8]) -> TestFilesystem {
    let mut rig = TestFilesystem::new(16 * 1024 * KIB);
    rig.put("sortfs.toml", format!("compress = false\nblock_size = '16K'\n{manifest}")).unwrap();
    rig.put(name, contents).unwrap();
    if !name.starts_with('.') {
        rig.open(&format!("sorted/{name}")).unwrap();
    }
    rig.end(MountEnding::Unmount);
    rig
}

/// What a salvage wrote.
struct SalvageResult {
    copy: Vec<u8>,
    ranges: Vec<Value>,
}

fn salvage(rig: &TestFilesystem, name: &str) -> SalvageResult {
    let directory = rig.path("salvage");
    let _ = fs::remove_dir_all(&directory);
    let report = rig.salvage(&directory);
    let [file] = &report[..] else { panic!("{} files were salvaged", report.len()) };
    assert_eq!(*file, directory.join("files").join(name));
    let list = fs::read_to_string(directory.join("lost.jsonl")).unwrap();
    let ranges = list.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    SalvageResult { copy: fs::read(file).unwrap(), ranges }
}

fn number(range: &Value, field: &str) -> usize {
    range[field].as_u64().unwrap() as usize
}

impl SalvageResult {
    fn lost_bytes(&self) -> usize {
        self.ranges.iter().map(|range| number(range, "lost_bytes")).sum()
    }

    fn has_outcome(&self, outcome: &str) -> bool {
        self.ranges.iter().any(|range| range["outcome"] == outcome)
    }

    /// Checks that the copy is `original` with just the changes that the list names.
    #[track_caller]
    fn assert_explains(&self, original: &[u8]) {
        let mut expected = Vec::new();
        let mut offset = 0;
        for range in &self.ranges {
            expected.extend(&original[offset..number(range, "start")]);
            offset = number(range, "end");
            let damaged = &original[number(range, "start")..offset];
            match range["outcome"].as_str().unwrap() {
                "omitted" => {}
                "zeroed" => expected.resize(expected.len() + damaged.len(), 0),
                _ => expected.extend(sorted(damaged, false)),
            }
        }
        expected.extend(&original[offset..]);
        assert_same(&self.copy, &expected, "the copy");
    }

    /// Checks that each range begins and ends where `is_boundary` says that a record does.
    #[track_caller]
    fn assert_whole_records(&self, is_boundary: impl Fn(usize) -> bool) {
        for range in &self.ranges {
            assert!(is_boundary(number(range, "start")), "{range}");
            assert!(is_boundary(number(range, "end")), "{range}");
        }
    }
}

/// Flips a bit at one place after another in the file of blocks, and shows `judge` each salvage.
fn with_each_flip(
    rig: &TestFilesystem,
    name: &str,
    step: usize,
    mut judge: impl FnMut(SalvageResult),
) {
    let file = fs::File::options().read(true).write(true).open(&rig.block_files()[0]).unwrap();
    let flip = |offset| {
        let mut byte = [0];
        file.read_exact_at(&mut byte, offset).unwrap();
        file.write_all_at(&[byte[0] ^ 1], offset).unwrap();
    };
    // The first page holds the manifest.
    for offset in (5000..file.metadata().unwrap().len()).step_by(step) {
        flip(offset);
        // Some places are free, or padding.
        if !rig.damage().is_empty() {
            judge(salvage(rig, name));
        }
        flip(offset);
    }
}

#[test]
fn a_bad_block_of_a_run_costs_its_own_records_and_a_bad_permutation_only_their_order() {
    // Lines this short make the permutation a good part of the store.
    let text = lines(&mut SeededRng(0), 400 * KIB, 30);
    let rig = store_with("a", "", &text);
    let mut omissions = 0;
    let mut reorderings = 0;
    with_each_flip(&rig, "a", 50 * KIB, |result| {
        result.assert_explains(&text);
        result.assert_whole_records(|offset| offset == 0 || text[offset - 1] == b'\n');
        if result.has_outcome("reordered") {
            assert_eq!(result.lost_bytes(), 0);
            reorderings += 1;
        } else {
            assert!((1..=17 * KIB).contains(&result.lost_bytes()), "{}", result.lost_bytes());
            omissions += 1;
        }
    });
    assert!(omissions >= 5 && reorderings >= 1, "{omissions} and {reorderings}");
}

#[test]
fn text_that_is_stored_as_written_loses_whole_lines_and_their_fragments_are_listed() {
    let text = lines(&mut SeededRng(0), 900 * KIB, 200);
    let rig = store_with(".a", "", &text);
    let mut salvages = 0;
    with_each_flip(&rig, ".a", 250 * KIB, |result| {
        result.assert_explains(&text);
        result.assert_whole_records(|offset| offset == 0 || text[offset - 1] == b'\n');
        let [range] = &result.ranges[..] else { panic!("{:?}", result.ranges) };
        let lost = &text[number(range, "start")..number(range, "end")];
        assert!(lost.len() <= 256 * KIB + 400);
        let fragments = range["fragments"].as_array().unwrap();
        assert!(!fragments.is_empty());
        for fragment in fragments.iter().map(|fragment| fragment.as_str().unwrap().as_bytes()) {
            assert!(lost.starts_with(fragment) || lost.ends_with(fragment));
        }
        salvages += 1;
    });
    assert_eq!(salvages, 4);
}

#[test]
fn binary_records_stay_aligned() {
    const RECORD: usize = 100;
    let mut random = SeededRng(0);
    let records: Vec<_> = (0..6000 * RECORD).map(|_| random.below(256) as u8).collect();
    let manifest = format!("format = 'fixed'\nrecord_size = {RECORD}");
    for (name, outcome) in [("sorted-on-arrival", "omitted"), (".as-written", "zeroed")] {
        let rig = store_with(name, &manifest, &records);
        let mut salvages = 0;
        with_each_flip(&rig, name, 200 * KIB, |result| {
            if result.has_outcome("reordered") {
                return;
            }
            assert!(result.has_outcome(outcome));
            result.assert_explains(&records);
            assert!(result.copy.len().is_multiple_of(RECORD));
            salvages += 1;
        });
        assert!(salvages >= 2, "{name}: {salvages}");
    }
}

#[test]
fn a_damaged_row_of_the_catalog_costs_its_own_span() {
    let text = lines(&mut SeededRng(0), 4000 * KIB, 200);
    let node = "(SELECT id FROM nodes WHERE name = CAST('a' AS BLOB))";
    let first = format!("(SELECT segment FROM spans WHERE node = {node} AND start = 0)");
    for damage in [
        format!("DELETE FROM spans WHERE segment = {first}"),
        format!("UPDATE spans SET skip = skip + 1 WHERE segment = {first}"),
        format!("UPDATE segments SET description = substr(description, 2) WHERE id = {first}"),
    ] {
        let rig = store_with("a", "", &text);
        let catalog = rusqlite::Connection::open(rig.path("store/catalog.db")).unwrap();
        assert_eq!(catalog.execute(&damage, []).unwrap(), 1);
        drop(catalog);
        let result = salvage(&rig, "a");
        result.assert_explains(&text);
        assert_eq!(result.ranges.len(), 1);
        assert!(!result.copy.is_empty() && result.copy.len() < text.len());
    }
}
