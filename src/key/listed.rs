//! An order that the manifest lists, such as `high`, `medium`, `low`. A key is a place in the list.

use crc_fast::{CrcAlgorithm, Digest};

use super::{NotOfType, text};

/// The most values in a list. A key then fits in two bytes.
pub const MAX_LISTED_VALUES: usize = 50_000;

#[derive(Debug)]
struct ListedValue {
    /// The value as it is compared.
    text: Vec<u8>,
    place: u16,
}

/// The values of one key, in their order.
#[derive(Debug)]
pub struct ListedOrder {
    names: Vec<String>,
    /// In byte order, for a bisection.
    by_text: Vec<ListedValue>,
    ignores_case: bool,
}

impl ListedOrder {
    /// The order of `names`, of which there are [`MAX_LISTED_VALUES`] at most. Fails with a name
    /// that is listed twice.
    pub fn new(names: Vec<String>, ignores_case: bool) -> Result<Self, String> {
        let mut by_text = Vec::new();
        for (name, place) in names.iter().zip(0..) {
            let mut text = Vec::new();
            match ignores_case {
                true => text::append_folded(name.as_bytes(), &mut text),
                false => text.extend_from_slice(name.as_bytes()),
            }
            by_text.push(ListedValue { text, place });
        }
        by_text.sort_by(|a, b| a.text.cmp(&b.text));
        match by_text.array_windows().find(|[a, b]| a.text == b.text) {
            Some([_, second]) => Err(names[usize::from(second.place)].clone()),
            None => Ok(Self { names, by_text, ignores_case }),
        }
    }

    /// The values as the manifest lists them.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// Whether `value` is in the list.
    pub fn contains(&self, value: &[u8]) -> bool {
        self.encode(value, &mut Vec::new()).is_ok()
    }

    /// Appends the key of `value`, which never begins as a null does.
    pub fn encode(&self, value: &[u8], out: &mut Vec<u8>) -> Result<(), NotOfType> {
        let start = out.len();
        let mut text = value;
        if self.ignores_case {
            // The end of `out` serves as scratch space.
            text::append_folded(value, out);
            text = &out[start..];
        }
        let found = self.by_text.binary_search_by(|listed| listed.text[..].cmp(text));
        out.truncate(start);
        let place = self.by_text[found.map_err(|_| NotOfType)?].place;
        if self.names.len() < usize::from(u8::MAX) {
            out.push(1 + place as u8);
        } else {
            out.extend_from_slice(&(0x100 + place).to_be_bytes());
        }
        Ok(())
    }

    /// A checksum of the list, which may be too long to store with every run.
    pub fn identity(&self) -> String {
        let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
        for name in &self.names {
            digest.update(&(name.len() as u64).to_le_bytes());
            digest.update(name.as_bytes());
        }
        let case = if self.ignores_case { "nocase" } else { "text" };
        format!("{case},{}@{:016x}", self.names.len(), digest.finalize())
    }
}
