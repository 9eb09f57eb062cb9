//! Selections, and views of views.

use crate::{Mount, SPILLS_TINY, TINY};

#[test]
fn selections_are_unlisted_snapshots_that_give_way_to_real_views() {
    Mount::with("").sh(r#"
        printf 'b\na\nc\nb\n' >mnt/f
        shows f@b 'b b'
        is 4 "$(stat -c %s mnt/sorted/f@b)"
        is f $(ls -A mnt/sorted)
        fails 'No such file' cat mnt/sorted/g@b
        fails mnt/sorted/f@b tee mnt/sorted/f@b </dev/null
        refuses f@a,b 'Invalid argument' 'one key'
        field f selection_error | holds 'f@a,b'

        exec 3<mnt/sorted/f@b..
        echo b >>mnt/f
        shows f@b.. 'b b b c'
        is 'b b c' $(cat /dev/fd/3) && is 'b b c' $(cat <&3)

        printf 'y\nx\n' >mnt/f@b
        shows f@b 'x y' && shows f@b@y y
        rm mnt/f@b
        shows f@b 'b b b'
    "#);
}

#[test]
fn parts_that_are_read_at_once_make_the_view_and_split_no_key() {
    Mount::with(TINY).records("f", SPILLS_TINY).sh(r#"
        manifest f 'options = "-k2,2n"'
        cp f mnt/
        for n in $(seq 8); do meanwhile cp "mnt/sorted/f@@${n}of8" "part$n"; done
        all_succeed
        spilled f
        sort -k2,2n f | cmp - <(cat part?)
        silent sh -c 'for part in part?; do cut -d" " -f2 $part | uniq; done | uniq -d'
        silent find . -maxdepth 1 -name 'part?' -size -400k
        awk '$2 >= 8 && $2 < 80' f | sort -k2,2n | tac | cmp - <(tac mnt/sorted/f@8..80)
    "#);
}

#[test]
fn selections_do_not_grow_the_daemon() {
    Mount::with("").sh(r#"
        seq 100 >mnt/f && shows f@7 7
        look_up() { perl -e 'for ($ARGV[0]..$ARGV[1]) { stat("mnt/sorted/f\@" . "x" x 240 . $_) or die $! }' "$@"; }
        resident() { awk '/^RssAnon/ { print $2 }' "/proc/$(cat pid)/status"; }
        look_up 1 2100; before=$(resident)
        look_up 2101 6200
        # If these were all kept, their names alone would take 3 MB.
        [ $(($(resident) - before)) -lt 2000 ]
    "#);
}

#[test]
fn selections_and_views_of_views_are_as_private_as_their_inputs() {
    Mount::for_root().sh(r#"
        other() { setpriv --reuid 1001 --regid 1001 --clear-groups "$@"; }
        up -o allow_other
        mkdir -m 700 mnt/private
        for name in open secret private/f; do seq 3 >mnt/$name; done
        chmod 600 mnt/secret
        manifest deep 'inputs = ["private/f"]'
        manifest deeper 'inputs = ["sorted/deep"]'
        manifest through 'inputs = ["sorted/private/f"]'
        is 2 "$(other cat mnt/sorted/open@2)"
        for view in secret deep deeper through; do
            shows $view@2 2
            for tree in sorted status; do fails 'Permission denied' other cat mnt/$tree/$view@2; done
            is 0 "$(other stat -c %s mnt/sorted/$view@2)"
        done
    "#);
}

#[test]
fn a_view_of_a_view_stays_current() {
    Mount::with(TINY).records("f", SPILLS_TINY).sh(r#"
        cut -c1-2 f >words; cp words f mnt/
        manifest counts 'inputs = ["words"]' 'count = true'
        manifest top 'inputs = ["sorted/counts"]' 'options = "-rn"' 'limit = 10'
        check() { sort words | uniq -c | sort -rn | sed -n 1,10p | cmp - mnt/sorted/top; }
        check
        seq 300 | sed 's/.*/new/' | tee -a words >>mnt/words
        check; remount; check

        mkdir mnt/d
        manifest d/again 'inputs = ["../sorted/f"]' 'keys = ["2:number"]'
        sort f | sort -s -k2,2n | cmp - mnt/sorted/d/again
        spilled d/again

        printf 'b\na\n' >x1; ln -s "$PWD/x1" mnt/; echo c >mnt/x2
        manifest xs 'inputs = ["sorted/x*", "x2"]' 'options = "-r"'
        shows xs 'c c b a'
        echo d >>x1
        shows xs 'd c c b a'

        manifest log 'live = true'
        manifest tally 'inputs = ["sorted/log"]' 'options = "-r"'
        exec 3>mnt/log
        echo a >&3 && shows tally a
        echo b >&3 && shows tally 'b a' && shows log@b b
        exec 3>&-
    "#);
}

#[test]
fn a_cycle_or_a_bad_input_view_is_an_error() {
    Mount::with("").sh(r#"
        seq 3 >mnt/f
        manifest a 'inputs = ["sorted/b"]'
        refuses a 'Invalid argument' sorted/b 'which is no view'
        manifest b 'inputs = ["sorted/a"]'
        manifest c 'inputs = ["sorted/a"]'
        for view in a b c; do refuses $view 'Invalid argument' cycle sorted/a sorted/b; done
        manifest b 'inputs = ["f"]' 'keys = ["1:month"]'
        echo x >>mnt/f
        refuses c 'Invalid argument' 'f, line 4'
        manifest b 'inputs = ["f"]'
        shows c '1 2 3 x'
        manifest f 'inputs = ["sorted/f"]'
        refuses f 'Invalid argument' cycle
    "#);
}
