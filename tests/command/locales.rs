//! Sorts in a locale of the C library give the bytes that GNU sort gives in that locale.
//!
//! A machine has few locales installed, so the tests compile their own, and name them by `LOCPATH`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::Mutex;

use fastrand::Rng;

use crate::{Place, feed, generate, text};

/// Letters with accents, composed and not, contractions, digits, punctuation, other scripts, bytes
/// that are not UTF-8, and NUL.
#[rustfmt::skip]
const PIECES: &[&[u8]] = &[
    b"a", b"A", b"b", b"c", b"h", b"H", b"e", b"l", b"o", b"s", b"v", b"w", b"z", b"1", b"2", b"0",
    b"-", b".", b",", b"_", b"'", b" ", b"\t", b"/", b"$", b"\x01", b"\r", b"\0", b"\xE4", b"\xC3",
    "ä".as_bytes(), "å".as_bytes(), "Ö".as_bytes(), "é".as_bytes(), "è".as_bytes(), "ô".as_bytes(),
    "ß".as_bytes(), "æ".as_bytes(), "č".as_bytes(), "·".as_bytes(), "\u{301}".as_bytes(),
    "\u{308}".as_bytes(), "\u{306}".as_bytes(), "и".as_bytes(), "й".as_bytes(), "中".as_bytes(),
    "한".as_bytes(), "ﷺ".as_bytes(), "½".as_bytes(), "😀".as_bytes(), "\u{10FFFD}".as_bytes(),
];

/// Compiles `locale` unless an earlier run has, and returns the directory for `LOCPATH`.
fn compiled(locale: &str) -> PathBuf {
    static COMPILING: Mutex<()> = Mutex::new(());
    let _one_at_a_time = COMPILING.lock();
    // Compiled locales suit one version of the C library.
    let version = Command::new("getconf").arg("GNU_LIBC_VERSION").output().unwrap().stdout;
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join(text(&version).trim());
    if !directory.join(locale).exists() {
        fs::create_dir_all(&directory).unwrap();
        let draft = tempfile::tempdir_in(&directory).unwrap();
        let (source, charmap) = locale.split_once('.').unwrap();
        let mut localedef = Command::new("localedef");
        localedef.args(["-i", source, "-f", charmap]).arg(draft.path().join(locale));
        assert!(localedef.status().unwrap().success(), "{locale} cannot be compiled");
        fs::rename(draft.path().join(locale), directory.join(locale)).unwrap();
    }
    directory
}

/// Checks that sortfs with `our_options` writes what GNU sort does with `gnu_options` in `locale`,
/// and returns the output.
#[track_caller]
fn agree(
    place: &Place,
    locale: &str,
    our_options: &[impl AsRef<std::ffi::OsStr> + std::fmt::Debug],
    gnu_options: &[impl AsRef<std::ffi::OsStr>],
    input: &[u8],
) -> Output {
    let locales = compiled(locale);
    let mut ours = place.sortfs();
    ours.env("LOCPATH", &locales).env("SORTFS_TEST_SMALL_BUDGETS", "1");
    let ours = feed(ours.args(["--locale", locale]).args(our_options), input);
    let mut gnu = place.command("sort");
    let gnu = feed(gnu.env("LOCPATH", &locales).env("LC_ALL", locale).args(gnu_options), input);
    let context = format!("{locale} {our_options:?}: {}", String::from_utf8_lossy(&ours.stderr));
    assert_eq!(ours.status.code(), gnu.status.code(), "{context}");
    let [our_lines, gnu_lines] = [&ours, &gnu].map(|it| it.stdout.split(|&byte| byte == b'\n'));
    if let Some((ours, gnu)) = our_lines.zip(gnu_lines).find(|(ours, gnu)| ours != gnu) {
        panic!("{context}\n ours: {}\n  GNU: {}", ours.escape_ascii(), gnu.escape_ascii());
    }
    assert_eq!(ours.stdout.len(), gnu.stdout.len(), "{context}");
    ours
}

/// The output of a sort that must agree with GNU sort's, and succeed.
#[track_caller]
fn sorted_alike(place: &Place, locale: &str, options: &str, input: &[u8]) -> Vec<u8> {
    let options: Vec<_> = options.split_whitespace().collect();
    let output = agree(place, locale, &options, &options, input);
    assert!(output.status.success(), "{options:?}");
    output.stdout
}

/// Lines of a few of `pieces` each. The lines of a batch draw on only a few pieces, so that many
/// tie at the first levels.
fn random_lines(rng: &mut Rng, pieces: &[&[u8]], batches: usize) -> Vec<u8> {
    let mut lines = Vec::new();
    for _ in 0..batches {
        let few: Vec<_> = (0..4).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        for _ in 0..100 {
            let line = (0..rng.usize(..7)).flat_map(|_| few[rng.usize(..few.len())]);
            lines.extend(line.chain(b"\n"));
        }
    }
    lines
}

#[test]
fn word_lists_agree_when_they_spill() {
    let place = Place::with(&[]);
    for (list, locale) in [
        ("american-english-insane", "en_US.UTF-8"),
        ("ngerman", "de_DE.UTF-8"),
        ("swedish", "sv_SE.UTF-8"),
        ("swedish", "sv_SE.ISO-8859-1"),
    ] {
        let mut words = fs::read(Path::new("/usr/share/dict").join(list)).unwrap();
        if locale.ends_with("UTF-8") && str::from_utf8(&words).is_err() {
            words = words.iter().map(|&latin1| char::from(latin1)).collect::<String>().into();
        }
        // Neighbours in a list are the words that differ at the later levels, so they stay together.
        let words: Vec<_> = words.split_inclusive(|&byte| byte == b'\n').collect();
        let stretches = words.chunks(200).step_by(words.len() / 100_000);
        let mut sample: Vec<_> = stretches.flatten().copied().collect();
        Rng::with_seed(0).shuffle(&mut sample);
        let input = sample.concat();
        let output = agree(&place, locale, &["-S", "2M"], &["-S", "64M"], &input).stdout;
        sample.sort();
        assert!(output.len() == input.len() && output != sample.concat(), "{locale} has no effect");
    }
}

#[test]
fn text_with_punctuation_agrees() {
    let place = Place::with(&[]);
    // Canadian French compares accents from the end, and Czech takes "ch" for one letter.
    for locale in ["en_US.UTF-8", "sv_SE.UTF-8", "fr_CA.UTF-8", "cs_CZ.UTF-8", "sv_SE.ISO-8859-1"] {
        let input = random_lines(&mut Rng::with_seed(1), PIECES, 200);
        for options in ["", "-ru", "-f -k2 -k1,1d"] {
            sorted_alike(&place, locale, options, &input);
        }
    }
    let long_lines = ["", "a", "A", "é", "-"].map(|end| format!("{}{end}\n", "x1".repeat(20_000)));
    sorted_alike(&place, "en_US.UTF-8", "", long_lines.concat().as_bytes());
}

#[test]
fn the_order_is_that_of_strcoll_where_strxfrm_and_icu_give_others() {
    let place = Place::with(&[("icu.toml", "keys = [{ type = 'collate', locale = 'en' }]")]);
    let input = "1-2b\n12b\nab-z\nabc\n";
    let in_order = sorted_alike(&place, "en_US.UTF-8", "", input.as_bytes());
    assert_eq!(text(&in_order), "12b\n1-2b\nabc\nab-z\n");
    assert_eq!(place.sorted("--manifest icu.toml", input), input);

    let by_strxfrm = "use POSIX; print sort { strxfrm($a) cmp strxfrm($b) } <STDIN>";
    let mut perl = place.command("perl");
    perl.env("LOCPATH", compiled("en_US.UTF-8")).env("LC_ALL", "en_US.UTF-8");
    let by_strxfrm = feed(perl.args(["-e", by_strxfrm]), input.as_bytes()).stdout;
    assert_eq!(text(&by_strxfrm), "1-2b\n12b\nabc\nab-z\n");
}

#[test]
fn numbers_and_months_are_read_as_the_locale_writes_them() {
    let place = Place::with(&[]);
    let numbers: &[&[u8]] = &[b"0", b"1", b"25", b"300", b",", b".", b"-", b" ", b"K", b"M", b"e"];
    let months = "Mai\nmär\nMÄR\nMay\nokt\n Dez\ndec\nmaj\nJan\nx\n\nOct\n".as_bytes();
    for locale in ["en_US.UTF-8", "de_DE.UTF-8", "sv_SE.UTF-8"] {
        let input = random_lines(&mut Rng::with_seed(2), numbers, 60);
        for options in ["-n", "-ns", "-hs", "-gs", "-k2,2nr -k1,1h"] {
            sorted_alike(&place, locale, options, &input);
        }
        sorted_alike(&place, locale, "-M", months);
    }
}

#[test]
fn random_options_agree() {
    let place = Place::with(&[]);
    let mut valid = 0;
    for seed in 0..40 {
        let locale = ["en_US.UTF-8", "de_DE.UTF-8", "sv_SE.ISO-8859-1"][seed as usize % 3];
        let case = generate::case(&mut Rng::with_seed(seed), 200);
        let output = agree(&place, locale, &case.options, &case.options, &case.input);
        valid += usize::from(output.status.success());
    }
    assert!(valid > 30, "too many cases have invalid options");
}

#[test]
fn checks_merges_and_sorts_in_place_follow_the_locale() {
    let place = Place::with(&[("one", "alpha\nBravo\n"), ("two", "Alpha\ncharlie\n")]);
    sorted_alike(&place, "en_US.UTF-8", "-c one", b"");
    let merged = sorted_alike(&place, "en_US.UTF-8", "-m one two", b"");
    assert_eq!(text(&merged), "alpha\nAlpha\nBravo\ncharlie\n");
    place.write("both", "charlie\nAlpha\nBravo\nalpha\n");
    agree(&place, "en_US.UTF-8", &["--in-place", "both"], &["-c", "one"], b"");
    assert_eq!(place.read("both"), text(&merged));
}

#[test]
fn a_manifest_collates_lines_keys_and_columns() {
    let sorted = |name: &str, settings: &str, input: &[u8]| {
        let place = Place::with(&[("m.toml", &format!("locale = 'sv_SE.UTF-8'\n{settings}"))]);
        place.write(name, input);
        let mut command = place.sortfs();
        command.env("LOCPATH", compiled("sv_SE.UTF-8")).args(["--manifest", "m.toml", name]);
        let output = feed(&mut command, b"");
        assert!(output.status.success(), "{}", text(&output.stderr));
        output.stdout
    };
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    assert_eq!(text(&sorted("a", "", "ö\nZ\nå\na".as_bytes())), "a\nZ\nå\nö\n");
    assert_eq!(
        text(&sorted("a", "", "\u{FEFF}å\r\nZ\r\na\r\n".as_bytes())),
        "\u{FEFF}a\r\nZ\r\nå\r\n"
    );
    assert_eq!(sorted("a", "", &utf16("\u{FEFF}å\nZ\na\n")), utf16("\u{FEFF}a\nZ\nå\n"));
    assert_eq!(
        text(&sorted("a", "options = '-k2r'", "1 a\n2 å\n3 Z\n".as_bytes())),
        "2 å\n3 Z\n1 a\n"
    );
    let table = "n,m\nå,1\n,2\nZ,3\nA,4\na,5\n".as_bytes();
    for (settings, rows) in [
        ("", "a,5\nA,4\nZ,3\nå,1\n,2\n"),
        ("keys = ['n:desc']", "å,1\nZ,3\nA,4\na,5\n,2\n"),
        ("keys = ['n:nocase']\nnulls = 'first'", ",2\nA,4\na,5\nZ,3\nå,1\n"),
    ] {
        assert_eq!(text(&sorted("a.csv", settings, table)), format!("n,m\n{rows}"), "{settings}");
    }
}

#[test]
fn a_locale_that_cannot_serve_is_refused() {
    let place = Place::with(&[("m.toml", "\nlocale = 'xx_YY'"), ("keys.toml", "keys = ['1']")]);
    place.refuses("--locale xx_YY", "a\n", &["xx_YY", "not installed", "locale -a"]);
    place.refuses("--manifest m.toml", "a\n", &["line 2", "xx_YY", "not installed"]);
    assert_eq!(place.sorted("--locale C.UTF-8", "a\nB\n"), "B\na\n");

    let mut command = place.sortfs();
    command.env("LOCPATH", compiled("sv_SE.ISO-8859-1"));
    let output = feed(command.args(["--locale=sv_SE.ISO-8859-1", "--manifest=keys.toml"]), b"a\n");
    assert!(output.status.code() == Some(2) && text(&output.stderr).contains("not for UTF-8"));
}

#[test]
fn a_link_named_sort_follows_the_environment_as_gnu_sort_does() {
    let place = Place::with(&[]);
    std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_sortfs"), place.path("sort")).unwrap();
    compiled("de_DE.UTF-8");
    let mut outputs = Vec::new();
    for environment in [
        "",
        "LANG=en_US.UTF-8",
        "LANG=de_DE.UTF-8",
        "LANG=en_US.UTF-8 LC_COLLATE=C",
        "LANG=C LC_COLLATE=en_US.UTF-8",
        "LANG=de_DE.UTF-8 LC_COLLATE=C LC_ALL=en_US.UTF-8",
        "LANG=en_US.UTF-8 LC_TIME=xx_YY",
    ] {
        let [ours, gnu] = [place.path("sort").to_str().unwrap(), "sort"].map(|program| {
            let mut command = place.command(program);
            command.env_remove("LC_ALL").env_remove("LANG").env("LOCPATH", compiled("en_US.UTF-8"));
            command.envs(environment.split_whitespace().filter_map(|pair| pair.split_once('=')));
            feed(command.arg("-n"), b"B\n1,500\na\n20\n1.600\n")
        });
        assert_eq!(text(&ours.stdout), text(&gnu.stdout), "{environment}");
        assert_eq!(text(&ours.stderr), "");
        outputs.push(ours.stdout);
    }
    outputs.sort();
    outputs.dedup();
    assert_eq!(outputs.len(), 5);
}

#[test]
fn sortfs_sort_keeps_byte_order_and_says_so_on_a_terminal() {
    let place = Place::with(&[("words", "a\nB\n")]);
    let on_terminal = |locale: &str, options: &str| {
        let mut script = place.command("script");
        script.env("LOCPATH", compiled("en_US.UTF-8")).env("LC_ALL", locale);
        script.env("SORTFS", env!("CARGO_BIN_EXE_sortfs")).env("SHELL", "/bin/sh");
        let line = format!("\"$SORTFS\" sort {options} words");
        String::from_utf8(feed(script.args(["-qec", &line, "/dev/null"]), b"").stdout).unwrap()
    };
    let screen = on_terminal("en_US.UTF-8", "");
    assert!(screen.ends_with("B\r\na\r\n") && screen.matches("--locale").count() == 1, "{screen}");
    assert_eq!(on_terminal("C.UTF-8", ""), "B\r\na\r\n");
    assert_eq!(on_terminal("en_US.UTF-8", "--locale C"), "B\r\na\r\n");

    let mut in_pipe = place.sortfs();
    in_pipe.env("LOCPATH", compiled("en_US.UTF-8")).env("LC_ALL", "en_US.UTF-8");
    let output = feed(&mut in_pipe, b"a\nB\n");
    assert_eq!([text(&output.stdout), text(&output.stderr)], ["B\na\n", ""]);
}
