//! The `keys` setting, in its short form and as tables.
//!
//! A short key is read from the right, and a last part that is no type is an error and not a part
//! of the name. So a misspelt type fails with the manifest, long before any input is read.

use std::sync::Arc;

use toml::de::DeValue;

use super::value::SettingValue;
use super::{RecordFormat, SettingOrigin};
use crate::error::Result;
use crate::key::binary::BinaryType;
use crate::key::collate::IcuCollation;
use crate::key::date::{self, DateFormat};
use crate::record::wording::{quoted, suggestion};
use crate::record::{ByteRange, DecimalMark, KeyRule, KeyType, NumberFormat};

const MAX_KEYS: usize = 64;
const TYPES: &[&str] =
    &["text", "nocase", "number", "size", "version", "date", "month", "ip", "collate"];
const ORDERS: &[(&str, bool)] =
    &[("asc", false), ("desc", true), ("ascending", false), ("descending", true)];

#[rustfmt::skip]
pub(super) const SETTINGS: &[&str] = &[
    "field", "offset", "length", "type", "order", "nulls", "pattern", "zone", "locale", "decimal",
    "thousands",
];

/// Which part of a record a key is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyField {
    /// A column's name or number, or a JSON path. Only the input can tell which.
    Named(String),
    Span(ByteRange),
}

/// `decimal` and `thousands`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NumberMarks {
    decimal: Option<DecimalMark>,
    thousands: Option<Option<u8>>,
}

impl NumberMarks {
    /// The decimal mark, if it is given or follows from the thousands separator.
    pub fn decimal(self) -> Option<DecimalMark> {
        self.decimal.or(match self.thousands {
            Some(Some(b',')) => Some(DecimalMark::Point),
            Some(Some(b'.')) => Some(DecimalMark::Comma),
            _ => None,
        })
    }

    /// These marks, and those of `farther` that do not contradict them.
    pub(super) fn or(self, farther: Self) -> Self {
        let decimal = self.decimal().or(farther.decimal);
        let merged = Self { decimal, thousands: self.thousands.or(farther.thousands) };
        if merged.clash() { Self { thousands: None, ..merged } } else { merged }
    }

    pub(super) fn numerals(self) -> NumberFormat {
        NumberFormat {
            mark: self.decimal().unwrap_or(DecimalMark::Either),
            thousands: self.thousands,
        }
    }

    pub(super) fn set(&mut self, node: &SettingValue) -> Result<()> {
        if node.name == "decimal" {
            self.decimal =
                Some(node.choice(&[(".", DecimalMark::Point), (",", DecimalMark::Comma)])?);
        } else {
            self.thousands = Some(match node.string()? {
                "" => None,
                " " | "\u{A0}" | "\u{202F}" => Some(b' '),
                "'" | "’" => Some(b'\''),
                mark @ ("," | "." | "_") => mark.bytes().next(),
                _ => return Err(node.must_be(r#"",", ".", " ", "'", "_" or "" for none"#)),
            });
        }
        match self.clash() {
            true => Err(node.error("`decimal` and `thousands` are the same mark; change one")),
            false => Ok(()),
        }
    }

    fn clash(self) -> bool {
        matches!(
            (self.decimal, self.thousands.flatten()),
            (Some(DecimalMark::Point), Some(b'.')) | (Some(DecimalMark::Comma), Some(b','))
        )
    }
}

/// One key as a manifest gives it.
#[derive(Clone, Debug)]
pub struct KeySetting {
    pub field: KeyField,
    /// In a [`Spec`](super::Spec), this has the settings of the whole manifest worked in.
    pub rule: KeyRule,
    pub marks: NumberMarks,
    pub(super) nulls_first: Option<bool>,
    origin: SettingOrigin,
}

impl KeySetting {
    /// Whether records of `format` can have this key.
    pub fn check(&self, format: RecordFormat, record_size: Option<usize>) -> Result<()> {
        let (label, name) = (&self.rule.label, format.name());
        let problem = match (&self.field, &self.rule.kind, record_size) {
            (KeyField::Named(_), ..) if format.is_binary() => format!(
                "{name} records have no {label}; write the key as {{ offset = ..., length = ... }}"
            ),
            (_, kind @ KeyType::Binary(_), _) if !format.is_binary() && !kind.is_bytes() => {
                format!(
                    "the type {} is for binary records, and the format here is {name}; use number or \
                 text, or set format = \"fixed\" or \"prefixed\"",
                    kind.name()
                )
            }
            (KeyField::Span(ByteRange { offset, length }), _, Some(size))
                if format == RecordFormat::Fixed
                    && offset.saturating_add(length.unwrap_or(1)) > size =>
            {
                format!("{label} does not fit in record_size = {size}; offsets count from 0")
            }
            _ => return Ok(()),
        };
        Err(self.origin.error(problem))
    }

    fn new(field: KeyField, kind: KeyType, descending: bool, node: &SettingValue) -> Result<Self> {
        let label = match &field {
            KeyField::Named(name) if name.trim().parse() == Ok(0usize) => {
                return Err(node.error("fields count from 1, so there is no field 0"));
            }
            KeyField::Named(name) => format!("field {}", quoted(name)),
            KeyField::Span(ByteRange::WHOLE) => "the record".into(),
            KeyField::Span(ByteRange { offset, length: None }) => {
                format!("the key at offset {offset}")
            }
            KeyField::Span(ByteRange { offset, length: Some(length) }) => {
                format!("the key at offset {offset} of length {length}")
            }
        };
        let rule = KeyRule { kind, descending, label, ..KeyRule::default() };
        Ok(Self {
            field,
            rule,
            marks: NumberMarks::default(),
            nulls_first: None,
            origin: node.origin(),
        })
    }
}

pub(super) fn parse(node: &SettingValue) -> Result<Vec<KeySetting>> {
    let key = |item: &SettingValue| match (item.value, item.entries()) {
        (_, Some(entries)) => table(item, &entries),
        (DeValue::String(text), _) => short(item, text),
        (DeValue::Integer(_), _) => KeySetting::new(field(item)?, KeyType::Text, false, item),
        _ => Err(item.must_be("a list of strings such as \"amount:number:desc\", or of tables")),
    };
    node.items(MAX_KEYS, "keys")?.iter().map(key).collect()
}

pub(super) fn nulls_first(node: &SettingValue) -> Result<bool> {
    node.choice(&[("first", true), ("last", false)])
}

/// `FIELD[:TYPE][:desc]`, where no field stands for the whole record.
fn short(node: &SettingValue, text: &str) -> Result<KeySetting> {
    let (mut name, mut kind, mut descending) = (text, None, None);
    while let Some((before, last)) = name.rsplit_once(':') {
        let last = last.trim().to_ascii_lowercase();
        match ORDERS.iter().find(|(order, _)| *order == last) {
            Some((_, order)) if descending.is_none() => descending = Some(*order),
            _ if kind.is_some() => break,
            _ => {
                let hint = format!(" If the colon is part of the name, write \"{name}:text\"");
                let named = kind_named(&last, &["desc"]);
                kind = Some(named.map_err(|message| node.error(message + "." + &hint))?);
            }
        }
        name = before;
    }
    let kind = kind.unwrap_or_default();
    let field = match name {
        "" if text.is_empty() => return Err(node.must_be("a list of fields")),
        "" => KeyField::Span(span(node, &kind, 0, None)?),
        name => KeyField::Named(name.into()),
    };
    KeySetting::new(field, kind, descending.unwrap_or(false), node)
}

fn table(node: &SettingValue, entries: &[SettingValue]) -> Result<KeySetting> {
    if let Some(stranger) = entries.iter().find(|entry| !SETTINGS.contains(&entry.name)) {
        return Err(stranger.unknown("a key", SETTINGS));
    }
    let get = |name: &str| entries.iter().find(|entry| entry.name == name);
    let mut kind = match get("type") {
        Some(entry) => entry.parsed(|name| kind_named(&name.trim().to_ascii_lowercase(), &[]))?,
        None => KeyType::Text,
    };
    let mut marks = NumberMarks::default();
    for entry in entries {
        let needs = |types: &str| entry.error(format!("`{}` needs type = {types}", entry.name));
        match (entry.name, &mut kind) {
            ("pattern", KeyType::Date(dates)) => {
                entry.parsed(date::check_pattern)?;
                dates.pattern = Some(entry.string()?.into());
            }
            ("zone", KeyType::Date(dates)) => dates.zone = Some(entry.parsed(date::zone)?),
            ("locale", KeyType::Collate(collation)) => {
                *collation = entry.parsed(IcuCollation::new)?.into()
            }
            ("decimal" | "thousands", KeyType::Number(_) | KeyType::Size(_)) => marks.set(entry)?,
            ("pattern" | "zone", _) => return Err(needs("\"date\"")),
            ("locale", _) => return Err(needs("\"collate\"")),
            ("decimal" | "thousands", _) => return Err(needs("\"number\" or \"size\"")),
            _ => {}
        }
    }
    let field = match (get("field"), get("offset").or(get("length"))) {
        (Some(_), Some(range)) => {
            return Err(range.error("a key has either `field`, or `offset` and `length`, not both"));
        }
        (Some(entry), None) => field(entry)?,
        (None, _) => {
            let offset = get("offset").map_or(Ok(0), |entry| entry.at_least(0))?;
            let length = get("length").map(|entry| entry.at_least(1)).transpose()?;
            KeyField::Span(span(node, &kind, offset, length)?)
        }
    };
    let descending = get("order").map_or(Ok(false), |entry| entry.choice(ORDERS))?;
    let nulls_first = get("nulls").map(nulls_first).transpose()?;
    Ok(KeySetting { marks, nulls_first, ..KeySetting::new(field, kind, descending, node)? })
}

fn field(node: &SettingValue) -> Result<KeyField> {
    let name = node.value.as_str().map(String::from);
    let name = name.or_else(|| node.natural().map(|number: u64| number.to_string()));
    name.map(KeyField::Named).ok_or_else(|| node.must_be("a name, or a number from 1"))
}

/// A type of one width needs no `length`.
fn span(
    node: &SettingValue,
    kind: &KeyType,
    offset: usize,
    length: Option<usize>,
) -> Result<ByteRange> {
    let width = if let KeyType::Binary(binary) = kind { binary.width() } else { None };
    match (width, length) {
        (Some(width), Some(length)) if width != length => {
            Err(node.error(format!("the type {} has length {width}, not {length}", kind.name())))
        }
        _ => Ok(ByteRange { offset, length: length.or(width) }),
    }
}

/// The type called `name`. `others` are words that could have been meant in its place.
fn kind_named(name: &str, others: &[&str]) -> Result<KeyType, String> {
    Ok(match name {
        "text" => KeyType::Text,
        "nocase" => KeyType::NoCase,
        "number" => KeyType::Number(NumberFormat::default()),
        "size" => KeyType::Size(NumberFormat::default()),
        "version" => KeyType::Version,
        "date" => KeyType::Date(DateFormat::default()),
        "month" => KeyType::Month,
        "ip" => KeyType::Ip,
        "collate" => KeyType::Collate(Arc::new(IcuCollation::new("und")?)),
        _ => KeyType::Binary(BinaryType::from_name(name).ok_or_else(|| {
            let meant = match name {
                "n" | "int" | "integer" | "float" | "double" | "decimal" => "number",
                "str" | "string" => "text",
                "time" | "timestamp" => "date",
                "r" | "reverse" => "desc",
                other => other,
            };
            format!(
                "{} is not a key type{} The types are {}, and for binary records {}",
                quoted(name),
                suggestion(meant, &[TYPES, BinaryType::NAMES, others].concat()),
                TYPES.join(", "),
                BinaryType::NAMES.join(", ")
            )
        })?),
    })
}
