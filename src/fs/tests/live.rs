//! Views of files that are still being written.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use super::harness::{MountEnding, TestFilesystem};
use super::{KIB, assert_same, lines, sorted, wait_until};
use crate::testing::SeededRng;

fn new_rig(budget: usize, settings: &str) -> TestFilesystem {
    let rig = TestFilesystem::new(budget);
    rig.put("sortfs.toml", format!("live = true\n{settings}")).unwrap();
    rig
}

fn whole_lines(text: &[u8]) -> &[u8] {
    &text[..text.iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1)]
}

#[test]
fn a_live_view_has_the_whole_records_that_have_arrived() {
    let mut rig = new_rig(2048 * KIB, "");
    rig.put("reversed.sortfs.toml", "inputs = ['log']\noptions = '-r'").unwrap();
    let mut dice = SeededRng(0);
    let text = lines(&mut dice, 1500 * KIB, 300);
    let file = rig.edit("log").unwrap();
    assert_eq!(rig.read("sorted/log").unwrap(), b"");
    let mut length = 0;
    while length < text.len() - 300 * KIB {
        let snapshot = rig.open("sorted/log").unwrap();
        let before = sorted(whole_lines(&text[..length]), false);
        let most = [50, 20 * KIB, 300 * KIB][dice.below(3)];
        let more = 1 + dice.below(most);
        file.write(length, &text[length..length + more]).unwrap();
        length += more;
        let arrived = whole_lines(&text[..length]);
        assert_same(&rig.read("sorted/log").unwrap(), &sorted(arrived, false), "the view");
        assert_same(&rig.read("sorted/reversed").unwrap(), &sorted(arrived, true), "the further");
        assert_same(&snapshot.read_all().unwrap(), &before, "the earlier view");
    }
    file.abandon();
    rig.remount(MountEnding::Kill);
    assert_same(&rig.read("log").unwrap(), &text[..length], "the input");
    let arrived = whole_lines(&text[..length]);
    assert_same(&rig.read("sorted/log").unwrap(), &sorted(arrived, false), "after a kill");
}

#[test]
fn half_a_header_or_record_waits_for_its_end_or_for_the_close() {
    let rig = new_rig(2048 * KIB, "keys = ['size:number']");
    let file = rig.edit("a.csv").unwrap();
    let mut length = 0;
    for (more, view) in [
        ("name,si", ""),
        ("ze\nb,2", "name,size\n"),
        ("0\n\"a\nb", "name,size\nb,20\n"),
        ("\",3\nc,1", "name,size\n\"a\nb\",3\nb,20\n"),
    ] {
        file.write(length, more.as_bytes()).unwrap();
        length += more.len();
        assert_eq!(String::from_utf8(rig.read("sorted/a.csv").unwrap()).unwrap(), view);
    }
    file.close().unwrap();
    assert_eq!(rig.read("sorted/a.csv").unwrap(), b"name,size\nc,1\n\"a\nb\",3\nb,20\n");
}

#[test]
fn an_array_that_is_being_written_is_refused() {
    let rig = new_rig(2048 * KIB, "keys = ['a:number']");
    let file = rig.edit("a.json").unwrap();
    file.write(0, b"[\n{\"a\":2},\n{\"a\":1},\n").unwrap();
    assert!(rig.read("sorted/a.json").unwrap_err().to_string().contains("no live view"));
}

#[test]
fn readers_beside_a_writer_get_all_that_came_before_their_open() {
    let rig = new_rig(4096 * KIB, "");
    let text = lines(&mut SeededRng(1), 4000 * KIB, 600);
    let written = AtomicUsize::new(0);
    let is_done = AtomicBool::new(false);
    let file = rig.edit("log").unwrap();
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while !is_done.load(SeqCst) {
                    let least = whole_lines(&text[..written.load(SeqCst)]).len();
                    let view = rig.read("sorted/log").unwrap();
                    assert!(view.len() >= least);
                    assert_same(&view, &sorted(&text[..view.len()], false), "the view");
                }
            });
        }
        let outcome = text.chunks(37 * KIB).try_for_each(|chunk| {
            file.write(written.load(SeqCst), chunk)?;
            written.fetch_add(chunk.len(), SeqCst);
            std::thread::sleep(std::time::Duration::from_millis(5));
            Ok::<_, crate::error::SortfsError>(())
        });
        is_done.store(true, SeqCst);
        outcome.unwrap();
    });
    file.close().unwrap();
    assert_same(&rig.read("log").unwrap(), &text, "the input");
    assert_same(&rig.read("sorted/log").unwrap(), &sorted(&text, false), "the last view");
}

#[test]
fn the_short_runs_of_many_appends_are_merged() {
    const APPENDS: usize = 24;
    let text = lines(&mut SeededRng(2), APPENDS * 300 * KIB, 2000);
    let mut rig = new_rig(256 * 1024 * KIB, "");
    for (number, chunk) in text.chunks(300 * KIB).enumerate() {
        let file = rig.edit("log").unwrap();
        file.write(number * 300 * KIB, chunk).unwrap();
        file.close().unwrap();
    }
    wait_until(|| {
        rig.open("sorted/log").unwrap();
        rig.status("log")["runs"].as_u64().unwrap() <= APPENDS as u64 / 2
    });
    rig.remount(MountEnding::Kill);
    assert_same(&rig.read("sorted/log").unwrap(), &sorted(&text, false), "the view");
    assert!(rig.status("log")["runs"].as_u64().unwrap() <= APPENDS as u64 / 2);
    assert_same(&rig.read("log").unwrap(), &text, "the input");
}
