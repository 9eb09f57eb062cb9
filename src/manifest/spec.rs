//! The manifests that govern one view, laid over one another.
//!
//! A directory's manifest serves files of many formats, so a setting that means nothing for one of
//! them, such as `delimiter` for JSON Lines, is passed over and is no error.

use super::{
    HeaderSetting, Manifest, NumberMarks, OrderSetting, RecordFormat, SettingOrigin, StripeSetting,
};
use crate::error::Result;
use crate::record::{LengthPrefix, TextEncoding};

/// How one view is sorted and stored. `None` leaves a setting to detection or to its default.
#[derive(Clone, Debug)]
pub struct SortSpec {
    /// Keep only the first of the records with equal keys.
    pub unique: bool,
    pub limit: Option<u64>,
    /// Empty if no manifest names any.
    pub stripes: Vec<StripeSetting>,
    pub block_size: Option<usize>,
    pub compress: Option<bool>,
    pub format: Option<RecordFormat>,
    pub order: OrderSetting,
    pub header: Option<HeaderSetting>,
    pub delimiter: Option<u8>,
    /// Whether cells of CSV and TSV may be quoted.
    pub quote: bool,
    pub encoding: Option<TextEncoding>,
    pub record_size: Option<usize>,
    pub prefix: Option<LengthPrefix>,
}

impl SortSpec {
    /// Lays `manifests` over one another, the farthest first.
    pub fn resolve(manifests: &[&Manifest]) -> Result<Self> {
        let level = manifests.iter().rposition(|manifest| manifest.sorting.is_some()).unwrap_or(0);
        let mut sorting =
            nearest(manifests, |m| m.sorting.clone()).unwrap_or(OrderSetting::Keys(vec![]));
        let mut unique = nearest(manifests, |m| m.unique).unwrap_or(false);
        let mut format = nearest(manifests, |m| m.format.as_ref());
        match &mut sorting {
            // `options` stands for format = "lines" at its own level, and its -u for unique = true.
            OrderSetting::Options(ordering) => {
                format = nearest(&manifests[level..], |m| m.format.as_ref());
                let nearer = nearest(&manifests[level + 1..], |m| m.unique);
                unique = nearer.unwrap_or(unique || ordering.unique());
                ordering.unique = unique;
            }
            OrderSetting::Keys(keys) => {
                let marks = manifests.iter().fold(NumberMarks::default(), |all, m| m.marks.or(all));
                for key in keys {
                    key.marks = key.marks.or(marks);
                    if let Some(numerals) = key.rule.kind.number_format_mut() {
                        *numerals = key.marks.numerals();
                    }
                    let nulls_first = key.nulls_first.or(nearest(manifests, |m| m.nulls_first));
                    key.rule.nulls_first = nulls_first.unwrap_or(false);
                    key.rule.invalid_as_null = nearest(manifests, |m| m.lenient).unwrap_or(false);
                }
            }
        }
        let record_size = nearest(manifests, |m| m.record_size);
        let prefix = nearest(manifests, |m| m.prefix);
        if let Some((format, origin)) = format {
            sorting.check(*format, origin, record_size)?;
            if *format == RecordFormat::Fixed && record_size.is_none() {
                return Err(origin.error("format = \"fixed\" needs a `record_size`, in bytes"));
            }
            if *format == RecordFormat::Prefixed && prefix.is_none() {
                return Err(
                    origin.error("format = \"prefixed\" needs a `prefix`, such as \"u32le\"")
                );
            }
        }
        Ok(Self {
            unique,
            limit: nearest(manifests, |m| m.limit),
            stripes: nearest(manifests, |m| m.stripes.clone()).unwrap_or_default(),
            block_size: nearest(manifests, |m| m.block_size),
            compress: nearest(manifests, |m| m.compress).flatten(),
            format: format.map(|(format, _)| *format),
            order: sorting,
            header: nearest(manifests, |m| m.header),
            delimiter: nearest(manifests, |m| m.delimiter),
            quote: nearest(manifests, |m| m.quote).unwrap_or(true),
            encoding: nearest(manifests, |m| m.encoding),
            record_size,
            prefix,
        })
    }
}

impl OrderSetting {
    /// Whether records of `format`, which was set at `origin`, can be ordered so.
    pub(super) fn check(
        &self,
        format: RecordFormat,
        origin: &SettingOrigin,
        size: Option<usize>,
    ) -> Result<()> {
        match self {
            Self::Keys(keys) => keys.iter().try_for_each(|key| key.check(format, size)),
            Self::Options(_) if format == RecordFormat::Lines => Ok(()),
            Self::Options(_) => Err(origin.error(format!(
                "format = {:?} cannot go with `options`, which orders lines as GNU sort does; give \
                 the order as `keys`",
                format.name()
            ))),
        }
    }
}

fn nearest<'a, T>(
    manifests: &[&'a Manifest],
    get: impl Fn(&'a Manifest) -> Option<T>,
) -> Option<T> {
    manifests.iter().rev().find_map(|manifest| get(manifest))
}
