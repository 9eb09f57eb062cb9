//! Random options and lines for the comparison with GNU sort.
//!
//! Small alphabets and repeated values make ties common, since ties are where orders go wrong.
//! Two faults of particular GNU releases are avoided: see `docs/gnu-sort.md`.

use fastrand::Rng;

/// One run of `sort`.
pub struct Case {
    pub options: Vec<String>,
    pub input: Vec<u8>,
}

const WORDS: &[&str] = &[
    "",
    "a",
    "A",
    "b",
    "ab",
    "aB",
    "a_b",
    "a-b",
    "é",
    "~",
    "\x01",
    "\x02",
    "a\x01",
    "\x7f",
    "jan",
    "JANUARY",
    "Feb",
    "dec",
    "ma",
    "may",
    "inf",
    "-Infinity",
    "+inf",
    "-",
    "+",
    ".",
    "..",
    "-.",
    "0",
    "-0",
    "00",
    "0.0",
    "-0.0",
    "0K",
    "0x",
    "0x.p1",
    "1e",
    "1e+",
    "1,000",
    "\x0b1",
    "\r",
];

/// A case of about `lines` lines.
pub fn case(rng: &mut Rng, lines: usize) -> Case {
    let separator =
        (rng.u8(..3) == 0).then(|| pick(rng, &[",", ":", " ", "\t", "=", "-", ".", "1"]));
    let mut options = options(rng);
    options.extend(separator.map(|separator| format!("-t{separator}")));
    let zero = rng.u8(..8) == 0;
    options.extend(zero.then(|| "-z".to_owned()));
    let (line_end, foreign) = if zero { (0, b'\n') } else { (b'\n', 0) };

    let theme = rng.u8(..7);
    let pool: Vec<_> = (0..=lines / 2).map(|_| value(rng, theme, foreign)).collect();
    let most_fields = rng.usize(1..=4);
    let mut input = Vec::new();
    for _ in 0..lines {
        for field in 0..rng.usize(1..=most_fields) {
            if field > 0 {
                input.extend(separator.unwrap_or(pick(rng, &[" ", " ", "\t"])).bytes());
            }
            if rng.u8(..8) == 0 {
                input.extend(pick(rng, &[" ", "\t", "  "]).bytes());
            }
            input.extend(&pool[rng.usize(..pool.len())]);
        }
        input.push(line_end);
    }
    if rng.u8(..8) == 0 {
        input.pop();
    }
    Case { options, input }
}

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn options(rng: &mut Rng) -> Vec<String> {
    let mut options: Vec<_> = flags(rng).chars().map(|flag| spell(rng, flag)).collect();
    for flag in ['s', 'u'] {
        options.extend((rng.u8(..4) == 0).then(|| spell(rng, flag)));
    }
    for _ in 0..rng.usize(..6).saturating_sub(2) {
        let own = if rng.bool() { flags(rng) } else { String::new() };
        let (before, after) = own.split_at(rng.usize(..=own.len()));
        let start = position(rng, 1);
        let end = position(rng, 0);
        let key = match rng.u8(..4) {
            0 => format!("{start}{own}"),
            1 => format!("{start}{before},{end}{after}"),
            _ => format!("{start}{before},{start}{after}"),
        };
        options.push(format!("{}{key}", pick(rng, &["-k", "-k", "--key="])));
    }
    rng.shuffle(&mut options);
    options
}

fn position(rng: &mut Rng, least_character: usize) -> String {
    let field = pick(rng, &["1", "1", "1", "2", "2", "3", "5"]);
    match rng.u8(..4) {
        0 => format!("{field}.{}", rng.usize(least_character..6)),
        _ => field.to_owned(),
    }
}

/// Flags that now and then contradict each other, which must fail as it does in GNU sort.
fn flags(rng: &mut Rng) -> String {
    let kinds = ["", "", "", "n", "n", "n", "g", "g", "h", "M", "V", "V", "d", "i", "di", "dV"];
    let mut flags = pick(rng, &kinds).to_owned();
    for (flag, one_in) in [('b', 5), ('f', 5), ('r', 3), ('n', 100)] {
        flags.extend((rng.u8(..one_in) == 0).then_some(flag));
    }
    flags
}

fn spell(rng: &mut Rng, flag: char) -> String {
    let long = match flag {
        'b' => "--ignore-leading-blanks",
        'd' => "--dictionary-order",
        'f' => "--ignore-case",
        'g' => "--general-numeric-sort",
        'h' => "--human-numeric-sort",
        'i' => "--ignore-nonprinting",
        'M' => "--sort=month",
        'n' => "--numeric",
        'r' => "--reverse",
        's' => "--stable",
        'u' => "--unique",
        _ => "--version-sort",
    };
    if rng.u8(..4) == 0 { long.to_owned() } else { format!("-{flag}") }
}

/// A field, most often of the kind that `theme` chooses. `foreign` is the other line end.
fn value(rng: &mut Rng, theme: u8, foreign: u8) -> Vec<u8> {
    let text = match if rng.u8(..4) == 0 { rng.u8(..7) } else { theme } {
        0 => pick(rng, WORDS).to_owned(),
        1 => pick(rng, &["", "-"]).to_owned() + &digits(rng),
        2 => decimal(rng),
        3 => decimal(rng) + pick(rng, &["", "K", "k", "M", "m", "G", "E", "Y", "KiB"]),
        4 => float(rng),
        5 => {
            let parts =
                ["0", "1", "01", "10", "254", "255", "256", ".", ".", "~", "a", "Z", "-", ".gz"];
            (0..rng.usize(..7)).map(|_| pick(rng, &parts)).collect()
        }
        _ => {
            let bytes = [foreign, 1, 2, b' ', b'1', b'a', b'B', b'_', 0xC3, 0xFE, 0xFF];
            return (0..rng.usize(..12)).map(|_| bytes[rng.usize(..bytes.len())]).collect();
        }
    };
    text.into_bytes()
}

fn digits(rng: &mut Rng) -> String {
    let alphabet = pick(rng, &["0123456789", "01", "09", "0001"]).as_bytes();
    let longest = [2, 4, 12, 24][rng.usize(..4)];
    (0..rng.usize(1..=longest)).map(|_| char::from(alphabet[rng.usize(..alphabet.len())])).collect()
}

fn decimal(rng: &mut Rng) -> String {
    let sign = pick(rng, &["", "", "", "-", "-", "+"]);
    let integer = if rng.bool() { digits(rng) } else { pick(rng, &["", "0", "1"]).to_owned() };
    match rng.u8(..8) {
        0 | 1 => format!("{sign}{integer}"),
        2 => format!("{sign}{integer}."),
        _ => format!("{sign}{integer}.{}", digits(rng)),
    }
}

/// Floats that crowd where a long double rounds, underflows and overflows.
fn float(rng: &mut Rng) -> String {
    match rng.u8(..9) {
        0 => format!("1.{}{}", "0".repeat(18), rng.u16(..400)),
        1 => format!("{}", (1_u128 << 64) - 4 + rng.u128(..12)),
        2 => format!("{}.{}e-495{}", rng.u8(..20), rng.u8(..), rng.u8(..3)),
        3 => format!("1.18973149535723176{}e4932", rng.u16(480..520)),
        4 => format!("0x1.{}{:x}p{}", "0".repeat(15), rng.u8(..), rng.i8(0..2) * 64),
        5 => format!("0X{:X}.8P-164{}", rng.u8(..4), rng.u8(43..49)),
        6 => format!(
            "0.{}{}",
            pick(rng, &["3", "29999999999999999999", "30000000000000000001"]),
            digits(rng)
        ),
        _ => format!("{}{}{}", decimal(rng), pick(rng, &["e", "E-", "e+"]), rng.u8(..40)),
    }
}
