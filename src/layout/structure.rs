//! How a file's rows make records, comments and a footer, whatever the order of the records.
//!
//! Detection settles the structure before the keys. The structure then wraps whichever codec gives
//! the order: the default one, that of a key survey, or the final one.

use std::borrow::Cow;
use std::sync::Arc;

use crate::manifest::SortSpec;
use crate::record::grouping::{
    CommentMarks, GroupedCodec, LineGrouping, RecordGrouping, RecordLines,
};
use crate::record::{FooterCodec, FooterRows, RecordCodec, TextFraming, each_record};

/// The structure of one file. The default is that every row is a record.
#[derive(Clone, Default)]
pub struct RecordStructure {
    grouping: Option<TextGrouping>,
    footer: Option<FooterRows>,
}

#[derive(Clone)]
struct TextGrouping {
    grouping: Arc<dyn RecordGrouping>,
    text: TextFraming,
    /// The codec that gives the order reads UTF-8 only.
    decodes_rows: bool,
}

/// The rows of a text file, from which its structure is built.
#[derive(Clone)]
pub struct TextRows {
    /// Frames the rows.
    pub codec: Arc<dyn RecordCodec>,
    pub text: TextFraming,
    /// The order goes by keys, and not by whole records.
    pub has_keys: bool,
    /// The codec that gives the order reads UTF-8 only, and the file is in another encoding.
    pub needs_decoding: bool,
}

impl RecordStructure {
    /// The structure that `comment`, `record_start`, `record_lines` and `footer` give to text.
    pub fn of_text(spec: &SortSpec, rows: TextRows) -> Self {
        let group = |record_lines: RecordLines| {
            let comments = CommentMarks::new(&spec.comment_marks, rows.text.encoding);
            let is_needed = !record_lines.is_one() || !comments.is_empty() || rows.needs_decoding;
            let grouping = Arc::new(LineGrouping {
                rows: rows.codec.clone(),
                text: rows.text,
                record_lines,
                comments,
                keys_first_row: rows.has_keys,
            });
            let decodes_rows = rows.needs_decoding;
            is_needed.then(|| TextGrouping { grouping, text: rows.text, decodes_rows })
        };
        // A footer counts rows, however many of them a record has.
        let single_rows = Self { grouping: group(RecordLines::Count(1)), footer: None };
        let footer = footer_rows(spec, single_rows.wrap(rows.codec.clone()), Some(rows.text));
        Self { grouping: group(spec.record_lines.clone()), footer }
    }

    /// The structure of JSON whose records are not lines. A footer counts records, which
    /// `row_codec` could key.
    pub fn of_json(
        spec: &SortSpec,
        grouping: Arc<dyn RecordGrouping>,
        text: TextFraming,
        row_codec: Arc<dyn RecordCodec>,
    ) -> Self {
        let grouping = Some(TextGrouping { grouping, text, decodes_rows: false });
        let records = Self { grouping, footer: None };
        Self { footer: footer_rows(spec, records.wrap(row_codec), Some(text)), ..records }
    }

    /// The structure of the binary records that `codec` frames.
    pub fn of_binary(spec: &SortSpec, codec: Arc<dyn RecordCodec>) -> Self {
        Self { grouping: None, footer: footer_rows(spec, codec, None) }
    }

    /// The codec of a file of this structure, whose rows `row_codec` keys.
    pub fn wrap(&self, row_codec: Arc<dyn RecordCodec>) -> Arc<dyn RecordCodec> {
        let mut records = row_codec;
        if let Some(TextGrouping { grouping, text, decodes_rows }) = &self.grouping {
            let grouped = GroupedCodec::new(grouping.clone(), *text, records);
            records = Arc::new(if *decodes_rows { grouped.with_decoded_rows() } else { grouped });
        }
        match &self.footer {
            Some(footer) => Arc::new(FooterCodec { footer: footer.clone(), records }),
            None => records,
        }
    }

    /// The part of `record` that holds its keys, as a row with a line end. `None` for a comment.
    pub fn key_row<'a>(&self, record: &'a [u8]) -> Option<&'a [u8]> {
        match &self.grouping {
            Some(TextGrouping { grouping, .. }) => grouping.key_row(record),
            None => Some(record),
        }
    }

    /// The key rows of the whole `records` that `codec` frames, end to end.
    pub fn key_rows(&self, codec: &dyn RecordCodec, records: &[u8]) -> Vec<u8> {
        let mut rows = Vec::new();
        each_record(codec, records, |record| {
            rows.extend_from_slice(self.key_row(record).unwrap_or_default());
            true
        });
        rows
    }

    pub fn without_footer(&self) -> Self {
        Self { footer: None, ..self.clone() }
    }

    /// Whether only what follows a record shows that it is one, and whole.
    pub fn needs_lookahead(&self) -> bool {
        let grouping = self.grouping.as_ref();
        self.footer.is_some() || grouping.is_some_and(|text| text.grouping.needs_lookahead())
    }

    /// Whether each row is a record, and the last row too.
    pub fn is_plain(&self) -> bool {
        self.grouping.is_none() && self.footer.is_none()
    }

    pub fn has_comments(&self) -> bool {
        self.grouping.as_ref().is_some_and(|text| text.grouping.has_comments())
    }
}

fn footer_rows(
    spec: &SortSpec,
    rows: Arc<dyn RecordCodec>,
    text: Option<TextFraming>,
) -> Option<FooterRows> {
    (spec.footer_rows > 0).then_some(FooterRows { count: spec.footer_rows, rows, text })
}

/// The whole records that `data` begins with. If `is_file_end`, the last record is completed.
pub fn whole_records<'a>(
    codec: &dyn RecordCodec,
    data: &'a [u8],
    is_file_end: bool,
) -> Cow<'a, [u8]> {
    // A file that ends badly fails later, in the sort, which can name the line.
    match is_file_end.then(|| codec.split_file_end(data)) {
        Some(Ok(end)) => [&data[..end.record_bytes], &end.terminator].concat().into(),
        _ => data[..codec.whole_records_len(data)].into(),
    }
}
