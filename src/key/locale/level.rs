//! One level of a collation: the part of a key that compares letters, accents, case or punctuation.
//!
//! A level's part is the codes of its elements' weights, then [`LEVEL_END`]. Three things vary:
//!
//! - A run of *backward* elements is written from its end, as French orders accents.
//! - At a level with *position*, each ignored element counts too, unless no other follows it.
//! - At the levels of accents and case, nearly all weights are the same, and their runs are counted.

use super::element_trie::ElementId;
use super::weight_codes::{LEADS, WeightCodes, decode_weights};
use crate::sys::bytes::match_mask;
use crate::sys::locale::LevelWeights;

/// Ends a level. It is below every code, so text that ends comes before text that goes on.
pub const LEVEL_END: u8 = 2;
/// At a level with position, stands for an ignored element. It is above every code, since an element
/// that comes later in its text compares as greater.
const IGNORED_ELEMENT: u8 = 0xFE;
/// At a level with position, comes before each further weight of one element. It is above all that
/// can begin the next element, since the element with more weights compares as greater.
const FURTHER_WEIGHT: u8 = 0xFF;
const _: () = assert!(LEVEL_END < *LEADS.start() && *LEADS.end() < IGNORED_ELEMENT);

/// How `strcoll` reads a run of backward elements.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BackwardReading {
    /// As glibc has done since 2.21. See [`CollationLevel::arrange`].
    Glibc,
    /// From the run's end to its start, as POSIX says and as `strxfrm` does.
    Posix,
}

/// What one element adds to a key at one level.
#[derive(Clone, Copy)]
#[repr(C, align(4))]
struct ElementCode {
    /// The code. For a long code, its index among the level's long codes, lowest byte first.
    bytes: [u8; 3],
    /// The length of a short code, and the flags.
    tag: u8,
}

impl ElementCode {
    const LENGTH: u8 = 3;
    const IS_LONG: u8 = 4;
    const IS_BACKWARD: u8 = 8;
    const IS_IGNORED: u8 = 16;

    #[inline(always)]
    fn has(self, flag: u8) -> bool {
        self.tag & flag != 0
    }
}

/// Buffers for building a level's part of a key.
#[derive(Default)]
pub struct LevelBuffers {
    arranged: Vec<ElementId>,
    codes: Vec<u8>,
    /// For [`encode_all`]: the codes of each level, with room for a load of 16 bytes at any end.
    lanes: Vec<[u8; LANE_BYTES + 16]>,
}

/// The room for one level's codes in a single pass. A power of two, so that a mask bounds an index.
const LANE_BYTES: usize = 1024;

/// Appends all `levels` of the key of `elements`, of which there is one at least.
///
/// Each loop over short text ends in a mispredicted branch. So where there are four levels, as in
/// nearly every locale, one loop writes them all. A level for which that was too simple is redone.
#[inline]
pub fn encode_all(
    levels: &[CollationLevel],
    elements: &[ElementId],
    reading: BackwardReading,
    buffers: &mut LevelBuffers,
    out: &mut Vec<u8>,
) {
    let fits_lanes = 3 * elements.len() < LANE_BYTES;
    let Some(levels) = levels.as_array::<4>().filter(|_| fits_lanes) else {
        return levels.iter().for_each(|level| level.encode(elements, reading, buffers, out));
    };
    buffers.lanes.resize(4, [0; _]);
    let lanes = &mut buffers.lanes[..4];
    let element_count = levels[0].codes.len();
    let tables = levels.each_ref().map(|level| &level.codes[..element_count]);
    let mut lengths = [0; 4];
    let mut all_tags = [0; 4];
    for &element in elements {
        for index in 0..4 {
            let ElementCode { bytes: [a, b, c], tag } = tables[index][element as usize];
            lanes[index][lengths[index] % LANE_BYTES..][..4].copy_from_slice(&[a, b, c, tag]);
            lengths[index] += usize::from(tag & ElementCode::LENGTH);
            all_tags[index] |= tag;
        }
    }
    for (index, level) in levels.iter().enumerate() {
        let is_irregular = all_tags[index] & (ElementCode::IS_LONG | ElementCode::IS_BACKWARD) != 0;
        let may_end_ignored = level.has_position && all_tags[index] & ElementCode::IS_IGNORED != 0;
        if is_irregular || may_end_ignored {
            level.encode(elements, reading, buffers, out);
        } else {
            let lane = &mut buffers.lanes[index];
            lane[lengths[index]] = LEVEL_END;
            level.append(lane, lengths[index] + 1, out);
        }
    }
}

/// The codes of all elements at one level.
#[derive(Default)]
pub struct CollationLevel {
    /// By element.
    codes: Vec<ElementCode>,
    long_codes: Vec<Box<[u8]>>,
    has_backward_elements: bool,
    has_position: bool,
    /// The code whose runs are counted.
    usual_code: Option<u8>,
}

impl CollationLevel {
    /// Adds the next element. `code` is scratch space.
    pub fn push(&mut self, element: &LevelWeights, weight_codes: &WeightCodes, code: &mut Vec<u8>) {
        code.clear();
        for weight in decode_weights(element.weights) {
            if element.has_position && !code.is_empty() {
                code.push(FURTHER_WEIGHT);
            }
            weight_codes.append(weight, code);
        }
        let mut tag = if element.is_backward { ElementCode::IS_BACKWARD } else { 0 };
        if code.is_empty() {
            tag |= ElementCode::IS_IGNORED;
            code.extend(element.has_position.then_some(IGNORED_ELEMENT));
        }
        let mut bytes = [0; 3];
        if code.len() <= bytes.len() {
            tag |= code.len() as u8;
            bytes[..code.len()].copy_from_slice(code);
        } else {
            tag |= ElementCode::IS_LONG;
            bytes.copy_from_slice(&self.long_codes.len().to_le_bytes()[..3]);
            self.long_codes.push(code[..].into());
        }
        self.codes.push(ElementCode { bytes, tag });
        self.has_backward_elements |= element.is_backward;
        self.has_position |= element.has_position;
    }

    /// Counts the runs of the code that two different letters share, if they share one here.
    pub fn find_usual_code(&mut self, letters: [ElementId; 2]) {
        let [one, other] = letters.map(|letter| self.code(letter));
        let is_shared = one.bytes == other.bytes && one.tag & ElementCode::LENGTH == 1;
        self.usual_code = is_shared.then_some(one.bytes[0]);
    }

    /// Appends this level's part of the key of `elements`.
    #[inline(never)]
    fn encode(
        &self,
        elements: &[ElementId],
        reading: BackwardReading,
        buffers: &mut LevelBuffers,
        out: &mut Vec<u8>,
    ) {
        let mut elements = elements;
        let is_backward = |&element: &ElementId| self.code(element).has(ElementCode::IS_BACKWARD);
        if self.has_backward_elements && elements.iter().any(is_backward) {
            self.arrange(elements, reading, &mut buffers.arranged);
            elements = &buffers.arranged;
        }
        while self.has_position
            && let [before @ .., last] = elements
            && self.code(*last).has(ElementCode::IS_IGNORED)
        {
            elements = before;
        }
        let length = self.write_codes(elements, &mut buffers.codes);
        self.append(&buffers.codes, length, out);
    }

    /// Appends the first `length` bytes of `codes`, which are this level's codes and its end.
    #[inline(always)]
    fn append(&self, codes: &[u8], length: usize, out: &mut Vec<u8>) {
        match self.usual_code {
            Some(usual) => append_counting_runs(codes, length, usual, out),
            None => out.extend_from_slice(&codes[..length]),
        }
    }

    #[inline(always)]
    fn code(&self, element: ElementId) -> ElementCode {
        self.codes[element as usize]
    }

    /// Writes the codes of `elements` and the level's end to `buffer`, and returns their length.
    #[inline]
    fn write_codes(&self, elements: &[ElementId], buffer: &mut Vec<u8>) -> usize {
        // A short code is stored with its tag, as one word that the next code partly overwrites.
        let mut room = 3 * elements.len() + 1;
        if buffer.len() < room {
            buffer.resize(room, 0);
        }
        let mut length = 0;
        for &element in elements {
            let ElementCode { bytes: [a, b, c], tag } = self.code(element);
            if tag & ElementCode::IS_LONG == 0 {
                buffer[length..length + 4].copy_from_slice(&[a, b, c, tag]);
                length += usize::from(tag & ElementCode::LENGTH);
            } else {
                let code = &self.long_codes[u32::from_le_bytes([a, b, c, 0]) as usize];
                room += code.len();
                buffer.resize(buffer.len().max(room), 0);
                buffer[length..][..code.len()].copy_from_slice(code);
                length += code.len();
            }
        }
        buffer[length] = LEVEL_END;
        length + 1
    }

    /// Puts `elements` in the order in which `strcoll` reads them at this level.
    ///
    /// glibc departs from POSIX twice, which is why its `strxfrm` disagrees with its `strcoll`.
    /// Digits and punctuation are backward at the level of accents, so both cases are common:
    ///
    /// 1. If an element follows a backward run, the run's last element but one is skipped.
    /// 2. After the run's last element, glibc finds the others by counting from where it last
    ///    paused. It does not pause at ignored elements, so just after those it counts from too
    ///    early a place.
    fn arrange(&self, elements: &[ElementId], reading: BackwardReading, out: &mut Vec<ElementId>) {
        let is_backward = |element: &&ElementId| self.code(**element).has(ElementCode::IS_BACKWARD);
        out.clear();
        let mut at = 0;
        let mut last_pause = 0;
        while let Some(&element) = elements.get(at) {
            let code = self.code(element);
            if !code.has(ElementCode::IS_BACKWARD) {
                out.push(element);
                at += 1;
                if !code.has(ElementCode::IS_IGNORED) {
                    last_pause = at;
                }
                continue;
            }
            let run_length = elements[at..].iter().take_while(is_backward).count();
            let last = at + run_length - 1;
            let follower = elements.get(last + 1);
            let others = match reading {
                BackwardReading::Posix => &elements[at..last],
                BackwardReading::Glibc => {
                    let count = (run_length - 1).saturating_sub(follower.is_some().into());
                    &elements[last_pause..][..count]
                }
            };
            out.push(elements[last]);
            out.extend(others.iter().rev());
            out.extend(follower);
            at = last + 2;
            last_pause = at;
        }
    }
}

/// Appends the first `length` bytes of `codes`, with each run of `usual` as one byte. The last of
/// them is not `usual`.
///
/// The order stays. Before a lower byte, a longer run makes the text greater, so such counts go up
/// from 0. Before a higher byte, a longer run makes the text less, so such counts go down from 0xFF.
#[inline]
fn append_counting_runs(codes: &[u8], length: usize, usual: u8, out: &mut Vec<u8>) {
    /// The most that one byte counts.
    const LONGEST_RUN: usize = 126;
    /// Stands for one more than that, and lies between the two kinds of count.
    const FULL_RUN: u8 = 0x80;
    let mut at = 0;
    while at < length {
        let mut run = leading_run(&codes[at..], usual);
        at += run;
        while run > LONGEST_RUN {
            out.push(FULL_RUN);
            run -= LONGEST_RUN + 1;
        }
        let count = if codes[at] < usual { run as u8 } else { 0xFF - run as u8 };
        out.extend_from_slice(&[count, codes[at]]);
        at += 1;
    }
}

/// How many times `byte` stands at the start of `bytes`.
#[inline(always)]
fn leading_run(bytes: &[u8], byte: u8) -> usize {
    let mut run = 0;
    while let Some(block) = bytes[run..].first_chunk::<16>() {
        let equal = match_mask(block, byte).trailing_ones() as usize;
        run += equal;
        if equal < 16 {
            return run;
        }
    }
    run + bytes[run..].iter().take_while(|&&next| next == byte).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counting_runs_keeps_the_order() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut streams: Vec<Vec<u8>> = Vec::new();
        for _ in 0..2000 {
            let mut stream = Vec::new();
            for _ in 0..rng.usize(..3) {
                let run = [0, 1, 125, 126, 127, 128, 254][rng.usize(..7)];
                stream.extend(std::iter::repeat_n(5, run).chain([rng.u8(4..=6)]));
            }
            stream.push(LEVEL_END);
            streams.push(stream);
        }
        streams.sort();
        for pair in streams.windows(2) {
            let [a, b] = [&pair[0], &pair[1]].map(|stream| {
                let mut counted = Vec::new();
                append_counting_runs(stream, stream.len(), 5, &mut counted);
                counted
            });
            assert_eq!(a.cmp(&b), pair[0].cmp(&pair[1]), "{pair:?}");
            assert!(a == b || !b.starts_with(&a), "{pair:?}");
        }
    }
}
