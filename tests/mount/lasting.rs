//! Views that outlast their mount, and views of files that are still being written.

use crate::{Mount, SPILLS_TINY, TINY};

#[test]
fn a_linked_file_is_sorted_once_whatever_ends_the_mount() {
    Mount::with(TINY).records("f", SPILLS_TINY).sh(r#"
        ln -s "$PWD/f" mnt/; sorts f
        remount; sorts f; is 0 "$(written)"
        seq 100 >>f; sorts f; eventually caches_are_written
        crash; again; sorts f; is 0 "$(written)"
        down; sortfs check store | holds 'checked 1 caches'
        again; rm mnt/f; eventually space_below 2 one two
    "#);
}

#[test]
fn a_live_view_shows_what_an_open_writer_has_written() {
    Mount::with(TINY).sh(r#"
        manifest log 'live = true'
        mkfifo pipe
        # With a small block size `dd` would use the page cache, and it closes only at the end.
        meanwhile dd if=pipe of=mnt/log bs=512 status=none
        exec 3>pipe
        printf 'c\na\nb' >&3; eventually shows log 'a c'
        printf 'b\nab' >&3; eventually shows log 'a bb c'
        exec 3>&-; all_succeed
        eventually shows log 'a ab bb c'
    "#);
}
