//! The alphabetical order of a language, from ICU's sort keys.
//!
//! Sort keys change between releases of ICU, which publishes no version of them. So the identity of
//! a collation is measured: it is a checksum of the key that the collation gives to a sweep of
//! Unicode.

use std::fmt;

use crc_fast::CrcAlgorithm;
use icu_collator::options::CollatorOptions;
use icu_collator::{Collator, CollatorBorrowed};
use icu_locale_core::Locale;

use super::text;

/// The order that ICU gives to the text of one locale.
pub struct IcuCollation {
    locale: Locale,
    collator: CollatorBorrowed<'static>,
}

impl IcuCollation {
    /// The order of `locale`, written as in BCP 47 (`de-u-co-phonebk`) or POSIX (`sv_SE.UTF-8`).
    /// A language with no rules of its own gets Unicode's default order.
    pub fn new(locale: &str) -> Result<Self, String> {
        let tag = locale.split(['.', '@']).next().unwrap_or(locale).replace('_', "-");
        let parsed: Locale = tag.parse().map_err(|_| {
            format!("{locale:?} is not a locale; write one such as \"en\", \"sv\" or \"de-AT\"")
        })?;
        let collator = Collator::try_new((&parsed).into(), CollatorOptions::default())
            .map_err(|error| format!("the locale {locale:?} has no collation: {error}"))?;
        Ok(Self { locale: parsed, collator })
    }

    /// Appends the key of `value`. Bytes that are not UTF-8 count as U+FFFD.
    pub fn encode(&self, value: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        let Ok(()) = self.collator.write_sort_key_utf8_to(value, out);
        text::close(out, start);
    }

    /// The locale, and a fingerprint of the data and the code behind its keys.
    pub fn identity(&self) -> String {
        let alphabets = 0..0x2000;
        let others = (0x2000..0x2_0000).step_by(13);
        // These words bring in contractions, accents and digits, which single letters do not.
        let mut sweep = String::from("ch ll aa dzs Straße côté 10 9");
        sweep.extend(alphabets.chain(others).filter_map(char::from_u32));
        let mut key = Vec::new();
        self.encode(sweep.as_bytes(), &mut key);
        format!("{}@{:016x}", self.locale, crc_fast::checksum(CrcAlgorithm::Crc64Nvme, &key))
    }
}

impl fmt::Debug for IcuCollation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Collation({})", self.locale)
    }
}
