//! The settings that combine records with equal keys: `unique`, `count` and `group_keys`.

use toml::de::DeValue;

use super::value::{SettingOrigin, SettingValue};
use crate::error::Result;
use crate::sort::KeptRecord;

/// `group_keys`: how many of the leading keys make a group.
#[derive(Clone, Debug)]
pub struct GroupKeysSetting {
    /// At least 1.
    pub count: usize,
    origin: SettingOrigin,
}

impl GroupKeysSetting {
    pub(super) fn parse(setting: &SettingValue) -> Result<Self> {
        Ok(Self { count: setting.at_least(1)?, origin: setting.origin() })
    }

    /// Checks the setting against the number of `keys`, which may come from another manifest.
    pub(super) fn check(&self, keys: usize) -> Result<()> {
        if self.count <= keys {
            return Ok(());
        }
        Err(self.origin.error(format!(
            "group_keys = {} is more than the number of keys, which is {keys}; lower it, or list \
             more in `keys` or with -k",
            self.count
        )))
    }
}

/// The record that `unique` keeps of each group, or `None` if it keeps all.
pub(super) fn parse_unique(setting: &SettingValue) -> Result<Option<KeptRecord>> {
    match setting.value {
        DeValue::Boolean(is_unique) => Ok(is_unique.then_some(KeptRecord::First)),
        DeValue::String(word) if word == "first" => Ok(Some(KeptRecord::First)),
        DeValue::String(word) if word == "last" => Ok(Some(KeptRecord::Last)),
        _ => Err(setting.must_be("true or false, or \"first\" or \"last\"")),
    }
}
