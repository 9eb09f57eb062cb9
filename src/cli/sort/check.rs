//! `-c` and `-C`: one pass over an input, which stops at the first record that is out of order.

use std::cmp::Ordering;

use super::args::CheckMode;
use super::input::InputFile;
use super::messages::{print_message, print_warnings};
use super::record_reader::{PreviousKey, RecordReader};
use crate::error::{FilePosition, Result, SortfsError};
use crate::ingest::InputOpener;

/// Whether the one file of `inputs` is in order. Where equal keys are combined, two records of one
/// group are disorder too.
pub fn run(
    opener: InputOpener,
    inputs: &[InputFile],
    mode: CheckMode,
    has_manifest: bool,
) -> Result<bool> {
    let [input] = inputs else {
        return Err(SortfsError::Invalid(format!("a check takes one file, not {}", inputs.len())));
    };
    let name = input.name();
    let is_aloud = mode == CheckMode::DiagnoseFirst;
    let opened = input.open_with(opener)?;
    if is_aloud {
        print_warnings(&name, &opened.warnings);
    }
    let mut reader = RecordReader::new(opener.job, opener.spec, opened)?;
    // Without a manifest nothing is guessed, and a check moves no record that could be warned of.
    if is_aloud && has_manifest {
        print_warnings(&name, reader.layout_warnings());
    }
    let aggregation = opener.job.aggregation;
    let mut previous = PreviousKey::default();
    while reader.advance()? {
        let key = aggregation.map_or(reader.key(), |it| it.group_key(reader.key()));
        let is_in_order = match previous.replace(key) {
            Ordering::Less => false,
            Ordering::Equal => aggregation.is_none() || reader.is_comment(),
            Ordering::Greater => true,
        };
        if !is_in_order {
            if is_aloud {
                print_message(&disorder_message(&name, &reader));
            }
            return Ok(false);
        }
    }
    Ok(true)
}

/// GNU sort's message for a line. A binary record is placed by its offset, and not quoted.
fn disorder_message(name: &str, reader: &RecordReader) -> Vec<u8> {
    match reader.position() {
        FilePosition::Line(line) => {
            [format!("{name}:{line}: disorder: ").as_bytes(), reader.record()].concat()
        }
        position => format!("{name}{position}: disorder\n").into(),
    }
}
