//! A parser for the value of each setting, except `keys` and `options`, which have their own files.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use toml::de::DeValue;

use super::settings::{FormatSetting, HeaderSetting, RecordFormat, StripeSetting};
use super::size::parse_size;
use super::value::SettingValue;
use crate::error::Result;
use crate::record::grouping::{LinePattern, RecordLines};
use crate::record::wording::quoted;
use crate::record::{LengthPrefix, TextEncoding};

const MAX_COMMENT_MARKS: usize = 64;
const MAX_STRIPES: usize = 256;
const MAX_GLOBS: usize = 4096;
const MAX_GLOB_BYTES: usize = 4096;
const BLOCK_SIZES: RangeInclusive<u64> = 4 << 10..=64 << 20;

pub fn format(setting: &SettingValue) -> Result<FormatSetting> {
    let choices: Vec<_> = RecordFormat::ALL.iter().map(|&format| (format.name(), format)).collect();
    Ok(FormatSetting { format: setting.choice(&choices)?, origin: setting.origin() })
}

pub fn header(setting: &SettingValue) -> Result<HeaderSetting> {
    let header = match setting.value {
        DeValue::Boolean(true) => Some(HeaderSetting::Present),
        DeValue::Boolean(false) => Some(HeaderSetting::Rows(0)),
        _ => setting.unsigned().map(HeaderSetting::Rows),
    };
    header.ok_or_else(|| setting.must_be("true, false or a count of rows"))
}

/// The prefixes of `comment`.
pub fn comment_marks(setting: &SettingValue) -> Result<Vec<String>> {
    let mark = |item: &SettingValue| match item.value.as_str() {
        Some(mark) if !mark.is_empty() && !mark.contains(['\r', '\n']) => Ok(mark.to_owned()),
        _ => Err(item.must_be("the start of a line, such as \"#\", or a list of such starts")),
    };
    setting.items(MAX_COMMENT_MARKS, "comment marks")?.iter().map(mark).collect()
}

/// The count of `footer`, which may be written as a boolean, as that of `header` may.
pub fn footer_rows(setting: &SettingValue) -> Result<usize> {
    let rows = setting.value.as_bool().map(usize::from).or_else(|| setting.unsigned());
    rows.ok_or_else(|| setting.must_be("a count of rows"))
}

pub fn record_start(setting: &SettingValue) -> Result<RecordLines> {
    let source = setting.string()?;
    let pattern = LinePattern::new(source).map_err(|why| {
        setting.error(format!("{} is not a usable regular expression: {why}", quoted(source)))
    })?;
    Ok(RecordLines::FromStart(pattern.into()))
}

pub fn delimiter(setting: &SettingValue) -> Result<u8> {
    match setting.string()?.as_bytes() {
        // In TOML's single quotes, \t stays two characters.
        b"\\t" | b"tab" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err(setting.must_be("one ASCII character other than a quote or a line end")),
    }
}

pub fn encoding(setting: &SettingValue) -> Result<TextEncoding> {
    let wanted = "a name such as \"utf-8\", \"utf-16le\", \"windows-1252\" or \"shift_jis\"";
    TextEncoding::from_label(setting.string()?).ok_or_else(|| setting.must_be(wanted))
}

/// Whether `invalid` sorts a bad value with the nulls.
pub fn invalid_as_null(setting: &SettingValue) -> Result<bool> {
    setting.choice(&[("error", false), ("last", true)])
}

pub fn prefix(setting: &SettingValue) -> Result<Option<LengthPrefix>> {
    let choices: Vec<_> = LengthPrefix::NAMES.iter().map(|&name| (name, name)).collect();
    setting.choice(&choices).map(LengthPrefix::from_name)
}

pub fn record_size(setting: &SettingValue) -> Result<usize> {
    match u32::try_from(size(setting)?) {
        Ok(bytes @ 1..) => Ok(bytes as usize),
        _ => Err(setting.must_be("at least 1 byte and under 4G")),
    }
}

pub fn block_size(setting: &SettingValue) -> Result<usize> {
    let bytes = size(setting)?;
    if !BLOCK_SIZES.contains(&bytes) {
        return Err(setting.must_be("from 4K to 64M"));
    }
    Ok(bytes as usize)
}

fn size(setting: &SettingValue) -> Result<u64> {
    if setting.value.as_str().is_some() {
        return setting.parsed(parse_size);
    }
    let wanted = "a count of bytes, or a size such as \"256K\"";
    setting.unsigned().ok_or_else(|| setting.must_be(wanted))
}

/// Whether to compress. `None` is `"auto"`.
pub fn compress(setting: &SettingValue) -> Result<Option<bool>> {
    match setting.value {
        DeValue::Boolean(compress) => Ok(Some(*compress)),
        _ => setting.choice(&[("auto", None), ("lz4", Some(true)), ("none", Some(false))]),
    }
}

/// The globs of `inputs`.
pub fn globs(setting: &SettingValue) -> Result<Vec<String>> {
    let items = setting.items(MAX_GLOBS, "globs")?;
    if items.is_empty() {
        return Err(setting.error("`inputs` is empty; name a file or a glob such as \"*.csv\""));
    }
    items.iter().map(glob).collect()
}

fn glob(item: &SettingValue) -> Result<String> {
    let text = item.string()?;
    if text.is_empty() || text.starts_with('/') || text.len() > MAX_GLOB_BYTES {
        return Err(item.must_be("globs relative to the manifest, each of 1 to 4096 bytes"));
    }
    // Building a set is what refuses a glob that is too complex; a lone matcher would panic.
    match globset::Glob::new(text).and_then(|glob| globset::GlobSet::new([glob])) {
        Ok(_) => Ok(text.into()),
        Err(error) => Err(item.error(format!("{} is not a glob: {}", quoted(text), error.kind()))),
    }
}

/// The `[[stripe]]` tables. `manifest_settings` are the names that belong above them.
pub fn stripes(setting: &SettingValue, manifest_settings: &[&str]) -> Result<Vec<StripeSetting>> {
    let mut stripes: Vec<StripeSetting> = Vec::new();
    for item in setting.items(MAX_STRIPES, "stripes")? {
        let stripe = stripe(&item, manifest_settings)?;
        if stripes.iter().any(|earlier| earlier.path == stripe.path) {
            let path = stripe.path.display();
            return Err(item.error(format!("the stripe {path} is named twice; give it a `weight`")));
        }
        stripes.push(stripe);
    }
    Ok(stripes)
}

fn stripe(item: &SettingValue, manifest_settings: &[&str]) -> Result<StripeSetting> {
    let entries = item.entries().ok_or_else(|| item.must_be("a [[stripe]] table with a `path`"))?;
    let mut path = None;
    let mut weight = 1.0;
    for entry in entries {
        match entry.name {
            "path" => {
                let text = entry.string()?;
                if !text.starts_with('/') || text.contains('\0') {
                    return Err(entry.must_be("an absolute path"));
                }
                path = Some(PathBuf::from(text));
            }
            "weight" => {
                let number = entry.number().filter(|number| number.is_finite() && *number > 0.0);
                weight = number.ok_or_else(|| entry.must_be("a number above 0"))?;
            }
            name if manifest_settings.contains(&name) => {
                return Err(entry.error(format!(
                    "`{name}` comes after [[stripe]], which makes it part of that stripe; move it \
                     above the first [[stripe]]"
                )));
            }
            _ => return Err(entry.unknown("a stripe", &["path", "weight"])),
        }
    }
    let path = path.ok_or_else(|| item.error("this stripe has no `path`"))?;
    Ok(StripeSetting { path, weight })
}
