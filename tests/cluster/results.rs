//! What jobs that succeed give, and what they use.

use std::io::Write;

use crate::data::{CSV, FORMATS, LINES};
use crate::{OWN, Place, SHARED, Stats, mpirun};

#[test]
fn own_disks_give_what_one_machine_gives_with_an_empty_rank() {
    for format in FORMATS {
        for ranks in [1, 2, 3, 8] {
            let place = Place::new(format.manifest);
            let mut parts = format.files(ranks, 300_000);
            if ranks > 2 {
                parts[ranks as usize % 3].clear();
            }
            let expected = place.on_one_machine(&place.deal(&parts));
            place.sort(parts.len(), OWN);
            assert!(place.take_result() == expected, "{ranks} ranks, {}", format.manifest);
        }
    }
}

#[test]
fn a_shared_file_is_divided_at_true_record_ends() {
    for format in FORMATS {
        let place = Place::new(format.manifest);
        for (ranks, bytes) in [(1, 9000), (2, 900_000), (3, 200), (8, 900_000)] {
            place.write("in", format.file(1, bytes));
            let stats = place.sort(ranks, SHARED);
            let case = format!("{ranks} ranks, {}", format.manifest);
            assert!(place.take_result() == place.on_one_machine(&["in"]), "{case}");
            assert!(bytes < 1000 || stats.imbalance("input_bytes") < 1.01, "{case}");
        }
    }
}

#[test]
fn ranks_that_spill_give_the_same() {
    for (format, ranks) in FORMATS.iter().zip([8, 3, 2, 1, 2, 2]) {
        let place = Place::new(format.manifest);
        let expected = place.on_one_machine(&place.deal(&format.files(ranks, 17 << 20)));
        let stats = place.sort(ranks as usize, OWN);
        assert!(stats.each("spilled_bytes").all(|bytes| bytes > 0), "{}", format.manifest);
        assert!(place.take_result() == expected, "{}", format.manifest);
    }
}

#[test]
fn unique_and_limit_hold_across_ranks() {
    for more in ["unique = true", "limit = 0", "limit = 2500", "unique = true\nlimit = 200"] {
        let place = Place::new(&format!("{}\n{more}", CSV.manifest));
        let expected = place.on_one_machine(&place.deal(&CSV.files(3, 200_000)));
        for output in ["out", "out-{rank}"] {
            place.sort(3, &format!("--input in-{{rank}} --output {output}"));
            assert!(place.take_result() == expected, "{more}, to {output}");
        }
    }
}

#[test]
fn each_input_is_read_in_its_own_spelling() {
    let place = Place::new("format = 'csv'\nkeys = ['day:date']");
    let rows = (0..9000).map(|row| format!("0{}/0{}/2024,{row}\n", 1 + row % 7, 1 + row % 9));
    let rows: String = rows.collect();
    let parts = ["12/31/2024", "31/12/2024"].map(|day| format!("day,row\n{rows}{day},last"));
    let expected = place.on_one_machine(&place.deal(&parts));
    place.sort(2, OWN);
    assert!(place.take_result() == expected);
}

#[test]
fn compressed_wide_empty_and_giant_inputs_sort() {
    let place = Place::new(CSV.manifest);
    let table = CSV.file(1, 600_000);
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&table).unwrap();
    let wide = str::from_utf8(&table).unwrap().encode_utf16().flat_map(u16::to_le_bytes).collect();
    let giants = [5, 1, 5, 3].map(|key| format!("{key},{}\n2,b\n", "a".repeat(2_000_000))).concat();
    for (name, bytes) in [
        ("in.gz", gzip.finish().unwrap()),
        ("zstd-under-a-plain-name", zstd::encode_all(&table[..], 1).unwrap()),
        ("wide", wide),
        ("empty", Vec::new()),
        ("header", "key,text".into()),
        ("giants", format!("key,text\n{giants}").into()),
    ] {
        place.write(name, bytes);
        place.sort(3, &format!("--input {name} --output out-{{rank}}"));
        assert!(place.take_result() == place.on_one_machine(&[name]), "{name}");
    }
}

#[test]
fn the_largest_part_is_within_a_tenth_of_the_mean() {
    type Shape = fn(u64, u64) -> u64;
    let shapes: [(&str, Shape); 4] = [
        ("uniform", |_, random| random),
        ("skewed", |_, random| 1_000_000 / (1 + random)),
        ("sorted", |line, _| line),
        ("all equal", |_, _| 7),
    ];
    for (shape, key) in shapes {
        let place = Place::new("keys = ['1']");
        let mut random = fastrand::Rng::with_seed(1);
        let line = |line| format!("{:07} {line:07}\n", key(line, random.u64(..1_000_000)));
        place.write("in", (0..400_000).map(line).collect::<String>());
        let imbalance = place.sort(8, "--input in --output out-{rank}").imbalance("output_bytes");
        assert!(imbalance <= 1.1, "{shape}: {imbalance}");
        assert!(place.take_result() == place.on_one_machine(&["in"]), "{shape}");
    }
}

#[test]
fn over_tcp_between_four_hosts_a_record_crosses_once() {
    let place = Place::new(CSV.manifest);
    let bytes = 8 << 20;
    let expected = place.on_one_machine(&place.deal(&CSV.files(4, bytes)));
    let stats =
        Stats::of(&place.shell(&format!("\"$PROJECT/tests/cluster/four-hosts\" $SORT {OWN}")));
    assert!(place.take_result() == expected);
    let traffic = String::from_utf8(place.read("traffic")).unwrap();
    let on_the_wire: u64 = traffic.lines().map(|bytes| bytes.parse::<u64>().unwrap()).sum();
    let sent: u64 = stats.each("sent_bytes").sum();
    assert!(sent < on_the_wire && on_the_wire < 4 * bytes as u64, "{sent}, {on_the_wire}");
}

/// Each rank's keys all belong to the other, and one of the two is stopped for most of the time.
#[test]
fn a_slow_rank_does_not_grow_the_memory_of_any() {
    let place = Place::new("");
    let part =
        |key| (0..600_000_u64).map(|at| format!("{key}{:098}\n", at * 7919 % 600_000)).collect();
    place.deal(&['b', 'a'].map::<_, String>(part));
    let script = format!(
        "mpirun --bind-to none -n 2 time -f %M -a -o peaks $SORT {OWN} &
        until slow=$(pgrep -nx sortfs-cluster); do sleep 0.01; done
        while kill -STOP $slow; do sleep 0.1; kill -CONT $slow || break; sleep 0.05; done
        wait $!"
    );
    assert!(Stats::of(&place.shell(&script)).each("sent_bytes").all(|bytes| bytes > 59_000_000));
    let peaks = String::from_utf8(place.read("peaks")).unwrap();
    assert!(peaks.lines().all(|kib| kib.parse::<u64>().unwrap() <= (16 + 32) << 10), "{peaks}");
}

#[test]
fn a_job_replaces_older_parts_and_warns_of_any_beyond_its_own() {
    let place = Place::new(LINES.manifest);
    let expected = place.on_one_machine(&place.deal(&LINES.files(2, 9000)));
    ["out-0", "out-1", "out-2"].iter().for_each(|name| place.write(name, "older"));
    let output = place.shell(&mpirun(2, OWN));
    assert!(String::from_utf8_lossy(&output.stderr).contains("out-2 is left"));
    assert!(place.take_result() == [&expected[..], b"older"].concat());
}

/// An overlay stands in for rank 1's NFS client: both remember that a name was missing, and do not
/// notice when rank 0 creates it behind their backs.
#[test]
fn a_shared_output_works_where_a_missing_name_is_cached() {
    let place = Place::new("");
    place.write("in", "b\nd\na\nc\n");
    let rank = |directory| {
        format!("-n 1 -wdir $PWD/{directory} sortfs-cluster --input $PWD/in --output out")
    };
    let script = format!(
        "mkdir disk client; mount -t tmpfs none disk; mkdir disk/empty disk/server disk/work
        mount -t overlay -o lowerdir=disk/empty,upperdir=disk/server,workdir=disk/work none client
        mpirun {} : {}
        cat disk/server/out",
        rank("disk/server"),
        rank("client")
    );
    let output = place.shell(&script);
    assert_eq!(output.stdout, b"a\nb\nc\nd\n", "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn a_rerun_replaces_its_own_json_document() {
    let place = Place::new("keys = ['n:number']");
    place.write("in.json", "[\n{\"n\": 2},\n{\"n\": 1}\n]\n");
    for _ in 0..2 {
        place.sort(2, "--input in.json --output out");
    }
    assert_eq!(place.take_result(), b"[\n{\"n\": 1},\n{\"n\": 2}\n]\n");
}

#[test]
fn the_example_reads_the_parts_as_one_view() {
    let output = Place::new("").shell("\"$PROJECT/examples/cluster-view.sh\"");
    let [text, errors] = [&output.stdout, &output.stderr].map(|all| String::from_utf8_lossy(all));
    assert!(output.status.success(), "{errors}");
    assert_eq!(text, "id,rank\n1,1\n2,2\n1200000,0\nbytes copied to the stripes: 0\n");
}
