//! Compressed files, archives and binary containers, made by their own tools: what is read, what is
//! refused, and that none is ever replaced by sorted rubbish.

use std::fs;

use crate::{Place, shell, text};

const TABLE: &str = "part,qty\nbolt,30\nnut,4\npin,12\n";
const SORTED_TABLE: &str = "part,qty\nnut,4\npin,12\nbolt,30\n";

/// The suffix of each compression, its name in messages, and a command that packs `t.csv`.
const COMPRESSIONS: [(&str, &str, &str); 8] = [
    ("gz", "gzip", "gzip <t.csv"),
    ("bgz", "gzip", "bgzip <t.csv"),
    ("zst", "zstd", "pzstd -qc t.csv"),
    ("xz", "xz", "xz -9 <t.csv"),
    ("bz2", "bzip2", "bzip2 <t.csv"),
    ("lz4", "lz4", "lz4 <t.csv"),
    ("LZ4", "lz4", "lz4 -l <t.csv"),
    ("zip", "zip", "zip -q - t.csv"),
];

/// A word of the message about each container, and a command that writes one.
const CONTAINERS: [(&str, &str); 7] = [
    ("Parquet", r"printf 'PAR1\025\004\n\025\0\222\n\001\0\0\010\0\0\0PAR1'"),
    ("SQLite", "sqlite3 db 'create table t(a)'; cat db"),
    ("tar archive", "tar c t.csv"),
    ("xlsx", "mkdir -p xl; cp t.csv xl/workbook.xml; zip -qr - xl"),
    ("BAM", r"printf 'BAM\001\003\0\0\0b\na\n' | bgzip"),
    ("several files", "zip -q - t.csv by-qty"),
    ("lzma", "xz --format=lzma <t.csv"),
];

fn place() -> Place {
    Place::with(&[
        ("t.csv", TABLE),
        ("by-qty", "keys = ['qty:number']"),
        ("by-bytes", ""),
        ("as-lines", "format = 'lines'"),
    ])
}

/// Checks that neither `--in-place` nor `-o` replaces the file `name`, by any of its names.
fn assert_irreplaceable(place: &Place, name: &str, what: &str) {
    let before = fs::read(place.path(name)).unwrap();
    shell(place, &format!("ln -f {name} hard; ln -sf {name} soft"));
    for arguments in [
        format!("--in-place {name}"),
        "--in-place soft".into(),
        "--in-place --manifest by-bytes hard".into(),
        format!("-o {name} {name}"),
        format!("-o soft {name}"),
        format!("-m -o {name} t.csv hard"),
    ] {
        place.refuses(&arguments, "", &[what]);
    }
    let from_standard_input = format!(r#""$SORTFS" sort -o {name} <{name} 2>&1 || true"#);
    assert!(text(&shell(place, &from_standard_input)).contains(what));
    assert!(fs::read(place.path(name)).unwrap() == before, "{name}");
}

/// Checks that with no manifest the file `name` gives GNU sort's bytes, and a warning.
fn assert_sorted_as_by_gnu(place: &Place, name: &str, what: &str) {
    let output = place.run(name, "");
    assert!(
        output.status.success() && output.stdout == shell(place, &format!("sort {name}")),
        "{what}"
    );
    let warning = text(&output.stderr);
    assert!(warning.contains("warning") && warning.contains(what), "{warning}");
}

#[test]
fn every_compression_is_read_by_its_name_or_by_its_content() {
    let place = place();
    for (suffix, compression, pack) in COMPRESSIONS {
        let name = format!("a.csv.{suffix}");
        shell(&place, &format!("{pack} >{name}; cp {name} plain.csv"));
        for input in [&name, "plain.csv"] {
            assert_eq!(place.sorted(&format!("--manifest by-qty {input}"), ""), SORTED_TABLE);
            assert_irreplaceable(&place, input, compression);
        }
        assert_eq!(place.sorted(&name, ""), "bolt,30\nnut,4\npart,qty\npin,12\n");
        assert_eq!(place.sorted(&format!("-m {name}"), ""), TABLE);
        assert_sorted_as_by_gnu(&place, "plain.csv", compression);
        place.refuses("--manifest as-lines --in-place plain.csv", "", &[compression]);
    }
    shell(&place, "zip -q export.zip t.csv");
    assert_eq!(place.sorted("--manifest by-qty export.zip", ""), SORTED_TABLE);
}

#[test]
fn a_container_is_named_and_sorted_only_on_request() {
    let place = place();
    for (what, write) in CONTAINERS {
        shell(&place, &format!("({write}) >data; cp data copy"));
        place.refuses("--manifest by-bytes data", "", &["data", what]);
        assert_sorted_as_by_gnu(&place, "data", what);
        assert_irreplaceable(&place, "data", what);
        assert!(place.run("--manifest as-lines --in-place copy", "").status.success(), "{what}");
        assert!(fs::read(place.path("copy")).unwrap() == shell(&place, "sort data"), "{what}");
    }
    shell(&place, "tar czf t.tgz t.csv; gzip <t.csv | xz >twice.xz");
    place.refuses("--manifest by-bytes t.tgz", "", &["tar archive"]);
    place.refuses("--manifest by-bytes twice.xz", "", &["gzip"]);
    shell(&place, "seq 200000 >long; zip -q two.zip long t.csv");
    assert_sorted_as_by_gnu(&place, "two.zip", "several files");
}

#[test]
fn binary_records_may_begin_like_anything() {
    let place = Place::with(&[("fixed", "record_size = 4")]);
    place.write("data", b"\x1F\x8B\x08\0\x02bcd");
    assert!(place.run("--manifest fixed --in-place data", "").status.success());
    assert_eq!(fs::read(place.path("data")).unwrap(), b"\x02bcd\x1F\x8B\x08\0");
}

#[test]
fn a_json_document_is_not_replaced_by_its_sorted_lines() {
    let place = place();
    place.write("document", "[\n  {\"id\": 2},\n  {\"id\": 1}\n]\n");
    assert_irreplaceable(&place, "document", "JSON document");
    assert_eq!(place.sorted("--manifest as-lines -o document document", ""), "");
}

#[test]
fn text_that_only_looks_like_something_else_is_sorted_in_silence() {
    let place = place();
    for first in ["PAR1\tchrX", "BZh91AY&SY", "[2024-01-02] up", "{\"id\": 2}", "[1]"] {
        for name in ["a", "us.zip"] {
            place.write(name, format!("{first}\n0\n"));
            assert_eq!(place.sorted(&format!("--in-place {name}"), ""), "");
            assert_eq!(place.read(name), format!("0\n{first}\n"));
        }
    }
}

#[test]
fn an_output_that_is_named_for_a_compression_is_plain_and_says_so() {
    let place = place();
    let output = place.run("-o out.gz", "b\na\n");
    assert!(output.status.success() && text(&output.stderr).contains("out.gz: warning: "));
    assert_eq!(place.read("out.gz"), "a\nb\n");
}

#[test]
fn gzip_may_be_padded_with_zeros() {
    let place = place();
    shell(&place, "(gzip <t.csv; head -c 9999 /dev/zero) >a.csv.gz; gzip -t a.csv.gz");
    assert_eq!(place.sorted("--manifest by-qty a.csv.gz", ""), SORTED_TABLE);
}

#[test]
fn a_zstd_window_may_be_an_eighth_of_the_budget_in_every_mode() {
    let place = place();
    shell(&place, "echo a | zstd --long=31 >a.zst");
    for (mode, output) in [("-s", "a\n"), ("-m", "a\n"), ("-c", "")] {
        assert_eq!(place.sorted(&format!("{mode} -S 16G a.zst"), ""), output);
        place.refuses(&format!("{mode} -S 8G a.zst"), "", &["window", "more memory"]);
    }
}

/// The windows of all inputs would take 80 MB.
#[test]
fn a_merge_of_compressed_inputs_stays_within_the_budget() {
    let place = place();
    let lines: String = (0..8000).map(|line| format!("{line:01000}\n")).collect();
    place.write("lines", &lines);
    let script = r#"zstd -1 --long=23 <lines >in.zst
        env time -f %M -o peak "$SORTFS" sort -S 16M -mu $(yes in.zst | head)"#;
    assert!(shell(&place, script) == lines.as_bytes());
    let peak: u64 = place.read("peak").trim().parse().unwrap();
    assert!(peak <= (16 + 32) << 10, "{peak} KiB");
}
