//! Version order, as `sort -V` has it: `1.9` before `1.10`, and `1.0~rc1` before `1.0`.
//!
//! A name is a series of words, each followed by a number. File extensions count only between
//! names that tie without their extensions. So a name that has any is encoded twice: first its
//! stem, then the whole name.

use super::decimal::DecimalDigits;
use super::digits;

/// Closes a word or a name. Only a tilde ranks lower.
const END: u8 = 1;

/// A number below this is its own key of one byte. Any other is this byte and a decimal key.
const LARGE: u8 = u8::MAX;

/// The rank of each byte in a word: a tilde, the end, the letters, then all but the digits.
const RANKS: [u8; 256] = {
    let mut ranks = [0; 256];
    let mut letter = END;
    let mut other = END + 52;
    let mut byte = 0;
    while byte < ranks.len() {
        match byte as u8 {
            b'~' | b'0'..=b'9' => {}
            b'A'..=b'Z' | b'a'..=b'z' => {
                letter += 1;
                ranks[byte] = letter;
            }
            _ => {
                other += 1;
                ranks[byte] = other;
            }
        }
        byte += 1;
    }
    ranks
};

/// Appends the key of the version `value`.
pub fn encode(value: &[u8], out: &mut Vec<u8>) {
    // As in `ls -v`, the first byte puts `.`, `..` and hidden files before other names.
    match value {
        [] => return out.push(1),
        b"." => return out.push(2),
        b".." => return out.push(3),
        [b'.', ..] => out.push(4),
        _ => out.push(5),
    }
    let stem = without_extensions(value);
    encode_parts(stem, out);
    let has_extensions = stem.len() < value.len();
    out.push(has_extensions.into());
    if has_extensions {
        encode_parts(value, out);
    }
}

/// Cuts off every ending that matches `\.[A-Za-z~][A-Za-z0-9~]*`.
fn without_extensions(mut name: &[u8]) -> &[u8] {
    while let Some(dot) = name.iter().rposition(|&b| !b.is_ascii_alphanumeric() && b != b'~')
        && name[dot] == b'.'
        && name.get(dot + 1).is_some_and(|first| !first.is_ascii_digit())
    {
        name = &name[..dot];
    }
    name
}

/// Appends each word of `name` and the number after the word. A missing number counts as 0.
fn encode_parts(mut name: &[u8], out: &mut Vec<u8>) {
    loop {
        let (word, rest) = name.split_at(name.iter().take_while(|b| !b.is_ascii_digit()).count());
        out.extend(word.iter().map(|&byte| RANKS[usize::from(byte)]));
        out.push(END);
        let (number, rest) = digits::split(rest);
        let push_digit = |n: u8, digit: &u8| n.saturating_mul(10).saturating_add(digit - b'0');
        let rank = number.iter().fold(0, push_digit);
        out.push(rank);
        if rank == LARGE {
            DecimalDigits { integer: number, ..DecimalDigits::default() }.encode(out);
        }
        name = rest;
        if name.is_empty() {
            return out.push(END);
        }
    }
}
