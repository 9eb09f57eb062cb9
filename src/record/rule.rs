//! One key's type, direction and nulls: from a value to its bytes, or to the reason it has none.
//!
//! No byte marks a value as present, since the sorter lives on the first few bytes of a key. A
//! null is two of the extreme byte at its end of the order, and only the rare value that begins
//! with that byte pays, with a prefix that keeps it on the near side.

use std::sync::Arc;

use super::cells::{TextWindow, trim};
use super::number_format::{DecimalMark, DecimalMarkEvidence, NumberFormat};
use super::simple_rows;
use super::wording::quoted;
use crate::error::RecordFault;
use crate::key::binary::BinaryType;
use crate::key::collate::IcuCollation;
use crate::key::date::{DateError, DateFormat, DayOrder};
use crate::key::{self, NotOfType, number, size};

/// What to do about any value that is not of its type.
pub(super) const OR_LAST: &str = "or set invalid = \"last\" to sort such records with the nulls";

/// The type of a key, with what it needs to read a value.
#[derive(Clone, Debug, Default)]
pub enum KeyType {
    #[default]
    Text,
    NoCase,
    Collate(Arc<IcuCollation>),
    Number(NumberFormat),
    Size(NumberFormat),
    Version,
    Date(DateFormat),
    Month,
    Ip,
    Binary(BinaryType),
}

impl KeyType {
    /// The name in a manifest.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::NoCase => "nocase",
            Self::Collate(_) => "collate",
            Self::Number(_) => "number",
            Self::Size(_) => "size",
            Self::Version => "version",
            Self::Date(_) => "date",
            Self::Month => "month",
            Self::Ip => "ip",
            Self::Binary(binary) => {
                let named = |name: &&str| BinaryType::from_name(name) == Some(*binary);
                BinaryType::NAMES.iter().copied().find(named).unwrap_or("bytes")
            }
        }
    }

    /// Whether every value is of the type, so that `NA` is a word like any other.
    #[inline]
    pub fn is_text(&self) -> bool {
        matches!(self, Self::Text | Self::NoCase | Self::Collate(_) | Self::Binary(_))
    }

    /// Whether values compare as the bytes that they are.
    pub fn is_bytes(&self) -> bool {
        matches!(self, Self::Text | Self::Binary(BinaryType::Bytes))
    }

    /// The punctuation of a type that has any.
    pub fn number_format_mut(&mut self) -> Option<&mut NumberFormat> {
        match self {
            Self::Number(numerals) | Self::Size(numerals) => Some(numerals),
            _ => None,
        }
    }

    /// What `value` says about the decimal mark, if it is of this type. `spare` is scratch space.
    pub fn decimal_mark_evidence(
        &self,
        value: &[u8],
        spare: &mut Vec<u8>,
    ) -> Option<DecimalMarkEvidence> {
        spare.clear();
        let clue = match self {
            Self::Number(numerals) => numerals.clue(number::encode, value, spare),
            Self::Size(numerals) => numerals.clue(size::encode, value, spare),
            _ => None,
        };
        clue.filter(|&clue| {
            clue != DecimalMarkEvidence::Nothing || self.encode(value, spare).is_ok()
        })
    }

    /// Whether `value` is of this type in some reading.
    pub fn admits(&self, value: &[u8]) -> bool {
        let spare = &mut Vec::new();
        self.decimal_mark_evidence(value, spare).is_some()
            || self.encode(value, spare) != Err(ValueError::NotOfType)
    }

    fn encode(&self, value: &[u8], out: &mut Vec<u8>) -> Result<(), ValueError> {
        match self {
            Self::Text => key::text::encode(value, out),
            Self::Number(numerals) => numerals.encode(number::encode, value, out)?,
            Self::NoCase => key::text::encode_nocase(value, out),
            Self::Collate(collation) => collation.encode(value, out),
            Self::Size(numerals) => numerals.encode(size::encode, value, out)?,
            Self::Version => key::version::encode(value, out),
            Self::Date(dates) => dates.encode(value, out)?,
            Self::Month => key::month::encode(value, out)?,
            Self::Ip => key::ip::encode(value, out)?,
            Self::Binary(binary) => binary.encode(value, out)?,
        }
        Ok(())
    }
}

/// A range of bytes in a record. With no length, it runs to the record's end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteRange {
    pub offset: usize,
    pub length: Option<usize>,
}

impl ByteRange {
    pub const WHOLE: Self = Self { offset: 0, length: None };

    /// As much of the range as `record` has, counted in units of `unit` bytes.
    #[inline]
    pub(super) fn of(self, record: &[u8], unit: usize) -> &[u8] {
        let rest = record.get(self.offset.saturating_mul(unit)..).unwrap_or_default();
        self.length.and_then(|length| rest.get(..length.saturating_mul(unit))).unwrap_or(rest)
    }

    pub(super) fn identity(self) -> String {
        format!("@{}+{}", self.offset, self.length.map(|n| n.to_string()).unwrap_or_default())
    }
}

/// What a record holds for a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldValue<'a> {
    /// The record has no such field.
    Missing,
    Null,
    Text(&'a [u8]),
    /// JSON's own spelling of a number or a boolean, whatever the file's decimal mark.
    Literal(&'a [u8]),
}

impl<'a> FieldValue<'a> {
    /// The value of a cell that holds `text`.
    #[inline]
    pub fn of_cell(text: &'a [u8], kind: &KeyType) -> Self {
        const NULLS: [&[u8]; 5] = [b"NA", b"N/A", b"NaN", b"null", b"#N/A"];
        match trim(text) {
            [] => Self::Null,
            text @ [b'n' | b'N' | b'#', ..]
                if !kind.is_text() && NULLS.iter().any(|null| null.eq_ignore_ascii_case(text)) =>
            {
                Self::Null
            }
            text => Self::Text(text),
        }
    }
}

/// Why a value has no key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ValueError {
    NotOfType,
    /// It has two readings, so `invalid` does not excuse it.
    Ambiguous,
}

impl From<NotOfType> for ValueError {
    fn from(_: NotOfType) -> Self {
        Self::NotOfType
    }
}

impl From<DateError> for ValueError {
    fn from(bad: DateError) -> Self {
        if bad == DateError::Ambiguous { Self::Ambiguous } else { Self::NotOfType }
    }
}

/// How one key orders its values.
#[derive(Clone, Debug, Default)]
pub struct KeyRule {
    pub kind: KeyType,
    pub descending: bool,
    pub nulls_first: bool,
    /// A value that is not of the type goes with the nulls.
    pub invalid_as_null: bool,
    /// The key as messages name it, such as `column "price"`.
    pub label: String,
}

impl KeyRule {
    /// Appends the key of a cell. Tidy text and numbers, which most keys are, go the short way.
    #[inline(always)]
    pub(super) fn append_cell(
        &self,
        cell: TextWindow,
        out: &mut Vec<u8>,
    ) -> Result<(), RecordFault> {
        let done = match &self.kind {
            KeyType::Text => self.append_tidy_text(cell, out),
            KeyType::Number(numerals) => self.append_tidy_number(*numerals, cell.text(), out),
            _ => false,
        };
        if done { Ok(()) } else { self.append_untidy(cell.text(), out) }
    }

    /// Takes text that is [tidy](tidy::text).
    #[inline(always)]
    pub(super) fn append_tidy_text(&self, cell: TextWindow, out: &mut Vec<u8>) -> bool {
        let start = out.len();
        out.extend_from_slice(&[0; simple_rows::CELL_KEY_CAPACITY]);
        let length =
            out.last_chunk_mut().and_then(|room| simple_rows::text(cell, self.descending, room));
        out.truncate(start + length.unwrap_or(0));
        length.is_some()
    }

    /// Takes a number that ends in a digit and has no blank before it.
    #[inline(always)]
    pub(super) fn append_tidy_number(
        &self,
        numerals: NumberFormat,
        text: &[u8],
        out: &mut Vec<u8>,
    ) -> bool {
        let start = out.len();
        let done = matches!(text, [b'-'..=b'9', .., b'0'..=b'9'] | [b'0'..=b'9'])
            && numerals.encode(number::encode, text, out).is_ok();
        if done && self.descending {
            key::invert(&mut out[start..]);
        }
        done
    }

    #[inline(never)]
    fn append_untidy(&self, text: &[u8], out: &mut Vec<u8>) -> Result<(), RecordFault> {
        self.append(FieldValue::of_cell(text, &self.kind), out)
    }

    /// Appends the key of `value`.
    #[inline(always)]
    pub(super) fn append(&self, value: FieldValue, out: &mut Vec<u8>) -> Result<(), RecordFault> {
        let start = out.len();
        let (text, result) = match (value, &self.kind) {
            (FieldValue::Missing | FieldValue::Null, _) => {
                self.append_null(out);
                return Ok(());
            }
            (FieldValue::Literal(text), KeyType::Number(_)) => {
                (text, NumberFormat::default().encode(number::encode, text, out))
            }
            (FieldValue::Literal(text), KeyType::Size(_)) => {
                (text, KeyType::Size(NumberFormat::default()).encode(text, out))
            }
            (FieldValue::Text(text) | FieldValue::Literal(text), kind) => {
                (text, kind.encode(text, out))
            }
        };
        if let Err(misfit) = result {
            return self.append_misfit(text, misfit, out);
        }
        if self.descending {
            key::invert(&mut out[start..]);
        }
        if out.get(start) == Some(&self.extreme()) {
            out.splice(start..start, [self.extreme(), 0x80]);
        }
        Ok(())
    }

    /// Appends the key of a binary field that can be neither null nor invalid.
    #[inline]
    pub(super) fn append_certain(&self, binary: BinaryType, value: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        if binary.encode(value, out).is_ok() && self.descending {
            key::invert(&mut out[start..]);
        }
    }

    /// What must be equal for the keys of two files to compare.
    pub fn order_identity(&self) -> String {
        let locale = match &self.kind {
            KeyType::Collate(collation) => format!("({})", collation.identity()),
            _ => String::new(),
        };
        let direction = if self.descending { ":desc" } else { "" };
        let nulls = if self.nulls_first { ":nulls-first" } else { "" };
        format!("{}{locale}{direction}{nulls}", self.kind.name())
    }

    /// Everything that decides the key of a value.
    pub(super) fn identity(&self) -> String {
        let reading = match &self.kind {
            KeyType::Number(numerals) | KeyType::Size(numerals) => numerals.identity(),
            KeyType::Date(dates) => dates.identity(),
            _ => String::new(),
        };
        format!(
            "{}({reading}){}",
            self.order_identity(),
            if self.invalid_as_null { "?" } else { "" }
        )
    }

    /// Explains that `value` has two readings, and how to choose one.
    pub fn ambiguity_fault(&self, value: &[u8]) -> RecordFault {
        let (shown, label) = (quoted(value), &self.label);
        RecordFault::new(match self.kind {
            KeyType::Date(_) => {
                let [day, month] = [true, false].map(|day_first| pattern_like(value, day_first));
                format!(
                    "{shown} in {label} could have the day or the month first; write the key as a \
                     table with type = \"date\" and pattern = {day:?} or pattern = {month:?}"
                )
            }
            _ => format!(
                "{shown} in {label} could have a decimal mark or a thousands separator; set \
                 decimal = \".\" or decimal = \",\""
            ),
        })
    }

    #[inline]
    fn extreme(&self) -> u8 {
        if self.nulls_first { 0 } else { 0xFF }
    }

    #[inline]
    pub(super) fn append_null(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&[self.extreme(); 2]);
    }

    #[cold]
    fn append_misfit(
        &self,
        value: &[u8],
        misfit: ValueError,
        out: &mut Vec<u8>,
    ) -> Result<(), RecordFault> {
        if misfit == ValueError::Ambiguous {
            return Err(self.ambiguity_fault(value));
        }
        if self.invalid_as_null {
            self.append_null(out);
            return Ok(());
        }
        let shown = match self.kind {
            KeyType::Binary(_) => format!("{:02X?}", &value[..value.len().min(20)]),
            _ => quoted(value),
        };
        let (wanted, remedy) = self.expectation(value);
        Err(RecordFault::new(format!(
            "{shown} in {} is not {wanted}; {remedy}, {OR_LAST}",
            self.label
        )))
    }

    /// What `value` should have been, and the likeliest remedy.
    fn expectation(&self, value: &[u8]) -> (String, &'static str) {
        let name = self.kind.name();
        match &self.kind {
            KeyType::Number(numerals) | KeyType::Size(numerals) => {
                match (self.kind.decimal_mark_evidence(value, &mut Vec::new()), numerals.mark) {
                    (Some(_), DecimalMark::Comma) => {
                        (format!("a {name} with a decimal comma"), "set decimal = \".\"")
                    }
                    (Some(_), _) => {
                        (format!("a {name} with a decimal point"), "set decimal = \",\"")
                    }
                    (None, _) => (format!("a {name}"), "correct it"),
                }
            }
            KeyType::Date(dates) => {
                let wanted = match (&dates.pattern, dates.inspect(value), dates.order) {
                    (Some(pattern), ..) => format!("a date of the pattern {pattern:?}"),
                    (_, Some(_), DayOrder::DayFirst) => "day first, as other dates are".into(),
                    (_, Some(_), DayOrder::MonthFirst) => "month first, as other dates are".into(),
                    _ => "a date".into(),
                };
                (wanted, "correct it, give the key a `pattern` that fits")
            }
            KeyType::Ip => ("an IP address".into(), "correct it"),
            KeyType::Binary(_) => (format!("a whole {name} value"), "check `offset` and `length`"),
            _ => (format!("a {name}"), "correct it"),
        }
    }
}

/// A pattern that reads the all-numeric date `value`, as far as that can be told.
fn pattern_like(value: &[u8], day_first: bool) -> String {
    let mut parts = if day_first { ["%d", "%m"] } else { ["%m", "%d"] }.into_iter().chain(["%Y"]);
    let twelve = value.last().is_some_and(|last| last.eq_ignore_ascii_case(&b'm'));
    let mut clock = [if twelve { "%I" } else { "%H" }, "%M", "%S", "%f"].into_iter();
    let mut pattern = String::new();
    for run in
        value.chunk_by(|a, b| a.is_ascii_alphanumeric() == b.is_ascii_alphanumeric()).take(16)
    {
        let text = String::from_utf8_lossy(run);
        pattern += match run[0] {
            b'0'..=b'9' => match parts.next().or_else(|| clock.next()) {
                Some("%Y") if run.len() == 2 => "%y",
                part => part.unwrap_or(&text),
            },
            b'a' | b'A' | b'p' | b'P' if twelve => "%p",
            _ => &text,
        };
    }
    pattern
}
