//! The stores in `tests/fixtures`, which every release must read.
//!
//! They were written once, and are never written again. If a change makes this fail, it has changed
//! the stored format or the meaning of a codec's identity: see `docs/format.md`.

use std::path::Path;
use std::{fs, io};

use super::harness::{MountEnding, TestFilesystem};
use super::hooked_storage::StorageCall;
use super::{KIB, assert_same, join, sorted, split};

/// Rows of three columns, of various lengths and in no order.
fn table() -> Vec<u8> {
    let row = |id: usize| {
        let city = ["Lima", "Oslo", "Pune"][id % 7 % 3];
        let amount = id * 7919 % 10007;
        format!("{city},{amount},{id}{}\n", "-".repeat(id % 90))
    };
    format!("city,amount,note\n{}", (0..4800).map(row).collect::<String>()).into()
}

/// By city, and then by amount, descending.
fn sorted_table() -> Vec<u8> {
    let table = table();
    let mut rows = split(&table);
    rows[1..].sort_by_key(|row| {
        let cells: Vec<_> = str::from_utf8(row).unwrap().split(',').collect();
        (cells[0], -cells[1].parse::<i64>().unwrap())
    });
    join(&rows)
}

/// Lines of one length that compress well, in the order that `step` gives them.
fn log(step: usize) -> Vec<u8> {
    (0..2800).flat_map(|at| format!("{:04} {:.<94}\n", at * step % 2801, "").into_bytes()).collect()
}

fn sparse() -> Vec<u8> {
    [&b"top\n"[..], &[0; 100 * KIB], b"\nmiddle\n", &[0; 5000]].concat()
}

/// A copy of the store `name`, not yet mounted.
fn copy_of(name: &str) -> TestFilesystem {
    let rig = TestFilesystem::unmounted(16 * 1024 * KIB);
    fs::create_dir(rig.path("store")).unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
    for file in fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        fs::write(rig.path("store").join(file.file_name()), fs::read(file.path()).unwrap())
            .unwrap();
    }
    rig
}

fn format_of(rig: &TestFilesystem) -> String {
    fs::read_to_string(rig.path("store/FORMAT")).unwrap()
}

/// Reads the files that every fixture has.
fn read_common_files(rig: &TestFilesystem) {
    assert_eq!(rig.list("logs"), ["in-order", "shuffled", "sortfs.toml"]);
    let target = rig.fs().read_link(rig.find("link").unwrap()).unwrap();
    assert_eq!(target, Path::new("../elsewhere/data"));
    let attributes = rig.fs().stat(rig.find("plain").unwrap()).unwrap().attributes;
    assert_eq!((attributes.mode, attributes.uid, attributes.gid), (0o640, 1000, 100));
    assert_eq!(attributes.modified, 1_000_000_000_123_456_789);

    assert_eq!(rig.read("cut-off").unwrap(), b"what arrived\nand wh");
    assert!(rig.read("sorted/cut-off").unwrap_err().to_string().contains("incomplete"));
    let plain = |text: Vec<u8>| (sorted(&text, false), text);
    for (name, (view, input)) in [
        ("plain", plain(b"pear\nFIG\napple\n".into())),
        ("sparse", plain(sparse())),
        ("sales.csv", (sorted_table(), table())),
        ("logs/shuffled", plain(log(1201))),
        ("logs/in-order", plain(log(1))),
    ] {
        assert_same(&rig.read(name).unwrap(), &input, name);
        assert_same(&rig.read(&format!("sorted/{name}")).unwrap(), &view, name);
    }
    // The stored runs have served as they are.
    assert_eq!(rig.written(), 0);
}

#[test]
fn a_store_of_format_1_reads_whole() {
    let mut rig = copy_of("format-1");
    assert_eq!(rig.damage(), [""; 0]);
    assert_eq!(format_of(&rig), "sortfs store format 1\n");
    rig.mount().unwrap();
    let top = "cut-off link logs plain sales.csv sales.csv.sortfs.toml sorted sparse status";
    assert_eq!(rig.list("").join(" "), top);
    read_common_files(&rig);
    rig.end(MountEnding::Unmount);
    assert_eq!(format_of(&rig), "sortfs store format 2\n");
}

#[test]
fn an_upgrade_that_finds_no_space_is_finished_by_a_later_mount() {
    let mut rig = copy_of("format-1");
    let format_file = rig.path("store/FORMAT");
    rig.disks.set_hook(move |call, _| {
        let is_upgrading = fs::read_to_string(&format_file)?.ends_with("2\n");
        let is_refused = is_upgrading && call == StorageCall::Commit;
        if is_refused { Err(io::Error::from_raw_os_error(libc::ENOSPC)) } else { Ok(()) }
    });
    for caches in [0, 1] {
        rig.mount().unwrap();
        rig.disks.clear_hook();
        read_common_files(&rig);
        rig.put("reversed.sortfs.toml", "inputs = ['logs/shuffled']\noptions = '-r'").unwrap();
        assert_same(&rig.read("sorted/reversed").unwrap(), &sorted(&log(1201), true), "reversed");
        rig.end(MountEnding::Unmount);
        assert_eq!(rig.check().caches, caches);
        assert_eq!(rig.damage(), [""; 0]);
    }
}

#[test]
fn a_store_of_format_2_reads_whole() {
    let mut rig = copy_of("format-2");
    let report = rig.check();
    assert_eq!(report.caches, 3);
    assert_eq!([report.damage, report.damaged_caches].concat(), [""; 0]);
    rig.mount().unwrap();
    read_common_files(&rig);
    // A release may make these caches again, but must not be misled by them.
    assert_same(&rig.read("sorted/reversed").unwrap(), &sorted(&log(1201), true), "reversed");
    fs::write(rig.path("outside"), log(1201)).unwrap();
    assert_same(&rig.read("sorted/indexed").unwrap(), &sorted(&log(1201), false), "indexed");
    rig.end(MountEnding::Unmount);
    assert_eq!(rig.check().damaged_caches, [""; 0]);
}
