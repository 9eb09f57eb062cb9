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
        is '' "$(ls mnt)"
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
        is '' "$(ls mnt)"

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
    let Some(mount) = Mount::as_root() else { return };
    mount.sh(r#"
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

#[test]
fn every_way_to_unmount_ends_the_daemon_cleanly() {
    Mount::new().sh(r#"
        ways=('sortfs unmount mnt' 'fusermount3 -u mnt' 'kill -INT $!' 'kill -TERM $!' 'kill -HUP $!')
        [ "$UID" != 0 ] || ways+=('umount mnt')
        for way in "${ways[@]}"; do
            sortfs -f --store store "$PWD/mnt" 2>log &
            echo $! >pid
            eventually test -d mnt/sorted
            echo "$way" | tee -a ways >>mnt/ways
            sorts ways
            eval "$way"
            wait $!
            is '' "$(ls mnt)"
            holds unmounted <log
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
        is '' "$(ls mnt)"
    "#);
}

#[test]
fn unmounting_does_not_wait_for_a_daemon_that_serves_a_bind_mount() {
    let Some(mount) = Mount::as_root() else { return };
    mount.sh(r#"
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
