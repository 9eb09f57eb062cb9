//! Finds the value at a dotted path in a line of JSON, without building anything.
//!
//! The path is not split at its dots beforehand. A member matches if its name begins what is left
//! of the path, so `log.level` finds both `{"log":{"level":1}}` and `{"log.level":1}`. The scan
//! stops at the value; of the rest of the line, only its last bracket and its depth are checked.

use super::cells::{TextWindow, trim};

/// The deepest nesting that a record may have.
pub const MAX_DEPTH: usize = 128;

/// A value at a path.
#[derive(Clone, Copy)]
pub enum JsonValue<'a> {
    /// Absent, or `null`.
    Nothing,
    /// A string, with its escapes resolved.
    String(TextWindow<'a>),
    /// A number, `true` or `false`, as written.
    Literal(&'a [u8]),
    /// An object or an array, as written.
    Nested(&'a [u8]),
}

/// Why a line cannot be searched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JsonError {
    Syntax,
    TooDeep,
}

/// The value at `path` in `row`, and whether the path is there at all. Escaped text goes through
/// `buffer`.
#[inline(always)]
pub fn find<'a>(
    row: TextWindow<'a>,
    path: &[u8],
    buffer: &'a mut Vec<u8>,
) -> Result<Option<JsonValue<'a>>, JsonError> {
    let (text, start) = match row.text() {
        text @ [b'{', .., b'}'] => (text, 0),
        text => match trim(text) {
            [] | b"null" => return Ok(None),
            text @ ([b'{', .., b'}'] | [b'[', .., b']']) => (text, row.find(0, [text[0]])),
            _ => return Err(JsonError::Syntax),
        },
    };
    if text.len() > 2 * MAX_DEPTH && may_be_too_deep(text) {
        skip_nested(row.window, row.len, start, 0)?;
    }
    let mut scanner = JsonScanner { row, at: start };
    if scanner.enter(path, 0, buffer)? { scanner.value(buffer).map(Some) } else { Ok(None) }
}

fn may_be_too_deep(text: &[u8]) -> bool {
    b"{[".iter().map(|&open| memchr::memchr_iter(open, text).count()).sum::<usize>() > MAX_DEPTH
}

/// [`JsonScanner::enter`] as a call. Here and in [`skip_nested`], a scanner crosses the call in parts,
/// so that each side keeps its own in registers.
fn descend(
    window: &[u8],
    len: usize,
    at: usize,
    path: &[u8],
    depth: usize,
    buffer: &mut Vec<u8>,
) -> Result<(usize, bool), JsonError> {
    let mut scanner = JsonScanner { row: TextWindow { window, len }, at };
    scanner.enter(path, depth, buffer).map(|found| (scanner.at, found))
}

/// The end of the object or array at `at`, which is within `outside` others.
fn skip_nested(window: &[u8], len: usize, at: usize, outside: usize) -> Result<usize, JsonError> {
    let (mut scanner, mut depth) = (JsonScanner { row: TextWindow { window, len }, at }, outside);
    loop {
        scanner.at = scanner.row.find(scanner.at, *b"\"{}[]");
        match scanner.take()? {
            b'"' => drop(scanner.string()?),
            b'{' | b'[' if depth >= MAX_DEPTH => return Err(JsonError::TooDeep),
            b'{' | b'[' => depth += 1,
            _ if depth <= outside + 1 => return Ok(scanner.at),
            _ => depth -= 1,
        }
    }
}

struct JsonScanner<'a> {
    row: TextWindow<'a>,
    at: usize,
}

impl<'a> JsonScanner<'a> {
    /// Moves to the value at `path` within the next value, or else past that value.
    #[inline(always)]
    fn enter(
        &mut self,
        path: &[u8],
        depth: usize,
        buffer: &mut Vec<u8>,
    ) -> Result<bool, JsonError> {
        let close = match self.peek()? {
            b'{' => b'}',
            b'[' => b']',
            _ => return self.skip(depth).map(|()| false),
        };
        if depth == MAX_DEPTH {
            return Err(JsonError::TooDeep);
        }
        self.at += 1;
        if self.peek()? == close {
            self.at += 1;
            return Ok(false);
        }
        let element = if close == b']' { element(path, depth) } else { None };
        let mut index = 0;
        loop {
            let rest = match close {
                b'}' => self.member(path, buffer)?,
                _ => element.and_then(|(wanted, rest)| (wanted == index).then_some(rest)),
            };
            match rest {
                Some([]) => return Ok(true),
                Some([b'.', rest @ ..] | rest @ [b'[', ..]) => {
                    let TextWindow { window, len } = self.row;
                    let (at, found) = descend(window, len, self.at, rest, depth + 1, buffer)?;
                    self.at = at;
                    if found {
                        return Ok(true);
                    }
                }
                _ => self.skip(depth + 1)?,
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
    fn member<'p>(
        &mut self,
        path: &'p [u8],
        buffer: &mut Vec<u8>,
    ) -> Result<Option<&'p [u8]>, JsonError> {
        self.expect(b'"')?;
        let (name, escaped) = self.string()?;
        self.expect(b':')?;
        let name = if escaped { unescape(name, buffer)? } else { name };
        let begins = name.len() <= path.len() && name.iter().zip(path).all(|(a, b)| a == b);
        Ok(begins.then(|| &path[name.len()..]))
    }

    #[inline(always)]
    fn value(mut self, buffer: &'a mut Vec<u8>) -> Result<JsonValue<'a>, JsonError> {
        let first = self.peek()?;
        let start = self.at;
        match first {
            b'"' => {
                self.at += 1;
                let (text, escaped) = self.string()?;
                Ok(JsonValue::String(match escaped {
                    true => TextWindow::new(unescape(text, buffer)?),
                    false => TextWindow { window: &self.row.window[start + 1..], len: text.len() },
                }))
            }
            b'{' | b'[' => {
                self.skip_nested(0)?;
                Ok(JsonValue::Nested(&self.row.window[start..self.at]))
            }
            _ => match self.literal()? {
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
    fn skip(&mut self, depth: usize) -> Result<(), JsonError> {
        match self.peek()? {
            b'"' => {
                self.at += 1;
                self.string().map(drop)
            }
            b'{' | b'[' => self.skip_nested(depth),
            _ => self.literal().map(drop),
        }
    }

    #[inline(always)]
    fn skip_nested(&mut self, outside: usize) -> Result<(), JsonError> {
        skip_nested(self.row.window, self.row.len, self.at, outside).map(|end| self.at = end)
    }

    /// Reads the rest of a string, and says whether it has escapes.
    #[inline(always)]
    fn string(&mut self) -> Result<(&'a [u8], bool), JsonError> {
        let (start, mut escaped) = (self.at, false);
        loop {
            let at = self.row.find(self.at, [b'"', b'\\']);
            if *self.row.text().get(at).ok_or(JsonError::Syntax)? == b'"' {
                self.at = at + 1;
                return Ok((&self.row.window[start..at], escaped));
            }
            (self.at, escaped) = (at + 2, true);
        }
    }

    #[inline(always)]
    fn literal(&mut self) -> Result<&'a [u8], JsonError> {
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

    #[inline(always)]
    fn take(&mut self) -> Result<u8, JsonError> {
        self.peek().inspect(|_| self.at += 1)
    }

    #[inline(always)]
    fn expect(&mut self, byte: u8) -> Result<(), JsonError> {
        if self.take()? == byte { Ok(()) } else { Err(JsonError::Syntax) }
    }
}

/// The array index that begins `path`, and the rest of the path. Indexes count from 0, but where
/// the record itself is an array, a bare number is a column and counts from 1.
fn element(path: &[u8], depth: usize) -> Option<(usize, &[u8])> {
    let inner = path.strip_prefix(b"[");
    let text = inner.unwrap_or(path);
    let (digits, rest) = text.split_at(text.iter().take_while(|b| b.is_ascii_digit()).count());
    let index: usize = str::from_utf8(digits).ok()?.parse().ok()?;
    match inner {
        Some(_) => Some((index, rest.strip_prefix(b"]")?)),
        None => Some((index.checked_sub(usize::from(depth == 0))?, rest)),
    }
}

fn unescape<'a>(mut text: &[u8], buffer: &'a mut Vec<u8>) -> Result<&'a [u8], JsonError> {
    buffer.clear();
    while let Some(at) = text.iter().position(|&byte| byte == b'\\') {
        buffer.extend_from_slice(&text[..at]);
        text = &text[at..];
        let (letter, length) = match *text.get(1).ok_or(JsonError::Syntax)? {
            b'b' => ('\u{8}', 2),
            b'f' => ('\u{C}', 2),
            b'n' => ('\n', 2),
            b'r' => ('\r', 2),
            b't' => ('\t', 2),
            byte @ (b'"' | b'\\' | b'/') => (char::from(byte), 2),
            _ => {
                let units =
                    [Some(code_unit(text).ok_or(JsonError::Syntax)?), code_unit(&text[6..])];
                match char::decode_utf16(units.into_iter().flatten()).next() {
                    Some(Ok(letter)) => (letter, 6 * letter.len_utf16()),
                    _ => (char::REPLACEMENT_CHARACTER, 6),
                }
            }
        };
        buffer.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
        text = &text[length..];
    }
    buffer.extend_from_slice(text);
    Ok(buffer)
}

/// The value of the `\uXXXX` that begins `text`.
fn code_unit(text: &[u8]) -> Option<u16> {
    let digits = text.strip_prefix(b"\\u")?.get(..4)?;
    digits.iter().try_fold(0, |unit, &b| Some(unit << 4 | char::from(b).to_digit(16)? as u16))
}
