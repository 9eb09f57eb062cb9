//! A TOML value that knows its setting's name and line, so that every error message has both.

use std::ops::Range;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::error::{FilePosition, RecordFault, Result, SortfsError};
use crate::record::wording::{listed, quoted, suggestion};

/// The most characters of a wrong value that a message repeats.
const SHOWN_CHARACTERS: usize = 40;

/// Where a setting was written. Some faults show only later, beside other settings or an input.
#[derive(Clone, Debug)]
pub struct SettingOrigin {
    file: String,
    /// Counted from 1.
    pub line: u64,
}

impl SettingOrigin {
    /// An error at this line of the manifest.
    pub fn error(&self, message: impl Into<String>) -> SortfsError {
        RecordFault::new(message).at(&self.file, FilePosition::Line(self.line))
    }
}

/// A manifest's file name and text.
#[derive(Clone, Copy)]
pub struct ManifestText<'a> {
    pub file: &'a str,
    pub text: &'a str,
}

impl<'a> ManifestText<'a> {
    /// The line that holds the byte at `offset`.
    pub fn origin(self, offset: usize) -> SettingOrigin {
        let before = self.text.bytes().take(offset);
        let line = 1 + before.filter(|&byte| byte == b'\n').count() as u64;
        SettingOrigin { file: self.file.into(), line }
    }

    /// The settings of `table` in the order of the file, so that the first mistake is reported.
    pub fn entries(self, table: &'a DeTable<'a>) -> Vec<SettingValue<'a>> {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(name, _)| name.span().start);
        entries.into_iter().map(|(name, value)| self.setting(name.get_ref(), value)).collect()
    }

    fn setting(self, name: &'a str, value: &'a Spanned<DeValue<'a>>) -> SettingValue<'a> {
        SettingValue { manifest: self, name, value: value.get_ref(), span: value.span() }
    }
}

/// The value of a setting, or one item of a setting that is a list.
#[derive(Clone)]
pub struct SettingValue<'a> {
    manifest: ManifestText<'a>,
    pub name: &'a str,
    pub value: &'a DeValue<'a>,
    /// Where the value is in the manifest's text.
    span: Range<usize>,
}

impl<'a> SettingValue<'a> {
    pub fn origin(&self) -> SettingOrigin {
        self.manifest.origin(self.span.start)
    }

    /// An error at this value's line.
    pub fn error(&self, message: impl Into<String>) -> SortfsError {
        self.origin().error(message)
    }

    /// The error that the value should have been `wanted`.
    pub fn must_be(&self, wanted: &str) -> SortfsError {
        let written = self.manifest.text.get(self.span.clone()).unwrap_or_default();
        let found = match self.value {
            DeValue::String(text) => quoted(text.as_bytes()),
            DeValue::Table(_) => "a table".into(),
            DeValue::Array(_) => "an array".into(),
            _ => written.chars().take(SHOWN_CHARACTERS).collect(),
        };
        self.error(format!("`{}` must be {wanted}, not {found}", self.name))
    }

    /// The error that the name is none of the settings `known` in `place`, such as "a key".
    pub fn unknown(&self, place: &str, known: &[&str]) -> SortfsError {
        self.error(format!(
            "{} is not a setting of {place}{} The settings are {}",
            quoted(self.name),
            suggestion(self.name, known),
            known.join(", ")
        ))
    }

    pub fn string(&self) -> Result<&'a str> {
        self.value.as_str().ok_or_else(|| self.must_be("a string in quotes"))
    }

    /// What `parse` makes of a string.
    pub fn parsed<T>(&self, parse: impl FnOnce(&'a str) -> Result<T, String>) -> Result<T> {
        parse(self.string()?).map_err(|message| self.error(message))
    }

    pub fn boolean(&self) -> Result<bool> {
        self.value.as_bool().ok_or_else(|| self.must_be("true or false"))
    }

    /// An integer that is not negative and fits `T`.
    pub fn unsigned<T: TryFrom<u64>>(&self) -> Option<T> {
        let integer = self.value.as_integer()?;
        u64::from_str_radix(integer.as_str(), integer.radix()).ok()?.try_into().ok()
    }

    /// An integer that is `least` or more.
    pub fn at_least(&self, least: usize) -> Result<usize> {
        let number = self.unsigned().filter(|&number| number >= least);
        number.ok_or_else(|| self.must_be(&format!("a whole number, {least} or more")))
    }

    /// An integer or a float.
    pub fn number(&self) -> Option<f64> {
        match self.value {
            DeValue::Float(float) => float.as_str().parse().ok(),
            _ => self.unsigned().map(|number: u64| number as f64),
        }
    }

    /// The meaning of a string that names one of `choices`, in any letter case.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        let given = self.value.as_str().map(str::trim);
        for &(name, meaning) in choices {
            if given.is_some_and(|given| given.eq_ignore_ascii_case(name)) {
                return Ok(meaning);
            }
        }
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        Err(self.must_be(&format!("one of {}", listed(&names))))
    }

    /// The items of an array, up to `max_items`. Any other value is a list of one item. `noun`
    /// names the items in the error.
    pub fn items(&self, max_items: usize, noun: &str) -> Result<Vec<Self>> {
        let Some(array) = self.value.as_array() else { return Ok(vec![self.clone()]) };
        let count = array.len();
        if count > max_items {
            let message = format!("{count} {noun} are more than the limit of {max_items}");
            return Err(self.error(message));
        }
        Ok(array.iter().map(|item| self.manifest.setting(self.name, item)).collect())
    }

    /// The settings of a table.
    pub fn entries(&self) -> Option<Vec<Self>> {
        self.value.as_table().map(|table| self.manifest.entries(table))
    }
}
