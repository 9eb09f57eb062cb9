//! A fault at each I/O step in the life of a file: nothing promised is lost, and nothing wrong is
//! served.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use super::harness::{MountEnding, TestFilesystem};
use super::hooked_storage::StorageCall;
use super::{FailureContext, KIB, assert_same, lines, sorted, thorough};
use crate::error::Result;
use crate::testing::SeededRng;
use crate::testing::faulty::{InjectedFault, SurvivingWrites};

const BUDGET: usize = 1024 * KIB;
const MANIFEST: &str = "a.sortfs.toml";
const REVERSED: &str = "options = '-r'\n";

/// The quick run puts each fault at one step in so many.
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

/// The work that a fault can interrupt.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum LifecycleStage {
    #[default]
    Mounting,
    Copying,
    Appending,
    Resorting,
    Overwriting,
    Deleting,
}

/// How often a fault made each stage fail.
type Interruptions = BTreeMap<LifecycleStage, u32>;

/// How far the file has come. The numbers are indexes into [`VERSIONS`].
#[derive(Debug, Default)]
struct LifecycleProgress {
    stage: LifecycleStage,
    begun: usize,
    closed: Option<usize>,
    synced: Option<usize>,
    deleted: bool,
}

/// Copies a file in and reads its view, syncs it, appends, sorts it again on other stripes with a
/// merge pass, overwrites a part and deletes it. Stops at the first error.
fn run_lifecycle(rig: &mut TestFilesystem, progress: &mut LifecycleProgress) -> Result<()> {
    let [first, appended, overwritten] = &*VERSIONS;
    rig.mount()?;
    progress.stage = LifecycleStage::Copying;
    rig.put("a", first)?;
    progress.closed = Some(0);
    assert_same(&rig.read("sorted/a")?, &sorted(first, false), "the first view");
    rig.sync("a")?;
    progress.synced = Some(0);

    progress.stage = LifecycleStage::Appending;
    progress.begun = 1;
    let file = rig.edit("a")?;
    file.write(first.len(), &appended[first.len()..])?;
    file.close()?;
    progress.closed = Some(1);

    progress.stage = LifecycleStage::Resorting;
    // Blocks this large leave no room for a block of each run in one merge.
    let manifest = format!("{REVERSED}block_size = '64K'\n{}", rig.stripes(&["x", "y"]));
    rig.put(".manifest", manifest)?;
    rig.sync(".manifest")?;
    rig.rename(".manifest", MANIFEST)?;
    assert_same(&rig.read("sorted/a")?, &sorted(appended, true), "the second view");
    assert!(rig.disks.faulty.fault_fired() || rig.status("a")["passes"] != 2);

    progress.stage = LifecycleStage::Overwriting;
    progress.begun = 2;
    let file = rig.edit("a")?;
    file.write(OVERWRITE, &overwritten[OVERWRITE..][..9 * KIB])?;
    file.sync()?;
    progress.synced = Some(2);
    file.close()?;
    progress.closed = Some(2);

    progress.stage = LifecycleStage::Deleting;
    rig.remove("a")?;
    rig.fs().store.sync()?;
    progress.deleted = true;
    rig.fs().store.free_dead_space();
    Ok(())
}

/// Checks the file and its view. It must have all of the version `kept`, or of a later one.
fn assert_promises_kept(rig: &TestFilesystem, progress: &LifecycleProgress, kept: Option<usize>) {
    if rig.find("a").is_err() {
        let may_be_gone = kept.is_none() || progress.stage == LifecycleStage::Deleting;
        assert!(may_be_gone, "the file is gone");
        return;
    }
    assert!(!progress.deleted, "the file is back");
    let found = rig.read("a").unwrap();
    let versions = &VERSIONS[kept.unwrap_or(0)..=progress.begun];
    assert!(found.len() >= kept.map_or(0, |kept| VERSIONS[kept].len()), "{} remain", found.len());
    assert!(versions.iter().any(|version| version.starts_with(&found)), "bytes are wrong");
    match rig.read("sorted/a") {
        Ok(view) => {
            assert!(found.is_empty() || versions.contains(&found), "a part has a view");
            assert_same(&view, &sorted(&found, rig.find(MANIFEST).is_ok()), "the view");
        }
        Err(error) => {
            assert!(error.to_string().contains("incomplete"), "{error}");
            let must_be_complete = kept == Some(progress.begun) && progress.closed == kept;
            assert!(!must_be_complete, "{error}");
        }
    }
}

/// Runs the lifecycle again and again, each time with the fault of `inject` at a later step, and
/// then ends the mount. Tests with another `phase` sample other steps.
fn at_each_step(
    phase: u64,
    inject: impl Fn(&TestFilesystem, u64),
    end: impl Fn(u64) -> MountEnding,
) -> Interruptions {
    let stride = if thorough().is_some() { 1 } else { STRIDE };
    let mut interruptions = Interruptions::new();
    for step in (phase % stride..).step_by(stride as usize) {
        let mut rig = TestFilesystem::unmounted(BUDGET);
        let mut progress = LifecycleProgress::default();
        let end = end(step);
        inject(&rig, step);
        let outcome = run_lifecycle(&mut rig, &mut progress);
        let _context = FailureContext(format!("step {step}, {end:?}, {progress:?}, {outcome:?}"));
        let ended_before_fault = rig.disks.faulty.steps() < step;
        if outcome.is_err() {
            *interruptions.entry(progress.stage).or_default() += 1;
        }
        // Disks that still work serve the same mount, which must not be misled by the error.
        if rig.is_mounted()
            && let Ok(found) = rig.read("a")
        {
            assert!(VERSIONS.iter().any(|version| version.starts_with(&found)));
        }
        rig.disks.faulty.cancel_fault();
        rig.end(end);
        rig.assert_no_orphans();
        assert_eq!(rig.damage(), [""; 0]);
        rig.mount().unwrap();
        let kept = if end == MountEnding::Kill { progress.closed } else { progress.synced };
        assert_promises_kept(&rig, &progress, kept);

        // Whatever happened, the store is as good as new.
        rig.put(MANIFEST, rig.stripes(&["x", "y"])).unwrap();
        rig.put("a", "b\na\n").unwrap();
        assert_eq!(rig.read("sorted/a").unwrap(), b"a\nb\n");
        ["a", MANIFEST, ".manifest"].into_iter().for_each(|name| drop(rig.remove(name)));
        rig.end(MountEnding::Unmount);
        assert!(rig.block_files().is_empty());
        if ended_before_fault {
            assert!(outcome.is_ok() && step > 100);
            break;
        }
    }
    interruptions.remove(&LifecycleStage::Mounting);
    assert!(interruptions.values().sum::<u32>() >= 3, "few faults landed: {interruptions:?}");
    interruptions
}

/// Checks that a fault which nothing survives has landed in the middle of each long stage.
#[track_caller]
fn assert_landed_in_each_stage(interruptions: &Interruptions) {
    for stage in [LifecycleStage::Copying, LifecycleStage::Appending, LifecycleStage::Resorting] {
        assert!(interruptions.contains_key(&stage), "none in {stage:?}: {interruptions:?}");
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
    let interruptions = at_each_step(0, cut_power, |step| MountEnding::PowerCut(survivors(step)));
    assert_landed_in_each_stage(&interruptions);
}

#[test]
fn a_power_cut_that_keeps_only_synced_commits_loses_nothing_synced() {
    let interruptions =
        at_each_step(2, cut_power, |step| MountEnding::PowerCutBehind(survivors(step + 1)));
    assert_landed_in_each_stage(&interruptions);
}

#[test]
fn a_kill_loses_nothing_closed() {
    let interruptions = at_each_step(4, kill_at, |_| MountEnding::Kill);
    assert_landed_in_each_stage(&interruptions);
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

/// Counts the writes from now on, and cuts the power at the one numbered `cut_at`.
fn count_writes(rig: &TestFilesystem, cut_at: u64) -> Arc<AtomicU64> {
    let writes = Arc::<AtomicU64>::default();
    let counter = writes.clone();
    let faulty = rig.disks.faulty.clone();
    rig.disks.set_hook(move |call, _| {
        if call == StorageCall::Write && counter.fetch_add(1, Relaxed) == cut_at {
            faulty.inject_after(0, InjectedFault::PowerCut);
        }
        Ok(())
    });
    writes
}

#[test]
fn a_sort_that_was_cut_off_goes_on_from_its_finished_runs() {
    let mut rig = TestFilesystem::new(2 * BUDGET);
    let text = lines(&mut SeededRng(0), 3000 * KIB, 200);
    rig.put(MANIFEST, "compress = false").unwrap();
    rig.put("a", &text).unwrap();
    rig.open("sorted/a").unwrap();
    rig.sync("a").unwrap();
    rig.remount(MountEnding::PowerCutBehind(SurvivingWrites::Synced));
    assert_same(&rig.read("sorted/a").unwrap(), &sorted(&text, false), "the view");
    assert!(rig.written() < text.len() as u64 / 4);

    // Only writes measure the sort's progress. Other steps also come from the background. The keys
    // of this order are as long as those of the next, so both sorts make as many runs.
    let writes = count_writes(&rig, u64::MAX);
    rig.put(MANIFEST, "options = '-f -s'\ncompress = false").unwrap();
    rig.open("sorted/a").unwrap();
    let writes_of_a_sort = writes.load(Relaxed);
    rig.put(".manifest", format!("{REVERSED}compress = false")).unwrap();
    rig.sync(".manifest").unwrap();
    count_writes(&rig, writes_of_a_sort * 3 / 4);
    rig.rename(".manifest", MANIFEST).unwrap();
    assert!(rig.open("sorted/a").is_err());
    assert!(rig.disks.faulty.fault_fired(), "the sort failed before the power cut");
    rig.remount(MountEnding::PowerCutBehind(SurvivingWrites::Synced));
    assert_same(&rig.read("sorted/a").unwrap(), &sorted(&text, true), "the view");
    // Some of the sort was left to do, and most was not.
    assert!((1..text.len() as u64 * 2 / 3).contains(&rig.written()), "{}", rig.written());
    assert_same(&rig.read("a").unwrap(), &text, "the input");
}
