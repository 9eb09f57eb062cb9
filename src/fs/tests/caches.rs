//! Runs that outlast a mount: when they serve, when they must not, and what crashes leave of them.
//!
//! The inputs are larger than the budget, so a view that writes nothing has not been sorted.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::harness::{MountEnding, TestFilesystem, caller};
use super::hooked_storage::StorageCall;
use super::{FailureContext, KIB, assert_same, join, lines, sorted, split, thorough, wait_until};
use crate::testing::SeededRng;
use crate::testing::faulty::{InjectedFault, SurvivingWrites};

const BUDGET: usize = 1024 * KIB;
const INPUT_BYTES: usize = 1500 * KIB;

fn text(seed: u64, length: usize) -> Vec<u8> {
    lines(&mut SeededRng(seed), length, 400)
}

fn gzip(text: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

/// A mount whose blocks are as long as their contents.
fn new_rig(budget: usize, settings: &str) -> TestFilesystem {
    let rig = TestFilesystem::new(budget);
    rig.put("sortfs.toml", format!("compress = false\n{settings}")).unwrap();
    rig.sync("sortfs.toml").unwrap();
    rig
}

/// Links `name` to a file with these `contents` beside the store.
fn link(rig: &TestFilesystem, name: &str, contents: &[u8]) {
    fs::write(rig.path(name), contents).unwrap();
    let (parent, entry) = rig.place(name).unwrap();
    rig.fs().make_link(caller(), parent, entry, &rig.path(name)).unwrap();
    rig.fs().sync_tree().unwrap();
}

fn write_outside(rig: &TestFilesystem, name: &str, offset: usize, bytes: &[u8]) {
    let file = File::options().write(true).open(rig.path(name)).unwrap();
    file.write_all_at(bytes, offset as u64).unwrap();
}

#[track_caller]
fn assert_view(rig: &TestFilesystem, name: &str, expected: &[u8]) {
    assert_same(&rig.read(&format!("sorted/{name}")).unwrap(), expected, name);
}

fn wait_until_kept(rig: &TestFilesystem) {
    wait_until(|| rig.status(".mount")["pending_caches"] == 0);
}

fn stored_bytes(rig: &TestFilesystem) -> u64 {
    rig.fs().store.stripes().iter().map(|stripe| stripe.counts().stored).sum()
}

#[test]
fn every_kind_of_cache_serves_the_next_mount_and_goes_with_its_input() {
    let mut rig = new_rig(BUDGET, "");
    let text = text(0, INPUT_BYTES);
    link(&rig, "linked", &text);
    link(&rig, "in-order", &sorted(&text, false));
    link(&rig, "linked-gz.gz", &gzip(&text));
    rig.put("stored.gz", gzip(&text)).unwrap();
    rig.put("plain", &text).unwrap();
    rig.put("further.sortfs.toml", "inputs = ['plain']\noptions = '-r'").unwrap();
    rig.put("passes.sortfs.toml", "inputs = ['linked']\nblock_size = '64K'").unwrap();
    rig.put("top.sortfs.toml", "inputs = ['linked']\nlimit = 3000").unwrap();
    let ascending = sorted(&text, false);
    let read_all = |rig: &TestFilesystem| {
        for name in ["linked", "in-order", "linked-gz", "stored", "passes"] {
            assert_view(rig, name, &ascending);
        }
        assert_view(rig, "further", &sorted(&text, true));
        assert_view(rig, "top", &join(&split(&ascending)[..3000]));
        assert!(rig.status("passes")["passes"].as_u64().unwrap() > 2);
        assert_eq!(rig.status("stored")["detected"]["compression"], "gzip");
    };
    read_all(&rig);
    rig.open("sorted/plain").unwrap();

    for ending in [MountEnding::Unmount, MountEnding::PowerCutBehind(SurvivingWrites::Synced)] {
        rig.end(ending);
        rig.assert_no_orphans();
        rig.mount().unwrap();
        read_all(&rig);
        assert_eq!(rig.written(), 0, "{ending:?}");
    }
    for name in ["linked", "in-order", "linked-gz.gz", "stored.gz", "plain"] {
        rig.remove(name).unwrap();
    }
    wait_until(|| stored_bytes(&rig) < 64 * KIB as u64);
}

#[test]
fn runs_that_fit_in_memory_are_written_behind() {
    let mut rig = new_rig(64 * BUDGET, "");
    let text = text(1, INPUT_BYTES);
    link(&rig, "a", &text);
    assert_view(&rig, "a", &sorted(&text, false));
    wait_until_kept(&rig);
    rig.budget = BUDGET * 8;
    rig.remount(MountEnding::Kill);
    assert_view(&rig, "a", &sorted(&text, false));
    wait_until_kept(&rig);
    assert_eq!(rig.written(), 0);
}

#[test]
fn a_grouped_view_is_counted_once() {
    let mut rig = new_rig(BUDGET, "unique = true");
    let text = [text(2, INPUT_BYTES / 2), text(2, INPUT_BYTES / 2)].concat();
    rig.put("a", &text).unwrap();
    let ascending = sorted(&text, false);
    let mut distinct = split(&ascending);
    distinct.dedup();
    assert_view(&rig, "a", &join(&distinct));
    rig.remount(MountEnding::Unmount);
    rig.open("sorted/a").unwrap();
    let read: u64 = rig.fs().store.stripes().iter().map(|stripe| stripe.counts().read).sum();
    assert!(read < text.len() as u64 / 2, "{read}");
    assert_view(&rig, "a", &join(&distinct));
}

#[test]
fn runs_that_hold_counts_last_with_them() {
    let mut rig = new_rig(BUDGET, "count = true");
    let once = lines(&mut SeededRng(0), 400 * KIB, 40);
    let text = join(&split(&once).into_iter().flat_map(|line| [line; 4]).collect::<Vec<_>>());
    link(&rig, "a", &text);
    let ascending = sorted(&text, false);
    let mut expected = Vec::new();
    for group in split(&ascending).chunk_by(|one, other| one == other) {
        expected.extend([format!("{:7} ", group.len()).as_bytes(), group[0], b"\n"].concat());
    }
    assert_view(&rig, "a", &expected);
    rig.remount(MountEnding::Unmount);
    assert_view(&rig, "a", &expected);
    assert_eq!(rig.written(), 0);
}

#[test]
fn a_cache_never_serves_other_bytes_or_another_order() {
    let mut rig = new_rig(BUDGET, "");
    let mut text = text(3, INPUT_BYTES);
    link(&rig, "linked", &text);
    rig.put("stored", &text).unwrap();
    rig.put("further.sortfs.toml", "inputs = ['stored']\noptions = '-r'").unwrap();
    let read_both = |rig: &TestFilesystem, text: &[u8]| {
        assert_view(rig, "linked", &sorted(text, false));
        assert_view(rig, "further", &sorted(text, true));
    };
    read_both(&rig, &text);
    // An overwrite, an append, and both at once.
    for offsets in [vec![700 * KIB], vec![INPUT_BYTES], vec![900 * KIB, INPUT_BYTES + 4]] {
        rig.remount(MountEnding::Unmount);
        for offset in offsets {
            text.resize(text.len().max(offset + 4), 0);
            text[offset..][..4].copy_from_slice(b"xyz\n");
            write_outside(&rig, "linked", offset, b"xyz\n");
            let file = rig.edit("stored").unwrap();
            file.write(offset, b"xyz\n").unwrap();
            file.close().unwrap();
        }
        rig.remount(MountEnding::Kill);
        read_both(&rig, &text);
    }
    rig.remount(MountEnding::Unmount);
    rig.put("linked.sortfs.toml", "options = '-r'").unwrap();
    assert_view(&rig, "linked", &sorted(&text, true));
    rig.remove("stored").unwrap();
    wait_until_kept(&rig);
    // The runs of the old order have made way.
    wait_until(|| stored_bytes(&rig) < text.len() as u64 * 3 / 2);
}

#[test]
fn a_spot_check_trusts_old_bytes_after_an_append_and_only_then() {
    for (recheck, is_trusted) in [("full", false), ("spot", true)] {
        let mut rig = new_rig(BUDGET, &format!("recheck = '{recheck}'"));
        let mut text = text(4, INPUT_BYTES);
        link(&rig, "a", &text);
        rig.open("sorted/a").unwrap();
        rig.remount(MountEnding::Unmount);

        // Byte 10,000 lies between the first two samples.
        write_outside(&rig, "a", 10_000, b"!");
        write_outside(&rig, "a", INPUT_BYTES, b"new\n");
        text.extend(b"new\n");
        let trusted = sorted(&text, false);
        text[10_000] = b'!';
        assert_view(&rig, "a", &if is_trusted { trusted } else { sorted(&text, false) });
        assert_eq!(rig.written() < INPUT_BYTES as u64 / 4, is_trusted);

        for offsets in [vec![11_000], vec![100, text.len()]] {
            for offset in offsets {
                text.resize(text.len().max(offset + 1), 0);
                text[offset] = b'\n';
                write_outside(&rig, "a", offset, b"\n");
            }
            assert_view(&rig, "a", &sorted(&text, false));
        }
    }
}

#[test]
fn a_killed_sort_goes_on_from_its_finished_runs() {
    // The groups that are under way are lost, so there must be many more. Yet they must fit in one
    // merge, since a merge pass would write them again.
    let budget = 4 * BUDGET;
    let text = text(5, 9 * budget);
    for (name, contents) in [("a", text.clone()), ("a.gz", gzip(&text))] {
        let mut rig = new_rig(budget, "");
        // Late in the sort the disk stops taking blocks. The catalog still gets its commits.
        let store = Arc::downgrade(&rig.fs().store);
        let stall_after = text.len() as u64 * 2 / 3;
        rig.disks.set_hook(move |call, path| {
            let is_block = path.extension().is_some_and(|it| it == "blocks");
            let store = store.upgrade().filter(|_| is_block && call == StorageCall::Write);
            if store.is_none_or(|store| store.stripes()[0].counts().written < stall_after) {
                return Ok(());
            }
            Err(io::ErrorKind::BrokenPipe.into())
        });
        link(&rig, name, &contents);
        assert!(rig.open("sorted/a").is_err());
        wait_until_kept(&rig);
        rig.remount(MountEnding::Kill);
        assert_view(&rig, "a", &sorted(&text, false));
        assert!(rig.written() < text.len() as u64 * 3 / 4, "{name}: {}", rig.written());
    }
}

#[test]
fn a_crash_at_any_step_leaves_no_wrong_view_and_no_lost_space() {
    let old = text(6, 600 * KIB);
    let new = text(7, 600 * KIB);
    let live = |rig: &mut TestFilesystem| {
        rig.open("sorted/linked")?;
        rig.open("sorted/further")?;
        rig.close()?;
        // A lock that is slow to come free would be no fault of the caches.
        File::open(rig.path("store/FORMAT")).unwrap().lock().unwrap();
        rig.mount()?;
        fs::write(rig.path("linked"), &new).unwrap();
        let file = rig.edit("stored")?;
        file.write(0, &new)?;
        file.close()?;
        rig.open("sorted/linked")?;
        rig.open("sorted/further")?;
        rig.close()
    };
    let stride = if thorough().is_some() { 1 } else { 13 };
    for step in (0..).step_by(stride) {
        let mut rig = new_rig(BUDGET, "");
        link(&rig, "linked", &old);
        rig.put("stored", &old).unwrap();
        rig.put("further.sortfs.toml", "inputs = ['stored']\noptions = '-r'").unwrap();
        ["stored", "further.sortfs.toml"].iter().for_each(|name| rig.sync(name).unwrap());
        rig.disks.faulty.inject_after(step, InjectedFault::PowerCut);
        let outcome = live(&mut rig);
        let was_spared = !rig.disks.faulty.fault_fired();
        let ending = match step % 3 {
            0 => MountEnding::PowerCut(SurvivingWrites::Synced),
            1 => MountEnding::PowerCut(SurvivingWrites::Mixed(step)),
            _ => MountEnding::PowerCutBehind(SurvivingWrites::Mixed(step)),
        };
        let _context = FailureContext(format!("step {step}, {ending:?}, {outcome:?}"));
        rig.disks.faulty.inject_after(u64::MAX / 2, InjectedFault::PowerCut);
        rig.end(ending);
        assert_eq!(rig.check().damaged_caches, [""; 0]);
        rig.assert_no_orphans();
        rig.mount().unwrap();
        assert_view(&rig, "linked", &sorted(&fs::read(rig.path("linked")).unwrap(), false));
        match rig.read("sorted/further") {
            Ok(view) => assert_same(&view, &sorted(&rig.read("stored").unwrap(), true), "further"),
            Err(error) => assert!(error.to_string().contains("incomplete"), "{error}"),
        }
        if was_spared {
            return assert!(outcome.is_ok() && step > 30);
        }
    }
}

#[test]
fn a_damaged_cache_is_reported_and_made_again() {
    let text = text(8, INPUT_BYTES);
    for damage in [
        "",
        "UPDATE caches SET record = substr(record, 2)",
        "UPDATE cached_runs SET description = x'03' WHERE id % 3 = 0",
    ] {
        let _context = FailureContext(damage.into());
        let mut rig = TestFilesystem::real(BUDGET);
        link(&rig, "a", &text);
        rig.open("sorted/a").unwrap();
        rig.end(MountEnding::Unmount);
        assert_eq!(rig.check().caches, 1);
        assert_eq!(rig.check().damaged_caches, [""; 0]);
        if damage.is_empty() {
            let blocks = File::options().write(true).open(&rig.block_files()[0]).unwrap();
            blocks.write_all_at(&[0; 64 * KIB], 200 * KIB as u64).unwrap();
        } else {
            let catalog = rusqlite::Connection::open(rig.path("store/catalog.db")).unwrap();
            catalog.execute(damage, []).unwrap();
        }
        let report = rig.check();
        assert_eq!(report.damaged_caches.len(), 1);
        assert_eq!(report.damage, [""; 0]);

        rig.mount().unwrap();
        // Only a read can find a bad block.
        assert_eq!(rig.read("sorted/a").is_err(), damage.is_empty());
        assert_view(&rig, "a", &sorted(&text, false));
        rig.end(MountEnding::Unmount);
        assert_eq!(rig.check().damaged_caches, [""; 0]);
    }
}

#[test]
fn caches_give_way_on_a_full_disk() {
    let mut rig = new_rig(BUDGET, "");
    let text = text(9, INPUT_BYTES);
    link(&rig, "a", &text);
    rig.open("sorted/a").unwrap();
    rig.remount(MountEnding::Unmount);

    let stripe = rig.fs().store.stripes()[0].clone();
    let capacity = INPUT_BYTES as u64 * 7 / 4;
    rig.disks.set_hook(move |call, path| {
        let is_block =
            call == StorageCall::Write && path.extension().is_some_and(|it| it == "blocks");
        let is_full = is_block && stripe.counts().stored > capacity;
        if is_full { Err(io::Error::from_raw_os_error(libc::ENOSPC)) } else { Ok(()) }
    });
    rig.put("b", &text).unwrap();
    assert_same(&rig.read("b").unwrap(), &text, "the file that took the space");
    rig.disks.clear_hook();
    assert_view(&rig, "a", &sorted(&text, false));
}
