use num_bigint::BigInt;

use super::*;

/// A decimal's spelling, and its value in units of 10^-80.
fn decimal(rng: &mut Rng) -> (String, BigInt) {
    let mut digits = |most: usize| {
        let alphabets: [&[&str]; 3] =
            [&["0", "1"], &["0", "9"], &["1", "2", "3", "4", "5", "7", "8"]];
        let alphabet = alphabets[rng.usize(..3)];
        let most = most >> rng.u8(..4);
        joined(rng, alphabet, most)
    };
    let integer = digits(30) + &digits(1);
    let fraction = digits(20);
    let integer = if integer.is_empty() { "0".into() } else { integer };
    let sign = if rng.bool() { "-" } else { "" };
    let exponent = if rng.u8(..4) == 0 { rng.i32(-30..30) } else { 0 };
    let mut text = format!("{sign}{integer}");
    text.extend((!fraction.is_empty()).then(|| format!(".{fraction}")));
    text.extend((exponent != 0).then(|| format!("e{exponent}")));
    let zeros = "0".repeat((80 + exponent) as usize - fraction.len());
    (text, format!("{sign}{integer}{fraction}{zeros}").parse().unwrap())
}

fn english(value: &[u8], out: &mut Vec<u8>) -> Result<(), NotOfType> {
    number::encode(value, ENGLISH, out)
}

#[test]
fn numbers_compare_as_big_integers_do() {
    // A plus sign takes a number off the fast path, so each is tried on both.
    let mut values = sample(decimal);
    let signed =
        |(text, value): &(String, BigInt)| (format!("+{text}").replace("+-", "−"), value.clone());
    values.extend(values.iter().map(signed).collect::<Vec<_>>());
    agree(&values, |(text, _), out| english(text.as_bytes(), out).unwrap(), |a, b| a.1.cmp(&b.1));
}

#[test]
fn numbers_are_read_as_spreadsheets_write_them() {
    let groups: &[&[&str]] = &[
        &["-inf", "-Infinity", "−∞"],
        &["-1e999999999999999999"],
        &["-1234.5", "(1,234.50)", "$(1,234.5)", "($1,234.5)", "-$1234.5", "$-1234.5", "1234.5-"],
        &["0", "-0", "0.00", "0e9", "$ -", ".0"],
        &["1e-999999999999999999"],
        &["0.0099999", "9.9999e-3"],
        &["0.01", "1%", "1 %", "1e-000000000000000000000002"],
        &["5", "5.", "+5", "€5", "5\u{A0}€", "5EUR", "R$ 5", "CHF 5", "5 zł", "500%"],
        &["1234567", "1,234,567", "₹12,34,567", "1.234567E+6"],
        &["9999999999999999999.9"],
        &["1e19", "10,000,000,000,000,000,000"],
        &["INF"],
    ];
    ascend(groups, english);
    let others = [
        "",
        "-",
        ".",
        "$",
        "twelve",
        "1,5",
        "1,2345",
        "1234,567",
        "0,123",
        ",123",
        "1,",
        "1,23,456,789",
        "123,45,678",
        "1.2.3",
        "--1",
        "-1-",
        "(1",
        "1)",
        "(-1)",
        "$1$",
        "1e",
        "1 2",
        "0x10",
        "nan",
        "5kg",
        "1e9999999999999999999",
        "2024-01-02",
    ];
    refuse(&others, english);
}

#[test]
fn each_style_reads_its_own_marks() {
    let key = |text: &str, style| {
        let mut key = Vec::new();
        number::encode(text.as_bytes(), style, &mut key).map(|()| key)
    };
    for (text, decimal, thousands) in [
        ("1234,5", b',', None),
        ("1.234,50 €", b',', Some(b'.')),
        ("1 234,5", b',', Some(b' ')),
        ("1\u{202F}234,5\u{A0}€", b',', Some(b' ')),
        ("1'234.5", b'.', Some(b'\'')),
        ("1’234.5", b'.', Some(b'\'')),
    ] {
        assert_eq!(key(text, NumberStyle { decimal, thousands }), key("1234.5", ENGLISH), "{text}");
        assert_eq!(key(text, ENGLISH), Err(NotOfType), "{text}");
    }
    assert_eq!(key("1234.56", ENGLISH).unwrap().len(), 4);
}

#[test]
fn sizes_compare_by_their_bytes() {
    let encode = |value: &[u8], out: &mut Vec<u8>| size::encode(value, ENGLISH, out);
    let values = sample(|rng| {
        let ((text, value), power) = (decimal(rng), rng.usize(..7));
        (text + ["", "k", "M", " GiB", "TB", "P", "E"][power], value << (10 * power))
    });
    agree(&values, |(text, _), out| encode(text.as_bytes(), out).unwrap(), |a, b| a.1.cmp(&b.1));
    ascend(
        &[&["0", "0G"], &["1,536", "1.5K", "1536 bytes"], &["1M", "1024 KB"], &["2000K"]],
        encode,
    );
    refuse(&["", "K", "1X", "1KK", "1iB"], encode);
}
