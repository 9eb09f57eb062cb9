//! Finds the value at a dotted path in a record of JSON, without building a tree.
//!
//! The path is not split at its dots beforehand. A member matches if its name begins what is left
//! of the path, so `log.level` finds both `{"log":{"level":1}}` and `{"log.level":1}`.
//!
//! The scan stops at the value, so the record is not validated. Of the rest of the record, only the
//! last bracket and the depth are checked.

use super::cells::{TextWindow, trim};

/// The deepest nesting that a record may have.
pub const MAX_DEPTH: usize = 128;

/// A value at a path.
#[derive(Clone, Copy)]
pub enum JsonValue<'a> {
    /// `null`.
    Nothing,
    /// A string, with its escapes resolved.
    String(TextWindow<'a>),
    /// A number, `true` or `false`, as written.
    Literal(&'a [u8]),
    /// An object or an array, as written.
    Nested(&'a [u8]),
}

/// Why a record cannot be searched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JsonError {
    Syntax,
    TooDeep,
}

/// The value at `path` in `row`, or `None` if the row has no such path. Text with escapes is
/// resolved into `buffer`.
#[inline(always)]
pub fn find<'a>(
    row: TextWindow<'a>,
    path: &[u8],
    buffer: &'a mut Vec<u8>,
) -> Result<Option<JsonValue<'a>>, JsonError> {
    let start = match row.text() {
        [b'{', .., b'}'] => 0,
        text => match trim(text) {
            [] | b"null" => return Ok(None),
            [open @ b'{', .., b'}'] | [open @ b'[', .., b']'] => row.find(0, [*open]),
            _ => return Err(JsonError::Syntax),
        },
    };
    // The limit on depth holds for the whole record, wherever in it the value is.
    if row.len > 2 * MAX_DEPTH && may_be_too_deep(row.text()) {
        nested_value_end(row.window, row.len, start, 0)?;
    }
    let mut scanner = JsonScanner { row, at: start };
    if scanner.seek(path, 0, buffer)? { scanner.read_value(buffer).map(Some) } else { Ok(None) }
}

fn may_be_too_deep(text: &[u8]) -> bool {
    let count = |bracket| memchr::memchr_iter(bracket, text).count();
    trim(text).len() > 2 * MAX_DEPTH && count(b'{') + count(b'[') > MAX_DEPTH
}

/// Where a search within a nested value stopped.
struct SeekOutcome {
    at: usize,
    found: bool,
}

/// [`JsonScanner::seek`] as a real call, for recursion. Here and in [`nested_value_end`] the
/// scanner crosses the call as separate arguments, so that each side keeps its own in registers.
fn seek_nested(
    window: &[u8],
    len: usize,
    at: usize,
    path: &[u8],
    depth: usize,
    buffer: &mut Vec<u8>,
) -> Result<SeekOutcome, JsonError> {
    let mut scanner = JsonScanner { row: TextWindow { window, len }, at };
    let found = scanner.seek(path, depth, buffer)?;
    Ok(SeekOutcome { at: scanner.at, found })
}

/// The end of the object or array at `at`, which is nested in `outer_depth` others.
fn nested_value_end(
    window: &[u8],
    len: usize,
    at: usize,
    outer_depth: usize,
) -> Result<usize, JsonError> {
    let mut scanner = JsonScanner { row: TextWindow { window, len }, at };
    let mut depth = outer_depth;
    loop {
        scanner.at = scanner.row.find(scanner.at, *b"\"{}[]");
        match scanner.take()? {
            b'"' => _ = scanner.read_string()?,
            b'{' | b'[' if depth >= MAX_DEPTH => return Err(JsonError::TooDeep),
            b'{' | b'[' => depth += 1,
            _ if depth <= outer_depth + 1 => return Ok(scanner.at),
            _ => depth -= 1,
        }
    }
}

/// The text between the quotes of a string.
struct RawString<'a> {
    text: &'a [u8],
    has_escapes: bool,
}

/// A position in a record of JSON.
struct JsonScanner<'a> {
    row: TextWindow<'a>,
    at: usize,
}

impl<'a> JsonScanner<'a> {
    /// Moves to the value at `path` within the next value, and returns true. If there is none,
    /// moves past the next value.
    #[inline(always)]
    fn seek(&mut self, path: &[u8], depth: usize, buffer: &mut Vec<u8>) -> Result<bool, JsonError> {
        let close = match self.peek()? {
            b'{' => b'}',
            b'[' => b']',
            _ => return self.skip_value(depth).map(|()| false),
        };
        if depth == MAX_DEPTH {
            return Err(JsonError::TooDeep);
        }
        self.at += 1;
        if self.peek()? == close {
            self.at += 1;
            return Ok(false);
        }
        let wanted = if close == b']' { ArrayStep::parse(path, depth) } else { None };
        let mut index = 0;
        loop {
            let rest_of_path = match close {
                b'}' => self.match_member(path, buffer)?,
                _ => wanted.filter(|step| step.index == index).map(|step| step.rest_of_path),
            };
            match rest_of_path {
                Some([]) => return Ok(true),
                Some([b'.', rest @ ..] | rest @ [b'[', ..]) => {
                    let TextWindow { window, len } = self.row;
                    let outcome = seek_nested(window, len, self.at, rest, depth + 1, buffer)?;
                    self.at = outcome.at;
                    if outcome.found {
                        return Ok(true);
                    }
                }
                _ => self.skip_value(depth + 1)?,
            }
            match self.take()? {
                b',' => index += 1,
                byte if byte == close => return Ok(false),
                _ => return Err(JsonError::Syntax),
            }
        }
    }

    /// Reads a member's name and colon. If the name begins `path`, returns the rest of the path.
    #[inline(always)]
    fn match_member<'p>(
        &mut self,
        path: &'p [u8],
        buffer: &mut Vec<u8>,
    ) -> Result<Option<&'p [u8]>, JsonError> {
        self.expect(b'"')?;
        let raw = self.read_string()?;
        self.expect(b':')?;
        let name = if raw.has_escapes { unescape(raw.text, buffer)? } else { raw.text };
        // Names are short and mostly differ at once, so a loop beats a call of `memcmp`.
        let begins_path = name.len() <= path.len() && name.iter().zip(path).all(|(a, b)| a == b);
        Ok(begins_path.then(|| &path[name.len()..]))
    }

    #[inline(always)]
    fn read_value(mut self, buffer: &'a mut Vec<u8>) -> Result<JsonValue<'a>, JsonError> {
        let first = self.peek()?;
        let start = self.at;
        match first {
            b'"' => {
                self.at += 1;
                let raw = self.read_string()?;
                let window = &self.row.window[start + 1..];
                Ok(JsonValue::String(match raw.has_escapes {
                    true => TextWindow::new(unescape(raw.text, buffer)?),
                    false => TextWindow { window, len: raw.text.len() },
                }))
            }
            b'{' | b'[' => {
                self.skip_nested(0)?;
                Ok(JsonValue::Nested(&self.row.window[start..self.at]))
            }
            _ => match self.read_literal()? {
                b"null" => Ok(JsonValue::Nothing),
                // Python writes NaN and Infinity, though JSON has neither.
                text @ ([b'-' | b'0'..=b'9', ..] | b"true" | b"false" | b"NaN" | b"Infinity") => {
                    Ok(JsonValue::Literal(text))
                }
                _ => Err(JsonError::Syntax),
            },
        }
    }

    #[inline(always)]
    fn skip_value(&mut self, depth: usize) -> Result<(), JsonError> {
        match self.peek()? {
            b'"' => {
                self.at += 1;
                self.read_string().map(drop)
            }
            b'{' | b'[' => self.skip_nested(depth),
            _ => self.read_literal().map(drop),
        }
    }

    #[inline(always)]
    fn skip_nested(&mut self, outer_depth: usize) -> Result<(), JsonError> {
        self.at = nested_value_end(self.row.window, self.row.len, self.at, outer_depth)?;
        Ok(())
    }

    /// Reads a string whose opening quote has been passed.
    #[inline(always)]
    fn read_string(&mut self) -> Result<RawString<'a>, JsonError> {
        let start = self.at;
        let mut has_escapes = false;
        loop {
            let stop = self.row.find(self.at, [b'"', b'\\']);
            if *self.row.text().get(stop).ok_or(JsonError::Syntax)? == b'"' {
                self.at = stop + 1;
                return Ok(RawString { text: &self.row.window[start..stop], has_escapes });
            }
            // The byte after a backslash never closes the string.
            self.at = stop + 2;
            has_escapes = true;
        }
    }

    #[inline(always)]
    fn read_literal(&mut self) -> Result<&'a [u8], JsonError> {
        let start = self.at;
        self.at = self.row.find(start, *b",}]\"");
        let text = self.row.window[start..self.at].trim_ascii_end();
        if text.is_empty() { Err(JsonError::Syntax) } else { Ok(text) }
    }

    /// Passes blanks, and returns the byte after them.
    #[inline(always)]
    fn peek(&mut self) -> Result<u8, JsonError> {
        loop {
            match *self.row.text().get(self.at).ok_or(JsonError::Syntax)? {
                byte if byte > b' ' => return Ok(byte),
                _ => self.at += 1,
            }
        }
    }

    /// Passes blanks and the byte after them, and returns that byte.
    #[inline(always)]
    fn take(&mut self) -> Result<u8, JsonError> {
        let byte = self.peek()?;
        self.at += 1;
        Ok(byte)
    }

    #[inline(always)]
    fn expect(&mut self, byte: u8) -> Result<(), JsonError> {
        if self.take()? == byte { Ok(()) } else { Err(JsonError::Syntax) }
    }
}

/// The array index that begins a path.
#[derive(Clone, Copy)]
struct ArrayStep<'p> {
    index: usize,
    rest_of_path: &'p [u8],
}

impl<'p> ArrayStep<'p> {
    /// Reads `[2]` or `2`. Indexes count from 0. But where the record itself is an array, a bare
    /// number is a column, and counts from 1.
    fn parse(path: &'p [u8], depth: usize) -> Option<Self> {
        let bracketed = path.strip_prefix(b"[");
        let text = bracketed.unwrap_or(path);
        let (digits, rest) = text.split_at(text.iter().take_while(|b| b.is_ascii_digit()).count());
        let number: usize = str::from_utf8(digits).ok()?.parse().ok()?;
        Some(match bracketed {
            Some(_) => Self { index: number, rest_of_path: rest.strip_prefix(b"]")? },
            None if depth == 0 => Self { index: number.checked_sub(1)?, rest_of_path: rest },
            None => Self { index: number, rest_of_path: rest },
        })
    }
}

/// `text` with its escapes resolved, in `buffer`.
fn unescape<'a>(mut text: &[u8], buffer: &'a mut Vec<u8>) -> Result<&'a [u8], JsonError> {
    buffer.clear();
    while let Some(backslash) = text.iter().position(|&byte| byte == b'\\') {
        buffer.extend_from_slice(&text[..backslash]);
        text = &text[backslash..];
        let letter = take_escape(&mut text).ok_or(JsonError::Syntax)?;
        buffer.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
    }
    buffer.extend_from_slice(text);
    Ok(buffer)
}

/// Takes the escape that begins `text`, and returns the character that it stands for.
fn take_escape(text: &mut &[u8]) -> Option<char> {
    let letter = match *text.get(1)? {
        b'b' => '\u{8}',
        b'f' => '\u{C}',
        b'n' => '\n',
        b'r' => '\r',
        b't' => '\t',
        byte @ (b'"' | b'\\' | b'/') => char::from(byte),
        _ => return take_unicode_escape(text),
    };
    *text = &text[2..];
    Some(letter)
}

/// Takes one `\uXXXX`, or the two of a surrogate pair. A lone surrogate becomes U+FFFD.
fn take_unicode_escape(text: &mut &[u8]) -> Option<char> {
    const ESCAPE_LEN: usize = 6;
    let first = code_unit(text)?;
    let second = code_unit(&text[ESCAPE_LEN..]);
    let decoded = char::decode_utf16([first].into_iter().chain(second)).next()?;
    let letter = decoded.unwrap_or(char::REPLACEMENT_CHARACTER);
    *text = &text[ESCAPE_LEN * letter.len_utf16()..];
    Some(letter)
}

/// The value of the `\uXXXX` that begins `text`.
fn code_unit(text: &[u8]) -> Option<u16> {
    let digits = text.strip_prefix(b"\\u")?.get(..4)?;
    digits.iter().try_fold(0, |unit, &b| Some(unit << 4 | char::from(b).to_digit(16)? as u16))
}
