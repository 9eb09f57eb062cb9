//! Fixed and length-prefixed records.

use proptest::prelude::*;

use super::*;

fn fixed(size: usize, keys: &str) -> String {
    format!("format = 'fixed'\nrecord_size = {size}\nkeys = [{keys}]")
}

fn prefixed(prefix: &str, keys: &str) -> String {
    format!("format = 'prefixed'\nprefix = '{prefix}'\nkeys = [{keys}]")
}

#[test]
fn one_ascending_range_is_a_key_in_place() {
    let place = |manifest: String| layout("a", &manifest, "").codec.key_location();
    assert_eq!(
        place(fixed(100, "{ offset = 2, length = 10 }")),
        KeyLocation::Inside { skip: 2, trim: 88 }
    );
    assert_eq!(place(fixed(100, "")), KeyLocation::Inside { skip: 0, trim: 0 });
    assert_eq!(place(prefixed("u32be", "")), KeyLocation::Inside { skip: 4, trim: 0 });
    sorts("a", &fixed(3, "{ offset = 1, length = 1 }"), "a\nzb\0ya\nx", "b\0ya\nza\nx");
    sorts("a", "record_size = 2\nheader = 1", "zzbbaa", "zzaabb");
}

#[test]
fn prefixed_records_are_ordered_by_what_follows_the_prefix() {
    sorts("a", &prefixed("u16be", ""), b"\0\x01z\0\x02ab\0\0", b"\0\0\0\x02ab\0\x01z");
    let keys = "{ offset = 1, type = 'u8', order = 'desc' }";
    sorts("a", &prefixed("u8", keys), b"\x01a\x02b\0\x02c\xFF", b"\x02c\xFF\x02b\0\x01a");
    fails(
        "a",
        &prefixed("u8", "{ type = 'u16le' }"),
        b"\x02ab\x01c",
        &["offset 3", "[63]", "u16le"],
    );
}

#[test]
fn text_and_mainframe_fields_are_keys_too() {
    sorts("a", &fixed(4, "{ type = 'number' }"), b"    10\0\0 9.5", b" 9.510\0\0    ");
    sorts("a", &fixed(1, "{ type = 'ebcdic' }"), b"\x81\xC1\xF1", b"\xF1\xC1\x81");
    let packed = fixed(2, "{ type = 'packed' }");
    sorts("a", &packed, b"\x01\x2C\x09\x9D\x00\x3F", b"\x09\x9D\x00\x3F\x01\x2C");
    fails("a", &packed, b"\x01\x2C\x40\x40", &["byte offset 2", "[40, 40]", "invalid"]);
}

#[test]
fn a_record_that_is_cut_short_is_an_error() {
    fails("a", &fixed(5, ""), "aaaaabbb", &["byte offset 5", "3 of its 5", "record_size"]);
    fails("a", &prefixed("u16le", ""), b"\x01\0a\x09\0bc", &["byte offset 3", "is 9", "prefix"]);
    fails("a", &prefixed("u32le", ""), b"\x01\0", &["inside a record's length"]);
    fails("a", &prefixed("u64le", ""), [0xFF; 12], &["18446744073709551615"]);
    let codec = layout("a", &prefixed("u32be", ""), "").codec;
    assert!(codec.oversized_fault(b"\x01\0\0\0", 99).to_string().contains("16777216"));
}

proptest! {
    #[test]
    fn composite_keys_order_as_their_numbers(
        mut records in prop::collection::vec((-2..2i16, prop::num::f32::ANY, any::<u8>()), 0..40),
    ) {
        let bytes = |records: &[(i16, f32, u8)]| -> Vec<u8> {
            let record = |(a, b, c): &(i16, f32, u8)| {
                [&a.to_le_bytes()[..], &b.to_be_bytes(), &[*c]].concat()
            };
            records.iter().flat_map(record).collect()
        };
        let input = bytes(&records);
        records.sort_by(|x, y| {
            let nans_last = x.1.is_nan().cmp(&y.1.is_nan());
            y.0.cmp(&x.0).then(y.1.partial_cmp(&x.1).unwrap_or(nans_last))
        });
        let keys = "{ type = 'i16le', order = 'desc' }, \
                    { offset = 2, type = 'f32be', order = 'desc' }";
        sorts("a", &fixed(7, keys), input, bytes(&records));
    }
}
