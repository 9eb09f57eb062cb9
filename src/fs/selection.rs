//! A selection: some consecutive records of a view, under the view's header.
//!
//! A [`Selector`] becomes a range of keys, and the engine finds that range in each chain. What is
//! then read depends on the result:
//!
//! - A few records were seen whole by the search, and are kept here.
//! - More records are merged from slices of the chains, which end where the selection does.
//! - In a view that groups records, the selection is a range of the view's own bytes.

use std::ops::{Bound, Range};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::built_view::BuiltView;
use super::selection_frame::ArrayEnd;
use super::selector::{SelectionName, Selector};
use crate::error::{RecordFault, Result};
use crate::ingest::MAX_SEPARATOR_BYTES;
use crate::record::{KeyRange, KeySchema};
use crate::sort::{
    FoundRecords, MergeCount, MultiwayMerge, OutputReader, SortJob, SortedOutput, find_records,
    passes,
};

/// One selection from one version of a view.
pub struct Selection {
    /// The view.
    pub view: Arc<BuiltView>,
    /// The selection's name.
    pub name: SelectionName,
    /// The header, and the records if they are few.
    top: Vec<u8>,
    /// The bytes of the [reader](Self::reader) that come next.
    merged: Range<u64>,
    /// What closes a JSON array.
    bottom: Vec<u8>,
    /// Whether the last record is the view's, which in a JSON array has lost its comma already.
    ends_with_view: bool,
    /// What the reader merges, unless it reads the view itself.
    slices: Option<Mutex<SlicedMerge>>,
}

/// The merge of a range of keys.
struct SlicedMerge {
    keys: KeyRange,
    /// The view's merge, of whose chains these are slices.
    whole: Weak<MultiwayMerge>,
    output: SortedOutput,
}

/// Where the bytes of one read come from, in this order.
pub struct SelectionRead<'a> {
    pub top: &'a [u8],
    /// Offsets for the selection's reader.
    pub merged: Range<u64>,
    pub bottom: &'a [u8],
}

impl Selection {
    /// Whether [`Self::find`] would succeed or fail without waiting for a reading lease.
    pub fn can_be_found_at_once(view: &BuiltView, name: &SelectionName) -> bool {
        let is_part = matches!(Selector::parse(&name.selector), Ok(Selector::Part { .. }));
        let needs_merge = is_part || view.groups_records() || view.selection_frame.array.is_some();
        !needs_merge || view.output().merge.has_room_for_reader()
    }

    /// Fails with what is wrong with the selector of `name` in `view`. This reads nothing.
    pub fn check(view: &BuiltView, name: &SelectionName) -> Result<()> {
        Self::interpret(view, name).map(drop)
    }

    /// Finds the selection `name` in `view`.
    pub fn find(view: Arc<BuiltView>, name: SelectionName) -> Result<Self> {
        let wanted =
            Self::interpret(&view, &name).inspect_err(|error| view.note_bad_selection(error))?;
        let top = view.selection_frame.header.to_vec();
        let mut selection = Self {
            view,
            name,
            top,
            merged: 0..0,
            bottom: Vec::new(),
            ends_with_view: false,
            slices: None,
        };
        let taken = match wanted {
            WantedRecords::Keys(keys) => selection.take_keys(keys),
            WantedRecords::Part { number, count } => selection.take_part(number, count),
        };
        let closed = taken.and_then(|()| selection.close_array());
        closed.inspect_err(|error| selection.view.note_read_failure(error))?;
        Ok(selection)
    }

    fn interpret(view: &BuiltView, name: &SelectionName) -> Result<WantedRecords> {
        let selector = Selector::parse(&name.selector);
        let wanted = selector.and_then(|it| WantedRecords::of(it, view.selection_frame.schema()?));
        wanted.map_err(|fault| name.error(fault))
    }

    fn take_keys(&mut self, keys: KeyRange) -> Result<()> {
        let job = &self.view.job;
        let output = self.view.output();
        let found = find_records(job, &output.merge.chains, &keys)?;
        let Range { start, end } = found.offsets;
        if start == end {
            return Ok(());
        }
        if self.view.groups_records() {
            self.take_bytes(output.output_offset(start)?..output.output_offset(end)?);
            return Ok(());
        }
        // Under `limit`, the view ends before its merge does.
        let length = end.min(output.record_bytes()).saturating_sub(start);
        self.ends_with_view = end >= output.record_bytes();
        match &found.merged {
            Some(records) => self.top.extend_from_slice(&records[..length as usize]),
            None => {
                self.merged = 0..length;
                self.slices = Some(SlicedMerge::new(job, keys, &output.merge, found)?.into());
            }
        }
        Ok(())
    }

    /// Makes the selection these `bytes` of the view, which count from its first record.
    fn take_bytes(&mut self, bytes: Range<u64>) {
        let output = self.view.output();
        let in_view = |offset: u64| output.top_bytes() + offset.min(output.record_bytes());
        self.ends_with_view = bytes.end >= output.record_bytes();
        self.merged = in_view(bytes.start)..in_view(bytes.end);
    }

    /// Part `number` begins with the group of equal keys that holds the byte at its share of the
    /// view. That depends on the view's bytes alone, so parts fit together whenever they are read.
    fn take_part(&mut self, number: u32, count: u32) -> Result<()> {
        let output = self.view.output();
        let offset_after =
            |parts: u32| (output.record_bytes() as u128 * parts as u128 / count as u128) as u64;
        if self.view.groups_records() {
            // Each record is a whole group.
            let start = output.record_start(offset_after(number - 1))?;
            self.take_bytes(start..output.record_start(offset_after(number))?);
            return Ok(());
        }
        let schema = self.view.selection_frame.schema().map_err(|fault| self.name.error(fault))?;
        let mut keys = schema.all();
        let first_key = keys.start.clone();
        let key_after = |parts: u32| {
            let start_of_ties = |record: &[u8], key: &[u8]| schema.start_of_ties(record, key);
            let key = output.merge.inspect_record(offset_after(parts), start_of_ties)?;
            Result::<_>::Ok(key.unwrap_or_default().max(first_key.clone()))
        };
        if number > 1 {
            keys.start = key_after(number - 1)?;
        }
        if number < count {
            keys.end = Some(key_after(number)?);
        }
        self.take_keys(keys)
    }

    /// In a JSON array, takes the comma from the last record and adds the closing bracket.
    fn close_array(&mut self) -> Result<()> {
        let frame = &self.view.selection_frame;
        let Some(ArrayEnd { codec, bytes }) = &frame.array else { return Ok(()) };
        self.bottom = bytes.clone();
        let has_records = self.top.len() > frame.header.len() || !self.merged.is_empty();
        if self.ends_with_view || !has_records {
            return Ok(());
        }
        if self.merged.is_empty() {
            let separator = codec.trailing_separator_len(&self.top[frame.header.len()..]);
            self.top.truncate(self.top.len() - separator);
            return Ok(());
        }
        let Range { start, end } = self.merged;
        let length = (end - start).min(MAX_SEPARATOR_BYTES);
        let last = self.reader()?.read(end - length, length as usize, |parts| parts.concat())?;
        self.merged.end -= codec.trailing_separator_len(&last) as u64;
        Ok(())
    }

    /// The length in bytes.
    pub fn size(&self) -> u64 {
        (self.top.len() + self.bottom.len()) as u64 + (self.merged.end - self.merged.start)
    }

    /// Divides a read of `length` bytes at `offset`.
    pub fn divide_read(&self, offset: u64, length: usize) -> SelectionRead<'_> {
        let wanted = offset..offset.saturating_add(length as u64);
        let within = |start: u64, length: u64| {
            let clamp = |offset: u64| offset.saturating_sub(start).min(length);
            clamp(wanted.start)..clamp(wanted.end)
        };
        let indexes = |range: Range<u64>| range.start as usize..range.end as usize;
        let top_length = self.top.len() as u64;
        let merged_length = self.merged.end - self.merged.start;
        let merged = within(top_length, merged_length);
        let bottom = within(top_length + merged_length, self.bottom.len() as u64);
        SelectionRead {
            top: &self.top[indexes(within(0, top_length))],
            merged: self.merged.start + merged.start..self.merged.start + merged.end,
            bottom: &self.bottom[indexes(bottom)],
        }
    }

    /// Waits for the memory for a reader of the bytes that are merged.
    pub fn reader(&self) -> Result<OutputReader> {
        let Some(slices) = &self.slices else { return Ok(self.view.reader()) };
        let whole = self.view.uncrowded_output().merge;
        let mut slices = slices.lock();
        if slices.whole.as_ptr() != Arc::as_ptr(&whole) {
            log::debug!("the view was merged down; seeking a selection's keys again");
            let found = find_records(&self.view.job, &whole.chains, &slices.keys)?;
            *slices = SlicedMerge::new(&self.view.job, slices.keys.clone(), &whole, found)?;
        }
        let output = slices.output.clone();
        drop(slices);
        Ok(output.reader())
    }
}

impl SlicedMerge {
    fn new(
        job: &SortJob,
        keys: KeyRange,
        whole: &Arc<MultiwayMerge>,
        found: FoundRecords,
    ) -> Result<Self> {
        let job = &SortJob { limit: None, ..job.clone() };
        let merge = passes::merge_of_slices(job, found.chains);
        let count = MergeCount::take(job, &merge)?;
        let output = SortedOutput::new(Arc::default(), merge, count);
        Ok(Self { keys, whole: Arc::downgrade(whole), output })
    }
}

/// A selector whose values have been read.
enum WantedRecords {
    Keys(KeyRange),
    Part { number: u32, count: u32 },
}

impl WantedRecords {
    fn of(selector: Selector, schema: &KeySchema) -> Result<Self, RecordFault> {
        Ok(Self::Keys(match selector {
            Selector::Part { number, count } => return Ok(Self::Part { number, count }),
            Selector::Keys(values) => schema.matching(&values)?,
            Selector::Prefix(text) => schema.beginning_with(&text)?,
            Selector::Range { start, end } => KeyRange {
                start: match start {
                    Some(values) => schema.bound(&values)?.start,
                    None => schema.all().start,
                },
                end: match end {
                    Bound::Included(values) => schema.bound(&values)?.end,
                    Bound::Excluded(values) => Some(schema.bound(&values)?.start),
                    Bound::Unbounded => None,
                },
            },
        }))
    }
}
