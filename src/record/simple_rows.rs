//! A fast path for the keys of *simple rows*: rows with no quotes, whose key cells lie in the first
//! 64 bytes and hold short text or plain numbers.
//!
//! For such a row this loop writes the bytes that [`KeyRule`](super::KeyRule) would, with no call
//! and no allocation. The loop stops at the first row that is not simple.

use super::cells::TextWindow;
use super::field::FieldSelector;
use super::key_type::KeyType;
use super::number_format::DecimalMark;
use super::text_order::TextKey;
use crate::key::integer_lines::PADDED_KEY_BYTES;
use crate::key::number::{PLAIN_KEY_CAPACITY, encode_plain};
use crate::key::text::{SHORT_KEY_CAPACITY, encode_short};
use crate::sys::bytes::match_mask;

/// The room that the key of one cell is written in.
const CELL_KEY_CAPACITY: usize = SHORT_KEY_CAPACITY;
const _: () = assert!(PLAIN_KEY_CAPACITY <= CELL_KEY_CAPACITY);

/// Keys are gathered in so many bytes on the stack, which spares a check of capacity for each.
const STAGING_BYTES: usize = 4096;

/// Encodes keys that are all columns of text or numbers.
#[derive(Clone, Debug)]
pub(super) struct SimpleRowEncoder {
    columns: Vec<SimpleColumn>,
    pads_to_word: bool,
}

/// One key of a simple row.
#[derive(Clone, Copy, Debug)]
struct SimpleColumn {
    index: usize,
    /// The decimal mark of a number, or `None` for text.
    point: Option<u8>,
    descending: bool,
}

impl SimpleColumn {
    fn new(key: &TextKey) -> Option<Self> {
        let FieldSelector::Column(index @ ..64) = key.selector else { return None };
        let point = match &key.rule.kind {
            KeyType::Text => None,
            KeyType::Number(format) if format.mark == DecimalMark::Point => Some(b'.'),
            KeyType::Number(format) if format.mark == DecimalMark::Comma => Some(b','),
            _ => return None,
        };
        Some(Self { index, point, descending: key.rule.descending })
    }
}

impl SimpleRowEncoder {
    /// `None` if there are no `keys`, or one is of another kind.
    pub fn new(keys: &[TextKey], pads_to_word: bool) -> Option<Self> {
        let columns: Vec<_> = keys.iter().map(SimpleColumn::new).collect::<Option<_>>()?;
        (!columns.is_empty()).then_some(Self { columns, pads_to_word })
    }

    /// Appends the keys of the leading simple rows of `data`, and returns their count. The first
    /// row begins at `start`. Each ends at one of `ends`, in one byte that may follow a CR.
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
        let mut staging = [0; STAGING_BYTES + CELL_KEY_CAPACITY];
        let mut staged = 0;
        let mut count = 0;
        for (&end, key_end) in ends.iter().zip(key_ends) {
            let window = &data[start..];
            let line_len = end as usize - start - 1;
            let len = line_len - usize::from(window[..line_len].ends_with(b"\r"));
            let row = TextWindow { window, len };
            let Some(end_of_key) = self.write_key(delimiter, row, &mut staging, staged) else {
                break;
            };
            staged = end_of_key;
            start = end as usize;
            count += 1;
            *key_end = (keys.len() + staged) as u32;
            // Half the staging area holds the longest key: 64 cells of the greatest length.
            if staged > STAGING_BYTES / 2 {
                keys.extend_from_slice(&staging[..staged]);
                staged = 0;
            }
        }
        keys.extend_from_slice(&staging[..staged]);
        count
    }

    /// Writes the key of `row` to `out` from `at` on, and returns where the key ends. `None` if the
    /// row is not simple, or lies so near the end of its buffer that loads would pass the end.
    #[inline(always)]
    fn write_key(
        &self,
        delimiter: u8,
        row: TextWindow,
        out: &mut [u8],
        mut at: usize,
    ) -> Option<usize> {
        let window: &[u8; 64 + CELL_KEY_CAPACITY] = row.window.first_chunk()?;
        let row_end = 1u64.unbounded_shl(row.len.min(64) as u32);
        let delimiters = match_mask(window.first_chunk::<64>()?, delimiter);
        let all_cell_ends = delimiters & row_end.wrapping_sub(1) | row_end;
        // The scan stands at the cell in `column`. That cell begins at `cell_start`, and ends at
        // the lowest bit of `cell_ends`.
        let mut column = 0;
        let mut cell_start = 0;
        let mut cell_ends = all_cell_ends;
        let word_end = at + PADDED_KEY_BYTES;
        for &SimpleColumn { index, point, descending } in &self.columns {
            if index < column {
                column = 0;
                cell_start = 0;
                cell_ends = all_cell_ends;
            }
            while column < index && cell_ends != 0 {
                column += 1;
                cell_start = cell_ends.trailing_zeros() as usize + 1;
                cell_ends &= cell_ends - 1;
            }
            if cell_ends == 0 {
                return None;
            }
            let cell = &window[cell_start..];
            let len = cell_ends.trailing_zeros() as usize - cell_start;
            let room: &mut [u8; CELL_KEY_CAPACITY] = out.get_mut(at..)?.first_chunk_mut()?;
            at += match point {
                None => encode_short(cell, len, descending, room)?,
                Some(point) => encode_plain(cell, len, point, descending, room.first_chunk_mut()?)?,
            };
        }
        if self.pads_to_word {
            out.get_mut(at..at + PADDED_KEY_BYTES)?.fill(0);
            at = at.max(word_end);
        }
        Some(at)
    }
}
