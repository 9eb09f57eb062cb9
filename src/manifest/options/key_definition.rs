//! The argument of `-k`: `FIELD[.CHAR][FLAGS][,FIELD[.CHAR][FLAGS]]`.
//!
//! One rule is easy to miss: a key inherits the global flags only if it has none of its own. So
//! `-r -k2n` does not reverse the key.

use crate::key::gnu::{ByteFilter, GnuKey, GnuKeyType, KeyPosition};

const KEY_FLAGS: &str = "bdfghiMnRrV";

/// One side of the comma in a key definition.
struct KeyDefinitionPosition<'a> {
    /// Counted from 0.
    field: usize,
    /// As written, so counted from 1.
    character: Option<usize>,
    flags: &'a str,
}

impl<'a> KeyDefinitionPosition<'a> {
    fn parse(text: &'a str) -> Result<Self, String> {
        let mut rest = text;
        let field = take_count(&mut rest).ok_or("a field number is missing, as in -k2,2n")?;
        let field = field.checked_sub(1).ok_or("fields are counted from 1")?;
        let mut character = None;
        if let Some(after_dot) = rest.strip_prefix('.') {
            rest = after_dot;
            let count = take_count(&mut rest);
            character = Some(count.ok_or("a character number must follow the dot, as in -k2.3")?);
        }
        match rest.chars().find(|&flag| !KEY_FLAGS.contains(flag)) {
            Some(stray) => Err(format!("{stray:?} is not one of the flags {KEY_FLAGS}")),
            None => Ok(Self { field, character, flags: rest }),
        }
    }
}

/// Takes a count off the front of `text`. A count too large to hold is past every line's end.
fn take_count(text: &mut &str) -> Option<usize> {
    let signed = text.trim_ascii_start();
    let unsigned = signed.strip_prefix('+').unwrap_or(signed);
    let (digits, rest) = unsigned.split_at(unsigned.bytes().take_while(u8::is_ascii_digit).count());
    *text = rest;
    (!digits.is_empty()).then(|| digits.parse().unwrap_or(usize::MAX))
}

/// Reads one key definition. `global_flags` are the letters of the options outside any key.
pub fn parse_key(definition: &str, global_flags: &str) -> Result<GnuKey, String> {
    let mut sides = definition.splitn(2, ',').map(KeyDefinitionPosition::parse);
    let mut start = sides.next().ok_or("the key is empty")??;
    let end = sides.next().transpose()?;
    let mut end_flags = end.as_ref().map_or("", |end| end.flags);
    if start.flags.is_empty() && end_flags.is_empty() {
        start.flags = global_flags;
        end_flags = global_flags;
    }
    // Only `b` belongs to one side. The other flags apply to the key wherever they stand.
    let has_flag = |flag: char| start.flags.contains(flag) || end_flags.contains(flag);
    let offset = start.character.unwrap_or(1).checked_sub(1);
    let offset = offset.ok_or("characters are counted from 1")?;
    let keep = if has_flag('d') {
        ByteFilter::Dictionary
    } else if has_flag('i') {
        ByteFilter::Printable
    } else {
        ByteFilter::All
    };
    Ok(GnuKey {
        start: KeyPosition { field: start.field, offset, skip_blanks: start.flags.contains('b') },
        end: end.map(|end| KeyPosition {
            field: end.field,
            offset: end.character.unwrap_or(0),
            skip_blanks: end_flags.contains('b'),
        }),
        kind: key_type(has_flag)?,
        keep,
        fold_case: has_flag('f'),
        reverse: has_flag('r'),
    })
}

/// The comparison that a key's flags choose. The flags for text combine, and `R` wins over `V`.
fn key_type(has_flag: impl Fn(char) -> bool) -> Result<GnuKeyType, String> {
    use GnuKeyType::{General, Human, Month, Numeric, Random, Text, Version};
    let families = ["g", "h", "M", "n", "diRV"];
    let mut chosen = families.iter().filter_map(|family| family.chars().find(|&f| has_flag(f)));
    if let (Some(one), Some(other)) = (chosen.next(), chosen.next()) {
        return Err(format!("options -{one} and -{other} are incompatible; keep one"));
    }
    let types = [General, Human, Month, Numeric, Random, Version];
    Ok(types.into_iter().find(|&kind| has_flag(char::from(kind as u8))).unwrap_or(Text))
}
