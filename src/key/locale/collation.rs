//! Keys that compare as the C library's `strcoll` does.
//!
//! `strcoll` splits both texts into collating elements, and compares the elements' weights one
//! level at a time. What it reads of a text never depends on the other text, so a key can hold it
//! all: the text's [levels](super::level), one after the other. The key of ASCII text is about
//! twice as long as the text.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ffi::CString;

use crc_fast::Digest;

use super::element_trie::{ElementId, ElementTrie};
use super::level::{self, BackwardReading, CollationLevel, LEVEL_END, LevelBuffers};
use super::weight_codes::{WeightCodes, decode_weights};
use crate::sys::locale::SystemLocale;

/// Ends a key.
const TEXT_END: u8 = 0;
/// Stands for a NUL. GNU sort compares the pieces between NULs in turn, since `strcoll` takes none.
const NUL_BYTE: u8 = 1;
// An empty piece has no levels, and so comes even before text that every level ignores.
const _: () = assert!(NUL_BYTE < LEVEL_END);

/// A thread keeps its buffers only after text up to this length.
const LONGEST_BUFFERED_TEXT: usize = 16 << 10;

#[derive(Default)]
struct CollationBuffers {
    elements: Vec<ElementId>,
    level: LevelBuffers,
}

thread_local! {
    static BUFFERS: RefCell<CollationBuffers> = RefCell::default();
}

/// The collation tables of one locale.
pub struct LibcCollation {
    elements: ElementTrie,
    levels: Vec<CollationLevel>,
    backward_reading: BackwardReading,
}

impl LibcCollation {
    /// Copies the tables of `system`, and adds all that decides a key to `digest`. `None` if the
    /// keys do not agree with the library's `strcoll`.
    pub fn load(system: &SystemLocale, digest: &mut Digest) -> Option<Self> {
        let weight_codes = choose_weight_codes(system);
        let mut elements = ElementTrie::new();
        let mut levels: Vec<_> = weight_codes.iter().map(|_| CollationLevel::default()).collect();
        let mut next_element = 0;
        let mut scratch = Vec::new();
        system.for_each_collating_element(|bytes, weights| {
            elements.insert(bytes, next_element);
            next_element += 1;
            for ((level, weights), codes) in levels.iter_mut().zip(weights).zip(&weight_codes) {
                level.push(weights, codes, &mut scratch);
            }
            scratch.clear();
            scratch.push(bytes.len() as u8);
            scratch.extend_from_slice(bytes);
            for level in weights {
                let flags = u8::from(level.is_backward) << 1 | u8::from(level.has_position);
                scratch.extend([flags, level.weights.len() as u8]);
                scratch.extend_from_slice(level.weights);
            }
            digest.update(&scratch);
        });
        // No locale joins these two letters into one element.
        let mut letters = [0; 2];
        elements.split(b"bm", &mut letters);
        levels.iter_mut().for_each(|level| level.find_usual_code(letters));

        let mut collation = Self { elements, levels, backward_reading: BackwardReading::Glibc };
        for reading in [BackwardReading::Glibc, BackwardReading::Posix] {
            collation.backward_reading = reading;
            if collation.agrees_with(system) {
                digest.update(&[reading as u8]);
                return Some(collation);
            }
            log::debug!("strcoll does not read backward runs in the way of {reading:?}");
        }
        None
    }

    /// Appends the key of `text`.
    pub fn encode(&self, text: &[u8], out: &mut Vec<u8>) {
        BUFFERS.with_borrow_mut(|buffers| {
            if buffers.elements.len() < text.len() {
                buffers.elements.resize(text.len(), 0);
            }
            if self.elements.try_split_ascii(text, &mut buffers.elements[..text.len()]) {
                self.encode_levels(text.len(), buffers, out);
            } else {
                for (index, piece) in text.split(|&byte| byte == 0).enumerate() {
                    out.extend((index > 0).then_some(NUL_BYTE));
                    let count = self.elements.split(piece, &mut buffers.elements);
                    self.encode_levels(count, buffers, out);
                }
            }
            out.push(TEXT_END);
            if text.len() > LONGEST_BUFFERED_TEXT {
                *buffers = CollationBuffers::default();
            }
        });
    }

    /// Appends the levels of the first `count` elements in `buffers`.
    #[inline]
    fn encode_levels(&self, count: usize, buffers: &mut CollationBuffers, out: &mut Vec<u8>) {
        if count > 0 {
            let elements = &buffers.elements[..count];
            level::encode_all(
                &self.levels,
                elements,
                self.backward_reading,
                &mut buffers.level,
                out,
            );
        }
    }

    /// Whether the keys order some texts as `strcoll` does. The texts are all the short strings of
    /// a letter in both cases, a digit, a hyphen, a combining accent, and a Chinese character, which
    /// between them are forward, backward and ignored at each level.
    fn agrees_with(&self, system: &SystemLocale) -> bool {
        const ALPHABET: [&str; 6] = ["e", "E", "1", "-", "\u{301}", "中"];
        const LONGEST: usize = 4;
        let mut texts = vec![String::new()];
        let mut longest = 0..1;
        for _ in 0..LONGEST {
            for prefix in longest.clone() {
                for letter in ALPHABET {
                    texts.push(format!("{}{letter}", texts[prefix]));
                }
            }
            longest = longest.end..texts.len();
        }
        let keyed = |text: String| {
            let mut key = Vec::new();
            self.encode(text.as_bytes(), &mut key);
            ProbeText { key, text: CString::new(text).unwrap_or_default() }
        };
        let mut probes: Vec<_> = texts.into_iter().map(keyed).collect();
        probes.sort();
        probes.array_windows().all(|[a, b]| system.compare(&a.text, &b.text) == a.key.cmp(&b.key))
    }
}

/// A text on which the keys are tried against `strcoll`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ProbeText {
    key: Vec<u8>,
    text: CString,
}

/// The codes for each level's weights, which are shortest for printable ASCII.
fn choose_weight_codes(system: &SystemLocale) -> Vec<WeightCodes> {
    let mut common = vec![BTreeSet::new(); system.collation_levels()];
    let mut greatest = vec![0; system.collation_levels()];
    system.for_each_collating_element(|bytes, levels| {
        let is_common = matches!(bytes, [b' '..=b'~' | b'\t']);
        for (index, level) in levels.iter().enumerate() {
            for weight in decode_weights(level.weights) {
                greatest[index] = weight.max(greatest[index]);
                if is_common {
                    common[index].insert(weight);
                }
            }
        }
    });
    common.iter().zip(greatest).map(|(common, most)| WeightCodes::new(common, most)).collect()
}
