//! Views of other files.

use crate::{Mount, SPILLS, SPILLS_TINY, TIGHT, TINY};

#[test]
fn one_input_has_several_orders() {
    Mount::with(TINY).records("f", SPILLS_TINY).sh(r#"
        manifest by-number 'inputs = ["f"]' 'keys = ["2:number"]'
        refuses by-number 'Invalid argument' 'matches no file'
        cp f mnt/
        mkdir mnt/d; manifest d/reversed 'inputs = ["../f"]' 'options = "-r"'
        check() { sort -s -k2,2n f | cmp - mnt/sorted/by-number; sort -r f | cmp - mnt/sorted/d/reversed; sorts f; }
        check; spilled by-number; remount; check
        rm mnt/by-number.sortfs.toml mnt/d/reversed.sortfs.toml
        is 'd f' $(ls mnt/sorted)
        eventually space_below 7 one two
    "#);
}

#[test]
fn many_inputs_make_one_view_with_one_header_and_ties_by_name() {
    Mount::with("").sh(r#"
        mkdir mnt/old
        manifest all.csv 'inputs = ["*.csv", "old/*"]' 'keys = ["n:number"]'
        printf 'n,from\n2,b\n1,b\n1,b2' >mnt/b.csv
        printf 'n,from\n1,a\n3,a\n' >a.csv; ln -s "$PWD/a.csv" mnt/
        printf 'n,from\n1,old\n' | gzip >mnt/old/c.csv.gz
        printf 'n,from\n0,hidden\n' >mnt/.hidden.csv
        : >mnt/empty.csv
        shows all.csv 'n,from 1,a 1,b 1,b2 1,old 2,b 3,a'
        mv mnt/a.csv mnt/z.csv; rm -r mnt/old
        shows all.csv 'n,from 1,b 1,b2 1,a 2,b 3,a'

        printf 'n,to\n1,c\n' >mnt/c.csv
        refuses all.csv 'Invalid argument' b.csv c.csv
        printf 'n,from\n1,c\n' | iconv -t utf-16 >mnt/c.csv
        refuses all.csv 'Invalid argument' b.csv c.csv
        printf 'n,from\nnone,c\n' >mnt/c.csv
        refuses all.csv 'Invalid argument' 'c.csv, line 2'
        for glob in ../a.csv "$PWD/a.csv"; do
            manifest out "inputs = ['$glob']" 2>/dev/null || true
            refuses out 'Invalid argument' inputs
        done
    "#);
}

#[test]
fn a_new_file_or_an_append_sorts_only_the_new_data() {
    Mount::with(TIGHT).records("day1", SPILLS).records("day2", 5000).sh(r#"
        manifest all 'inputs = ["day*"]' 'keys = ["2:number"]'
        cp day1 mnt/
        adds_little() {
            head -1 mnt/sorted/all mnt/sorted/day1 >/dev/null
            before=$(written)
            eval "$1"
            sort -s -k2,2n day* | cmp - mnt/sorted/all
            sorts day1
            [ $(($(written) - before)) -lt 3000000 ]
        }
        adds_little 'cp day2 mnt/'
        adds_little 'tee -a day1 <day2 >>mnt/day1'
    "#);
}
