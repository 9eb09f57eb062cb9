//! Reads a file's keys until it is clear how they are written.
//!
//! The head is counted whole, so that one odd value is outvoted. Past the head, a key is closed by
//! the first record that settles it, which keeps the result independent of how records are fed.

use std::sync::Arc;

use serde_json::{Value, json};

use super::file_layout::FileLayout;
use super::key_evidence::{DecimalConvention, KeyEvidence};
use super::structure::{RecordStructure, whole_records};
use crate::error::{FilePosition, RecordFault, Result};
use crate::key::date::DayOrder;
use crate::record::cells::CellSeparator;
use crate::record::wording::{listed, suggestion};
use crate::record::{
    DecimalMark, DecodeBuffers, FieldSelector, KeyType, RecordCodec, TextCodec, TextFraming,
    TextKey, TextOrder, each_record,
};

/// A layout that lacks only the way to read its keys' values.
pub struct DraftLayout {
    /// The file's name, for messages.
    pub name: String,
    pub layout: FileLayout,
    pub framing: TextFraming,
    pub separator: CellSeparator,
    pub trusts_quotes: bool,
    /// How many keys make a group, if they are fewer than all.
    pub group_keys: Option<usize>,
    pub structure: RecordStructure,
    pub keys: Vec<TextKey>,
    pub convention: DecimalConvention,
    /// The JSON paths that the first records have.
    pub json_paths: Vec<String>,
}

/// A search through a file for the records that settle its keys.
pub struct KeySurvey {
    draft: Box<DraftLayout>,
    /// Finds the values. It reads them in no settled way, so its keys are not those of the file.
    row_codec: Arc<TextCodec>,
    /// Cuts the file into records.
    codec: Arc<dyn RecordCodec>,
    /// One for each key.
    evidence: Vec<KeyEvidence>,
    /// The line of the next record.
    line: u64,
    /// Some record is more than blanks.
    has_records: bool,
}

/// Which part of the file a survey is reading.
#[derive(Clone, Copy, PartialEq)]
enum SurveyPhase {
    /// Every value of every key counts.
    Head,
    /// Only the undecided keys are looked at, and only until they are decided.
    Rest,
}

impl KeySurvey {
    /// Counts the `records` in the file's head, which may end within one unless `is_whole_file`.
    pub(super) fn of_head(draft: DraftLayout, records: &[u8], is_whole_file: bool) -> Self {
        let order = TextOrder::Keys(draft.keys.clone());
        let first_line = draft.layout.header_lines + 1;
        let row_codec = Arc::new(TextCodec::new(draft.framing, draft.separator, order));
        let mut survey = Self {
            codec: draft.structure.wrap(row_codec.clone()),
            row_codec,
            evidence: vec![KeyEvidence::default(); draft.keys.len()],
            draft: Box::new(draft),
            line: first_line,
            has_records: false,
        };
        survey.observe(&whole_records(&*survey.codec, records, is_whole_file), SurveyPhase::Head);
        // The caller feeds the file from its first record again.
        survey.line = first_line;
        survey
    }

    /// Cuts the file into records. Its keys are not yet those of the file.
    pub fn codec(&self) -> Arc<dyn RecordCodec> {
        self.codec.clone()
    }

    /// The offset of the first record.
    pub fn records_offset(&self) -> usize {
        self.draft.layout.records_offset
    }

    /// Reads the next whole `records`. Returns true once no more are needed.
    pub fn feed(&mut self, records: &[u8]) -> bool {
        self.observe(records, SurveyPhase::Rest);
        self.is_decided()
    }

    /// Reads `rest`, all that is left of the file.
    pub fn feed_file_end(&mut self, rest: &[u8]) {
        self.observe(&whole_records(&*self.codec, rest, true), SurveyPhase::Rest);
    }

    /// The layout, or an error for the ambiguous value that no record has settled.
    pub fn finish(self) -> Result<FileLayout> {
        let DraftLayout {
            name,
            mut layout,
            framing,
            separator,
            mut keys,
            convention,
            json_paths,
            structure,
            trusts_quotes,
            group_keys,
        } = *self.draft;
        for (key, evidence) in keys.iter_mut().zip(&self.evidence) {
            if self.has_records && !evidence.is_present {
                let warning = explain_absence(key, &json_paths);
                layout
                    .warnings
                    .push(warning.map_err(|fault| fault.at(&name, FilePosition::Whole))?);
            }
            layout.warnings.extend(evidence.settle(&mut key.rule, convention, &name)?);
            layout.warnings.extend(evidence.new_year.warning(&key.rule.label));
        }
        layout.describe("keys", keys.iter().map(describe).collect::<Value>());
        let codec =
            TextCodec::new(framing, separator, TextOrder::Keys(keys)).marking_groups(group_keys);
        layout.set_order(&structure, Arc::new(codec.trusting_quotes(trusts_quotes)));
        log::debug!("{name:?}: the keys are read as {}", layout.detected["keys"]);
        Ok(layout)
    }

    /// Whether no later record could change how a key is read.
    pub(super) fn is_decided(&self) -> bool {
        let mut keys = self.draft.keys.iter().zip(&self.evidence);
        !keys.any(|(key, evidence)| is_undecided(key, evidence, self.draft.convention))
    }

    fn observe(&mut self, records: &[u8], phase: SurveyPhase) {
        let mut buffers = DecodeBuffers::default();
        let mut scratch = Vec::new();
        each_record(&*self.codec.clone(), records, |record| {
            let line = self.line;
            self.line += self.codec.count_lines(record, 1).unwrap_or(1);
            let Some(row) = self.draft.structure.key_row(record) else { return true };
            let mut tells_something_new = false;
            self.row_codec.inspect(row, &mut buffers, |index, value| {
                let key = &self.draft.keys[index];
                let evidence = &mut self.evidence[index];
                if phase == SurveyPhase::Head || is_undecided(key, evidence, self.draft.convention)
                {
                    let seen_before = evidence.kinds_seen();
                    evidence.observe(&key.rule.kind, value, line, &mut scratch);
                    tells_something_new |= evidence.kinds_seen() != seen_before;
                }
            });
            if tells_something_new && phase == SurveyPhase::Rest {
                self.draft.layout.deciding_records.extend_from_slice(record);
            }
            self.has_records |= record.iter().any(|&byte| byte > b' ');
            phase == SurveyPhase::Head || !self.is_decided()
        });
    }
}

fn is_undecided(key: &TextKey, evidence: &KeyEvidence, convention: DecimalConvention) -> bool {
    // A JSON path that has not been seen may be rare or misspelt, and only the whole file can tell.
    let is_unseen_path = matches!(key.selector, FieldSelector::Path(_)) && !evidence.is_present;
    is_unseen_path || evidence.is_undecided(&key.rule.kind, convention)
}

/// The warning about a key that no record has. For a JSON path, which was sought in the whole file,
/// it is a fault.
fn explain_absence(key: &TextKey, known_paths: &[String]) -> Result<String, RecordFault> {
    let label = &key.rule.label;
    match &key.selector {
        FieldSelector::Path(path) if !key.rule.invalid_as_null => Err(RecordFault::new(format!(
            "no record has {label}{} The first records have [{}]. Correct the key, or set \
             invalid = \"last\" if the field may be absent from a whole file",
            suggestion(path, known_paths),
            listed(known_paths)
        ))),
        _ => Ok(format!(
            "none of the first records has {label}; check the key, `format` and `delimiter`"
        )),
    }
}

/// A key as the status file shows it.
fn describe(key: &TextKey) -> Value {
    let mut description = match &key.selector {
        FieldSelector::Column(index) => json!({ "column": index + 1 }),
        FieldSelector::Columns(span) => json!({
            "column": span.first + 1,
            "last_column": span.last.map(|last| last + 1),
            "zone_in_next_column": span.takes_zone,
        }),
        FieldSelector::Path(path) => json!({ "path": path }),
        FieldSelector::Span(range) => json!({ "offset": range.offset, "length": range.length }),
    };
    description["type"] = key.rule.kind.name().into();
    match &key.rule.kind {
        KeyType::Number(format) | KeyType::Size(format) if format.mark != DecimalMark::Either => {
            let mark = if format.mark == DecimalMark::Comma { "," } else { "." };
            description["decimal"] = mark.into();
        }
        KeyType::Localized { locale, .. } => description["locale"] = locale.name().into(),
        KeyType::Date(format) if format.order != DayOrder::Unknown => {
            description["day_first"] = (format.order == DayOrder::DayFirst).into();
        }
        _ => {}
    }
    description
}
