//! Files that leave memory and come back. The store's promises are tested in `fs/tests`.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::{Arc, Weak};

use super::*;
use crate::memory::MemoryBudget;
use crate::sort::SortEngine;
use crate::testing::faulty::{FaultyStorage, SurvivingWrites};

fn open(directory: &Path, storage: Arc<dyn crate::sys::storage::Storage>) -> Arc<Store> {
    Store::open(SortEngine::new(MemoryBudget::unchecked(4 << 20), 1), storage, directory).unwrap()
}

fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

/// Adds empty files with these numbers to the root, each named by its number.
fn add_files(store: &Store, ids: std::ops::Range<i64>) {
    let row = |id: i64| NodeRow {
        id: NodeId(id),
        parent: NodeId::ROOT,
        name: id.to_string().into(),
        attributes: NodeAttributes::default(),
        kind: NodeKind::File(FileRow::default()),
    };
    store
        .commit(|transaction| ids.clone().try_for_each(|id| transaction.add_node(&row(id))))
        .unwrap();
}

/// Replaces the start of the file `id`, and lets go of the file.
fn write(store: &Arc<Store>, id: NodeId, text: &[u8]) -> Weak<StoredFile> {
    let stripes = store.stripe_set(vec![(store.stripes()[0].clone(), 1.0)]).into();
    let file = store.file(id).unwrap();
    file.open_writer(WritePolicy { stripes, sort: None, is_live: false });
    file.write(0, text, false, || {}).unwrap();
    file.close_writer(false);
    Arc::downgrade(&file)
}

#[test]
fn idle_files_are_synced_and_leave_memory_but_held_ones_stay() {
    let directory = scratch();
    let storage = FaultyStorage::default();
    let store = open(directory.path(), Arc::new(storage.clone()));
    let [idle, held] = [NodeId(2), NodeId(3)];
    add_files(&store, 2..5000);
    let first_version = store.file_state(idle).unwrap().version;
    let idle_file = write(&store, idle, b"idle\n");
    let idle_state = store.file_state(idle).unwrap();
    let held_file = write(&store, held, b"held\n").upgrade().unwrap();

    // No maintenance runs, so loading alone must keep the number of files bounded.
    let others: Vec<_> =
        (4..5000).map(|id| Arc::downgrade(&store.file(NodeId(id)).unwrap())).collect();
    assert!(others.iter().filter(|file| file.strong_count() > 0).count() < 3500);
    assert_eq!(idle_file.strong_count(), 0);
    assert!(Arc::ptr_eq(&held_file, &store.file(held).unwrap()));

    for state in [store.file_state(idle).unwrap(), store.file(idle).unwrap().state()] {
        assert_eq!((state.size, state.version), (5, idle_state.version));
    }
    assert_ne!(idle_state.version, first_version);
    let Some(NodeRow { kind: NodeKind::File(row), .. }) = store.node(idle).unwrap() else {
        panic!("the file is gone");
    };
    assert_eq!(row.synced.size, 5);

    let blocks = std::fs::read_dir(directory.path()).unwrap().map(|entry| entry.unwrap().path());
    let blocks =
        blocks.filter(|path| path.extension() == Some(OsStr::new("blocks"))).last().unwrap();
    drop((held_file, store));
    storage.reboot(SurvivingWrites::Synced);
    assert!(std::fs::read(blocks).unwrap().starts_with(b"idle\n"));
}

#[test]
fn entries_are_found_by_name_and_listed_in_pages() {
    let directory = scratch();
    let store = open(directory.path(), Arc::new(crate::sys::storage::SystemStorage));
    assert_eq!(store.last_node_id().unwrap(), NodeId::ROOT);
    add_files(&store, 8..12);
    let page = |after: &str, limit| {
        let rows = store.children(NodeId::ROOT, after.as_ref(), limit).unwrap();
        rows.into_iter().map(|row| row.id.0).collect::<Vec<_>>()
    };
    assert_eq!(page("", 3), [10, 11, 8]);
    assert_eq!(page("8", usize::MAX), [9]);
    assert_eq!(store.child(NodeId::ROOT, "9".as_ref()).unwrap().unwrap().id, NodeId(9));
    assert!(store.child(NodeId(9), "9".as_ref()).unwrap().is_none());
    assert_eq!(store.node_count().unwrap(), 4);
    assert_eq!(store.last_node_id().unwrap(), NodeId(11));
    assert_eq!(store.file(NodeId(12)).err().unwrap().errno(), libc::ESTALE);
}
