//! Seeded sequences of file operations, manifest changes and remounts, against a plain model.

use std::collections::{BTreeMap, BTreeSet};

use super::harness::{MountEnding, TestFilesystem, TestHandle};
use super::{FailureContext, KIB, assert_same, join, lines, sorted, split, thorough};
use crate::ingest::MIN_STORED_RUN_BYTES;
use crate::layout::HEAD_BYTES;
use crate::testing::SeededRng;

/// Budgets under which the larger files take many passes, two and one.
const BUDGETS: [usize; 3] = [384 * KIB, 1024 * KIB, 32 * 1024 * KIB];

/// The lengths at which the store acts: a sector, a page, a sample, the head and a run.
const EDGES: [usize; 7] = [
    512,
    4 * KIB,
    16 * KIB,
    HEAD_BYTES,
    HEAD_BYTES + 1,
    MIN_STORED_RUN_BYTES as usize,
    HEAD_BYTES + 256 * KIB,
];

const LARGEST_FILE: usize = 1500 * KIB;
const RECORD_SIZE: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum ModelKey {
    #[default]
    Line,
    LineReversed,
    SecondField,
    TwoBytes,
    FixedDescending,
}

#[derive(Clone, Copy, Debug, Default)]
struct ModelOrder {
    key: ModelKey,
    unique: bool,
    limit: Option<usize>,
}

impl ModelOrder {
    fn manifest(self) -> String {
        let key = match self.key {
            ModelKey::Line => "",
            ModelKey::LineReversed => "options = '-r'",
            ModelKey::SecondField => "options = '-s -t, -k2,2'",
            ModelKey::TwoBytes => "options = '-s -t: -k1.1,1.2'",
            ModelKey::FixedDescending => {
                "format = 'fixed'\nrecord_size = 8\n\
                 keys = [{ offset = 1, length = 3, type = 'bytes', order = 'desc' }]"
            }
        };
        let limit = self.limit.map_or(String::new(), |limit| format!("limit = {limit}"));
        format!("{key}\nunique = {}\n{limit}\n", self.unique)
    }

    fn key(self, record: &[u8]) -> &[u8] {
        match self.key {
            ModelKey::Line | ModelKey::LineReversed => record,
            ModelKey::SecondField => record.split(|&byte| byte == b',').nth(1).unwrap_or_default(),
            ModelKey::TwoBytes => &record[..record.len().min(2)],
            ModelKey::FixedDescending => &record[1..4],
        }
    }

    /// The view of `input`, unless that must fail.
    fn view(self, input: &[u8]) -> Option<Vec<u8>> {
        let fixed = self.key == ModelKey::FixedDescending;
        if fixed && !input.len().is_multiple_of(RECORD_SIZE) {
            return None;
        }
        let mut records = if fixed { input.chunks(RECORD_SIZE).collect() } else { split(input) };
        match fixed || self.key == ModelKey::LineReversed {
            true => records.sort_by(|a, b| self.key(b).cmp(self.key(a))),
            false => records.sort_by_key(|record| self.key(record)),
        }
        records.dedup_by(|a, b| self.unique && self.key(a) == self.key(b));
        records.truncate(self.limit.unwrap_or(usize::MAX));
        Some(if fixed { records.concat() } else { join(&records) })
    }
}

struct ModelSession {
    // Dropped before the rig, which waits for its handles.
    /// Open views, and inputs that were deleted while open, each with what it must hold.
    snapshots: Vec<(TestHandle, Vec<u8>)>,
    rig: TestFilesystem,
    random: SeededRng,
    files: BTreeMap<String, Vec<u8>>,
    /// By the name of the view.
    orders: BTreeMap<String, ModelOrder>,
    directory: &'static str,
    /// The counts of passes that views have taken.
    passes: BTreeSet<u64>,
    log: FailureContext,
}

impl ModelSession {
    fn new(seed: u64) -> Self {
        let budget = BUDGETS[seed as usize % BUDGETS.len()];
        let rig =
            if seed % 4 == 3 { TestFilesystem::real(budget) } else { TestFilesystem::new(budget) };
        rig.make_directory("d").unwrap();
        let random = SeededRng(seed << 32);
        let log = FailureContext(format!("seed {seed}, budget {budget}"));
        Self {
            snapshots: Vec::new(),
            rig,
            random,
            files: BTreeMap::new(),
            orders: BTreeMap::new(),
            directory: "d",
            passes: BTreeSet::new(),
            log,
        }
    }

    fn note(&mut self, step: String) {
        self.log.0 += &format!("\n{step}");
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.below(choices.len())]
    }

    fn name(&mut self) -> String {
        self.pick(&["a", "a", "b", "?/c"]).replace('?', self.directory)
    }

    fn length(&mut self) -> usize {
        match self.random.below(4) {
            0 => self.random.below(100),
            1 => self.pick(&EDGES) + self.random.below(3) - 1,
            _ => self.random.below(700 * KIB),
        }
    }

    fn data(&mut self, length: usize) -> Vec<u8> {
        // With lines of a byte or two, a record ends before, on and after every edge there is.
        let longest = self.pick(&[2, 3, 20, 100, 100, 100, 5000]);
        let length = if longest < 4 { length.min(330 * KIB) } else { length };
        let mut data = lines(&mut self.random, length, longest);
        match self.random.below(8) {
            0 => data = sorted(&data, false),
            1 => data = sorted(&data, true),
            2 => drop(data.pop()),
            _ => {}
        }
        data
    }

    /// Opens a file, and writes to it a few times.
    fn write(&mut self, name: &str) {
        let file = self.rig.edit(name).unwrap();
        let mut model = self.files.remove(name).unwrap_or_default();
        for _ in 0..1 + self.random.below(3) {
            let offset = match self.random.below(8) {
                _ if model.len() > LARGEST_FILE => self.random.below(LARGEST_FILE / 2),
                0 | 1 => self.random.below(model.len() + 1),
                2 => model.len() + self.random.below(9 * KIB),
                _ => model.len(),
            };
            let length = self.length();
            let data = self.data(length);
            let size = self.pick(&[1000, 4 * KIB, HEAD_BYTES - 1, 128 * KIB, 1024 * KIB]);
            let mut requests: Vec<_> = (offset..).step_by(size).zip(data.chunks(size)).collect();
            let shuffled = size > 4 * KIB && self.random.below(5) == 0;
            for at in (1..requests.len()).filter(|_| shuffled) {
                requests.swap(at, self.random.below(at + 1));
            }
            let from_cache = !shuffled && offset <= model.len() && self.random.below(3) == 0;
            let length = data.len();
            self.note(format!("write {name} {offset}+{length} by {size} {shuffled} {from_cache}"));
            for (offset, data) in requests {
                let end = offset + data.len();
                model.resize(model.len().max(end), 0);
                model[offset..end].copy_from_slice(data);
                let start = if from_cache { offset - offset % 4096 } else { offset };
                file.request(start, &model[start..end], from_cache).unwrap();
                if self.random.below(1 + 1024 * KIB / size) == 0 {
                    self.probe(&file, &model);
                }
            }
            match self.random.below(8) {
                0 => file.sync().unwrap(),
                1 => self.truncate(name, &mut model),
                2 => self.probe(&file, &model),
                _ => {}
            }
            assert_eq!(self.rig.size(name).unwrap(), model.len());
        }
        file.close().unwrap();
        self.files.insert(name.into(), model);
    }

    fn truncate(&mut self, name: &str, model: &mut Vec<u8>) {
        let size = match self.random.below(4) {
            0 => 0,
            1 => model.len() + self.random.below(9 * KIB),
            _ => self.random.below(model.len() + 1) / RECORD_SIZE * RECORD_SIZE,
        };
        self.note(format!("truncate {name} {size}"));
        self.rig.truncate(name, size).unwrap();
        model.resize(size, 0);
    }

    /// Reads somewhere.
    fn probe(&mut self, file: &TestHandle, expected: &[u8]) {
        let offset = self.random.below(expected.len() + 2);
        let length = self.random.below(40 * KIB);
        let rest = expected.get(offset..).unwrap_or_default();
        let what = format!("{length} bytes at {offset}");
        assert_same(&file.read(offset, length).unwrap(), &rest[..length.min(rest.len())], &what);
    }

    fn set_manifest(&mut self, name: &str) {
        use ModelKey::*;
        let key = self.pick(&[Line, LineReversed, SecondField, TwoBytes, FixedDescending]);
        let limit = self.pick(&[None, None, None, None, None, Some(0), Some(7), Some(3000)]);
        let order = ModelOrder { key, unique: self.random.below(4) == 0, limit };
        let storage = self.pick(&["", "compress = true", "compress = false", "block_size = '4K'"]);
        let stripes = self.pick(&[&[][..], &[], &["x"], &["x", "y"], &["y", "z", "store"]]);
        self.note(format!("manifest {name} {order:?} {storage} {stripes:?}"));
        let text = format!("{}{storage}\n{}", order.manifest(), self.rig.stripes(stripes));
        self.rig.put(&format!("{name}.sortfs.toml"), text).unwrap();
        self.orders.insert(name.into(), order);
        if let Some(model) = self.files.get_mut(name).filter(|_| key == FixedDescending) {
            model.truncate(model.len() / RECORD_SIZE * RECORD_SIZE);
            self.rig.truncate(name, model.len()).unwrap();
        }
    }

    fn check_view(&mut self, name: &str) {
        self.note(format!("view {name}"));
        let input = &self.files[name];
        let path = format!("sorted/{name}");
        let order = self.orders.get(name).copied().unwrap_or_default();
        let opened = self.rig.open(&path);
        let Some(expected) = order.view(input) else {
            return assert_eq!(opened.err().map(|error| error.errno()), Some(libc::EINVAL));
        };
        let view = opened.unwrap();
        self.passes.extend(self.rig.status(name)["passes"].as_u64());
        assert_eq!(self.rig.size(&path).unwrap(), expected.len());
        self.probe(&view, &expected);
        match self.random.below(3) {
            0 => self.snapshots.push((view, expected)),
            _ => assert_same(&view.read_all().unwrap(), &expected, &path),
        }
    }

    fn close_snapshots(&mut self) {
        self.note("close snapshots".into());
        for (file, expected) in self.snapshots.drain(..) {
            assert_same(&file.read_all().unwrap(), &expected, "a snapshot");
        }
    }

    /// Forgets a file that is about to lose its name, or keeps it open.
    fn forget_or_keep_open(&mut self, name: &str) {
        if let Some(model) = self.files.remove(name).filter(|_| self.random.below(2) == 0) {
            self.snapshots.push((self.rig.open(name).unwrap(), model));
        }
    }

    fn rename_directory(&mut self) {
        let old = self.directory;
        let new = if self.directory == "d" { "e" } else { "d" };
        self.note(format!("rename {old} {new}"));
        self.rig.rename(old, new).unwrap();
        let old_name = format!("{old}/c");
        let new_name = format!("{new}/c");
        let file = self.files.remove(&old_name);
        let order = self.orders.remove(&old_name);
        self.files.extend(file.map(|file| (new_name.clone(), file)));
        self.orders.extend(order.map(|order| (new_name, order)));
        self.directory = new;
    }

    fn remount(&mut self, may_kill: bool) {
        self.close_snapshots();
        let end = if may_kill {
            self.pick(&[MountEnding::Unmount, MountEnding::Kill])
        } else {
            MountEnding::Unmount
        };
        self.rig.budget += self.pick(&[0, 0, 0, 100 * KIB]);
        self.note(format!("{end:?}, and mount with {}", self.rig.budget));
        self.rig.remount(end);
        let views = ["", self.directory].map(|at| self.rig.list(&format!("sorted/{at}")).len());
        assert_eq!(views.iter().sum::<usize>(), self.files.len() + 1);
        for (name, model) in &self.files {
            assert_same(&self.rig.read(name).unwrap(), model, name);
        }
    }

    fn step(&mut self) {
        let name = self.name();
        match (self.random.below(20), self.files.contains_key(&name)) {
            (0..3, _) => self.set_manifest(&name),
            (3, _) => self.remount(true),
            (4, _) => self.rename_directory(),
            (5..9, _) | (_, false) => self.write(&name),
            (9, _) => {
                let mut model = self.files.remove(&name).unwrap();
                self.truncate(&name, &mut model);
                self.files.insert(name, model);
            }
            (10, _) => {
                self.note(format!("remove {name}"));
                self.forget_or_keep_open(&name);
                self.rig.remove(&name).unwrap();
            }
            (11, _) => {
                let to = self.name();
                let model = self.files.remove(&name).unwrap();
                self.note(format!("rename {name} {to}"));
                self.forget_or_keep_open(&to);
                self.rig.rename(&name, &to).unwrap();
                self.files.insert(to, model);
            }
            (12, _) if self.orders.remove(&name).is_some() => {
                self.note(format!("remove the manifest of {name}"));
                self.rig.remove(&format!("{name}.sortfs.toml")).unwrap();
            }
            (13, _) => {
                self.note(format!("read {name}"));
                assert_same(&self.rig.read(&name).unwrap(), &self.files[&name], &name);
            }
            (14, _) => self.close_snapshots(),
            _ => self.check_view(&name),
        }
    }

    /// Checks everything, and that deleting it leaves no block behind.
    fn finish(&mut self) {
        self.files.clone().keys().for_each(|name| self.check_view(name));
        self.remount(false);
        let manifests = self.orders.keys().map(|name| format!("{name}.sortfs.toml"));
        for name in self.files.keys().cloned().chain(manifests) {
            self.rig.remove(&name).unwrap();
        }
        self.rig.remove(self.directory).unwrap();
        self.rig.end(MountEnding::Unmount);
        assert!(self.rig.block_files().is_empty());
    }
}

#[test]
fn sequences_of_operations_agree_with_the_model() {
    let mut passes = BTreeSet::new();
    for seed in 0..thorough().unwrap_or(8) {
        let mut session = ModelSession::new(seed);
        (0..40).for_each(|_| session.step());
        session.finish();
        passes.extend(session.passes.iter().map(|&passes| passes.min(3)));
    }
    assert_eq!(passes, [1, 2, 3].into());
}

#[test]
fn a_record_may_end_before_on_or_after_each_edge() {
    let mut rig = TestFilesystem::new(BUDGETS[1]);
    let mut random = SeededRng(0);
    let rest = lines(&mut random, 270 * KIB, 200);
    for end in EDGES.into_iter().flat_map(|edge| edge - 1..=edge + 1) {
        let first = lines(&mut random, end, 200);
        let whole = [&first[..], &rest].concat();
        rig.put("whole", &whole).unwrap();
        rig.put("appended", &first).unwrap();
        rig.edit("appended").unwrap().write(end, &rest).unwrap();
        rig.remount(MountEnding::Unmount);
        for name in ["whole", "appended"] {
            let view = rig.read(&format!("sorted/{name}")).unwrap();
            assert_same(&view, &sorted(&whole, false), &format!("{name} {end}"));
            assert_same(&rig.read(name).unwrap(), &whole, &format!("{name} {end}"));
        }
    }
}

#[test]
fn many_small_appends_read_back() {
    let mut rig = TestFilesystem::new(BUDGETS[1]);
    let mut random = SeededRng(0);
    let mut model = Vec::new();
    for _ in 0..200 {
        let line = lines(&mut random, 30, 30);
        rig.edit("log").unwrap().write(model.len(), &line).unwrap();
        model.extend(line);
    }
    rig.remount(MountEnding::Kill);
    assert_same(&rig.read("log").unwrap(), &model, "log");
    assert!(rig.fs().store.stripes()[0].counts().stored <= 40 * 4096);
}

#[test]
fn readers_and_re_sorts_beside_a_writer_see_only_what_was_written() {
    let rig = TestFilesystem::new(BUDGETS[1]);
    let mut random = SeededRng(0);
    let text = lines(&mut random, 1200 * KIB, 100);
    let line_after = |at: usize| at + text[at..].iter().position(|&it| it == b'\n').unwrap() + 1;
    let ends: Vec<_> = (3..12).map(|step| line_after(step * 100 * KIB)).collect();
    rig.put("a", &text[..ends[0]]).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for (step, pair) in ends.windows(2).enumerate() {
                let options = ["options = '-r'", "options = ''"][step % 2];
                rig.put(".manifest", options).unwrap();
                rig.rename(".manifest", "a.sortfs.toml").unwrap();
                rig.open("status/a").unwrap();
                std::thread::sleep(std::time::Duration::from_millis(10 * step as u64));
                // It writes some bytes again as they are, so that every state is a prefix.
                let start = pair[0] - step % 3 * 90 * KIB;
                rig.edit("a").unwrap().write(start, &text[start..pair[1]]).unwrap();
            }
        });
        let done = std::sync::Arc::new(writer);
        let writer = done.clone();
        scope.spawn({
            let rig = &rig;
            let text = &text;
            move || {
                while !writer.is_finished() {
                    let file = rig.open("a").unwrap();
                    let read = file.read(0, text.len()).unwrap();
                    assert_same(&read, &text[..read.len()], "the input");
                }
            }
        });
        while !done.is_finished() {
            let view = rig.read("sorted/a").unwrap();
            assert!(ends.contains(&view.len()));
            assert!([false, true].iter().any(|&it| view == sorted(&text[..view.len()], it)));
        }
    });
    assert_same(&rig.read("a").unwrap(), &text[..ends[8]], "the input");
}
