//! Inputs, outputs, temporary files, signals and exit statuses.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use crate::{Place, feed, many_lines, shell, text};

#[test]
fn each_file_ends_its_own_last_line() {
    let place = Place::with(&[("a", "d\nb"), ("empty", ""), ("list", "a\0empty\0a")]);
    assert_eq!(place.sorted("a empty - a", "c"), "b\nb\nc\nd\nd\n");
    assert_eq!(place.sorted("--files0-from=list -u", ""), "b\nd\n");
    assert_eq!(place.sorted("--files0-from -", "a\0"), "b\nd\n");
    assert_eq!(place.sorted("empty", ""), "");
}

#[test]
fn nothing_is_guessed_without_a_manifest() {
    let place = Place::with(&[("a.csv", "\u{FEFF}name\r\nb\r\na")]);
    assert_eq!(place.sorted("a.csv", ""), "a\nb\r\n\u{FEFF}name\r\n");
}

#[test]
fn an_input_is_replaced_through_its_link_and_keeps_its_mode() {
    let place = Place::with(&[("a", "b\na\n"), ("b", "c\n")]);
    fs::set_permissions(place.path("a"), fs::Permissions::from_mode(0o640)).unwrap();
    symlink("a", place.path("link")).unwrap();
    assert_eq!(place.sorted("a -o link", ""), "");
    assert_eq!(place.sorted("-m -o a a b", ""), "");
    assert_eq!(place.read("a"), "a\nb\nc\n");
    assert_eq!(fs::metadata(place.path("a")).unwrap().permissions().mode() & 0o777, 0o640);
    assert!(place.path("link").is_symlink());
    assert_eq!(place.names(), ["a", "b", "link"]);
}

#[test]
fn an_output_loses_its_old_contents_only_to_a_sort_that_succeeds() {
    let place = Place::with(&[("out", "old and long\n"), ("m", "keys = ['1:number']")]);
    place.refuses("-o out missing", "", &["missing", "No such file"]);
    place.refuses("-o out --manifest m", "1\ntwo\n", &["two"]);
    assert_eq!(place.read("out"), "old and long\n");
    place.sorted("-o out", "b\na\n");
    assert_eq!(place.read("out"), "a\nb\n");
    place.sorted("-o out", "");
    assert_eq!(place.read("out"), "");
    assert_eq!(place.sorted("-o /dev/stdout", "b\na\n"), "a\nb\n");
}

#[test]
fn an_input_survives_an_output_that_cannot_be_written() {
    let lines = "b\na\n".repeat(10_000);
    let place = Place::with(&[("a", &lines)]);
    for script in ["", "trap '' XFSZ;"] {
        let script = format!("{script} ulimit -c 0; ulimit -f 8; exec \"$0\" sort -o a a");
        let run =
            feed(place.command("sh").args(["-c", &script, env!("CARGO_BIN_EXE_sortfs")]), b"");
        assert!(run.status.code() == Some(2) || run.status.signal() == Some(libc::SIGXFSZ));
        assert!(place.read("a") == lines);
        assert_eq!(place.names(), ["a"]);
    }
}

#[test]
fn a_signal_leaves_no_files_and_the_input_whole() {
    let place = Place::with(&[("a", "b\na\n")]);
    for signal in [libc::SIGTERM, libc::SIGKILL] {
        let mut command = place.sortfs();
        let mut child =
            command.args(["-S16M", "-o", "a", "a", "-"]).stdin(Stdio::piped()).spawn().unwrap();
        let mut input = child.stdin.take().unwrap();
        input.write_all(many_lines().as_bytes()).unwrap();
        let kill = format!("kill -{signal} {}", child.id());
        assert!(place.command("sh").args(["-c", &kill]).status().unwrap().success());
        assert_eq!(child.wait().unwrap().signal(), Some(signal));
        assert_eq!((place.names(), place.read("a")), (vec!["a".into()], "b\na\n".into()));
    }
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let place = Place::with(&[("a", &many_lines())]);
    let mut child =
        place.sortfs().arg("a").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.signal(), text(&output.stderr)), (Some(libc::SIGPIPE), ""));
}

#[test]
fn a_full_disk_is_an_error() {
    let place = Place::with(&[]);
    for mode in ["-s", "-m"] {
        let output =
            feed(place.sortfs().arg(mode).stdout(File::create("/dev/full").unwrap()), b"a\n");
        assert_eq!(output.status.code(), Some(2));
        assert!(text(&output.stderr).contains("standard output: No space"));
    }
}

#[test]
fn runs_go_to_the_directories_that_are_named() {
    let place = Place::with(&[]);
    let lines = many_lines();
    let mut expected: Vec<_> = lines.split_inclusive('\n').collect();
    expected.sort();
    ["one", "two"].iter().for_each(|name| fs::create_dir(place.path(name)).unwrap());
    assert!(place.sorted("-S 16384 -T one -T two --parallel=3", &lines) == expected.concat());
    ["one", "two"].iter().for_each(|name| fs::remove_dir(place.path(name)).unwrap());
    place.refuses("-S 16M -T gone", &lines, &["gone"]);
    assert_eq!(place.sorted("-T gone", "b\na\n"), "a\nb\n");
}

/// The runs have no names, so they are found among the open files of a sort that waits to write.
#[test]
fn every_directory_that_is_named_takes_runs() {
    let place = Place::with(&[("a", &many_lines())]);
    ["one", "two"].iter().for_each(|name| fs::create_dir(place.path(name)).unwrap());
    let mut command = place.sortfs();
    command.args(["-S16M", "-Tone", "-Ttwo", "a"]).stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    let descriptors = fs::read_dir(format!("/proc/{}/fd", child.id())).unwrap();
    let descriptors: Vec<_> = descriptors.map(|entry| entry.unwrap().path()).collect();
    for name in ["one", "two"] {
        let directory = place.path(name).canonicalize().unwrap();
        let has_runs = descriptors.iter().any(|descriptor| {
            let is_there = fs::read_link(descriptor).is_ok_and(|file| file.starts_with(&directory));
            is_there && fs::metadata(descriptor).unwrap().blocks() > 0
        });
        assert!(has_runs, "{name}");
    }
    child.kill().unwrap();
    child.wait().unwrap();
}

/// In a user namespace that maps nobody, not even root may read a file of mode 0.
#[test]
fn an_unreadable_input_fails_before_the_output_is_created() {
    let place = Place::with(&[("a", "a\n"), ("secret", "b\n")]);
    let script = r#"chmod 0 secret; unshare --user "$SORTFS" sort -o out a secret 2>&1 || echo $?"#;
    assert_eq!(
        text(&shell(&place, script)),
        "sortfs: secret: Permission denied (os error 13)\n2\n"
    );
    assert_eq!(place.names(), ["a", "secret"]);
}

/// Each input's next line is 1.9 MB long, so that holding one of each would take 57 MB.
#[test]
fn a_merge_of_long_lines_stays_within_the_budget() {
    let place = Place::with(&[]);
    let filler = "x".repeat(1_900_000);
    let short_lines: String = (0..20_000).map(|line| format!("{line:06} \n")).collect();
    for file in 10..40 {
        let first_lines = if file % 10 == 0 { &short_lines } else { "" };
        let before_long = format!("500000 {file}\n500000 {}\n", "y".repeat(200_000));
        let long = format!("500000 {file}{filler}\n6000{} {file}\n", file % 3);
        place.write(&format!("in{file}"), [first_lines, &before_long, &long].concat());
    }
    for options in ["-m -s -k1,1", "-m -u -k1,1"] {
        let ours = format!(r#"env time -f %M -o peak "$SORTFS" sort -S 16M {options} in* | cksum"#);
        assert_eq!(shell(&place, &ours), shell(&place, &format!("sort {options} in* | cksum")));
        let peak: u64 = place.read("peak").trim().parse().unwrap();
        assert!(peak <= (16 + 32) << 10, "{options}: {peak} KiB");
    }
    // With no short line before them, the long ones do not fit even while the inputs are opened.
    (10..40).for_each(|file| place.write(&format!("in{file}"), format!("{}{filler}\n", 50 - file)));
    let ours = r#"env time -f %M -o peak "$SORTFS" sort -S 16M -m in* | cksum"#;
    assert_eq!(shell(&place, ours), shell(&place, "sort -m in* | cksum"));
    assert!(place.read("peak").trim().parse::<u64>().unwrap() <= (16 + 32) << 10);
}

#[test]
fn a_check_reports_disorder_with_status_1() {
    let place = Place::with(&[]);
    for (arguments, message) in [
        ("-c", "sortfs: -:3: disorder: a\n"),
        ("--check -u", "sortfs: -:2: disorder: b\n"),
        ("-C", ""),
        ("--check=silent", ""),
    ] {
        let output = place.run(arguments, "b\nb\na");
        assert_eq!((output.status.code(), text(&output.stderr)), (Some(1), message));
    }
    assert_eq!(place.sorted("-cr", "b\nb\na"), "");
}

#[test]
fn more_files_are_merged_than_may_be_open() {
    let place = Place::with(&[]);
    (0..300).for_each(|file| place.write(&file.to_string(), format!("{file}\n{}\n", file + 300)));
    let script = "ulimit -n 64; exec \"$0\" sort -mn *";
    let output = feed(place.command("sh").args(["-c", script, env!("CARGO_BIN_EXE_sortfs")]), b"");
    assert!(output.status.success());
    assert_eq!(text(&output.stdout), (0..600).map(|n| format!("{n}\n")).collect::<String>());
}

#[test]
fn a_shuffle_keeps_equal_keys_together_and_repeats_with_its_source() {
    let place = Place::with(&[("seed", "sixteen bytes or more")]);
    let lines: String = (0..200).map(|line| format!("{}\n", line % 100)).collect();
    let shuffled = place.sorted("-R", &lines);
    assert!(shuffled.lines().collect::<Vec<_>>().chunks(2).all(|pair| pair[0] == pair[1]));
    assert_eq!(place.sorted("", &shuffled), place.sorted("", &lines));
    assert_ne!(shuffled, place.sorted("-R", &lines));
    let seeded = || place.sorted("-R --random-source=seed", &lines);
    assert_eq!(seeded(), seeded());
}

#[test]
fn options_that_tune_gnu_sort_are_accepted() {
    let tuning = "--batch-size=32 --compress-program=gzip -S 10% -S1M --parallel 100000";
    for arguments in [tuning, "-S 1b", "-S 0", "-m -S 10K"] {
        assert_eq!(Place::with(&[]).sorted(arguments, "a\nb\n"), "a\nb\n");
    }
    assert_eq!(Place::with(&[]).sorted(tuning, "b\na\n"), "a\nb\n");
}

#[test]
fn mistakes_are_explained_with_status_2() {
    let place = Place::with(&[("a", "a\n"), ("list", "a\0\0")]);
    for (arguments, words) in [
        ("-k0", "counted from 1"),
        ("-nM", "incompatible"),
        ("--revrese", "--reverse"),
        ("--sort=x", "human-numeric"),
        ("-S lots", "512M"),
        ("--parallel=0", "--parallel"),
        ("-c a a", "one file"),
        ("-c -o b", "--output"),
        ("-o b -o c", "two different"),
        ("-o no/such a", "no/such"),
        (".", "directory"),
        ("--files0-from=list", "name 2 is empty"),
        ("--files0-from=list a", "--files0-from"),
        ("-R --random-source=a", "16 bytes"),
    ] {
        place.refuses(arguments, "", &[words]);
    }
    for mode in ["-s", "-m", "-c"] {
        place.refuses(&format!("{mode} -S 16M"), &"x".repeat(3 << 20), &["line 1", "eighth"]);
    }
}
