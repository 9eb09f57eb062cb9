//! One manifest file, read setting by setting.
//!
//! The parsed TOML is walked by hand and not through `serde`, because each message has to give the
//! line, the value and what would be right, in the manifest's own words.

use std::sync::Arc;

use toml::de::DeTable;

use super::groups::{GroupKeysSetting, parse_unique};
use super::number_marks::NumberMarks;
use super::order::OrderSetting;
use super::settings::{FormatSetting, HeaderSetting, LinkRecheck, StripeSetting};
use super::value::{ManifestText, SettingValue};
use super::{keys, options, parse};
use crate::error::{FilePosition, RecordFault, Result, SortfsError};
use crate::key::gnu::GnuOrdering;
use crate::key::locale::LibcLocale;
use crate::record::grouping::RecordLines;
use crate::record::wording::quoted;
use crate::record::{LengthPrefix, TextEncoding};
use crate::sort::KeptRecord;

/// The most bytes that a manifest may have.
pub const MAX_MANIFEST_BYTES: usize = 1 << 20;

#[rustfmt::skip]
const SETTINGS: &[&str] = &[
    "format", "keys", "options", "unique", "limit", "header", "delimiter", "quote", "encoding",
    "decimal", "thousands", "invalid", "nulls", "record_size", "prefix", "inputs", "stripe",
    "block_size", "compress", "locale", "comment", "footer", "record_start", "record_lines",
    "count", "group_keys", "live", "recheck",
];

/// The settings that interpret a record's bytes, which `options` does in GNU sort's way alone.
const NOT_WITH_OPTIONS: &[&str] =
    &["keys", "delimiter", "quote", "encoding", "decimal", "thousands", "record_size", "prefix"];

/// The settings of one manifest. `None` leaves a setting to the manifests farther away.
#[derive(Clone, Debug, Default)]
pub struct Manifest {
    /// Globs of the files that make the view. Never inherited.
    pub inputs: Option<Vec<String>>,
    pub stripes: Option<Vec<StripeSetting>>,
    pub(super) format: Option<FormatSetting>,
    pub(super) order: Option<OrderSetting>,
    pub(super) locale: Option<Arc<LibcLocale>>,
    /// `Some(None)` is `false`, which overrides a farther manifest.
    pub(super) unique: Option<Option<KeptRecord>>,
    pub(super) count: Option<bool>,
    pub(super) group_keys: Option<GroupKeysSetting>,
    pub(super) limit: Option<u64>,
    pub(super) header: Option<HeaderSetting>,
    pub(super) comment_marks: Option<Vec<String>>,
    pub(super) footer_rows: Option<usize>,
    /// `record_start` or `record_lines`, which replace each other.
    pub(super) record_lines: Option<RecordLines>,
    pub(super) delimiter: Option<u8>,
    pub(super) quote: Option<bool>,
    pub(super) encoding: Option<TextEncoding>,
    pub(super) marks: NumberMarks,
    pub(super) invalid_as_null: Option<bool>,
    pub(super) nulls_first: Option<bool>,
    pub(super) record_size: Option<usize>,
    pub(super) prefix: Option<LengthPrefix>,
    pub(super) block_size: Option<usize>,
    /// `Some(None)` is `"auto"`, which overrides a farther manifest.
    pub(super) compress: Option<Option<bool>>,
    pub(super) live: Option<bool>,
    pub(super) recheck: Option<LinkRecheck>,
}

impl Manifest {
    /// Reads the manifest in `bytes`, which messages call `file`.
    pub fn parse(file: &str, bytes: &[u8]) -> Result<Self> {
        if bytes.len() > MAX_MANIFEST_BYTES {
            let fault = RecordFault::new("the manifest is larger than the limit of 1 MiB");
            return Err(fault.at(file, FilePosition::Whole));
        }
        let text = decode(bytes);
        let source = ManifestText { file, text: &text };
        let table = DeTable::parse(&text).map_err(|error| syntax_error(source, &error))?;
        let entries = source.entries(table.get_ref());
        let mut manifest = Self::default();
        for entry in &entries {
            manifest.set(entry)?;
        }
        check_beside_options(&entries)?;
        // The rest of the checks need the other manifests, and are made by `SortSpec::resolve`.
        if let (Some(format), Some(order)) = (&manifest.format, &manifest.order) {
            order.check(format, manifest.record_size)?;
        }
        Ok(manifest)
    }

    /// Reads a manifest for a sort with no mount, whose caller names the files.
    pub fn parse_unmounted(file: &str, bytes: &[u8]) -> Result<Self> {
        let manifest = Self::parse(file, bytes)?;
        if manifest.inputs.is_some() {
            let message = "`inputs` works only in a mount; remove it, and name the files to sort";
            return Err(RecordFault::new(message).at(file, FilePosition::Whole));
        }
        Ok(manifest)
    }

    /// Names the order that this machine gives to the manifest's `locale`. It is empty if there is
    /// none.
    #[cfg(feature = "cluster")]
    pub fn locale_identity(&self) -> &str {
        self.locale.as_ref().map_or("", |locale| locale.identity())
    }

    /// The manifest whose only setting is `options`.
    pub fn from_ordering(ordering: GnuOrdering) -> Self {
        Self { order: Some(OrderSetting::Options(ordering)), ..Self::default() }
    }

    fn set(&mut self, setting: &SettingValue) -> Result<()> {
        match setting.name {
            "format" => self.format = Some(parse::format(setting)?),
            "keys" => self.order = Some(OrderSetting::Keys(keys::parse(setting)?)),
            "options" => self.order = Some(OrderSetting::Options(setting.parsed(options::parse)?)),
            "locale" => self.locale = Some(setting.parsed(LibcLocale::named)?),
            "unique" => self.unique = Some(parse_unique(setting)?),
            "count" => self.count = Some(setting.boolean()?),
            "group_keys" => self.group_keys = Some(GroupKeysSetting::parse(setting)?),
            "limit" => self.limit = Some(setting.at_least(0)? as u64),
            "header" => self.header = Some(parse::header(setting)?),
            "comment" => self.comment_marks = Some(parse::comment_marks(setting)?),
            "footer" => self.footer_rows = Some(parse::footer_rows(setting)?),
            "record_start" | "record_lines" if self.record_lines.is_some() => {
                let message = "`record_start` and `record_lines` both say where records end; \
                               remove one of the two";
                return Err(setting.error(message));
            }
            "record_start" => self.record_lines = Some(parse::record_start(setting)?),
            "record_lines" => self.record_lines = Some(RecordLines::Count(setting.at_least(1)?)),
            "delimiter" => self.delimiter = Some(parse::delimiter(setting)?),
            "quote" => self.quote = Some(setting.boolean()?),
            "encoding" => self.encoding = Some(parse::encoding(setting)?),
            "decimal" | "thousands" => self.marks.set(setting)?,
            "invalid" => self.invalid_as_null = Some(parse::invalid_as_null(setting)?),
            "nulls" => self.nulls_first = Some(keys::nulls_first(setting)?),
            "record_size" => self.record_size = Some(parse::record_size(setting)?),
            "prefix" => self.prefix = parse::prefix(setting)?,
            "inputs" => self.inputs = Some(parse::globs(setting)?),
            "stripe" => self.stripes = Some(parse::stripes(setting, SETTINGS)?),
            "block_size" => self.block_size = Some(parse::block_size(setting)?),
            "compress" => self.compress = Some(parse::compress(setting)?),
            "live" => self.live = Some(setting.boolean()?),
            "recheck" => {
                let choices = [("full", LinkRecheck::Full), ("spot", LinkRecheck::Spot)];
                self.recheck = Some(setting.choice(&choices)?);
            }
            name if keys::SETTINGS.contains(&name) => {
                return Err(setting.error(format!(
                    "`{name}` is a setting of one key; write \
                     keys = [{{ field = ..., {name} = ... }}]"
                )));
            }
            _ => return Err(setting.unknown("a manifest", SETTINGS)),
        }
        Ok(())
    }
}

/// The manifest's text as an editor would show it, however it was saved.
fn decode(bytes: &[u8]) -> String {
    // With no byte-order mark, UTF-16 shows by the zero beside a first ASCII character.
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

fn syntax_error(source: ManifestText, error: &toml::de::Error) -> SortfsError {
    let origin = source.origin(error.span().map_or(0, |span| span.start));
    let line = source.text.lines().nth(origin.line as usize - 1).unwrap_or_default();
    // Word processors and chat programs curl the quotes of a pasted manifest.
    let has_curly_quotes = line.contains(['“', '”', '‘', '’']);
    let hint = if has_curly_quotes { "; use straight quotes" } else { "" };
    origin.error(format!("{} is not valid TOML: {}{hint}", quoted(line), error.message()))
}

fn check_beside_options(entries: &[SettingValue]) -> Result<()> {
    let has_options = entries.iter().any(|entry| entry.name == "options");
    let conflicting = entries.iter().find(|entry| NOT_WITH_OPTIONS.contains(&entry.name));
    match conflicting {
        Some(entry) if has_options => Err(entry.error(format!(
            "`{}` cannot go with `options`, which orders lines of bytes as GNU sort does; \
             remove one of the two",
            entry.name
        ))),
        _ => Ok(()),
    }
}
