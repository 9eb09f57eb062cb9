//! Many files and many users at once, within the budget and 1,024 descriptors.

use crate::{Mount, TIGHT};

/// A small file takes no buffer or descriptor for long, and an idle one stays in the catalog.
#[test]
fn ten_thousand_small_files() {
    let mount = Mount::with("--memory 16M --stripe one --stripe two");
    mount.sh("seq -w 30000 | tac >lines");
    // Writes further files, lists and stats all, reads the new views, and returns the daemon's KiB.
    let add_files = |first: u64, end: u64| -> u64 {
        let range = format!("first={first} end={end};");
        mount.sh(&format!(
            r#"{range} sed -n "$((first * 3 + 1)),$((end * 3))p" lines |
                split -l 3 -a 4 --numeric-suffixes=$first - mnt/f"#
        ));
        mount.sh(&format!(
            r#"{range} is $((end * 2)) "$(find mnt/ mnt/sorted -maxdepth 1 -type f -size 18c | wc -l)"
            seq -f mnt/sorted/f%04g $first $((end - 1)) | xargs cat >/dev/null"#
        ));
        let resident = mount.sh(r#"awk '/^RssAnon/ { print $2 }' "/proc/$(cat pid)/status""#);
        resident.trim().parse().unwrap()
    };
    // After 3,000 files every table of recent files is full.
    let before = add_files(0, 3000);
    let bytes_per_file = add_files(3000, 10_000).saturating_sub(before) * 1024 / 7000;
    assert!(bytes_per_file < 1000, "each further file took {bytes_per_file} bytes");
    mount.sh(r"cat mnt/sorted/* | paste - - - | tac | tr '\t' '\n' | cmp - <(seq -w 30000)");
    mount.sh(r#"
        is 10000 "$(sortfs status mnt | grep -c ready)"
        manifest all 'inputs = ["f9*"]'
        seq -f %05g 3000 | cmp - mnt/sorted/all
        within_budget 16
        remount
        rm mnt/f*
        eventually space_below 2 one two
    "#);
}

/// A listing is read from the catalog in pages, and the claimants of a view may be on several.
#[test]
fn a_large_directory_lists_each_name_once_even_while_it_is_emptied() {
    Mount::with("").sh(r#"
        mkdir mnt/d
        { echo a; seq -f a-%04g 1200; } >views
        (cd mnt/d; xargs touch) <views
        seq 2 | gzip | tee mnt/d/a.gz >mnt/d/b.gz; seq 2 | zstd >mnt/d/b.zst
        manifest d/a 'options = "-r"'; manifest d/c 'inputs = ["a-000?"]'
        printf '%s\n' b c >>views
        ls mnt/sorted/d | cmp - views
        ls mnt/status/d | cmp - views
        is 1206 "$(ls mnt/d | wc -l)"
        perl -e 'opendir D, "mnt/d"; while ($name = readdir D) { unlink "mnt/d/$name" }'
        rmdir mnt/d
    "#);
}

/// Lookups that are not open are forgotten after a few thousand others.
#[test]
fn an_open_view_keeps_its_attributes_through_any_number_of_lookups() {
    Mount::with("").sh(r#"
        seq 3 >mnt/a; exec 3<mnt/sorted/a; rm mnt/a
        seq 5 >mnt/b
        for _ in $(seq 2500); do test -e mnt/sorted/b; done
        is 6 "$(stat -c %s - <&3)"
        is '1 2 3' "$(paste -sd ' ' <&3)"
    "#);
}

#[test]
fn sixty_four_readers_and_writers() {
    Mount::with(TIGHT).records("f", 15_000).sh(r#"
        sort f >want; cp f mnt/
        write() { if (($1 % 2)); then cp f mnt/$1; else cat f >mnt/$1; fi; cmp want mnt/sorted/$1; cmp f mnt/$1; }
        for n in $(seq 64); do meanwhile write $n; meanwhile cmp want mnt/sorted/f; done
        all_succeed
        within_budget 16
    "#);
}

#[test]
fn sixteen_sorts_share_the_smallest_budget() {
    Mount::with(TIGHT).records("f", 100_000).sh(r#"
        sort f >want
        one() {
            case $(($1 % 4)) in
                0) ln -s "$PWD/f" mnt/$1 ;;
                1) zstd -1 <f >mnt/$1.zst ;;
                *) cp f mnt/$1 ;;
            esac
            cat mnt/sorted/$1 | cmp - want
        }
        for n in $(seq 16); do meanwhile one $n; done
        all_succeed
        within_budget 16
    "#);
}
