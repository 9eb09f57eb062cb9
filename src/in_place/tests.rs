//! The in-place sort against the ordinary one, with steps so small that buckets split again.

use std::fs;
use std::io::Write;
use std::path::PathBuf;

use super::*;
use crate::error::WithPath;
use crate::ingest::{InputOpener, SortResources, StandaloneSort};
use crate::manifest::Manifest;
use crate::testing::SeededRng;
use crate::testing::faulty::{FaultyStorage, InjectedFault, SurvivingWrites};

const BY_KEY: &str = "keys = ['key:number']";

struct InPlaceCase {
    directory: tempfile::TempDir,
    path: PathBuf,
    storage: FaultyStorage,
    spec: SortSpec,
    job: SortJob,
    plan: StepLimits,
    data: Vec<u8>,
}

impl InPlaceCase {
    fn new(name: &str, manifest: &str, data: impl Into<Vec<u8>>) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let data = data.into();
        let path = directory.path().canonicalize().unwrap().join(name);
        fs::write(&path, &data).unwrap();
        let manifest = Manifest::parse("manifest", manifest.as_bytes()).unwrap();
        let spec = SortSpec::resolve(&[&manifest]).unwrap();
        let resources = SortResources { memory: Some(16 << 20), threads: Some(1), stripes: vec![] };
        let job = resources.job(resources.engine().unwrap(), &spec);
        let chunk = data.len() / 3 + 1;
        let bucket = data.len() as u64 / 4 + 1;
        let plan = StepLimits {
            chunk_bytes: chunk,
            bucket_bytes: bucket,
            sort_memory: 8 << 20,
            fan_out: 3,
        };
        Self { directory, path, storage: FaultyStorage::default(), spec, job, plan, data }
    }

    fn run(&self) -> Result<()> {
        self.run_as(self)
    }

    /// Sorts this file with the options of `other`.
    fn run_as(&self, other: &Self) -> Result<()> {
        let (Self { storage, path, .. }, Self { job, spec, plan, .. }) = (self, other);
        InPlaceSort {
            job,
            spec,
            storage,
            path,
            resume_command: b"the command",
            on_message: &|_| {},
            on_written: &|_| {},
        }
        .run_with_limits(|_| *plan)
    }

    /// Starts afresh, and runs until `mishap` strikes after so many `steps`.
    fn interrupt(&self, steps: u64, mishap: InjectedFault) -> bool {
        self.storage.reboot(SurvivingWrites::Synced);
        self.files().iter().for_each(|(path, _)| fs::remove_file(path).unwrap());
        fs::write(&self.path, &self.data).unwrap();
        self.storage.inject_after(steps, mishap);
        assert_eq!(self.run().is_err(), self.storage.fault_fired(), "step {steps}");
        self.storage.fault_fired()
    }

    fn expected(&self) -> Vec<u8> {
        let mut sorter = StandaloneSort::new(&self.job, &self.spec);
        let opener = InputOpener::new(&self.job, &self.spec);
        let input = opener.open(&self.path.to_string_lossy(), &self.data[..]).unwrap();
        sorter.add(input, None).unwrap();
        let mut sorted = Vec::new();
        sorter.finish(|bytes| sorted.write_all(bytes).at("memory")).unwrap();
        sorted
    }

    fn files(&self) -> Vec<(PathBuf, Vec<u8>)> {
        let paths = fs::read_dir(self.directory.path()).unwrap().map(|entry| entry.unwrap().path());
        let mut files: Vec<_> = paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect();
        files.sort();
        files
    }

    fn beside(&self, part: &str) -> Vec<PathBuf> {
        let paths = self.files().into_iter().map(|(path, _)| path);
        paths.filter(|path| path.to_string_lossy().contains(part)).collect()
    }

    #[track_caller]
    fn finishes(&self, expected: &[u8], context: &str) {
        self.run().unwrap_or_else(|error| panic!("{context}: {error}"));
        self.storage.reboot(SurvivingWrites::Synced);
        let files = self.files();
        assert!(files.len() == 1 && files[0].1 == expected, "{context}");
    }

    #[track_caller]
    fn refuses(&self, other: &Self, cause: &str) {
        let before = self.files();
        let message = self.run_as(other).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
        assert!(self.files() == before, "{message}");
    }
}

/// A table with equal keys, quoted line ends, and no line end after its last row.
fn table(rows: usize, keys: usize) -> String {
    let mut dice = SeededRng(7);
    let rows = (0..rows).map(|row| format!("\r\n{},\"row\n{row}\"", dice.below(keys)));
    rows.fold("key,note".into(), |all: String, row| all + &row)
}

#[test]
fn every_format_sorts_as_it_does_with_room() {
    let mut dice = SeededRng(1);
    let mut rows = |row: &dyn Fn(usize, usize) -> Vec<u8>| -> Vec<u8> {
        (0..600).flat_map(|at| row(dice.below(40), at)).collect()
    };
    let lines = rows(&|key, at| format!("{key} {at}\n").into());
    let long = rows(&|key, at| format!("{key:0>700} {at}\n").into());
    let json = rows(&|key, at| format!("{{\"key\":{key},\"at\":{at}}}\n").into());
    let fixed = rows(&|key, at| vec![key as u8, at as u8, b'\n']);
    let prefixed =
        rows(&|key, at| [vec![1 + at as u8 % 9, key as u8], vec![at as u8; at % 256 % 9]].concat());
    let utf16 = "\u{feff}".encode_utf16().chain(table(300, 9).encode_utf16().collect::<Vec<_>>());
    let byte = "keys = [{ offset = 0, length = 1, type = 'u8' }]";
    let cases = [
        ("a", String::new(), lines.clone()),
        ("a", "options = '-s -k1,1nr'".into(), lines),
        ("a", "keys = ['1']".into(), long),
        ("a.jsonl", BY_KEY.into(), json),
        ("a.csv", BY_KEY.into(), table(600, 30).into()),
        ("equal.csv", BY_KEY.into(), table(600, 1).into()),
        ("wide.csv", BY_KEY.into(), utf16.flat_map(u16::to_le_bytes).collect()),
        ("top.csv", BY_KEY.into(), table(0, 1).into()),
        (&"é".repeat(125), String::new(), "b\na".into()),
        ("empty", String::new(), Vec::new()),
        ("a", format!("record_size = 3\n{byte}"), fixed),
        ("a", format!("prefix = 'u8'\n{byte}"), prefixed),
    ];
    for (name, manifest, data) in cases {
        for more in ["", "unique = true", "limit = 0", "limit = 333", "unique = true\nlimit = 17"] {
            let manifest = format!("{manifest}\n{more}");
            let case = InPlaceCase::new(name, &manifest, &data[..]);
            case.finishes(&case.expected(), &format!("{name} {manifest}"));
        }
    }
}

#[test]
fn no_bucket_is_sorted_until_it_is_small_even_if_all_keys_are_equal() {
    let case = InPlaceCase::new("a.csv", BY_KEY, table(300, 1));
    let mut sorted = 0;
    for steps in
        (0..).step_by(3).take_while(|&steps| case.interrupt(steps, InjectedFault::PowerCut))
    {
        let total: usize = case
            .files()
            .iter()
            .filter(|(path, _)| *path == case.path || path.to_string_lossy().contains("bucket"))
            .map(|(_, bytes)| bytes.len())
            .sum();
        assert!(total <= case.data.len() + case.plan.chunk_bytes + 2, "step {steps}");
        case.storage.reboot(SurvivingWrites::Synced);
        if let Some(state) =
            WorkFiles::claim(&case.storage, &case.path).unwrap().load_checkpoint().unwrap()
        {
            assert!(state.sorted.length - sorted <= case.plan.bucket_bytes, "step {steps}");
            sorted = state.sorted.length;
        }
    }
    assert_eq!(sorted, case.expected().len() as u64);
}

#[test]
fn an_error_or_a_power_cut_at_any_step_loses_nothing() {
    for more in ["", "unique = true\nlimit = 30"] {
        let case = InPlaceCase::new("a.csv", &format!("{BY_KEY}\n{more}"), table(200, 50));
        let expected = case.expected();
        let full = InjectedFault::Error(libc::ENOSPC);
        let mut step = 0;
        while case.interrupt(step, full) {
            case.finishes(&expected, &format!("an error at step {step}"));
            for survivors in [SurvivingWrites::Synced, SurvivingWrites::Mixed(step)] {
                case.interrupt(step, InjectedFault::PowerCut);
                case.storage.reboot(survivors);
                let whole = [&case.data, &expected].contains(&&fs::read(&case.path).unwrap());
                assert!(whole || case.beside("unfinished.txt").len() == 1, "step {step}");
                case.finishes(&expected, &format!("a cut at step {step}, {survivors:?}"));
            }
            // The run that resumes trusts nothing that it merely finds in the page cache.
            case.interrupt(step, full);
            case.storage.inject_after(step % 13, InjectedFault::PowerCut);
            let _ = case.run();
            case.storage.reboot(SurvivingWrites::Mixed(step));
            case.finishes(&expected, &format!("an error at step {step}, and then a cut"));
            step += 1;
        }
        assert!(step > 100, "only {step} steps");
    }
}

#[test]
fn a_resumed_sort_reads_keys_as_a_record_far_down_settled_them() {
    let rows = (0..9000).map(|row| format!("0{}/0{}/2024,{row}\n", 1 + row % 7, 1 + row % 9));
    let data = format!("day,row\n{}12/31/2024,last\n", rows.collect::<String>());
    let mut case = InPlaceCase::new("a.csv", "keys = ['day:date']", data);
    assert!(case.interrupt(45, InjectedFault::Error(libc::EIO)));
    assert!(fs::read(&case.path).unwrap().len() < case.data.len());
    case.plan = StepLimits { chunk_bytes: 20_000, fan_out: 5, ..case.plan };
    case.finishes(&case.expected(), "month first");
}

#[test]
fn bad_data_is_found_before_anything_changes() {
    let manifest = "keys = ['key:number']";
    for (name, manifest, data, cause) in [
        ("a.csv", manifest, table(9000, 9) + "\r\nseven,x\r\n1,y", "line 18002"),
        ("a.csv", manifest, table(9, 9) + "\r\n1,\"open", "never closed"),
        ("a", "record_size = 2", "abc".into(), "byte offset 2"),
        ("a", "", format!("a\n{}\n", "b".repeat(2 << 20)), "line 2"),
        ("a.gz", "", "b\na\n".into(), "compressed"),
    ] {
        let case = InPlaceCase::new(name, manifest, data);
        case.refuses(&case, cause);
        assert_eq!(case.storage.steps(), 0);
    }
}

#[test]
fn other_options_and_a_second_sort_are_refused() {
    let case = InPlaceCase::new("a.csv", BY_KEY, table(200, 50));
    case.interrupt(40, InjectedFault::Error(libc::EIO));
    assert!(fs::read_to_string(&case.beside("unfinished")[0]).unwrap().contains("the command"));
    for other in ["keys = ['key:number:desc']", "keys = ['no']", &format!("{BY_KEY}\nlimit = 9")] {
        case.refuses(&InPlaceCase::new("b", other, ""), "other options");
    }
    let first = WorkFiles::claim(&case.storage, &case.path).unwrap();
    case.refuses(&case, "another process");
    drop(first);
    case.finishes(&case.expected(), "after the refusals");
}

#[test]
fn files_that_were_changed_meanwhile_are_left_alone() {
    let case = InPlaceCase::new("a.csv", BY_KEY, table(200, 50));
    for steps in [45, 120] {
        let interrupt = || assert!(case.interrupt(steps, InjectedFault::Error(libc::EIO)));
        interrupt();
        fs::write(&case.path, table(300, 40)).unwrap();
        case.refuses(&case, "has been changed");
        interrupt();
        case.beside("bucket").iter().for_each(|bucket| fs::write(bucket, "").unwrap());
        case.refuses(&case, "has been changed");
        interrupt();
        case.beside("checkpoint").iter().for_each(|slot| fs::write(slot, "torn").unwrap());
        case.refuses(&case, "checkpoint is lost");
        fs::write(&case.beside("checkpoint")[0], checkpoint::wrap_in_envelope(2, b"later"))
            .unwrap();
        case.refuses(&case, "format 2");
        interrupt();
        for bucket in case.beside("bucket") {
            fs::write(&bucket, fs::read_to_string(&bucket).unwrap().replace("row", "rot")).unwrap();
        }
        assert!(case.run().unwrap_err().to_string().contains("damaged"));
    }
}

#[test]
fn an_unfinished_sort_of_format_1_resumes() {
    let case = InPlaceCase::new("a.csv", BY_KEY, table(60, 20));
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/in-place-1");
    for entry in fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), case.directory.path().join(entry.file_name())).unwrap();
    }
    let state =
        WorkFiles::claim(&case.storage, &case.path).unwrap().load_checkpoint().unwrap().unwrap();
    assert!(state.split.is_some() && state.records > 0);
    case.finishes(&case.expected(), "the fixture");
}

#[test]
fn with_one_level_of_buckets_each_byte_is_read_three_times() {
    let mut rng = SeededRng(3);
    let lines = String::from_iter((0..30_000).map(|at| format!("{} {at:090}\n", rng.below(5000))));
    let mut case = InPlaceCase::new("a", "options = '-s -k1,1n'", lines);
    case.plan.fan_out = 16;
    // Then each bucket has several chunks, and each chunk several appends.
    case.plan.chunk_bytes = case.data.len() / 20;
    case.run().unwrap();
    assert!(fs::read(&case.path).unwrap() == case.expected());
    let reads = case.storage.bytes_read() as f64 / case.data.len() as f64;
    assert!((3.0..3.5).contains(&reads), "{reads}");
}
