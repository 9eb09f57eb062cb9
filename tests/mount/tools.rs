//! The standard tools, into the mount and out of it.

use crate::{Mount, SPILLS, TIGHT};

#[test]
fn tools_write_into_the_mount() {
    Mount::with(TIGHT).records("f", 20_000).sh(r#"
        sort f >want
        arrived() { cmp f "mnt/$1"; cmp want "mnt/sorted/$1"; }
        cp f moved; mv moved mnt/; arrived moved
        cp -a f mnt/archived; arrived archived
        rsync -a f mnt/synced; arrived synced
        head -c 1000000 f >mnt/delta; rsync --no-whole-file f mnt/delta; arrived delta
        mkdir tree; cp f tree/; tar c tree | tar x -C mnt; arrived tree/f
        dd if=f of=mnt/dd bs=999 conv=fsync status=none; arrived dd
        dd if=f of=mnt/direct bs=64k oflag=direct status=none; arrived direct
        tee mnt/tee1 <f >mnt/tee2; arrived tee1; arrived tee2
        split -l 300 f piece; for piece in piece*; do cat $piece >>mnt/appended; done
        arrived appended
        (echo extra; cat f) | tee mnt/sed >mnt/edited
        sed -i 1d mnt/sed; arrived sed
        sed 1d mnt/edited >mnt/.edited.swp; mv mnt/edited mnt/edited~; mv mnt/.edited.swp mnt/edited
        arrived edited
        split -n l/3 mnt/sorted/edited mnt/part-; cat mnt/sorted/part-* | cmp - want
        for block in 5 1 7 0 3 6 2 4; do
            dd if=f of=mnt/shuffled bs=250001 skip=$block seek=$block count=1 conv=notrunc status=none
        done
        arrived shuffled
        echo b >sparse; truncate -s 1M sparse; printf '\na\n' >>sparse; truncate -s 2M sparse
        cp --sparse=always sparse mnt/; sorts sparse
    "#);
}

#[test]
fn tools_read_out_of_the_mount() {
    Mount::with(TIGHT).records("f", 20_000).sh(r#"
        sort f >want
        mkdir mnt/d; cp f mnt/d/; head -c -1 f >mnt/d/unended; gzip -1 <f >mnt/d/packed.gz
        same() { for name in f unended packed; do cmp want "$1/$name"; done; }
        remount; cp -r mnt/sorted/d copied; same copied
        remount; rsync -a mnt/sorted/d/ synced; same synced
        remount; mkdir untarred; tar c -C mnt/sorted/d . | tar x -C untarred; same untarred
        diff -r synced mnt/sorted/d
        silent comm -3 mnt/sorted/d/f mnt/sorted/d/packed
        is "2000000 mnt/sorted/d/packed" "$(wc -c mnt/sorted/d/packed)"
        dd if=mnt/sorted/d/f bs=64k iflag=direct status=none | cmp - want
        rsync -a mnt/status/d/f status; holds '"state": "ready"' <status
        mv mnt/d/f back; cmp f back
    "#);
}

#[test]
fn splice_sendfile_and_mmap_work_both_ways() {
    for options in ["", "-o io=direct"] {
        Mount::with(options).records("f", 20_000).sh(r#"
            cat >copy.py <<'END'
import mmap, os, sys
way, source, target = sys.argv[1], os.open(sys.argv[2], os.O_RDONLY), os.open(sys.argv[3], os.O_RDWR | os.O_CREAT, 0o644)
if way == "sendfile":
    while os.sendfile(target, source, None, 1 << 20): pass
elif way == "splice":
    out, into = os.pipe()
    while count := os.splice(source, into, 1 << 16):
        while count: count -= os.splice(out, target, count)
else:
    os.ftruncate(target, os.fstat(source).st_size)
    mmap.mmap(target, 0)[:] = mmap.mmap(source, 0, prot=mmap.PROT_READ)[:]
END
            echo 'unique = true' >mnt/sortfs.toml
            cat f f >twice
            for way in sendfile splice mmap; do
                python3 copy.py $way twice mnt/$way
                python3 copy.py $way mnt/sorted/$way $way
                cmp twice mnt/$way; sort f | cmp - $way
            done
        "#);
    }
}

#[test]
fn odd_names_have_views_manifests_and_status() {
    Mount::with("").sh(r#"
        names=('two words' $'new\nline' $'\xff\xfe' '-dash' "it's \"quoted\\" '*' 'é.CSV.txt' "$(printf %0243d 0)")
        for name in "${names[@]}"; do
            seq 9 11 >"mnt/$name"; manifest "$name" 'keys = [":number:desc"]'
        done
        seq 2 >"mnt/$(printf %0255d 0)"
        remount
        for name in "${names[@]}"; do shows "$name" '11 10 9'; is ready "$(field "$name" state)"; done
        shows "$(printf %0255d 0)" '1 2'
        is 9 "$(sortfs status --json mnt | grep -c '"name"')"
    "#);
}

#[test]
fn views_are_copied_and_joined_inside_the_smallest_budget() {
    Mount::with(TIGHT).records("a", 3 * SPILLS).sh(r#"
        sort a >want
        cp a mnt/; cp mnt/sorted/a mnt/b
        cmp want mnt/b; cmp want mnt/sorted/b
        is 1 "$(field b runs)"
        tac a >mnt/c
        join want want >joined; test -s joined
        join mnt/sorted/a mnt/sorted/c | cmp - joined
        within_budget 16
    "#);
}
