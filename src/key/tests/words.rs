use icu_collator::Collator;

use super::*;

#[test]
fn text_compares_as_its_bytes_in_both_directions() {
    let values = sample(|rng| {
        "aaaaaaaaaaaaaaaaaa"[..rng.usize(..18)].to_owned()
            + &joined(rng, &["\0", "\x01", "\x02", "a", "ÿ"], 4)
    });
    agree(&values, |value, out| text::encode(value.as_bytes(), out), Ord::cmp);
    let descending = |value: &String, out: &mut Vec<u8>| {
        let start = out.len();
        text::encode(value.as_bytes(), out);
        invert(&mut out[start..]);
    };
    agree(&values, descending, |a, b| b.cmp(a));
}

#[test]
fn nocase_compares_as_folded_text() {
    let folds = [
        ("A", "a"),
        ("a", "a"),
        ("_", "_"),
        ("S", "s"),
        ("ß", "ss"),
        ("ẞ", "ss"),
        ("É", "é"),
        ("é", "é"),
        ("Σ", "σ"),
        ("ς", "σ"),
        ("I", "i"),
        ("ı", "ı"),
        ("\u{212A}", "k"),
        ("k", "k"),
        ("\0", "\0"),
    ];
    let values = sample(|rng| -> (String, String) {
        (0..rng.usize(..4)).map(|_| folds[rng.usize(..folds.len())]).unzip()
    });
    agree(&values, |v, out| text::encode_nocase(v.0.as_bytes(), out), |a, b| a.1.cmp(&b.1));
}

#[test]
fn versions_compare_as_lists_of_numbers() {
    let number = |rng: &mut Rng| rng.u128(..) >> [127, 126, 119, 64, 0][rng.usize(..5)];
    let values = sample(|rng| (0..rng.usize(1..4)).map(|_| number(rng)).collect::<Vec<_>>());
    let encode = |parts: &Vec<u128>, out: &mut Vec<u8>| {
        let parts: Vec<_> = parts.iter().map(u128::to_string).collect();
        version::encode(format!("v{}", parts.join(".")).as_bytes(), out);
    };
    agree(&values, encode, Ord::cmp);
    let names: &[&[&str]] = &[
        &[""],
        &["."],
        &[".a"],
        &["1.0~rc1"],
        &["1.0", "1.00"],
        &["1.0.tar.gz"],
        &["1.0a"],
        &["1.0.1"],
    ];
    ascend(names, |value, out| {
        version::encode(value, out);
        Ok(())
    });
}

#[test]
fn months_follow_the_calendar() {
    let months: &[&[&str]] = &[
        &["Jan", "JANUARY", "1", "01"],
        &["feb."],
        &["May"],
        &["Sep", "Sept."],
        &["December", "12"],
    ];
    ascend(months, month::encode);
    refuse(&["", "ma", "0", "13", "janitor"], month::encode);
}

#[test]
fn collation_keys_compare_as_the_collator_does() {
    let letters =
        ["a", "A", "ä", "a\u{308}", "å", "z", "c", "h", "ß", "s", " ", "-", "1", "\0", "中"];
    let values = sample(|rng| joined(rng, &letters, 4));
    for locale in ["en", "sv", "cs", "de-u-co-phonebk"] {
        let collation = collate::IcuCollation::new(locale).unwrap();
        let preferences = locale.parse::<icu_locale_core::Locale>().unwrap().into();
        let collator = Collator::try_new(preferences, Default::default()).unwrap();
        agree(
            &values[..300],
            |v, out| collation.encode(v.as_bytes(), out),
            |a, b| collator.compare(a, b),
        );
    }
}

#[test]
fn a_collation_is_known_by_its_locale_and_its_keys() {
    let identity = |locale| collate::IcuCollation::new(locale).unwrap().identity();
    assert_eq!(identity("sv_SE.UTF-8"), identity("sv-SE"));
    assert_ne!(identity("sv")[2..], identity("en")[2..]);
    assert!(collate::IcuCollation::new("Swedish, please").unwrap_err().contains("not a locale"));
}
