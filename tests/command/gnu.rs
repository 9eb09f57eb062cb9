//! Random options and data give GNU sort's bytes and exit status.
//!
//! `SORTFS_CASES` sets the number of cases. Each has its own seed, which a failure names.

use fastrand::Rng;

use crate::generate::{self, Case};
use crate::{Place, feed, text};

fn cases() -> u64 {
    std::env::var("SORTFS_CASES").map_or(400, |count| count.parse().unwrap())
}

/// Runs both programs, checks that they agree, and returns the output if they succeed.
fn compare(place: &Place, seed: u64, case: &Case, more: &[&str]) -> Option<Vec<u8>> {
    let [ours, gnu] = [place.sortfs(), place.command("sort")].map(|mut command| {
        command.env("SORTFS_TEST_SMALL_BUDGETS", "1");
        feed(command.args(&case.options).args(more), &case.input)
    });
    let context = format!("seed {seed}, {:?} {more:?}", case.options);
    let complaint = String::from_utf8_lossy(&ours.stderr);
    assert_eq!(ours.status.code(), gnu.status.code(), "{context}: {complaint}");
    if ours.stdout != gnu.stdout {
        let same = ours.stdout.iter().zip(&gnu.stdout).take_while(|(a, b)| a == b).count();
        let [ours, gnu] = [&ours.stdout, &gnu.stdout]
            .map(|bytes| bytes[same.saturating_sub(40)..bytes.len().min(same + 80)].escape_ascii());
        panic!("{context}: at byte {same}\n ours: {ours}\n  GNU: {gnu}");
    }
    if ours.status.code() == Some(1) {
        assert_eq!(
            ours.stderr.strip_prefix(b"sortfs"),
            gnu.stderr.strip_prefix(b"sort"),
            "{context}"
        );
    }
    ours.status.success().then_some(ours.stdout)
}

#[test]
fn the_oracle_is_gnu_sort() {
    let version = Place::with(&[]).command("sort").arg("--version").output().unwrap();
    assert!(text(&version.stdout).contains("GNU coreutils"), "these tests need GNU sort in PATH");
}

#[test]
fn random_sorts_agree() {
    let place = Place::with(&[]);
    let sorted = (0..cases()).filter_map(|seed| {
        let mut rng = Rng::with_seed(seed);
        let lines = rng.usize(..400) >> rng.u8(..4);
        compare(&place, seed, &generate::case(&mut rng, lines), &[])
    });
    assert!(sorted.count() as u64 >= cases() * 9 / 10, "too many cases have invalid options");
}

#[test]
fn random_sorts_agree_when_they_spill() {
    let place = Place::with(&[]);
    let mut sorted = 0;
    for seed in 0..cases().div_ceil(200) {
        let mut case = generate::case(&mut Rng::with_seed(seed), 200_000);
        case.input = case.input.repeat((20 << 20) / case.input.len() + 1);
        sorted += usize::from(compare(&place, seed, &case, &["-S", "16M"]).is_some());
    }
    assert!(sorted > 0, "every case has invalid options");
    assert_eq!(place.names(), [""; 0]);
}

#[test]
fn keys_of_one_word_agree_in_one_pass_and_two() {
    let place = Place::with(&[]);
    let orders = ["-n", "-nr", "-ns", "-nu", "-r"];
    for (seed, digits) in (0..).zip([2, 12, 7, 14, 7, 17, 12, 3, 16, 7]) {
        let mut rng = Rng::with_seed(seed);
        let order = orders[seed as usize % orders.len()];
        let line = |_| match rng.i64(-(10i64.pow(digits))..10i64.pow(digits)) {
            _ if order == "-r" => (0..7).map(|_| rng.alphanumeric()).chain(['\n']).collect(),
            value if rng.u32(..30_000) == 0 => format!("{value:+03}.50\n"),
            value => format!("{}\n", value >> rng.u8(..40).saturating_sub(20)),
        };
        let input = (0..150_000).map(line).collect::<String>().into();
        let memory = if seed < 5 { "2M" } else { "256M" };
        compare(&place, seed, &Case { options: vec![order.into()], input }, &["-S", memory])
            .unwrap();
    }
}

#[test]
fn lines_near_the_limit_agree_through_many_passes() {
    let mut rng = Rng::with_seed(0);
    let line = |n| format!("{}{n}\n", "x".repeat([10, 700_000, 1_900_000][rng.usize(..3)]));
    let input = (0..30).map(line).collect::<String>().into();
    compare(&Place::with(&[]), 0, &Case { options: Vec::new(), input }, &["-S", "16M"]).unwrap();
}

#[test]
fn old_keys_and_values_that_are_cut_short_agree() {
    let place = Place::with(&[("+1x", "a file\n"), ("+2", "another\n")]);
    let mut rng = Rng::with_seed(0);
    let input = generate::case(&mut rng, 200).input;
    let position = |rng: &mut Rng| {
        let character = ["", "", ".0", ".1", ".3"][rng.usize(..5)];
        format!("{}{character}{}", rng.u8(..4), ["", "", "b", "r", "f"][rng.usize(..5)])
    };
    let random_keys = (0..40).map(|_| {
        format!("-s +{} -{} -k3 +{}", position(&mut rng), position(&mut rng), position(&mut rng))
    });
    let fixed = ["-t + +1n -2", "-k +2", "+1x -", "-- +2", "--sort=h", "--so num", "--key +2 -rt="];
    for options in random_keys.chain(fixed.map(String::from)) {
        let case =
            Case { options: options.split(' ').map(Into::into).collect(), input: input.clone() };
        assert!(compare(&place, 0, &case, &[]).is_some(), "{options}");
    }
    for options in ["--check=q", "--check=s", "--ch=d", "+1 -2x"] {
        let case =
            Case { options: options.split(' ').map(Into::into).collect(), input: b"b\na\n".into() };
        assert!(compare(&place, 0, &case, &[]).is_none(), "{options}");
    }
}

#[test]
fn sizes_go_up_to_quetta() {
    let sizes = "-1Q\n-1R\n-1Y\n0Q\n9\n9Y\n1R\n2R\n1Q\n";
    let reversed: String = sizes.split_inclusive('\n').rev().collect();
    assert_eq!(Place::with(&[]).sorted("-h", &reversed), sizes);
}

#[test]
fn random_sorts_underline_the_same_keys() {
    let place = Place::with(&[]);
    let sorted = (0..cases() / 4).filter_map(|seed| {
        compare(&place, seed, &generate::case(&mut Rng::with_seed(seed), 40), &["--debug"])
    });
    assert!(sorted.count() as u64 >= cases() / 5, "too many cases have invalid options");
}

#[test]
fn random_checks_and_merges_agree() {
    let place = Place::with(&[]);
    let mut valid = 0;
    for seed in 0..cases() / 8 {
        let mut rng = Rng::with_seed(seed);
        let lines = if seed % 16 == 0 { 20_000 } else { 40 };
        let case = generate::case(&mut rng, lines);
        let Some(sorted) = compare(&place, seed, &case, &[]) else { continue };
        valid += 1;
        place.write("sorted", sorted);
        place.write("other", generate::case(&mut rng, lines).input);
        for more in [
            &["-c"][..],
            &["-c", "sorted"],
            &["-m", "sorted", "other", "-", "sorted"],
            &["other", "-"],
        ] {
            compare(&place, seed, &case, more);
        }
    }
    assert!(valid >= cases() / 10, "too many cases have invalid options");
}
