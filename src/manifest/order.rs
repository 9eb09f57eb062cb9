//! The two ways in which a manifest gives an order.

use super::keys::KeySetting;
use super::settings::{FormatSetting, RecordFormat};
use crate::error::Result;
use crate::key::gnu::GnuOrdering;

/// `keys` or `options`, which replace each other.
#[derive(Clone, Debug)]
pub enum OrderSetting {
    /// An empty list stands for the format's default order.
    Keys(Vec<KeySetting>),
    Options(GnuOrdering),
}

impl OrderSetting {
    /// The number of keys that are listed.
    pub(super) fn key_count(&self) -> usize {
        match self {
            Self::Keys(keys) => keys.len(),
            Self::Options(ordering) => ordering.keys.len(),
        }
    }

    /// Checks that records of the given format can be put in this order.
    pub(super) fn check(&self, setting: &FormatSetting, record_size: Option<usize>) -> Result<()> {
        let format = setting.format;
        match self {
            Self::Keys(keys) => keys.iter().try_for_each(|key| key.check(format, record_size)),
            Self::Options(_) if format == RecordFormat::Lines => Ok(()),
            Self::Options(_) => Err(setting.origin.error(format!(
                "format = {:?} cannot go with `options`, which orders lines as GNU sort does; give \
                 the order as `keys`",
                format.name()
            ))),
        }
    }
}
