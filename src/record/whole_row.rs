//! The key of a table with no keys: every cell as text, from left to right.

use super::cells::{CellScanner, TextWindow, trim};

const BEFORE_0XFF_KEY: [u8; 2] = [0xFF, 0];
pub const EMPTY_CELL: [u8; 2] = [0xFF, 1];
pub const ROW_END: [u8; 2] = [0xFF, 2];

/// Appends the key of all `cells`. `encode` appends the key of one value. `try_shortcut` may do the
/// same more quickly for a cell that needs no trimming, and then returns true.
///
/// Empty cells are nulls, and a short row equals one whose last cells are empty. So empty cells are
/// written only once a full cell follows, and the row's end sorts after an empty cell.
#[inline(always)]
pub fn append_all_cells(
    cells: CellScanner,
    try_shortcut: impl Fn(TextWindow, &mut Vec<u8>) -> bool,
    encode: impl Fn(&[u8], &mut Vec<u8>),
    buffer: &mut Vec<u8>,
    out: &mut Vec<u8>,
) {
    let mut pending_empty_cells = 0;
    for cell in cells {
        let cell = cell.text(buffer);
        if pending_empty_cells == 0 && try_shortcut(cell, out) {
            continue;
        }
        let value = trim(cell.text());
        if value.is_empty() {
            pending_empty_cells += 1;
            continue;
        }
        for _ in 0..pending_empty_cells {
            out.extend_from_slice(&EMPTY_CELL);
        }
        pending_empty_cells = 0;
        append_full_cell(value, &encode, out);
    }
    out.extend_from_slice(&ROW_END);
}

/// Appends the key of a cell that holds `value`, which is not empty.
#[inline(always)]
pub fn append_full_cell(value: &[u8], encode: impl Fn(&[u8], &mut Vec<u8>), out: &mut Vec<u8>) {
    let start = out.len();
    encode(value, out);
    if out[start] == 0xFF {
        out.splice(start..start, BEFORE_0XFF_KEY);
    }
}
