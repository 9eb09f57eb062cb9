//! The keys of tidy rows: short text and plain numbers in the first 64 bytes, with no quotes about.
//!
//! For them this loop gives the bytes that [`KeyRule`] would, with no call and no
//! allocation. It stops at the first row that is otherwise.

use super::cells::TextWindow;
use super::number_format::DecimalMark;
use super::{FieldSelector, KeyRule, KeyType, TextKey};
use crate::key::integer_lines::PADDED_KEY_BYTES;
use crate::key::number::{PLAIN_KEY_CAPACITY, encode_plain};
use crate::sys::bytes::match_mask;

/// The room that the key of one cell is written in.
pub(super) const CELL_KEY_CAPACITY: usize = 32;
const _: () = assert!(PLAIN_KEY_CAPACITY <= CELL_KEY_CAPACITY);

/// The keys of so many bytes are gathered on the stack before they are appended.
const BATCH: usize = 4096;

/// Keys that are all columns of text or numbers.
#[derive(Clone, Debug)]
pub(super) struct SimpleRowEncoder {
    columns: Vec<SimpleColumn>,
    /// Whether the keys are padded to a word.
    padded: bool,
}

#[derive(Clone, Copy, Debug)]
struct SimpleColumn {
    index: usize,
    /// The decimal mark of a number.
    point: Option<u8>,
    descending: bool,
}

impl SimpleRowEncoder {
    /// `None` if a key is of another kind.
    pub fn new(keys: &[TextKey], padded: bool) -> Option<Self> {
        let column =
            |TextKey { selector: place, rule: KeyRule { kind, descending, .. } }: &TextKey| {
                let &FieldSelector::Column(index @ ..64) = place else { return None };
                let point = match kind {
                    KeyType::Text => None,
                    KeyType::Number(numerals) if numerals.mark == DecimalMark::Point => Some(b'.'),
                    KeyType::Number(numerals) if numerals.mark == DecimalMark::Comma => Some(b','),
                    _ => return None,
                };
                Some(SimpleColumn { index, point, descending: *descending })
            };
        Some(Self { columns: keys.iter().map(column).collect::<Option<_>>()?, padded })
    }

    /// Appends the keys of the leading tidy rows of `data`, from `start` to each of `ends`, and
    /// returns their count. Rows end in one byte, perhaps after a CR.
    #[inline(always)]
    pub fn append_keys(
        &self,
        delimiter: u8,
        data: &[u8],
        mut start: usize,
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
    ) -> usize {
        let (mut batch, mut filled, mut count) = ([0; BATCH + CELL_KEY_CAPACITY], 0, 0);
        for (&end, key_end) in ends.iter().zip(key_ends) {
            let window = &data[start..];
            let length = end as usize - start - 1;
            let len = length - usize::from(window[..length].ends_with(b"\r"));
            let Some(end_of_key) =
                self.key(delimiter, TextWindow { window, len }, &mut batch, filled)
            else {
                break;
            };
            (filled, start, count) = (end_of_key, end as usize, count + 1);
            *key_end = (keys.len() + filled) as u32;
            if filled > BATCH / 2 {
                keys.extend_from_slice(&batch[..std::mem::take(&mut filled)]);
            }
        }
        keys.extend_from_slice(&batch[..filled]);
        count
    }

    /// Writes the key of `row` to `out` from `at` on, and returns where it ends.
    #[inline(always)]
    fn key(&self, delimiter: u8, row: TextWindow, out: &mut [u8], mut at: usize) -> Option<usize> {
        let window: &[u8; 64 + CELL_KEY_CAPACITY] = row.window.first_chunk()?;
        let row_end = 1u64.unbounded_shl(row.len.min(64) as u32);
        let ends =
            match_mask(window.first_chunk::<64>()?, delimiter) & row_end.wrapping_sub(1) | row_end;
        // The ends of the cells from the column `passed` on, which begins at `start`.
        let (mut rest, mut passed, mut start) = (ends, 0, 0);
        let word_end = at + PADDED_KEY_BYTES;
        for &SimpleColumn { index, point, descending } in &self.columns {
            if index < passed {
                (rest, passed, start) = (ends, 0, 0);
            }
            while passed < index && rest != 0 {
                (start, passed) = (rest.trailing_zeros() as usize + 1, passed + 1);
                rest &= rest - 1;
            }
            if rest == 0 {
                return None;
            }
            let cell = TextWindow {
                window: &window[start..],
                len: rest.trailing_zeros() as usize - start,
            };
            let room: &mut [u8; CELL_KEY_CAPACITY] = out.get_mut(at..)?.first_chunk_mut()?;
            at += match point {
                None => text(cell, descending, room)?,
                Some(point) => {
                    encode_plain(cell.window, cell.len, point, descending, room.first_chunk_mut()?)?
                }
            };
        }
        if self.padded {
            out.get_mut(at..at + PADDED_KEY_BYTES)?.fill(0);
            at = at.max(word_end);
        }
        Some(at)
    }
}

/// Writes the key of short text that begins with a letter or the like, and needs no trimming or
/// escapes, and returns its length. The key is the text and a 0. Copying a fixed length spares a
/// branch on the true one.
#[inline(always)]
pub(super) fn text(
    cell: TextWindow,
    descending: bool,
    room: &mut [u8; CELL_KEY_CAPACITY],
) -> Option<usize> {
    let (Some(block), 1..CELL_KEY_CAPACITY) =
        (cell.window.first_chunk::<CELL_KEY_CAPACITY>(), cell.len)
    else {
        return None;
    };
    let escapes = (match_mask(block, 0) | match_mask(block, 1)) & ((1 << cell.len) - 1);
    if escapes != 0 || !block[0].is_ascii_graphic() || !block[cell.len - 1].is_ascii_graphic() {
        return None;
    }
    let flip = if descending { 0xFF } else { 0 };
    room.iter_mut().zip(block).for_each(|(to, byte)| *to = byte ^ flip);
    room[cell.len] = flip;
    Some(cell.len + 1)
}
