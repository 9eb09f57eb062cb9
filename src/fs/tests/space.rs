//! Disks that run out of space in unusual ways: quotas, and no holes.

use std::io;

use super::harness::{MountEnding, TestFilesystem};
use super::hooked_storage::StorageCall;
use super::{KIB, assert_same, errno, lines, sorted};
use crate::testing::SeededRng;

const BUDGET: usize = 16 * 1024 * KIB;

#[test]
fn only_a_deletion_spends_the_ballast_whatever_errno_says_that_space_is_short() {
    for no_space in [libc::ENOSPC, libc::EDQUOT, libc::EFBIG] {
        for victim in ["file", "directory"] {
            let rig = TestFilesystem::new(BUDGET);
            rig.put("file", "text\n").unwrap();
            rig.make_directory("directory").unwrap();
            let ballast = rig.path("store/ballast");
            // The disk has room for commits only while the ballast is gone, and never for more.
            rig.disks.set_hook(move |call, _| {
                let needs_room = call == StorageCall::Commit && ballast.exists();
                if needs_room || call == StorageCall::Write {
                    return Err(io::Error::from_raw_os_error(no_space));
                }
                Ok(())
            });
            assert_eq!(errno(rig.make_directory("new")), Some(libc::ENOSPC));
            assert!(rig.path("store/ballast").exists());
            rig.remove(victim).unwrap();
            assert_eq!(errno(rig.find(victim)), Some(libc::ENOENT));
        }
    }
}

#[test]
fn space_is_freed_on_a_filesystem_that_reports_a_quota_only_at_a_sync() {
    let rig = TestFilesystem::new(BUDGET);
    rig.put("a", lines(&mut SeededRng(0), 100 * KIB, 100)).unwrap();
    let ballast = rig.path("store/ballast");
    rig.disks.set_hook(move |call, _| match call == StorageCall::Sync && ballast.exists() {
        true => Err(io::Error::from_raw_os_error(libc::EDQUOT)),
        false => Ok(()),
    });
    rig.remove("a").unwrap();
    rig.await_stored_bytes(0);
    assert_eq!(rig.block_files()[0].metadata().unwrap().len(), 0);
    rig.disks.clear_hook();
}

#[test]
fn without_holes_a_full_disk_takes_a_long_file_in_the_gaps_that_short_ones_left() {
    let mut random = SeededRng(0);
    let short = lines(&mut random, 600 * KIB, 100);
    let long = lines(&mut random, 2000 * KIB, 100);
    let mut rig = TestFilesystem::new(BUDGET);
    rig.disks.fail(StorageCall::PunchHole, &rig.path(""), libc::EOPNOTSUPP);
    rig.put("sortfs.toml", "compress = false").unwrap();
    // Hidden files have no view, and so stay where they were written.
    for index in 0..20 {
        rig.put(&format!(".{index}"), &short).unwrap();
    }
    let full_length = rig.block_files()[0].metadata().unwrap().len();
    rig.disks.report_full();
    assert_eq!(errno(rig.put("long", &long)), Some(libc::ENOSPC));

    for index in (0..20).step_by(2) {
        rig.remove(&format!(".{index}")).unwrap();
    }
    // Only a failed punch tells a new mount that the gaps still have their space.
    rig.close().unwrap();
    rig.await_unlocked();
    rig.mount().unwrap();
    let room = rig.fs().store.stripes()[0].capacity().unwrap().available;
    assert!(room >= 10 * short.len() as u64, "{room}");
    rig.put("long", &long).unwrap();
    assert_eq!(rig.block_files()[0].metadata().unwrap().len(), full_length);

    rig.remount(MountEnding::Unmount);
    assert_same(&rig.read("long").unwrap(), &long, "the input");
    assert_same(&rig.read("sorted/long").unwrap(), &sorted(&long, false), "the view");
    for index in (1..20).step_by(2) {
        assert_same(&rig.read(&format!(".{index}")).unwrap(), &short, "a short file");
    }
}
