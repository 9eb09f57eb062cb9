//! Checks that an output is its input in order, in one pass and with no code of sortfs.
//!
//! An output is right if no record is below the one before it and a sum of hashes, which order
//! cannot change, equals the input's. That needs no second sort, so it is cheap at any size.

use std::hash::{DefaultHasher, Hasher};
use std::io::{BufRead, BufReader, Read};

use crate::Result;
use crate::data::{CSV_HEADER, Input};

/// What records are sorted by.
#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    /// The whole line.
    Line,
    /// The line as an integer.
    Number,
    /// CSV, by city and then by amount, descending.
    City,
    /// JSON Lines, by the field `score`.
    Score,
    /// Records of 100 bytes, by the first 10.
    Binary,
}

impl Order {
    pub fn extension(self) -> &'static str {
        match self {
            Self::Line | Self::Number => "txt",
            Self::City => "csv",
            Self::Score => "jsonl",
            Self::Binary => "bin",
        }
    }

    /// How sortfs is told.
    pub fn manifest(self) -> &'static str {
        match self {
            Self::Line => "",
            Self::Number => r#"keys = ["1:number"]"#,
            Self::City => r#"keys = ["city", "amount:number:desc"]"#,
            Self::Score => r#"keys = ["score:number"]"#,
            Self::Binary => {
                "format = 'fixed'\nrecord_size = 100\nkeys = [{ offset = 0, length = 10 }]"
            }
        }
    }

    fn key(self, record: &[u8]) -> Option<Key<'_>> {
        let field = |index| record.split(|byte| b",:".contains(byte)).nth(index);
        let number = |text: &[u8]| str::from_utf8(text).ok()?.parse::<f64>().ok();
        let (text, number, serial) = match self {
            Self::Line => (record, 0.0, 0.0),
            Self::Number => (&[][..], number(record)?, 0.0),
            Self::City => (field(1)?, -number(field(2)?)?, number(field(0)?)?),
            Self::Score => (&[][..], number(field(5)?)?, number(field(1)?)?),
            Self::Binary => (record.get(..10)?, 0.0, 0.0),
        };
        Some(Key { text, number, serial })
    }
}

/// Whose output it is.
#[derive(Clone, Copy, PartialEq)]
pub enum Standard {
    /// The header is on top, every byte is kept, and numbered records with equal keys keep their order.
    Exact,
    /// Ties and the header may fall anywhere, CSV fields may gain quotes, and an amount may lose
    /// its trailing zeros.
    Peer,
}

#[derive(PartialEq, PartialOrd)]
struct Key<'a> {
    text: &'a [u8],
    number: f64,
    /// The record's place in the input, where it tells that.
    serial: f64,
}

/// What is the same of any order of some records.
#[derive(Debug, Default)]
pub struct Digest {
    records: u64,
    /// The sum of the records' hashes.
    exact: u64,
    /// The same for CSV, without the zeros that end an amount.
    loose: u64,
}

impl Digest {
    pub fn of_input(file: impl Read, order: Order) -> Result<Self> {
        scan(file, order, Standard::Exact, |_| Ok(()))
    }

    fn add(&mut self, record: &[u8], order: Order) {
        let exact = hash([record]);
        let loose = if order == Order::City {
            let fields = record.split(|&byte| byte == b',').enumerate();
            hash(fields.map(|(column, field)| match field {
                [amount @ .., b'.', b'0', b'0'] | [amount @ .., b'.', b'0'] if column == 2 => {
                    amount
                }
                [amount @ .., b'0'] if column == 2 && amount.contains(&b'.') => amount,
                _ => field,
            }))
        } else {
            exact
        };
        self.records += 1;
        self.exact = self.exact.wrapping_add(exact);
        self.loose = self.loose.wrapping_add(loose);
    }
}

/// Fails unless `output` is `input`, sorted.
pub fn check(output: impl Read, input: &Input, standard: Standard) -> Result<()> {
    // The key of the record before.
    let mut text = Vec::new();
    let mut number = f64::MIN;
    let mut serial = 0.0;
    let mut seen = 0u64;
    let found = scan(output, input.order, standard, |record| {
        seen += 1;
        if record == CSV_HEADER && (seen == 1 || standard == Standard::Peer) {
            return Ok(());
        }
        let mut key =
            input.order.key(record).ok_or_else(|| format!("record {seen} is malformed"))?;
        if standard == Standard::Peer {
            key.serial = 0.0;
        }
        if key < (Key { text: &text, number, serial }) {
            return Err(format!("record {seen} is out of order").into());
        }
        key.text.clone_into(&mut text);
        number = key.number;
        serial = key.serial;
        Ok(())
    })?;
    let wanted = &input.digest;
    let same =
        found.loose == wanted.loose && (standard == Standard::Peer || found.exact == wanted.exact);
    if !same {
        let counts = format!("{} went in, {} came out", wanted.records, found.records);
        return Err(format!("the records are not those of the input ({counts})").into());
    }
    Ok(())
}

fn scan(
    file: impl Read,
    order: Order,
    standard: Standard,
    mut visit: impl FnMut(&[u8]) -> Result<()>,
) -> Result<Digest> {
    let mut file = BufReader::with_capacity(1 << 20, file);
    let mut digest = Digest::default();
    let mut record = Vec::new();
    while !file.fill_buf()?.is_empty() {
        if order == Order::Binary {
            record.resize(100, 0);
            file.read_exact(&mut record)?;
        } else {
            record.clear();
            file.read_until(b'\n', &mut record)?;
            record.pop_if(|end| *end == b'\n').ok_or("the last line has no end")?;
        }
        if order == Order::City && standard == Standard::Peer {
            record.retain(|&byte| byte != b'"');
        }
        visit(&record)?;
        digest.add(&record, order);
    }
    Ok(digest)
}

fn hash<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> u64 {
    let mut hasher = DefaultHasher::new();
    for part in parts {
        hasher.write(part);
        hasher.write_u8(b',');
    }
    hasher.finish()
}
