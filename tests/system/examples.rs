//! The scripts that users are pointed to print what they should.

use crate::{PROJECT, assert_holds, run};

fn example(name: &str) -> String {
    run(&[&format!("{PROJECT}/examples/{name}.sh")])
}

#[test]
fn the_demo_sorts_a_word_list() {
    let text = run(&[&format!("{PROJECT}/scripts/demo")]);
    assert_holds(&text, &["\nA\n", "ready", "byte for byte", "$ sortfs unmount"]);
}

#[test]
fn logs_merge_by_time_and_clients_count_by_address() {
    let expected = "\
2025-03-01T09:00:02Z 10.0.0.10 GET /
2025-03-01T10:00:05+01:00 10.0.0.9 GET /
2025-03-01T09:00:07Z 10.0.0.9 GET /cart
2025-03-01T10:00:09+01:00 10.0.0.2 GET /help
2025-03-01T09:00:11Z 10.0.0.9 POST /pay
      1 10.0.0.2
      3 10.0.0.9
      1 10.0.0.10
";
    assert_eq!(example("log-pipeline"), expected);
}

#[test]
fn one_csv_file_has_two_orders() {
    let expected = r#"city,amount,item
Lima,120,"desk, oak"
Lima,35.25,lamp
Lima,,sample
Oslo,1200,piano
Oslo,9.50,tea
city,amount,item
Oslo,1200,piano
Lima,120,"desk, oak"
"#;
    assert_eq!(example("csv-report"), expected);
}

#[test]
fn two_linked_files_join() {
    assert_eq!(example("join"), "p1 tea Oslo\np2 lamp Lima\np2 lamp Kyiv\np3 piano Oslo\n");
}

#[test]
fn look_searches_a_spilled_view() {
    assert_eq!(example("look"), "765432\n7654321\n7654322\n7654323\n7654324\n9999994\n");
}

#[test]
fn probed_stripes_share_the_load() {
    let text = example("stripes");
    for disk in ["disk-1 ", "disk-2 "] {
        let row = text.lines().find(|line| line.starts_with('/') && line.contains(disk));
        assert!(row.is_some_and(|row| row.contains("MiB")), "{text}");
    }
}

#[test]
fn binary_records_sort_by_a_signed_key() {
    assert_eq!(example("binary-records"), "-40 arctic\n10 cellar\n21 office\n300 boiler\n");
}
