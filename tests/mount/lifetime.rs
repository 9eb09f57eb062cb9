//! Mounting and unmounting, and all that can go wrong with them.

use crate::{Mount, assert_holds};

#[test]
fn a_mount_needs_no_option_and_finds_its_files_again() {
    Mount::new().sh(r#"
        sortfs "$PWD/mnt"; field .mount pid >pid
        printf 'b\na\n' >mnt/f
        is 700 "$(stat -c %a state/sortfs/*)"
        holds mounted <"$(field .mount log)"
        down; ended
        silent ls mnt
        (cd mnt; sortfs "$PWD/."); field .mount pid >pid
        shows f 'a b'
        is 'f sorted status' $(ls mnt)
    "#);
}

#[test]
fn a_mount_that_cannot_start_says_what_to_do() {
    Mount::new().sh(r#"
        fails 'mkdir -p absent' sortfs absent
        touch file
        fails 'is not a directory' sortfs file
        fails 16M sortfs --memory 15M mnt
        fails 'store mnt/s is inside the mount' sortfs --store mnt/s mnt
        ln -s mnt alias
        fails 'stripe alias/s is inside the mount' sortfs --stripe alias/s mnt
        fails 'name a writable directory' sortfs --stripe no/disk mnt
        fails 'limit of 256' sortfs $(seq -f '--stripe s%g' 257) mnt
        echo 'uniqe = true' >bad.toml
        fails 'bad.toml, line 1' sortfs --manifest bad.toml mnt
        fails 'absent.toml' sortfs --manifest absent.toml mnt
        fails 'not a sortfs mountpoint' sortfs unmount mnt
        silent ls mnt

        up
        fails 'already mounted' sortfs mnt
        mkdir other mnt/below
        fails 'in use by another sortfs' sortfs --store store other
        fails 'in use by another sortfs' sortfs check store
        fails 'is inside the mount' sortfs mnt/below
    "#);
}

#[test]
fn a_machine_without_fuse_is_told_so() {
    Mount::for_root().sh(r#"
        fails '--device /dev/fuse' unshare -m sh -c 'mount -t tmpfs tmpfs /dev && exec sortfs mnt'
    "#);
}

#[test]
fn the_daemon_keeps_none_of_its_callers_descriptors() {
    Mount::new().sh("
        { flock 9; up --manifest <(echo 'limit = 1'); } 9>lock
        flock --nonblock lock true
        seq 3 >mnt/f; shows f 1
    ");
}

#[test]
fn files_that_the_mount_hides_are_mentioned() {
    let text = Mount::new().sh("touch mnt/old; up 2>&1; down; ls mnt");
    assert_holds(&text, &["hidden until", "old\n"]);
}

#[test]
fn a_store_of_a_newer_format_is_refused_untouched() {
    Mount::with("").sh(r#"
        seq 9 >mnt/f
        down
        echo 'sortfs store format 999' >store/FORMAT
        look_at() { stat -c '%n %s %y' store store/*; md5sum store/*; }
        look_at >before
        fails 'upgrade sortfs' sortfs --store store mnt
        fails 'upgrade sortfs' sortfs check store
        look_at | diff before -
    "#);
}

/// Ends a mount in each of the `ways`, which are quoted shell commands.
fn assert_ends_cleanly(mount: Mount, ways: &str) {
    mount.sh(&format!(
        r#"
        for way in {ways}; do
            sortfs -f --store store "$PWD/mnt" 2>log &
            echo $! >pid
            eventually test -d mnt/sorted
            echo "$way" | tee -a ways >>mnt/ways
            sorts ways
            eval "$way"
            wait $!
            silent ls mnt
            holds unmounted <log
        done
        "#
    ));
}

#[test]
fn every_way_to_unmount_ends_the_daemon_cleanly() {
    let signals = "'kill -INT $!' 'kill -TERM $!' 'kill -HUP $!'";
    assert_ends_cleanly(Mount::new(), &format!("'down' 'fusermount3 -u mnt' {signals}"));
    assert_ends_cleanly(Mount::for_root(), "'down' 'umount mnt' 'kill -TERM $!'");
}

/// `write_and_hold` mounts in the foreground as `$daemon`, and leaves ./data in the kernel's cache
/// for `mnt/open`, which stays open until `reap` is called.
const OPEN_WRITER: &str = r#"
    seq 600000 >data
    mkfifo hold
    write_and_hold() {
        sortfs -f --store store "$PWD/mnt" 2>log &
        daemon=$!
        echo $daemon >pid
        eventually test -d mnt/sorted
        rm -f written
        # One process does it all, since any close would write the cache back.
        perl -e 'open IN, "data"; open OUT, ">mnt/open" or die; syswrite OUT, $_ or die while sysread IN, $_, 65536;
            chmod 0, "mnt/open" if $ARGV[0]; open DONE, ">written"; open HOLD, "hold"' "$@" &
        writer=$!
        eventually test -e written
    }
    reap() { : >hold; wait $writer || true; }
"#;

#[test]
fn a_signal_keeps_all_that_was_written_to_an_open_file() {
    Mount::new().sh(&format!(
        r#"{OPEN_WRITER}
        for signal in TERM INT HUP; do
            write_and_hold
            kill -$signal $daemon
            wait $daemon
            reap
            holds 'open is still open for writing' <log
            up; cmp data mnt/open; rm mnt/open; down
        done
        "#
    ));
}

#[test]
fn a_signalled_daemon_fails_if_it_cannot_sync_an_open_file() {
    Mount::new().sh(&format!(
        r#"{OPEN_WRITER}
        write_and_hold unreadable
        kill -TERM $daemon
        if wait $daemon; then abort 'the daemon reported success'; fi
        reap
        holds 'open was open for writing and could not be synced' <log
        "#
    ));
}

#[test]
fn a_synchronous_write_survives_a_kill() {
    Mount::new().sh(r#"
        seq 100000 | head -c 262144 >data
        mkfifo pipe
        for how in 'io=auto sync' 'io=direct dsync' 'io=cached sync' 'io=direct,sync nofollow'; do
            read -r options flag <<<"$how"
            up -o "$options"
            rm -f mnt/f
            dd if=pipe of=mnt/f bs=64k iflag=fullblock "oflag=$flag" 2>/dev/null &
            exec 3>pipe
            cat data >&3
            # To look at the file would store it, so ask the kernel how much dd has written.
            eventually grep -qE '^pos:\s*262144' /proc/$!/fdinfo/1
            crash
            exec 3>&-
            wait $! || true
            again; cmp data mnt/f; down
        done
    "#);
}

#[test]
fn a_busy_mount_stays_unless_it_is_signalled_and_then_loses_nothing() {
    Mount::with("").sh(r#"
        mkfifo pipe
        tee mnt/open <pipe >copy &
        exec 3>pipe
        seq 1000 >&3
        eventually sh -c 'seq 1000 | cmp -s - mnt/open'
        fails 'is busy' down
        kill -TERM "$(cat pid)"
        eventually ended
        exec 3>&-
        wait $! || true
        again
        cmp copy mnt/open
        refuses open 'Invalid argument' incomplete
    "#);
}

#[test]
fn a_dead_mount_is_cleared_by_mounting_or_unmounting() {
    Mount::with("").sh(r#"
        seq 3 >mnt/f
        crash
        fails 'not connected' ls mnt
        again
        shows f '1 2 3'
        crash
        down
        silent ls mnt
    "#);
}

#[test]
fn unmounting_does_not_wait_for_a_daemon_that_serves_a_bind_mount() {
    Mount::for_root().sh(r#"
        up
        mkdir bound; mount --bind mnt bound
        down 2>&1 | holds bound
        sortfs unmount bound
        ended
    "#);
}

#[test]
fn a_daemon_that_was_detached_leaves_its_successor_mounted() {
    Mount::with("").sh(r#"
        exec 3<mnt
        old=$(cat pid)
        fusermount3 -uz mnt
        sortfs --store second "$PWD/mnt"
        new=$(field .mount pid)
        kill -TERM "$old"
        eventually ended
        echo "$new" >pid
        is "$new" "$(field .mount pid)"
    "#);
}

#[test]
fn a_read_only_mount_sorts_and_refuses_changes() {
    Mount::with("").sh("
        seq 9 11 >mnt/f
        down; up -o ro
        shows f '10 11 9'
        fails Read-only rm mnt/f
    ");
}

#[test]
fn a_daemon_in_its_own_pid_namespace_serves_the_outside() {
    Mount::for_root().sh(r#"
        # The namespace outlives the daemon, whose pid there is another process's pid here.
        unshare --pid --fork --kill-child sh -c \
            'sortfs -f --store store "$PWD/mnt" & exec sleep 120' 2>log &
        namespace=$!
        trap 'kill -KILL $namespace' EXIT
        eventually test -d mnt/sorted
        pgrep -f "^sortfs .*$PWD/mnt" >pid

        exec 3>mnt/f
        cat mnt/sorted/f 3>&- &
        eventually sh -c 'grep -qsx sortfs-request /proc/$(cat pid)/task/*/comm'
        kill -KILL $!
        eventually test ! -e /proc/$!/fd/0
        exec 3>&-

        timeout 60 sortfs unmount mnt 2>said
        ended
        silent cat said
    "#);
}

#[test]
fn a_handled_signal_ends_a_waiting_open_only_if_it_asks_the_program_to_end() {
    Mount::with("").sh(r#"
        reader() {
            exec perl -MPOSIX -e '
                sigaction $_, POSIX::SigAction->new(sub {}, POSIX::SigSet->new, SA_RESTART)
                    for SIGALRM, SIGHUP, SIGUSR1, SIGINT;
                open VIEW, "mnt/sorted/f" or die "$!\n"; print <VIEW>' 3>&-
        }
        waiting() { is "$1" "$(cat /proc/"$(cat pid)"/task/*/comm | grep -cx sortfs-request)"; }
        exec 3>mnt/f
        seq 3 >&3
        reader >got & patient=$!
        reader 2>said & interrupted=$!
        reader & killed=$!
        eventually waiting 3 2>/dev/null
        for signal in ALRM HUP USR1; do kill -$signal $patient $interrupted $killed; done
        # Time for a wrong answer to arrive. The kernel reports none of the later signals.
        sleep 0.2
        kill -INT $interrupted; kill -USR2 $killed
        for reader in $interrupted $killed; do
            if wait $reader; then abort 'a reader got the view'; fi
        done
        holds Interrupted <said
        exec 3>&-
        wait $patient
        seq 3 | cmp - got
    "#);
}

#[test]
fn the_mount_and_the_command_fit_under_a_limit_on_address_space() {
    Mount::new().records("f", 700_000).sh(r#"
        sort f >expected
        for option in -v -d; do
            (ulimit $option 200000; up --memory 8G --threads 64)
            cp f mnt/f; cmp expected mnt/sorted/f; rm mnt/f; down
            (ulimit $option 100000; sortfs sort -T . --parallel 64 f) | cmp expected -
            remedy="raise it to at least \`ulimit $option"
            fails "$remedy" bash -c "ulimit $option 45000; sortfs sort f"
            fails "$remedy" bash -c "ulimit $option 100000; sortfs --store store mnt"
        done
    "#);
}

#[test]
fn the_debug_log_names_each_failed_request() {
    Mount::new().sh(r#"
        RUST_LOG=sortfs=debug up
        fails 'No such file' cat mnt/absent
        fails 'not permitted' mkfifo mnt/fifo
        holds 'lookup of "absent" failed' 'mknod of "fifo" failed' 'not permitted' <store/sortfs.log
    "#);
}
