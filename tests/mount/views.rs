//! What a view holds, when it is ready, and how it can be read.

use crate::{Mount, SPILLS, SPILLS_TINY, TIGHT, TINY};

#[test]
fn real_files_come_out_as_from_gnu_sort_in_one_pass_and_in_two() {
    for options in ["--memory 1G", TIGHT] {
        Mount::with(options).records("records", SPILLS).sh(r#"
            cp /usr/share/dict/american-english-insane words
            cp /usr/share/unicode/UnicodeData.txt unicode
            for name in words unicode records; do cp $name mnt/; sorts $name; done
            is 200000 "$(field records records)"
            is "$(grep -q 16M options && echo 2 || echo 1)" "$(field records passes | head -1)"
            remount
            for name in words unicode records; do sorts $name; done
        "#);
    }
}

#[test]
fn a_spilled_view_can_be_read_anywhere_and_by_many_at_once() {
    Mount::with(TIGHT).records("f", SPILLS).sh(r#"
        cp f mnt/; sort f >want
        alike() {
            local expected=expected.$BASHPID got=got.$BASHPID
            "$@" want >$expected; "$@" mnt/sorted/f >$got
            cmp $expected $got
        }
        part() { dd "if=$2" bs=70001 "skip=$1" count=2 iflag=fullblock status=none; }
        count() { wc -c <"$1"; }
        alike count; alike head; alike tail; alike tail -c 1234567
        alike look ab; alike look zz
        for skip in 200 3 285 77 999; do alike part $skip; done
        meanwhile alike tac
        meanwhile alike less
        meanwhile alike cat
        meanwhile alike grep -c q
        all_succeed
        within_budget 16
    "#);
}

#[test]
fn head_and_tail_read_a_small_part_of_the_stripes() {
    Mount::with("--memory 64M").records("f", 4 * SPILLS).sh(r#"
        cp f mnt/; remount
        head mnt/sorted/f >first; tail mnt/sorted/f >last
        [ "$(field .mount bytes_read)" -lt 40000000 ]
        sort f >want; head want | cmp - first; tail want | cmp - last
    "#);
}

#[test]
fn millions_of_equal_keys_keep_their_order_at_any_offset() {
    Mount::with(TIGHT).sh(r#"
        seq 2500000 | sed 's/^/k /; 1~1000000s/k/z/' >f
        manifest f 'keys = ["1"]'
        cp f mnt/; sort -s -k1,1 f >want
        tail -c 13000000 want | head >middle; test -s middle
        tail -c 13000000 mnt/sorted/f | head | cmp - middle
        cmp want mnt/sorted/f
        yes $'b\na' | head -6000000 >mnt/letters
        is '3000000 a 3000000 b' $(uniq -c mnt/sorted/letters)
        within_budget 16
    "#);
}

#[test]
fn a_unique_view_has_its_exact_size_from_the_first_open() {
    Mount::with(TINY).records("f", SPILLS_TINY).sh(r#"
        manifest f 'keys = ["2:number"]' 'unique = true'
        sort -u -k2,2n f >want
        exec 3>mnt/f
        cat f >&3
        is 4000000 "$(stat -c %s mnt/sorted/f)"
        is receiving "$(field f state)"
        cp mnt/sorted/f out 3>&- &
        exec 3>&-
        wait $!; cmp want out; spilled f
        is 100000 "$(stat -c %s mnt/sorted/f)"
        for reader in 'cp mnt/sorted/f out' 'tail -n 1000 mnt/sorted/f >out' 'tac mnt/sorted/f | tac >out'; do
            remount; rm -f out; eval "$reader"; cmp want out
        done
        remount; is 100000 "$(wc -c <mnt/sorted/f)"
    "#);
}

#[test]
fn a_counted_input_keeps_every_record_and_its_view_reads_at_any_offset() {
    Mount::with(TINY).records("f", SPILLS_TINY).sh(r#"
        { cut -c1-3 f; yes common | head -200000; cut -c1-40 f; } >g
        sort g | uniq -c >want
        echo 'count = true' >mnt/sortfs.toml
        cp g mnt/g; ln -s "$PWD/g" mnt/link
        for name in g link; do
            cmp want mnt/sorted/$name
            tail -c 300000 mnt/sorted/$name | cmp - <(tail -c 300000 want)
            tac mnt/sorted/$name | tac | cmp - want
        done
        remount; cmp g mnt/g; cmp want mnt/sorted/g; cmp want mnt/sorted/link
    "#);
}

#[test]
fn a_view_keeps_the_last_record_of_each_leading_key() {
    Mount::with(TINY).records("f", SPILLS_TINY).sh(r#"
        manifest f 'options = "-k2,2n -k1,1"' 'group_keys = 1' 'unique = "last"'
        cp f mnt/f
        sort -s -k2,2n -k1,1 f | tac | sort -u -k2,2n >want
        cmp want mnt/sorted/f; spilled f
        remount; cmp f mnt/f; cmp want mnt/sorted/f
    "#);
}

#[test]
fn a_limit_view_writes_no_runs() {
    Mount::with(TIGHT).records("f", SPILLS).sh(r#"
        manifest top 'inputs = ["f"]' 'keys = ["2:number:desc"]' 'limit = 1000'
        manifest f 'limit = 7'
        ln -s "$PWD/f" mnt/f
        sort f | head -7 | cmp - mnt/sorted/f
        sort -s -k2,2nr f | head -1000 | cmp - mnt/sorted/top
        [ "$(written)" -lt 100000 ]
        rm mnt/f; cp f mnt/
        cp mnt/sorted/f out; sort f | head -7 | cmp - out
        [ "$(written)" -lt 20500000 ]
    "#);
}

#[test]
fn an_open_view_is_a_snapshot() {
    Mount::with(TINY).records("f", SPILLS_TINY).sh(r#"
        cp f mnt/; sort f >want
        exec 3<mnt/sorted/f 4<mnt/sorted/f 5<mnt/sorted/f
        spilled f
        head -c 1000 <&3 >got
        printf '!' | dd of=mnt/f conv=notrunc status=none
        is '!' "$(head -c 1 mnt/sorted/f)"
        cat <&3 >>got; cmp want got
        manifest f 'options = "-r"'
        sort -r mnt/f | cmp - mnt/sorted/f
        cmp want - <&4
        seq 3 >mnt/f; shows f '3 2 1'
        mv mnt/f mnt/g; rm mnt/g
        cmp want - <&5
    "#);
}

#[test]
fn a_reader_waits_for_the_last_writer_holds_up_no_one_and_can_be_killed() {
    Mount::with("").sh(r#"
        set -m
        exec 3>mnt/f 4>>mnt/f
        echo b >&3
        reader() { exec cat mnt/sorted/f 3>&- 4>&-; }
        waits() { [ "$(grep -lx sortfs-request /proc/$(cat pid)/task/*/comm 2>/dev/null | wc -l)" = "$1" ]; }
        for signal in INT TERM KILL; do
            reader &
            eventually waits 1
            kill -$signal $!
            wait $! && false
            eventually waits 0
        done
        for n in $(seq 20); do meanwhile reader >got$n; done
        eventually waits 20
        seq 2 >mnt/other; shows other '1 2'
        ls -l mnt/sorted mnt/status >/dev/null
        exec 3>&-
        echo a >&4
        exec 4>&-
        all_succeed
        is '20 a 20 b' $(sort got* | uniq -c)
    "#);
}

#[test]
fn records_up_to_an_eighth_of_the_budget_are_sorted_and_longer_ones_refused() {
    Mount::with(TIGHT).sh(r#"
        long() { head -c "$1" /dev/zero | tr '\0' x; echo "$2"; }
        for end in 7 3 9 1 5 8 2 0 6 4 3; do long 2097100 $end; seq 100; done >near
        cp near mnt/; sorts near
        (seq 5; long 2200000 '') >over
        cp over mnt/; cmp over mnt/over
        refuses over 'Invalid argument' 'line 6' eighth
        head -c 60M /dev/zero >mnt/endless
        refuses endless 'Invalid argument' eighth
        within_budget 16
        down; up --memory 32M; sorts over
    "#);
}
