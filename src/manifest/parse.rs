//! Reads a manifest's text, setting by setting.
//!
//! The parsed TOML is walked by hand and not through `serde`, because each message has to give the
//! line, the value and what would be right, in the manifest's own words.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use toml::de::{DeTable, DeValue};

use super::value::{ManifestText, SettingValue};
use super::{
    HeaderSetting, MAX_MANIFEST_BYTES, Manifest, OrderSetting, RecordFormat, StripeSetting, keys,
    options, parse_size,
};
use crate::error::{FilePosition, RecordFault, Result};
use crate::record::wording::quoted;
use crate::record::{LengthPrefix, TextEncoding};

const MAX_STRIPES: usize = 256;
const MAX_GLOBS: usize = 4096;
const MAX_GLOB: usize = 4096;
const BLOCK_SIZES: RangeInclusive<u64> = 4 << 10..=64 << 20;

#[rustfmt::skip]
const SETTINGS: &[&str] = &[
    "format", "keys", "options", "unique", "limit", "header", "delimiter", "quote", "encoding",
    "decimal", "thousands", "invalid", "nulls", "record_size", "prefix", "inputs", "stripe",
    "block_size", "compress",
];

/// Settings that read the text, which `options` never does.
const NOT_WITH_OPTIONS: &[&str] =
    &["keys", "delimiter", "quote", "encoding", "decimal", "thousands", "record_size", "prefix"];

impl Manifest {
    /// Reads the manifest `text`, which messages call `file`.
    pub fn parse(file: &str, text: &[u8]) -> Result<Self> {
        if text.len() > MAX_MANIFEST_BYTES {
            let fault = RecordFault::new("the manifest is larger than the limit of 1 MiB");
            return Err(fault.at(file, FilePosition::Whole));
        }
        let text = decode(text);
        let source = ManifestText { file, text: &text };
        let table = DeTable::parse(&text).map_err(|error| {
            let origin = source.origin(error.span().map_or(0, |span| span.start));
            let line = text.lines().nth(origin.line as usize - 1).unwrap_or_default();
            let hint = match line.contains(['“', '”', '‘', '’']) {
                true => "; use straight quotes",
                false => "",
            };
            origin.error(format!("{} is not valid TOML: {}{hint}", quoted(line), error.message()))
        })?;
        let entries = source.entries(table.get_ref());
        let mut manifest = Self::default();
        entries.iter().try_for_each(|entry| manifest.set(entry))?;
        if entries.iter().any(|entry| entry.name == "options")
            && let Some(other) = entries.iter().find(|entry| NOT_WITH_OPTIONS.contains(&entry.name))
        {
            return Err(other.error(format!(
                "`{}` cannot go with `options`, which orders lines of bytes as GNU sort does; \
                 remove one of the two",
                other.name
            )));
        }
        manifest.check()?;
        Ok(manifest)
    }

    /// What can be told without the other manifests.
    fn check(&self) -> Result<()> {
        match (&self.format, &self.sorting) {
            (Some((format, origin)), Some(sorting)) => {
                sorting.check(*format, origin, self.record_size)
            }
            _ => Ok(()),
        }
    }

    fn set(&mut self, node: &SettingValue) -> Result<()> {
        match node.name {
            "format" => {
                let format =
                    node.choice(&RecordFormat::ALL.map(|format| (format.name(), format)))?;
                self.format = Some((format, node.origin()));
            }
            "keys" => self.sorting = Some(OrderSetting::Keys(keys::parse(node)?)),
            "options" => self.sorting = Some(OrderSetting::Options(node.parsed(options::parse)?)),
            "unique" => self.unique = Some(node.boolean()?),
            "limit" => self.limit = Some(node.at_least(0)? as u64),
            "header" => self.header = Some(header(node)?),
            "delimiter" => self.delimiter = Some(delimiter(node)?),
            "quote" => self.quote = Some(node.boolean()?),
            "encoding" => self.encoding = Some(encoding(node)?),
            "decimal" | "thousands" => self.marks.set(node)?,
            "invalid" => self.lenient = Some(node.choice(&[("error", false), ("last", true)])?),
            "nulls" => self.nulls_first = Some(keys::nulls_first(node)?),
            "record_size" => self.record_size = Some(record_size(node)?),
            "prefix" => {
                let names: Vec<_> = LengthPrefix::NAMES.iter().map(|&name| (name, name)).collect();
                self.prefix = LengthPrefix::from_name(node.choice(&names)?);
            }
            "inputs" => {
                let globs = node.items(MAX_GLOBS, "globs")?;
                if globs.is_empty() {
                    return Err(
                        node.error("`inputs` is empty; name a file or a glob such as \"*.csv\"")
                    );
                }
                self.inputs = Some(globs.iter().map(glob).collect::<Result<_>>()?);
            }
            "stripe" => self.stripes = Some(stripes(node)?),
            "block_size" => {
                let size = Some(size(node)?).filter(|size| BLOCK_SIZES.contains(size));
                self.block_size =
                    Some(size.ok_or_else(|| node.must_be("from 4K to 64M"))? as usize);
            }
            "compress" => self.compress = Some(compress(node)?),
            name if keys::SETTINGS.contains(&name) => {
                return Err(node.error(format!(
                    "`{name}` is a setting of one key; write \
                     keys = [{{ field = ..., {name} = ... }}]"
                )));
            }
            _ => return Err(node.unknown("a manifest", SETTINGS)),
        }
        Ok(())
    }
}

/// The text as an editor would show it.
fn decode(bytes: &[u8]) -> String {
    let (encoding, body) = match bytes {
        [0xEF, 0xBB, 0xBF, body @ ..] => (TextEncoding::Unmarked, body),
        [0xFF, 0xFE, body @ ..] | body @ [1..=0x7F, 0, ..] => (TextEncoding::Utf16Le, body),
        [0xFE, 0xFF, body @ ..] | body @ [0, 1..=0x7F, ..] => (TextEncoding::Utf16Be, body),
        body => (TextEncoding::Unmarked, body),
    };
    let mut buffer = Vec::new();
    let text = String::from_utf8_lossy(encoding.decode(body, &mut buffer));
    text.replace("\r\n", "\n").replace('\r', "\n")
}

fn header(node: &SettingValue) -> Result<HeaderSetting> {
    match node.value {
        DeValue::Boolean(true) => Some(HeaderSetting::Present),
        DeValue::Boolean(false) => Some(HeaderSetting::Rows(0)),
        _ => node.natural().map(HeaderSetting::Rows),
    }
    .ok_or_else(|| node.must_be("true, false or a count of rows"))
}

fn delimiter(node: &SettingValue) -> Result<u8> {
    match node.string()?.as_bytes() {
        b"\\t" | b"tab" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err(node.must_be("one ASCII character other than a quote or a line end")),
    }
}

fn encoding(node: &SettingValue) -> Result<TextEncoding> {
    TextEncoding::from_label(node.string()?).ok_or_else(|| {
        node.must_be("a name such as \"utf-8\", \"utf-16le\", \"windows-1252\" or \"shift_jis\"")
    })
}

fn size(node: &SettingValue) -> Result<u64> {
    match node.value {
        DeValue::String(_) => node.parsed(parse_size),
        _ => node
            .natural()
            .ok_or_else(|| node.must_be("a count of bytes, or a size such as \"256K\"")),
    }
}

fn record_size(node: &SettingValue) -> Result<usize> {
    let size = u32::try_from(size(node)?).ok().filter(|&size| size > 0);
    Ok(size.ok_or_else(|| node.must_be("at least 1 byte and under 4G"))? as usize)
}

fn compress(node: &SettingValue) -> Result<Option<bool>> {
    match node.value {
        DeValue::Boolean(compress) => Ok(Some(*compress)),
        _ => node.choice(&[("auto", None), ("lz4", Some(true)), ("none", Some(false))]),
    }
}

fn glob(node: &SettingValue) -> Result<String> {
    let text = node.string()?;
    if text.is_empty() || text.starts_with('/') || text.len() > MAX_GLOB {
        return Err(node.must_be("globs relative to the manifest, each of 1 to 4096 bytes"));
    }
    // Building a set is what refuses a glob that is too complex; a lone matcher would panic.
    let checked = globset::Glob::new(text).and_then(|glob| globset::GlobSet::new([glob]));
    checked
        .map_err(|error| node.error(format!("{} is not a glob: {}", quoted(text), error.kind())))?;
    Ok(text.into())
}

fn stripes(node: &SettingValue) -> Result<Vec<StripeSetting>> {
    let mut stripes: Vec<StripeSetting> = Vec::new();
    for item in node.items(MAX_STRIPES, "stripes")? {
        let stripe = stripe(&item)?;
        if stripes.iter().any(|earlier| earlier.path == stripe.path) {
            let path = stripe.path.display();
            return Err(item.error(format!("the stripe {path} is named twice; give it a `weight`")));
        }
        stripes.push(stripe);
    }
    Ok(stripes)
}

fn stripe(node: &SettingValue) -> Result<StripeSetting> {
    let (mut path, mut weight) = (None, 1.0);
    for entry in node.entries().ok_or_else(|| node.must_be("a [[stripe]] table with a `path`"))? {
        match entry.name {
            "path" => {
                let text =
                    Some(entry.string()?).filter(|t| t.starts_with('/') && !t.contains('\0'));
                path = Some(PathBuf::from(text.ok_or_else(|| entry.must_be("an absolute path"))?));
            }
            "weight" => {
                let number = entry.number().filter(|number| number.is_finite() && *number > 0.0);
                weight = number.ok_or_else(|| entry.must_be("a number above 0"))?;
            }
            name if SETTINGS.contains(&name) => {
                return Err(entry.error(format!(
                    "`{name}` comes after [[stripe]], which makes it part of that stripe; move it \
                     above the first [[stripe]]"
                )));
            }
            _ => return Err(entry.unknown("a stripe", &["path", "weight"])),
        }
    }
    Ok(StripeSetting { path: path.ok_or_else(|| node.error("this stripe has no `path`"))?, weight })
}
