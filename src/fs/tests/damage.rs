//! Disks that are full, missing or wrong, and code that panics: each fails the files that it
//! touches, and no others.

use std::fs;

use super::harness::{MountEnding, TestFilesystem};
use super::hooked_storage::StorageCall;
use super::{KIB, assert_same, errno, lines, sorted};
use crate::testing::SeededRng;

/// A store with the file `a` on the stripe `x`, and `b` at home. Nothing is in memory.
fn two_files() -> (TestFilesystem, Vec<u8>) {
    let mut rig = TestFilesystem::new(1024 * KIB);
    let text = lines(&mut SeededRng(0), 700 * KIB, 100);
    rig.put("a.sortfs.toml", rig.stripes(&["x"])).unwrap();
    rig.put("a", &text).and_then(|()| rig.put("b", &text)).unwrap();
    rig.remount(MountEnding::Unmount);
    (rig, text)
}

#[track_caller]
fn assert_sound(rig: &TestFilesystem, name: &str, text: &[u8]) {
    assert_same(&rig.read(name).unwrap(), text, name);
    assert_same(&rig.read(&format!("sorted/{name}")).unwrap(), &sorted(text, false), name);
}

#[test]
fn a_panic_in_one_sort_fails_that_view_alone() {
    for call in [StorageCall::Read, StorageCall::Write] {
        let (rig, text) = two_files();
        let stripe = rig.path("x");
        rig.disks.set_hook(move |made, path| {
            assert!(made != call || !path.starts_with(&stripe), "a planted panic");
            Ok(())
        });
        rig.put("a.sortfs.toml", format!("options = '-r'\n{}", rig.stripes(&["x"]))).unwrap();
        assert_eq!(errno(rig.read("sorted/a")), Some(libc::EIO));
        let status = rig.status("a");
        assert_eq!(status["state"], "failed");
        assert!(status["error"].as_str().unwrap().contains("a planted panic"), "{status}");
        assert_sound(&rig, "b", &text);
        rig.disks.clear_hook();
        assert_same(&rig.read("sorted/a").unwrap(), &sorted(&text, true), "the view");
        assert_same(&rig.read("a").unwrap(), &text, "the input");
    }
}

#[test]
fn a_panic_in_a_merge_fails_that_read_alone() {
    let (rig, text) = two_files();
    let view = rig.open("sorted/a").unwrap();
    rig.disks.set_hook(
        |call, _| if call == StorageCall::Read { panic!("a planted panic") } else { Ok(()) },
    );
    assert_eq!(errno(view.read_all()), Some(libc::EIO));
    rig.disks.clear_hook();
    assert_sound(&rig, "a", &text);
}

#[test]
fn a_full_stripe_overflows_to_the_others() {
    let (rig, text) = two_files();
    rig.put("c.sortfs.toml", rig.stripes(&["x", "y"])).unwrap();
    rig.disks.fail(StorageCall::Write, &rig.path("x"), libc::ENOSPC);
    rig.put("c", &text).unwrap();
    assert_sound(&rig, "c", &text);
}

#[test]
fn when_all_is_full_the_writer_is_told_and_the_view_fails_until_there_is_room() {
    let (rig, text) = two_files();
    rig.disks.fail(StorageCall::Write, &rig.path(""), libc::ENOSPC);
    assert_eq!(errno(rig.put("c", &text)), Some(libc::ENOSPC));
    assert_eq!(errno(rig.open("sorted/c")), Some(libc::ENOSPC));
    let error = rig.status("c")["error"].to_string();
    assert!(error.contains(rig.path("store").to_str().unwrap()), "{error}");
    rig.remove("a").unwrap();
    rig.disks.clear_hook();
    rig.put("c", &text).unwrap();
    assert_sound(&rig, "c", &text);
}

#[test]
fn a_missing_stripe_fails_its_files_until_it_is_back() {
    let (mut rig, text) = two_files();
    rig.end(MountEnding::Unmount);
    fs::rename(rig.path("x"), rig.path("away")).unwrap();
    assert!(rig.damage().iter().all(|line| line.starts_with("\"a\"")) && !rig.damage().is_empty());
    rig.mount().unwrap();
    assert_eq!([errno(rig.read("a")), errno(rig.read("sorted/a"))], [Some(libc::EIO); 2]);
    assert_sound(&rig, "b", &text);
    fs::rename(rig.path("away"), rig.path("x")).unwrap();
    assert_sound(&rig, "a", &text);
}

#[test]
fn a_stripe_may_move_if_a_link_stays_in_its_place() {
    let (mut rig, text) = two_files();
    rig.end(MountEnding::Unmount);
    fs::rename(rig.path("x"), rig.path("moved")).unwrap();
    std::os::unix::fs::symlink("moved", rig.path("x")).unwrap();
    rig.mount().unwrap();
    assert_sound(&rig, "a", &text);
}

#[test]
fn a_flipped_bit_in_a_block_is_an_error() {
    let (mut rig, text) = two_files();
    rig.end(MountEnding::Unmount);
    let path = rig.block_files().into_iter().find(|it| it.starts_with(rig.path("x"))).unwrap();
    let mut bytes = fs::read(&path).unwrap();
    bytes.iter_mut().step_by(50 * KIB + 1).for_each(|byte| *byte ^= 1);
    fs::write(&path, bytes).unwrap();
    assert!(!rig.damage().is_empty());
    rig.mount().unwrap();
    assert_eq!([errno(rig.read("a")), errno(rig.read("sorted/a"))], [Some(libc::EIO); 2]);
    assert_sound(&rig, "b", &text);
}

#[test]
fn a_wrong_row_in_the_catalog_is_an_error_and_the_file_can_be_deleted() {
    let node = "(SELECT id FROM nodes WHERE name = CAST('a' AS BLOB))";
    let last = format!("(SELECT max(segment) FROM spans WHERE node = {node})");
    for damage in [
        format!("DELETE FROM spans WHERE segment = {last}"),
        format!("UPDATE spans SET skip = skip + 1 WHERE segment = {last}"),
        format!("UPDATE nodes SET size = size - 1 WHERE id = {node}"),
        format!("UPDATE segments SET description = substr(description, 2) WHERE id = {last}"),
    ] {
        let (mut rig, text) = two_files();
        rig.end(MountEnding::Unmount);
        let catalog = rusqlite::Connection::open(rig.path("store/catalog.db")).unwrap();
        assert_eq!(catalog.execute(&damage, []).unwrap(), 1);
        drop(catalog);
        assert_eq!(rig.damage().len(), 1);
        rig.mount().unwrap();
        let file = rig.open("a").unwrap();
        assert_eq!(errno(file.read_all()), Some(libc::EIO));
        rig.remove("a").unwrap();
        assert_eq!(errno(file.read_all()), Some(libc::EIO));
        rig.put("c", &text).unwrap();
        ["b", "c"].into_iter().for_each(|name| assert_sound(&rig, name, &text));
    }
}

#[test]
fn a_store_of_a_newer_format_is_refused_untouched() {
    let (mut rig, _) = two_files();
    rig.end(MountEnding::Unmount);
    fs::write(rig.path("store/FORMAT"), "sortfs store format 3\n").unwrap();
    let store = rig.path("store");
    let contents = || {
        let paths = fs::read_dir(&store).unwrap().map(|entry| entry.unwrap().path());
        paths.map(|path| (fs::read(&path).unwrap(), path)).collect::<Vec<_>>()
    };
    let before = contents();
    assert!(rig.mount().unwrap_err().to_string().contains("upgrade sortfs"));
    assert!(before == contents());
}
