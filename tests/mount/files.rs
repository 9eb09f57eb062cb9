//! Inputs as ordinary files.

use crate::{Mount, SPILLS, TIGHT};

#[test]
fn edits_give_what_they_give_on_a_disk_and_survive_a_remount() {
    for options in [TIGHT, "-o io=direct", "-o io=cached"] {
        Mount::with(options).records("big", 30_000).sh(r#"
            mkdir disk
            edit() {
                mkdir -p d/e gone
                cp ../big a; cp ../big d/b; cp ../big d/e/c
                seq 5 >>a
                printf 'over\nwritten' | dd of=a bs=1 seek=1234567 conv=notrunc status=none
                truncate -s 777777 d/b; truncate -s 800000 d/b
                seq 9 >short; seq 3 >short; : >empty
                seq 7 >victim; mv d/e/c victim; mv d/e moved; seq 4 >moved/f
                seq 2 >doomed; rm doomed; rmdir gone
                chmod 640 a; chmod 750 d; ln -s ../big link
                fails 'not empty' rmdir moved
                touch -h -d '2001-02-03 04:05:06.789' a d d/b link
            }
            (cd disk; edit); (cd mnt; edit)
            agree() {
                diff -r --no-dereference -x sorted -x status disk mnt
                is "$(cd disk; stat -c '%a %y' a d d/b link)" "$(cd mnt; stat -c '%a %y' a d d/b link)"
                for name in a d/b short empty victim moved/f; do
                    sort "disk/$name" | cmp - "mnt/sorted/$name"
                done
                is 'a d empty link moved short victim' $(ls mnt/sorted)
            }
            agree; remount; agree
        "#);
    }
}

#[test]
fn every_write_moves_the_time_on_and_a_remount_does_not() {
    for options in ["", "-o io=direct", "-o io=cached"] {
        Mount::with(options).records("big", 30_000).sh(r#"
            touch -d 2002-02-02 big
            ways=('cp big $f' 'dd if=big of=$f bs=1M' 'dd if=big of=$f bs=1M conv=notrunc'
                'dd if=big of=$f bs=4k conv=notrunc' 'dd if=big of=$f bs=1M oflag=append conv=notrunc'
                'rsync --inplace big $f' 'echo x >>$f' 'truncate -s 1 $f' 'rm $f; cp big $f')
            for way in "${!ways[@]}"; do
                f=mnt/$way
                seq 9 >$f; touch -d 2001-01-01 $f
                eval "${ways[way]}" 2>/dev/null
                [ $f -nt big ] || is newer "$(stat -c %y $f) after ${ways[way]}"
            done
            seq 9 >mnt/kept; cp -p big mnt/kept
            is "$(stat -c %y big)" "$(stat -c %y mnt/kept)"
            stat -c '%n %s %y' mnt/[0-9k]* >before
            remount
            stat -c '%n %s %y' mnt/[0-9k]* | diff before -
        "#);
    }
}

#[test]
fn a_deleted_file_lives_until_it_is_closed_and_then_gives_its_space_back() {
    Mount::with(TIGHT).records("f", SPILLS).sh(r#"
        cp f mnt/; sorts f
        exec 3<mnt/f 4<mnt/sorted/f
        rm mnt/f
        silent ls mnt/sorted; silent ls mnt/status
        cmp f - <&3
        sort f | cmp - /dev/fd/4
        exec 3<&- 4<&-
        eventually space_below 2 one two
    "#);
}

#[test]
fn a_name_that_is_replaced_by_rename_never_seems_absent() {
    Mount::with("").sh(r#"
        seq 3 >mnt/f
        replace() { eventually test -e reading; for _ in $(seq 150); do seq 3 >mnt/.new; mv mnt/.new mnt/f; done; touch done; }
        meanwhile replace
        until [ -e done ]; do
            read -r first <mnt/f; is 1 "$first"
            read -r least <mnt/sorted/f; is 1 "$least"
            touch reading
        done
        all_succeed
    "#);
}

#[test]
fn the_mounts_own_directories_cannot_be_changed_and_status_says_why() {
    Mount::with("").sh(r#"
        seq 3 | tee f >mnt/f
        sorts f; look 2 mnt/sorted/f; sync -f mnt
        is null "$(field .mount refused)"
        fails Read-only cp f mnt/sorted/new
        sortfs status mnt | holds 'read sorted/NAME'
        fails 'read sorted/NAME' sortfs status mnt/sorted/new
        fails Read-only rm -f mnt/sorted/f
        fails Read-only mkdir mnt/status/d
        fails Read-only mv mnt/f mnt/sorted/g
        fails Read-only mv mnt/sorted mnt/other
        fails Read-only rmdir mnt/status
        fails 'failed to open' dd if=f of=mnt/sorted/f
        fails 'not permitted' ln mnt/f mnt/hard
        fails 'not permitted' mkfifo mnt/pipe
        fails 'too long' touch "mnt/$(printf %0256d 0)"
        mkdir -p mnt/d/sorted; cp f mnt/d/sorted/status
        shows d/sorted/status '1 2 3'
        sorts f
    "#);
}

#[test]
fn statfs_adds_up_the_disks_and_counts_each_once() {
    Mount::for_root().records("f", 100_000).sh(r#"
        disk one 20m; disk two 30m
        up --stripe one --stripe two/a --stripe two/b
        is '50M 50M' $(df -BM --output=size,avail mnt | tail -1)
        cp f mnt/; sync mnt/f
        is $((50 - $(space one two))) $(($(df -B1 --output=avail mnt | tail -1) >> 20))
    "#);
}
