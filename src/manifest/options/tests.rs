use super::*;
use crate::record::{GnuCodec, KeyLocation};

fn key(options: &str, line: &str) -> Vec<u8> {
    let line = format!("{line}\n");
    let mut key = Vec::new();
    let codec = GnuCodec::shared(&parse(options).unwrap());
    codec.append_keys(line.as_bytes(), &[line.len() as u32], &mut key, &mut [0]).unwrap();
    key
}

#[test]
fn spellings_of_one_ordering_agree() {
    for (one, other) in [
        ("-t, -k2,2 -k3,3nr -u", "--field-separator , --key=2,2 -uk 3nr,3"),
        ("-n -n -r", "--sort=numeric --rev"),
        ("-nk2", "-k2n"),
        ("-t=", "-t '='"),
        ("-rt=", "-r --field-separator=="),
        ("-t -", "-t-"),
        ("-t ' '", r"-t\ "),
        ("-di", "-d"),
    ] {
        assert_eq!(parse(one).unwrap(), parse(other).unwrap(), "{one}");
    }
}

#[test]
fn a_mistake_is_named_in_one_line() {
    for (options, words) in [
        ("-k0", "counted from 1"),
        ("-k1.0", "counted from 1"),
        ("-k1,", "field number is missing"),
        ("-k1.", "must follow the dot"),
        ("-k2x", "'x'"),
        ("-k1,2,3", "','"),
        ("-k", "--key"),
        ("-ng", "-g and -n"),
        ("-k1dn", "-n and -d"),
        ("-t ab", "one byte"),
        ("-t ''", "one byte"),
        (r"-t '\t'", "a tab itself"),
        ("-t, -t:", "twice"),
        ("-t '", "quote"),
        ("--revrese", "--reverse"),
        ("-o out", "not an ordering option"),
        ("--sort=size", "human-numeric"),
        (&"-k1 ".repeat(65), "limit is 64"),
    ] {
        let message = parse(options).unwrap_err();
        assert!(message.contains(words) && !message.contains('\n'), "{options}: {message}");
    }
}

#[test]
fn whole_lines_are_their_own_keys() {
    for options in ["", "-u", "-s -z -t,"] {
        let place = GnuCodec::shared(&parse(options).unwrap()).key_location();
        assert_eq!(place, KeyLocation::Inside { skip: 0, trim: 1 });
    }
}

#[test]
fn a_canonical_number_does_not_carry_its_line() {
    assert_eq!(key("-n", "-999999999999").len(), 8);
    assert_eq!(key("-nr", "1234567890.56").len(), 8);
    let spellings = [" 7", "07", "7", "7 up", "7.0"];
    assert!(spellings.map(|line| key("-n", line)).is_sorted_by(|a, b| a < b));
    assert!(spellings.map(|line| key("-nr", line)).is_sorted_by(|a, b| a > b));
}

#[test]
fn general_numbers_follow_words_and_nans() {
    let lines =
        ["x", "nan", "-NaN", "-inf", "-1e4000", "0", "1e-4950", "0x10", "17", "1e4932", "inf"];
    assert!(lines.map(|line| key("-gs", line)).is_sorted_by(|a, b| a < b));
    assert_eq!(key("-gs", "1e99999999999999999999"), key("-gs", "inf"));
    assert_eq!(key("-gs", "-1e-5000"), key("-gs", "0"));
}

#[test]
fn a_digit_far_to_the_right_breaks_a_tie_in_rounding() {
    let halfway = format!("{}.{}", (1_u128 << 64) + 1, "0".repeat(20_000));
    assert_eq!(key("-gs", &halfway), key("-gs", "0x1p64"));
    assert_eq!(key("-gs", &format!("{halfway}1")), key("-gs", "0x10000000000000002"));
}

#[test]
fn orderings_that_differ_have_different_identities() {
    let all = [
        "", "-z", "-r", "-n", "-nr", "-k1nr", "-ns", "-k2", "-k2b", "-k2,2", "-k2.2", "-t, -k2",
        "-f", "-d", "-i", "-R",
    ];
    let identity = |options| GnuCodec::shared(&parse(options).unwrap()).identity().to_owned();
    assert_eq!(std::collections::BTreeSet::from(all.map(identity)).len(), all.len());
    assert_eq!(identity("-t, -k2,3.1nr"), "gnu/1 end=10 separator=44 key=1.0-,2.1-:n--r last=l-");
}

#[test]
fn arbitrary_options_and_lines_never_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    let parts = [
        "-k",
        " -k1",
        " -k2",
        "99999999999999999999999",
        ",",
        ".",
        "1",
        "n",
        "g",
        "h",
        "V",
        "M",
        "R",
        "b",
        "f",
        "é",
        " -t",
        "'",
    ];
    let mut accepted = 0;
    for _ in 0..5_000 {
        let options: String =
            (0..rng.usize(..6)).map(|_| parts[rng.usize(..parts.len())]).collect();
        let Ok(ordering) = parse(&options) else { continue };
        let byte = |_| if rng.bool() { rng.u8(..) } else { b"0123456789.-exp \n"[rng.usize(..17)] };
        let data: Vec<u8> = (0..2_000).map(byte).collect();
        let (codec, mut ends) = (GnuCodec::shared(&ordering), vec![0; data.len()]);
        let count = codec.frame(&data, &mut ends);
        assert_eq!(ends[count - 1] as usize, codec.whole_records_len(&data));
        codec.append_keys(&data, &ends[..count], &mut Vec::new(), &mut vec![0; count]).unwrap();
        accepted += 1;
    }
    assert!(accepted > 500);
}
