//! Reads a file's keys until it is clear how they are written.
//!
//! The head is counted whole, so that one odd value is outvoted. Past the head, a key is closed by
//! the first record that settles it, which keeps the result independent of how records are fed.

use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::evidence::{Custom, Tally};
use super::sample::each_record;
use super::{Detection, Layout};
use crate::error::{Fault, Position, Result};
use crate::key::date::DayOrder;
use crate::record::cells::Split;
use crate::record::wording::{listed, suggestion};
use crate::record::{Codec, Framing, Kind, Mark, Order, Place, Scratch, TextCodec, TextKey};

/// A layout that lacks only the reading of its keys.
pub struct Draft {
    pub name: String,
    pub layout: Layout,
    pub framing: Framing,
    pub split: Split,
    pub keys: Vec<TextKey>,
    pub custom: Custom,
    /// The JSON paths that the first records have.
    pub paths: Vec<String>,
}

/// A search through a file for the records that settle its keys.
pub struct Survey(Box<State>);

struct State {
    draft: Draft,
    codec: Arc<TextCodec>,
    tallies: Vec<Tally>,
    /// The line of the next record.
    line: u64,
    /// Some record is more than blanks.
    has_records: bool,
}

impl Draft {
    /// Counts the `records` of the head, and settles the keys if they are enough.
    pub fn examine(self, records: &[u8], complete: bool) -> Result<Detection> {
        let codec =
            Arc::new(TextCodec::new(self.framing, self.split, Order::Keys(self.keys.clone())));
        let (tallies, line) = (vec![Tally::default(); self.keys.len()], self.layout.first_line + 1);
        let mut state = State { draft: self, codec, tallies, line, has_records: false };
        state.observe(records, complete, true);
        if complete || state.is_settled() {
            return state.finish().map(Detection::Settled);
        }
        state.line = line;
        Ok(Detection::Open(Survey(Box::new(state))))
    }
}

impl Survey {
    /// Cuts the file into records. Its keys are not yet those of the file.
    pub fn codec(&self) -> Arc<dyn Codec> {
        self.0.codec.clone()
    }

    /// The offset of the first record.
    pub fn skip(&self) -> usize {
        self.0.draft.layout.skip
    }

    /// Reads the next `records`, of which the last of the file may lack its line end. Returns true
    /// once no more are needed.
    pub fn feed(&mut self, records: &[u8]) -> bool {
        self.0.observe(records, true, false);
        self.0.is_settled()
    }

    /// The layout, or the doubt that no record has settled.
    pub fn finish(self) -> Result<Layout> {
        self.0.finish()
    }
}

impl State {
    /// Counts the values of `every` key, or only of those that are open.
    fn observe(&mut self, records: &[u8], last: bool, every: bool) {
        let (mut scratch, mut spare) = (Scratch::default(), Vec::new());
        let Draft { framing, custom, .. } = self.draft;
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
                self.draft.layout.telling.extend_from_slice(record);
            }
            self.has_records |= record.iter().any(|&byte| byte > b' ');
            self.line += self.codec.lines(record, 1).unwrap_or(1);
            every || !self.is_settled()
        });
    }

    fn is_settled(&self) -> bool {
        let mut keys = self.draft.keys.iter().zip(&self.tallies);
        !keys.any(|(key, tally)| is_open(key, tally, self.draft.custom))
    }

    fn finish(self) -> Result<Layout> {
        let Draft { name, mut layout, framing, split, mut keys, custom, paths } = self.draft;
        for (key, tally) in keys.iter_mut().zip(&self.tallies) {
            if self.has_records && !tally.present {
                let label = &key.rule.label;
                match &key.place {
                    Place::Path(path) if !key.rule.lenient => {
                        return Err(no_such_path(path, label, &paths).at(&name, Position::Whole));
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
        layout.codec = Arc::new(TextCodec::new(framing, split, Order::Keys(keys)));
        Ok(layout)
    }
}

/// A JSON path that has not been seen may be rare or misspelt, and only the whole file can tell.
fn is_open(key: &TextKey, tally: &Tally, custom: Custom) -> bool {
    matches!(key.place, Place::Path(_)) && !tally.present || tally.is_open(&key.rule.kind, custom)
}

fn no_such_path(path: &str, label: &str, known: &[String]) -> Fault {
    Fault::new(format!(
        "no record has {label}{} The first records have [{}]. Correct the key, or set invalid = \
         \"last\" if the field may be absent from a whole file",
        suggestion(path, known),
        listed(known)
    ))
}

fn describe(key: &TextKey) -> Json {
    let mut description = match &key.place {
        Place::Column(index) => json!({ "column": index + 1 }),
        Place::Path(path) => json!({ "path": path }),
        Place::Span(span) => json!({ "offset": span.offset, "length": span.length }),
    };
    description["type"] = key.rule.kind.name().into();
    match &key.rule.kind {
        Kind::Number(numerals) | Kind::Size(numerals) if numerals.mark != Mark::Either => {
            description["decimal"] = if numerals.mark == Mark::Comma { "," } else { "." }.into();
        }
        Kind::Date(dates) if dates.order != DayOrder::Unknown => {
            description["day_first"] = (dates.order == DayOrder::DayFirst).into();
        }
        _ => {}
    }
    description
}
