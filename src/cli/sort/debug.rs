//! `--debug`: prints the sorted records with their keys underlined, in GNU sort's way, and says on
//! standard error how the order was understood.

use std::io::{self, IsTerminal};
use std::ops::Range;

use unicode_width::UnicodeWidthChar;

use super::args::SortArgs;
use super::input::InputFile;
use super::messages::{print_message, print_warnings};
use super::order_notes::order_notes;
use super::output::OutputFile;
use crate::error::{Result, SortfsError};
use crate::ingest::{CombinedInputs, InputOpener, combine_inputs, sort_opened};
use crate::layout::FileLayout;
use crate::manifest::OrderSetting;
use crate::record::{MarkedRecord, TextEncoding, each_record, hexadecimal};
use crate::sort::passes;

/// Sorts `inputs`, and writes each record with its marks.
pub fn run(
    opener: InputOpener,
    args: &SortArgs,
    inputs: &[InputFile],
    output: &mut OutputFile,
) -> Result<()> {
    let InputOpener { job, spec, .. } = opener;
    if spec.count {
        let message = "--debug shows records as they are, without a `count`; use -u in its place";
        return Err(SortfsError::Invalid(message.into()));
    }
    for note in order_notes(spec, &args.ordering.global_flags()) {
        print_message(format!("{note}\n").as_bytes());
    }
    let mut sorted = Vec::new();
    for input in inputs {
        let name = input.name();
        let runs = sort_opened(job, spec, input.open_with(opener)?, input.size(), None)?;
        if args.manifest.is_some() {
            let detected = serde_json::Value::Object(runs.layout.detected.clone());
            print_message(format!("{name} is read as {detected}\n").as_bytes());
        }
        print_warnings(&name, &runs.layout.warnings);
        sorted.push((name, runs));
    }
    let named: Vec<_> = sorted.iter().map(|(name, runs)| (&**name, runs)).collect();
    let CombinedInputs { layout: Some(layout), frame, chains } = combine_inputs(&named)? else {
        return Ok(());
    };
    let style = MarkStyle::of(&spec.order);
    output.write(&as_text(layout, &frame.header))?;
    let merge = passes::prepare_final_merge(job, chains)?.merge;
    merge.for_each(job.limit, |piece| {
        let mut page = Vec::new();
        each_record(&*layout.run_codec, piece, |record| {
            style.draw(&layout.run_codec.mark_keys(record), &mut page);
            true
        });
        output.write(&page)
    })?;
    output.write(&as_text(layout, &frame.footer))
}

/// A header or a footer in the form that the records are shown in, on lines of its own.
fn as_text(layout: &FileLayout, bytes: &[u8]) -> Vec<u8> {
    let is_binary = layout.codec.count_lines(&[], 0).is_none();
    let label = layout.detected.get("encoding").and_then(|name| name.as_str());
    let mut text = match label.and_then(TextEncoding::from_label) {
        _ if is_binary => hexadecimal(bytes),
        Some(encoding) => encoding.decode(bytes, &mut Vec::new()).to_vec(),
        None => bytes.to_vec(),
    };
    let is_only_a_mark = text == "\u{FEFF}".as_bytes();
    if text.is_empty() || is_only_a_mark {
        return Vec::new();
    }
    if !text.ends_with(b"\n") {
        text.push(b'\n');
    }
    text
}

/// How a record and its marks are laid out.
struct MarkStyle {
    /// Marks line up with UTF-8 characters. Otherwise each byte is a column, as in the C locale.
    counts_characters: bool,
    /// The marks of a record of several lines go under the line that they belong to.
    breaks_lines: bool,
}

impl MarkStyle {
    fn of(order: &OrderSetting) -> Self {
        let OrderSetting::Options(ordering) = order else {
            return Self { counts_characters: true, breaks_lines: true };
        };
        // A script may compare the output with GNU sort's, but a person wants the marks in line.
        let is_utf8 = ordering.locale.as_ref().is_some_and(|locale| locale.is_utf8());
        Self {
            counts_characters: is_utf8 || io::stdout().is_terminal(),
            breaks_lines: !ordering.zero_terminated,
        }
    }

    /// Appends `record` to `page`, and one line for each of its keys.
    fn draw(&self, record: &MarkedRecord, page: &mut Vec<u8>) {
        let mut start = 0;
        for line in record.text.split(|&byte| byte == b'\n' && self.breaks_lines) {
            page.extend(line.iter().map(|&byte| if byte == b'\t' { b'>' } else { byte }));
            page.push(b'\n');
            let end = start + line.len();
            for key in record.keys.iter().filter(|key| (start..=end).contains(&key.start)) {
                self.underline(line, key.start - start..key.end.min(end) - start, page);
            }
            start = end + 1;
        }
    }

    fn underline(&self, line: &[u8], key: Range<usize>, page: &mut Vec<u8>) {
        page.extend(std::iter::repeat_n(b' ', self.width(&line[..key.start])));
        match self.width(&line[key]) {
            0 => page.extend(b"^ no match for key"),
            width => page.extend(std::iter::repeat_n(b'_', width)),
        }
        page.push(b'\n');
    }

    /// The columns that `text` takes. A tab is drawn as one character, and other controls as none.
    fn width(&self, text: &[u8]) -> usize {
        if !self.counts_characters {
            return text.iter().filter(|&&byte| byte == b'\t' || !byte.is_ascii_control()).count();
        }
        let width_of = |character: char| character.width().unwrap_or((character == '\t').into());
        let chunks = text.utf8_chunks();
        chunks.map(|it| it.valid().chars().map(width_of).sum::<usize>() + it.invalid().len()).sum()
    }
}
