//! `--count`, and the manifest's ways to combine equal keys, against `uniq` and `sort -u`.

use crate::{Place, shell};

/// Writes `in`: 20 MB, too much for a budget of 16M, in which some keys are rare and some common.
const GENERATE: &str = r#"awk 'BEGIN { srand(1); for (n = 0; n < 100000; n++)
    printf "k%d %d %200s\n", rand() * (n % 20000 < 9000 ? 20 : 50000), rand() * 3, "" }' >in"#;

#[test]
fn counts_that_spill_are_those_of_uniq() {
    let script = r#"
        sort in | uniq -c >want
        $SORTFS sort --count -S16M in | cmp - want
        sort in >sorted
        $SORTFS sort --count -m sorted /dev/null | cmp - want
    "#;
    shell(&Place::with(&[]), &format!("{GENERATE}\n{script}"));
}

#[test]
fn the_last_line_of_each_leading_key_is_the_first_of_the_reversed_order() {
    let place = Place::with(&[("last.toml", "unique = 'last'\ngroup_keys = 1")]);
    let script = r#"
        sort -s -k1,1 -k2,2n in | tac | sort -u -k1,1 >want
        $SORTFS sort --manifest last.toml -k1,1 -k2,2n -S16M in | cmp - want
    "#;
    shell(&place, &format!("{GENERATE}\n{script}"));
}

#[test]
fn a_count_goes_by_the_keys_as_unique_does() {
    let place = Place::with(&[("ids.toml", "keys = ['1', '2']\ngroup_keys = 1\nunique = true")]);
    assert_eq!(place.sorted("--count -n", "2\n1 b\n01 a\n"), "      2 1 b\n      1 2\n");
    assert_eq!(place.sorted("--count -r", "a\nb\na\n"), "      1 b\n      2 a\n");
    // GNU sort reads this as --compress-program.
    assert_eq!(place.sorted("--co gzip", "a\na\n"), "a\na\n");
    assert_eq!(place.run("-c --manifest ids.toml", "a 1\nb 1\n").status.code(), Some(0));
    assert_eq!(place.run("-c --manifest ids.toml", "a 1\na 2\n").status.code(), Some(1));
}

#[test]
fn modes_that_cannot_combine_so_refuse_and_change_nothing() {
    let place = Place::with(&[
        ("in", "b 1\nb 2\na 1\n"),
        ("last.toml", "unique = 'last'"),
        ("ids.toml", "keys = ['1', '2']\ngroup_keys = 1\nunique = true"),
    ]);
    place.refuses("--in-place --count in", "", &["--in-place", "`count`"]);
    place.refuses("--in-place --manifest last.toml in", "", &["--in-place", "\"last\""]);
    place.refuses("--in-place --manifest ids.toml in", "", &["--in-place", "`group_keys`"]);
    place.refuses("--debug --count in", "", &["--debug", "`count`"]);
    place.refuses("-c --count in", "", &["--count"]);
    assert_eq!(place.read("in"), "b 1\nb 2\na 1\n");
    assert_eq!(place.names(), ["ids.toml", "in", "last.toml"]);
}
