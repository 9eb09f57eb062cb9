//! `sortfs status`, `sortfs probe`, and mistakes on the command line.

use serde_json::Value;

use crate::{assert_holds, shell};

#[test]
fn status_gives_the_reason_for_invalid_argument_by_any_of_a_files_paths() {
    let text = shell(
        r#"
        sortfs mnt
        echo 'keys = ["amount:number"]' >mnt/a.csv.sortfs.toml
        printf 'city,amount\nOslo,1\nLima,plenty\n' >mnt/a.csv
        fails cat mnt/sorted/a.csv
        for path in a.csv sorted/a.csv status/a.csv a.csv.sortfs.toml sorted .; do
            sortfs status mnt/$path
        done
        cd mnt/sorted && sortfs status a.csv && sortfs status | grep -q a.csv && cd ../..
        "#,
    );
    assert_holds(&text, &["Invalid argument"]);
    let reasons = text.lines().filter(|line| line.starts_with("error: a.csv, line 3"));
    assert_eq!(reasons.filter(|line| line.contains("plenty")).count(), 7, "{text}");
}

#[test]
fn status_explains_a_bad_manifest() {
    let text = shell(
        "sortfs mnt
         echo 'uniqe = true' | fails dd of=mnt/sortfs.toml
         sortfs status mnt/sortfs.toml",
    );
    assert_holds(&text, &["failed", "error: sortfs.toml, line 1", "unique"]);
}

#[test]
fn status_as_json_lists_links_and_odd_names() {
    let text = shell(
        r#"
        sortfs mnt
        mkdir mnt/d
        seq 3 >outside
        ln -s "$PWD/outside" mnt/link
        seq 5 >"mnt/d/$(printf 'a\n\377')"
        cat mnt/sorted/link mnt/sorted/d/* >/dev/null
        printf "[%s, %s]" "$(sortfs status --json mnt)" "$(sortfs status --json mnt/link)"
        "#,
    );
    let [mount, link]: [Value; 2] = serde_json::from_str(&text).unwrap();
    assert_eq!(mount["mount"]["version"], env!("CARGO_PKG_VERSION"));
    assert_eq!(mount["files"][0]["name"], "d/a\n\u{fffd}");
    assert_eq!(mount["files"][0]["records"], 5);
    assert_eq!(mount["files"][1]["name"], "link");
    assert_eq!((link["state"].as_str(), link["records"].as_u64()), (Some("ready"), Some(3)));
}

#[test]
fn watching_follows_a_file_until_it_is_ready() {
    let text = shell(
        r#"
        sortfs mnt
        : >seen
        exec 3>mnt/slow
        seq 3 >&3
        sortfs status --watch --json mnt/slow >seen 3>&- &
        until grep -q receiving seen; do sleep 0.1; done
        exec 3>&-
        cat mnt/sorted/slow >/dev/null
        until grep -q ready seen; do sleep 0.1; done
        kill $!
        cat seen
        "#,
    );
    let state = |line| serde_json::from_str::<Value>(line).unwrap()["state"].take();
    assert_eq!(text.lines().next().map(state).unwrap(), "receiving");
    assert_eq!(text.lines().last().map(state).unwrap(), "ready");
}

#[test]
fn status_says_why_it_has_nothing_to_show() {
    let text = shell(
        r#"
        fails sortfs status mnt
        sortfs mnt
        fails sortfs status mnt/absent
        kill -KILL "$(sortfs status mnt | sed -n 's/.*, pid \([0-9]*\),.*/\1/p')"
        while cat mnt/status/.mount >/dev/null 2>&1; do sleep 0.1; done
        fails sortfs status mnt
        "#,
    );
    assert_holds(&text, &["not in a sortfs mount", "mnt/absent: no such file", "has died"]);
}

#[test]
fn probe_prints_a_manifest_and_leaves_nothing() {
    let text = shell(r#"mkdir a 'b "2"'; sortfs probe a b*; rmdir a b*"#);
    let manifest: toml::Table = text.parse().unwrap();
    assert!(manifest["stripe"][1]["path"].as_str().unwrap().ends_with(r#"/b "2""#), "{text}");
    assert_eq!(manifest["stripe"][1]["weight"].as_float(), Some(1.0));
    assert_holds(&text, &["Shares a device with stripe 2"]);
}

#[test]
fn mistakes_are_explained_and_create_nothing() {
    let text = shell(
        "fails sortfs stauts mnt
         fails sortfs --memory lots mnt
         fails sortfs probe absent
         fails sortfs probe mnt ./mnt
         echo left: *",
    );
    let remedies = ["`sortfs status`?", "--memory", "create it", "named twice", "left: mnt\n"];
    assert_holds(&text, &remedies);
}
