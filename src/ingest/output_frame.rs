//! What surrounds the sorted records in an output: the header above them, and the footer below.

use std::sync::Arc;

use crate::error::Result;
use crate::record::{CountFormat, RecordCodec};
use crate::sort::{MergeCount, MultiwayMerge, SortedOutput};

/// The blanks and the comma after the last element of an array are sought in this many bytes.
pub const MAX_SEPARATOR_BYTES: u64 = 64 << 10;

/// The bytes of an output that are not sorted.
#[derive(Clone, Default)]
pub struct OutputFrame {
    pub header: Arc<[u8]>,
    pub footer: Vec<u8>,
    /// In a JSON array, the codec that finds the comma which the last record must lose.
    pub array_codec: Option<Arc<dyn RecordCodec>>,
    /// Under `count`, what surrounds each record.
    pub count_format: Option<CountFormat>,
}

impl OutputFrame {
    /// Calls `write` with the output from front to back, of which `merge` gives the records.
    pub fn write_around(
        &self,
        merge: &Arc<MultiwayMerge>,
        limit: Option<u64>,
        mut write: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut write = |bytes: &[u8]| if bytes.is_empty() { Ok(()) } else { write(bytes) };
        write(&self.header)?;
        // A piece's last separator is written only once another record follows.
        let mut separator = Vec::new();
        merge.with_count_format(self.count_format).for_each(limit, |piece| {
            let Some(codec) = self.array_codec.as_ref().filter(|_| !piece.is_empty()) else {
                return write(piece);
            };
            let (records, next) = piece.split_at(piece.len() - codec.trailing_separator_len(piece));
            write(&separator)?;
            next.clone_into(&mut separator);
            write(records)
        })?;
        write(&self.footer)
    }

    /// The output that can be read at any offset, of which `merge` gives the records.
    /// `count` takes the count of a merge, or knows it already.
    pub fn seekable_around(
        &self,
        merge: Arc<MultiwayMerge>,
        count: impl FnOnce(&Arc<MultiwayMerge>) -> Result<MergeCount>,
    ) -> Result<SortedOutput> {
        let merge = merge.with_count_format(self.count_format);
        let count = count(&merge)?;
        let output = SortedOutput::new(self.header.clone(), merge, count);
        let mut separator_bytes = 0;
        if let Some(codec) = &self.array_codec {
            let length = (output.size() - self.header.len() as u64).min(MAX_SEPARATOR_BYTES);
            let offset = output.size() - length;
            let last_bytes =
                output.reader().read(offset, length as usize, |parts| parts.concat())?;
            separator_bytes = codec.trailing_separator_len(&last_bytes) as u64;
        }
        Ok(output.with_bottom(separator_bytes, &self.footer))
    }
}
