//! Writes the copy of a damaged file, and the list of what the copy lacks.
//!
//! Leaving a lost range out must not join the halves of two records into one that never existed.
//! A range that is known to hold whole records is just left out. Any other range is widened to
//! whole lines if the file is text. In a binary file it is filled with zeros, which keeps the
//! records after it aligned.

use std::fs::{self, File};
use std::io::{BufWriter, Seek, SeekFrom, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use serde_json::json;

use super::node::NodeId;
use crate::error::{Result, SortfsError, WithPath};
use crate::stripe::BufferSlice;

/// The directory of the copies, and the list of lost ranges beside it.
const COPIES_DIRECTORY: &str = "files";
const LOST_RANGES_FILE: &str = "lost.jsonl";

/// What was copied out of one damaged file.
#[derive(Debug)]
pub struct SalvagedFile {
    /// The file's path in the store.
    pub path: PathBuf,
    /// The path of the copy.
    pub copy: PathBuf,
    /// The path of the list that names the damaged ranges.
    pub list: PathBuf,
    /// The file's length.
    pub size: u64,
    /// How many of its bytes the copy lacks.
    pub lost_bytes: u64,
    /// How many ranges the list names.
    pub damaged_ranges: u64,
}

/// The directory that takes the copies.
pub struct SalvageDirectory {
    copies: PathBuf,
    list: NewFile,
}

impl SalvageDirectory {
    /// Makes `directory`, which may exist only if it is empty.
    pub fn create(directory: &Path) -> Result<Self> {
        if directory.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
            let name = directory.display();
            let message = format!("{name} is not empty; give --salvage a new directory");
            return Err(SortfsError::Invalid(message));
        }
        let list = NewFile::create(directory.join(LOST_RANGES_FILE))?;
        Ok(Self { copies: directory.join(COPIES_DIRECTORY), list })
    }

    /// Begins the copy of the file `id`, whose path in the store is `path`.
    pub fn begin_file(
        &mut self,
        id: NodeId,
        path: &Path,
        is_text: bool,
    ) -> Result<SalvageWriter<'_>> {
        // A name in a damaged catalog may lead out of the directory, or be that of another file.
        let stays_inside = path.components().all(|part| matches!(part, Component::Normal(_)));
        let by_name = stays_inside.then(|| NewFile::create(self.copies.join(path)).ok()).flatten();
        let copy = match by_name {
            Some(copy) => copy,
            None => NewFile::create(self.copies.join(format!("node-{}", id.0)))?,
        };
        let summary = SalvagedFile {
            path: path.into(),
            copy: copy.path.clone(),
            list: self.list.path.clone(),
            size: 0,
            lost_bytes: 0,
            damaged_ranges: 0,
        };
        Ok(SalvageWriter {
            copy,
            list: &mut self.list,
            is_text,
            offset: 0,
            last_boundary: 0,
            open_line: Vec::new(),
            gap: None,
            summary,
        })
    }
}

/// A lost range whose end is not known yet.
struct OpenGap {
    start: u64,
    starts_at_boundary: bool,
    /// The readable parts of the lines that the gap tears.
    fragments: Vec<String>,
}

/// Takes all bytes of one file in order, each as readable or as lost.
pub struct SalvageWriter<'a> {
    copy: NewFile,
    list: &'a mut NewFile,
    is_text: bool,
    /// The offset in the damaged file of the next byte.
    offset: u64,
    /// The latest offset at which a record is known to begin.
    last_boundary: u64,
    /// The text after the last line end. It is held back, since the rest of its line may be lost.
    open_line: Vec<u8>,
    gap: Option<OpenGap>,
    summary: SalvagedFile,
}

impl SalvageWriter<'_> {
    /// The offset in the damaged file of the next byte.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Notes that a record begins at the next byte.
    pub fn mark_record_boundary(&mut self) -> Result<()> {
        self.last_boundary = self.offset;
        self.write_open_line()
    }

    /// Takes bytes that were read.
    pub fn readable(&mut self, mut bytes: &[u8]) -> Result<()> {
        let is_line_end = |byte: &u8| *byte == b'\n';
        let may_be_mid_line = self.is_text && self.last_boundary != self.offset;
        if let Some(gap) = self.gap.as_mut().filter(|_| may_be_mid_line) {
            let line_end = bytes.iter().position(is_line_end);
            let (fragment, rest) = bytes.split_at(line_end.map_or(bytes.len(), |end| end + 1));
            gap.fragments.push(String::from_utf8_lossy(fragment).into());
            self.offset += fragment.len() as u64;
            if line_end.is_none() {
                return Ok(());
            }
            bytes = rest;
        }
        self.close_gap()?;
        self.offset += bytes.len() as u64;
        if !self.is_text {
            return self.copy.write(bytes);
        }
        let whole_lines = bytes.iter().rposition(is_line_end).map_or(0, |end| end + 1);
        if whole_lines > 0 {
            self.write_open_line()?;
            self.copy.write(&bytes[..whole_lines])?;
        }
        self.open_line.extend(&bytes[whole_lines..]);
        Ok(())
    }

    /// Takes `length` bytes that cannot be read.
    pub fn lost(&mut self, length: u64) {
        if self.gap.is_none() && length > 0 {
            let torn_line = std::mem::take(&mut self.open_line);
            let fragment = (!torn_line.is_empty()).then(|| String::from_utf8_lossy(&torn_line));
            self.gap = Some(OpenGap {
                start: self.offset - torn_line.len() as u64,
                starts_at_boundary: self.last_boundary == self.offset,
                fragments: fragment.into_iter().map(String::from).collect(),
            });
        }
        self.offset += length;
    }

    /// Takes `length` bytes that were never written, and read as zeros.
    pub fn hole(&mut self, length: u64) -> Result<()> {
        if length == 0 {
            return Ok(());
        }
        self.close_gap()?;
        self.write_open_line()?;
        self.offset += length;
        self.copy.write_zeros(length)
    }

    /// Takes `length` bytes of whole records whose order is lost. `blocks` hold those that remain.
    pub fn reordered(
        &mut self,
        length: u64,
        blocks: impl Iterator<Item = BufferSlice>,
    ) -> Result<()> {
        self.mark_record_boundary()?;
        let mut blocks = blocks.peekable();
        if blocks.peek().is_none() {
            self.lost(length);
            return self.mark_record_boundary();
        }
        self.close_gap()?;
        let mut lost_bytes = length;
        for block in blocks {
            self.copy.write(&block)?;
            lost_bytes -= block.len() as u64;
        }
        let start = self.offset;
        self.offset += length;
        self.list_range(start, "reordered", lost_bytes, &[])?;
        self.mark_record_boundary()
    }

    /// Makes the copy and the list durable.
    pub fn finish(mut self) -> Result<SalvagedFile> {
        self.mark_record_boundary()?;
        self.close_gap()?;
        self.copy.sync()?;
        self.list.sync()?;
        Ok(SalvagedFile { size: self.offset, ..self.summary })
    }

    fn write_open_line(&mut self) -> Result<()> {
        self.copy.write(&self.open_line)?;
        self.open_line.clear();
        Ok(())
    }

    /// Ends the open gap, if there is one, at the next byte.
    fn close_gap(&mut self) -> Result<()> {
        let Some(gap) = self.gap.take() else { return Ok(()) };
        let length = self.offset - gap.start;
        let holds_whole_records = gap.starts_at_boundary && self.last_boundary == self.offset;
        if self.is_text || holds_whole_records {
            return self.list_range(gap.start, "omitted", length, &gap.fragments);
        }
        self.copy.write_zeros(length)?;
        self.list_range(gap.start, "zeroed", length, &[])
    }

    /// Lists the range from `start` to the next byte, with what `outcome` it has in the copy.
    fn list_range(
        &mut self,
        start: u64,
        outcome: &str,
        lost_bytes: u64,
        fragments: &[String],
    ) -> Result<()> {
        self.summary.damaged_ranges += 1;
        self.summary.lost_bytes += lost_bytes;
        let entry = json!({
            "file": self.summary.path.to_string_lossy(),
            "start": start,
            "end": self.offset,
            "outcome": outcome,
            "lost_bytes": lost_bytes,
            "fragments": fragments,
        });
        self.list.write(format!("{entry}\n").as_bytes())
    }
}

/// A file that is as private as the store, and has replaced no other.
struct NewFile {
    path: PathBuf,
    writer: BufWriter<File>,
}

impl NewFile {
    fn create(path: PathBuf) -> Result<Self> {
        if let Some(parent) = path.parent() {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(parent).at(parent)?;
        }
        let file =
            File::options().write(true).create_new(true).mode(0o600).open(&path).at(&path)?;
        Ok(Self { path, writer: BufWriter::with_capacity(256 << 10, file) })
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.writer.write_all(bytes).at(&self.path)
    }

    /// Appends zeros as a hole.
    fn write_zeros(&mut self, length: u64) -> Result<()> {
        let end = self.writer.seek(SeekFrom::Current(length as i64)).at(&self.path)?;
        self.writer.get_ref().set_len(end).at(&self.path)
    }

    /// The user may delete the original next, so the copy must survive a power cut.
    fn sync(&mut self) -> Result<()> {
        self.writer.flush().at(&self.path)?;
        self.writer.get_ref().sync_all().at(&self.path)?;
        // Directories may have been made on the way. One that is closed to reading was not.
        let canonical = self.path.canonicalize().at(&self.path)?;
        for directory in canonical.ancestors().skip(1).filter_map(|path| File::open(path).ok()) {
            let _ = directory.sync_all();
        }
        Ok(())
    }
}
