//! Recognises rows of a TSV file that stray quotes have glued into one record.
//!
//! Most programs that write TSV do not quote. A cell that happens to begin with `"` then opens a
//! quote, and a later `12"` closes it. The result is a valid record, and only its shape gives it
//! away: each of its lines is a full row by itself.

/// Whether `record`, which is in UTF-8 and reads as `cells` cells, is really several rows.
pub fn are_glued_rows(record: &[u8], newline: u8, cells: usize) -> bool {
    let tabs_in = |text: &[u8]| memchr::memchr_iter(b'\t', text).count();
    let lines = record.split(|&byte| byte == newline).filter(|line| !line.trim_ascii().is_empty());
    let tab_counts = lines.map(tabs_in);
    let (Some(fewest), Some(most)) = (tab_counts.clone().min(), tab_counts.max()) else {
        return false;
    };
    let has_tab_inside_cell = tabs_in(record) >= cells;
    let are_full_rows = fewest > 0 && (fewest == most || fewest + 1 >= cells);
    // Only a program that does quote would double a quote.
    let has_doubled_quote = memchr::memmem::find(record, b"\"\"").is_some();
    // Two lines of one tab each may line up by chance, unless the quote is an inch mark.
    let has_inch_mark = record.windows(2).any(|pair| matches!(pair, [b'0'..=b'9', b'"']));
    let is_no_accident = tabs_in(record) > 2 || has_inch_mark;
    has_tab_inside_cell && are_full_rows && is_no_accident && !has_doubled_quote
}
