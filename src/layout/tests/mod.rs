//! Detection and codecs together, through a plain in-memory sort.

mod arbitrary;
mod binary;
mod json;
mod keys;
mod manual;
mod misplaced;
mod structure;
mod tables;
mod text;
mod values;

use super::{FileLayout, HEAD_BYTES, LayoutDetection, detect};
use crate::error::{FilePosition, Result};
use crate::manifest::{Manifest, SortSpec};
use crate::record::{KeyLocation, RecordCodec};

fn spec(manifest: &str) -> Result<SortSpec> {
    SortSpec::resolve(&[&Manifest::parse("sortfs.toml", manifest.as_bytes())?])
}

/// Detects as the engine does. A survey is fed the whole records in about `step` bytes at a time.
fn layout_in_steps(spec: &SortSpec, name: &str, input: &[u8], step: usize) -> Result<FileLayout> {
    let mut head = HEAD_BYTES;
    let mut survey = loop {
        match detect(spec, name, &input[..head.min(input.len())], head >= input.len())? {
            LayoutDetection::Complete(layout) => return Ok(layout),
            LayoutDetection::NeedsSurvey(survey) => break survey,
            LayoutDetection::NeedsLongerHead => {
                assert!(head < input.len(), "there is no more to give")
            }
        }
        head *= 2;
    };
    let codec = survey.codec();
    let mut rest = &input[survey.records_offset()..];
    let mut window = step;
    while !rest.is_empty() {
        if window >= rest.len() {
            survey.feed_file_end(rest);
            break;
        }
        let cut = codec.whole_records_len(&rest[..window]);
        window = if cut == 0 { 2 * window } else { step };
        if survey.feed(&rest[..cut]) {
            break;
        }
        rest = &rest[cut..];
    }
    survey.finish()
}

fn layout(name: &str, manifest: &str, input: impl AsRef<[u8]>) -> FileLayout {
    layout_in_steps(&spec(manifest).unwrap(), name, input.as_ref(), 4096).unwrap()
}

fn ends(codec: &dyn RecordCodec, data: &[u8]) -> Vec<u32> {
    let mut ends = vec![0; data.len()];
    let count = codec.frame(data, &mut ends);
    ends.truncate(count);
    ends
}

fn complete_ends(codec: &dyn RecordCodec, data: &[u8]) -> Vec<u32> {
    let mut ends = vec![0; data.len()];
    let count = codec.frame_complete(data, &mut ends);
    ends.truncate(count);
    ends
}

fn pieces<'a>(data: &'a [u8], ends: &[u32]) -> Vec<&'a [u8]> {
    let starts = [0].iter().chain(ends);
    starts.zip(ends).map(|(&start, &end)| &data[start as usize..end as usize]).collect()
}

fn try_sort(name: &str, manifest: &str, input: &[u8]) -> Result<Vec<u8>> {
    let spec = spec(manifest)?;
    let FileLayout {
        codec,
        records_offset: skip,
        header_bytes: top,
        header_lines: first_line,
        has_comments,
        ..
    } = layout_in_steps(&spec, name, input, 4096)?;
    let mut data = input[skip..].to_vec();
    let position =
        |before: &[u8]| match codec.count_lines(before, complete_ends(&*codec, before).len()) {
            Some(lines) => FilePosition::Line(first_line + lines + 1),
            None => FilePosition::Offset((skip + before.len()) as u64),
        };
    let (before, rest) = data.split_at(codec.whole_records_len(&data));
    let end = codec.split_file_end(rest).map_err(|fault| fault.at(name, position(before)))?;
    data.truncate(before.len() + end.record_bytes);
    data.extend(end.terminator);
    let ends = complete_ends(&*codec, &data);
    let records = pieces(&data, &ends);
    assert_eq!(records.concat(), data, "a terminator makes the last record whole");

    let (mut keys, mut key_ends) = (Vec::new(), vec![0; ends.len()]);
    let keyed = codec.append_keys(&data, &ends, &mut keys, &mut key_ends);
    keyed.map_err(|bad| bad.fault.at(name, position(&records[..bad.index].concat())))?;
    let mut entries: Vec<_> = pieces(&keys, &key_ends).into_iter().zip(records).collect();
    for (key, record) in &entries {
        let mut alone = Vec::new();
        codec.append_keys(record, &[record.len() as u32], &mut alone, &mut [0]).unwrap();
        assert_eq!(alone, *key, "a key depends on its own record only");
        if let KeyLocation::Inside { skip, trim } = codec.key_location() {
            assert_eq!(&record[skip..record.len() - trim], *key);
        }
    }

    entries.sort_by_key(|(key, _)| *key);
    let comments = entries.iter().take_while(|(key, _)| has_comments && key.is_empty()).count();
    let mut kept = entries.split_off(comments);
    kept.dedup_by(|a, b| spec.unique.is_some() && a.0 == b.0);
    kept.truncate(spec.limit.map_or(usize::MAX, |limit| limit as usize));
    let sorted: Vec<_> = entries.into_iter().chain(kept).map(|(_, record)| record).collect();
    let mut output = sorted.concat();
    let framed_again = complete_ends(&*codec, &output);
    assert_eq!(pieces(&output, &framed_again), sorted, "records stay apart in any order");
    output.truncate(output.len() - codec.trailing_separator_len(&output));
    Ok([&top[..], &output, &end.footer].concat())
}

#[track_caller]
fn sorts(name: &str, manifest: &str, input: impl AsRef<[u8]>, output: impl AsRef<[u8]>) {
    let sorted = try_sort(name, manifest, input.as_ref()).unwrap_or_else(|error| panic!("{error}"));
    assert_eq!(sorted.escape_ascii().to_string(), output.as_ref().escape_ascii().to_string());
}

/// As [`sorts`], and also with CRLF, with a byte-order mark, in UTF-16, and with no last line end.
#[track_caller]
fn sorts_however_saved(name: &str, manifest: &str, input: &str, output: &str) {
    for line_end in ["\n", "\r\n"] {
        let [input, output] = [input, output].map(|text| text.replace('\n', line_end));
        // The bracket of a JSON array is no record, and gets no line end.
        let is_array = output.starts_with('[');
        let cut_output = if is_array { output.trim_end() } else { &output };
        let cut_input = input.strip_suffix(line_end).unwrap();
        for (input, output) in [(&input[..], &output[..]), (cut_input, cut_output)] {
            sorts(name, manifest, input, output);
            let [input, output] = [input, output].map(|text| format!("\u{FEFF}{text}"));
            sorts(name, manifest, &input, &output);
            for unit in [u16::to_le_bytes, u16::to_be_bytes] {
                sorts(name, manifest, utf16(&input, unit), utf16(&output, unit));
            }
        }
    }
}

/// The `rows` below `top` are in order, and come back so from the reverse order.
#[track_caller]
fn ascends(name: &str, manifest: &str, top: &str, rows: &[&str]) {
    let file = |rows: &mut dyn Iterator<Item = &&str>| {
        rows.fold(top.to_owned(), |all, row| all + row + "\n")
    };
    sorts(name, manifest, file(&mut rows.iter().rev()), file(&mut rows.iter()));
}

#[track_caller]
fn fails(name: &str, manifest: &str, input: impl AsRef<[u8]>, words: &[&str]) {
    let message = try_sort(name, manifest, input.as_ref()).expect_err("it sorted").to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{words:?} are not all in: {message}");
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

fn windows_1252(text: &str) -> Vec<u8> {
    encoding_rs::WINDOWS_1252.encode(text).0.into_owned()
}

/// Copies of `row` that more than fill the head.
fn past_the_head(row: &str) -> String {
    row.repeat(HEAD_BYTES / row.len() + 2)
}
