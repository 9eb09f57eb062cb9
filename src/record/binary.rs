//! The codec of binary records: all of one size, or each after a prefix that gives its length.
//!
//! A length comes from the file and may be anything, so it is compared with the bytes that are
//! there, and never used to allocate. The offsets of keys count from the end of the prefix.

use super::codec::{BadRecord, KeyLocation, MarkedRecord, RecordCodec, append_inside_keys};
use super::field::{ByteRange, FieldValue};
use super::key_schema::KeySchema;
use super::key_type::KeyType;
use super::rule::KeyRule;
use super::typed_value::{FieldOrigin, SchemaField};
use crate::error::RecordFault;
use crate::key::binary::{BinaryType, ByteOrder};
use crate::key::group_mark;

/// The unsigned integer before a record that counts the bytes after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LengthPrefix {
    width: usize,
    endian: ByteOrder,
}

impl LengthPrefix {
    /// The name of every prefix in a manifest.
    pub const NAMES: &[&str] = &["u8", "u16le", "u16be", "u32le", "u32be", "u64le", "u64be"];

    /// The prefix that has one of the [`NAMES`](Self::NAMES).
    pub fn from_name(name: &str) -> Option<Self> {
        match BinaryType::from_name(name)? {
            BinaryType::Unsigned(width, endian) => Some(Self { width: width.into(), endian }),
            _ => None,
        }
    }

    /// The name in a manifest.
    pub fn name(self) -> &'static str {
        BinaryType::Unsigned(self.width as u8, self.endian).name()
    }

    /// The length that the prefix at the start of `data` gives, if the whole prefix is there.
    #[inline]
    fn read(self, data: &[u8]) -> Option<u64> {
        let bytes = data.get(..self.width)?.iter();
        let push = |length: u64, &byte: &u8| length << 8 | u64::from(byte);
        Some(match self.endian {
            ByteOrder::Big => bytes.fold(0, push),
            ByteOrder::Little => bytes.rfold(0, push),
        })
    }

    /// The length of the first record of `data`, prefix included, if the record is whole.
    #[inline]
    fn record_len(self, data: &[u8]) -> Option<usize> {
        let length = usize::try_from(self.read(data)?).ok()?.checked_add(self.width)?;
        (length <= data.len()).then_some(length)
    }
}

/// How binary records are cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BinaryFraming {
    /// Each record has this many bytes, which is not 0.
    Fixed(usize),
    Prefixed(LengthPrefix),
}

/// One key of a binary record. In fixed records, the key's range lies within the record.
#[derive(Clone, Debug)]
pub struct BinaryKey {
    pub span: ByteRange,
    pub rule: KeyRule,
}

/// Frames and keys binary records.
pub struct BinaryCodec {
    identity: String,
    framing: BinaryFraming,
    keys: Vec<BinaryKey>,
    key_location: KeyLocation,
    /// If only so many of the keys make a group, each key ends with a [`group_mark`].
    group_keys: Option<usize>,
}

impl BinaryCodec {
    /// With no keys, records are ordered by all their bytes after the prefix.
    pub fn new(framing: BinaryFraming, keys: Vec<BinaryKey>) -> Self {
        let key_location = locate_key(framing, &keys);
        let framing_identity = match framing {
            BinaryFraming::Fixed(size) => format!("fixed/1 {size}"),
            BinaryFraming::Prefixed(prefix) => format!("prefixed/1 {}", prefix.name()),
        };
        let identity = match key_location {
            KeyLocation::Inside { skip, trim } => {
                format!("{framing_identity} inside {skip} {trim}")
            }
            KeyLocation::Derived => keys.iter().fold(framing_identity, |earlier, key| {
                format!("{earlier} {}={}", key.span.identity(), key.rule.identity())
            }),
        };
        Self { identity, framing, keys, key_location, group_keys: None }
    }

    /// This codec, with marks in its keys if only the first `group_keys` of several make a group.
    pub fn marking_groups(self, group_keys: Option<usize>) -> Self {
        let Some(count) = group_keys else { return self };
        Self { identity: format!("{} group={count}", self.identity), group_keys, ..self }
    }

    #[inline]
    fn append_key(
        &self,
        key: &BinaryKey,
        record: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), RecordFault> {
        let bytes = key.span.of(record, 1);
        let is_fixed = matches!(self.framing, BinaryFraming::Fixed(_));
        let value = match &key.rule.kind {
            // A fixed record always has the field, and every bit pattern is an integer.
            &KeyType::Binary(integer @ (BinaryType::Unsigned(..) | BinaryType::Signed(..)))
                if is_fixed =>
            {
                key.rule.append_non_null(integer, bytes, out);
                return Ok(());
            }
            kind if kind.is_bytes() => FieldValue::Text(bytes),
            _ if bytes.is_empty() => FieldValue::Missing,
            &KeyType::Binary(BinaryType::Float(_, endian)) if is_nan(bytes, endian) => {
                FieldValue::Null
            }
            KeyType::Binary(_) => FieldValue::Text(bytes),
            kind => {
                // Text in a binary record is padded with NULs.
                let padding = bytes.iter().rev().take_while(|&&byte| byte == 0).count();
                FieldValue::of_cell(&bytes[..bytes.len() - padding], kind)
            }
        };
        key.rule.append(value, out)
    }
}

/// A key is inside its record if it is one range of ascending bytes that every record has.
fn locate_key(framing: BinaryFraming, keys: &[BinaryKey]) -> KeyLocation {
    let range = match keys {
        [] => ByteRange::WHOLE,
        [key] if key.rule.kind.is_bytes() && !key.rule.descending => key.span,
        _ => return KeyLocation::Derived,
    };
    match framing {
        BinaryFraming::Fixed(size) => {
            let trim = range.length.map_or(0, |length| size - range.offset - length);
            KeyLocation::Inside { skip: range.offset, trim }
        }
        BinaryFraming::Prefixed(prefix) if range == ByteRange::WHOLE => {
            KeyLocation::Inside { skip: prefix.width, trim: 0 }
        }
        BinaryFraming::Prefixed(_) => KeyLocation::Derived,
    }
}

/// `bytes` as pairs of hexadecimal digits, with spaces between them.
pub fn hexadecimal(bytes: &[u8]) -> Vec<u8> {
    let pairs: Vec<_> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    pairs.join(" ").into()
}

fn is_nan(bytes: &[u8], endian: ByteOrder) -> bool {
    match (bytes.try_into(), bytes.try_into(), endian) {
        (Ok(four), _, ByteOrder::Little) => f32::from_le_bytes(four).is_nan(),
        (Ok(four), _, ByteOrder::Big) => f32::from_be_bytes(four).is_nan(),
        (_, Ok(eight), ByteOrder::Little) => f64::from_le_bytes(eight).is_nan(),
        (_, Ok(eight), ByteOrder::Big) => f64::from_be_bytes(eight).is_nan(),
        _ => false,
    }
}

/// The offset just past each whole record of `data`.
fn prefixed_ends(prefix: LengthPrefix, data: &[u8]) -> impl Iterator<Item = usize> {
    let mut end = 0;
    std::iter::from_fn(move || {
        end += prefix.record_len(&data[end..])?;
        Some(end)
    })
}

/// Writes the `found` offsets to `ends`, until either runs out, and returns their count.
fn write_ends(ends: &mut [u32], found: impl Iterator<Item = usize>) -> usize {
    ends.iter_mut().zip(found).map(|(slot, end)| *slot = end as u32).count()
}

impl RecordCodec for BinaryCodec {
    fn identity(&self) -> &str {
        &self.identity
    }

    fn whole_records_len(&self, data: &[u8]) -> usize {
        match self.framing {
            BinaryFraming::Fixed(size) => data.len() - data.len() % size,
            BinaryFraming::Prefixed(prefix) => prefixed_ends(prefix, data).last().unwrap_or(0),
        }
    }

    fn frame(&self, data: &[u8], ends: &mut [u32]) -> usize {
        match self.framing {
            BinaryFraming::Fixed(size) => {
                write_ends(ends, (0..data.len() / size).map(|n| (n + 1) * size))
            }
            BinaryFraming::Prefixed(prefix) => write_ends(ends, prefixed_ends(prefix, data)),
        }
    }

    fn key_location(&self) -> KeyLocation {
        self.key_location
    }

    fn append_keys(
        &self,
        data: &[u8],
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
    ) -> Result<(), BadRecord> {
        if let KeyLocation::Inside { skip, trim } = self.key_location {
            append_inside_keys(skip, trim, data, ends, keys, key_ends);
            return Ok(());
        }
        let skip = match self.framing {
            BinaryFraming::Fixed(_) => 0,
            BinaryFraming::Prefixed(prefix) => prefix.width,
        };
        let mut start = 0;
        for (index, (&end, key_end)) in ends.iter().zip(key_ends).enumerate() {
            let record = &data[start + skip..end as usize];
            let mut group_end = None;
            for (place, key) in self.keys.iter().enumerate() {
                if self.group_keys == Some(place) {
                    group_end = Some(keys.len());
                }
                self.append_key(key, record, keys).map_err(|fault| BadRecord { index, fault })?;
            }
            if let Some(group_end) = group_end {
                group_mark::append(keys, group_end);
            }
            *key_end = keys.len() as u32;
            start = end as usize;
        }
        Ok(())
    }

    fn key_schema(&self) -> Option<KeySchema> {
        if self.key_location != KeyLocation::Derived {
            return Some(KeySchema::Whole(None));
        }
        let origin = match self.framing {
            BinaryFraming::Fixed(_) => FieldOrigin::FixedBytes,
            BinaryFraming::Prefixed(_) => FieldOrigin::Bytes,
        };
        let field = |key: &BinaryKey| SchemaField { rule: key.rule.clone(), origin };
        Some(KeySchema::Fields(self.keys.iter().map(field).collect()))
    }

    fn count_lines(&self, _: &[u8], _: usize) -> Option<u64> {
        None
    }

    fn missing_terminator(&self, rest: &[u8]) -> Result<Vec<u8>, RecordFault> {
        let left = rest.len();
        Err(RecordFault::new(match self.framing {
            BinaryFraming::Fixed(size) => format!(
                "the last record has only {left} of its {size} bytes; the file was cut short, or \
                 record_size = {size} is wrong"
            ),
            BinaryFraming::Prefixed(prefix) => {
                let problem = match prefix.read(rest) {
                    Some(length) => format!(
                        "a record's length is {length}, but only {} bytes follow it",
                        left - prefix.width
                    ),
                    None => "the file ends inside a record's length".into(),
                };
                format!(
                    "{problem}; the file was cut short, or prefix = {:?} is wrong",
                    prefix.name()
                )
            }
        }))
    }

    fn mark_keys(&self, record: &[u8]) -> MarkedRecord {
        let prefix_bytes = match self.framing {
            BinaryFraming::Fixed(_) => 0,
            BinaryFraming::Prefixed(prefix) => prefix.width,
        };
        // A byte takes two digits and a space, which the last byte lacks.
        let extent_of = |span: ByteRange| {
            let first = prefix_bytes.saturating_add(span.offset).min(record.len());
            let length = span.of(&record[prefix_bytes..], 1).len();
            let end = (3 * (first + length)).saturating_sub(1);
            (3 * first).min(end)..end
        };
        let spans = self.keys.iter().map(|key| key.span);
        let whole = self.keys.is_empty().then_some(ByteRange::WHOLE);
        MarkedRecord {
            text: hexadecimal(record),
            keys: spans.chain(whole).map(extent_of).collect(),
        }
    }

    fn oversized_fault(&self, start: &[u8], limit: usize) -> RecordFault {
        let length = match self.framing {
            BinaryFraming::Fixed(size) => size as u64,
            BinaryFraming::Prefixed(prefix) => prefix.read(start).unwrap_or(0),
        };
        let setting = match self.framing {
            BinaryFraming::Fixed(size) => format!("record_size = {size}"),
            BinaryFraming::Prefixed(prefix) => format!("prefix = {:?}", prefix.name()),
        };
        RecordFault::new(format!(
            "a record of {length} bytes is longer than the limit of {limit}, an eighth of the \
             memory budget; check {setting}, or raise --memory"
        ))
    }
}
