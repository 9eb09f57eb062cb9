//! The layout of a text file, worked out in the order in which each step needs the last: encoding,
//! line ends, delimiter, header, and the places of the keys.
//!
//! A file with no keys that is no table is plain. It is sorted as bytes, exactly as by
//! `LC_ALL=C sort`, unless it has a byte-order mark, is UTF-16, or ends most lines with CRLF.

use std::sync::Arc;

use serde_json::{Map, Value as Json};

use super::encoding::{self, DetectedEncoding, LineEndCounts};
use super::header::{self, HeaderVerdict};
use super::key_evidence::DecimalConvention;
use super::sample::{self, SampleRow};
use super::survey::DraftLayout;
use super::{CompatibilityTraits, FileHead, FileLayout, LayoutDetection, delimiter, json_paths};
use crate::error::{FilePosition, RecordFault, Result, SortfsError};
use crate::manifest::{HeaderSetting, KeyField, KeySetting, RecordFormat, SortSpec};
use crate::record::cells::CellSeparator;
use crate::record::wording::quoted;
use crate::record::{
    FieldSelector, FieldValue, LineEnd, RecordCodec, TextCodec, TextEncoding, TextFraming, TextKey,
    TextOrder,
};

pub fn detect(
    spec: &SortSpec,
    format: RecordFormat,
    keys: &[KeySetting],
    head: FileHead,
) -> Result<LayoutDetection> {
    let mut file = TextDetector::open(spec, format, keys, head)?;
    if format.is_table() {
        file.choose_delimiter();
    }
    let wants_rows = format.is_table() || !file.names().is_empty() || spec.header.is_some();
    let rows = match format {
        RecordFormat::Jsonl => Vec::new(),
        _ if file.is_plain() && !wants_rows => Vec::new(),
        _ => sample::rows(file.framing, file.split, file.body(), head.is_whole_file),
    };
    let unread = rows.iter().all(|row| row.extent() == 0) && rows.len() < 4;
    let unnamed = || rows.len() < 4 && header::naming(&rows, &file.names()).is_none();
    let lacking = format.is_table() && unread || !file.names().is_empty() && unnamed();
    if lacking && !head.is_whole_file {
        return Ok(LayoutDetection::NeedsLongerHead);
    }
    let top = file.find_top(&rows)?;
    file.finish(&rows, top)
}

/// The rows that stay on top.
#[derive(Clone, Copy)]
struct HeaderRows {
    rows: usize,
    /// Which of them names the columns.
    header: Option<usize>,
}

struct TextDetector<'a> {
    spec: &'a SortSpec,
    format: RecordFormat,
    keys: &'a [KeySetting],
    head: FileHead<'a>,
    sniffed: DetectedEncoding,
    line_ends: LineEndCounts,
    framing: TextFraming,
    split: CellSeparator,
    /// Where the rows begin, after a byte-order mark and a `sep=` line.
    start: usize,
    warnings: Vec<String>,
}

impl<'a> TextDetector<'a> {
    fn open(
        spec: &'a SortSpec,
        format: RecordFormat,
        keys: &'a [KeySetting],
        head: FileHead<'a>,
    ) -> Result<Self> {
        let plain = keys.is_empty() && !format.is_table();
        let sniffed = encoding::encoding(head, spec.encoding, plain);
        let sniffed = sniffed.map_err(|fault| fault.at(head.name, FilePosition::Whole))?;
        let (encoding, body) = (sniffed.encoding, &head.bytes[sniffed.mark..]);
        let line_ends = LineEndCounts::count(encoding, body);
        let mut line_end = line_ends.usual();
        let mut warnings = Vec::new();
        if line_ends.cr > 0 && encoding::is_old_mac(encoding, body, format.is_table()) {
            if plain && format == RecordFormat::Lines {
                warnings.push(
                    "the lines seem to end in CR alone, which is no line end in plain text; set \
                     keys = [\":text\"] to sort them"
                        .into(),
                );
            } else {
                line_end = LineEnd::Cr;
            }
        }
        if sniffed.guessed && encoding != TextEncoding::Unmarked {
            warnings.push(format!(
                "the file is not UTF-8, and is read as {}; if that is wrong, set `encoding`",
                encoding.name()
            ));
        }
        let framing = TextFraming { encoding, line_end, quoted_after: None };
        let split = match (format, spec.delimiter) {
            (RecordFormat::Lines, Some(delimiter)) if !plain => CellSeparator::At(delimiter),
            _ => CellSeparator::Blanks,
        };
        let start = sniffed.mark;
        Ok(Self { spec, format, keys, head, sniffed, line_ends, framing, split, start, warnings })
    }

    fn is_plain(&self) -> bool {
        self.keys.is_empty() && !self.format.is_table()
    }

    fn body(&self) -> &'a [u8] {
        &self.head.bytes[self.start..]
    }

    fn fields(&self) -> impl Iterator<Item = (&'a str, &'a KeySetting)> + use<'a> {
        self.keys.iter().filter_map(|key| match &key.field {
            KeyField::Named(field) => Some((field.as_str(), key)),
            KeyField::Span(_) => None,
        })
    }

    /// The column names that the keys use.
    fn names(&self) -> Vec<&'a str> {
        let is_name =
            |field: &&str| self.format != RecordFormat::Jsonl && header::number(field).is_none();
        self.fields().map(|(field, _)| field).filter(is_name).collect()
    }

    fn choose_delimiter(&mut self) {
        let declared = delimiter::declared(self.framing, self.body());
        self.start += declared.map_or(0, |(_, length)| length);
        let dialect = |delimiter| match self.spec.quote {
            true => (
                TextFraming { quoted_after: Some(delimiter), ..self.framing },
                CellSeparator::Quoted(delimiter),
            ),
            false => (self.framing, CellSeparator::At(delimiter)),
        };
        let read = |delimiter| {
            let (framing, split) = dialect(delimiter);
            sample::rows(framing, split, self.body(), self.head.is_whole_file)
        };
        // Commas are ordinary text in a TSV file, unless they alone reveal the keys' columns.
        let is_tabbed = || {
            self.names().is_empty()
                || self.body().contains(&b'\t')
                || header::naming(&read(b'\t'), &self.names()).is_some()
        };
        let delimiter = match declared.map(|(delimiter, _)| delimiter).or(self.spec.delimiter) {
            Some(delimiter) => delimiter,
            None if self.format == RecordFormat::Tsv && is_tabbed() => b'\t',
            None => delimiter::detect(read, &self.names()),
        };
        (self.framing, self.split) = dialect(delimiter);
    }

    fn delimiter(&self) -> Option<u8> {
        match self.split {
            CellSeparator::Blanks => None,
            CellSeparator::At(delimiter) | CellSeparator::Quoted(delimiter) => Some(delimiter),
        }
    }

    fn find_top(&mut self, rows: &[SampleRow]) -> Result<HeaderRows> {
        let through = |row: usize| HeaderRows { rows: row + 1, header: Some(row) };
        let (names, table) = (self.names(), self.format.is_table());
        let named =
            |rows| header::naming(rows, &names).unwrap_or_else(|| header::likeliest(rows, &names));
        Ok(match (self.spec.header, names.first()) {
            (Some(HeaderSetting::Rows(0)), Some(name)) => {
                return Err(self.fault(
                    0,
                    format!(
                        "the key {} names a column, but header = false; give its number instead",
                        quoted(name)
                    ),
                ));
            }
            (Some(HeaderSetting::Rows(count)), Some(_)) => {
                HeaderRows { rows: count, header: Some(named(&rows[..count.min(rows.len())])) }
            }
            (Some(HeaderSetting::Rows(count)), None) => {
                let last = rows.iter().take(count).rposition(|row| row.extent() > 0);
                HeaderRows { rows: count, header: last.filter(|_| table) }
            }
            (_, Some(_)) => through(named(rows)),
            (Some(HeaderSetting::Present), None) if table => through(header::certain(rows)),
            (Some(HeaderSetting::Present), None) => HeaderRows { rows: 1, header: None },
            (None, None) if table => self.guess_top(rows),
            (None, None) => HeaderRows { rows: 0, header: None },
        })
    }

    fn guess_top(&mut self, rows: &[SampleRow]) -> HeaderRows {
        let first = header::first_full(rows);
        let numbered = self.fields().filter_map(|(field, key)| {
            Some((header::number(field)?.checked_sub(1)?, &key.rule.kind))
        });
        let verdict = header::judge(&rows[first..], &numbered.collect::<Vec<_>>());
        if verdict == HeaderVerdict::Data {
            return HeaderRows {
                rows: rows.iter().take_while(|row| row.is_comment()).count().min(first),
                header: None,
            };
        }
        if verdict == HeaderVerdict::Presumed {
            self.warnings.push(format!(
                "the row that begins with {} is taken for the header; if it is data, set \
                 header = false",
                quoted(rows[first].cell(0))
            ));
        }
        HeaderRows { rows: first + 1, header: Some(first) }
    }

    /// The column that `field` means, counted from 0.
    fn column(&self, field: &str, rows: &[SampleRow], top: HeaderRows) -> Result<usize> {
        let header = top.header.and_then(|row| rows.get(row));
        let width = rows.iter().map(|row| row.cells.len()).max().unwrap_or(0);
        let by_name = || header.map(|header| header::column(header, field));
        let problem = match header::number(field) {
            Some(number) if number <= width => return Ok(number.saturating_sub(1)),
            _ if rows.iter().all(|row| row.extent() == 0) => return Ok(0),
            // A header may have a column called 2024.
            Some(number) => match by_name() {
                Some(Ok(column)) => return Ok(column),
                _ if !self.format.is_table() => return Ok(number - 1),
                _ => format!(
                    "there is no column {number}, since rows cut at {} have {width}; correct the \
                     key, or set `delimiter`",
                    quoted(self.delimiter().as_slice())
                ),
            },
            None => match by_name() {
                Some(Err(fault)) if self.format == RecordFormat::Lines => format!(
                    "{fault}. The file is read as lines; if it is a table or JSON, set `format`"
                ),
                Some(Err(fault)) if width == 1 => {
                    format!("{fault}. If there are more, set `delimiter`")
                }
                Some(Err(fault)) => fault.to_string(),
                Some(Ok(column)) => return Ok(column),
                None => return Ok(0),
            },
        };
        Err(self.fault(top.header.unwrap_or(0), problem))
    }

    /// A first record that is not of its type may be a header, or a row of units, that was not
    /// recognised. Sorting would fail on it too, but could not suggest `header`.
    fn check_first_record(
        &self,
        rows: &[SampleRow],
        top_rows: usize,
        keys: &[TextKey],
    ) -> Result<()> {
        let Some([first, second, ..]) = rows.get(top_rows..) else { return Ok(()) };
        let header = if top_rows == 0 { "true".into() } else { (top_rows + 1).to_string() };
        for TextKey { selector: place, rule } in keys.iter().filter(|key| !key.rule.invalid_as_null)
        {
            let &FieldSelector::Column(column) = place else { continue };
            let fits = |row: &SampleRow| match FieldValue::of_cell(
                row.cell(column).as_bytes(),
                &rule.kind,
            ) {
                FieldValue::Text(text) => text.len() >= sample::MAX_CELL || rule.kind.admits(text),
                _ => true,
            };
            if !fits(first) && fits(second) {
                let (value, label, kind) =
                    (quoted(first.cell(column)), &rule.label, rule.kind.name());
                let message = format!(
                    "{value} in {label} is not of the type {kind}; correct it, set header = \
                     {header} if this row belongs on top, or set invalid = \"last\" to sort it \
                     with the nulls"
                );
                return Err(self.fault(top_rows, message));
            }
        }
        Ok(())
    }

    /// An error on the row at `index`.
    fn fault(&self, index: usize, message: String) -> SortfsError {
        let line = self.framing.count_lines(&self.head.bytes[..self.leading(index).1]) as u64 + 1;
        RecordFault::new(message).at(self.head.name, FilePosition::Line(line))
    }

    /// How many of the first `wanted` rows are whole, and the offset after them.
    fn leading(&self, wanted: usize) -> (usize, usize) {
        let frame = |data: &[u8], ends: &mut [u32]| self.framing.frame(data, ends);
        let (rows, bytes) = sample::leading(frame, self.body(), wanted);
        (rows, self.start + bytes)
    }

    /// The codec of a file with no keys.
    fn default_codec(&self) -> TextCodec {
        let mut framing = self.framing;
        if self.format.is_table() {
            return TextCodec::new(framing, self.split, TextOrder::Columns);
        }
        if framing.encoding == TextEncoding::Unmarked {
            framing.encoding = TextEncoding::Utf8;
        }
        let has_cr =
            framing.line_end == LineEnd::CrLf || self.spec.unique && self.line_ends.crlf > 0;
        let order = if has_cr || framing.encoding != TextEncoding::Utf8 {
            TextOrder::Line
        } else {
            TextOrder::Bytes
        };
        TextCodec::new(framing, self.split, order)
    }

    fn finish(self, rows: &[SampleRow], top: HeaderRows) -> Result<LayoutDetection> {
        let FileHead { name, bytes, is_whole_file: complete } = self.head;
        let codec = self.default_codec();
        let (mut top_rows, mut skip) = self.leading(top.rows);
        let first_line = self.framing.count_lines(&bytes[..skip]) as u64;
        let mut end = Vec::new();
        if top_rows < top.rows && !complete {
            return Ok(LayoutDetection::NeedsLongerHead);
        } else if top_rows < top.rows && skip < bytes.len() {
            let at_rest = |fault: RecordFault| fault.at(name, FilePosition::Line(first_line + 1));
            end = codec.missing_terminator(&bytes[skip..]).map_err(at_rest)?;
            (top_rows, skip) = (top_rows + 1, bytes.len());
        }

        let known = match self.format {
            RecordFormat::Jsonl if !self.is_plain() => {
                json_paths::collect(self.framing, &bytes[skip..], complete)
            }
            _ => Vec::new(),
        };
        let bind = |key: &KeySetting| {
            let place = match &key.field {
                KeyField::Span(span) => FieldSelector::Span(*span),
                KeyField::Named(path) if self.format == RecordFormat::Jsonl => {
                    FieldSelector::Path(json_paths::resolve(path, &known))
                }
                KeyField::Named(field) => FieldSelector::Column(self.column(field, rows, top)?),
            };
            Ok(TextKey { selector: place, rule: key.rule.clone() })
        };
        let keys = self.keys.iter().map(bind).collect::<Result<Vec<_>>>()?;
        self.check_first_record(rows, top_rows, &keys)?;

        let header = top.header.and_then(|row| rows.get(row));
        let columns = header.map(|row| row.cells[..row.extent()].to_vec());
        let layout = FileLayout {
            codec: Arc::new(codec),
            records_offset: skip,
            header_bytes: [&bytes[..skip], &end].concat(),
            detected: self.describe(top_rows, columns.as_deref()),
            warnings: self.warnings.clone(),
            header_lines: first_line,
            deciding_records: Vec::new(),
            compatibility: Arc::new(self.likeness(columns)),
        };
        if keys.is_empty() {
            return Ok(LayoutDetection::Complete(layout));
        }
        let custom = match self.delimiter().filter(|_| self.format.is_table()) {
            Some(delimiter) => {
                DecimalConvention::of_table(delimiter, rows.get(top_rows..).unwrap_or_default())
            }
            None => DecimalConvention::OF_PROGRAMS,
        };
        let Self { framing, split, .. } = self;
        DraftLayout { name: name.into(), layout, framing, split, keys, custom, paths: known }
            .examine(&bytes[skip..], complete)
    }

    fn describe(&self, top_rows: usize, columns: Option<&[String]>) -> Map<String, Json> {
        const SHOWN_COLUMNS: usize = 256;
        let facts = [
            ("format", Some(self.format.name().into())),
            ("encoding", Some(self.framing.encoding.name().into())),
            ("byte_order_mark", Some((self.sniffed.mark > 0).into())),
            ("line_end", Some(self.framing.line_end.name().into())),
            ("delimiter", self.delimiter().map(|byte| char::from(byte).to_string().into())),
            ("header_rows", Some(top_rows.into())),
            ("columns", columns.map(|names| names[..names.len().min(SHOWN_COLUMNS)].into())),
        ];
        facts.into_iter().filter_map(|(name, fact)| Some((name.into(), fact?))).collect()
    }

    fn likeness(&self, columns: Option<Vec<String>>) -> CompatibilityTraits {
        let encoding = self.framing.encoding;
        let unshown = self.sniffed.guessed && (self.is_plain() || self.head.bytes.is_ascii());
        let orders: Vec<_> = self.keys.iter().map(|key| key.rule.order_identity()).collect();
        CompatibilityTraits {
            format: self.format.name().into(),
            encoding: (encoding != TextEncoding::Unmarked || !unshown).then(|| encoding.name()),
            has_cr_line_ends: self.framing.line_end == LineEnd::Cr,
            delimiter: self.delimiter(),
            columns,
            order: format!("[{}]", orders.join(", ")),
        }
    }
}
