//! Space on the stripes, and disks that fill, go missing or rot.

use crate::{Mount, SPILLS, TIGHT};

#[test]
fn each_byte_is_stored_once_and_shared_out_by_weight() {
    Mount::with("--memory 16M").records("f", 2 * SPILLS).sh(r#"
        mkdir one; echo mine >one/other
        manifest f 'compress = false' '[[stripe]]' "path = '$PWD/one'" 'weight = 3' '[[stripe]]' "path = '$PWD/two'"
        cp f mnt/; sorts f
        [ "$(written)" -lt 44000000 ]
        read -rd '' one two < <(field f bytes_written) || true
        is 3 $(((one + two / 2) / two))
        rm mnt/f; down
        is other $(ls one)
    "#);
}

#[test]
fn blocks_are_compressed_on_request() {
    Mount::with(TIGHT).sh(r#"
        seq -f '%g is followed by the very same long tail as each of the other lines' 300000 >f
        manifest f 'compress = true'
        cp f mnt/; sorts f; remount; sorts f
        space_below 8 one two
    "#);
}

#[test]
fn a_change_of_keys_or_of_stripes_needs_little_extra_space() {
    Mount::for_root().records("f", 2 * SPILLS).sh(r#"
        disk one 52m; disk two 26m; disk three 26m
        up --memory 16M
        manifest f '[[stripe]]' "path = '$PWD/one'"
        cp f mnt/; sorts f
        manifest f 'keys = ["2:number"]' '[[stripe]]' "path = '$PWD/one'"
        sorts f -s -k2,2n
        manifest f 'keys = ["2:number"]' '[[stripe]]' "path = '$PWD/two'" '[[stripe]]' "path = '$PWD/three'"
        sorts f -s -k2,2n
        eventually space_below 2 one
        down; umount one; again
        sorts f -s -k2,2n
    "#);
}

#[test]
fn a_full_stripe_overflows_and_when_all_are_full_deleting_helps() {
    Mount::for_root().records("f", SPILLS).sh(&format!(
        r#"
        disk one 4m; disk two 24m
        up {TIGHT}
        cp f mnt/; sorts f
        for writer in 'cp f mnt/g' 'dd if=f of=mnt/g bs=4k'; do
            fails 'No space left' $writer
            refuses g 'No space left' "$PWD/one" "$PWD/two"
            [ "$(wc -c <mnt/g)" -gt 1000000 ]
            cmp -n "$(wc -c <mnt/g)" f mnt/g
            sorts f
        done
        remount
        fails 'sorted/g' cat mnt/sorted/g
        rm mnt/f; cp f mnt/g
        sort f | cmp - mnt/sorted/g
        "#
    ));
}

#[test]
fn files_can_be_deleted_when_the_stores_own_disk_is_full() {
    Mount::for_root().records("f", SPILLS).sh(r#"
        disk store 16m
        up --memory 16M
        seq 1000 | tee small >mnt/small
        fails 'No space left' cp f mnt/
        refuses f 'No space left' store
        fails 'No space left' cp f store/filler
        sorts small
        remount
        rm mnt/f
        head -30000 f >g; cp g mnt/; sorts g
        down; sortfs check store
    "#);
}

/// Builds `limited_disk.c`, and has every daemon of the script load it.
const WITH_LIMITED_DISK: &str = r#"
    cc -shared -fPIC -o limited_disk.so "$PROJECT/tests/mount/limited_disk.c"
    sortfs() { LD_PRELOAD=$PWD/limited_disk.so command sortfs "$@"; }
"#;

#[test]
fn files_can_be_deleted_at_a_quota_and_far_over_one() {
    Mount::new().records("f", 100_000).sh(&format!(
        r#"
        {WITH_LIMITED_DISK}
        export QUOTA_DIRECTORY=$PWD/store QUOTA_FILE=$PWD/quota
        echo 6000 >quota
        up --memory 16M
        seq 1000 | tee small >mnt/small
        mkdir mnt/many; ln -s "$PWD/f" mnt/link
        for name in $(seq 100); do echo $name >mnt/many/$name; done
        fails 'No space left' cp f mnt/
        refuses f 'No space left' store quota
        rm mnt/f
        head -20000 f >g; cp g mnt/; sorts g

        # No deletion can bring the store under this quota, and no file can grow.
        echo 1 >quota
        fails 'No space left' cp small mnt/more
        rm mnt/more mnt/link mnt/many/1?
        remount; remount
        sorts small
        rm -r mnt/many; : >mnt/g; rm mnt/g
        eventually space_below 3 store

        echo 6000 >quota
        cp g mnt/; sorts g
        down; sortfs check store
        "#
    ));
}

#[test]
fn deleting_makes_room_where_holes_cannot_be_punched() {
    Mount::for_root().records("f", 50_000).sh(&format!(
        r#"
        {WITH_LIMITED_DISK}
        export NO_HOLES=1
        disk store 12m
        up --memory 16M
        cp f mnt/; sorts f
        # This file lies after the first, so the file of blocks cannot be cut short.
        seq 100000 | tee last >mnt/last; sorts last
        fails 'No space left' dd if=/dev/zero of=store/filler bs=64k
        fails 'No space left' cp f mnt/g
        rm mnt/f mnt/g
        head -30000 f >g; cp g mnt/; sorts g
        remount
        rm mnt/g; cp g mnt/; sorts g; sorts last
        holds 'takes no holes' <store/sortfs.log
        down; sortfs check store
        "#
    ));
}

#[test]
fn a_store_works_on_a_filesystem_that_has_no_size() {
    Mount::for_root().records("f", 20_000).sh(r#"
        mkdir store; mount -t ramfs ramfs store
        up --memory 16M
        cp f mnt/; sorts f
        remount; sorts f
        rm mnt/f; down; sortfs check store
    "#);
}

#[test]
fn the_readable_records_of_a_damaged_file_are_copied_out() {
    Mount::with(TIGHT).records("f", 50_000).sh(r#"
        mkdir mnt/logs; cp f mnt/logs/; seq 3 >mnt/sound
        cat mnt/sorted/logs/f >/dev/null; down
        printf rot | dd of="$(echo two/*)" bs=1 seek=1000000 conv=notrunc status=none
        printf rot | dd of="$(echo one/*)" bs=1 seek=1500000 conv=notrunc status=none
        fails '--salvage' sortfs check store
        fails 'not empty' sortfs check --salvage one store
        sortfs check --salvage saved store >report && false
        holds 'salvaged: "logs/f"' saved/files/logs/f saved/lost.jsonl <report
        is logs $(ls saved/files)
        is 600 "$(stat -c %a saved/files/logs/f)"

        # No line is made up, few are missing, and the list accounts for each.
        sort f >want; sort saved/files/logs/f >got
        silent comm -13 want got
        [ "$(wc -l <got)" -gt 45000 ]
        lost=$(($(sed -E 's/.*"lost_bytes":([0-9]+).*/\1+/' saved/lost.jsonl) 0))
        is $(($(wc -c <f) - lost)) "$(wc -c <got)"
        holds "without $lost of its 5000000 bytes" <report

        # A disk that is gone for good takes only its own share.
        rm two/*
        sortfs check --salvage half store >report && false
        sort half/files/logs/f >got
        silent comm -13 want got
        [ "$(wc -l <got)" -gt 15000 ]
    "#);
}

#[test]
fn a_missing_stripe_fails_its_files_alone_until_it_returns() {
    Mount::with("--memory 16M").records("f", 50_000).sh(r#"
        manifest f '[[stripe]]' "path = '$PWD/one'" '[[stripe]]' "path = '$PWD/two'"
        cp f mnt/; seq 3 >mnt/g
        down
        mv two away; mkdir two
        sortfs check store >report && false
        holds 'damaged: "f"' missing <report
        again
        refuses f Input/output "$PWD/two"
        fails Input/output cat mnt/f
        shows g '1 2 3'
        rmdir two; mv away two
        sorts f
        is ready "$(field f state)"
        down; sortfs check store
    "#);
}

#[test]
fn a_bad_checksum_gives_an_error_and_never_wrong_bytes() {
    Mount::with(TIGHT).records("f", SPILLS).sh(r#"
        cp f mnt/; seq 3 >mnt/g; sort f >want
        down
        sortfs check store >report; holds 'checked 2 files' <report
        printf rot | dd of="$(echo two/*)" bs=1 seek=5000000 conv=notrunc status=none
        sortfs check store >report && false
        holds 'damaged: "f"' checksum <report
        again
        refuses f Input/output checksum
        for pair in f:mnt/f want:mnt/sorted/f; do
            for reader in cat 'head -c 1G'; do
                $reader ${pair#*:} >got 2>/dev/null && false
                [ "$(wc -c <got)" -gt 100000 ] || [ ${pair%:*} = want ]
                cmp -n "$(wc -c <got)" got ${pair%:*}
            done
        done
        shows g '1 2 3'
        holds 'ERROR f: ' <store/sortfs.log
        rm mnt/f; down; sortfs check store
        fails 'not a sortfs store' sortfs check one
    "#);
}
