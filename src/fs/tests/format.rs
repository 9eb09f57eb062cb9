//! The stores in `tests/fixtures`, which every release must read.
//!
//! They were written once, and are never written again. If a change makes this fail, it has changed
//! the stored format or the meaning of a codec's identity: see `docs/format.md`.

use std::fs;
use std::path::Path;

use super::harness::{MountEnding, TestFilesystem};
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

#[test]
fn a_store_of_format_1_reads_whole() {
    let mut rig = TestFilesystem::unmounted(16 * 1024 * KIB);
    fs::create_dir(rig.path("store")).unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1");
    for file in fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        fs::write(rig.path("store").join(file.file_name()), fs::read(file.path()).unwrap())
            .unwrap();
    }
    assert_eq!(rig.damage(), [""; 0]);
    rig.mount().unwrap();

    let top = "cut-off link logs plain sales.csv sales.csv.sortfs.toml sorted sparse status";
    assert_eq!(rig.list("").join(" "), top);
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
    rig.end(MountEnding::Unmount);
}
