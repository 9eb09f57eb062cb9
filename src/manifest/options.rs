//! GNU sort's ordering options, from a manifest's `options` or from the command line.
//!
//! Both go through one `clap` definition. The rule that is easy to miss: a key inherits the global
//! flags only if it has none of its own, so `-r -k2n` does not reverse the key.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use clap::error::{ContextKind, ErrorKind};
use clap::{Args, Parser, ValueEnum};

use crate::key::gnu::{ByteFilter, GnuKey, GnuKeyType, GnuOrdering, KeyPosition};

const MOST_KEYS: usize = 64;

/// The options that say what the order is.
#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Ordering")]
pub struct OrderingArgs {
    /// Sort by this key: FIELD[.CHAR][FLAGS][,FIELD[.CHAR][FLAGS]], with flags from bdfghiMnRrV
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

/// An argument of `--sort`. The value of each is its flag.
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
    let options = ManifestOptions::try_parse_from(protect_equals_separator(
        words.into_iter().map(OsString::from),
    ));
    options.map_err(|error| explain(&error))?.ordering.ordering()
}

/// Rewrites `-t=` as `-t==`, since `clap` drops an equals sign after a short option.
pub fn protect_equals_separator(
    words: impl IntoIterator<Item = OsString>,
) -> impl Iterator<Item = OsString> {
    let mut operands = false;
    words.into_iter().map(move |mut word| {
        operands |= word == "--";
        if let [b'-', flags @ .., b't', b'='] = word.as_bytes()
            && flags.iter().all(|flag| b"bcCdfghimMnrRsuVz".contains(flag))
            && !operands
        {
            word.push("=");
        }
        word
    })
}

/// One line for what `clap` would print as a page.
fn explain(error: &clap::Error) -> String {
    let context = |kind| error.get(kind).map(ToString::to_string);
    if let (ErrorKind::UnknownArgument, Some(word)) =
        (error.kind(), context(ContextKind::InvalidArg))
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
        if self.key.len() > MOST_KEYS {
            return Err(format!("there are {} keys, and the limit is {MOST_KEYS}", self.key.len()));
        }
        let global = self.global_flags();
        let mut keys = Vec::new();
        for definition in &self.key {
            let key = parse_key(definition, &global);
            keys.push(key.map_err(|why| format!("invalid key {definition:?}: {why}"))?);
        }
        if keys.is_empty() && global.contains(|flag| flag != 'r') {
            keys.push(parse_key("1", &global)?);
        }
        Ok(GnuOrdering {
            keys,
            separator: self.separator()?,
            reverse: self.reverse,
            stable: self.stable,
            unique: self.unique,
            zero_terminated: self.zero_terminated,
            seed: 0,
        })
    }

    fn global_flags(&self) -> String {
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

    fn separator(&self) -> Result<Option<u8>, String> {
        let mut separator = None;
        for given in &self.field_separator {
            let byte = match given.as_bytes() {
                [byte] => *byte,
                br"\0" => 0,
                br"\t" => {
                    return Err(r#"-t takes a tab itself, not \t; write -t $'\t' in a shell, or options = "-t '\t'" in a manifest"#.into());
                }
                _ => return Err(format!("-t takes one byte, and {given:?} is {}", given.len())),
            };
            if separator.replace(byte).is_some_and(|earlier| earlier != byte) {
                return Err("-t is given twice, with different separators; keep one".into());
            }
        }
        Ok(separator)
    }
}

/// One side of the comma in a key's definition.
struct KeyDefinitionPosition<'a> {
    field: usize,
    character: Option<usize>,
    flags: &'a str,
}

impl<'a> KeyDefinitionPosition<'a> {
    fn parse(text: &'a str) -> Result<Self, String> {
        let (field, rest) = count(text).ok_or("a field number is missing, as in -k2,2n")?;
        let field = field.checked_sub(1).ok_or("fields are counted from 1")?;
        let (character, flags) = match rest.strip_prefix('.').map(count) {
            Some(Some((character, flags))) => (Some(character), flags),
            Some(None) => return Err("a character number must follow the dot, as in -k2.3".into()),
            None => (None, rest),
        };
        match flags.chars().find(|&flag| !"bdfghiMnRrV".contains(flag)) {
            Some(stray) => Err(format!("{stray:?} is not one of the flags bdfghiMnRrV")),
            None => Ok(Self { field, character, flags }),
        }
    }
}

/// The count that `text` begins with, and the rest. One too large to hold is past every line's end.
fn count(text: &str) -> Option<(usize, &str)> {
    let text = text.trim_ascii_start();
    let text = text.strip_prefix('+').unwrap_or(text);
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    (!digits.is_empty()).then(|| (digits.parse().unwrap_or(usize::MAX), rest))
}

fn parse_key(definition: &str, global_flags: &str) -> Result<GnuKey, String> {
    let (start, end) = match definition.split_once(',') {
        Some((start, end)) => {
            (KeyDefinitionPosition::parse(start)?, Some(KeyDefinitionPosition::parse(end)?))
        }
        None => (KeyDefinitionPosition::parse(definition)?, None),
    };
    let (start_flags, end_flags) = match (start.flags, end.as_ref().map_or("", |end| end.flags)) {
        ("", "") => (global_flags, global_flags),
        own => own,
    };
    let has = |flag: char| start_flags.contains(flag) || end_flags.contains(flag);
    let offset = start.character.unwrap_or(1).checked_sub(1);
    let offset = offset.ok_or("characters are counted from 1")?;
    Ok(GnuKey {
        start: KeyPosition { field: start.field, offset, skip_blanks: start_flags.contains('b') },
        end: end.map(|end| KeyPosition {
            field: end.field,
            offset: end.character.unwrap_or(0),
            skip_blanks: end_flags.contains('b'),
        }),
        kind: kind(has)?,
        keep: match (has('d'), has('i')) {
            (true, _) => ByteFilter::Dictionary,
            (false, true) => ByteFilter::Printable,
            (false, false) => ByteFilter::All,
        },
        fold_case: has('f'),
        reverse: has('r'),
    })
}

/// The comparison that a key's flags choose. Those on text combine, and `R` wins over `V`.
fn kind(has: impl Fn(char) -> bool) -> Result<GnuKeyType, String> {
    use GnuKeyType::{General, Human, Month, Numeric, Random, Text, Version};
    let families = ["g", "h", "M", "n", "diRV"];
    let mut chosen = families.iter().filter_map(|family| family.chars().find(|&flag| has(flag)));
    if let (Some(one), Some(other)) = (chosen.next(), chosen.next()) {
        return Err(format!("options -{one} and -{other} are incompatible; keep one"));
    }
    let kinds = [General, Human, Month, Numeric, Random, Version];
    Ok(kinds.into_iter().find(|&kind| has(char::from(kind as u8))).unwrap_or(Text))
}

#[cfg(test)]
mod tests;
