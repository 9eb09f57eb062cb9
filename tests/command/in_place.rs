//! `--in-place` on real filesystems, and under real signals.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::time::Instant;

use crate::{Place, shell, text};

const BY_KEY: &str = "--in-place -S 16M -s -k1,1n data";

/// Lines of 100 bytes with a thousand keys, and GNU sort's stable order of them.
fn place_with(lines: usize) -> (Place, String, Vec<u8>) {
    let place = Place::with(&[]);
    let mut random = fastrand::Rng::with_seed(1);
    let data: String = (0..lines).map(|at| format!("{:3} {at:95}\n", random.u32(..1000))).collect();
    place.write("data", &data);
    let sorted = shell(&place, "sort -s -k1,1n data");
    (place, data, sorted)
}

#[test]
fn the_file_keeps_its_inode_and_mode_and_a_link_to_it_stays_one() {
    let place = Place::with(&[("data", "b\nc\na")]);
    fs::set_permissions(place.path("data"), Permissions::from_mode(0o640)).unwrap();
    symlink("data", place.path("link")).unwrap();
    let identity = || fs::metadata(place.path("link")).map(|file| (file.ino(), file.mode()));
    let before = identity().unwrap();
    assert_eq!(place.sorted("--in-place -r link", ""), "");
    assert_eq!((&*place.read("data"), identity().unwrap()), ("c\nb\na\n", before));
    assert_eq!(place.names(), ["data", "link"]);
}

#[test]
fn it_takes_one_regular_file_and_no_other_mode() {
    let place = Place::with(&[("a", "b\na\n")]);
    for arguments in ["--in-place", "--in-place -", "--in-place a a"] {
        place.refuses(arguments, "", &["one file"]);
    }
    place.refuses("--in-place /dev/null", "", &["regular file"]);
    for other in ["-o b", "-m", "-c", "-C", "--check"] {
        place.refuses(&format!("--in-place {other} a"), "", &["cannot be used with"]);
    }
}

/// The disk also holds the temporary directory, and the process may open 16 files.
#[test]
fn a_file_sorts_with_under_a_fifth_of_its_size_free_and_within_the_budget() {
    let (place, data, sorted) = place_with(1_700_000);
    let script = format!(
        r#"mkdir disk && mount -t tmpfs -o size={} none disk && cp data disk && cd disk &&
        (ulimit -n 16 && TMPDIR=$PWD exec time -f %M -o ../peak "$0" sort {BY_KEY}) &&
        ls -A && cat data >../data"#,
        data.len() + (32 << 20)
    );
    let mut command = place.command("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-c", &script, env!("CARGO_BIN_EXE_sortfs")]);
    let output = command.output().unwrap();
    assert_eq!((text(&output.stderr), text(&output.stdout)), ("", "data\n"));
    assert!(data.len() > 5 * (32 << 20) && place.read("data").as_bytes() == sorted);
    let peak: u64 = place.read("peak").trim().parse().unwrap();
    println!("peak resident memory: {peak} KiB");
    assert!(peak <= (16 + 32) << 10);
}

/// A limit on the size of files stops the sort partway through its output.
#[test]
fn the_command_in_the_note_resumes_even_a_shuffle() {
    let (place, data, _) = place_with(60_000);
    fs::rename(place.path("data"), place.path("it's $data")).unwrap();
    let script =
        r#"ulimit -c 0 && ulimit -f 9000 && exec "$0" sort --in-place -S 16M -R -k1,1 "$1""#;
    let arguments = ["-c", script, env!("CARGO_BIN_EXE_sortfs"), "it's $data"];
    let stopped = place.command("sh").args(arguments).status().unwrap();
    assert_eq!(stopped.signal(), Some(libc::SIGXFSZ));
    let note = place.read("it's $data.sortfs-unfinished.txt");
    let command = note.lines().find(|line| line.starts_with("    cd ")).unwrap();
    let output = place.command("sh").args(["-c", command]).current_dir("/").output().unwrap();
    assert!(output.status.success() && text(&output.stderr).contains("resuming"), "{output:?}");
    assert_eq!(place.names(), ["it's $data"]);
    let shuffled = place.read("it's $data");
    let [mut before, mut after] = [&data, &shuffled].map(|all| all.lines().collect::<Vec<_>>());
    let key = |line: &str| line.trim_start().split(' ').next().map(str::to_owned);
    assert_eq!(after.chunk_by(|one, other| key(one) == key(other)).count(), 1000);
    before.sort_unstable();
    after.sort_unstable();
    assert!(before == after);
}

/// `SORTFS_KILLS` sets the number of kills. A sort is killed again and again until it is done.
#[test]
fn kills_at_random_moments_lose_nothing() {
    let wanted: u32 = std::env::var("SORTFS_KILLS").map_or(10, |count| count.parse().unwrap());
    let (place, data, sorted) = place_with(80_000);
    let start = Instant::now();
    place.sorted(BY_KEY, "");
    let whole = start.elapsed();
    let mut random = fastrand::Rng::with_seed(2);
    let mut kills = 0;
    let mut unfinished = 0;
    let mut sorts = 0;
    let note = place.path("data.sortfs-unfinished.txt");
    while kills < wanted {
        place.write("data", &data);
        loop {
            let mut command = place.sortfs();
            let mut child = command.args(BY_KEY.split(' ')).stderr(Stdio::piped()).spawn().unwrap();
            if kills < wanted {
                // The first kill is sure to land mid-work. The others land anywhere.
                while kills == 0 && !note.exists() && child.try_wait().unwrap().is_none() {
                    std::thread::yield_now();
                }
                let share = if kills == 0 { 0.0 } else { random.f64() * 0.8 };
                std::thread::sleep(whole.mul_f64(share));
                child.kill().unwrap();
            }
            let output = child.wait_with_output().unwrap();
            if output.status.success() {
                break;
            }
            assert_eq!(output.status.signal(), Some(libc::SIGKILL), "{}", text(&output.stderr));
            kills += 1;
            unfinished += u32::from(note.exists());
        }
        sorts += 1;
        assert!(place.read("data").as_bytes() == sorted, "after {kills} kills");
        assert_eq!(place.names(), ["data"]);
    }
    println!("{kills} kills in {sorts} sorts, {unfinished} of them with the sort under way");
    assert!(unfinished > 0);
}
