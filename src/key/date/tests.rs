//! Dates against `jiff`'s own instants and formatting.

use jiff::fmt::strtime;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;

fn key(dates: &DateFormat, value: &str) -> Result<Vec<u8>, ValueError> {
    let mut key = Vec::new();
    dates.encode(value.as_bytes(), &mut key).map(|()| key)
}

#[track_caller]
fn same(dates: &DateFormat, instant: &str, spellings: &[&str]) {
    let expected = key(&DateFormat::default(), instant).unwrap();
    for spelling in spellings {
        assert_eq!(key(dates, spelling), Ok(expected.clone()), "{spelling}");
    }
}

#[test]
fn the_usual_spellings_name_one_instant() {
    #[rustfmt::skip]
    same(&DateFormat::default(), "2023-09-21", &[
        "2023/9/21", "2023.09.21", "20230921", "21/09/2023", "9/21/23", "21.9.2023", "21-09-2023",
        "21 Sep 2023", "21-SEP-23", "21SEP2023", "Sept. 21, 2023", "Thursday, September 21st, 2023",
        "21st of September 2023", "2023-Sep-21", "2023年9月21日", "45190", "2023-09-20 24:00",
        "9/21/2023 12:00 AM", "2023-09-21T00:00:00.000Z",
    ]);
    #[rustfmt::skip]
    same(&DateFormat::default(), "2023-09-21T18:00:00Z", &[
        "2023-09-21 18:00", "2023-09-21t20:00:00+02", "2023-09-21 23:30:00 +05:30",
        "20230921T180000Z", "20230921180000", "2023-09-21T13:00-0500",
        "Thu, 21 Sep 2023 14:00:00 EDT", "1695319200", "1695319200000", "1695319200000000000",
        "[21/Sep/2023:11:00:00 -0700]", "45190.75", "Thu Sep 21 18:00:00 UTC 2023",
        "Thu Sep 21 20:00:00 2023 +0200", "Sep 21, 2023 at 6 p.m.",
        "Thu Sep 21 2023 20:00:00 GMT+0200 (Central European Summer Time)", "18:00 21-09-2023",
        "2023-09-21 23:30:00 +0530 IST", "2023-09-21T20:00+02:00[Europe/Paris]",
        "9/21/2023 6:00\u{202F}PM",
    ]);
    same(&DateFormat::default(), "2023-09-01", &["2023-09", "09/2023", "September 2023"]);
    same(&DateFormat::default(), "1970-01-01T09:05:01.25", &["9:05:01,250"]);
}

#[test]
fn what_is_no_date_is_refused() {
    #[rustfmt::skip]
    let values = [
        "", "soon", "7", "-2023", "2023.5", "2023-02-29", "2023-13-01", "31/31/2023", "23-09-21",
        "Sep 21", "2023-09-21 25:00", "2023-09-21 13:00 PM", "2023-09-21 10:00 IST",
        "2023-09-21 10:00+25:00", "2023-09-21 and more", "1.2.3", "10.0.0.1",
        "99999999999999999999", "Jan Feb 2023",
    ];
    for value in values {
        assert_eq!(key(&DateFormat::default(), value), Err(ValueError::NotOfType), "{value}");
    }
    assert_eq!(key(&DateFormat::default(), "03/04/2023"), Err(ValueError::Ambiguous));
}

#[test]
fn a_zone_places_the_times_that_have_none() {
    let rules = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
    let dates = DateFormat { zone: Some(rules), ..DateFormat::default() };
    same(&dates, "2023-07-01T10:00Z", &["2023-07-01 12:00", "2023-07-01 10:00Z"]);
    same(&dates, "2023-01-01T11:00Z", &["2023-01-01 12:00"]);
    same(&dates, "2023-10-29T00:30Z", &["2023-10-29 02:30"]);
    let dates = DateFormat { zone: zone("-03:30").ok(), ..DateFormat::default() };
    same(&dates, "2023-01-01T15:30Z", &["2023-01-01 12:00"]);
}

#[test]
fn a_pattern_may_leave_parts_out() {
    let cases = [
        ("%b %e %H:%M:%S", "Feb 29 01:02:03", "2000-02-29 01:02:03"),
        ("%y-%m-%d %I%p", "23-09-21 12AM", "2023-09-21"),
        ("%Y/%j", "2023/032", "2023-02-01"),
        ("%s", "-86400", "1969-12-31"),
        ("%d%m%Y %H%M%z", "01022023 0100+0100", "2023-02-01"),
    ];
    for (pattern, value, instant) in cases {
        check_pattern(pattern).unwrap();
        same(
            &DateFormat { pattern: Some(pattern.into()), ..DateFormat::default() },
            instant,
            &[value],
        );
    }
}

/// An instant, and one way to write it.
fn written() -> impl Strategy<Value = (Timestamp, String)> {
    let patterns = [
        "%Y-%m-%dT%H:%M:%S%.f%:z",
        "%a, %d %b %Y %H:%M:%S%.f %z",
        "%B %-d, %Y %-I:%M:%S%.f %p %:z",
        "%d/%m/%Y %H:%M:%S%.f %z",
    ];
    let seconds = prop_oneof![-62_000_000_000..253_000_000_000i64, -2..2i64];
    let nanoseconds = prop_oneof![Just(0), 0..1_000_000_000];
    (seconds, nanoseconds, -56..56, select(patterns.to_vec())).prop_map(
        |(s, n, quarters, pattern)| {
            let instant = Timestamp::new(s, n).unwrap();
            let zone = TimeZone::fixed(Offset::from_seconds(quarters * 900).unwrap());
            (instant, strtime::format(pattern, &instant.to_zoned_datetime(zone)).unwrap())
        },
    )
}

proptest! {
    #![proptest_config(crate::testing::seeded(256))]

    #[test]
    fn keys_order_as_instants_do((a, first) in written(), (b, second) in written()) {
        let dates = DateFormat { order: DayOrder::DayFirst, ..DateFormat::default() };
        let first = key(&dates, &first).unwrap();
        let second = key(&dates, &second).unwrap();
        prop_assert_eq!(first.cmp(&second), a.cmp(&b));
        prop_assert!(a == b || !first.starts_with(&second));
    }

    #[test]
    fn iso_dates_read_by_position_as_they_do_by_parts(
        date in "[0-9]{4}-[01][0-9]-[0-3][0-9]",
        time in "([T ][0-2][0-9](:[0-6][0-9]){2}([.,][0-9]{0,11})?(Z|[-+][0-2][0-9](:?30)?)?)?",
    ) {
        let value = date + &time;
        if let Some(written) = parser::parse_iso(value.as_bytes()) {
            let by_parts = parser::parse(value.as_bytes()).unwrap();
            prop_assert_eq!(format!("{written:?}"), format!("{by_parts:?}"));
        }
    }

    #[test]
    fn any_text_gives_a_whole_key_or_none(
        value in "([0-9]{1,20}|[0-9]{2}|[-+/.:, T()\\[\\]é]|Jan|p\\.m|AM|Z|a/b){0,10}",
    ) {
        let mut key = Vec::new();
        let lengths = match DateFormat::default().encode(value.as_bytes(), &mut key) {
            Ok(()) => [5, 9],
            Err(_) => [0, 0],
        };
        prop_assert!(lengths.contains(&key.len()));
    }
}
