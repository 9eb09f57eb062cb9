//! Manifests: when they come, which wins, and what a bad one does.

use crate::{Mount, SPILLS_TINY, TINY};

#[test]
fn a_manifest_may_come_before_or_after_its_input_and_change_or_go() {
    Mount::with(TINY).records("f", SPILLS_TINY).sh(r#"
        manifest f 'keys = ["2:number"]'
        silent ls mnt/sorted
        cp f mnt/; sorts f -s -k2,2n; spilled f
        manifest f 'options = "-k2,2nr -k3,3"'
        sorts f -k2,2nr -k3,3
        rm mnt/f.sortfs.toml
        sorts f
    "#);
}

#[test]
fn the_nearest_manifest_wins_setting_by_setting() {
    Mount::new().sh(r#"
        printf 'limit = 3\nkeys = [":number"]\n' >defaults.toml
        up --manifest defaults.toml
        mkdir -p mnt/d/e
        printf '%s\n' 10 9 9 8 100 | tee mnt/f mnt/d/f mnt/d/e/f mnt/d/e/g >mnt/.hidden
        shows d/e/f '8 9 9'
        echo 'unique = true' >mnt/sortfs.toml
        echo 'options = "-r"' >mnt/d/e/sortfs.toml
        manifest d/e/g 'keys = [":number:desc"]' 'limit = 2'
        shows f '8 9 10'; shows d/f '8 9 10'; shows d/e/f '9 8 100'; shows d/e/g '100 10'
        mv mnt/d/f mnt/d/e/h; shows d/e/h '9 8 100'
        mv mnt/d/e mnt/e; rm mnt/sortfs.toml; shows e/f '9 9 8'
        is 'd e f' $(ls -A mnt/sorted)
        fails 'No such file' cat mnt/sorted/.hidden mnt/sorted/e/sortfs.toml
    "#);
}

#[test]
fn a_bad_manifest_fails_its_close_and_its_views_until_it_is_mended() {
    Mount::with("").sh(r#"
        seq 9 11 | tee mnt/f >mnt/g
        bad() { fails 'Invalid argument' manifest f "${@:2}"; refuses f 'Invalid argument' "$1"; }
        bad 'f.sortfs.toml, line 2' 'limit = 1' 'keys = ['
        bad unique 'uniqe = true'
        bad number 'keys = ["1:numbr"]'
        bad record_size 'format = "fixed"'
        bad 'inside the mount' '[[stripe]]' "path = '$PWD/mnt/s'"
        bad 'writable directory' '[[stripe]]' "path = '$PWD/no/disk'"
        bad 64 "keys = [$(seq -f '"%g",' 65)]"
        head -c 2M /dev/zero | tr '\0' '#' >huge
        fails 'Invalid argument' cp huge mnt/f.sortfs.toml
        remount
        refuses f 'Invalid argument' '1 MiB'
        shows g '10 11 9'
        seq 8 11 >mnt/f
        manifest f 'keys = [":number"]'; shows f '8 9 10 11'

        echo 'limit = "x"' >mnt/.new; mv mnt/.new mnt/sortfs.toml
        refuses g 'Invalid argument' 'sortfs.toml, line 1'
        rm mnt/sortfs.toml; shows g '10 11 9'
    "#);
}

#[test]
fn a_reader_never_sees_a_manifest_half_written() {
    Mount::with("").sh(r#"
        seq 9 11 >mnt/f
        manifest f 'keys = [":number"]'
        rewrite() { eventually test -e reading; for _ in $(seq 300); do echo 'keys = [":number"]' >mnt/f.sortfs.toml; done; touch done; }
        meanwhile rewrite
        until [ -e done ]; do read -r least <mnt/sorted/f; is 9 "$least"; touch reading; done
        all_succeed
    "#);
}
