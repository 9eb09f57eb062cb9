//! What a selection needs to know of its view, apart from the records.

use std::sync::Arc;

use crate::error::RecordFault;
use crate::ingest::OutputFrame;
use crate::layout::FileLayout;
use crate::record::{KeySchema, RecordCodec};

/// What surrounds the records of each selection from one view, and how their keys are made.
#[derive(Default)]
pub struct SelectionFrame {
    /// The view's header, without the comments that were gathered from among the records.
    pub header: Arc<[u8]>,
    /// Set if the records are the elements of a JSON array.
    pub array: Option<ArrayEnd>,
    schema: Option<KeySchema>,
}

/// How a JSON array ends. Any other footer speaks of all records, so no selection has it.
pub struct ArrayEnd {
    /// Finds the comma that the last record must lose.
    pub codec: Arc<dyn RecordCodec>,
    /// The closing bracket, with the blanks around it.
    pub bytes: Vec<u8>,
}

impl SelectionFrame {
    /// The frame for a view that has the header of `layout`, and lies within `frame`.
    pub fn new(layout: Option<&FileLayout>, frame: &OutputFrame) -> Self {
        let Some(layout) = layout else { return Self::default() };
        let array_end = |codec| ArrayEnd { codec, bytes: frame.footer.clone() };
        Self {
            header: layout.header_bytes.clone(),
            array: frame.array_codec.clone().map(array_end),
            schema: layout.run_codec.key_schema(),
        }
    }

    /// What the view's keys are made of.
    pub fn schema(&self) -> Result<&KeySchema, RecordFault> {
        self.schema.as_ref().ok_or_else(|| RecordFault::new("the view has no keys to select by"))
    }
}
