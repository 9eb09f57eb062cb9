//! Numbers and sizes, against big integers.

use num_bigint::BigInt;

use super::support::{scaled_decimal, take_byte, take_digits, take_line};
use crate::key::number::{self, NumberStyle};
use crate::key::{NotOfType, size};

const ENGLISH: NumberStyle = NumberStyle { decimal: b'.', thousands: Some(b',') };
const GERMAN: NumberStyle = NumberStyle { decimal: b',', thousands: Some(b'.') };

/// Exact values count in units of 10 to the power of minus this.
const PLACES: i32 = 400;

/// Checks the keys of two numbers, which are the first two lines.
pub fn numbers(mut input: &[u8]) {
    let values = [take_line(&mut input), take_line(&mut input)];
    let [a, b] = values.map(|value| {
        let as_number = key(number::encode, value, ENGLISH);
        let as_size = key(size::encode, value, ENGLISH);
        let swap = |&byte: &u8| match byte {
            b'.' => b',',
            b',' => b'.',
            _ => byte,
        };
        // The names of some currencies end in a point.
        if !value.iter().any(|byte| b"rs\xB1".contains(byte)) {
            let german: Vec<_> = value.iter().map(swap).collect();
            assert_eq!(key(number::encode, &german, GERMAN), as_number);
        }
        if exact_value(value).is_some() {
            assert!(as_number.is_some(), "a plain number is refused");
            assert_eq!(as_size, as_number);
            // A space takes the number off the fast path.
            assert_eq!(key(number::encode, &[value, b" "].concat(), ENGLISH), as_number);
        }
        as_number
    });
    let (Some(a), Some(b)) = (a, b) else { return };
    assert!(a == b || !(a.starts_with(&b) || b.starts_with(&a)), "one key begins the other");
    if let [Some(exact_a), Some(exact_b)] = values.map(exact_value) {
        assert_eq!(a.cmp(&b), exact_a.cmp(&exact_b));
    }
}

fn key(
    encoder: impl Fn(&[u8], NumberStyle, &mut Vec<u8>) -> Result<(), NotOfType>,
    value: &[u8],
    style: NumberStyle,
) -> Option<Vec<u8>> {
    let mut key = Vec::new();
    let outcome = encoder(value, style, &mut key);
    assert_eq!(outcome.is_err(), key.is_empty());
    assert!(!matches!(key.first(), Some(0 | 0xFF)), "the key begins as a null does");
    outcome.ok().map(|()| key)
}

/// The value of `text`, if it is digits with an optional minus, fraction and short exponent.
fn exact_value(mut text: &[u8]) -> Option<BigInt> {
    let negative = take_byte(&mut text, b'-');
    let integer = take_digits(&mut text);
    let fraction = if take_byte(&mut text, b'.') { take_digits(&mut text) } else { &[] };
    let exponent: i8 = match text {
        [] => 0,
        [b'e' | b'E', exponent @ ..] => str::from_utf8(exponent).ok()?.parse().ok()?,
        _ => return None,
    };
    let has_digits = integer.len() + fraction.len() > 0;
    let places = (PLACES + i32::from(exponent)) as usize;
    scaled_decimal(negative, integer, fraction, places).filter(|_| has_digits)
}
