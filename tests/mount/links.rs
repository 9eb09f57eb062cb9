//! Files that are sorted where they lie.

use crate::{Mount, SPILLS, SPILLS_TINY, TIGHT, TINY};

#[test]
fn a_linked_file_is_never_written_and_its_view_follows_it() {
    Mount::with(TIGHT).records("f", SPILLS).sh(r#"
        before=$(stat -c '%y %z' f)
        ln -s "$PWD/f" mnt/; sorts f
        is "$before" "$(stat -c '%y %z' f)"
        eventually caches_are_written; sorted=$(written)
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
        test -s got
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
        reads=0
        until [ -e done ]; do
            reads=$((reads + 1))
            if cat mnt/sorted/f >got 2>error; then
                cmp -s got a.want || cmp got b.want
            else
                grep -qE 'Invalid argument|Input/output' error
            fi
        done
        [ $reads -gt 0 ]
        all_succeed
        sorts f
    "#);
}

/// ext4 with small inodes keeps whole seconds, so two writes in one second leave the same times.
#[test]
fn a_rewrite_is_noticed_where_it_leaves_the_size_and_the_times_as_they_were() {
    Mount::for_root().sh(r#"
        truncate -s 4M image; /sbin/mkfs.ext4 -qF -I 128 image &>/dev/null
        mkdir coarse; mount -o loop image coarse
        trap 'umount -l coarse' EXIT
        up
        write() {
            printf '%s\n' "$2" "$1" | tee coarse/plain | gzip -n >coarse/packed.gz
            echo "limit = $3" >coarse/manifest
        }
        metadata() { stat -c '%i %s %y %z' coarse/{plain,packed.gz,manifest}; }
        write a b 1; seq 3 >mnt/limited
        ln -s "$PWD"/coarse/{plain,packed.gz} mnt/
        ln -s "$PWD/coarse/manifest" mnt/limited.sortfs.toml

        # Succeeds if the second version has the metadata of the first.
        rewrite() {
            write a b 1; before=$(metadata)
            { shows plain 'a b' && shows packed 'a b' && shows limited 1; } || abort 'first version'
            exec 3<mnt/sorted/plain
            write c d 2
            [ "$before" = "$(metadata)" ]
        }
        eventually rewrite
        shows plain 'c d'; shows packed 'c d'; shows limited '1 2'
        is 'a b' "$(paste -sd ' ' <&3)"

        # The same, if no one looks again until the times are old.
        eventually rewrite
        sleep 2.2
        shows plain 'c d'; shows packed 'c d'; shows limited '1 2'
    "#);
}

/// The writer always stops in the middle of a line, as one with a buffer does.
#[test]
fn a_growing_log_gives_the_whole_lines_that_it_had_at_open() {
    Mount::with(TINY).records("log", SPILLS_TINY).sh(r#"
        printf 'entry 0' | tee short >>log
        grow() {
            for ((n = 1; ; n++)); do
                for file in log short; do printf ' is whole\nentry %d' $n >>$file; done
                if [ -e stop ]; then return; fi
                sleep 0.005
            done
        }
        trap 'touch stop' EXIT
        meanwhile grow
        ln -s "$PWD/log" "$PWD/short" mnt/
        reads() {
            for _ in 1 2 3; do
                lines=$(wc -l <$1)
                cat mnt/sorted/$1 >got.$2
                [ "$(wc -l <got.$2)" -ge $lines ]
                head -n "$(wc -l <got.$2)" $1 | sort | cmp - got.$2
            done
        }
        readers=()
        for n in 1 2 3; do reads log $n & readers+=($!); done
        reads short 4
        for reader in "${readers[@]}"; do wait $reader; done

        is_ready_but_behind() { holds '"ready"' 'still being written' <mnt/status/log 2>/dev/null; }
        eventually is_ready_but_behind
        touch stop; all_succeed
        # At rest, the last line counts though it has no end.
        sorts log; sorts short
        is ready "$(field log state)"
        is "$(sort log | wc -c)" "$(field log output_bytes)"
    "#);
}

#[test]
fn the_status_of_a_link_that_keeps_changing_tells_why_its_view_fails() {
    Mount::with("").sh(r#"
        printf '1\nnot a number\n' >bad
        manifest bad 'format = "csv"' 'header = false' 'keys = ["1:number"]'
        ln -s "$PWD/bad" mnt/
        grow() { until [ -e stop ]; do echo 2 >>bad; done; }
        trap 'touch stop' EXIT
        meanwhile grow
        fails 'Invalid argument' cat mnt/sorted/bad
        says() { holds '"failed"' "$2" <mnt/status/$1 2>/dev/null; }
        eventually says bad 'not a number'
        touch stop; all_succeed

        # Bytes that are overwritten without a pause are never one version for long enough.
        rm stop; seq 9 >restless; ln -s "$PWD/restless" mnt/
        overwrite() { until [ -e stop ]; do echo 0 1<>restless; done; }
        meanwhile overwrite
        eventually says restless 'keeps changing'
        touch stop; all_succeed
        sorts restless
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
