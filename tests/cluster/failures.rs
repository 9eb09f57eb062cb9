//! Jobs that fail: each names its cause, names no output, and leaves a rerun nothing to trip over.

use std::process::Output;

use crate::data::{CSV, LINES};
use crate::{OWN, Place, SHARED, mpirun};

#[track_caller]
fn assert_fails(output: &Output, causes: &[&str]) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code().is_some_and(|code| code > 0), "{:?}: {message}", output.status);
    assert!(causes.iter().all(|cause| message.contains(cause)), "{message}");
}

/// The job fails for `causes`, says so once, and leaves nothing.
#[track_caller]
fn refuses(place: &Place, script: &str, causes: &[&str]) {
    let output = place.shell(script);
    assert_fails(&output, causes);
    assert_eq!(String::from_utf8_lossy(&output.stderr).matches("sortfs-cluster: rank").count(), 1);
    assert_eq!(place.outputs(), [""; 0]);
}

#[test]
fn bad_data_is_named_by_its_line_in_the_whole_file() {
    let place = Place::new(CSV.manifest);
    let good = CSV.file(1, 900_000);
    let line = good.iter().filter(|&&byte| byte == b'\n').count() + 2;
    let bad = [&good[..], b"\nseven,x\r\n1,y\r\n"].concat();
    place.write("in", &bad);
    refuses(&place, &mpirun(3, SHARED), &[&format!("in, line {line}:"), "seven", "rank 2"]);
    place.deal(&[&good, &bad, &good]);
    refuses(&place, &mpirun(3, OWN), &[&format!("in-1, line {line}:"), "seven"]);
    place.write("in", [&good[..], b"\n1,\"open"].concat());
    refuses(&place, &mpirun(3, SHARED), &[&format!("in, line {line}:"), "never closed"]);
}

#[test]
fn groups_beyond_plain_unique_are_refused() {
    let place = Place::new("count = true");
    place.write("in", "a\na\n");
    refuses(&place, &mpirun(2, SHARED), &["cannot do `count`"]);
}

#[test]
fn ranks_must_agree() {
    let place = Place::new("format = 'csv'\nkeys = ['key']");
    place.deal(&["key,text\nb,c\n", "key,other\na,b\n"]);
    refuses(&place, &mpirun(2, OWN), &["in-1", "headers differ"]);
    refuses(&place, &mpirun(3, OWN), &["rank 2", "in-2", "No such file"]);
    place.write("manifest-0", "keys = ['1']");
    place.write("manifest-1", "keys = ['2']");
    let script = format!("mpirun -n 2 sortfs-cluster --manifest manifest-{{rank}} {OWN}");
    refuses(&place, &script, &["manifests of rank 0 and rank 1 differ"]);
}

#[test]
fn ranks_must_give_a_locale_one_order() {
    let place = Place::new("");
    place.deal(&["b\nC\n", "a\n"]);
    place.write("collated", "locale = 'mine'");
    let rank =
        |source| format!("-n 1 env LOCPATH=$PWD/{source} sortfs-cluster --manifest collated {OWN}");
    let compile = "for l in en_US sv_SE; do mkdir $l; localedef -i $l -f ISO-8859-1 $l/mine; done";
    let script = format!("{compile}; mpirun {} : {}", rank("en_US"), rank("sv_SE"));
    refuses(&place, &script, &["locale data of rank 0 and rank 1 differ"]);
}

#[test]
fn a_shared_path_must_be_shared() {
    let place = Place::new("");
    let apart = |arguments| {
        let rank = |directory| format!("-n 1 -wdir $PWD/{directory} sortfs-cluster {arguments}");
        format!("mkdir -p a b; echo a >a/in; echo b >b/in; mpirun {} : {}", rank("a"), rank("b"))
    };
    refuses(&place, &apart("--input in --output ../out"), &["not the same file"]);
    refuses(&place, &apart("--input ../a/in --output out"), &["not on a disk that this rank"]);
}

#[test]
fn no_output_replaces_an_input() {
    let place = Place::new("");
    place.deal(&["b\n", "a\n"]);
    refuses(&place, &mpirun(2, "--input in-{rank} --output ./in-1"), &["also an input"]);
    assert_eq!(place.read("in-1"), b"a\n");
}

#[test]
fn a_container_is_neither_sorted_nor_replaced() {
    let place = Place::new("");
    let parquet = b"PAR1\x15\x04\n\0PAR1";
    place.write("table", parquet);
    place.write("in", "b\na\n");
    refuses(&place, &mpirun(2, "--input table --output out"), &["table", "Parquet"]);
    refuses(&place, &mpirun(2, "--input in --output table"), &["table", "Parquet"]);
    assert_eq!(place.read("table"), parquet);
}

#[test]
fn a_full_disk_on_one_rank_fails_all() {
    let place = Place::new(LINES.manifest);
    place.deal(&LINES.files(2, 17 << 20));
    let on_small_disk = |arguments| {
        let mount = "mkdir -p disk-0 disk-1; mount -t tmpfs -o size=64K none disk-1";
        format!("{mount}; trap 'find disk-? -type f >left' EXIT; {}", mpirun(2, arguments))
    };
    let output = on_small_disk("--input in-{rank} --output disk-{rank}/out");
    refuses(&place, &output, &["rank 1", "disk-1/out", "No space left"]);
    assert_eq!(place.read("left"), b"");
    let stripe = on_small_disk("--input in-{rank} --output out --stripe disk-{rank}");
    refuses(&place, &stripe, &["rank 1", "no space is left in disk-1"]);
}

#[test]
fn after_a_rank_is_killed_a_rerun_cleans_up_and_succeeds() {
    let place = Place::new(LINES.manifest);
    let parts = LINES.files(3, 17 << 20);
    let names = place.deal(&parts);
    let script = format!(
        "{} &
        until [ -e .out-2.sortfs-draft ]; do sleep 0.005; done
        kill -KILL $(pgrep -nx sortfs-cluster)
        wait $!",
        mpirun(3, OWN)
    );
    assert_fails(&place.shell(&script), &["signal 9"]);
    let left = place.outputs();
    assert!(!left.is_empty() && left.iter().all(|name| name.starts_with('.')), "{left:?}");
    assert!(names.iter().zip(&parts).all(|(name, part)| place.read(name) == *part));
    place.sort(3, OWN);
    assert!(place.take_result() == place.on_one_machine(&names));
}
