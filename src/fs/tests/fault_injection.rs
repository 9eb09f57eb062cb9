//! A mishap at each I/O step in the life of a file: nothing promised is lost, and nothing wrong is
//! served.

use std::io;
use std::sync::LazyLock;

use super::harness::{MountEnding, TestFilesystem};
use super::{FailureContext, KIB, assert_same, lines, sorted, thorough};
use crate::error::Result;
use crate::testing::SeededRng;
use crate::testing::faulty::{InjectedFault, SurvivingWrites};

const BUDGET: usize = 1024 * KIB;
const MANIFEST: &str = "a.sortfs.toml";
const REVERSED: &str = "options = '-r'\n";

/// The quick run puts each mishap at one step in so many.
const STRIDE: u64 = 7;

/// The file as it is first written, after an append and after an overwrite.
static VERSIONS: LazyLock<[Vec<u8>; 3]> = LazyLock::new(|| {
    let [first, more, over] = [400 * KIB, 330 * KIB, 9 * KIB]
        .map(|length| lines(&mut SeededRng(length as u64), length, 400));
    let appended = [&first[..], &more].concat();
    let mut overwritten = appended.clone();
    overwritten[OVERWRITE..][..over.len()].copy_from_slice(&over);
    [first, appended, overwritten]
});
const OVERWRITE: usize = 100 * KIB;

/// How far the file has come, as indexes into [`VERSIONS`].
#[derive(Debug, Default)]
struct LifecycleProgress {
    begun: usize,
    closed: Option<usize>,
    synced: Option<usize>,
    deleting: bool,
    deleted: bool,
}

/// Copies a file in and reads its view, syncs it, appends, sorts it again on other stripes with a
/// merge pass, overwrites a part and deletes it. Stops at the first error.
fn run_lifecycle(rig: &mut TestFilesystem, promises: &mut LifecycleProgress) -> Result<()> {
    let [first, appended, overwritten] = &*VERSIONS;
    rig.mount()?;
    rig.put("a", first)?;
    promises.closed = Some(0);
    assert_same(&rig.read("sorted/a")?, &sorted(first, false), "the first view");
    rig.sync("a")?;
    promises.synced = Some(0);

    promises.begun = 1;
    let file = rig.edit("a")?;
    file.write(first.len(), &appended[first.len()..])?;
    file.close()?;
    promises.closed = Some(1);

    // Blocks this large leave no room for a block of each run in one merge.
    let manifest = format!("{REVERSED}block_size = '64K'\n{}", rig.stripes(&["x", "y"]));
    rig.put(".manifest", manifest)?;
    rig.sync(".manifest")?;
    rig.rename(".manifest", MANIFEST)?;
    assert_same(&rig.read("sorted/a")?, &sorted(appended, true), "the second view");
    assert!(rig.disks.faulty.fault_fired() || rig.status("a")["passes"] != 2);

    promises.begun = 2;
    let file = rig.edit("a")?;
    file.write(OVERWRITE, &overwritten[OVERWRITE..][..9 * KIB])?;
    file.sync()?;
    promises.synced = Some(2);
    file.close()?;
    promises.closed = Some(2);

    promises.deleting = true;
    rig.remove("a")?;
    rig.fs().store.sync()?;
    promises.deleted = true;
    rig.fs().store.free_dead_space();
    Ok(())
}

/// Checks the file and its view. It must have all of the version `kept`, or of a later one.
fn assert_promises_kept(rig: &TestFilesystem, promises: &LifecycleProgress, kept: Option<usize>) {
    if rig.find("a").is_err() {
        return assert!(kept.is_none() || promises.deleting, "the file is gone");
    }
    assert!(!promises.deleted, "the file is back");
    let found = rig.read("a").unwrap();
    let versions = &VERSIONS[kept.unwrap_or(0)..=promises.begun];
    assert!(found.len() >= kept.map_or(0, |kept| VERSIONS[kept].len()), "{} remain", found.len());
    assert!(versions.iter().any(|version| version.starts_with(&found)), "bytes are wrong");
    match rig.read("sorted/a") {
        Ok(view) => {
            assert!(found.is_empty() || versions.contains(&found), "a part has a view");
            assert_same(&view, &sorted(&found, rig.find(MANIFEST).is_ok()), "the view");
        }
        Err(error) => {
            assert!(error.to_string().contains("incomplete"), "{error}");
            assert!(kept != Some(promises.begun) || promises.closed != kept, "{error}");
        }
    }
}

/// Lives the life again and again, each time with `plan` at a later step, and then ends the mount.
fn at_each_step(phase: u64, plan: impl Fn(&TestFilesystem, u64), end: impl Fn(u64) -> MountEnding) {
    let stride = if thorough().is_some() { 1 } else { STRIDE };
    for step in (phase % stride..).step_by(stride as usize) {
        let (mut rig, mut promises, end) =
            (TestFilesystem::unmounted(BUDGET), LifecycleProgress::default(), end(step));
        plan(&rig, step);
        let outcome = run_lifecycle(&mut rig, &mut promises);
        let _context = FailureContext(format!("step {step}, {end:?}, {promises:?}, {outcome:?}"));
        let spared = rig.disks.faulty.steps() < step;
        // Disks that still work serve the same mount, which must not be misled by the error.
        if rig.is_mounted()
            && let Ok(found) = rig.read("a")
        {
            assert!(VERSIONS.iter().any(|version| version.starts_with(&found)));
        }
        rig.disks.faulty.inject_after(u64::MAX / 2, InjectedFault::PowerCut);
        rig.end(end);
        rig.assert_no_orphans();
        assert_eq!(rig.damage(), [""; 0]);
        rig.mount().unwrap();
        assert_promises_kept(
            &rig,
            &promises,
            if end == MountEnding::Kill { promises.closed } else { promises.synced },
        );

        // Whatever happened, the store is as good as new.
        rig.put(MANIFEST, rig.stripes(&["x", "y"])).unwrap();
        rig.put("a", "b\na\n").unwrap();
        assert_eq!(rig.read("sorted/a").unwrap(), b"a\nb\n");
        ["a", MANIFEST, ".manifest"].into_iter().for_each(|name| drop(rig.remove(name)));
        rig.end(MountEnding::Unmount);
        assert!(rig.block_files().is_empty());
        if spared {
            return assert!(outcome.is_ok() && step > 100);
        }
    }
}

fn survivors(step: u64) -> SurvivingWrites {
    if step.is_multiple_of(2) { SurvivingWrites::Synced } else { SurvivingWrites::Mixed(step) }
}

fn cut_power(rig: &TestFilesystem, step: u64) {
    rig.disks.faulty.inject_after(step, InjectedFault::PowerCut);
}

#[test]
fn a_power_cut_that_keeps_every_commit_loses_nothing_synced() {
    at_each_step(0, cut_power, |step| MountEnding::PowerCut(survivors(step)));
}

#[test]
fn a_power_cut_that_keeps_only_synced_commits_loses_nothing_synced() {
    at_each_step(2, cut_power, |step| MountEnding::PowerCutBehind(survivors(step + 1)));
}

#[test]
fn a_kill_loses_nothing_closed() {
    at_each_step(4, kill_at, |_| MountEnding::Kill);
}

#[test]
fn an_error_loses_nothing_closed() {
    let errno = |step: u64| if step.is_multiple_of(3) { libc::ENOSPC } else { libc::EIO };
    at_each_step(
        5,
        |rig, step| rig.disks.faulty.inject_after(step, InjectedFault::Error(errno(step))),
        |_| MountEnding::Kill,
    );
}

#[test]
fn an_error_and_then_a_power_cut_lose_nothing_synced() {
    let fail = |rig: &TestFilesystem, step| {
        rig.disks.faulty.inject_after(step, InjectedFault::Error(libc::EIO))
    };
    at_each_step(6, fail, |step| MountEnding::PowerCut(survivors(step)));
}

/// Lets nothing reach the disks from `step` on.
fn kill_at(rig: &TestFilesystem, step: u64) {
    let faulty = rig.disks.faulty.clone();
    rig.disks.set_hook(move |_, _| match faulty.steps() < step {
        true => Ok(()),
        false => Err(io::ErrorKind::BrokenPipe.into()),
    });
}

#[test]
fn a_sort_that_was_cut_off_goes_on_from_its_finished_runs() {
    let (mut rig, text) =
        (TestFilesystem::new(2 * BUDGET), lines(&mut SeededRng(0), 3000 * KIB, 200));
    rig.put(MANIFEST, "compress = false").unwrap();
    rig.put("a", &text).unwrap();
    rig.open("sorted/a").unwrap();
    rig.sync("a").unwrap();
    rig.remount(MountEnding::PowerCutBehind(SurvivingWrites::Synced));
    assert_same(&rig.read("sorted/a").unwrap(), &sorted(&text, false), "the view");
    assert!(rig.written() < text.len() as u64 / 4);

    let steps = rig.disks.faulty.steps();
    rig.put(MANIFEST, "options = '-f'\ncompress = false").unwrap();
    rig.open("sorted/a").unwrap();
    let steps = rig.disks.faulty.steps() - steps;
    rig.put(".manifest", format!("{REVERSED}compress = false")).unwrap();
    rig.sync(".manifest").unwrap();
    cut_power(&rig, steps * 3 / 4);
    rig.rename(".manifest", MANIFEST).unwrap();
    assert!(rig.open("sorted/a").is_err());
    rig.remount(MountEnding::PowerCutBehind(SurvivingWrites::Synced));
    assert_same(&rig.read("sorted/a").unwrap(), &sorted(&text, true), "the view");
    assert!(rig.written() < text.len() as u64 * 2 / 3, "{}", rig.written());
    assert_same(&rig.read("a").unwrap(), &text, "the input");
}
