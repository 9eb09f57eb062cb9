//! A TOML value that knows its setting's name and its line, so that every complaint has both.

use std::ops::Range;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::SettingOrigin;
use crate::error::{Result, SortfsError};
use crate::record::wording::{listed, quoted, suggestion};

/// A manifest's name and text.
#[derive(Clone, Copy)]
pub struct ManifestText<'a> {
    pub file: &'a str,
    pub text: &'a str,
}

impl<'a> ManifestText<'a> {
    pub fn origin(self, offset: usize) -> SettingOrigin {
        let before = self.text.bytes().take(offset);
        let line = 1 + before.filter(|&byte| byte == b'\n').count() as u64;
        SettingOrigin { file: self.file.into(), line }
    }

    /// The settings of `table`, in the order of the file.
    pub fn entries(self, table: &'a DeTable<'a>) -> Vec<SettingValue<'a>> {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(name, _)| name.span().start);
        entries.into_iter().map(|(name, value)| self.node(name.get_ref(), value)).collect()
    }

    fn node(self, name: &'a str, value: &'a Spanned<DeValue<'a>>) -> SettingValue<'a> {
        SettingValue { source: self, name, value: value.get_ref(), span: value.span() }
    }
}

/// The value of a setting, or one item of it.
#[derive(Clone)]
pub struct SettingValue<'a> {
    source: ManifestText<'a>,
    pub name: &'a str,
    pub value: &'a DeValue<'a>,
    span: Range<usize>,
}

impl<'a> SettingValue<'a> {
    pub fn origin(&self) -> SettingOrigin {
        self.source.origin(self.span.start)
    }

    pub fn error(&self, message: impl Into<String>) -> SortfsError {
        self.origin().error(message)
    }

    /// Says that the value should have been `wanted`.
    pub fn must_be(&self, wanted: &str) -> SortfsError {
        let written = self.source.text.get(self.span.clone()).unwrap_or_default();
        let found = match self.value {
            DeValue::String(text) => quoted(text.as_bytes()),
            DeValue::Table(_) => "a table".into(),
            DeValue::Array(_) => "an array".into(),
            _ => written.chars().take(40).collect(),
        };
        self.error(format!("`{}` must be {wanted}, not {found}", self.name))
    }

    /// Says that this is none of the settings `known` in its `place`.
    pub fn unknown(&self, place: &str, known: &[&str]) -> SortfsError {
        let (name, nearest) = (quoted(self.name), suggestion(self.name, known));
        self.error(format!(
            "{name} is not a setting of {place}{nearest} The settings are {}",
            known.join(", ")
        ))
    }

    pub fn string(&self) -> Result<&'a str> {
        self.value.as_str().ok_or_else(|| self.must_be("a string in quotes"))
    }

    /// A string, made into something else by `parse`.
    pub fn parsed<T>(&self, parse: impl FnOnce(&'a str) -> Result<T, String>) -> Result<T> {
        parse(self.string()?).map_err(|message| self.error(message))
    }

    pub fn boolean(&self) -> Result<bool> {
        self.value.as_bool().ok_or_else(|| self.must_be("true or false"))
    }

    /// An integer that is not negative and fits `T`.
    pub fn natural<T: TryFrom<u64>>(&self) -> Option<T> {
        let integer = self.value.as_integer()?;
        u64::from_str_radix(integer.as_str(), integer.radix()).ok()?.try_into().ok()
    }

    /// An integer that is `least` or more.
    pub fn at_least(&self, least: usize) -> Result<usize> {
        let number = self.natural().filter(|&number| number >= least);
        number.ok_or_else(|| self.must_be(&format!("a whole number, {least} or more")))
    }

    /// An integer or a float.
    pub fn number(&self) -> Option<f64> {
        match self.value {
            DeValue::Float(float) => float.as_str().parse().ok(),
            _ => self.natural().map(|number: u64| number as f64),
        }
    }

    /// The meaning of a string that is one of `choices`, in any letter case.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        let text = self.value.as_str().map(str::trim);
        let found =
            choices.iter().find(|(name, _)| text.is_some_and(|t| t.eq_ignore_ascii_case(name)));
        found
            .map(|(_, meaning)| *meaning)
            .ok_or_else(|| self.must_be(&format!("one of {}", listed(&names))))
    }

    /// The items of an array, of which there may be `most`. Any other value is its own one item.
    pub fn items(&self, most: usize, what: &str) -> Result<Vec<Self>> {
        let Some(array) = self.value.as_array() else { return Ok(vec![self.clone()]) };
        if array.len() > most {
            return Err(
                self.error(format!("{} {what} are more than the limit of {most}", array.len()))
            );
        }
        Ok(array.iter().map(|item| self.source.node(self.name, item)).collect())
    }

    /// The settings of a table.
    pub fn entries(&self) -> Option<Vec<Self>> {
        self.value.as_table().map(|table| self.source.entries(table))
    }
}
