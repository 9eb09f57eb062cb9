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
    let Some(mount) = Mount::as_root() else { return };
    mount.records("f", 2 * SPILLS).sh(r#"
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
    let Some(mount) = Mount::as_root() else { return };
    mount.records("f", SPILLS).sh(&format!(
        r#"
        disk one 4m; disk two 24m
        up {TIGHT}
        cp f mnt/; sorts f
        for writer in 'cp f mnt/g' 'dd if=f of=mnt/g bs=4k'; do
            fails 'No space left' $writer
            refuses g 'No space left' "$PWD/one" "$PWD/two"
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
    let Some(mount) = Mount::as_root() else { return };
    mount.records("f", SPILLS).sh(r#"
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
        sortfs check store | holds 'checked 2 files'
        printf rot | dd of="$(echo two/*)" bs=1 seek=5000000 conv=notrunc status=none
        sortfs check store >report && false
        holds 'damaged: "f"' checksum <report
        again
        refuses f Input/output checksum
        for pair in f:mnt/f want:mnt/sorted/f; do
            for reader in cat 'head -c 1G'; do
                $reader ${pair#*:} >got 2>/dev/null && false
                cmp -n "$(wc -c <got)" got ${pair%:*}
            done
        done
        shows g '1 2 3'
        holds 'ERROR f: ' <store/sortfs.log
        rm mnt/f; down; sortfs check store
        fails 'not a sortfs store' sortfs check one
    "#);
}
