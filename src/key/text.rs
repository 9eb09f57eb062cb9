//! Text in byte order, with or without regard to letter case.
//!
//! A key is the text and a closing 0. The bytes 0 and 1 become `1 1` and `1 2`, which keeps the
//! order. Real text has neither byte, and pays only for the check.

use crate::sys::bytes::match_mask;

use crate::sys::machine::with_avx2_if_present;

const END: u8 = 0;
const ESCAPE: u8 = 1;

/// The room that [`encode_short`] writes in.
pub const SHORT_KEY_CAPACITY: usize = 32;

/// Appends the key that orders `value` by its bytes.
#[inline]
pub fn encode(value: &[u8], out: &mut Vec<u8>) {
    if needs_escapes(value) {
        encode_bytes(value.iter().copied(), out);
    } else {
        out.extend_from_slice(value);
        out.push(END);
    }
}

/// Writes the key of the first `len` bytes of `window`, `inverted` or not, and returns the key's
/// length. Takes only text that fits `room`, needs no escapes, and begins and ends with visible
/// ASCII, so that it needs no trimming either.
#[inline(always)]
pub fn encode_short(
    window: &[u8],
    len: usize,
    inverted: bool,
    room: &mut [u8; SHORT_KEY_CAPACITY],
) -> Option<usize> {
    let block = window.first_chunk::<SHORT_KEY_CAPACITY>()?;
    if !(1..SHORT_KEY_CAPACITY).contains(&len) {
        return None;
    }
    let escapes = (match_mask(block, END) | match_mask(block, ESCAPE)) & ((1 << len) - 1);
    if escapes != 0 || !block[0].is_ascii_graphic() || !block[len - 1].is_ascii_graphic() {
        return None;
    }
    let flip = if inverted { 0xFF } else { 0 };
    // To copy the whole block spares a branch on the true length.
    room.iter_mut().zip(block).for_each(|(to, byte)| *to = byte ^ flip);
    room[len] = END ^ flip;
    Some(len + 1)
}

/// Appends to `keys` the descending key of each line of `data`, and writes where each key ends to
/// `key_ends`. The lines end in `line_end`, just before each of `ends`.
///
/// A key is as long as its line, so all are made in one loop of vectors. Returns false, and appends
/// nothing, if a line needs escapes.
pub(super) fn append_descending_line_keys(
    line_end: u8,
    data: &[u8],
    ends: &[u32],
    keys: &mut Vec<u8>,
    key_ends: &mut [u32],
) -> bool {
    let lines = &data[..ends.last().map_or(0, |&end| end as usize)];
    with_avx2_if_present(
        #[inline(always)]
        || {
            let needs_escape = |byte: u8| (byte <= ESCAPE) & (byte != line_end);
            if lines.iter().fold(false, |any, &byte| any | needs_escape(byte)) {
                return false;
            }
            let start = keys.len();
            keys.extend_from_slice(lines);
            for byte in &mut keys[start..] {
                *byte = if *byte == line_end { !END } else { !*byte };
            }
            for (key_end, end) in key_ends.iter_mut().zip(ends) {
                *key_end = start as u32 + end;
            }
            true
        },
    )
}

/// Appends the key of text that is computed byte by byte.
pub(super) fn encode_bytes(bytes: impl Iterator<Item = u8>, out: &mut Vec<u8>) {
    bytes.for_each(|byte| push_escaped(byte, out));
    out.push(END);
}

/// Makes a key of the raw text that has been written to `out[start..]`.
#[inline]
pub(super) fn close(out: &mut Vec<u8>, start: usize) {
    if needs_escapes(&out[start..]) {
        encode_bytes(out.split_off(start).into_iter(), out);
    } else {
        out.push(END);
    }
}

/// Appends the key that orders `value` by its Unicode case folding, so that `Straße` equals
/// `STRASSE`. Bytes that are not UTF-8 stand for themselves.
#[inline]
pub fn encode_nocase(value: &[u8], out: &mut Vec<u8>) {
    let start = out.len();
    append_folded(value, out);
    close(out, start);
}

/// Appends the Unicode case folding of `value`, as text and not as a key.
#[inline]
pub fn append_folded(value: &[u8], out: &mut Vec<u8>) {
    if value.is_ascii() {
        out.extend(value.iter().map(u8::to_ascii_lowercase));
    } else {
        for chunk in value.utf8_chunks() {
            chunk.valid().chars().for_each(|letter| push_folded(letter, out));
            out.extend_from_slice(chunk.invalid());
        }
    }
}

/// Appends the case folding of `letter`. A round trip through upper case joins the letters that
/// Unicode's full folding joins. It would also join the dotless i, which is a letter of its own.
fn push_folded(letter: char, out: &mut Vec<u8>) {
    let mut put = |c: char| out.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes());
    if letter.is_ascii() || letter == 'ı' {
        put(letter.to_ascii_lowercase());
    } else {
        let upper = letter.to_lowercase().flat_map(char::to_uppercase);
        upper.flat_map(char::to_lowercase).for_each(put);
    }
}

#[inline]
fn push_escaped(byte: u8, out: &mut Vec<u8>) {
    if byte <= ESCAPE {
        out.extend_from_slice(&[ESCAPE, byte + 1]);
    } else {
        out.push(byte);
    }
}

/// Looks at eight bytes a step. The last word overlaps the others, so there is no loop over a tail.
#[inline]
fn needs_escapes(value: &[u8]) -> bool {
    const ONES: u64 = u64::MAX / 0xFF;
    // Not 0 exactly if some byte of the word is 0 or 1.
    let below_two = |word: u64| word.wrapping_sub(2 * ONES) & !word & (0x80 * ONES);
    if let Some(last) = value.last_chunk::<8>() {
        let words = value.as_chunks::<8>().0.iter();
        let found = words.fold(0, |found, word| found | below_two(u64::from_le_bytes(*word)));
        found | below_two(u64::from_le_bytes(*last)) != 0
    } else if let (Some(first), Some(last)) = (value.first_chunk::<4>(), value.last_chunk::<4>()) {
        let [first, last] = [first, last].map(|half| u64::from(u32::from_le_bytes(*half)));
        below_two(first << 32 | last) != 0
    } else {
        value.iter().any(|&byte| byte <= ESCAPE)
    }
}

#[test]
fn descending_keys_of_many_lines_are_those_of_each_line() {
    for line_end in [b'\n', 0] {
        for byte in (0..=u8::MAX).filter(|&byte| byte != line_end) {
            let mut data = Vec::new();
            let mut ends = Vec::new();
            let mut expected = b"earlier keys".to_vec();
            let mut expected_ends = Vec::new();
            let mut keys = expected.clone();
            for line in [&[b'a'; 70][..], &[], &[b'b', byte]] {
                data.extend(line.iter().chain([&line_end]));
                ends.push(data.len() as u32);
                let start = expected.len();
                encode(line, &mut expected);
                super::invert(&mut expected[start..]);
                expected_ends.push(expected.len() as u32);
            }
            let mut key_ends = [0; 3];
            let done =
                append_descending_line_keys(line_end, &data, &ends, &mut keys, &mut key_ends);
            assert_eq!(done, byte > ESCAPE);
            if done {
                assert_eq!((keys, &key_ends[..]), (expected, &expected_ends[..]));
            } else {
                assert_eq!(keys, b"earlier keys");
            }
        }
    }
}
