//! Reads a file's keys until it is clear how they are written.
//!
//! The head is counted whole, so that one odd value is outvoted. Past the head, a key is closed by
//! the first record that settles it, which keeps the result independent of how records are fed.

use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::key_evidence::{DecimalConvention, KeyEvidence};
use super::sample::each_record;
use super::{FileLayout, LayoutDetection};
use crate::error::{FilePosition, RecordFault, Result};
use crate::key::date::DayOrder;
use crate::record::cells::CellSeparator;
use crate::record::wording::{listed, suggestion};
use crate::record::{
    DecimalMark, DecodeBuffers, FieldSelector, KeyType, RecordCodec, TextCodec, TextFraming,
    TextKey, TextOrder,
};

/// A layout that lacks only the reading of its keys.
pub struct DraftLayout {
    pub name: String,
    pub layout: FileLayout,
    pub framing: TextFraming,
    pub split: CellSeparator,
    pub keys: Vec<TextKey>,
    pub custom: DecimalConvention,
    /// The JSON paths that the first records have.
    pub paths: Vec<String>,
}

/// A search through a file for the records that settle its keys.
pub struct KeySurvey(Box<SurveyState>);

struct SurveyState {
    draft: DraftLayout,
    codec: Arc<TextCodec>,
    tallies: Vec<KeyEvidence>,
    /// The line of the next record.
    line: u64,
    /// Some record is more than blanks.
    has_records: bool,
}

impl DraftLayout {
    /// Counts the `records` of the head, and settles the keys if they are enough.
    pub fn examine(self, records: &[u8], complete: bool) -> Result<LayoutDetection> {
        let codec =
            Arc::new(TextCodec::new(self.framing, self.split, TextOrder::Keys(self.keys.clone())));
        let (tallies, line) =
            (vec![KeyEvidence::default(); self.keys.len()], self.layout.header_lines + 1);
        let mut state = SurveyState { draft: self, codec, tallies, line, has_records: false };
        state.observe(records, complete, true);
        if complete || state.is_settled() {
            return state.finish().map(LayoutDetection::Complete);
        }
        state.line = line;
        Ok(LayoutDetection::NeedsSurvey(KeySurvey(Box::new(state))))
    }
}

impl KeySurvey {
    /// Cuts the file into records. Its keys are not yet those of the file.
    pub fn codec(&self) -> Arc<dyn RecordCodec> {
        self.0.codec.clone()
    }

    /// The offset of the first record.
    pub fn records_offset(&self) -> usize {
        self.0.draft.layout.records_offset
    }

    /// Reads the next `records`, of which the last of the file may lack its line end. Returns true
    /// once no more are needed.
    pub fn feed(&mut self, records: &[u8]) -> bool {
        self.0.observe(records, true, false);
        self.0.is_settled()
    }

    /// The layout, or the doubt that no record has settled.
    pub fn finish(self) -> Result<FileLayout> {
        self.0.finish()
    }
}

impl SurveyState {
    /// Counts the values of `every` key, or only of those that are open.
    fn observe(&mut self, records: &[u8], last: bool, every: bool) {
        let (mut scratch, mut spare) = (DecodeBuffers::default(), Vec::new());
        let DraftLayout { framing, custom, .. } = self.draft;
        each_record(framing, records, last, |record| {
            let mut telling = false;
            self.codec.inspect(record, &mut scratch, |index, value| {
                let (key, tally) = (&self.draft.keys[index], &mut self.tallies[index]);
                if every || is_open(key, tally, custom) {
                    let met = tally.met();
                    tally.observe(&key.rule.kind, value, self.line, &mut spare);
                    telling |= tally.met() != met;
                }
            });
            if telling && !every {
                self.draft.layout.deciding_records.extend_from_slice(record);
            }
            self.has_records |= record.iter().any(|&byte| byte > b' ');
            self.line += self.codec.count_lines(record, 1).unwrap_or(1);
            every || !self.is_settled()
        });
    }

    fn is_settled(&self) -> bool {
        let mut keys = self.draft.keys.iter().zip(&self.tallies);
        !keys.any(|(key, tally)| is_open(key, tally, self.draft.custom))
    }

    fn finish(self) -> Result<FileLayout> {
        let DraftLayout { name, mut layout, framing, split, mut keys, custom, paths } = self.draft;
        for (key, tally) in keys.iter_mut().zip(&self.tallies) {
            if self.has_records && !tally.present {
                let label = &key.rule.label;
                match &key.selector {
                    FieldSelector::Path(path) if !key.rule.invalid_as_null => {
                        return Err(
                            no_such_path(path, label, &paths).at(&name, FilePosition::Whole)
                        );
                    }
                    _ => layout.warnings.push(format!(
                        "none of the first records has {label}; check the key, `format` and \
                         `delimiter`"
                    )),
                }
            }
            let settled = tally.settle(&mut key.rule, custom);
            layout.warnings.extend(settled.map_err(|(fault, position)| fault.at(&name, position))?);
        }
        layout.detected.insert("keys".into(), keys.iter().map(describe).collect());
        layout.codec = Arc::new(TextCodec::new(framing, split, TextOrder::Keys(keys)));
        Ok(layout)
    }
}

/// A JSON path that has not been seen may be rare or misspelt, and only the whole file can tell.
fn is_open(key: &TextKey, tally: &KeyEvidence, custom: DecimalConvention) -> bool {
    matches!(key.selector, FieldSelector::Path(_)) && !tally.present
        || tally.is_open(&key.rule.kind, custom)
}

fn no_such_path(path: &str, label: &str, known: &[String]) -> RecordFault {
    RecordFault::new(format!(
        "no record has {label}{} The first records have [{}]. Correct the key, or set invalid = \
         \"last\" if the field may be absent from a whole file",
        suggestion(path, known),
        listed(known)
    ))
}

fn describe(key: &TextKey) -> Json {
    let mut description = match &key.selector {
        FieldSelector::Column(index) => json!({ "column": index + 1 }),
        FieldSelector::Path(path) => json!({ "path": path }),
        FieldSelector::Span(span) => json!({ "offset": span.offset, "length": span.length }),
    };
    description["type"] = key.rule.kind.name().into();
    match &key.rule.kind {
        KeyType::Number(numerals) | KeyType::Size(numerals)
            if numerals.mark != DecimalMark::Either =>
        {
            description["decimal"] =
                if numerals.mark == DecimalMark::Comma { "," } else { "." }.into();
        }
        KeyType::Date(dates) if dates.order != DayOrder::Unknown => {
            description["day_first"] = (dates.order == DayOrder::DayFirst).into();
        }
        _ => {}
    }
    description
}
