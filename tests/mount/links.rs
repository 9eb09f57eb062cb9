//! Files that are sorted where they lie.

use crate::{Mount, SPILLS, TIGHT};

#[test]
fn a_linked_file_is_never_written_and_its_view_follows_it() {
    Mount::with(TIGHT).records("f", SPILLS).sh(r#"
        before=$(stat -c '%y %z' f)
        ln -s "$PWD/f" mnt/; sorts f
        is "$before" "$(stat -c '%y %z' f)"
        sorted=$(written)
        seq 100 >>f; sorts f
        [ $(($(written) - sorted)) -lt 2000000 ]
        touch -r f time; printf '!' | dd of=f conv=notrunc status=none; touch -r time f
        sorts f
        seq 5 >new; mv new f; sorts f
        remount; sorts f
        gzip -k f; ln -s ../f.gz mnt/relative.gz; shows relative '1 2 3 4 5'
        rm mnt/f mnt/relative.gz; test -s f
        eventually space_below 2 one two
    "#);
}

#[test]
fn a_sorted_target_is_only_indexed_and_a_change_under_a_reader_is_no_mixture() {
    Mount::with(TIGHT).records("unsorted", SPILLS).sh(r#"
        sort unsorted | tee want >f
        ln -s "$PWD/f" mnt/; sorts f
        is 0 "$(written)"
        remount
        exec 3<mnt/sorted/f
        printf '!' | dd of=f bs=1 seek=10000000 conv=notrunc status=none
        if cat <&3 >got 2>error; then cmp want got; else holds Input/output <error; fi
        cmp -n "$(wc -c <got)" want got
        sorts f
    "#);
}

#[test]
fn a_target_that_changes_under_the_sort_gives_one_version_or_an_error() {
    Mount::with(TIGHT).sh(r#"
        for letter in a b; do seq -f "$letter%g" 300000 | tee $letter | sort >$letter.want; done
        cp a f; ln -s "$PWD/f" mnt/
        swap() { for _ in $(seq 20); do for it in b a; do cp $it new; mv new f; sleep 0.03; done; done; touch done; }
        meanwhile swap
        until [ -e done ]; do
            if cat mnt/sorted/f >got 2>/dev/null; then cmp -s got a.want || cmp got b.want; fi
        done
        all_succeed
        sorts f
    "#);
}

#[test]
fn links_to_anything_but_an_outside_file_fail_clearly() {
    Mount::with("").sh(r#"
        seq 3 >mnt/f; mkfifo fifo; ln -s loop loop; ln -s mnt alias
        bad() { ln -sfn "$1" mnt/link; refuses link 'Invalid argument' "${@:2}"; }
        bad "$PWD/later" 'No such file'
        seq 2 >later; shows link '1 2'
        bad f 'inside the mount'
        bad "$PWD/alias/sorted/link" 'inside the mount'
        bad "$PWD/loop" loop
        bad "$PWD/fifo" FIFO
        bad /dev/zero device
        bad "$PWD" directory
        bad /proc/version 'copy its data'
    "#);
}
