//! The C library's locales: `strcoll`, the tables behind it, and the punctuation of numbers.
//!
//! Every call takes a locale of its own, so the process's locale stays "C". glibc publishes its
//! collation tables through `nl_langinfo`, for the matchers of regular expressions. Their layout is
//! that of the locale files on disk, which has not changed since glibc 2.3.

use std::cmp::Ordering;
use std::ffi::{CStr, CString, c_char, c_int};
use std::{ptr, slice};

use libc::{locale_t, nl_item};

unsafe extern "C" {
    fn strcoll_l(a: *const c_char, b: *const c_char, locale: locale_t) -> c_int;
    fn isalnum_l(byte: c_int, locale: locale_t) -> c_int;
    fn isprint_l(byte: c_int, locale: locale_t) -> c_int;
    fn toupper_l(byte: c_int, locale: locale_t) -> c_int;
}

/// The items of `LC_COLLATE` in `<langinfo.h>`.
const COLLATE_LEVELS: nl_item = libc::LC_COLLATE << 16;
/// For each section of the alphabet, a byte of flags for each level.
const COLLATE_SECTIONS: nl_item = COLLATE_LEVELS + 1;
/// For each first byte, a *reference*, or else the negated offset of a list of sequences. A
/// reference is a section in the top byte, above an offset into the weights.
const COLLATE_FIRST_BYTES: nl_item = COLLATE_LEVELS + 2;
/// For each element and level, a length and so many bytes.
const COLLATE_WEIGHTS: nl_item = COLLATE_LEVELS + 3;
/// The lists of sequences. See [`SystemLocale::for_each_sequence`].
const COLLATE_SEQUENCES: nl_item = COLLATE_LEVELS + 4;
/// The references of the sequences in ranges.
const COLLATE_RANGE_REFERENCES: nl_item = COLLATE_LEVELS + 5;

const BACKWARD_FLAG: u8 = 2;
const POSITION_FLAG: u8 = 4;

/// The name and version of the C library.
pub fn library_version() -> String {
    #[cfg(target_env = "gnu")]
    {
        // SAFETY: the function returns a static string.
        let version = unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) };
        format!("glibc-{}", version.to_string_lossy())
    }
    #[cfg(not(target_env = "gnu"))]
    "libc".into()
}

/// How one collating element compares at one level.
pub struct LevelWeights<'a> {
    /// The element's weights, each written as UTF-8 would write its number. If there are none, the
    /// level ignores the element.
    pub weights: &'a [u8],
    /// Runs of such elements are compared from their end.
    pub is_backward: bool,
    /// The number of ignored elements before each element counts too.
    pub has_position: bool,
}

/// A locale that the C library has loaded.
pub struct SystemLocale(locale_t);

impl SystemLocale {
    /// Loads the locale `name`, if it is installed. The empty name stands for the locale that
    /// `LC_ALL`, the other `LC_` variables and `LANG` choose.
    pub fn open(name: &str) -> Option<Self> {
        let name = CString::new(name).ok()?;
        // SAFETY: the name is a C string, and a null base asks for a new locale.
        let locale = unsafe { libc::newlocale(libc::LC_ALL_MASK, name.as_ptr(), ptr::null_mut()) };
        (!locale.is_null()).then(|| Self(locale))
    }

    /// `strcoll`.
    pub fn compare(&self, a: &CStr, b: &CStr) -> Ordering {
        // SAFETY: both are C strings, and the locale is loaded.
        unsafe { strcoll_l(a.as_ptr(), b.as_ptr(), self.0) }.cmp(&0)
    }

    /// `isalnum`.
    pub fn is_alphanumeric(&self, byte: u8) -> bool {
        // SAFETY: the function takes any unsigned byte, and the locale is loaded.
        unsafe { isalnum_l(byte.into(), self.0) != 0 }
    }

    /// `isprint`.
    pub fn is_printable(&self, byte: u8) -> bool {
        // SAFETY: the function takes any unsigned byte, and the locale is loaded.
        unsafe { isprint_l(byte.into(), self.0) != 0 }
    }

    /// `toupper`.
    pub fn to_uppercase(&self, byte: u8) -> u8 {
        // SAFETY: the function takes any unsigned byte, and the locale is loaded.
        unsafe { toupper_l(byte.into(), self.0) as u8 }
    }

    /// Whether the locale's text is in UTF-8.
    pub fn is_utf8(&self) -> bool {
        self.string(libc::CODESET) == b"UTF-8"
    }

    pub fn decimal_point(&self) -> &[u8] {
        self.string(libc::RADIXCHAR)
    }

    pub fn thousands_separator(&self) -> &[u8] {
        self.string(libc::THOUSEP)
    }

    /// The abbreviations of the months, from January on.
    pub fn month_abbreviations(&self) -> [&[u8]; 12] {
        std::array::from_fn(|month| self.string(libc::ABMON_1 + month as nl_item))
    }

    /// How many levels the collation has. With none, `strcoll` compares bytes.
    pub fn collation_levels(&self) -> usize {
        if !cfg!(target_env = "gnu") {
            return 0;
        }
        // This item is a 32-bit number, which shares a union with the pointer that is returned.
        let [a, b, c, d, ..] = self.item(COLLATE_LEVELS).addr().to_ne_bytes();
        u32::from_ne_bytes([a, b, c, d]) as usize
    }

    /// Calls `visit` with the bytes of each collating element, and its weights at each level. Where
    /// several elements begin a text, `strcoll` takes the one that is visited first.
    pub fn for_each_collating_element(&self, mut visit: impl FnMut(&[u8], &[LevelWeights])) {
        let level_count = self.collation_levels();
        if level_count == 0 {
            return;
        }
        let sections = self.item(COLLATE_SECTIONS);
        let weights = self.item(COLLATE_WEIGHTS);
        let mut levels = Vec::with_capacity(level_count);
        self.for_each_sequence(|bytes, reference| {
            levels.clear();
            // SAFETY: a reference names a section that has flags for each level, and an offset at
            // which each level has a length and so many bytes. `strcoll` reads the same bytes, and
            // they stay mapped until the locale is freed.
            unsafe {
                let flags = sections.add((reference >> 24) * level_count);
                let mut next = weights.add(reference & 0xFF_FFFF);
                for &flags in slice::from_raw_parts(flags, level_count) {
                    let length = usize::from(*next);
                    levels.push(LevelWeights {
                        weights: slice::from_raw_parts(next.add(1), length),
                        is_backward: flags & BACKWARD_FLAG != 0,
                        has_position: flags & POSITION_FLAG != 0,
                    });
                    next = next.add(1 + length);
                }
            }
            visit(bytes, &levels);
        });
    }

    /// Calls `visit` with each byte sequence and its reference. The collation must have levels.
    ///
    /// An entry in a list of sequences is a 32-bit number, a length, so many bytes that follow the
    /// first byte, and padding to four bytes. The number is the reference. If it is negative, the
    /// entry is a range of sequences that differ in their last byte: the bytes of the last sequence
    /// follow, and the negated number is the index of the range's references. The entry of length
    /// 0, which is for the first byte alone, ends the list.
    fn for_each_sequence(&self, mut visit: impl FnMut(&[u8], usize)) {
        let first_bytes = self.item(COLLATE_FIRST_BYTES).cast::<i32>();
        let lists = self.item(COLLATE_SEQUENCES);
        let range_references = self.item(COLLATE_RANGE_REFERENCES).cast::<i32>();
        // C strings hold no NUL, so the table has nothing for it.
        for first in 1..=u8::MAX {
            // SAFETY: the table has an entry for each byte.
            let entry = unsafe { first_bytes.add(first.into()).read_unaligned() };
            if let Ok(reference) = usize::try_from(entry) {
                visit(&[first], reference);
                continue;
            }
            let mut sequence = vec![first];
            // SAFETY: the reads follow the layout that is described above, as those of `strcoll`
            // do, and stop at the entry that ends the list.
            unsafe {
                let mut next = lists.add(entry.unsigned_abs() as usize);
                loop {
                    let number = next.cast::<i32>().read_unaligned();
                    let length = usize::from(*next.add(4));
                    sequence.truncate(1);
                    sequence.extend_from_slice(slice::from_raw_parts(next.add(5), length));
                    if let Ok(reference) = usize::try_from(number) {
                        visit(&sequence, reference);
                    } else {
                        let references = range_references.add(number.unsigned_abs() as usize);
                        let last_bytes = sequence[length]..=*next.add(4 + 2 * length);
                        for (index, last_byte) in last_bytes.enumerate() {
                            sequence[length] = last_byte;
                            visit(&sequence, references.add(index).read_unaligned() as usize);
                        }
                    }
                    if length == 0 {
                        break;
                    }
                    let spellings = if number < 0 { 2 } else { 1 };
                    next = next.add((5 + spellings * length).next_multiple_of(4));
                }
            }
        }
    }

    fn item(&self, item: nl_item) -> *const u8 {
        // SAFETY: the function takes any item, and the locale is loaded.
        unsafe { libc::nl_langinfo_l(item, self.0) }.cast_const().cast()
    }

    /// The value of an `item` that is a string.
    fn string(&self, item: nl_item) -> &[u8] {
        // SAFETY: the callers pass items of POSIX, which are C strings that last as the locale does.
        unsafe { CStr::from_ptr(self.item(item).cast()) }.to_bytes()
    }
}

impl Drop for SystemLocale {
    fn drop(&mut self) {
        // SAFETY: the locale came from `newlocale`, and nothing that borrows from it is left.
        unsafe { libc::freelocale(self.0) }
    }
}
