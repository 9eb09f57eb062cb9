//! A stretch of the order of keys.

/// The keys from `start` on, and before `end`. The default is all keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyRange {
    pub start: Vec<u8>,
    /// `None` lies after every key.
    pub end: Option<Vec<u8>>,
}

impl KeyRange {
    /// Just `key`.
    pub fn only(key: Vec<u8>) -> Self {
        Self { end: Some([&key[..], &[0]].concat()), start: key }
    }

    /// The keys that begin with `prefix`.
    pub fn with_prefix(prefix: Vec<u8>) -> Self {
        let end = prefix.iter().rposition(|&byte| byte != 0xFF).map(|last| {
            let mut end = prefix[..=last].to_vec();
            end[last] += 1;
            end
        });
        Self { start: prefix, end }
    }

    /// Whether no key lies in the range.
    pub fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| *end <= self.start)
    }
}
