//! How a codec's keys are put together, so that keys can be sought by their values.
//!
//! A key is its fields' keys joined, and no field's key is a prefix of another. So the records
//! with some leading values are those whose keys begin with certain bytes.

use std::sync::Arc;

use super::cells::trim;
use super::key_range::KeyRange;
use super::typed_value::{SchemaField, no_prefix_in_locale, no_prefix_in_type};
use super::whole_row::{EMPTY_CELL, ROW_END, append_full_cell};
use super::wording::quoted;
use crate::error::RecordFault;
use crate::key::gnu::{GnuKey, GnuKeyType, GnuOrdering};
use crate::key::locale::LibcLocale;
use crate::key::text;

/// What the keys of a codec are made of.
#[derive(Clone, Debug)]
pub enum KeySchema {
    /// One value, which is its own key unless a locale collates it.
    Whole(Option<Arc<LibcLocale>>),
    /// Every cell of a row, as text.
    Cells(Option<Arc<LibcLocale>>),
    /// The keys that a manifest lists.
    Fields(Vec<SchemaField>),
    /// The keys of GNU sort's options.
    Gnu(GnuOrdering),
    /// Another schema, in a file whose comments have the empty key to themselves.
    BelowComments(Box<KeySchema>),
}

impl KeySchema {
    /// The keys of all records, and of no comment.
    pub fn all(&self) -> KeyRange {
        match self {
            Self::BelowComments(records) => below_comments(records.all()),
            _ => KeyRange::default(),
        }
    }

    /// The keys of the records whose leading keys have these `values`, of which there is at least
    /// one.
    pub fn matching(&self, values: &[Vec<u8>]) -> Result<KeyRange, RecordFault> {
        let mut key = Vec::new();
        match self {
            Self::BelowComments(records) => return records.matching(values).map(below_comments),
            Self::Cells(locale) => return Ok(matching_cells(values, locale.as_deref())),
            Self::Whole(locale) => {
                check_count(values, 1)?;
                match locale {
                    Some(locale) => locale.encode(&values[0], &mut key),
                    None => key.extend(&values[0]),
                }
                return Ok(KeyRange::only(key));
            }
            Self::Fields(fields) => {
                check_count(values, fields.len())?;
                for (field, value) in fields.iter().zip(values) {
                    field.append(value, &mut key)?;
                }
            }
            Self::Gnu(ordering) if ordering.is_byte_order() => {
                return Self::Whole(None).matching(values);
            }
            Self::Gnu(ordering) => {
                let gnu_keys = keys_or_whole_line(ordering);
                check_count(values, gnu_keys.len())?;
                for (gnu_key, value) in gnu_keys.iter().zip(values) {
                    ordering.encode_value(gnu_key, value, &mut key).map_err(|_| {
                        let type_name = gnu_type_name(gnu_key.kind);
                        RecordFault::new(format!("{} is not {type_name}", quoted(value)))
                    })?;
                }
            }
        }
        Ok(KeyRange::with_prefix(key))
    }

    /// As [`Self::matching`], for `values` at which a range begins or ends.
    pub fn bound(&self, values: &[Vec<u8>]) -> Result<KeyRange, RecordFault> {
        let is_shuffled = |ordering: &GnuOrdering| {
            ordering.keys.iter().take(values.len()).any(|key| key.kind == GnuKeyType::Random)
        };
        match self {
            Self::BelowComments(records) => records.bound(values).map(below_comments),
            Self::Gnu(ordering) if is_shuffled(ordering) => {
                Err(RecordFault::new("a shuffled key has no ranges; select a value or a part"))
            }
            _ => self.matching(values),
        }
    }

    /// The keys of the records whose first key begins with `prefix`.
    pub fn beginning_with(&self, prefix: &[u8]) -> Result<KeyRange, RecordFault> {
        if prefix.is_empty() {
            return Ok(self.all());
        }
        let collates =
            |locale: &Option<Arc<LibcLocale>>| locale.as_ref().is_some_and(|it| it.collates());
        let mut key = Vec::new();
        match self {
            Self::BelowComments(records) => {
                return records.beginning_with(prefix).map(below_comments);
            }
            Self::Fields(fields) => return fields[0].prefix(prefix).map(KeyRange::with_prefix),
            Self::Whole(None) => return Ok(KeyRange::with_prefix(prefix.into())),
            Self::Whole(locale) | Self::Cells(locale) | Self::Gnu(GnuOrdering { locale, .. })
                if collates(locale) =>
            {
                return Err(no_prefix_in_locale());
            }
            Self::Whole(Some(_)) => text::encode(prefix, &mut key),
            Self::Cells(_) => append_full_cell(prefix, text::encode, &mut key),
            Self::Gnu(ordering) if ordering.is_byte_order() => {
                return Self::Whole(None).beginning_with(prefix);
            }
            Self::Gnu(ordering) => {
                let first = keys_or_whole_line(ordering)[0];
                let is_text = first.kind == GnuKeyType::Text;
                if !is_text || ordering.encode_value(&first, prefix, &mut key).is_err() {
                    return Err(no_prefix_in_type(gnu_type_name(first.kind)));
                }
            }
        }
        // The last byte of a text's key closes it.
        key.pop();
        Ok(KeyRange::with_prefix(key))
    }

    /// The least key that a record can have if it ties with `record`, whose key is `key`. Only
    /// under GNU sort's last resort do records that tie have different keys.
    pub fn start_of_ties(&self, record: &[u8], key: &[u8]) -> Vec<u8> {
        let ordering = match self {
            Self::Gnu(ordering) if !ordering.keys.is_empty() => ordering,
            Self::BelowComments(records) => {
                let own_key = key.strip_prefix(&[0]).unwrap_or(key);
                return after_empty_key(records.start_of_ties(record, own_key));
            }
            _ => return key.into(),
        };
        let first_line = record.split(|&byte| byte == ordering.line_end()).next();
        let tied = ordering.key_before_last_resort(first_line.unwrap_or_default());
        // A line that was decoded for its key gives other bytes here.
        if key.starts_with(&tied) { tied } else { key.into() }
    }
}

fn check_count(values: &[Vec<u8>], keys: usize) -> Result<(), RecordFault> {
    if values.len() <= keys {
        return Ok(());
    }
    let has = if keys == 1 { "one key".into() } else { format!("{keys} keys") };
    Err(RecordFault::new(format!(
        "there are {} values, and the view has {has}; write a comma within a value as %2C",
        values.len()
    )))
}

/// The keys of the rows that begin with these cells.
fn matching_cells(values: &[Vec<u8>], locale: Option<&LibcLocale>) -> KeyRange {
    let encode = |value: &[u8], out: &mut Vec<u8>| match locale {
        Some(locale) => locale.encode(value, out),
        None => text::encode(value, out),
    };
    let mut key = Vec::new();
    let mut end_of_last_full_cell = 0;
    for value in values.iter().map(|value| trim(value)) {
        if value.is_empty() {
            key.extend(EMPTY_CELL);
        } else {
            append_full_cell(value, encode, &mut key);
            end_of_last_full_cell = key.len();
        }
    }
    if end_of_last_full_cell == key.len() {
        return KeyRange::with_prefix(key);
    }
    // A row that has only empty cells from there on has no keys for them, and comes last.
    let short_row = [&key[..end_of_last_full_cell], &ROW_END].concat();
    KeyRange { start: key, end: KeyRange::with_prefix(short_row).end }
}

/// The keys of `ordering`. With none, the whole line is keyed as text would be.
fn keys_or_whole_line(ordering: &GnuOrdering) -> Vec<GnuKey> {
    match ordering.keys.is_empty() {
        true => vec![GnuKey { reverse: ordering.reverse, ..GnuKey::default() }],
        false => ordering.keys.clone(),
    }
}

fn gnu_type_name(kind: GnuKeyType) -> &'static str {
    match kind {
        GnuKeyType::Text => "text",
        GnuKeyType::Numeric => "a number (-n)",
        GnuKeyType::General => "a number (-g)",
        GnuKeyType::Human => "a size (-h)",
        GnuKeyType::Month => "a month (-M)",
        GnuKeyType::Random => "a shuffle (-R)",
        GnuKeyType::Version => "a version (-V)",
    }
}

fn below_comments(range: KeyRange) -> KeyRange {
    KeyRange { start: after_empty_key(range.start), end: range.end.map(after_empty_key) }
}

/// `key` as a file with comments has it: with a 0 in front if it is empty or begins with a 0.
fn after_empty_key(mut key: Vec<u8>) -> Vec<u8> {
    if matches!(key[..], [] | [0, ..]) {
        key.insert(0, 0);
    }
    key
}
