//! Numbers as programs and spreadsheets write them, ordered by their exact value.
//!
//! Groups of thousands are checked rather than skipped. That is what lets a caller find a file's
//! [`NumberStyle`] by trying each: `1,5` is a number only where the comma is the decimal mark.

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
    encode_adorned(value, style, out)
}

fn encode_adorned(value: &[u8], style: NumberStyle, out: &mut Vec<u8>) -> Result<(), NotOfType> {
    let mut text = NumberScanner(value);
    let mut marks = NumberAffixes::default();
    marks.read(&mut text, SideOfDigits::Before)?;
    let number = if text.take_word(INFINITIES) {
        None
    } else if text.0.is_empty() && marks.currency && marks.negative {
        // The accounting format of spreadsheets shows zero as `$ -`.
        Some(DecimalDigits::default())
    } else {
        Some(text.magnitude(style)?)
    };
    marks.read(&mut text, SideOfDigits::After)?;
    if !text.0.is_empty() || marks.open {
        return Err(NotOfType);
    }
    match number {
        None => decimal::encode_infinity(marks.negative, out),
        Some(number) => {
            let exponent = number.exponent - if marks.percent { 2 } else { 0 };
            DecimalDigits { negative: marks.negative, exponent, ..number }.encode(out);
        }
    }
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum SideOfDigits {
    Before,
    After,
}

/// What stands around the digits. Each mark may come once, in any order: `-$5`, `$-5`, `(5 €)`.
#[derive(Default)]
struct NumberAffixes {
    signed: bool,
    negative: bool,
    open: bool,
    currency: bool,
    percent: bool,
}

impl NumberAffixes {
    fn read(&mut self, text: &mut NumberScanner, side: SideOfDigits) -> Result<(), NotOfType> {
        while text.0.first().is_some_and(|byte| !byte.is_ascii_digit()) {
            let seen = if text.take_space() {
                continue;
            } else if text.take(MINUSES) {
                self.negative = true;
                &mut self.signed
            } else if side == SideOfDigits::Before && text.take_byte(b'+') {
                &mut self.signed
            } else if side == SideOfDigits::Before && text.take_byte(b'(') {
                (self.negative, self.open) = (true, true);
                &mut self.signed
            } else if side == SideOfDigits::After && self.open && text.take_byte(b')') {
                self.open = false;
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

/// The part of a value that is still to be read.
pub(super) struct NumberScanner<'a>(pub &'a [u8]);

impl<'a> NumberScanner<'a> {
    /// Reads a sign if there is one, and says whether it is a minus.
    pub fn sign(&mut self) -> bool {
        !self.take_byte(b'+') && self.take(MINUSES)
    }

    /// Reads a number that has no sign.
    pub fn magnitude(&mut self, style: NumberStyle) -> Result<DecimalDigits<'a>, NotOfType> {
        let integer = self.groups(style.thousands.filter(|&mark| mark != style.decimal))?;
        let fraction = if self.take_byte(style.decimal) { self.digits() } else { &[] };
        if integer.is_empty() && fraction.is_empty() {
            return Err(NotOfType);
        }
        Ok(DecimalDigits { negative: false, integer, fraction, exponent: self.exponent()? })
    }

    /// Reads one space of any width.
    pub fn take_space(&mut self) -> bool {
        self.take(SPACES)
    }

    /// Reads one of `words`, in any letter case.
    pub fn take_word(&mut self, words: &[&str]) -> bool {
        let begins = |word: &&&str| {
            self.0.get(..word.len()).is_some_and(|s| s.eq_ignore_ascii_case(word.as_bytes()))
        };
        words.iter().find(begins).map(|word| self.0 = &self.0[word.len()..]).is_some()
    }

    /// Reads digits in threes (1,234,567), or in twos before the last three (12,34,567).
    fn groups(&mut self, mark: Option<u8>) -> Result<&'a [u8], NotOfType> {
        let start = self.0;
        let first = self.digits();
        let (mut middle, mut last) = (None, None);
        while let Some(group) = mark.and_then(|mark| self.group(mark)) {
            if let Some(width) = last.replace(group.len())
                && *middle.get_or_insert(width) != width
            {
                return Err(NotOfType);
            }
        }
        let width = middle.unwrap_or(3);
        let regular = last == Some(3) && (2..=3).contains(&width) && first.len() <= width;
        if last.is_some() && !(regular && first.first().is_some_and(|&digit| digit != b'0')) {
            return Err(NotOfType);
        }
        Ok(&start[..start.len() - self.0.len()])
    }

    /// Reads `mark` and the digits after it, if there are any.
    fn group(&mut self, mark: u8) -> Option<&'a [u8]> {
        let mut ahead = NumberScanner(self.0);
        let marked = match mark {
            b' ' => ahead.take(SPACES),
            b'\'' => ahead.take(APOSTROPHES),
            _ => ahead.take_byte(mark),
        };
        let group = marked.then(|| ahead.digits()).filter(|group| !group.is_empty())?;
        *self = ahead;
        Some(group)
    }

    /// Reads an exponent. An `E` with no digits is left, since it may begin `EUR` or mean exa.
    fn exponent(&mut self) -> Result<i64, NotOfType> {
        let [b'e' | b'E', rest @ ..] = self.0 else { return Ok(0) };
        let mut ahead = NumberScanner(rest);
        let sign = if ahead.sign() { -1 } else { 1 };
        let written = ahead.digits();
        if written.is_empty() {
            return Ok(0);
        }
        *self = ahead;
        let zeros = written.iter().take_while(|&&digit| digit == b'0').count();
        let power = digits::parse(&written[zeros.min(written.len() - 1)..]).ok_or(NotOfType)?;
        Ok(sign * power as i64)
    }

    fn digits(&mut self) -> &'a [u8] {
        let found;
        (found, self.0) = digits::split(self.0);
        found
    }

    fn take_currency(&mut self) -> bool {
        let start = &self.0[..self.0.len().min(4)];
        match start.utf8_chunks().next().and_then(|chunk| chunk.valid().chars().next()) {
            Some(sign @ ('$' | '¢'..='¥' | '֏' | '৳' | '฿' | '៛' | '₠'..='\u{20CF}'))
            | Some(sign @ ('﷼' | '＄' | '￠' | '￡' | '￥' | '￦')) => {
                self.0 = &self.0[sign.len_utf8()..];
                true
            }
            Some(letter) if letter.is_alphabetic() => self.take(CURRENCY_NAMES),
            _ => false,
        }
    }

    fn take_byte(&mut self, byte: u8) -> bool {
        self.0.strip_prefix(&[byte]).map(|rest| self.0 = rest).is_some()
    }

    #[inline]
    fn take(&mut self, spellings: &[&str]) -> bool {
        let rest = spellings.iter().find_map(|spelling| self.0.strip_prefix(spelling.as_bytes()));
        rest.map(|rest| self.0 = rest).is_some()
    }
}
