//! Keys that span fields or list their values, and what is said about dates.

use super::*;

const ACCESS_LOG: [&str; 3] = [
    "10.0.0.21 - - [26/Oct/2025:02:50:00 +0200] \"GET /a\" 200",
    "10.0.0.7 - - [26/Oct/2025:02:10:00 +0100] \"GET /b\" 200",
    "10.0.0.9 - - [26/Oct/2025:01:20:00] \"GET /c\" 200",
];
const SYSLOG: &str = "keys = [{ field = '1-3', type = 'date', pattern = '%b %e %H:%M:%S' }]";

/// Checks that there is one warning about `input`, with all of `words`, or none if there are none.
#[track_caller]
fn warns(name: &str, manifest: &str, input: &str, words: &[&str]) {
    let warnings = layout(name, manifest, input).warnings;
    assert_eq!(warnings.len(), words.len().min(1), "{warnings:?}");
    assert!(words.iter().all(|word| warnings[0].contains(word)), "{warnings:?}");
}

#[test]
fn a_key_spans_fields() {
    let log =
        ["c 2025-02-28   23:00:00 up", "b 2025-03-01\t9:59:00", "a 2025-03-01 10:00:09 up", "d"];
    ascends("log", "keys = ['2-3:date']", "", &log);
    ascends("log", "keys = ['2-']", "", &["z a", "y a b", "x a  c", "w b", "v"]);
    ascends("log", "keys = ['1-3:date']\ndelimiter = ':'", "", &["9:59:00:b", "10:00:09:a"]);
    ascends("log", SYSLOG, "", &["Mar  9 23:00:00 b", "Mar 10 01:00:00 a"]);
    let rows =
        ["x;01/03/2025;", "y;\"01/03/2025\";9:59", "z;01/03/2025; 10:00", "w;13/03/2025;0:00"];
    ascends("a.csv", "keys = ['2-3:date']", "id;day;time\n", &rows);
    fails("a.csv", "keys = ['2-4']", "a,b,c\n1,2,3\n", &["no column 4"]);
    fails("log", "keys = ['1-2:date']", "2025-03-01 soon\n", &["line 1", "2025-03-01 soon"]);
}

#[test]
fn a_span_is_read_in_any_encoding() {
    let file = |rows: &str| utf16(&format!("\u{FEFF}{rows}"), u16::to_le_bytes);
    let input = file("é 2025-03-01 10:00\r\nü 2025-03-01 9:59");
    sorts("log", "keys = ['2-3:date']", input, file("ü 2025-03-01 9:59\r\né 2025-03-01 10:00\r\n"));
}

#[test]
fn a_column_that_is_called_like_a_span_wins() {
    ascends("a.csv", "keys = ['2-3:number']", "2-3,b,c\n", &["9,9,9", "10,1,1"]);
    ascends("a.csv", "keys = ['2-3']", "2-3,b,c\n", &["a,z,z", "b,y,y"]);
    ascends("a.jsonl", "keys = ['2-3']", "", &[r#"{"2-3":"a"}"#, r#"{"2-3":"b"}"#]);
    ascends("a.csv", "keys = ['2-3']\nheader = false", "", &["9-9,a,a", "2-3,a,b"]);
}

#[test]
fn a_date_in_a_log_takes_in_the_zone_after_it() {
    ascends("access.log", "keys = ['4:date']", "", &ACCESS_LOG);
    ascends("access.log", "keys = ['4-5:date']", "", &ACCESS_LOG[..2]);
    let with_pattern = "keys = [{ field = 4, type = 'date', pattern = '[%d/%b/%Y:%H:%M:%S %z]' }]";
    ascends("access.log", with_pattern, "", &ACCESS_LOG[..2]);
    let log = ["2025-10-26 02:50:00 +0200 a", "2025-10-26 02:10:00 CET b"];
    ascends("log", "keys = ['1-2:date']", "", &log);
    warns("access.log", "keys = ['4:date']", &ACCESS_LOG[..2].join("\n"), &[]);
}

#[test]
fn an_amount_after_a_date_is_no_zone() {
    let ledger =
        ["2025-10-26T02:10:00 -0500", "2025-10-26T02:50:00 +1200", "2025-10-26T03:00:00 +17"];
    ascends("log", "keys = ['1:date']", "", &ledger);
}

#[test]
fn a_date_that_takes_in_its_zone_has_another_identity_than_the_released_key() {
    let identity = |spec: &SortSpec| {
        let layout = layout_in_steps(spec, "log", ACCESS_LOG.join("\n").as_bytes(), 4096);
        layout.unwrap().codec.identity().to_owned()
    };
    let mut spec = spec("keys = ['4:date']").unwrap();
    assert_eq!(identity(&spec), "text/1 unmarked end10 blanks #3-3+zone=date(any,,0:)");
    spec.dates_take_next_zone = false;
    assert_eq!(identity(&spec), "text/1 unmarked end10 blanks #3=date(any,,0:)");
}

#[test]
fn a_date_key_that_leaves_out_a_time_or_a_zone_is_warned_of() {
    let log = "web 2025-03-01 10:00:09 up\ndb 2025-03-01 9:59:00 up\n";
    warns("log", "keys = ['2:date']", log, &["time", "10:00:09", "\"2-3:date\""]);
    warns("log", "keys = ['2-3:date']", log, &[]);
    warns("log", "keys = ['2:date', '3:date']", log, &[]);
    warns("log", "keys = ['1:date']", "2025-03-01T10:00:09 0:12\n", &[]);
    warns("a.csv", "keys = ['day:date']", "day,at\n2025-03-01,9:59\n", &["time", "\"1-2:date\""]);
    let table = "at,zone\n2025-03-01 9:59,+0100\n";
    warns("a.csv", "keys = ['at:date']", table, &["zone", "\"1-2:date\""]);
    let no_zone = "keys = [{ field = 4, type = 'date', pattern = '[%d/%b/%Y:%H:%M:%S' }]";
    warns("log", no_zone, &ACCESS_LOG[..2].join("\n"), &["zone", "\"4-5:date\"", "pattern"]);
}

#[test]
fn dates_with_no_year_are_warned_of_where_they_cross_a_new_year() {
    let log = |months: &[&str]| -> String {
        months.iter().map(|month| past_the_head(&format!("{month}  1 00:00:03 up\n"))).collect()
    };
    warns("syslog", SYSLOG, &log(&["Jul", "Dec", "Jan"]), &["year", "Dec 1", "Jan 1"]);
    warns("syslog", SYSLOG, &log(&["Feb", "Nov"]), &["year"]);
    warns("syslog", SYSLOG, &log(&["Jan", "Apr", "Aug", "Dec"]), &[]);
    let year_in_the_head = format!("Jan 1 0:00:00\nJun 1 0:00:00\n{}", log(&["Dec"]));
    warns("syslog", SYSLOG, &year_in_the_head, &[]);
    warns("log", "keys = ['1:date']", "2024-12-31\n2025-01-01\n", &[]);
}

#[test]
fn values_give_a_listed_order() {
    let levels = "keys = [{ field = 'level', values = ['high', 'NA', 'low'] }]";
    ascends("a.csv", levels, "task,level\n", &["b,high", "d,NA", "a, low ", "c,"]);
    ascends("a.jsonl", levels, "", &[r#"{"level":"high"}"#, r#"{"level":"low"}"#, "{}"]);
    fails(
        "a.csv",
        levels,
        "level\nlow\nlow\nHIGH\n",
        &["line 4", "\"HIGH\"", "\"high\"", "`values`"],
    );
    ascends("a.csv", &format!("{levels}\ninvalid = 'last'"), "level\n", &["high", "low", "urgent"]);
    let any_case =
        "keys = [{ field = 1, type = 'nocase', values = ['é', 'B', 7], order = 'desc' }]";
    ascends("log", any_case, "", &["7", "b", "É"]);

    let names: Vec<_> = (0..600).rev().map(|number| format!("c{number}")).collect();
    let rows: Vec<_> = names.iter().map(String::as_str).collect();
    ascends("log", &format!("keys = [{{ field = 1, values = {names:?} }}]"), "", &rows);
}

#[test]
fn another_list_is_another_order() {
    let identity = |values: &str| {
        let manifest = format!("keys = [{{ field = 1, values = {values} }}]");
        layout("log", &manifest, "").codec.identity().to_owned()
    };
    assert_ne!(identity("['a', 'b']"), identity("['b', 'a']"));
    assert_ne!(identity("['ab', 'c']"), identity("['a', 'bc']"));
}

#[test]
fn a_list_that_gives_no_order_is_refused() {
    for (settings, word) in [
        ("values = []", "empty"),
        ("values = ['a', '']", "nulls"),
        ("values = ['a', 'b', 'a']", "twice"),
        ("values = ['a', 'A'], type = 'nocase'", "twice"),
        ("values = ['1'], type = 'number'", "needs type"),
        ("values = [true]", "strings"),
    ] {
        fails("log", &format!("keys = [{{ field = 1, {settings} }}]"), "", &["line 1", word]);
    }
}
