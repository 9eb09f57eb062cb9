//! Lines and JSON Lines, and what makes two inputs one view.

use super::*;

#[test]
fn plain_text_is_sorted_as_bytes_in_place() {
    sorts("log", "", "oak\nash\nelm", "ash\nelm\noak\n");
    sorts("log", "", "", "");
    sorts("log", "", b"\xE9\nk\0\n\nk\n\x80\nk\t\n", b"\nk\nk\0\nk\t\n\x80\n\xE9\n");
    sorts("log", "", b"\xFF\xFE\nb\n", b"b\n\xFF\xFE\n");
    sorts("log", "", "b\r\nb\tx\na\n", "a\nb\tx\nb\r\n");
    let place = layout("log", "", "b\na\n").codec.key_location();
    assert_eq!(place, KeyLocation::Inside { skip: 0, trim: 1 });
}

#[test]
fn the_cr_of_a_crlf_file_is_no_part_of_a_key() {
    sorts("log", "", "b\tx\r\nb\r\na", "a\r\nb\r\nb\tx\r\n");
    sorts("log", "unique = true", "yew\r\nbox\r\nyew", "box\r\nyew\r\n");
    sorts("log", "unique = true", "yew\nbox\nyew\r\n", "box\nyew\n");
    sorts("log", "", "b\r\na\r", "a\r\nb\r\n");
}

#[test]
fn lines_that_end_in_cr_alone_are_records_only_under_keys() {
    assert!(layout("log", "", "b\ra\rc\r").warnings[0].contains(":text"));
    sorts("log", "keys = [':text']", "b\ra\rc", "a\rb\rc\r");
}

#[test]
fn a_byte_order_mark_stays_on_top() {
    sorts("log", "", "\u{FEFF}z\ny\n", "\u{FEFF}y\nz\n");
    sorts("log", "", "\u{FEFF}", "\u{FEFF}");
}

#[test]
fn utf16_is_cut_at_characters_and_ordered_by_code_point() {
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        let input = utf16("\u{FEFF}😀\r\n\u{A05}\u{100}\r\n\u{FF21}\r\n\u{20A}\r\nz", unit);
        let output = utf16("\u{FEFF}z\r\n\u{20A}\r\n\u{A05}\u{100}\r\n\u{FF21}\r\n😀\r\n", unit);
        sorts("log", "", &input, output);
        fails("log", "", &input[..input.len() - 1], &["line 5", "half a UTF-16"]);
        sorts(
            "log",
            "",
            utf16("walnut\nlarch\nspruce\n", unit),
            utf16("larch\nspruce\nwalnut\n", unit),
        );
    }
    fails("log", "", b"\xFF\xFE\0\0a\0\0\0", &["UTF-32"]);
}

#[test]
fn options_guess_nothing() {
    sorts("a.csv", "options = '-t, -k2n'", "\u{FEFF}n,9\n\"x,1\"\n", "\"x,1\"\n\u{FEFF}n,9\n");
    sorts("log", "options = '-g'", "2e1\nnan\n-inf\nx\n3\n", "x\nnan\n-inf\n3\n2e1\n");
    ascends("log", "options = '-k1,1V -k2n'", "", &["r9 8", "r9 11", "r10 1"]);
    sorts("log", "options = '-nu'", "5 e\n2 b\n5 a\n", "2 b\n5 e\n");
    sorts("log", "options = '-n'\nunique = true", "5 e\n2 b\n5 a\n", "2 b\n5 e\n");
    sorts("log", "options = '-zr'\nheader = 1", "a\0b\0c", "a\0c\0b\0");
}

#[test]
fn fields_of_lines_are_split_at_blanks_or_at_the_delimiter() {
    ascends("log", "keys = ['2:number']", "", &["  z \t 9 x", "y 10", "short"]);
    ascends("log", "keys = [3, 1]\ndelimiter = ':'", "", &["b::\"a", "a:z:b", "b:y:b"]);
    ascends("log", "keys = ['rss:size']", "PID   RSS\n", &["7   900K", "3   1.5M"]);
    assert!(layout("log", "keys = [2]", "a,b\n").warnings[0].contains("delimiter"));
}

#[test]
fn descending_keeps_ties_in_their_input_order() {
    sorts("log", "keys = ['1:number:desc']", "1 q\n8 r\n1 a\n8 s\n", "8 r\n8 s\n1 q\n1 a\n");
    ascends("log", "keys = ['1:desc']", "", &["abc", "ab", "a", "\u{1}", "\0", ""]);
}

#[test]
fn a_range_of_a_line_is_taken_as_it_is() {
    ascends("log", "keys = [{ offset = 2, length = 2 }]", "", &["x", "z  9", "y a1", "a ab"][..]);
    ascends("log", "keys = [{ offset = 1, type = 'number' }]", "", &["z  7", "a 12", "b"]);
    ascends("log", "keys = [':nocase']", "", &["", "a b", "B", "c"]);
}

#[test]
fn a_header_of_lines_is_explained() {
    let input = "name size\nb 2\na 1\n";
    fails("log", "keys = ['2:number']", input, &["line 1", "\"size\"", "header = true"]);
    sorts("log", "keys = ['2:number']\nheader = true", input, "name size\na 1\nb 2\n");
    fails("log", "keys = ['size']", "name,size\nb,2\n", &["\"size\"", "`format`"]);
}

#[test]
fn json_paths_find_values_and_nothing_else() {
    let rows = [
        r#"{"s":"\"n\":{\"v\":99}","n":{"w":[{"v":99}],"v":-1.5e1}}"#,
        r#" { "v" : 99 , "nn" : {"v":99}, "n" : { "v" : 2 } } "#,
        r#"{"n.v":3}"#,
        r#"{"\u006e":{"v":" 1,200.5 "}}"#,
        r#"{"n":{"v":null}}"#,
    ];
    ascends("a.NDJSON", "keys = ['n.v:number']", "", &rows);
    ascends("a.jsonl.gz", "keys = ['.N.V:number']", "", &rows);
    let nulls = "{\"a\":NaN}\n\n{\"a\":\"\"}\n{}\n";
    sorts(
        "a.jsonl",
        "keys = ['a:number']",
        format!("{nulls}{{\"a\":1}}"),
        format!("{{\"a\":1}}\n{nulls}"),
    );
}

#[test]
fn json_arrays_are_indexed() {
    for key in ["t[1].x", "t.1.x"] {
        let rows = [r#"{"t":[{"x":"z"},{"x":"a"}]}"#, r#"{"t":[[],{"x":"b"}]}"#, r#"{"t":[]}"#];
        ascends("a.jsonl", &format!("keys = ['{key}']"), "", &rows);
    }
    ascends("a.jsonl", "keys = ['2:number']", "", &["[9,1]", "[1,2]"]);
}

#[test]
fn json_strings_are_ordered_by_their_text() {
    let rows = [r#"{"s":"\ta"}"#, r#"{"s":" b"}"#, r#"{"s":"null"}"#, r#"{"s":"\u00e9"}"#];
    let more = [r#"{"s":"ê"}"#, r#"{"s":"\uff21"}"#, r#"{"s":"\ud83d\ude00"}"#, r#"{"s":null}"#];
    ascends("a.jsonl", "keys = ['s']", "", &[rows, more].concat());
}

#[test]
fn bad_json_is_explained() {
    let cut = "{\"a\":2}\n{\"a\":1,\"b\n";
    fails("a.jsonl", "keys = ['a']", cut, &["line 2", "JSON", "invalid"]);
    sorts("a.jsonl", "keys = ['a']\ninvalid = 'last'", cut, cut);
    fails("a.jsonl", "keys = ['a']", "{\"a\":[1]}\n", &["[1]", "path"]);
    fails("a.jsonl", "keys = ['user.nmae']", "{\"user\":{\"name\":1}}\n", &["mean \"user.name\""]);
    let nested = |depth: usize| {
        format!("{{\"a\":1,\"b\":{}{}}}\n", "[".repeat(depth - 1), "]".repeat(depth - 1))
    };
    sorts("a.jsonl", "keys = ['a']", nested(128), nested(128));
    fails("a.jsonl", "keys = ['a']", nested(129), &["128"]);
}

#[test]
fn a_json_path_may_first_appear_after_the_head() {
    let others = past_the_head("{\"a\":1}\n");
    let rare = "{\"rare\":1}\n";
    sorts("a.jsonl", "keys = ['rare']", others.clone() + rare, rare.to_owned() + &others);
}

#[test]
fn inputs_agree_unless_a_reader_would_notice() {
    let csv = |input: &[u8]| layout("a.csv", "keys = ['n:number']", input);
    let clean = csv(b"n,name\n1.5,a\n");
    for twin in ["\u{FEFF}n,name\r\n2,é\r\n", "Title\n\"N\", name\n3,b", "n,name"] {
        assert_eq!(clean.check_compatible(&csv(twin.as_bytes())), Ok(()));
        assert_eq!(clean.codec.identity(), csv(twin.as_bytes()).codec.identity());
    }
    let differs = |one: &FileLayout, other: FileLayout, word: &str| {
        let message = one.check_compatible(&other).unwrap_err();
        assert!(message.contains(word), "{message}");
    };
    differs(&clean, csv(b"n,town\n1,a\n"), "town");
    differs(&clean, csv(b"n;name\n1;a\n"), "delimiters");
    differs(&clean, csv(&utf16("\u{FEFF}n,name\n1,a\n", u16::to_le_bytes)), "utf-16le");
    differs(&csv("n,name\n1,é\n".as_bytes()), csv(b"n,name\n1,\xE9\n"), "windows-1252");
    differs(&clean, layout("a.txt", "", "a\n"), "formats");
    differs(&clean, layout("a.csv", "keys = ['n:number:desc']", "n,name\n"), "keys");
    assert_eq!(layout("a", "", "é\r\n").check_compatible(&layout("b", "", b"\xE9\n")), Ok(()));
}

#[test]
fn codecs_that_differ_have_different_identities() {
    let manifests = [
        "",
        "keys = [1]",
        "keys = [2]",
        "keys = ['1:desc']",
        "keys = ['1:nocase']",
        "keys = [1, 2]",
        "keys = [1]\nnulls = 'first'",
        "keys = [1]\nquote = false",
        "keys = [1]\ndelimiter = ';'",
        "keys = [1]\nencoding = 'koi8-r'",
        "keys = [1]\nformat = 'lines'",
        "keys = ['1:number']",
        "keys = ['1:number']\ninvalid = 'last'",
        "keys = ['1:number']\ndecimal = ','",
        "keys = ['1:number']\nthousands = ''",
        "keys = ['1:date']",
        "format = 'lines'",
        "keys = [{ field = 1, type = 'date', zone = '+01:00' }]",
        "keys = [{ field = 1, type = 'date', pattern = '%Y' }]",
    ];
    let identity = |manifest| layout("a.csv", manifest, "1,2\n").codec.identity().to_owned();
    assert_eq!(std::collections::HashSet::from(manifests.map(identity)).len(), manifests.len());
}
