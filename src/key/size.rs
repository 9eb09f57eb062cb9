//! Sizes such as `1.5G`, ordered by their exact number of bytes.
//!
//! Every unit is a power of 1024, whether it is spelt `M`, `MB` or `MiB`. Programs disagree on
//! `MB`, and this reading orders the output of both kinds: `1023 KB` and `999 kB` are below `1 MB`.

use super::number::{NumberScanner, NumberStyle};
use super::{NotOfType, decimal};

/// The units, from 1024 up.
const UNITS: &[u8] = b"KMGTPEZYRQ";

/// Appends the key of the size `value`.
pub fn encode(value: &[u8], style: NumberStyle, out: &mut Vec<u8>) -> Result<(), NotOfType> {
    if decimal::append_plain(value, style.decimal, out) {
        return Ok(());
    }
    let mut text = NumberScanner { rest: value };
    let negative = text.take_sign();
    let number = text.take_magnitude(style)?;
    while text.take_space() {}
    let letter = text.rest.first().map(u8::to_ascii_uppercase);
    let power = UNITS.iter().position(|&unit| Some(unit) == letter).map_or(0, |index| index + 1);
    if power > 0 {
        text.rest = &text.rest[1..];
        text.take_word(&["i"]);
    }
    text.take_word(&["bytes", "byte", "b"]);
    if !text.rest.is_empty() {
        return Err(NotOfType);
    }
    let product = multiply_by_power_of_two(number.digits().rev(), 10 * power);
    let scale = number.exponent - number.fraction.len() as i64;
    decimal::encode_digits(negative, product.iter().rev().copied(), scale, out);
    Ok(())
}

/// Multiplies the number that has these decimal `digits` by 2 to the power of `bits`. The lowest
/// digit comes first, in the product too.
fn multiply_by_power_of_two(mut digits: impl Iterator<Item = u8>, bits: usize) -> Vec<u8> {
    let mut product = Vec::with_capacity(48);
    let mut carry = 0_u128;
    while let Some(digit) = digits.next().or((carry > 0).then_some(0)) {
        carry += u128::from(digit) << bits;
        product.push((carry % 10) as u8);
        carry /= 10;
    }
    product
}
