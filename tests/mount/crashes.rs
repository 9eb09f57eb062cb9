//! Daemons that are killed. `SORTFS_KILLS` sets how often, and `SORTFS_SEED` the moments.

use crate::{Mount, TIGHT};

#[test]
fn a_file_that_was_cut_off_keeps_what_arrived_and_fails_until_it_is_finished() {
    Mount::with(TIGHT).records("f", 100_000).sh(r#"
        mkfifo pipe
        dd if=pipe of=mnt/f bs=1M 2>/dev/null &
        exec 3>pipe
        head -c 5000050 f >&3
        eventually cmp -s -n 5000050 f mnt/f
        crash
        exec 3>&-
        wait $! || true
        sortfs check store >report; holds 'incomplete: "f"' <report
        again
        refuses f 'Invalid argument' incomplete 5000050
        touch mnt/f; : >>mnt/f; mv mnt/f mnt/g; mv mnt/g mnt/f
        refuses f 'Invalid argument' incomplete
        tail -c +5000051 f >>mnt/f
        sorts f
    "#);
}

#[test]
fn finished_runs_are_used_again() {
    Mount::with(TIGHT).records("f", 100_000).sh(r#"
        cp f mnt/; crash; again
        sorts f
        [ "$(written)" -lt 500000 ]
    "#);
}

/// Jobs for a daemon to be killed in: a copy by each way in, a change of keys, and merge passes.
const JOBS: [&str; 4] = [
    "cp f mnt/new && touch closed && cat mnt/sorted/new",
    "dd if=f of=mnt/new bs=4k && touch closed",
    "order $((1 - was)) && cat mnt/sorted/kept",
    "cat mnt/sorted/wide",
];

#[test]
fn kills_at_random_moments_lose_nothing() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(setting("SORTFS_SEED", 1));
    let mount = Mount::with(TIGHT);
    mount.records("f", 40_000).sh(r#"
        sort f >want0; sort -s -k2,2n f >want1
        cp f mnt/kept
        # Blocks this large leave room to merge only a few runs at a time.
        manifest wide 'inputs = ["parts/*"]' 'block_size = "1M"' 'unique = true'
        mkdir mnt/parts
        for part in 1 2 3 4; do ln -s "$PWD/f" mnt/parts/$part; done
    "#);
    for job in JOBS.iter().cycle().take(setting("SORTFS_KILLS", 8) as usize) {
        // A kill that comes after the job has ended shows little, so it is tried again sooner.
        let mut bytes = random.u32(1..4_000_000);
        let landed_mid_job = (0..20).any(|_| {
            let interrupted = kill_during(&mount, job, bytes);
            bytes = bytes.div_ceil(2);
            interrupted
        });
        assert!(landed_mid_job, "no kill came in time for: {job}");
    }
    mount.sh(r#"
        cmp want0 mnt/sorted/wide
        [ "$(field wide passes | head -1)" -ge 3 ]
        rm -rf mnt/kept mnt/new mnt/parts
        eventually space_below 2 one two
        down; sortfs check store
    "#);
}

/// Kills the daemon once it has written `bytes` for `job`, mounts again and checks all files.
/// Returns whether the kill interrupted the job.
fn kill_during(mount: &Mount, job: &str, bytes: u32) -> bool {
    let report = mount.sh(&format!(
        r#"
        order() {{ echo "keys = [$([ $1 = 0 ] || echo '"2:number"')]" >mnt/.next; mv mnt/.next mnt/kept.sortfs.toml; }}
        ordered() {{ grep -qs number mnt/kept.sortfs.toml && echo 1 || echo 0; }}
        # Sets $wchar to what the daemon has written, to the disks and to the kernel. It starts no
        # process, so the kill follows at once. One `read` takes the whole file, since the lines
        # shift between two when a number gains a digit.
        daemon=$(cat pid)
        measure() {{ read -rd '' _ _ _ wchar _ <"/proc/$daemon/io" || true; }}
        was=$(ordered)
        rm -f closed mnt/new
        measure; goal=$((wchar + {bytes}))
        ({job}) &>/dev/null &
        while [ "$wchar" -lt $goal ] && kill -0 $! 2>/dev/null; do measure; done
        kill -KILL "$daemon"; eventually ended
        if ! wait $!; then
            [ "$wchar" -ge $goal ] || abort 'the job failed before the kill'
            echo interrupted
        fi
        again
        cmp f mnt/kept; cmp want$(ordered) mnt/sorted/kept
        if [ -e closed ] || cat mnt/sorted/new &>/dev/null; then
            cmp f mnt/new; cmp want0 mnt/sorted/new
        elif [ -e mnt/new ]; then
            cmp -n "$(wc -c <mnt/new)" f mnt/new
            refuses new 'Invalid argument' incomplete
        fi
        "#
    ));
    report.contains("interrupted")
}
