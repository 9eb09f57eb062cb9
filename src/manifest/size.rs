//! Sizes as people write them, in powers of 1024 as in GNU sort.

/// The bytes in a size such as `4096`, `256K`, `1.5G` or `64 MiB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let wrong = || format!("{text:?} is not a size; write one such as 4096, 256K, 64M or 1.5G");
    let lower = text.trim().to_ascii_lowercase();
    let number = lower.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let shift = match lower.as_bytes()[number.len()..] {
        [] | [b'b'] => 0,
        [unit] | [unit, b'b'] | [unit, b'i'] | [unit, b'i', b'b'] => {
            10 + 10 * b"kmgt".iter().position(|&known| known == unit).ok_or_else(wrong)?
        }
        _ => return Err(wrong()),
    };
    let (whole, fraction) = number.trim_end().split_once('.').unwrap_or((number.trim_end(), ""));
    let digits = [whole, fraction].concat();
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(wrong());
    }
    let bytes = || {
        let scaled = digits.parse::<u128>().ok()?.checked_mul(1 << shift)?;
        u64::try_from(scaled / 10u128.checked_pow(fraction.len().try_into().ok()?)?).ok()
    };
    bytes().ok_or_else(|| format!("the size {text:?} is too large"))
}
