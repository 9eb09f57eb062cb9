//! Each encoding against a plain comparator that shares no code with it.

mod fields;
mod numbers;
mod words;

use std::cmp::Ordering;
use std::fmt::Debug;

use fastrand::Rng;

use super::binary::BinaryType;
use super::number::NumberStyle;
use super::*;

const ENGLISH: NumberStyle = NumberStyle { decimal: b'.', thousands: Some(b',') };

/// Checks on every pair of `values` that their keys compare as they do, and that neither key is a
/// proper prefix of the other.
fn agree<T: Debug>(
    values: &[T],
    encode: impl Fn(&T, &mut Vec<u8>),
    compare: impl Fn(&T, &T) -> Ordering,
) {
    let key = |value| {
        let mut out = vec![0, 1];
        encode(value, &mut out);
        assert_eq!(out[..2], [0, 1], "the key of {value:?} disturbs what is before it");
        out.split_off(2)
    };
    let keyed: Vec<_> = values.iter().map(|value| (value, key(value))).collect();
    for (a, a_key) in &keyed {
        for (b, b_key) in &keyed {
            assert_eq!(a_key.cmp(b_key), compare(a, b), "{a:?} against {b:?}");
            assert!(a_key == b_key || !a_key.starts_with(b_key), "{b:?} is a prefix of {a:?}");
        }
    }
}

/// Checks that `groups` ascend, and that the spellings within each tie.
fn ascend(groups: &[&[&str]], encode: impl Fn(&[u8], &mut Vec<u8>) -> Result<(), NotOfType>) {
    let ranked = groups.iter().enumerate().flat_map(|(rank, g)| g.iter().map(move |s| (rank, *s)));
    agree(
        &ranked.collect::<Vec<_>>(),
        |(_, text), out| encode(text.as_bytes(), out).expect(text),
        |a, b| a.0.cmp(&b.0),
    );
}

fn refuse(values: &[&str], encode: impl Fn(&[u8], &mut Vec<u8>) -> Result<(), NotOfType>) {
    for value in values {
        assert_eq!(encode(value.as_bytes(), &mut Vec::new()), Err(NotOfType), "{value:?}");
    }
}

/// Up to `most` of `parts`, joined.
fn joined(rng: &mut Rng, parts: &[&str], most: usize) -> String {
    (0..rng.usize(..=most)).map(|_| parts[rng.usize(..parts.len())]).collect()
}

fn sample<T>(mut make: impl FnMut(&mut Rng) -> T) -> Vec<T> {
    let mut rng = Rng::with_seed(7);
    (0..600).map(|_| make(&mut rng)).collect()
}

#[test]
fn arbitrary_bytes_give_a_key_or_leave_nothing() {
    let collation = collate::IcuCollation::new("en").unwrap();
    let binaries: Vec<_> =
        BinaryType::NAMES.iter().map(|n| BinaryType::from_name(n).unwrap()).collect();
    let likely = b"0000123456789..,,--+eE()$% :/[]Kf";
    let mut rng = Rng::with_seed(3);
    for _ in 0..100_000 {
        let length = rng.usize(..24) >> rng.u8(..3);
        let byte =
            |_| if rng.u8(..8) == 0 { rng.u8(..) } else { likely[rng.usize(..likely.len())] };
        let value: Vec<u8> = (0..length).map(byte).collect();
        let attempt = |encode: &dyn Fn(&mut Vec<u8>) -> Result<(), NotOfType>| {
            let mut key = Vec::new();
            assert_eq!(encode(&mut key).is_err(), key.is_empty(), "{value:?}");
            key.first().copied()
        };
        let firsts = [
            attempt(&|out| number::encode(&value, ENGLISH, out)),
            attempt(&|out| size::encode(&value, ENGLISH, out)),
            attempt(&|out| month::encode(&value, out)),
            attempt(&|out| ip::encode(&value, out)),
        ];
        assert!(!firsts.contains(&Some(0)) && !firsts.contains(&Some(0xFF)), "{value:?}");
        attempt(&|out| binaries[value.len() % binaries.len()].encode(&value, out));
        attempt(&|out| {
            text::encode_nocase(&value, out);
            version::encode(&value, out);
            collation.encode(&value, out);
            Ok(())
        });
    }
}
