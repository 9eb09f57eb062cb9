//! The regular expression of `record_start`.
//!
//! It is tried on every line, on all cores. So a matcher takes its search cache once for a whole
//! group of lines, where a plain `Regex` would lock a pool for each line.

use std::fmt;

use regex_automata::Input;
use regex_automata::meta::{Cache, Regex};
use regex_automata::util::pool::{Pool, PoolGuard};
use regex_automata::util::syntax;

use crate::record::framing::TextFraming;

/// These bound the memory that a pattern can take outside the budget: once, and for each thread.
const MAX_COMPILED_BYTES: usize = 4 << 20;
const MAX_CACHE_BYTES: usize = 1 << 20;

type NewCache = Box<dyn Fn() -> Cache + Send + Sync>;

/// A pattern that is searched for in single lines.
pub struct LinePattern {
    source: String,
    regex: Regex,
    caches: Pool<Cache, NewCache>,
}

impl LinePattern {
    /// Compiles `source`, or says what is wrong with it.
    pub fn new(source: &str) -> Result<Self, String> {
        let config = Regex::config()
            .nfa_size_limit(Some(MAX_COMPILED_BYTES))
            .hybrid_cache_capacity(MAX_CACHE_BYTES)
            .utf8_empty(false);
        let mut builder = Regex::builder();
        builder.configure(config).syntax(syntax::Config::new().utf8(false));
        let regex = builder.build(source).map_err(|error| match error.syntax_error() {
            // The message draws the pattern first, and ends with the cause.
            Some(error) => {
                let message = error.to_string();
                message.lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
            }
            None => "it is too large once compiled".to_owned(),
        })?;
        let for_caches = regex.clone();
        let caches = Pool::new(Box::new(move || for_caches.create_cache()) as NewCache);
        Ok(Self { source: source.into(), regex, caches })
    }

    /// The pattern as it was written.
    pub fn source(&self) -> &str {
        &self.source
    }

    /// A matcher for the lines of a file that is framed as `text`.
    pub fn matcher(&self, text: TextFraming) -> LineMatcher<'_> {
        LineMatcher { regex: &self.regex, cache: self.caches.get(), text, buffer: Vec::new() }
    }
}

/// Shows the source alone, so that equal settings print alike.
impl fmt::Debug for LinePattern {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.source.fmt(formatter)
    }
}

/// Tries a pattern on one line after another.
pub struct LineMatcher<'a> {
    regex: &'a Regex,
    cache: PoolGuard<'a, Cache, NewCache>,
    text: TextFraming,
    buffer: Vec<u8>,
}

impl LineMatcher<'_> {
    /// Whether the pattern is found in `line`. The line end is not searched, so `$` works.
    #[inline]
    pub fn matches(&mut self, line: &[u8]) -> bool {
        let mut content = &line[..self.text.content_len(line)];
        if self.text.encoding.unit_bytes() > 1 || !content.is_ascii() {
            content = self.text.encoding.decode(content, &mut self.buffer);
        }
        let input = Input::new(content).earliest(true);
        self.regex.search_half_with(&mut self.cache, &input).is_some()
    }
}
