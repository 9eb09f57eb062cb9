//! An input that has been sorted into runs, and the joining of several such inputs for one merge.

use std::ops::Range;
use std::sync::Arc;

use super::output_frame::OutputFrame;
use crate::error::{FilePosition, RecordFault, Result};
use crate::layout::FileLayout;
use crate::record::RecordCodec;
use crate::sort::{RunChain, SortedRun};

/// One input, sorted into runs.
#[derive(Clone)]
pub struct SortedInput {
    /// The input's header, framing and keys.
    pub layout: FileLayout,
    /// The runs, in input order.
    pub runs: Vec<Arc<SortedRun>>,
    /// The number of the input's records, including those that `unique` or `limit` dropped.
    pub records: u64,
    /// The runs that a later sort can take over if the input is only appended to.
    pub reusable_runs: Vec<ReusableRun>,
    /// The comments among the records, if they had to be taken out of the runs.
    pub comments: Vec<u8>,
    /// What stays below the records.
    pub footer: Vec<u8>,
}

/// A run that stands for a whole segment of an input.
#[derive(Clone)]
pub struct ReusableRun {
    /// The segment's offsets in the input.
    pub range: Range<u64>,
    /// The number of the segment's records. Under `unique` the run may have fewer.
    pub records: u64,
    /// The number of the segment's line ends.
    pub lines: u64,
    pub run: Arc<SortedRun>,
}

impl SortedInput {
    /// An input that has no runs yet.
    pub fn new(layout: FileLayout) -> Self {
        Self {
            layout,
            runs: Vec::new(),
            records: 0,
            reusable_runs: Vec::new(),
            comments: Vec::new(),
            footer: Vec::new(),
        }
    }

    /// The runs, each with the codec that reads it.
    pub fn runs_with_codec(&self) -> impl Iterator<Item = (Arc<dyn RecordCodec>, Arc<SortedRun>)> {
        self.runs.iter().map(|run| (self.layout.run_codec.clone(), run.clone()))
    }
}

/// Several inputs as one view.
pub struct CombinedInputs<'a> {
    /// The layout whose header the view gets.
    pub layout: Option<&'a FileLayout>,
    pub frame: OutputFrame,
    /// The runs of all inputs.
    pub chains: Vec<RunChain>,
}

/// Joins named inputs into one view. Fails if two inputs differ in format, columns or order.
pub fn combine_inputs<'a>(inputs: &[(&str, &'a SortedInput)]) -> Result<CombinedInputs<'a>> {
    // An empty file has no layout to speak of, so it goes with any other.
    let non_empty =
        inputs.iter().filter(|(_, input)| input.records > 0 || input.layout.records_offset > 0);
    // The layout of a file with records was detected from more evidence than that of a bare header.
    let with_records = inputs.iter().filter(|(_, input)| input.records > 0);
    let by_evidence = with_records.chain(non_empty.clone()).chain(inputs);
    let Some((leading_name, leading)) = by_evidence.clone().next() else {
        return Ok(CombinedInputs {
            layout: None,
            frame: OutputFrame::default(),
            chains: Vec::new(),
        });
    };
    for (name, input) in non_empty {
        leading.layout.check_compatible(&input.layout).map_err(|difference| {
            let message = format!("it cannot make one view with {leading_name}: {difference}");
            RecordFault::new(message).at(name, FilePosition::Whole)
        })?;
    }
    let layout = &leading.layout;
    let mut frame = OutputFrame {
        header: layout.header_bytes.clone(),
        count_format: layout.count_format,
        ..OutputFrame::default()
    };
    if inputs.iter().any(|(_, input)| !input.comments.is_empty()) {
        let comments = inputs.iter().flat_map(|(_, input)| &input.comments);
        frame.header = frame.header.iter().chain(comments).copied().collect();
    }
    if layout.is_json_array {
        // The arrays become one, which is closed once.
        let mut closings = by_evidence.map(|(_, input)| &input.footer);
        frame.footer = closings.find(|footer| !footer.is_empty()).cloned().unwrap_or_default();
        frame.array_codec = Some(layout.run_codec.clone());
    } else {
        // Footers differ, as totals do, so none can stand for the others.
        frame.footer = inputs.iter().flat_map(|(_, input)| &input.footer).copied().collect();
    }
    let runs = inputs.iter().flat_map(|(_, input)| input.runs_with_codec());
    Ok(CombinedInputs { layout: Some(layout), frame, chains: RunChain::from_runs(runs) })
}
