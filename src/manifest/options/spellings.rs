//! Rewrites the spellings that GNU sort takes and `clap` does not, before `clap` sees them.
//!
//! | GNU's spelling | becomes |
//! |---|---|
//! | `+1 -2`, the keys of old scripts | `-k2,2` |
//! | `--sort=human`, a value cut short | `--sort=human-numeric` |
//! | `-t=`, of which `clap` would drop the equals sign | `-t==` |
//!
//! Which words are the values of options is read from the `clap` definition, so that `-o +1` still
//! names a file.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use clap::{Arg, Args, Command};

/// `words` as `clap` can parse them into the arguments `A`.
pub fn respell<A: Args>(words: impl IntoIterator<Item = OsString>) -> Vec<OsString> {
    let grammar = A::augment_args(Command::new("sort"));
    let mut words = words.into_iter().peekable();
    let mut respelt = Vec::new();
    while let Some(mut word) = words.next() {
        let mut option_before_value = None;
        match word.as_bytes() {
            b"--" => {
                respelt.push(word);
                respelt.extend(words);
                break;
            }
            [b'+', ..] => {
                if let Some(start) = word.to_str().and_then(|word| OldPosition::parse(&word[1..])) {
                    let end = words.peek().and_then(|next| next.to_str()?.strip_prefix('-'));
                    let end = end.and_then(OldPosition::parse);
                    if end.is_some() {
                        words.next();
                    }
                    word = key_option(&start, end.as_ref()).into();
                }
            }
            [b'-', b'-', ..] => {
                let text = word.to_str().map_or("", |word| &word[2..]);
                if let Some((name, value)) = text.split_once('=') {
                    let whole = long_option(&grammar, name).and_then(|it| whole_value(it, value));
                    word = whole.map(|whole| format!("--{name}={whole}").into()).unwrap_or(word);
                } else {
                    option_before_value = long_option(&grammar, text).filter(|it| needs_value(it));
                }
            }
            [b'-', letters @ ..] => match first_with_value(&grammar, letters) {
                Some((option, b"")) => option_before_value = Some(option),
                Some((_, b"=")) => word.push("="),
                _ => {}
            },
            _ => {}
        }
        respelt.push(word);
        if let Some(option) = option_before_value
            && let Some(value) = words.next()
        {
            let whole = value.to_str().and_then(|value| whole_value(option, value));
            respelt.push(whole.map_or(value, OsString::from));
        }
    }
    respelt
}

/// Whether `option` takes the next word if no value is attached to it.
fn needs_value(option: &Arg) -> bool {
    option.get_action().takes_values() && !option.is_require_equals_set()
}

/// The long option that is called `name`, or else the only one that begins so.
fn long_option<'a>(grammar: &'a Command, name: &str) -> Option<&'a Arg> {
    let exact = grammar.get_arguments().find(|option| option.get_long() == Some(name));
    let begins_so = |option: &&Arg| option.get_long().is_some_and(|long| long.starts_with(name));
    exact.or_else(|| only(grammar.get_arguments().filter(begins_so)))
}

/// The first of a group of short options that takes a value, and the bytes that follow its letter.
fn first_with_value<'a, 'b>(
    grammar: &'a Command,
    letters: &'b [u8],
) -> Option<(&'a Arg, &'b [u8])> {
    letters.iter().enumerate().find_map(|(at, &letter)| {
        let option = grammar.get_arguments().find(|it| it.get_short() == Some(letter.into()))?;
        needs_value(option).then_some((option, &letters[at + 1..]))
    })
}

/// The only one of the listed values of `option` that begins with `start`.
fn whole_value(option: &Arg, start: &str) -> Option<String> {
    let mut values = option.get_possible_values();
    values.retain(|value| value.get_name_and_aliases().any(|name| name.starts_with(start)));
    only(values.iter()).map(|value| value.get_name().into())
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    let first = items.next()?;
    items.next().is_none().then_some(first)
}

/// The `FIELD[.CHAR][FLAGS]` of an old key. Both numbers count what is skipped, from 0.
struct OldPosition {
    fields: usize,
    characters: usize,
    flags: String,
}

impl OldPosition {
    fn parse(text: &str) -> Option<Self> {
        let (fields, rest) = leading_count(text)?;
        let (characters, flags) = rest.strip_prefix('.').map_or(Some((0, rest)), leading_count)?;
        let are_flags = flags.chars().all(|flag| "bdfghiMnRrV".contains(flag));
        are_flags.then(|| Self { fields, characters, flags: flags.into() })
    }
}

/// The count that `text` begins with, and the rest. One too large to hold is past every line's end.
fn leading_count(text: &str) -> Option<(usize, &str)> {
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    (!digits.is_empty()).then(|| (digits.parse().unwrap_or(usize::MAX), rest))
}

/// The `-k` that means the old key `+start -end`, whose end is the first place after the key.
fn key_option(start: &OldPosition, end: Option<&OldPosition>) -> String {
    let field = start.fields.saturating_add(1);
    let character = start.characters.saturating_add(1);
    let option = format!("-k{field}.{character}{}", start.flags);
    match end {
        None => option,
        Some(OldPosition { fields, characters: 0, flags }) => {
            format!("{option},{}{flags}", fields.max(&1))
        }
        Some(OldPosition { fields, characters, flags }) => {
            format!("{option},{}.{characters}{flags}", fields.saturating_add(1))
        }
    }
}
