//! The key of a value that stands alone, as a selection gives it, and is not cut out of a line.

use super::encoder::encode_line;
use super::field::{is_blank, skip_blanks};
use super::localized::LocalizedEncoder;
use super::ordering::{GnuKey, GnuKeyType, GnuOrdering, KeyPosition};
use crate::key::{NotOfType, digits};

impl GnuOrdering {
    /// Appends the part of a line's key that `key` gives to a field which holds `value`.
    ///
    /// In a line, text that is not of the key's type counts as zero. Here it is refused, since a
    /// mistyped value would find all the zeros.
    pub fn encode_value(
        &self,
        key: &GnuKey,
        value: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), NotOfType> {
        if !self.is_of_type(key, value) {
            return Err(NotOfType);
        }
        // Without `-t` and `b`, a later field begins with the blank before it. No one types that.
        let begins_with_blank = self.separator.is_none()
            && key.start.field > 0
            && key.start.offset == 0
            && !key.start.skip_blanks;
        let lacks_blank = begins_with_blank && value.first().is_some_and(|&byte| !is_blank(byte));
        let field = if lacks_blank { [b" ", value].concat() } else { value.to_vec() };
        out.extend(self.key_of_field(key, &field));
        Ok(())
    }

    /// The key of `line` without the last resort, which lines share if they tie on every `-k`.
    pub fn key_before_last_resort(&self, line: &[u8]) -> Vec<u8> {
        let ordering = Self { stable: true, ..self.clone() };
        let mut key = Vec::new();
        match &ordering.locale {
            Some(locale) => LocalizedEncoder::new(&ordering, locale).encode_line(line, &mut key),
            None => encode_line(&ordering, line, &mut Vec::new(), &mut key),
        }
        key
    }

    fn key_of_field(&self, key: &GnuKey, field: &[u8]) -> Vec<u8> {
        let start = KeyPosition { skip_blanks: key.start.skip_blanks, ..KeyPosition::default() };
        let whole_line = GnuKey { start, end: None, ..*key };
        Self { keys: vec![whole_line], ..self.clone() }.key_before_last_resort(field)
    }

    fn is_of_type(&self, key: &GnuKey, value: &[u8]) -> bool {
        match key.kind {
            GnuKeyType::Text | GnuKeyType::Version | GnuKeyType::Random => true,
            GnuKeyType::Numeric => self.after_decimal(value).is_some_and(<[u8]>::is_empty),
            GnuKeyType::Human => self.after_decimal(value).is_some_and(|unit| match unit {
                [] => true,
                [letter] | [letter, b'B' | b'i'] | [letter, b'i', b'B'] => {
                    b"kKMGTPEZYRQ".contains(letter)
                }
                _ => false,
            }),
            // All text that is no number, or no month, has one key.
            GnuKeyType::General | GnuKeyType::Month => {
                self.key_of_field(key, value) != self.key_of_field(key, b"")
            }
        }
    }

    /// What follows the decimal that `value` begins with, if it begins with one.
    fn after_decimal<'a>(&self, value: &'a [u8]) -> Option<&'a [u8]> {
        let conventions = self.locale.as_ref().map(|locale| locale.conventions());
        let point = conventions.map_or(b'.', |conventions| conventions.decimal_point);
        let thousands = conventions.and_then(|conventions| conventions.thousands_separator);
        let value = skip_blanks(value);
        let mut rest = value.strip_prefix(b"-").unwrap_or(value);
        let mut digit_count = digits::take(&mut rest).len();
        // Only whole groups count, or `9.5` would be 95 where points separate thousands.
        while let [separator, after @ ..] = rest
            && Some(*separator) == thousands
        {
            rest = after;
            if digits::take(&mut rest).len() != 3 {
                return None;
            }
        }
        if let Some(fraction) = rest.strip_prefix(&[point]) {
            rest = fraction;
            digit_count += digits::take(&mut rest).len();
        }
        (digit_count > 0).then_some(rest)
    }
}
