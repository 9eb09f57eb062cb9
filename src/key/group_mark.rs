//! Marks where the keys that make a group end, in a key that has further ones.
//!
//! The mark follows the last key, and gives its distance from the end of the group's keys. No key is
//! a prefix of another, so the mark never decides an order. Counted from the end, the mark stays
//! right when a codec puts a byte in front of the key.

const MARK_BYTES: usize = size_of::<u32>();

/// Ends the last key in `keys`, in which the group's keys end at the offset `group_end`.
#[inline]
pub fn append(keys: &mut Vec<u8>, group_end: usize) {
    let distance = (keys.len() - group_end) as u32;
    keys.extend_from_slice(&distance.to_be_bytes());
}

/// The length of the group's keys in a marked `key`. The empty key of a comment has no mark.
#[inline(always)]
pub fn group_length(key: &[u8]) -> usize {
    match key.split_last_chunk::<MARK_BYTES>() {
        Some((keys, mark)) => keys.len() - u32::from_be_bytes(*mark) as usize,
        None => 0,
    }
}
