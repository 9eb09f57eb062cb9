//! Combines the manifests that govern one view. Setting by setting, the nearest manifest wins.
//!
//! A directory's manifest serves files of many formats. So a setting that means nothing for one
//! format, such as `delimiter` for JSON Lines, is ignored there and is no error.

use std::sync::Arc;

use super::file::Manifest;
use super::groups::GroupKeysSetting;
use super::keys::KeySetting;
use super::number_marks::NumberMarks;
use super::order::OrderSetting;
use super::settings::{FormatSetting, HeaderSetting, LinkRecheck, RecordFormat, StripeSetting};
use crate::error::{Result, SortfsError};
use crate::key::locale::LibcLocale;
use crate::record::grouping::RecordLines;
use crate::record::{LengthPrefix, TextEncoding};
use crate::sort::{Aggregation, KeptRecord};

/// How one view is sorted and stored. `None` leaves a setting to detection or to its default.
#[derive(Clone, Debug)]
pub struct SortSpec {
    /// The one record that is kept of those with equal keys.
    pub unique: Option<KeptRecord>,
    /// Give one record of those with equal keys, with their number.
    pub count: bool,
    pub group_keys: Option<GroupKeysSetting>,
    pub limit: Option<u64>,
    /// Empty if no manifest names any.
    pub stripes: Vec<StripeSetting>,
    pub block_size: Option<usize>,
    pub compress: Option<bool>,
    /// Whether a view in a mount takes what has arrived of its inputs, and waits for no writer.
    pub live: bool,
    pub recheck: LinkRecheck,
    pub format: Option<RecordFormat>,
    pub order: OrderSetting,
    /// The locale that collates the text under `keys`. `None` leaves text in byte order.
    pub locale: Option<Arc<LibcLocale>>,
    /// Whether a date key takes in a zone that is in the next field. This is false only to finish
    /// an in-place sort that was begun without the zone.
    pub dates_take_next_zone: bool,
    /// Whether JSON arrays, JSON values that span lines, and long leading comments are recognised.
    /// This is false only to finish an in-place sort that was begun without them.
    pub detects_structure: bool,
    pub header: Option<HeaderSetting>,
    /// What comment lines begin with. Empty if there are none.
    pub comment_marks: Vec<String>,
    pub footer_rows: usize,
    pub record_lines: RecordLines,
    pub delimiter: Option<u8>,
    /// Whether cells of CSV and TSV may be quoted.
    pub quote: bool,
    /// The manifest says `quote = true`, so no quote is suspected of being a stray one.
    pub trusts_quotes: bool,
    pub encoding: Option<TextEncoding>,
    pub record_size: Option<usize>,
    pub prefix: Option<LengthPrefix>,
}

impl SortSpec {
    /// Combines `manifests`, of which the first is the farthest from the view.
    pub fn resolve(manifests: &[&Manifest]) -> Result<Self> {
        let order_level = manifests.iter().rposition(|m| m.order.is_some()).unwrap_or(0);
        let order = nearest(manifests, |m| m.order.clone());
        let mut order = order.unwrap_or(OrderSetting::Keys(Vec::new()));
        let mut unique = nearest(manifests, |m| m.unique).flatten();
        let count = nearest(manifests, |m| m.count).unwrap_or(false);
        let mut format = nearest(manifests, |m| m.format.as_ref());
        match &mut order {
            // At its own level, `options` stands for format = "lines", and -u for unique = true.
            // So only nearer manifests can override them.
            OrderSetting::Options(ordering) => {
                format = nearest(&manifests[order_level..], |m| m.format.as_ref());
                let nearer_unique = nearest(&manifests[order_level + 1..], |m| m.unique);
                unique = nearer_unique
                    .unwrap_or(unique.or(ordering.unique.then_some(KeptRecord::First)));
                // As under -u, lines with equal keys are not compared whole.
                ordering.unique = unique.is_some() || count;
            }
            OrderSetting::Keys(keys) => {
                keys.iter_mut().for_each(|key| inherit_key_settings(key, manifests));
            }
        }
        let mut spec = Self {
            unique,
            count,
            group_keys: nearest(manifests, |m| m.group_keys.clone()),
            limit: nearest(manifests, |m| m.limit),
            stripes: nearest(manifests, |m| m.stripes.clone()).unwrap_or_default(),
            block_size: nearest(manifests, |m| m.block_size),
            compress: nearest(manifests, |m| m.compress).flatten(),
            live: nearest(manifests, |m| m.live).unwrap_or(false),
            recheck: nearest(manifests, |m| m.recheck).unwrap_or(LinkRecheck::Full),
            format: format.map(|setting| setting.format),
            order,
            locale: None,
            dates_take_next_zone: true,
            detects_structure: true,
            header: nearest(manifests, |m| m.header),
            comment_marks: nearest(manifests, |m| m.comment_marks.clone()).unwrap_or_default(),
            footer_rows: nearest(manifests, |m| m.footer_rows).unwrap_or(0),
            record_lines: nearest(manifests, |m| m.record_lines.clone())
                .unwrap_or(RecordLines::Count(1)),
            delimiter: nearest(manifests, |m| m.delimiter),
            quote: nearest(manifests, |m| m.quote).unwrap_or(true),
            trusts_quotes: nearest(manifests, |m| m.quote) == Some(true),
            encoding: nearest(manifests, |m| m.encoding),
            record_size: nearest(manifests, |m| m.record_size),
            prefix: nearest(manifests, |m| m.prefix),
        };
        if let Some(format) = format {
            spec.check_format(format)?;
        }
        if let Some(locale) = nearest(manifests, |m| m.locale.as_ref()) {
            spec.set_locale(locale);
        }
        Ok(spec)
    }

    /// Orders text by `locale`, whatever the manifests say. A locale that changes nothing is left
    /// out, so that the fast paths and the stored runs of the C locale serve it.
    pub fn set_locale(&mut self, locale: &Arc<LibcLocale>) {
        self.locale = locale.collates().then(|| locale.clone());
        if let OrderSetting::Options(ordering) = &mut self.order {
            ordering.locale = (!locale.is_like_c()).then(|| locale.clone());
        }
    }

    /// What becomes of records with equal keys. With `None`, they all come out.
    pub fn aggregation(&self) -> Option<Aggregation> {
        self.combines_records().then(|| Aggregation {
            keep: self.unique.unwrap_or(KeptRecord::First),
            counts: self.count,
            by_leading_keys: self.leading_group_keys().is_some(),
        })
    }

    /// How many keys make a group, if there are groups and those keys are fewer than all.
    pub fn leading_group_keys(&self) -> Option<usize> {
        let count = self.group_keys.as_ref()?.count;
        (self.combines_records() && count < self.order.key_count()).then_some(count)
    }

    /// Checks `group_keys` against the order, which a command line may give after the manifests.
    pub fn check_group_keys(&self) -> Result<()> {
        match &self.group_keys {
            Some(setting) if self.combines_records() => setting.check(self.order.key_count()),
            _ => Ok(()),
        }
    }

    /// Fails if records are combined in any way but that of `unique = true`, which is all that
    /// `sort`, a way to sort that divides the records by their whole keys, can do.
    pub fn require_plain_unique(&self, sort: &str) -> Result<()> {
        self.check_group_keys()?;
        let setting = match self.aggregation() {
            None | Some(Aggregation::UNIQUE) => return Ok(()),
            Some(Aggregation { counts: true, .. }) => "`count`",
            Some(Aggregation { by_leading_keys: true, .. }) => "`group_keys`",
            Some(_) => "unique = \"last\"",
        };
        Err(SortfsError::Invalid(format!(
            "{sort} cannot do {setting}; remove the setting, or use a plain `sortfs sort` or a mount"
        )))
    }

    fn combines_records(&self) -> bool {
        self.unique.is_some() || self.count
    }

    /// Whether any setting makes a row of text something other than a record of its own.
    pub fn structures_rows(&self) -> bool {
        !self.comment_marks.is_empty() || self.footer_rows > 0 || !self.record_lines.is_one()
    }

    /// Checks the settings that depend on the format, which may come from another manifest.
    fn check_format(&self, setting: &FormatSetting) -> Result<()> {
        self.order.check(setting, self.record_size)?;
        let problem = match setting.format {
            RecordFormat::Fixed if self.record_size.is_none() => {
                "format = \"fixed\" needs a `record_size`, in bytes"
            }
            RecordFormat::Prefixed if self.prefix.is_none() => {
                "format = \"prefixed\" needs a `prefix`, such as \"u32le\""
            }
            _ => return Ok(()),
        };
        Err(setting.origin.error(problem))
    }
}

/// Gives `key` the settings of the whole manifests that the key does not override.
fn inherit_key_settings(key: &mut KeySetting, manifests: &[&Manifest]) {
    let marks = manifests.iter().fold(NumberMarks::default(), |far, near| near.marks.inherit(far));
    key.marks = key.marks.inherit(marks);
    if let Some(number_format) = key.rule.kind.number_format_mut() {
        *number_format = key.marks.number_format();
    }
    let nulls_first = key.nulls_first.or(nearest(manifests, |m| m.nulls_first));
    key.rule.nulls_first = nulls_first.unwrap_or(false);
    key.rule.invalid_as_null = nearest(manifests, |m| m.invalid_as_null).unwrap_or(false);
}

/// The value from the last of `manifests` that has one.
fn nearest<'a, T>(
    manifests: &[&'a Manifest],
    get: impl Fn(&'a Manifest) -> Option<T>,
) -> Option<T> {
    manifests.iter().rev().find_map(|manifest| get(manifest))
}
