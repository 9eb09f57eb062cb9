//! The keys of tidy rows: short text and plain numbers in the first 64 bytes, with no quotes about.
//!
//! For them this loop gives the bytes that [`Rule`] would, with no call and no
//! allocation. It stops at the first row that is otherwise.

use super::cells::Row;
use super::numerals::Mark;
use super::{Kind, Place, Rule, TextKey};
use crate::key::integer_lines::WORD;
use crate::key::number::{PLAIN_ROOM, encode_plain};
use crate::sys::bytes::positions;

/// The room that the key of one cell is written in.
pub(super) const ROOM: usize = 32;
const _: () = assert!(PLAIN_ROOM <= ROOM);

/// The keys of so many bytes are gathered on the stack before they are appended.
const BATCH: usize = 4096;

/// Keys that are all columns of text or numbers.
#[derive(Clone, Debug)]
pub(super) struct Tidy {
    columns: Vec<Column>,
    /// Whether the keys are padded to a word.
    padded: bool,
}

#[derive(Clone, Copy, Debug)]
struct Column {
    index: usize,
    /// The decimal mark of a number.
    point: Option<u8>,
    descending: bool,
}

impl Tidy {
    /// `None` if a key is of another kind.
    pub fn new(keys: &[TextKey], padded: bool) -> Option<Self> {
        let column = |TextKey { place, rule: Rule { kind, descending, .. } }: &TextKey| {
            let &Place::Column(index @ ..64) = place else { return None };
            let point = match kind {
                Kind::Text => None,
                Kind::Number(numerals) if numerals.mark == Mark::Point => Some(b'.'),
                Kind::Number(numerals) if numerals.mark == Mark::Comma => Some(b','),
                _ => return None,
            };
            Some(Column { index, point, descending: *descending })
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
        let (mut batch, mut filled, mut count) = ([0; BATCH + ROOM], 0, 0);
        for (&end, key_end) in ends.iter().zip(key_ends) {
            let window = &data[start..];
            let length = end as usize - start - 1;
            let len = length - usize::from(window[..length].ends_with(b"\r"));
            let Some(end_of_key) = self.key(delimiter, Row { window, len }, &mut batch, filled)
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
    fn key(&self, delimiter: u8, row: Row, out: &mut [u8], mut at: usize) -> Option<usize> {
        let window: &[u8; 64 + ROOM] = row.window.first_chunk()?;
        let row_end = 1u64.unbounded_shl(row.len.min(64) as u32);
        let ends =
            positions(window.first_chunk::<64>()?, delimiter) & row_end.wrapping_sub(1) | row_end;
        // The ends of the cells from the column `passed` on, which begins at `start`.
        let (mut rest, mut passed, mut start) = (ends, 0, 0);
        let word_end = at + WORD;
        for &Column { index, point, descending } in &self.columns {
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
            let cell =
                Row { window: &window[start..], len: rest.trailing_zeros() as usize - start };
            let room: &mut [u8; ROOM] = out.get_mut(at..)?.first_chunk_mut()?;
            at += match point {
                None => text(cell, descending, room)?,
                Some(point) => {
                    encode_plain(cell.window, cell.len, point, descending, room.first_chunk_mut()?)?
                }
            };
        }
        if self.padded {
            out.get_mut(at..at + WORD)?.fill(0);
            at = at.max(word_end);
        }
        Some(at)
    }
}

/// Writes the key of short text that begins with a letter or the like, and needs no trimming or
/// escapes, and returns its length. The key is the text and a 0. Copying a fixed length spares a
/// branch on the true one.
#[inline(always)]
pub(super) fn text(cell: Row, descending: bool, room: &mut [u8; ROOM]) -> Option<usize> {
    let (Some(block), 1..ROOM) = (cell.window.first_chunk::<ROOM>(), cell.len) else { return None };
    let escapes = (positions(block, 0) | positions(block, 1)) & ((1 << cell.len) - 1);
    if escapes != 0 || !block[0].is_ascii_graphic() || !block[cell.len - 1].is_ascii_graphic() {
        return None;
    }
    let flip = if descending { 0xFF } else { 0 };
    room.iter_mut().zip(block).for_each(|(to, byte)| *to = byte ^ flip);
    room[cell.len] = flip;
    Some(cell.len + 1)
}
