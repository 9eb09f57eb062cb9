//! Numbers, dates and nulls, and what settles how they are read.

use super::*;

const NUMBERS: &str = "keys = ['v:number']";
const DATES: &str = "keys = ['v:date']";

#[test]
fn numbers_are_read_as_spreadsheets_write_them() {
    ascends("a.csv", NUMBERS, "v,w\n", &["(7)", "-$2", "50%", " 3 ", "999.5", "\"1,200\"", "2e3"]);
    ascends(
        "a.csv",
        NUMBERS,
        "v;w\n",
        &["-0,5", "3 €", "999", "1.200", "1\u{A0}300,5", "1.234.567"],
    );
    ascends("a.csv", NUMBERS, "v;w\n", &["1.200", "9.5", "1'200.5"]);
}

#[test]
fn a_number_that_nothing_settles_is_refused() {
    let input = "v;w\n999;a\n1,250;b\n";
    fails("a.csv", NUMBERS, input, &["line 3", "1,250", "decimal = \",\""]);
    fails("a.csv", "keys = ['v:number']\ninvalid = 'last'", input, &["decimal"]);
    fails("a.csv", NUMBERS, "v;w\n999;a\n1.250;b\n", &["1.250", "decimal"]);
    fails("log", "keys = ['1:number']", "999\n1,250\n", &["1,250", "decimal"]);
    ascends("a.csv", "keys = ['v:number']\ndecimal = ','", "v;w\n", &["1,250", "999"]);
    ascends("a.csv", "keys = ['v:number']\nthousands = ','", "v;w\n", &["999", "1,250"]);
}

#[test]
fn the_dialect_settles_a_number_with_a_warning() {
    for (input, taken) in [("v,w\n\"1,250\",a\n9,b\n", "point"), ("v;w\n1,250;0,5\n9;1\n", "comma")]
    {
        let found = layout("a.csv", NUMBERS, input);
        assert!(found.warnings[0].contains(&format!("decimal {taken}")), "{:?}", found.warnings);
    }
    ascends("a.csv", NUMBERS, "v,w\n", &["999", "\"1,250\""]);
    ascends("a.csv", NUMBERS, "v;w\n", &["2,500", "10,250"]);
    ascends("a.tsv", NUMBERS, "v\tw\n", &["1.250", "999"]);
}

#[test]
fn a_value_in_the_other_style_names_the_setting() {
    fails("a.csv", NUMBERS, "v;w\n1,5\n2,5\n3.5\n", &["line 4", "3.5", "decimal = \".\""]);
}

#[test]
fn records_after_the_head_settle_a_doubt_however_they_are_fed() {
    let cases = [
        (NUMBERS, "1,250;x\n7;x\n", "0,5;x\n3.5;x\n", "decimal", serde_json::json!(",")),
        (NUMBERS, "1,250;x\n7;x\n", "3.5;x", "decimal", ".".into()),
        (
            DATES,
            "03/04/2021;x\n",
            "04/13/2021;x\n13/04/2021\n14/04/2021\n",
            "day_first",
            false.into(),
        ),
        (DATES, "01/01/2021;x\n", "02/01/2021;x\n13/01/2021;x", "day_first", true.into()),
        (DATES, ";x\n", "02/01/2021;x\n13/01/2021;x", "day_first", true.into()),
    ];
    for (manifest, row, end, fact, expected) in cases {
        let input = format!("v;w\n{}{end}", past_the_head(row));
        for step in [1, 1000, usize::MAX] {
            let found = layout_in_steps(&spec(manifest).unwrap(), "a.csv", input.as_bytes(), step);
            assert_eq!(found.unwrap().detected["keys"][0][fact], expected);
        }
    }
}

#[test]
fn a_head_without_doubts_costs_no_survey() {
    for (manifest, row, end) in
        [(NUMBERS, "7;x\n", "6,5;x\n"), (DATES, "2021-03-04;x\n", "13/01/2021;x\n")]
    {
        let rows = past_the_head(row);
        let input = format!("v;w\n{rows}{end}");
        let found =
            detect(&spec(manifest).unwrap(), "a.csv", &input.as_bytes()[..HEAD_BYTES], false);
        assert!(matches!(found, Ok(LayoutDetection::Complete(_))));
        sorts("a.csv", manifest, input, format!("v;w\n{end}{rows}"));
    }
    fails("a.csv", NUMBERS, format!("v;w\n{}1,250\n", past_the_head("7;x\n")), &["decimal"]);
}

#[test]
fn one_date_settles_the_order_of_day_and_month() {
    ascends("a.csv", DATES, "v\n", &["09/02/2021", "01/03/2021", "25/03/2021"]);
    ascends("a.csv", DATES, "v\n", &["1/3/2021", "3/25/2021", "9/2/2021"]);
    ascends("a.csv", DATES, "v\n", &["09.02.2021", "01.03.2021"]);
    fails("a.csv", DATES, "v\n13/1/2021\n14/1/2021\n1/15/2021\n", &["line 4", "day first"]);
}

#[test]
fn a_date_that_nothing_settles_is_refused_with_its_patterns() {
    let input = "v\n1/1/21 9:30 AM\n5/6/21 1:05 PM\n6/5/21 2:00 AM\n";
    fails("a.csv", DATES, input, &["line 3", "pattern = \"%d/%m/%y %I:%M %p\""]);
    let manifest = "keys = [{ field = 'v', type = 'date', pattern = '%m/%d/%y %I:%M %p' }]";
    sorts("a.csv", manifest, input, input);
    fails("a.csv", manifest, "v\n2021-01-01\n", &["2021-01-01", "%m/%d/%y"]);
}

#[test]
fn nulls_go_last_in_either_order_unless_asked() {
    let nulls = "NA,1\n,2\nn/a,3\n\nNaN,4\n  ,5\nNULL,6\n";
    let input = format!("v,w\n2,a\n{nulls}-inf,b\n");
    sorts("a.csv", NUMBERS, &input, format!("v,w\n-inf,b\n2,a\n{nulls}"));
    sorts("a.csv", "keys = ['v:number:desc']", &input, format!("v,w\n2,a\n-inf,b\n{nulls}"));
    let first = "keys = [{ field = 'v', type = 'number', order = 'desc', nulls = 'first' }]";
    sorts("a.csv", first, &input, format!("v,w\n{nulls}2,a\n-inf,b\n"));
    ascends("a.csv", "keys = ['v:nocase', 'w']", "v,w\n", &["NA,1", "null,1", "z,1", ",1", ",2"]);
}

#[test]
fn a_value_not_of_its_type_fails_or_goes_with_the_nulls() {
    let input = "v,w\n8,\"a\nb\"\nseven,c\n,d\n2,e\n";
    fails("a.csv", NUMBERS, input, &["a.csv, line 4", "\"seven\"", "\"v\"", "invalid = \"last\""]);
    let output = "v,w\n2,e\n8,\"a\nb\"\nseven,c\n,d\n";
    sorts("a.csv", "keys = ['v:number']\ninvalid = 'last'", input, output);
    for kind in ["size", "date", "month", "ip"] {
        fails(
            "a.csv",
            &format!("keys = ['v:{kind}']"),
            "v\nsoon\n",
            &["line 2", "soon", "invalid"],
        );
    }
}

#[test]
fn every_type_reaches_its_encoder() {
    let cases = [
        ("size", ["900", "2K", "1.5G"]),
        ("version", ["1.9", "1.10", "2"]),
        ("month", ["feb", "April", "DEC"]),
        ("ip", ["9.0.0.1", "10.0.0.1", "2001:db8::1"]),
        ("nocase", ["a", "B", "c"]),
        ("collate", ["a", "Ä", "b"]),
    ];
    for (kind, rows) in cases {
        ascends("a.csv", &format!("keys = ['v:{kind}']"), "v\n", &rows);
    }
    ascends(
        "a.csv",
        "keys = [{ field = 'v', type = 'collate', locale = 'sv' }]",
        "v\n",
        &["a", "z", "Ä"],
    );
}

#[test]
fn likely_mistakes_are_warned_of() {
    assert!(layout("a.csv", "keys = ['v']", "v\n10\n9\n").warnings[0].contains(":number"));
    assert!(layout("a.csv", "keys = ['v']", "v\n10\nx\n").warnings.is_empty());
    let mixed = "v\n2021-01-01 10:00\n2021-01-01 10:00Z\n";
    assert!(layout("a.csv", DATES, mixed).warnings[0].contains("`zone`"));
}

/// A row by itself is too short for the loop over tidy rows, and `try_sort` holds the two equal.
#[test]
fn tidy_rows_among_others_sort_by_their_values() {
    const NAMES: [&str; 7] =
        ["a", "Ab", " b", "b c", "é", "x\u{1}y", "a name of more than thirty-two bytes"];
    for seed in 0..32 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let [name_down, value_down, comma, crlf] = [1, 2, 4, 8].map(|bit| seed & bit != 0);
        let row = |_| {
            let name = NAMES[rng.usize(..if seed < 16 { 2 } else { NAMES.len() })];
            let thousandths =
                (rng.i64(..) >> rng.u8(10..64)) / 10i64.pow(rng.u32(..2)) * 10i64.pow(rng.u32(..4));
            let sign = if thousandths < 0 { "-" } else { "" };
            let size = thousandths.abs();
            let mut value = format!("{sign}{}.{:03}", size / 1000, size % 1000);
            if rng.bool() {
                value = value.trim_end_matches('0').trim_end_matches('.').into();
            }
            let value = value.replace('.', if comma { "," } else { "." });
            let filler = "7".repeat(rng.usize(..45));
            let text = format!("{value};{filler};{name}{}", if crlf { "\r\n" } else { "\n" });
            (name.trim(), if value_down { -thousandths } else { thousandths }, text)
        };
        let mut rows: Vec<_> = (0..400).map(row).collect();
        let file = |rows: &[(&str, i64, String)]| {
            rows.iter().fold("v;w;n\n".to_owned(), |all, row| all + &row.2)
        };
        let input = file(&rows);
        rows.sort_by(|a, b| {
            if name_down { b.0.cmp(a.0) } else { a.0.cmp(b.0) }.then(a.1.cmp(&b.1))
        });
        let [name, value] = [name_down, value_down].map(|down| if down { ":desc" } else { "" });
        let mark = if comma { ',' } else { '.' };
        let manifest = format!(
            "keys = ['n:text{name}', 'v:number{value}']\ndecimal = '{mark}'\ndelimiter = ';'"
        );
        sorts("a.csv", &manifest, input, file(&rows));
    }
}

#[test]
fn lines_of_bare_integers_sort_with_other_spellings_and_nulls() {
    for seed in 0..8 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let [descending, table] = [1, 2].map(|bit| seed & bit != 0);
        let row = |_| {
            let value = rng.i64(..) >> rng.u8(4..64);
            let text = match rng.u8(..if seed < 4 { 250 } else { 8 }) {
                0 => return (true, 0, "NA\n".to_owned()),
                1 => format!("{value:+}\n"),
                2 => format!("{value}.0\n"),
                3 => format!("{value}{}x\n", if table { ',' } else { ' ' }),
                _ => format!("{value}\n"),
            };
            (false, if descending { -value } else { value }, text)
        };
        let mut rows: Vec<_> = (0..700).map(row).collect();
        let file = |rows: &[(bool, i64, String)]| String::from_iter(rows.iter().map(|row| &*row.2));
        let input = file(&rows);
        rows.sort_by_key(|row| (row.0, row.1));
        let direction = if descending { ":desc" } else { "" };
        let (name, more) =
            if table { ("a.csv", "header = false\ndelimiter = ','") } else { ("a", "") };
        let manifest = format!("keys = ['1:number{direction}']\n{more}");
        sorts(name, &manifest, &input, file(&rows));
        fails(name, &manifest, input.clone() + "seven\n" + &input, &["line 701", "seven"]);
    }
}
