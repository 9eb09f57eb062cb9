//! Numbers as programs and spreadsheets write them, ordered by their exact value.
//!
//! Groups of thousands are checked, not skipped. So a caller can find a file's [`NumberStyle`] by
//! trying each style: `1,5` is a number only where the comma is the decimal mark.

use super::decimal::{self, DecimalDigits};
pub use super::decimal::{PLAIN_KEY_CAPACITY, encode_plain};
use super::{NotOfType, digits};

/// The marks inside a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NumberStyle {
    /// What comes before the fraction.
    pub decimal: u8,
    /// What may come between groups of digits. A space stands for the no-break and thin spaces
    /// too, and an apostrophe for the typographic one.
    pub thousands: Option<u8>,
}

const SPACES: &[&str] = &[" ", "\u{A0}", "\u{202F}", "\u{2009}"];
const APOSTROPHES: &[&str] = &["'", "’"];
const MINUSES: &[&str] = &["-", "−", "–"];
const INFINITIES: &[&str] = &["infinity", "inf", "∞"];

/// Currencies that are written with letters. Of two that begin alike, the longer is first.
const CURRENCY_NAMES: &[&str] = &[
    "US$", "AU$", "CA$", "HK$", "MX$", "NT$", "NZ$", "A$", "C$", "R$", "S$", "CN¥", "JP¥", "AED",
    "ARS", "AUD", "BRL", "CAD", "CHF", "CNY", "CZK", "DKK", "EUR", "GBP", "HKD", "HUF", "IDR",
    "ILS", "INR", "JPY", "KRW", "MXN", "NOK", "NZD", "PLN", "RON", "RUB", "SEK", "SGD", "THB",
    "TRY", "TWD", "UAH", "USD", "ZAR", "Fr.", "Ft", "Kč", "kr.", "kr", "lei", "Rp", "Rs.", "Rs",
    "zł", "руб.", "円", "元",
];

/// Appends the key of the number `value`. A percentage counts as its hundredth part, and a
/// currency is passed over.
#[inline]
pub fn encode(value: &[u8], style: NumberStyle, out: &mut Vec<u8>) -> Result<(), NotOfType> {
    if decimal::append_plain(value, style.decimal, out) {
        return Ok(());
    }
    encode_formatted(value, style, out)
}

/// Appends the key of a number that has affixes, groups of thousands or an exponent.
fn encode_formatted(value: &[u8], style: NumberStyle, out: &mut Vec<u8>) -> Result<(), NotOfType> {
    let mut text = NumberScanner { rest: value };
    let mut affixes = NumberAffixes::default();
    affixes.read(&mut text, SideOfDigits::Before)?;
    // The accounting format of spreadsheets shows zero as `$ -`.
    let is_accounting_zero = text.rest.is_empty() && affixes.currency && affixes.negative;
    let finite = if text.take_word(INFINITIES) {
        None
    } else if is_accounting_zero {
        Some(DecimalDigits::default())
    } else {
        Some(text.take_magnitude(style)?)
    };
    affixes.read(&mut text, SideOfDigits::After)?;
    if !text.rest.is_empty() || affixes.open_parenthesis {
        return Err(NotOfType);
    }
    match finite {
        None => decimal::encode_infinity(affixes.negative, out),
        Some(number) => {
            let exponent = number.exponent - if affixes.percent { 2 } else { 0 };
            DecimalDigits { negative: affixes.negative, exponent, ..number }.encode(out);
        }
    }
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum SideOfDigits {
    Before,
    After,
}

/// What stands around the digits. Each affix may come once, in any order: `-$5`, `$-5`, `(5 €)`.
#[derive(Default)]
struct NumberAffixes {
    signed: bool,
    negative: bool,
    open_parenthesis: bool,
    currency: bool,
    percent: bool,
}

impl NumberAffixes {
    /// Takes the affixes on one `side` of the digits. Fails on an affix that has come before.
    fn read(&mut self, text: &mut NumberScanner, side: SideOfDigits) -> Result<(), NotOfType> {
        while text.rest.first().is_some_and(|byte| !byte.is_ascii_digit()) {
            let seen = if text.take_space() {
                continue;
            } else if text.take(MINUSES) {
                self.negative = true;
                &mut self.signed
            } else if side == SideOfDigits::Before && text.take_byte(b'+') {
                &mut self.signed
            } else if side == SideOfDigits::Before && text.take_byte(b'(') {
                self.negative = true;
                self.open_parenthesis = true;
                &mut self.signed
            } else if side == SideOfDigits::After && self.open_parenthesis && text.take_byte(b')') {
                self.open_parenthesis = false;
                continue;
            } else if text.take_byte(b'%') {
                &mut self.percent
            } else if text.take_currency() {
                &mut self.currency
            } else {
                break;
            };
            if std::mem::replace(seen, true) {
                return Err(NotOfType);
            }
        }
        Ok(())
    }
}

/// Reads a number from left to right. A method that finds nothing to take leaves the text alone.
pub(super) struct NumberScanner<'a> {
    /// The part of the value that is still to be read.
    pub rest: &'a [u8],
}

impl<'a> NumberScanner<'a> {
    /// Reads a sign if there is one, and says whether it is a minus.
    pub fn take_sign(&mut self) -> bool {
        !self.take_byte(b'+') && self.take(MINUSES)
    }

    /// Reads a number that has no sign.
    pub fn take_magnitude(&mut self, style: NumberStyle) -> Result<DecimalDigits<'a>, NotOfType> {
        let integer = self.take_integer(style.thousands.filter(|&mark| mark != style.decimal))?;
        let fraction = if self.take_byte(style.decimal) { self.take_digits() } else { &[] };
        if integer.is_empty() && fraction.is_empty() {
            return Err(NotOfType);
        }
        Ok(DecimalDigits { negative: false, integer, fraction, exponent: self.take_exponent()? })
    }

    /// Reads one space of any width.
    pub fn take_space(&mut self) -> bool {
        self.take(SPACES)
    }

    /// Reads one of `words`, in any letter case.
    pub fn take_word(&mut self, words: &[&str]) -> bool {
        let begins = |word: &&&str| {
            self.rest.get(..word.len()).is_some_and(|s| s.eq_ignore_ascii_case(word.as_bytes()))
        };
        words.iter().find(begins).map(|word| self.rest = &self.rest[word.len()..]).is_some()
    }

    /// Reads an integer part. If `thousands` separates groups in it, the groups must be threes
    /// (1,234,567), or twos before the last three as in India (12,34,567).
    fn take_integer(&mut self, thousands: Option<u8>) -> Result<&'a [u8], NotOfType> {
        let start = self.rest;
        let first = self.take_digits();
        let mut middle_width = None;
        let mut last_width = None;
        while let Some(group) = thousands.and_then(|mark| self.take_group(mark)) {
            // The group that was the last turns out to be in the middle.
            if let Some(width) = last_width.replace(group.len())
                && *middle_width.get_or_insert(width) != width
            {
                return Err(NotOfType);
            }
        }
        let width = middle_width.unwrap_or(3);
        let has_usual_widths =
            last_width == Some(3) && (2..=3).contains(&width) && first.len() <= width;
        let begins_with_nonzero = first.first().is_some_and(|&digit| digit != b'0');
        let is_grouped = last_width.is_some();
        if is_grouped && !(has_usual_widths && begins_with_nonzero) {
            return Err(NotOfType);
        }
        Ok(&start[..start.len() - self.rest.len()])
    }

    /// Reads `mark` and the digits after it, if there are any.
    fn take_group(&mut self, mark: u8) -> Option<&'a [u8]> {
        let mut ahead = NumberScanner { rest: self.rest };
        let marked = match mark {
            b' ' => ahead.take(SPACES),
            b'\'' => ahead.take(APOSTROPHES),
            _ => ahead.take_byte(mark),
        };
        let group = marked.then(|| ahead.take_digits()).filter(|group| !group.is_empty())?;
        *self = ahead;
        Some(group)
    }

    /// Reads an exponent. An `E` with no digits is left, since it may begin `EUR` or mean exa.
    fn take_exponent(&mut self) -> Result<i64, NotOfType> {
        let [b'e' | b'E', rest @ ..] = self.rest else { return Ok(0) };
        let mut ahead = NumberScanner { rest };
        let sign = if ahead.take_sign() { -1 } else { 1 };
        let written = ahead.take_digits();
        if written.is_empty() {
            return Ok(0);
        }
        *self = ahead;
        // Leading zeros do not count towards the limit on digits.
        let zeros = written.iter().take_while(|&&digit| digit == b'0').count();
        let power = digits::parse(&written[zeros.min(written.len() - 1)..]).ok_or(NotOfType)?;
        Ok(sign * power as i64)
    }

    fn take_digits(&mut self) -> &'a [u8] {
        digits::take(&mut self.rest)
    }

    /// Reads a currency's sign or name.
    fn take_currency(&mut self) -> bool {
        let start = &self.rest[..self.rest.len().min(4)];
        match start.utf8_chunks().next().and_then(|chunk| chunk.valid().chars().next()) {
            Some(sign @ ('$' | '¢'..='¥' | '֏' | '৳' | '฿' | '៛' | '₠'..='\u{20CF}'))
            | Some(sign @ ('﷼' | '＄' | '￠' | '￡' | '￥' | '￦')) => {
                self.rest = &self.rest[sign.len_utf8()..];
                true
            }
            Some(letter) if letter.is_alphabetic() => self.take(CURRENCY_NAMES),
            _ => false,
        }
    }

    fn take_byte(&mut self, byte: u8) -> bool {
        self.rest.strip_prefix(&[byte]).map(|rest| self.rest = rest).is_some()
    }

    /// Reads the first of `spellings` that the text begins with.
    #[inline]
    fn take(&mut self, spellings: &[&str]) -> bool {
        let rest =
            spellings.iter().find_map(|spelling| self.rest.strip_prefix(spelling.as_bytes()));
        rest.map(|rest| self.rest = rest).is_some()
    }
}
