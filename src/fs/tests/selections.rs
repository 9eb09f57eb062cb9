//! Selections against a plain model: the rows are sorted and filtered by their values.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use super::harness::{MountEnding, TestFilesystem};
use super::{FailureContext, KIB, assert_same, errno};
use crate::testing::SeededRng;

const BUDGET: usize = 1024 * KIB;
const HEADER: &str = "city,amount,note\n";
const KEYS: &str = "keys = ['city', 'amount:number:desc']\n";

/// The keys of a row, in a form whose order is the view's.
type RowKeys = (String, i64);

#[derive(Clone)]
struct SampleSale {
    keys: RowKeys,
    text: String,
}

/// A city of 1 to 4 letters. Short ones are very common, and long ones rare.
fn city(random: &mut SeededRng) -> String {
    (0..=random.below(4)).map(|_| char::from(b'a' + random.below(6) as u8)).collect()
}

fn sales(random: &mut SeededRng, count: usize) -> Vec<SampleSale> {
    let sale = |index: usize| {
        let city = city(random);
        let amount = random.below(40) as i64 - 10;
        let text = format!("{city},{amount}.0,{index:0>width$}\n", width = random.below(300));
        SampleSale { keys: (city, -amount), text }
    };
    (0..count).map(sale).collect()
}

fn table<'a>(header: &str, rows: impl IntoIterator<Item = &'a SampleSale>) -> Vec<u8> {
    rows.into_iter().fold(header.to_owned(), |text, row| text + &row.text).into()
}

/// One or two values, with the least and the greatest keys that begin so.
fn values(random: &mut SeededRng) -> (String, [RowKeys; 2]) {
    let city = city(random);
    if random.below(2) == 0 {
        return (city.clone(), [(city.clone(), i64::MIN), (city, i64::MAX)]);
    }
    let amount = random.below(40) as i64 - 10;
    (format!("{city},{amount}"), [(city.clone(), -amount), (city, -amount)])
}

/// A selector, and the keys that it stands for.
fn selector(random: &mut SeededRng) -> (String, (Bound<RowKeys>, Bound<RowKeys>)) {
    let (from, [first, last]) = values(random);
    let (to, [before, end]) = values(random);
    match random.below(7) {
        0 => (format!("{from}..{to}"), (Included(first), Excluded(before))),
        1 => (format!("{from}..={to}"), (Included(first), Included(end))),
        2 => (format!("..{to}"), (Unbounded, Excluded(before))),
        3 => (format!("{from}.."), (Included(first), Unbounded)),
        4 => {
            let city = first.0;
            let after = (format!("{city}z"), 0);
            (format!("^{city}"), (Included((city, i64::MIN)), Excluded(after)))
        }
        _ => (from, (Included(first), Included(last))),
    }
}

/// Checks random selections and all parts of `view`, whose rows are `rows`.
fn check_view(rig: &TestFilesystem, view: &str, header: &str, rows: &[SampleSale]) {
    let random = &mut SeededRng(rows.len() as u64);
    assert_same(&rig.read(view).unwrap(), &table(header, rows), view);
    for _ in 0..25 {
        let (selector, keys) = selector(random);
        let path = format!("{view}@{selector}");
        let _context = FailureContext(path.clone());
        let expected = table(header, rows.iter().filter(|row| keys.contains(&row.keys)));
        let file = rig.open(&path).unwrap();
        let offset = random.below(expected.len());
        let middle = &expected[offset..expected.len().min(offset + 5000)];
        assert_same(&file.read(offset, 5000).unwrap(), middle, "a read in the middle");
        assert_same(&file.read_all().unwrap(), &expected, "a whole read");
    }

    let starts = rows.iter().scan(0, |offset, row| {
        *offset += row.text.len();
        Some(*offset - row.text.len())
    });
    let starts = Vec::from_iter(starts);
    let bytes = table("", rows).len();
    let first_row_after = |parts: usize| {
        let holder = starts.partition_point(|&start| start <= bytes * parts / 5) - 1;
        if parts == 5 {
            rows.len()
        } else {
            rows.partition_point(|row| row.keys < rows[holder].keys)
        }
    };
    for part in 1..=5 {
        let path = format!("{view}@@{part}of5");
        let expected = table(header, &rows[first_row_after(part - 1)..first_row_after(part)]);
        assert_same(&rig.read(&path).unwrap(), &expected, &path);
    }
}

/// A filesystem with the input `a.csv`, which is twice the budget, and its rows in order.
fn spilled_sales(settings: &str) -> (TestFilesystem, Vec<SampleSale>) {
    let mut rows = sales(&mut SeededRng(17), 13_000);
    let rig = TestFilesystem::new(BUDGET);
    rig.put("a.csv.sortfs.toml", format!("{KEYS}{settings}")).unwrap();
    rig.put("a.csv", table(HEADER, &rows)).unwrap();
    rows.sort_by(|left, right| left.keys.cmp(&right.keys));
    (rig, rows)
}

#[test]
fn selections_from_runs_on_disk_match_the_model() {
    let (rig, rows) = spilled_sales("");
    check_view(&rig, "sorted/a.csv", HEADER, &rows);
    let of_b = table(HEADER, rows.iter().filter(|row| row.keys.0.starts_with('b')));
    assert_eq!(rig.size("sorted/a.csv@b..c").unwrap(), of_b.len());
    let status = rig.status("a.csv");
    assert!(status["passes"].as_u64() >= Some(2) && status["runs"].as_u64() > Some(2), "{status}");
}

#[test]
fn selections_from_a_linked_file_in_order_match_the_model() {
    let (rig, rows) = spilled_sales("");
    std::fs::write(rig.path("in-order.csv"), table(HEADER, &rows)).unwrap();
    let (root, name) = rig.place("b.csv").unwrap();
    rig.fs().make_link(super::harness::caller(), root, name, &rig.path("in-order.csv")).unwrap();
    rig.put("b.csv.sortfs.toml", KEYS).unwrap();
    check_view(&rig, "sorted/b.csv", HEADER, &rows);
}

#[test]
fn selections_end_at_the_limit() {
    let (rig, rows) = spilled_sales("limit = 5000");
    check_view(&rig, "sorted/a.csv", HEADER, &rows[..5000]);
}

#[test]
fn selections_hold_only_the_rows_that_stand_for_groups() {
    let (rig, rows) = spilled_sales("unique = 'last'\ngroup_keys = 1");
    let cities = rows.chunk_by(|left, right| left.keys.0 == right.keys.0);
    let kept = Vec::from_iter(cities.map(|city| city[city.len() - 1].clone()));
    check_view(&rig, "sorted/a.csv", HEADER, &kept);
}

#[test]
fn selections_hold_whole_counts() {
    let (rig, rows) = spilled_sales("");
    rig.put("n.csv.sortfs.toml", format!("{KEYS}inputs = ['a.csv']\ncount = true")).unwrap();
    let counted = rows.chunk_by(|left, right| left.keys == right.keys).map(|group| SampleSale {
        keys: group[0].keys.clone(),
        text: format!("{},{}", group.len(), group[0].text),
    });
    check_view(&rig, "sorted/n.csv", &format!("count,{HEADER}"), &Vec::from_iter(counted));
}

#[test]
fn keys_that_are_longer_than_fences_are_found() {
    let line = |number: usize| format!("{}{number:04}\n", "x".repeat(600));
    let rig = TestFilesystem::new(BUDGET);
    rig.put("a", String::from_iter((0..3000).map(|index| line(index * 7 % 3000)))).unwrap();
    for part in 0..6 {
        let expected = String::from_iter((part * 500..(part + 1) * 500).map(line));
        let path = format!("sorted/a@@{}of6", part + 1);
        assert_same(&rig.read(&path).unwrap(), expected.as_bytes(), &path);
    }
}

#[test]
fn a_selection_reads_its_own_blocks_and_no_others() {
    let (mut rig, rows) = spilled_sales("");
    rig.remount(MountEnding::Unmount);
    drop(rig.open("sorted/a.csv").unwrap());
    let status = rig.status("a.csv");
    let number = |value: &serde_json::Value| value.as_u64().unwrap();
    let one_block_of_each = number(&status["runs"]) * number(&status["plan"]["block_bytes"]);
    let read_so_far = || number(&rig.status(".mount")["stripes"][0]["bytes_read"]);
    let cost_of = |selector: &str| {
        let before = read_so_far();
        let bytes = rig.read(&format!("sorted/a.csv@{selector}")).unwrap().len() as u64;
        assert!(bytes > HEADER.len() as u64);
        (bytes, read_so_far() - before)
    };
    let rare =
        rows.iter().find(|row| row.keys.0.len() == 4 && row.keys.0.starts_with('c')).unwrap();
    let (_, look_up) = cost_of(&rare.keys.0);
    assert!(
        look_up > 0 && look_up <= one_block_of_each * 3 / 2,
        "{look_up} of {one_block_of_each}"
    );
    let (bytes, range) = cost_of("b..d");
    assert!(range <= bytes + 4 * one_block_of_each, "{range} for {bytes}");
}

#[test]
fn parts_that_take_turns_stay_right_when_their_view_is_merged_down() {
    let (rig, rows) = spilled_sales("");
    let open = |part| rig.open(&format!("sorted/a.csv@@{part}of8")).unwrap();
    let files = Vec::from_iter((1..=8).map(open));
    let mut parts = vec![Vec::new(); files.len()];
    for _ in 0..5 {
        for (file, part) in files.iter().zip(&mut parts) {
            part.extend(file.read(part.len(), 128 * KIB).unwrap());
        }
    }
    let records = parts.iter().flat_map(|part| &part[HEADER.len()..]).copied();
    assert_same(&Vec::from_iter(records), &table("", &rows), "the parts together");
}

/// Checks what each selector finds in the file `name`. Lines are given with `|` for their ends.
#[track_caller]
fn check_cases(name: &str, manifest: &str, input: &str, cases: &[(&str, &str)]) {
    let rig = TestFilesystem::new(BUDGET);
    rig.put("sortfs.toml", manifest).unwrap();
    rig.put(name, input.replace('|', "\n")).unwrap();
    for (selector, expected) in cases {
        let _context = FailureContext(format!("@{selector} under {manifest}"));
        let selection = format!("{name}@{selector}");
        let found = rig.read(&format!("sorted/{selection}"));
        let Some(reason) = expected.strip_prefix("EINVAL ") else {
            assert_eq!(String::from_utf8(found.unwrap()).unwrap().replace('\n', "|"), *expected);
            continue;
        };
        assert_eq!(errno(found), Some(libc::EINVAL));
        let status = rig.status(&selection);
        assert_eq!(status["state"], "failed");
        assert!(status["error"].as_str().unwrap().contains(reason), "{status}");
        assert_eq!(rig.status(name)["selection_error"], status["error"]);
        assert_eq!(rig.status(name)["state"], "ready");
    }
}

#[test]
fn lines_are_found_whole_and_with_escapes() {
    check_cases(
        "a",
        "",
        "a,b|car|cart|a/b|1..2|x@y.z|@|100%||a.sortfs.toml|",
        &[
            ("car", "car|"),
            ("^car", "car|cart|"),
            ("a%2Cb", "a,b|"),
            ("^a,", "a,b|"),
            ("a%2fb", "a/b|"),
            ("1%2E%2E2", "1..2|"),
            ("x@y.z", "x@y.z|"),
            ("%40", "@|"),
            ("100%25", "100%|"),
            ("", "|"),
            ("a.sortfs.toml", "a.sortfs.toml|"),
            ("car..=car", "car|"),
            ("z..a", ""),
            ("a,b", "EINVAL has one key"),
            ("100%", "EINVAL %25"),
            ("1...2", "EINVAL one `..`"),
            ("1..=", "EINVAL needs a value"),
            ("@0of8", "EINVAL names no part"),
            ("@9of8", "EINVAL names no part"),
        ],
    );
    check_cases("a", "", "b\r|a\r|ab\r|", &[("a", "a\r|"), ("^a", "a\r|ab\r|")]);
    check_cases("a", "", "", &[("a", ""), ("@2of3", "")]);
}

#[test]
fn values_are_read_by_the_types_of_their_keys() {
    let key = |key: &str, input, cases: &[_]| {
        check_cases("a.csv", &format!("keys = [{key}]"), input, cases)
    };
    key(
        "'k:number'",
        "k,v|9.50,a|,b|1e1,c|-1,d|",
        &[
            ("9.5", "k,v|9.50,a|"),
            ("0..=10", "k,v|9.50,a|1e1,c|"),
            ("10..", "k,v|1e1,c|,b|"),
            ("", "k,v|,b|"),
            ("lots", "EINVAL \"lots\" is not of the type number"),
            ("^9", "EINVAL sorted as number"),
        ],
    );
    key("'k:number'", "k;v|9,50;a|1,25;b|", &[("9%2C5", "k;v|9,50;a|"), ("9.5", "k;v|9,50;a|")]);
    key(
        "'k:nocase:desc'",
        "k|Car|cart|DOG|Bus|",
        &[("^CAR", "k|cart|Car|"), ("dog..car", "k|DOG|cart|")],
    );
    key(
        "{ field = 'k', type = 'date', pattern = '%d.%m.%Y' }",
        "k|02.03.2025|01.04.2025|",
        &[("02.03.2025", "k|02.03.2025|"), ("2025-04-01..", "k|01.04.2025|")],
    );
    key(
        "{ field = 'k', values = ['high', 'mid', 'low'] }",
        "k|low|high|mid|",
        &[("..=mid", "k|high|mid|"), ("none", "EINVAL not among the `values`")],
    );
    key("'k:collate'", "k|Öl|Ofen|Zoo|", &[("o..p", "k|Ofen|Öl|"), ("^O", "EINVAL language")]);
    check_cases(
        "a.csv",
        "header = true",
        "x,y,z|a,,1|a,b,2|a|ab,,|,,3|",
        &[
            ("a", "x,y,z|a,b,2|a,,1|a|"),
            ("a,", "x,y,z|a,,1|a|"),
            (",,3", "x,y,z|,,3|"),
            ("^ab", "x,y,z|ab,,|"),
        ],
    );
}

#[test]
fn values_are_read_by_gnu_options() {
    let options = |options: &str, input, cases: &[_]| {
        check_cases("a", &format!("options = '{options}'"), input, cases)
    };
    options(
        "-n",
        "10|9|09|x|9.0 b|",
        &[("9", "09|9|9.0 b|"), ("..9", "x|"), ("x", "EINVAL not a number")],
    );
    options("-rn", "10|9|8|", &[("10..8", "10|9|")]);
    options("-r", "a|ab|b|", &[("a", "a|"), ("^a", "ab|a|")]);
    options(
        "-k2,2 -k1,1nr",
        "1 b|2 b|3 a|4 ba|",
        &[("b", "2 b|1 b|"), ("b,1", "1 b|"), ("^b", "2 b|1 b|4 ba|")],
    );
    options(
        "-t: -k2,2f",
        "1:a|2:A|3:a|4:b|",
        &[("A", "1:a|2:A|3:a|"), ("@1of2", ""), ("@2of2", "1:a|2:A|3:a|4:b|")],
    );
    options("-h", "2K|1M|3|", &[("1K..", "2K|1M|"), ("1X", "EINVAL not a size")]);
    options("-M", "Feb|jan|", &[("JAN", "jan|"), ("Foo", "EINVAL not a month")]);
    options("-g", "1e2|5|", &[("100", "1e2|"), ("x", "EINVAL not a number")]);
    options("-V", "1.10|1.9|", &[("1.9..1.10", "1.9|")]);
    options("-R", "a|b|a|", &[("a", "a|a|"), ("a..b", "EINVAL shuffled")]);
}

#[test]
fn binary_keys_take_decimal_values() {
    let fixed = |keys: &str, cases: &[_]| {
        let manifest = format!("format = 'fixed'\nrecord_size = 3\nkeys = [{keys}]");
        check_cases("a", &manifest, "\x01\0a\0\x01b\x02\0\x1c", cases)
    };
    fixed(
        "{ offset = 0, type = 'u16le' }",
        &[("256", "\0\x01b"), ("..=2", "\x01\0a\x02\0\x1c"), ("65536", "EINVAL u16le")],
    );
    fixed("{ offset = 0, type = 'i16be', order = 'desc' }", &[("256..-5", "\x01\0a\0\x01b")]);
    fixed(
        "{ offset = 0, length = 2, type = 'bytes' }",
        &[("%01%00", "\x01\0a"), ("^%00", "\0\x01b")],
    );
    fixed("{ offset = 2, length = 1, type = 'ebcdic' }", &[("%2F", "\x01\0a")]);
    let packed =
        "format = 'fixed'\nrecord_size = 2\nkeys = [{ offset = 0, length = 2, type = 'packed' }]";
    check_cases("a", packed, "\x01\x2c\x01\x2d", &[("-12", "\x01\x2d"), ("12", "\x01\x2c")]);
}

#[test]
fn a_selection_has_the_shape_of_its_view() {
    let json = r#"{"u":{"n":2}}|{"u":{"n":"1"}}|{}|"#;
    check_cases(
        "a.jsonl",
        "keys = ['u.n:number']",
        json,
        &[("1", r#"{"u":{"n":"1"}}|"#), ("", "{}|")],
    );
    check_cases(
        "a.json",
        "keys = ['n:number']",
        r#"[{"n":3},{"n":1},{"n":2}]|"#,
        &[("..3", r#"[{"n":1},{"n":2}]|"#), ("3", r#"[{"n":3}]|"#), ("4", "[]|")],
    );
    for settings in ["", "unique = true"] {
        let manifest = format!("comment = '#'\nfooter = 1\n{settings}");
        check_cases(
            "a",
            &manifest,
            "#top|b||#within|a|total|",
            &[("..b", "#top||a|"), ("", "#top||"), ("@1of1", "#top||a|b|")],
        );
    }
    check_cases("a", "record_start = '^>'\nkeys = ['1']", ">b|1|2|>a|3|", &[(">b", ">b|1|2|")]);
}

#[test]
fn a_long_selection_from_a_json_array_is_an_array() {
    let array = |numbers: &mut dyn Iterator<Item = usize>| {
        format!("[\n{}\n]\n", Vec::from_iter(numbers.map(|n| format!("{{\"n\":{n}}}"))).join(",\n"))
    };
    for settings in ["", "unique = true"] {
        let rig = TestFilesystem::new(BUDGET);
        rig.put("sortfs.toml", format!("keys = ['n:number']\n{settings}")).unwrap();
        rig.put("a.json", array(&mut (0..3000).rev())).unwrap();
        for (selector, mut numbers) in [("5..2000", 5..2000), ("1000..", 1000..3000)] {
            let found = rig.read(&format!("sorted/a.json@{selector}")).unwrap();
            assert_same(&found, array(&mut numbers).as_bytes(), selector);
        }
    }
}
