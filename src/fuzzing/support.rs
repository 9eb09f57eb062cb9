//! What several fuzz targets share.

use num_bigint::BigInt;

use crate::record::RecordCodec;

/// Takes the first line of `input`, without its line end.
pub fn take_line<'a>(input: &mut &'a [u8]) -> &'a [u8] {
    let length = input.iter().position(|&byte| byte == b'\n').unwrap_or(input.len());
    let line = &input[..length];
    *input = input.get(length + 1..).unwrap_or_default();
    line
}

/// A record and its key.
pub struct KeyedRecord<'a> {
    pub record: &'a [u8],
    pub key: Vec<u8>,
}

/// The leading records of `data` that have keys. Checks that a record keyed alone gets the key that
/// it gets in a group, where the fast paths work.
pub fn keyed_records<'a>(codec: &dyn RecordCodec, data: &'a [u8]) -> Vec<KeyedRecord<'a>> {
    let mut ends = vec![0; data.len()];
    let count = codec.frame(data, &mut ends);
    let mut keys = Vec::new();
    let mut key_ends = vec![0; count];
    let outcome = codec.append_keys(data, &ends[..count], &mut keys, &mut key_ends);
    let valid = outcome.err().map_or(count, |bad| bad.index);
    let start = |ends: &[u32], index: usize| ends[..index].last().map_or(0, |&end| end as usize);
    let mut keyed = Vec::new();
    for index in 0..count.min(valid + 1) {
        let record = &data[start(&ends, index)..ends[index] as usize];
        let mut key = Vec::new();
        let alone = codec.append_keys(record, &[record.len() as u32], &mut key, &mut [0]);
        assert_eq!(alone.is_ok(), index < valid, "{record:?} is valid only in some company");
        if alone.is_ok() {
            assert_eq!(key, keys[start(&key_ends, index)..key_ends[index] as usize], "{record:?}");
            keyed.push(KeyedRecord { record, key });
        }
    }
    keyed
}

/// The exact value of a decimal in units of 10 to the power of `-places`. `None` if the fraction is
/// longer than that.
pub fn scaled_decimal(
    negative: bool,
    integer: &[u8],
    fraction: &[u8],
    places: usize,
) -> Option<BigInt> {
    let zeros = vec![b'0'; places.checked_sub(fraction.len())?];
    let magnitude = BigInt::parse_bytes(&[b"0", integer, fraction, &zeros].concat(), 10)?;
    Some(if negative { -magnitude } else { magnitude })
}

/// Takes the digits that `text` begins with.
pub fn take_digits<'a>(text: &mut &'a [u8]) -> &'a [u8] {
    let count = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let (digits, rest) = text.split_at(count);
    *text = rest;
    digits
}

/// Takes `byte` if `text` begins with it.
pub fn take_byte(text: &mut &[u8], byte: u8) -> bool {
    text.strip_prefix(&[byte]).map(|rest| *text = rest).is_some()
}
