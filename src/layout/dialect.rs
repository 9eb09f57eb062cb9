//! How a text file is written: its encoding, line ends, delimiter and quoting.
//!
//! A file that has no keys and is no table is *plain*. It is sorted as bytes, exactly as by
//! `LC_ALL=C sort`, unless it has a byte-order mark, is UTF-16, or ends most lines with CRLF.

use super::delimiter::{self, SepLine};
use super::encoding::{self, DetectedEncoding, LineEndCounts};
use super::head::FileHead;
use super::header;
use super::sample::{self, SampleRow};
use crate::error::{FilePosition, RecordFault, Result};
use crate::key::locale::LibcLocale;
use crate::manifest::{RecordFormat, SortSpec};
use crate::record::cells::CellSeparator;
use crate::record::{LineEnd, TextCodec, TextEncoding, TextFraming, TextOrder};

/// How the rows and cells of one text file are found.
#[derive(Clone, Copy)]
pub struct TextDialect {
    pub format: RecordFormat,
    pub is_plain: bool,
    pub detected_encoding: DetectedEncoding,
    pub framing: TextFraming,
    pub separator: CellSeparator,
    /// Some line of the head ends in CRLF.
    has_crlf: bool,
}

impl TextDialect {
    /// Detects the encoding and the line ends. A table's delimiter is chosen afterwards.
    pub fn detect(
        spec: &SortSpec,
        format: RecordFormat,
        is_plain: bool,
        head: FileHead,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let detected_encoding = encoding::detect(head, spec.encoding, is_plain)
            .map_err(|fault| fault.at(head.name, FilePosition::Whole))?;
        let encoding = detected_encoding.encoding;
        let text = &head.bytes[detected_encoding.mark_bytes..];
        let line_ends = LineEndCounts::count(encoding, text);
        let mut line_end = line_ends.usual();
        if line_ends.cr > 0 && encoding::has_cr_line_ends(encoding, text, format.is_table()) {
            if is_plain && format == RecordFormat::Lines && !spec.structures_rows() {
                warnings.push(
                    "the lines seem to end in CR alone, which is no line end in plain text; set \
                     keys = [\":text\"] to sort them"
                        .into(),
                );
            } else {
                line_end = LineEnd::Cr;
            }
        }
        if detected_encoding.is_guess && encoding != TextEncoding::Unmarked {
            warnings.push(format!(
                "the file is not UTF-8, and is read as {}; if that is wrong, set `encoding`",
                encoding.name()
            ));
        }
        let separator = match spec.delimiter {
            Some(delimiter) if format == RecordFormat::Lines && !is_plain => {
                CellSeparator::At(delimiter)
            }
            _ => CellSeparator::Blanks,
        };
        Ok(Self {
            format,
            is_plain,
            detected_encoding,
            framing: TextFraming { encoding, line_end, quoted_after: None },
            separator,
            has_crlf: line_ends.crlf > 0,
        })
    }

    /// This dialect with the delimiter of the table whose rows are `text`.
    pub fn for_table(
        self,
        spec: &SortSpec,
        sep_line: Option<SepLine>,
        text: &[u8],
        is_file_end: bool,
        column_names: &[&str],
    ) -> Self {
        let split_by =
            |delimiter| self.with_delimiter(delimiter, spec.quote).first_rows(text, is_file_end);
        // Commas are ordinary text in a TSV file, unless they alone reveal the keys' columns.
        let has_tabs = || {
            column_names.is_empty()
                || text.contains(&b'\t')
                || header::row_with_names(&split_by(b'\t'), column_names).is_some()
        };
        let delimiter = match sep_line.map(|line| line.delimiter).or(spec.delimiter) {
            Some(delimiter) => delimiter,
            None if self.format == RecordFormat::Tsv && has_tabs() => b'\t',
            None => delimiter::detect(split_by, column_names),
        };
        self.with_delimiter(delimiter, spec.quote)
    }

    fn with_delimiter(mut self, delimiter: u8, has_quoting: bool) -> Self {
        self.framing.quoted_after = has_quoting.then_some(delimiter);
        self.separator = if has_quoting {
            CellSeparator::Quoted(delimiter)
        } else {
            CellSeparator::At(delimiter)
        };
        self
    }

    /// The byte between cells, unless runs of blanks separate them.
    pub fn delimiter(&self) -> Option<u8> {
        match self.separator {
            CellSeparator::Blanks => None,
            CellSeparator::At(delimiter) | CellSeparator::Quoted(delimiter) => Some(delimiter),
        }
    }

    /// A sample of the first rows of `text`.
    pub fn first_rows(&self, text: &[u8], is_file_end: bool) -> Vec<SampleRow> {
        sample::first_rows(self.framing, self.separator, text, is_file_end)
    }

    /// Checks that `locale` can collate the file's text. Keys are compared in UTF-8, and only a plain
    /// file that needs no decoding is compared as it stands.
    pub fn check_locale(&self, locale: &LibcLocale) -> Result<(), RecordFault> {
        let is_undecoded = self.is_plain
            && matches!(self.framing.encoding, TextEncoding::Unmarked | TextEncoding::Utf8);
        if locale.is_utf8() || is_undecoded {
            return Ok(());
        }
        Err(RecordFault::new(format!(
            "the locale {:?} is not for UTF-8, in which this file's keys are compared; name a \
             locale that ends in .UTF-8, or give the order as `options`",
            locale.name()
        )))
    }

    /// The codec that gives the file's default order, as when there are no keys.
    pub fn default_codec(&self, spec: &SortSpec) -> TextCodec {
        let mut framing = self.framing;
        if self.format.is_table() {
            let codec = TextCodec::new(framing, self.separator, TextOrder::Columns);
            return codec.trusting_quotes(spec.trusts_quotes);
        }
        // Plain text is compared as the bytes that it is, valid or not.
        if framing.encoding == TextEncoding::Unmarked {
            framing.encoding = TextEncoding::Utf8;
        }
        // Where equal lines are combined, one with CRLF is enough: it equals its twin with LF.
        let ignores_cr =
            framing.line_end == LineEnd::CrLf || (spec.aggregation().is_some() && self.has_crlf);
        let needs_decoding = framing.encoding != TextEncoding::Utf8;
        let order = if ignores_cr || needs_decoding { TextOrder::Line } else { TextOrder::Bytes };
        TextCodec::new(framing, self.separator, order)
    }
}
