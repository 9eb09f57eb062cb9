//! `--manifest`, and compressed inputs.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::{Place, text};

fn tables() -> Place {
    Place::with(&[
        ("m", "keys = ['n:number:desc']"),
        ("a.csv", "n,v\n9,a\n\"10\",\"b\nb\"\n"),
        ("b.csv", "n,v\n20,c\n9,d"),
        ("other.csv", "n,w\n1,x\n"),
    ])
}

#[test]
fn tables_are_joined_under_one_header() {
    let place = tables();
    let sorted = "n,v\n20,c\n\"10\",\"b\nb\"\n9,a\n";
    assert_eq!(place.sorted("--manifest m a.csv b.csv", ""), format!("{sorted}9,d\n"));
    assert_eq!(place.sorted("--manifest m -u a.csv b.csv", ""), sorted);
    assert_eq!(place.sorted("--manifest m -m b.csv b.csv", ""), "n,v\n20,c\n20,c\n9,d\n9,d\n");
    place.refuses("--manifest m a.csv other.csv", "", &["a.csv", "other.csv"]);
}

#[test]
fn a_check_passes_over_the_header() {
    let place = tables();
    assert_eq!(place.sorted("--manifest m -c b.csv", ""), "");
    let output = place.run("--manifest m -c a.csv", "");
    assert_eq!(output.status.code(), Some(1));
    assert!(text(&output.stderr).starts_with("sortfs: a.csv:3: disorder: \"10\""));
    place.write("fixed", "record_size = 2");
    assert_eq!(
        text(&place.run("--manifest fixed -c", "aabbab").stderr),
        "sortfs: -, byte offset 4: disorder\n"
    );
    place.refuses("--manifest fixed -c", "aab", &["record_size"]);
}

#[test]
fn options_may_order_what_the_manifest_does_not() {
    let place = tables();
    place.write("top", "limit = 2");
    assert_eq!(place.sorted("--manifest top -nr", "9\n10\n8\n"), "10\n9\n");
    place.refuses("--manifest m -r a.csv", "", &["already gives"]);
}

#[test]
fn a_bad_manifest_is_explained() {
    let place = Place::with(&[("misspelt", "kyes = ['1']"), ("view", "inputs = ['*.log']")]);
    place.refuses("--manifest misspelt", "", &["misspelt, line 1", "keys"]);
    place.refuses("--manifest view", "", &["`inputs`", "mount"]);
    place.refuses("--manifest missing", "", &["missing", "No such file"]);
}

#[test]
fn a_guess_is_told_on_standard_error() {
    let place = tables();
    place.write("text", "keys = ['n']");
    let output = place.run("--manifest text b.csv", "");
    assert!(output.status.success() && text(&output.stderr).contains("b.csv: warning"));
}

#[test]
fn a_compressed_input_is_read_but_never_replaced_by_text() {
    let place = Place::with(&[]);
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(b"a\nc\n").unwrap();
    let bytes = encoder.finish().unwrap();
    place.write("a.gz", &bytes);
    place.write("cut.gz", &bytes[..bytes.len() - 3]);
    place.refuses("-o a.gz a.gz", "", &["compressed"]);
    for mode in ["-s", "-m"] {
        assert_eq!(place.sorted(&format!("{mode} a.gz -"), "b\n"), "a\nb\nc\n");
        place.refuses(&format!("{mode} cut.gz"), "", &["truncated"]);
    }
}
