//! The layout of a text file, worked out in the order in which each step needs the last: encoding,
//! line ends, delimiter, header, and the places of the keys.
//!
//! A file with no keys that is no table is plain. It is sorted as bytes, exactly as by
//! `LC_ALL=C sort`, unless it has a byte-order mark, is UTF-16, or ends most lines with CRLF.

use std::sync::Arc;

use serde_json::{Map, Value as Json};

use super::evidence::Custom;
use super::header::{self, Verdict};
use super::sample::{self, SampleRow};
use super::sniff::{self, LineEnds, Sniffed};
use super::survey::Draft;
use super::{Detection, Head, Layout, Likeness, delimiter, paths};
use crate::error::{Error, Fault, Position, Result};
use crate::manifest::{Field, Format, Header, KeySetting, Spec};
use crate::record::cells::Split;
use crate::record::wording::quoted;
use crate::record::{Codec, Encoding, Framing, LineEnd, Order, Place, TextCodec, TextKey, Value};

pub fn detect(spec: &Spec, format: Format, keys: &[KeySetting], head: Head) -> Result<Detection> {
    let mut file = TextFile::open(spec, format, keys, head)?;
    if format.is_table() {
        file.choose_delimiter();
    }
    let wants_rows = format.is_table() || !file.names().is_empty() || spec.header.is_some();
    let rows = match format {
        Format::Jsonl => Vec::new(),
        _ if file.is_plain() && !wants_rows => Vec::new(),
        _ => sample::rows(file.framing, file.split, file.body(), head.complete),
    };
    let unread = rows.iter().all(|row| row.extent() == 0) && rows.len() < 4;
    let unnamed = || rows.len() < 4 && header::naming(&rows, &file.names()).is_none();
    let lacking = format.is_table() && unread || !file.names().is_empty() && unnamed();
    if lacking && !head.complete {
        return Ok(Detection::NeedMore);
    }
    let top = file.find_top(&rows)?;
    file.finish(&rows, top)
}

/// The rows that stay on top.
#[derive(Clone, Copy)]
struct Top {
    rows: usize,
    /// Which of them names the columns.
    header: Option<usize>,
}

struct TextFile<'a> {
    spec: &'a Spec,
    format: Format,
    keys: &'a [KeySetting],
    head: Head<'a>,
    sniffed: Sniffed,
    line_ends: LineEnds,
    framing: Framing,
    split: Split,
    /// Where the rows begin, after a byte-order mark and a `sep=` line.
    start: usize,
    warnings: Vec<String>,
}

impl<'a> TextFile<'a> {
    fn open(
        spec: &'a Spec,
        format: Format,
        keys: &'a [KeySetting],
        head: Head<'a>,
    ) -> Result<Self> {
        let plain = keys.is_empty() && !format.is_table();
        let sniffed = sniff::encoding(head, spec.encoding, plain);
        let sniffed = sniffed.map_err(|fault| fault.at(head.name, Position::Whole))?;
        let (encoding, body) = (sniffed.encoding, &head.bytes[sniffed.mark..]);
        let line_ends = LineEnds::count(encoding, body);
        let mut line_end = line_ends.usual();
        let mut warnings = Vec::new();
        if line_ends.cr > 0 && sniff::is_old_mac(encoding, body, format.is_table()) {
            if plain && format == Format::Lines {
                warnings.push(
                    "the lines seem to end in CR alone, which is no line end in plain text; set \
                     keys = [\":text\"] to sort them"
                        .into(),
                );
            } else {
                line_end = LineEnd::Cr;
            }
        }
        if sniffed.guessed && encoding != Encoding::Unmarked {
            warnings.push(format!(
                "the file is not UTF-8, and is read as {}; if that is wrong, set `encoding`",
                encoding.name()
            ));
        }
        let framing = Framing { encoding, line_end, quoted_after: None };
        let split = match (format, spec.delimiter) {
            (Format::Lines, Some(delimiter)) if !plain => Split::At(delimiter),
            _ => Split::Blanks,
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
            Field::Named(field) => Some((field.as_str(), key)),
            Field::Span(_) => None,
        })
    }

    /// The column names that the keys use.
    fn names(&self) -> Vec<&'a str> {
        let is_name =
            |field: &&str| self.format != Format::Jsonl && header::number(field).is_none();
        self.fields().map(|(field, _)| field).filter(is_name).collect()
    }

    fn choose_delimiter(&mut self) {
        let declared = delimiter::declared(self.framing, self.body());
        self.start += declared.map_or(0, |(_, length)| length);
        let dialect = |delimiter| match self.spec.quote {
            true => (
                Framing { quoted_after: Some(delimiter), ..self.framing },
                Split::Quoted(delimiter),
            ),
            false => (self.framing, Split::At(delimiter)),
        };
        let read = |delimiter| {
            let (framing, split) = dialect(delimiter);
            sample::rows(framing, split, self.body(), self.head.complete)
        };
        // Commas are ordinary text in a TSV file, unless they alone reveal the keys' columns.
        let is_tabbed = || {
            self.names().is_empty()
                || self.body().contains(&b'\t')
                || header::naming(&read(b'\t'), &self.names()).is_some()
        };
        let delimiter = match declared.map(|(delimiter, _)| delimiter).or(self.spec.delimiter) {
            Some(delimiter) => delimiter,
            None if self.format == Format::Tsv && is_tabbed() => b'\t',
            None => delimiter::detect(read, &self.names()),
        };
        (self.framing, self.split) = dialect(delimiter);
    }

    fn delimiter(&self) -> Option<u8> {
        match self.split {
            Split::Blanks => None,
            Split::At(delimiter) | Split::Quoted(delimiter) => Some(delimiter),
        }
    }

    fn find_top(&mut self, rows: &[SampleRow]) -> Result<Top> {
        let through = |row: usize| Top { rows: row + 1, header: Some(row) };
        let (names, table) = (self.names(), self.format.is_table());
        let named =
            |rows| header::naming(rows, &names).unwrap_or_else(|| header::likeliest(rows, &names));
        Ok(match (self.spec.header, names.first()) {
            (Some(Header::Rows(0)), Some(name)) => {
                return Err(self.fault(
                    0,
                    format!(
                        "the key {} names a column, but header = false; give its number instead",
                        quoted(name)
                    ),
                ));
            }
            (Some(Header::Rows(count)), Some(_)) => {
                Top { rows: count, header: Some(named(&rows[..count.min(rows.len())])) }
            }
            (Some(Header::Rows(count)), None) => {
                let last = rows.iter().take(count).rposition(|row| row.extent() > 0);
                Top { rows: count, header: last.filter(|_| table) }
            }
            (_, Some(_)) => through(named(rows)),
            (Some(Header::Present), None) if table => through(header::certain(rows)),
            (Some(Header::Present), None) => Top { rows: 1, header: None },
            (None, None) if table => self.guess_top(rows),
            (None, None) => Top { rows: 0, header: None },
        })
    }

    fn guess_top(&mut self, rows: &[SampleRow]) -> Top {
        let first = header::first_full(rows);
        let numbered = self.fields().filter_map(|(field, key)| {
            Some((header::number(field)?.checked_sub(1)?, &key.rule.kind))
        });
        let verdict = header::judge(&rows[first..], &numbered.collect::<Vec<_>>());
        if verdict == Verdict::Data {
            return Top {
                rows: rows.iter().take_while(|row| row.is_comment()).count().min(first),
                header: None,
            };
        }
        if verdict == Verdict::Presumed {
            self.warnings.push(format!(
                "the row that begins with {} is taken for the header; if it is data, set \
                 header = false",
                quoted(rows[first].cell(0))
            ));
        }
        Top { rows: first + 1, header: Some(first) }
    }

    /// The column that `field` means, counted from 0.
    fn column(&self, field: &str, rows: &[SampleRow], top: Top) -> Result<usize> {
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
                Some(Err(fault)) if self.format == Format::Lines => format!(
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
        for TextKey { place, rule } in keys.iter().filter(|key| !key.rule.lenient) {
            let &Place::Column(column) = place else { continue };
            let fits =
                |row: &SampleRow| match Value::of_cell(row.cell(column).as_bytes(), &rule.kind) {
                    Value::Text(text) => text.len() >= sample::MAX_CELL || rule.kind.admits(text),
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
    fn fault(&self, index: usize, message: String) -> Error {
        let line = self.framing.lines(&self.head.bytes[..self.leading(index).1]) as u64 + 1;
        Fault::new(message).at(self.head.name, Position::Line(line))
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
            return TextCodec::new(framing, self.split, Order::Columns);
        }
        if framing.encoding == Encoding::Unmarked {
            framing.encoding = Encoding::Utf8;
        }
        let has_cr =
            framing.line_end == LineEnd::CrLf || self.spec.unique && self.line_ends.crlf > 0;
        let order =
            if has_cr || framing.encoding != Encoding::Utf8 { Order::Line } else { Order::Bytes };
        TextCodec::new(framing, self.split, order)
    }

    fn finish(self, rows: &[SampleRow], top: Top) -> Result<Detection> {
        let Head { name, bytes, complete } = self.head;
        let codec = self.default_codec();
        let (mut top_rows, mut skip) = self.leading(top.rows);
        let first_line = self.framing.lines(&bytes[..skip]) as u64;
        let mut end = Vec::new();
        if top_rows < top.rows && !complete {
            return Ok(Detection::NeedMore);
        } else if top_rows < top.rows && skip < bytes.len() {
            let at_rest = |fault: Fault| fault.at(name, Position::Line(first_line + 1));
            end = codec.terminator(&bytes[skip..]).map_err(at_rest)?;
            (top_rows, skip) = (top_rows + 1, bytes.len());
        }

        let known = match self.format {
            Format::Jsonl if !self.is_plain() => {
                paths::collect(self.framing, &bytes[skip..], complete)
            }
            _ => Vec::new(),
        };
        let bind = |key: &KeySetting| {
            let place = match &key.field {
                Field::Span(span) => Place::Span(*span),
                Field::Named(path) if self.format == Format::Jsonl => {
                    Place::Path(paths::resolve(path, &known))
                }
                Field::Named(field) => Place::Column(self.column(field, rows, top)?),
            };
            Ok(TextKey { place, rule: key.rule.clone() })
        };
        let keys = self.keys.iter().map(bind).collect::<Result<Vec<_>>>()?;
        self.check_first_record(rows, top_rows, &keys)?;

        let header = top.header.and_then(|row| rows.get(row));
        let columns = header.map(|row| row.cells[..row.extent()].to_vec());
        let layout = Layout {
            codec: Arc::new(codec),
            skip,
            top: [&bytes[..skip], &end].concat(),
            detected: self.describe(top_rows, columns.as_deref()),
            warnings: self.warnings.clone(),
            first_line,
            telling: Vec::new(),
            likeness: Arc::new(self.likeness(columns)),
        };
        if keys.is_empty() {
            return Ok(Detection::Settled(layout));
        }
        let custom = match self.delimiter().filter(|_| self.format.is_table()) {
            Some(delimiter) => {
                Custom::of_table(delimiter, rows.get(top_rows..).unwrap_or_default())
            }
            None => Custom::OF_PROGRAMS,
        };
        let Self { framing, split, .. } = self;
        Draft { name: name.into(), layout, framing, split, keys, custom, paths: known }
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

    fn likeness(&self, columns: Option<Vec<String>>) -> Likeness {
        let encoding = self.framing.encoding;
        let unshown = self.sniffed.guessed && (self.is_plain() || self.head.bytes.is_ascii());
        let orders: Vec<_> = self.keys.iter().map(|key| key.rule.order()).collect();
        Likeness {
            format: self.format.name().into(),
            encoding: (encoding != Encoding::Unmarked || !unshown).then(|| encoding.name()),
            old_mac: self.framing.line_end == LineEnd::Cr,
            delimiter: self.delimiter(),
            columns,
            order: format!("[{}]", orders.join(", ")),
        }
    }
}
