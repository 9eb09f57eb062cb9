//! Comments, footers, records of several lines and JSON arrays, in the command and the library.

use crate::structured::{FILTERS, StructuredFile};
use crate::{Place, shell, text};

const SORT: &str = "SORTFS_TEST_SMALL_BUDGETS=1 $SORTFS sort -S 2M --manifest m";

#[test]
fn each_kind_spills_from_a_pipe_and_then_passes_a_check() {
    for file in StructuredFile::all(3 << 20) {
        for filter in [FILTERS[0], FILTERS[1]] {
            let place = Place::with(&[("m", &file.manifest(filter)), ("in", &file.input())]);
            shell(&place, &format!("cat in | {SORT} >out; {SORT} -c out"));
            assert!(place.read("out") == file.sorted(filter), "{} {filter:?}", file.name);
            assert_eq!(place.run("--manifest m -C in", "").status.code(), Some(1));
        }
    }
}

#[test]
fn the_library_sorts_each_kind() {
    for file in StructuredFile::all(300_000) {
        for filter in FILTERS {
            let sorter = sortfs::Sorter::new(&file.manifest(filter)).unwrap();
            let mut sorted = Vec::new();
            sorter.sort(file.input().as_bytes(), &mut sorted).unwrap();
            assert!(text(&sorted) == file.sorted(filter), "{} {filter:?}", file.name);
        }
    }
}

#[test]
fn in_place_sorts_each_kind_or_leaves_it_untouched() {
    for file in StructuredFile::all(2 << 20) {
        for filter in [FILTERS[0], FILTERS[3]] {
            let place = Place::with(&[("m", &file.manifest(filter)), ("in", &file.input())]);
            let refusal = match file.name {
                "a.csv" => "footer",
                "a.json" => "JSON array",
                "a.log" if filter.unique => "comments",
                _ => {
                    shell(&place, &format!("{SORT} --in-place in"));
                    assert!(place.read("in") == file.sorted(filter), "{} {filter:?}", file.name);
                    continue;
                }
            };
            place.refuses("--manifest m --in-place in", "", &[refusal, "another file"]);
            assert!(place.read("in") == file.input());
            assert_eq!(place.names(), ["in", "m"]);
        }
    }
}

#[test]
fn megabytes_of_leading_comments_fit_the_least_budget() {
    let top = "##contig=<ID=scaffold,length=248956422>\n".repeat(150_000) + "#CHROM\tPOS\n";
    let manifest = "format = 'tsv'\ncomment = '#'\nkeys = ['POS:number']";
    let place = Place::with(&[("m", manifest), ("in", &format!("{top}c\t10\nc\t9\n"))]);
    assert!(place.sorted("-S 16M --manifest m in", "") == top + "c\t9\nc\t10\n");
}

#[test]
fn rows_that_may_not_be_data_are_warned_of_on_standard_error() {
    let rows = "bolt,30\n".repeat(20_000);
    let table = format!("part,qty\n{rows}part,qty\n{rows}Total,7\n");
    let place = Place::with(&[("m", "keys = ['part']"), ("a.csv", &table)]);
    for arguments in ["--manifest m a.csv", "--manifest m --in-place a.csv"] {
        let output = place.run(arguments, "");
        let message = text(&output.stderr);
        assert!(output.status.success(), "{message}");
        assert!(message.contains("footer = 1") && message.contains("is repeated"), "{message}");
    }
    let output = place.run("-r", "#by hand\nchr1\nchr2\n");
    assert_eq!(text(&output.stdout), "chr2\nchr1\n#by hand\n");
    assert!(text(&output.stderr).contains("comment = \"#\""));
}
