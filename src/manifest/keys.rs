//! The `keys` setting, in its short form and as tables.
//!
//! A short key is read from the right, and a last part that is no type is an error and not a part
//! of the name. So a misspelt type fails with the manifest, long before any input is read.

use std::sync::Arc;

use toml::de::DeValue;

use super::number_marks::NumberMarks;
use super::settings::RecordFormat;
use super::value::{SettingOrigin, SettingValue};
use crate::error::Result;
use crate::key::binary::BinaryType;
use crate::key::collate::IcuCollation;
use crate::key::date::{self, DateFormat};
use crate::key::listed::{ListedOrder, MAX_LISTED_VALUES};
use crate::record::cells::trim;
use crate::record::wording::{quoted, suggestion};
use crate::record::{ByteRange, KeyRule, KeyType, NumberFormat};

const MAX_KEYS: usize = 64;

/// The key types of text records. Binary records have [`BinaryType::NAMES`] too.
const TYPES: &[&str] =
    &["text", "nocase", "number", "size", "version", "date", "month", "ip", "collate"];

/// Each name of a direction, and whether it is descending.
const DIRECTIONS: &[(&str, bool)] =
    &[("asc", false), ("desc", true), ("ascending", false), ("descending", true)];

/// What a key that is written as a table may set.
#[rustfmt::skip]
pub(super) const SETTINGS: &[&str] = &[
    "field", "offset", "length", "type", "order", "nulls", "pattern", "zone", "locale", "decimal",
    "thousands", "values",
];

/// Which part of a record a key is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyField {
    /// A column's name or number, a span of columns, or a JSON path. Only the input can tell which.
    Named(String),
    Span(ByteRange),
}

impl KeyField {
    /// What messages call a key of this field.
    fn label(&self) -> String {
        match self {
            Self::Named(name) => format!("field {}", quoted(name)),
            Self::Span(ByteRange::WHOLE) => "the record".into(),
            Self::Span(ByteRange { offset, length: None }) => format!("the key at offset {offset}"),
            Self::Span(ByteRange { offset, length: Some(length) }) => {
                format!("the key at offset {offset} of length {length}")
            }
        }
    }
}

/// One key as a manifest gives it.
#[derive(Clone, Debug)]
pub struct KeySetting {
    pub field: KeyField,
    /// In a resolved specification, the rule includes the settings of the whole manifest.
    pub rule: KeyRule,
    pub marks: NumberMarks,
    /// The key's own `nulls`, which overrides the manifest's.
    pub(super) nulls_first: Option<bool>,
    origin: SettingOrigin,
}

impl KeySetting {
    fn new(field: KeyField, kind: KeyType, descending: bool, item: &SettingValue) -> Result<Self> {
        if matches!(&field, KeyField::Named(name) if name.trim().parse() == Ok(0usize)) {
            return Err(item.error("fields count from 1, so there is no field 0"));
        }
        let rule = KeyRule { kind, descending, label: field.label(), ..KeyRule::default() };
        let marks = NumberMarks::default();
        Ok(Self { field, rule, marks, nulls_first: None, origin: item.origin() })
    }

    /// Checks that records of `format` can have this key.
    pub fn check(&self, format: RecordFormat, record_size: Option<usize>) -> Result<()> {
        let KeyRule { label, kind, .. } = &self.rule;
        let format_name = format.name();
        if format.is_binary() && matches!(self.field, KeyField::Named(_)) {
            return Err(self.origin.error(format!(
                "{format_name} records have no {label}; write the key as \
                 {{ offset = ..., length = ... }}"
            )));
        }
        let needs_binary_records = matches!(kind, KeyType::Binary(_)) && !kind.is_bytes();
        if needs_binary_records && !format.is_binary() {
            return Err(self.origin.error(format!(
                "the type {} is for binary records, and the format here is {format_name}; use \
                 number or text, or set format = \"fixed\" or \"prefixed\"",
                kind.name()
            )));
        }
        if let KeyField::Span(range) = self.field
            && let Some(size) = record_size.filter(|_| format == RecordFormat::Fixed)
            && range.offset.saturating_add(range.length.unwrap_or(1)) > size
        {
            return Err(self.origin.error(format!(
                "{label} does not fit in record_size = {size}; offsets count from 0"
            )));
        }
        Ok(())
    }
}

/// Reads the value of `keys`.
pub(super) fn parse(setting: &SettingValue) -> Result<Vec<KeySetting>> {
    setting.items(MAX_KEYS, "keys")?.iter().map(parse_key).collect()
}

/// Reads the value of `nulls`.
pub(super) fn nulls_first(setting: &SettingValue) -> Result<bool> {
    setting.choice(&[("first", true), ("last", false)])
}

fn parse_key(item: &SettingValue) -> Result<KeySetting> {
    if let Some(entries) = item.entries() {
        return parse_table(item, &entries);
    }
    match item.value {
        DeValue::String(text) => parse_short(item, text),
        DeValue::Integer(_) => KeySetting::new(named_field(item)?, KeyType::Text, false, item),
        _ => Err(item.must_be("a list of strings such as \"amount:number:desc\", or of tables")),
    }
}

/// Reads `FIELD[:TYPE][:desc]`, where an empty field stands for the whole record.
fn parse_short(item: &SettingValue, text: &str) -> Result<KeySetting> {
    let mut name = text;
    let mut kind = None;
    let mut descending = None;
    while let Some((before, suffix)) = name.rsplit_once(':') {
        let suffix = suffix.trim().to_ascii_lowercase();
        match DIRECTIONS.iter().find(|(direction, _)| *direction == suffix) {
            Some(&(_, is_descending)) if descending.is_none() => descending = Some(is_descending),
            // Any colon before the type is part of the name.
            _ if kind.is_some() => break,
            _ => {
                let hint = format!("If the colon is part of the name, write \"{name}:text\"");
                let named = type_named(&suffix, &["desc"]);
                kind = Some(named.map_err(|message| item.error(format!("{message}. {hint}")))?);
            }
        }
        name = before;
    }
    let kind = kind.unwrap_or_default();
    let field = match name {
        "" if text.is_empty() => return Err(item.must_be("a list of fields")),
        "" => KeyField::Span(byte_range(item, &kind, 0, None)?),
        name => KeyField::Named(name.into()),
    };
    KeySetting::new(field, kind, descending.unwrap_or(false), item)
}

/// Reads a key such as `{ field = "paid", type = "date" }`.
fn parse_table(item: &SettingValue, entries: &[SettingValue]) -> Result<KeySetting> {
    if let Some(unknown) = entries.iter().find(|entry| !SETTINGS.contains(&entry.name)) {
        return Err(unknown.unknown("a key", SETTINGS));
    }
    let get = |name: &str| entries.iter().find(|entry| entry.name == name);
    let mut kind = match get("type") {
        Some(entry) => entry.parsed(|name| type_named(&name.trim().to_ascii_lowercase(), &[]))?,
        None => KeyType::Text,
    };
    let mut marks = NumberMarks::default();
    for entry in entries {
        configure_type(&mut kind, &mut marks, entry)?;
    }
    if let Some(entry) = get("values") {
        kind = KeyType::Listed(listed_order(entry, &kind)?.into());
    }
    let field = match (get("field"), get("offset").or(get("length"))) {
        (Some(_), Some(range)) => {
            return Err(range.error("a key has either `field`, or `offset` and `length`, not both"));
        }
        (Some(entry), None) => named_field(entry)?,
        (None, _) => {
            let offset = get("offset").map_or(Ok(0), |entry| entry.at_least(0))?;
            let length = get("length").map(|entry| entry.at_least(1)).transpose()?;
            KeyField::Span(byte_range(item, &kind, offset, length)?)
        }
    };
    let descending = get("order").map_or(Ok(false), |entry| entry.choice(DIRECTIONS))?;
    let nulls_first = get("nulls").map(nulls_first).transpose()?;
    Ok(KeySetting { marks, nulls_first, ..KeySetting::new(field, kind, descending, item)? })
}

/// Applies `entry` if it is a setting that only some key types have.
fn configure_type(kind: &mut KeyType, marks: &mut NumberMarks, entry: &SettingValue) -> Result<()> {
    let needs = |types: &str| entry.error(format!("`{}` needs type = {types}", entry.name));
    match (entry.name, kind) {
        ("pattern", KeyType::Date(format)) => {
            entry.parsed(date::check_pattern)?;
            format.pattern = Some(entry.string()?.into());
        }
        ("zone", KeyType::Date(format)) => format.zone = Some(entry.parsed(date::zone)?),
        ("locale", KeyType::Collate(collation)) => {
            *collation = entry.parsed(IcuCollation::new)?.into();
        }
        ("decimal" | "thousands", KeyType::Number(_) | KeyType::Size(_)) => marks.set(entry)?,
        ("pattern" | "zone", _) => return Err(needs("\"date\"")),
        ("locale", _) => {
            return Err(needs("\"collate\"; for the C library's order, set it outside the keys"));
        }
        ("decimal" | "thousands", _) => return Err(needs("\"number\" or \"size\"")),
        _ => {}
    }
    Ok(())
}

/// Reads the `values` of a key, whose type says whether letter case counts.
fn listed_order(setting: &SettingValue, kind: &KeyType) -> Result<ListedOrder> {
    let ignores_case = match kind {
        KeyType::Text => false,
        KeyType::NoCase => true,
        _ => return Err(setting.error("`values` needs type = \"text\" or \"nocase\", or no type")),
    };
    let mut names = Vec::new();
    for item in setting.items(MAX_LISTED_VALUES, "values")? {
        let number = item.unsigned().map(|number: u64| number.to_string());
        let name = item.value.as_str().or(number.as_deref());
        // Cells are trimmed, so blanks around a name could never match.
        match trim(name.ok_or_else(|| item.must_be("a list of strings"))?.as_bytes()) {
            [] => return Err(item.error("an empty value is a null; place it with `nulls`")),
            name => names.push(String::from_utf8_lossy(name).into_owned()),
        }
    }
    if names.is_empty() {
        return Err(setting.error("`values` is empty; list the values in their order"));
    }
    ListedOrder::new(names, ignores_case)
        .map_err(|name| setting.error(format!("{} is in `values` twice; keep one", quoted(name))))
}

fn named_field(setting: &SettingValue) -> Result<KeyField> {
    let name = setting.value.as_str().map(String::from);
    let name = name.or_else(|| setting.unsigned().map(|number: u64| number.to_string()));
    name.map(KeyField::Named).ok_or_else(|| setting.must_be("a name, or a number from 1"))
}

/// The bytes of a key. A type of fixed width needs no `length`.
fn byte_range(
    item: &SettingValue,
    kind: &KeyType,
    offset: usize,
    length: Option<usize>,
) -> Result<ByteRange> {
    let width = if let KeyType::Binary(binary) = kind { binary.width() } else { None };
    match (width, length) {
        (Some(width), Some(length)) if width != length => {
            Err(item.error(format!("the type {} has length {width}, not {length}", kind.name())))
        }
        _ => Ok(ByteRange { offset, length: length.or(width) }),
    }
}

/// The type called `name`. `other_words` could also have been meant in its place.
fn type_named(name: &str, other_words: &[&str]) -> Result<KeyType, String> {
    Ok(match name {
        "text" => KeyType::Text,
        "nocase" => KeyType::NoCase,
        "number" => KeyType::Number(NumberFormat::default()),
        "size" => KeyType::Size(NumberFormat::default()),
        "version" => KeyType::Version,
        "date" => KeyType::Date(DateFormat::default()),
        "month" => KeyType::Month,
        "ip" => KeyType::Ip,
        // "und" is the root locale, which has Unicode's default order.
        "collate" => KeyType::Collate(Arc::new(IcuCollation::new("und")?)),
        _ => match BinaryType::from_name(name) {
            Some(binary) => KeyType::Binary(binary),
            None => return Err(unknown_type_message(name, other_words)),
        },
    })
}

fn unknown_type_message(name: &str, other_words: &[&str]) -> String {
    // Other tools' names for a type are not close to ours in spelling.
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
        suggestion(meant, &[TYPES, BinaryType::NAMES, other_words].concat()),
        TYPES.join(", "),
        BinaryType::NAMES.join(", ")
    )
}
