//! Random input: no panic, no lost byte, and agreement with plain models.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::TestRunner;

use super::*;
use crate::record::cells::{CellScanner, CellSeparator, TextWindow};
use crate::record::json::{self, JsonValue};
use crate::record::{LineEnd, TextEncoding, TextFraming};

#[rustfmt::skip]
const PIECES: &[&[u8]] = &[
    b"\"", b"\"", b",", b",", b";", b"\t", b"\n", b"\n", b"\r\n", b"\r", b" ", b"a", b"b", b"1",
    b"234", b"2024", b".", b"/", b"-", b":", b"{", b"}", b"[", b"]", b"{\"a\":", b"}\n", b"\\",
    b"\\ud83d", b"\0", b"\x01", b"\xFF", b"\xFF\xFE", b"\xEF\xBB\xBF", b"\xC3\xA9", b"sep=", b"# ",
    b"NA", b"\n\0", b"\"\0",
];

#[rustfmt::skip]
const KEYS: &[&str] = &[
    "", "'a'", "'a.b:number', 'a[1]'", "2, '1:desc'", "'1:number'", "'2:size:desc'", "'1:date'",
    "'1:ip', '2:month'", "'1:version', ':nocase'", "{ offset = 1, length = 2 }",
    "{ offset = 1, type = 'packed' }, { type = 'i16be' }", "{ type = 'date', pattern = '%Y/%j' }",
];

#[rustfmt::skip]
const SETTINGS: &[&str] = &[
    "", "", "header = true", "header = 2", "header = false", "quote = false", "delimiter = ' '",
    "encoding = 'utf-16be'", "encoding = 'gbk'", "encoding = 'utf-8'", "record_size = 3",
    "prefix = 'u8'", "comment = ['#', 'a']", "record_start = '^[a1]'", "record_lines = 2",
    "footer = 1", "format = 'json'", "record_start = 'b$'\ncomment = '#'",
];

const CELL: &str = r#""?[ a1]?[-a-c0-9.,\x00\x01é]{0,34}[ 1]?"?|"[a-c,]{0,9}"|-?[0-9.]{1,9}"#;

fn bytes() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![4 => vec(select(PIECES), 0..60).prop_map(|p| p.concat()), 1 => vec(any::<u8>(), 0..80)]
}

/// The end and the cells of each whole record, read a byte at a time.
fn csv_model(data: &[u8]) -> Vec<(usize, Vec<Vec<u8>>)> {
    #[derive(Clone, Copy)]
    enum State {
        Start,
        Bare,
        Quoted,
        Closed,
    }
    let mut records = vec![];
    let mut cells = vec![];
    let mut cell = vec![];
    let mut state = State::Start;
    for (at, &byte) in data.iter().enumerate() {
        state = match (state, byte) {
            (State::Quoted, b'"') => State::Closed,
            (State::Start, b'"') => {
                cell.clear();
                State::Quoted
            }
            (State::Quoted, _) | (State::Closed, b'"') => {
                cell.push(byte);
                State::Quoted
            }
            (_, b',' | b'\n') => {
                cells.push(std::mem::take(&mut cell));
                if byte == b'\n' {
                    records.push((at + 1, std::mem::take(&mut cells)));
                }
                State::Start
            }
            _ => {
                cell.push(byte);
                if matches!((state, byte), (State::Start, b' ')) {
                    State::Start
                } else {
                    State::Bare
                }
            }
        };
    }
    records
}

fn json_value() -> impl Strategy<Value = serde_json::Value> {
    let leaf = prop_oneof![
        Just(serde_json::Value::Null),
        any::<i32>().prop_map(Into::into),
        "[a\"\\\\{}\\[\\],:\n\u{1}é😀]{0,20}".prop_map(Into::into),
    ];
    leaf.prop_recursive(3, 24, 4, |inner| {
        let members = vec((select(&["a", "b", "ab", "\"", ""][..]), inner.clone()), 0..4);
        prop_oneof![
            3 => members.prop_map(serde_json::Value::from_iter),
            1 => vec(inner, 0..3).prop_map(Into::into),
        ]
    })
}

/// Checks that a sort which succeeds has kept every byte. Returns whether it succeeded.
fn sorts_whole(name: &str, manifest: &str, input: &[u8]) -> bool {
    let Ok(output) = try_sort(name, manifest, input) else { return false };
    let count = |data: &[u8], byte| data.iter().filter(|&&other| other == byte).count();
    // The last element of an array may have had a comma, or one with other blanks.
    let is_array = layout(name, manifest, input).codec.identity().starts_with("json-array");
    let may_go = |byte: u8| is_array && (b",\0".contains(&byte) || byte.is_ascii_whitespace());
    assert!(input.iter().all(|&byte| may_go(byte) || count(&output, byte) >= count(input, byte)));
    assert!(is_array || output.len() <= input.len() + 4);
    true
}

/// Checks that where a buffer is cut changes no record's end. Returns whether there was a layout.
fn frames_alike_when_cut(name: &str, manifest: &str, input: &[u8]) -> bool {
    let spec = spec(manifest).unwrap();
    let Ok(LayoutDetection::Complete(layout)) = detect(&spec, name, input, false) else {
        return false;
    };
    let data = &input[layout.records_offset..];
    let all = ends(&*layout.codec, data);
    let looks_ahead = spec.structures_rows() || layout.codec.identity().starts_with("json-array");
    layout.codec.oversized_fault(data, 1);
    for cut in 0..=data.len() {
        let found = ends(&*layout.codec, &data[..cut]);
        let before_cut = &all[..all.partition_point(|&end| end as usize <= cut)];
        assert!(if looks_ahead { before_cut.starts_with(&found) } else { before_cut == found });
        let whole = layout.codec.whole_records_len(&data[..cut]) as u32;
        if spec.footer_rows == 0 {
            assert_eq!(whole, *found.last().unwrap_or(&0));
        } else {
            assert!(whole == 0 || found.contains(&whole));
        }
    }
    true
}

#[test]
fn any_bytes_are_sorted_whole_or_refused() {
    const CASES: u32 = 4000;
    let names = select(&["a", "a.csv", "a.tsv", "a.jsonl", "a.json"][..]);
    let cases = (bytes(), names, select(KEYS), select(SETTINGS), select(&["error", "last"][..]));
    let sorted = std::cell::Cell::new(0);
    let framed = std::cell::Cell::new(0);
    let mut runner = TestRunner::new(ProptestConfig::with_cases(CASES));
    let outcome = runner.run(&cases, |(input, name, keys, setting, invalid)| {
        let manifest = format!("keys = [{keys}]\n{setting}\ninvalid = '{invalid}'");
        if spec(&manifest).is_ok() {
            sorted.set(sorted.get() + u32::from(sorts_whole(name, &manifest, &input)));
            framed.set(framed.get() + u32::from(frames_alike_when_cut(name, &manifest, &input)));
        }
        Ok(())
    });
    outcome.unwrap();
    assert!(sorted.get() > CASES / 4 && framed.get() > CASES / 4, "{sorted:?}, {framed:?}");
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, ..ProptestConfig::default() })]

    #[test]
    fn csv_is_framed_and_split_as_by_a_state_machine(
        data in vec(select(&b"\"\",, \naaaaaa"[..]), 0..300),
        room in 1..20usize,
    ) {
        let model = csv_model(&data);
        for encoding in [TextEncoding::Unmarked, TextEncoding::Utf16Le, TextEncoding::Utf16Be] {
            let framing = TextFraming { encoding, line_end: LineEnd::Lf, quoted_after: Some(b',') };
            let expected: Vec<_> =
                model.iter().map(|(end, _)| (end * encoding.unit_bytes()) as u32).collect();
            let (saved, mut ends) = (encoding.encode_ascii(&data), vec![0; room]);
            let count = framing.frame(&saved, &mut ends);
            prop_assert_eq!(&ends[..count], &expected[..room.min(expected.len())]);
            prop_assert_eq!(framing.whole_records_len(&saved) as u32, *expected.last().unwrap_or(&0));
        }
        let mut start = 0;
        for (end, expected) in model {
            let cells = CellScanner::new(
                TextWindow { window: &data[start..], len: end - start - 1 },
                CellSeparator::Quoted(b','),
            );
            let cells: Vec<_> =
                cells.map(|cell| cell.text(&mut Vec::new()).text().to_vec()).collect();
            prop_assert_eq!(cells, expected);
            start = end;
        }
    }

    #[test]
    fn a_key_is_the_same_whatever_follows_its_record(
        cells in vec(CELL, 1..30),
        keys in select(&["", "2, '1:desc'", "'3:number:desc', 1, '2:number'"][..]),
    ) {
        let input =
            cells.chunks(3).fold("a,b,c\n".to_owned(), |all, row| all + &row.join(",") + "\n");
        let manifest = format!(
            "keys = [{keys}]\ninvalid = 'last'\ndecimal = '.'\nheader = 1\ndelimiter = ','"
        );
        // The driver compares each key with that of its record alone, which takes the long way.
        match try_sort("a.csv", &manifest, input.as_bytes()) {
            Ok(output) => prop_assert_eq!(output.len(), input.len()),
            Err(error) => prop_assert!(error.to_string().contains("quote = false"), "{error}"),
        }
    }

    #[test]
    fn json_paths_find_what_a_full_parser_finds(
        (a, b) in (json_value(), json_value()),
        path in select(&["a", "b", "a.b", "b.a", "b.ab.a", "b.1", "a.0.b"][..]),
        spaced: bool,
    ) {
        let record = serde_json::json!({ "a": a, "b": b });
        let text = if spaced { format!("{record:#}") } else { record.to_string() };
        let mut buffer = Vec::new();
        let found = json::find(TextWindow::new(text.as_bytes()), path.as_bytes(), &mut buffer).unwrap();
        let found = found.map(|found| match found {
            JsonValue::Nothing => serde_json::Value::Null,
            JsonValue::String(text) => str::from_utf8(text.text()).unwrap().into(),
            JsonValue::Literal(text) | JsonValue::Nested(text) => serde_json::from_slice(text).unwrap(),
        });
        prop_assert_eq!(found.as_ref(), record.pointer(&format!("/{}", path.replace('.', "/"))));
    }

    #[test]
    fn text_keys_and_nulls_order_as_a_comparator_does(
        mut rows in vec(prop::array::uniform2(vec(select(&b"\0\x01a\xFF"[..]), 0..3)), 0..12),
        descending: bool,
        nulls_first: bool,
    ) {
        let file = |rows: &[[Vec<u8>; 2]]| -> Vec<u8> {
            rows.iter().flat_map(|[a, b]| [b"x,", &a[..], b",", b, b"\n"].concat()).collect()
        };
        let input = file(&rows);
        let compare = |a: &Vec<u8>, b: &Vec<u8>| {
            let nulls = (a.is_empty() != nulls_first).cmp(&(b.is_empty() != nulls_first));
            nulls.then(if descending { b.cmp(a) } else { a.cmp(b) })
        };
        rows.sort_by(|x, y| compare(&x[0], &y[0]).then(compare(&x[1], &y[1])));
        let order = if descending { "desc" } else { "asc" };
        let nulls = if nulls_first { "first" } else { "last" };
        let manifest = format!(
            "keys = ['2:{order}', '3:{order}']\nnulls = '{nulls}'\n\
             header = false\nencoding = 'utf-8'"
        );
        sorts("a.csv", &manifest, input, file(&rows));
    }
}
