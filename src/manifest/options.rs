//! GNU sort's ordering options, from a manifest's `options` or from the command line.
//!
//! Both go through one `clap` definition, so they accept the same words.

mod key_definition;
mod spellings;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use clap::error::{ContextKind, ErrorKind};
use clap::{Args, Parser, ValueEnum};

use self::key_definition::parse_key;
pub use self::spellings::respell;
use crate::key::gnu::GnuOrdering;

const MAX_KEYS: usize = 64;

/// The options that say what the order is.
#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Ordering")]
pub struct OrderingArgs {
    /// Sort by this key: FIELD[.CHAR][FLAGS][,FIELD[.CHAR][FLAGS]], with flags from bdfghiMnRrV
    #[allow(rustdoc::broken_intra_doc_links, reason = "the brackets are for --help")]
    #[arg(short, long, value_name = "KEYDEF")]
    key: Vec<String>,
    /// Split fields at this byte, not where blanks begin
    #[arg(short = 't', long, value_name = "SEP", allow_hyphen_values = true)]
    field_separator: Vec<OsString>,
    /// Skip the blanks that a key begins with
    #[arg(short = 'b', long)]
    ignore_leading_blanks: bool,
    /// Compare letters, digits and blanks only
    #[arg(short, long)]
    dictionary_order: bool,
    /// Compare lower case as upper case
    #[arg(short = 'f', long)]
    ignore_case: bool,
    /// Compare floating-point numbers, such as 1e-9
    #[arg(short, long)]
    general_numeric_sort: bool,
    /// Compare sizes, such as 2K and 1G
    #[arg(short, long)]
    human_numeric_sort: bool,
    /// Compare printable ASCII only
    #[arg(short, long)]
    ignore_nonprinting: bool,
    /// Compare the names of months
    #[arg(short = 'M', long)]
    month_sort: bool,
    /// Compare decimal numbers, exactly
    #[arg(short, long)]
    numeric_sort: bool,
    /// Shuffle, keeping equal keys together
    #[arg(short = 'R', long)]
    random_sort: bool,
    /// Compare versions, with 1.9 before 1.10
    #[arg(short = 'V', long)]
    version_sort: bool,
    /// Name the comparison in a word
    #[arg(long, value_name = "WORD")]
    sort: Vec<SortWord>,
    /// Reverse the order
    #[arg(short, long)]
    reverse: bool,
    /// Leave lines with equal keys in their input order
    #[arg(short, long)]
    stable: bool,
    /// Keep only the first of the lines with equal keys
    #[arg(short, long)]
    unique: bool,
    /// Lines end with a NUL, not a newline
    #[arg(short, long)]
    zero_terminated: bool,
}

/// An argument of `--sort`. The value of each variant is its short flag.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
#[repr(u8)]
enum SortWord {
    GeneralNumeric = b'g',
    HumanNumeric = b'h',
    Month = b'M',
    Numeric = b'n',
    Random = b'R',
    Version = b'V',
}

/// The command line that a manifest's `options` is parsed as.
#[derive(Parser)]
#[command(no_binary_name = true, disable_help_flag = true)]
#[command(args_override_self = true, infer_long_args = true)]
struct ManifestOptions {
    #[command(flatten)]
    ordering: OrderingArgs,
}

/// The ordering that `text` gives, split into words as a shell would.
pub fn parse(text: &str) -> Result<GnuOrdering, String> {
    let words = shlex::split(text).ok_or("a quote is never closed, or a backslash comes last")?;
    let words = respell::<OrderingArgs>(words.into_iter().map(OsString::from));
    let options = ManifestOptions::try_parse_from(words).map_err(|error| one_line(&error))?;
    options.ordering.ordering()
}

/// Shortens to one line an error that `clap` would print with a usage page.
fn one_line(error: &clap::Error) -> String {
    let context = |kind| error.get(kind).map(ToString::to_string);
    if error.kind() == ErrorKind::UnknownArgument
        && let Some(word) = context(ContextKind::InvalidArg)
    {
        let remedy = match context(ContextKind::SuggestedArg) {
            Some(nearest) => format!("did you mean {nearest}?"),
            None => "those are -k -t -b -d -f -g -h -i -M -n -r -R -s -u -V -z".into(),
        };
        return format!("{word:?} is not an ordering option of sort; {remedy}");
    }
    let page = error.to_string();
    let lines = page.trim_start_matches("error: ").lines().take_while(|line| !line.is_empty());
    lines.map(str::trim).collect::<Vec<_>>().join(" ")
}

impl OrderingArgs {
    /// The ordering that these options give, or what is wrong with them.
    pub fn ordering(&self) -> Result<GnuOrdering, String> {
        if self.key.len() > MAX_KEYS {
            return Err(format!("there are {} keys, and the limit is {MAX_KEYS}", self.key.len()));
        }
        let global_flags = self.global_flags();
        let mut keys = Vec::new();
        for definition in &self.key {
            let key = parse_key(definition, &global_flags);
            keys.push(key.map_err(|why| format!("invalid key {definition:?}: {why}"))?);
        }
        // With no -k, the flags make a key of the whole line. A lone -r needs no key, since the
        // last-resort comparison is reversed too.
        if keys.is_empty() && global_flags.contains(|flag| flag != 'r') {
            keys.push(parse_key("1", &global_flags)?);
        }
        Ok(GnuOrdering {
            keys,
            separator: self.separator()?,
            reverse: self.reverse,
            stable: self.stable,
            unique: self.unique,
            group_keys: None,
            zero_terminated: self.zero_terminated,
            ..GnuOrdering::default()
        })
    }

    /// The global options, as the letters that a key definition would have for them.
    pub fn global_flags(&self) -> String {
        let flags = [
            ('b', self.ignore_leading_blanks),
            ('d', self.dictionary_order),
            ('f', self.ignore_case),
            ('g', self.general_numeric_sort),
            ('h', self.human_numeric_sort),
            ('i', self.ignore_nonprinting),
            ('M', self.month_sort),
            ('n', self.numeric_sort),
            ('R', self.random_sort),
            ('r', self.reverse),
            ('V', self.version_sort),
        ];
        let words = self.sort.iter().map(|&word| char::from(word as u8));
        flags.into_iter().filter_map(|(flag, given)| given.then_some(flag)).chain(words).collect()
    }

    /// The byte of `-t`, which may be repeated with the same value.
    fn separator(&self) -> Result<Option<u8>, String> {
        let mut separator = None;
        for given in &self.field_separator {
            let byte = separator_byte(given)?;
            if separator.replace(byte).is_some_and(|earlier| earlier != byte) {
                return Err("-t is given twice, with different separators; keep one".into());
            }
        }
        Ok(separator)
    }
}

fn separator_byte(given: &OsString) -> Result<u8, String> {
    match given.as_bytes() {
        [byte] => Ok(*byte),
        br"\0" => Ok(0),
        br"\t" => Err("-t takes a tab itself, not \\t; write -t $'\\t' in a shell, or \
                       options = \"-t '\\t'\" in a manifest"
            .into()),
        _ => Err(format!("-t takes one byte, and {given:?} is {}", given.len())),
    }
}
