//! A locale of the C library, as far as it decides GNU sort's order.
//!
//! GNU sort, `join`, `comm` and `look` compare text with `strcoll`. To sort by keys, sortfs needs
//! bytes that compare as `strcoll` does. `strxfrm` promises such bytes, but glibc's disagrees with
//! its `strcoll` on text as plain as `12b` and `1-2b`, and it is slow. So `collation` builds the
//! keys from the library's own tables, and tries them against `strcoll` before they are used.

mod collation;
mod element_trie;
mod level;
mod weight_codes;

use std::fmt;
use std::sync::Arc;

use collation::LibcCollation;
use crc_fast::{CrcAlgorithm, Digest};
use parking_lot::Mutex;

use super::text;
use crate::sys::locale::{SystemLocale, library_version};

/// The locales that were loaded last. To load one takes some milliseconds, and the manifests of a
/// mount are read many times.
static RECENT: Mutex<Vec<Arc<LibcLocale>>> = Mutex::new(Vec::new());
const MOST_RECENT: usize = 2;

/// What a locale says about single bytes, numbers and months. GNU sort knows only marks and letters
/// that are one byte, so these do too.
#[derive(PartialEq)]
pub struct LocaleConventions {
    pub decimal_point: u8,
    pub thousands_separator: Option<u8>,
    pub is_alphanumeric: [bool; 256],
    pub is_printable: [bool; 256],
    pub uppercase: [u8; 256],
    /// The abbreviations of the months in upper case and without blanks, in byte order.
    pub months: Vec<MonthName>,
}

/// The abbreviation of a month.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct MonthName {
    pub name: Vec<u8>,
    /// From 1 to 12.
    pub number: u8,
}

impl LocaleConventions {
    fn of(system: &SystemLocale) -> Self {
        let single_byte = |mark: &[u8]| if let [byte] = mark { Some(*byte) } else { None };
        let mut months = Vec::new();
        for (abbreviation, number) in system.month_abbreviations().into_iter().zip(1..) {
            let letters = abbreviation.iter().filter(|byte| !matches!(byte, b' ' | b'\t'));
            let name = letters.map(|&byte| system.to_uppercase(byte)).collect();
            months.push(MonthName { name, number });
        }
        months.sort();
        Self {
            decimal_point: single_byte(system.decimal_point()).unwrap_or(b'.'),
            thousands_separator: single_byte(system.thousands_separator()),
            is_alphanumeric: std::array::from_fn(|byte| system.is_alphanumeric(byte as u8)),
            is_printable: std::array::from_fn(|byte| system.is_printable(byte as u8)),
            uppercase: std::array::from_fn(|byte| system.to_uppercase(byte as u8)),
            months,
        }
    }

    fn add_to(&self, digest: &mut Digest) {
        digest.update(&[self.decimal_point, self.thousands_separator.unwrap_or(0)]);
        digest.update(&self.is_alphanumeric.map(u8::from));
        digest.update(&self.is_printable.map(u8::from));
        digest.update(&self.uppercase);
        for month in &self.months {
            digest.update(&month.name);
            digest.update(&[0, month.number]);
        }
    }
}

/// The rules of one locale, copied out of the C library.
pub struct LibcLocale {
    name: String,
    identity: String,
    is_utf8: bool,
    /// `None` if text compares by its bytes.
    collation: Option<LibcCollation>,
    conventions: LocaleConventions,
    has_c_conventions: bool,
}

impl LibcLocale {
    /// The locale that has this `name`, such as `en_US.UTF-8`.
    pub fn named(name: &str) -> Result<Arc<Self>, String> {
        let mut recent = RECENT.lock();
        if let Some(locale) = recent.iter().find(|locale| locale.name == name) {
            return Ok(locale.clone());
        }
        // The empty name would make a view's order depend on who started the daemon.
        let system = SystemLocale::open(name).filter(|_| !name.is_empty()).ok_or_else(|| {
            format!(
                "the locale {name:?} is not installed on this machine; name one that `locale -a` \
                 lists, or generate it, as with `localedef -i en_US -f UTF-8 en_US.UTF-8`"
            )
        })?;
        let locale = Arc::new(Self::load(name, &system)?);
        recent.insert(0, locale.clone());
        recent.truncate(MOST_RECENT);
        Ok(locale)
    }

    /// The locale that `LC_ALL`, the other `LC_` variables and `LANG` choose. As for any C program,
    /// that is the C locale if one of those that they name is not installed.
    pub fn of_environment() -> Result<Arc<Self>, String> {
        match SystemLocale::open("") {
            Some(system) => Self::load("of the environment", &system).map(Arc::new),
            None => Self::named("C"),
        }
    }

    /// Whether the locale of the environment orders text otherwise than by its bytes.
    pub fn environment_collates() -> bool {
        SystemLocale::open("").is_some_and(|system| system.collation_levels() > 0)
    }

    fn load(name: &str, system: &SystemLocale) -> Result<Self, String> {
        let library = library_version();
        let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
        let conventions = LocaleConventions::of(system);
        conventions.add_to(&mut digest);
        let mut collation = None;
        if system.collation_levels() > 0 {
            collation = Some(LibcCollation::load(system, &mut digest).ok_or_else(|| {
                format!(
                    "sortfs cannot reproduce the order that {library} gives to the locale \
                     {name:?}; use a key of type `collate`, or sort by bytes"
                )
            })?);
        }
        // A distribution may change a locale's data without a new version of the library.
        let identity = format!("{library}@{:016x}", digest.finalize());
        log::debug!("the locale {name:?} is {identity}");
        let c_conventions = SystemLocale::open("C").map(|c| LocaleConventions::of(&c));
        Ok(Self {
            name: name.into(),
            identity,
            is_utf8: system.is_utf8(),
            collation,
            has_c_conventions: c_conventions.as_ref() == Some(&conventions),
            conventions,
        })
    }

    /// The name that the locale was asked for by.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The version of the C library, and a checksum of all that it says about this locale.
    pub fn identity(&self) -> &str {
        &self.identity
    }

    /// Whether the locale's text is in UTF-8.
    pub fn is_utf8(&self) -> bool {
        self.is_utf8
    }

    /// Whether text compares otherwise than by its bytes.
    pub fn collates(&self) -> bool {
        self.collation.is_some()
    }

    /// Whether every order is that of the C locale, as in `C.UTF-8`.
    pub fn is_like_c(&self) -> bool {
        !self.collates() && self.has_c_conventions
    }

    pub fn conventions(&self) -> &LocaleConventions {
        &self.conventions
    }

    /// Appends the key that orders `value` as `strcoll` does.
    #[inline]
    pub fn encode(&self, value: &[u8], out: &mut Vec<u8>) {
        match &self.collation {
            Some(collation) => collation.encode(value, out),
            None => text::encode(value, out),
        }
    }
}

impl PartialEq for LibcLocale {
    fn eq(&self, other: &Self) -> bool {
        self.identity == other.identity
    }
}

impl fmt::Debug for LibcLocale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LibcLocale({})", self.name)
    }
}
