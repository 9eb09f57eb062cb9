//! Decides from an input's name and first bytes how it is read, and whether it may be replaced.
//!
//! | the input is | it is |
//! |---|---|
//! | named `.gz`, `.zst` or `.zstd`, or compressed and named for any compression | decompressed |
//! | compressed, under a plain name | decompressed, unless its format is binary |
//! | an archive or a binary container | refused, unless its format is `lines` or binary |
//!
//! `sortfs sort` with no manifest promises GNU sort's bytes. It takes the last two kinds as they
//! are, with a warning, but never writes over them.

use std::io::Read;

use super::decompress::{DecoderLimits, Decompressor};
use super::lookahead::LookaheadReader;
use super::progress_reader::ProgressReader;
use crate::error::{FilePosition, RecordFault, Result, WithPath};
use crate::file_type::{self, Compression, FileType};
use crate::layout::{HEAD_BYTES, format_of};
use crate::manifest::{RecordFormat, SortSpec};
use crate::sort::SortJob;

/// Opens the inputs of one sort.
#[derive(Clone, Copy)]
pub struct InputOpener<'a> {
    pub job: &'a SortJob,
    pub spec: &'a SortSpec,
    limits: DecoderLimits,
    like_gnu_sort: bool,
}

/// An input that is ready to be read as records.
pub struct OpenedInput<'a> {
    /// The name for messages, whose ending tells the format. For a zip archive it goes on to the
    /// member, as in `export.zip/sales.csv`.
    pub name: String,
    /// The contents, after decompression.
    pub reader: LookaheadReader<'a>,
    pub compression: Option<Compression>,
    pub warnings: Vec<String>,
}

impl<'a> OpenedInput<'a> {
    /// An input that is known to hold plain records.
    pub fn of_records(name: &str, records: impl Read + 'a) -> Self {
        let reader = LookaheadReader::new(records);
        Self { name: name.into(), reader, compression: None, warnings: Vec::new() }
    }
}

/// How an input is read.
#[derive(Clone, Copy, Debug)]
enum ReadMethod {
    AsRecords,
    Decompress(Compression),
    /// The input looks like this type, but the manifest's `format` says that it holds records.
    Overridden(FileType),
    /// Sorting the input's bytes would scramble it.
    Unsortable(FileType),
}

impl<'a> InputOpener<'a> {
    pub fn new(job: &'a SortJob, spec: &'a SortSpec) -> Self {
        Self { job, spec, limits: DecoderLimits::of(&job.engine), like_gnu_sort: false }
    }

    /// Sorts the bytes of what it would otherwise refuse, and decompresses by name only.
    pub fn like_gnu_sort(self) -> Self {
        Self { like_gnu_sort: true, ..self }
    }

    /// Starts no threads, since many inputs will be open at once.
    pub fn on_one_thread(self) -> Self {
        Self { limits: self.limits.on_one_thread(), ..self }
    }

    /// Opens the input `name`, whose bytes `file` gives.
    pub fn open(&self, name: &str, file: impl Read + 'a) -> Result<OpenedInput<'a>> {
        self.open_knowing_tail(name, file, &[])
    }

    /// Opens an input whose last bytes, `tail`, are known. A zip archive of several files is then
    /// recognised at once, and not after its first file has been read.
    pub fn open_knowing_tail(
        &self,
        name: &str,
        file: impl Read + 'a,
        tail: &[u8],
    ) -> Result<OpenedInput<'a>> {
        let progress = &*self.job.progress;
        let mut reader = LookaheadReader::new(ProgressReader { reader: file, progress });
        let head = reader.peek(HEAD_BYTES).at(name)?;
        let method = self.read_method(name, head, tail);
        log::debug!("{name} is read by the method {method:?}");
        let ReadMethod::Decompress(compression) = method else {
            let warnings = Vec::from_iter(self.judge(name, method)?);
            return Ok(OpenedInput { name: name.into(), reader, compression: None, warnings });
        };
        let inner_name = contents_name(name, compression, head);
        let mut contents =
            LookaheadReader::new(Decompressor::new(name, compression, reader, self.limits));
        // A compressed tar archive, for one, shows what it is only now.
        let inner_method = match file_type::recognise(contents.peek(HEAD_BYTES).at(name)?) {
            Some(file_type) => self.method_for_unreadable(&inner_name, file_type),
            None => ReadMethod::AsRecords,
        };
        let warnings = Vec::from_iter(self.judge(&inner_name, inner_method)?);
        Ok(OpenedInput {
            name: inner_name,
            reader: contents,
            compression: Some(compression),
            warnings,
        })
    }

    fn read_method(&self, name: &str, head: &[u8], tail: &[u8]) -> ReadMethod {
        if let Some(required) = Compression::required_by_name(name.as_bytes()) {
            return ReadMethod::Decompress(Compression::from_magic(head).unwrap_or(required));
        }
        let suggested = Compression::suggested_by_name(name.as_bytes());
        let is_declared = declares_raw_records(self.spec, name);
        match file_type::recognise(head).map(|found| found.refined_by_tail(tail)) {
            Some(FileType::Compressed(compression)) if suggested.is_some() => {
                ReadMethod::Decompress(compression)
            }
            Some(found @ FileType::Compressed(compression)) => {
                // A binary record may begin with any bytes, a magic number too.
                let may_be_records = format_of(self.spec, name).is_binary()
                    || is_declared && Decompressor::rejects(compression, head, self.limits);
                if may_be_records || self.like_gnu_sort {
                    self.method_for_unreadable(name, found)
                } else {
                    ReadMethod::Decompress(compression)
                }
            }
            Some(container) => self.method_for_unreadable(name, container),
            // This is a compressed file with a damaged start, as its decoder will say.
            None => match suggested.filter(|_| !is_declared && file_type::is_binary(head)) {
                Some(compression) => ReadMethod::Decompress(compression),
                None => ReadMethod::AsRecords,
            },
        }
    }

    fn method_for_unreadable(&self, name: &str, file_type: FileType) -> ReadMethod {
        match declares_raw_records(self.spec, name) {
            true => ReadMethod::Overridden(file_type),
            false => ReadMethod::Unsortable(file_type),
        }
    }

    /// Refuses an input that must not be sorted. Returns a warning about one that should not be.
    fn judge(&self, name: &str, method: ReadMethod) -> Result<Option<String>> {
        match method {
            ReadMethod::Overridden(found @ FileType::Compressed(_)) => Ok(Some(format!(
                "the file seems to be {}, but is sorted as the records that the manifest \
                 describes; to decompress it, give it the compression's suffix",
                found.description()
            ))),
            ReadMethod::Unsortable(found) if self.like_gnu_sort => Ok(Some(format!(
                "the file is {}, and its bytes are sorted as lines, as by GNU sort; unpack or \
                 export it to sort what it holds",
                found.description()
            ))),
            ReadMethod::Unsortable(found) => {
                let message = format!(
                    "the file is {}, not text; unpack or export it, and sort the result",
                    found.description()
                );
                Err(RecordFault::new(message).at(name, FilePosition::Whole))
            }
            _ => Ok(None),
        }
    }
}

/// Whether the input `name` must go through an [`InputOpener`], to be decompressed, refused or
/// warned of. The records of any other input can be read where they lie. It reads the start of `file`.
pub fn is_read_as_stream(
    job: &SortJob,
    spec: &SortSpec,
    name: &str,
    file: impl Read,
) -> Result<bool> {
    let mut head = Vec::new();
    file.take(HEAD_BYTES as u64).read_to_end(&mut head).at(name)?;
    let method = InputOpener::new(job, spec).read_method(name, &head, &[]);
    Ok(!matches!(method, ReadMethod::AsRecords | ReadMethod::Overridden(FileType::Container(_))))
}

/// Why the file `name` must not be replaced by sorted records, in words that follow "the file is".
/// `None` if it may be. It reads the start of `file`.
pub fn why_irreplaceable(
    job: &SortJob,
    spec: &SortSpec,
    name: &str,
    file: impl Read,
) -> Result<Option<String>> {
    let mut head = Vec::new();
    file.take(HEAD_BYTES as u64).read_to_end(&mut head).at(name)?;
    Ok(match InputOpener::new(job, spec).read_method(name, &head, &[]) {
        ReadMethod::Decompress(compression) => {
            Some(FileType::Compressed(compression).description())
        }
        ReadMethod::Unsortable(file_type) => Some(file_type.description()),
        ReadMethod::Overridden(_) => None,
        ReadMethod::AsRecords => {
            let is_declared =
                declares_raw_records(spec, name) || spec.format == Some(RecordFormat::Json);
            let is_broken_up = !is_declared && file_type::is_json_document(&head);
            is_broken_up.then(|| "a JSON document whose lines are not records".into())
        }
    })
}

/// Whether the manifest says that the file `name` holds lines or binary records, whatever it looks
/// like. CSV or JSON is no such claim, since their files are compressed and exported all the time.
fn declares_raw_records(spec: &SortSpec, name: &str) -> bool {
    spec.format == Some(RecordFormat::Lines) || format_of(spec, name).is_binary()
}

/// The name that tells the format of a compressed file's contents.
fn contents_name(name: &str, compression: Compression, head: &[u8]) -> String {
    let member = file_type::zip::first_file_name(head).filter(|_| compression == Compression::Zip);
    // A member from a pipe is called `-`, which tells less than the archive's own name.
    match member.filter(|member| member.contains(&b'.')) {
        Some(member) => format!("{name}/{}", String::from_utf8_lossy(member).escape_debug()),
        None => name.into(),
    }
}
