//! What is recognised, and the text that must not be. `tests/command/compressed.rs` tries files
//! from the real tools.

use super::*;

#[test]
fn text_that_begins_like_a_magic_number_is_text() {
    let starts = ["PAR1", "ORC", "BZh91AY&SY", "CRAM", "RIFF", "GIF89a", "%PDF-1.4", "!<arch>\n"];
    for start in starts.into_iter().chain(["07070", "12345678DUCK", "PGDMP"]) {
        for rest in ["\tchrX\n2\n", "\0next\0", "\x01field\n", "\x1B[0m é\r\n"] {
            assert_eq!(recognise(format!("{start}{rest}").as_bytes()), None, "{start:?}{rest:?}");
        }
    }
    assert_eq!(recognise(b"PAR1 caf\xE9\n"), None);
    assert_eq!(recognise(b"SQLite format 3\0SQLite format 2\0"), None);
}

#[test]
fn a_magic_number_among_binary_bytes_names_the_type() {
    for (head, name) in [
        (&b"PAR1\x15\x04\n\x15\0"[..], "Parquet"),
        (b"SQLite format 3\0\x10\0\x01\x01", "SQLite"),
        (b"%PDF-1.4\n1 0 obj\n", "PDF"),
        (b"\x50\x2A\x4D\x18\x01\0\0\0x\x28\xB5\x2F\xFD\x04", "zstd"),
    ] {
        assert!(recognise(head).unwrap().description().contains(name), "{name}");
    }
}

#[test]
fn json_is_a_document_only_if_a_value_spans_lines() {
    for document in [
        "[\n1,\n2\n]\n",
        "\u{FEFF}{\r\n  \"a\": 1\r\n}",
        "{\"a\":1}\n{\n\"a\":2}\n",
        "[{\"a\":1},\n{\"a\":",
        "{\n\"a\": 1,\n// why\n}",
    ] {
        assert!(is_json_document(document.as_bytes()), "{document:?}");
    }
    let utf16: Vec<u8> = "\u{FEFF}[\n\"é\"\n]".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert!(is_json_document(&utf16));
    for records in [
        "{\"a\":1}\n{\"a\":2}\n{\"a\":",
        "[1,2]\n[3]\n",
        "[2024-01-02] up\n[2024-01-01] down\n",
        "[1] one\n[2] two\n",
        "[\nword\n",
    ] {
        assert!(!is_json_document(records.as_bytes()), "{records:?}");
    }
}

#[test]
fn only_one_suffix_is_stripped_and_never_the_whole_name() {
    for (name, stem) in [("a.csv.XZ", "a.csv"), ("a.xz.gz", "a.xz"), (".gz", ".gz"), ("a", "a")] {
        assert_eq!(Compression::strip_suffix(name.as_bytes()), stem.as_bytes());
    }
}
