//! `--debug` with a manifest, and its notes. `gnu.rs` compares its marks with GNU sort's.

use crate::{Place, text};

/// The standard output and the standard error of `--debug` on the file `name`.
fn debug(manifest: &str, name: &str, contents: impl AsRef<[u8]>) -> [String; 2] {
    let place = Place::with(&[("manifest", manifest)]);
    place.write(name, contents);
    let output = place.run(&format!("--debug --manifest manifest {name}"), "");
    assert!(output.status.success(), "{}", text(&output.stderr));
    [output.stdout, output.stderr].map(|bytes| text(&bytes).into())
}

#[test]
fn the_keys_of_a_table_are_underlined_in_any_encoding() {
    let manifest = "keys = ['qty:number:desc', 'part']\ninvalid = 'last'\nfooter = 1";
    let table = "part,qty\r\né,4\r\n\"a \"\"b\"\"\",30\r\n\"c\nd\",lots\r\nTotal,34\r\n";
    let expected = [
        "part,qty\r",
        "\"a \"\"b\"\"\",30",
        "          __",
        " ______",
        "é,4",
        "  _",
        "_",
        "\"c",
        " _",
        "d\",lots",
        "   ^ no match for key",
        "Total,34\r\n",
    ];
    let [marked, notes] = debug(manifest, "a.csv", table);
    assert_eq!(marked, expected.join("\n"));
    assert!(notes.contains("key 1 is field \"qty\", as number, descending"), "{notes}");
    assert!(notes.contains("\"delimiter\":\",\""), "{notes}");
    let wide: Vec<_> =
        format!("\u{FEFF}{table}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(debug(manifest, "a.csv", wide)[0].trim_start_matches('\u{FEFF}'), marked);
}

#[test]
fn every_kind_of_record_shows_its_keys() {
    for (manifest, name, contents, expected) in [
        ("", "a", "b\na\n", "a\n_\nb\n_\n"),
        ("header = false", "a.csv", "ab,c\n", "ab,c\n__\n   _\n"),
        ("keys = ['n:number']", "a.jsonl", "{\"n\":12}\n", "{\"n\":12}\n     __\n"),
        ("keys = ['n:number']", "a.json", "{\n \"n\": 1\n}\n", "{\n \"n\": 1\n      _\n}\n"),
        (
            "keys = ['2-3:date']",
            "a",
            "x 2025-03-01 9:59 y\n",
            "x 2025-03-01 9:59 y\n  _______________\n",
        ),
        (
            "record_lines = 2\noptions = '-s -k2n'",
            "a",
            "a 2\nx\nb 1\ny\n",
            "b 1\n  _\ny\na 2\n  _\nx\n",
        ),
        (
            "record_size = 3\nkeys = [{ offset = 1, length = 2 }]",
            "a",
            "abc",
            "61 62 63\n   _____\n",
        ),
    ] {
        assert_eq!(debug(manifest, name, contents)[0], expected, "{manifest}");
    }
}

#[test]
fn options_that_may_not_do_what_is_meant_are_pointed_out() {
    let place = Place::with(&[]);
    for (options, note) in [
        ("-k2,1", "key 1 ends before it begins"),
        ("-t, -k1,1 -k2n", "key 2 is numeric and spans"),
        ("-k2,2", "leading blanks"),
        ("-n -k1,1r", "-n is ignored"),
        ("-r -k1,1n", "only the last resort"),
    ] {
        let output = place.run(&format!("--debug {options}"), "");
        assert!(text(&output.stderr).contains(note), "{options}: {}", text(&output.stderr));
    }
    let sound = place.run("--debug -nr -t, -k2,2", "");
    assert_eq!(text(&sound.stderr), "sortfs: text is compared by its bytes\n");
    for other in ["-c", "-o out", "--in-place"] {
        place.refuses(&format!("--debug {other}"), "", &["cannot be used with"]);
    }
}
