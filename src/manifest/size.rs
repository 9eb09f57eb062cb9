//! Sizes as people write them, in powers of 1024 as in GNU sort.

/// The bytes in a size such as `4096`, `256K`, `1.5G` or `64 MiB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let invalid = || format!("{text:?} is not a size; write one such as 4096, 256K, 64M or 1.5G");
    let lower = text.trim().to_ascii_lowercase();
    let number = lower.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = unit_bytes(&lower.as_bytes()[number.len()..]).ok_or_else(invalid)?;
    let number = number.trim_end();
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = [whole, fraction].concat();
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(invalid());
    }
    scale(&digits, fraction.len(), unit).ok_or_else(|| format!("the size {text:?} is too large"))
}

/// The bytes in the unit that the lower-case `suffix` names.
fn unit_bytes(suffix: &[u8]) -> Option<u128> {
    match suffix {
        [] | [b'b'] => Some(1),
        [letter] | [letter, b'b'] | [letter, b'i'] | [letter, b'i', b'b'] => {
            let index = b"kmgt".iter().position(|known| known == letter)?;
            Some(1024 << (10 * index))
        }
        _ => None,
    }
}

/// Multiplies a decimal number by `unit`. Integers keep the result exact, where a float would not.
fn scale(digits: &str, decimal_places: usize, unit: u128) -> Option<u64> {
    let scaled = digits.parse::<u128>().ok()?.checked_mul(unit)?;
    let divisor = 10u128.checked_pow(decimal_places.try_into().ok()?)?;
    u64::try_from(scaled / divisor).ok()
}
