//! What `close` and `fsync` promise, in the cases where it is easiest to break.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::harness::{MountEnding, TestFilesystem};
use super::hooked_storage::StorageCall;
use super::{KIB, assert_same, lines, sorted};
use crate::testing::SeededRng;
use crate::testing::faulty::SurvivingWrites;

const BUDGET: usize = 1024 * KIB;

/// The catalog is ahead of the blocks, and behind them.
const POWER_CUTS: [MountEnding; 2] = [
    MountEnding::PowerCut(SurvivingWrites::Synced),
    MountEnding::PowerCutBehind(SurvivingWrites::Mixed(1)),
];

#[test]
fn a_rename_over_a_synced_file_leaves_the_old_or_the_new() {
    for cut in POWER_CUTS {
        let mut rig = TestFilesystem::new(BUDGET);
        rig.put("a", "old\n").and_then(|()| rig.sync("a")).unwrap();
        rig.put(".a", "new\n").and_then(|()| rig.rename(".a", "a")).unwrap();
        rig.remount(cut);
        assert!(matches!(&rig.read("a").unwrap()[..], b"old\n" | b"new\n"));
    }
}

#[test]
fn a_lost_write_into_a_hole_does_not_shorten_a_synced_file() {
    let mut rig = TestFilesystem::new(BUDGET);
    rig.put("a", "top\n").unwrap();
    rig.truncate("a", 100 * KIB).and_then(|()| rig.sync("a")).unwrap();
    let synced = rig.read("a").unwrap();
    rig.edit("a").unwrap().write(10 * KIB, b"lost").unwrap();
    rig.remount(POWER_CUTS[0]);
    assert_same(&rig.read("a").unwrap(), &synced, "a");
}

#[test]
fn a_file_that_was_synced_and_then_closed_is_whole() {
    for cut in POWER_CUTS {
        let mut rig = TestFilesystem::new(BUDGET);
        let file = rig.edit("a").unwrap();
        file.write(0, b"b\na\n").and_then(|()| file.sync()).and_then(|()| file.close()).unwrap();
        rig.remount(cut);
        assert_eq!(rig.read("sorted/a").unwrap(), b"a\nb\n");
    }
}

#[test]
fn a_file_that_was_cut_off_keeps_what_arrived_and_has_no_view_until_it_is_appended_to() {
    let mut rig = TestFilesystem::new(BUDGET);
    let file = rig.edit("a").unwrap();
    file.write(0, b"c\nb").unwrap();
    file.abandon();
    rig.remount(MountEnding::Unmount);
    assert_eq!(rig.read("a").unwrap(), b"c\nb");
    assert!(rig.read("sorted/a").unwrap_err().to_string().contains("incomplete"));
    rig.edit("a").unwrap().write(3, b"\na\n").unwrap();
    assert_eq!(rig.read("sorted/a").unwrap(), b"a\nb\nc\n");
}

#[test]
fn an_unmount_keeps_all_that_a_slow_writer_wrote() {
    let mut rig = TestFilesystem::new(BUDGET);
    rig.put("a", "first\n").unwrap();
    let file = rig.edit("a").unwrap();
    file.write(6, b"second\n").and_then(|()| file.sync()).unwrap();
    // Longer than an unused table stays loaded, with no pause long enough to end the stream.
    for at in 0..25 {
        file.write(13 + at, b"x").unwrap();
        std::thread::sleep(Duration::from_millis(100));
    }
    file.abandon();
    rig.remount(MountEnding::Unmount);
    assert_eq!(rig.read("a").unwrap().len(), 13 + 25);
}

#[test]
fn a_view_outlives_the_unloading_and_the_deletion_of_its_input() {
    let mut rig = TestFilesystem::new(BUDGET);
    let text = lines(&mut SeededRng(0), 1500 * KIB, 100);
    rig.put("a", &text).and_then(|()| rig.put("idle", &text)).unwrap();
    rig.remount(MountEnding::Unmount);
    let view = rig.open("sorted/a").unwrap();
    rig.open("idle").unwrap().read(0, 1).unwrap();
    std::thread::sleep(Duration::from_millis(2300));
    rig.remove("a").unwrap();
    rig.fs().store.free_dead_space();
    rig.put("b", lines(&mut SeededRng(1), 1500 * KIB, 100)).unwrap();
    assert_same(&view.read_all().unwrap(), &sorted(&text, false), "the view");
    assert_same(&rig.read("idle").unwrap(), &text, "the unloaded input");
}

#[test]
fn a_re_sort_beside_an_fsync_does_not_undo_it() {
    let mut rig = TestFilesystem::new(BUDGET);
    let text = lines(&mut SeededRng(0), 600 * KIB, 100);
    rig.put("a.sortfs.toml", rig.stripes(&["x"])).unwrap();
    rig.put("a", &text).and_then(|()| rig.open("sorted/a").map(drop)).unwrap();
    let waiting = crossbeam_channel::bounded(0);
    let resume = crossbeam_channel::bounded::<()>(0);
    let first = Arc::new(AtomicBool::new(true));
    let stripe = rig.path("x");
    rig.disks.set_hook(move |call, path| {
        if call == StorageCall::Sync && path.starts_with(&stripe) && first.swap(false, Relaxed) {
            waiting.0.send(()).unwrap();
            // A re-sort that must sync this stripe too waits for this sync.
            let _ = resume.1.recv_timeout(Duration::from_millis(300));
        }
        Ok(())
    });
    std::thread::scope(|scope| {
        scope.spawn(|| rig.sync("a").unwrap());
        waiting.1.recv().unwrap();
        rig.put("a.sortfs.toml", format!("options = '-r'\n{}", rig.stripes(&["y"]))).unwrap();
        rig.open("sorted/a").unwrap();
        drop(resume.0);
    });
    rig.remount(POWER_CUTS[0]);
    assert_same(&rig.read("a").unwrap(), &text, "a");
}

#[test]
fn a_failed_sync_is_never_followed_by_one_that_vouches_for_the_same_blocks() {
    let mut rig = TestFilesystem::new(BUDGET);
    rig.put("a", "synced\n").and_then(|()| rig.sync("a")).unwrap();
    rig.edit("a").unwrap().write(7, b"lost\n").unwrap();
    rig.disks.fail(StorageCall::Sync, &rig.block_files()[0], libc::EIO);
    assert!(rig.sync("a").is_err());
    rig.disks.clear_hook();
    assert!(rig.sync("a").is_err());
    rig.end(MountEnding::Kill);
    // The write is lost though the machine stays up.
    let blocks = std::fs::File::options().write(true).open(&rig.block_files()[0]).unwrap();
    blocks.set_len(4096).unwrap();
    rig.mount().unwrap();
    assert_eq!(rig.read("a").unwrap(), b"synced\n");
}

#[test]
fn a_file_that_is_deleted_while_open_can_be_written_and_then_leaves_nothing() {
    let mut rig = TestFilesystem::new(BUDGET);
    let text = lines(&mut SeededRng(0), 900 * KIB, 100);
    let file = rig.edit("a").unwrap();
    file.write(0, &text[..400 * KIB]).and_then(|()| rig.remove("a")).unwrap();
    file.write(400 * KIB, &text[400 * KIB..]).and_then(|()| file.sync()).unwrap();
    rig.fs().store.free_dead_space();
    assert_same(&file.read_all().unwrap(), &text, "a");
    file.abandon();
    rig.remount(MountEnding::Kill);
    assert!(rig.block_files().is_empty());
}

#[test]
fn a_store_stays_locked_until_the_last_write_of_an_abandoned_sort_has_landed() {
    let mut rig = TestFilesystem::new(16 * BUDGET);
    let file = rig.edit("a").unwrap();
    let text = lines(&mut SeededRng(0), 2400 * KIB, 100);
    file.write(0, &text[..512 * KIB]).unwrap();
    let (arrive, arrived) = crossbeam_channel::unbounded();
    let (gate, opened) = crossbeam_channel::unbounded::<()>();
    rig.disks.set_hook(move |call, _| {
        if call == StorageCall::Write {
            let _ = (arrive.send(()), opened.recv());
        }
        Ok(())
    });
    file.write(512 * KIB, &text[512 * KIB..]).unwrap();
    arrived.recv().unwrap();
    rig.disks.clear_hook();
    rig.truncate("a", 0).unwrap();
    drop(file);
    rig.close().unwrap();
    assert!(std::fs::File::open(rig.path("store/FORMAT")).unwrap().try_lock().is_err());
    drop(gate);
    rig.end(MountEnding::Unmount);
    rig.assert_no_orphans();
}
