//! Comments, footers, records of several lines and JSON arrays, at sizes that spill.

use crate::structured::{FILTERS, StructuredFile};
use crate::{Mount, TINY};

/// Twice the budget of [`TINY`].
const SPILLING_BYTES: usize = 4 << 20;

impl Mount {
    /// Makes a file beside the mountpoint.
    pub fn put(&self, name: &str, text: &str) {
        self.generate(name, 1, |_, _| text.into());
    }
}

#[test]
fn each_kind_is_stored_as_runs_and_can_be_read_anywhere() {
    let mount = Mount::with(TINY);
    for file in StructuredFile::all(SPILLING_BYTES) {
        mount.put("input", &file.input());
        mount.put("settings", &file.manifest(FILTERS[0]));
        mount.put("want", &file.sorted(FILTERS[0]));
        mount.sh(&format!(
            r#"
            f={}; cp settings mnt/$f.sortfs.toml; cp input mnt/$f
            cmp want mnt/sorted/$f; spilled $f
            remount
            part() {{ dd "if=$2" bs=70001 "skip=$1" count=2 iflag=fullblock status=none; }}
            for skip in 40 3 61 0; do cmp <(part $skip want) <(part $skip mnt/sorted/$f); done
            for bytes in 1 5 30; do cmp <(tail -c $bytes want) <(tail -c $bytes mnt/sorted/$f); done
            # Every run was reused, but for the last record.
            [ "$(written)" -lt 300000 ]
            cmp input mnt/$f
            rm mnt/$f
        "#,
            file.name
        ));
    }
}

#[test]
fn unique_and_limit_spare_comments_and_footers() {
    let mount = Mount::with(TINY);
    for file in StructuredFile::all(SPILLING_BYTES / 4) {
        let name = file.name;
        mount.put(name, &file.input());
        mount.sh(&format!("cp {name} mnt/; ln -s $PWD/{name} mnt/link-{name}"));
        for (filter, view) in FILTERS[1..].iter().zip(["", "link-", ""]) {
            mount.put("settings", &file.manifest(*filter));
            mount.put("want", &file.sorted(*filter));
            mount.sh(&format!(
                "cp settings mnt/{view}{name}.sortfs.toml; cmp want mnt/sorted/{view}{name}"
            ));
        }
        mount.sh(&format!("cmp {name} mnt/{name}"));
    }
}

#[test]
fn records_and_footers_follow_appends_truncations_and_overwrites() {
    Mount::with(TINY).sh(r#"
        entries() { seq "$1" "$2" | rev | sed 's/.*/at & and more than a few words after that\n  trace &/'; }
        # Each record is made one line for GNU sort.
        alike() {
            cmp f mnt/f
            tr '\n' '|' <f | sed 's/|at /|\nat /g' | sort | tr -d '\n' | tr '|' '\n' | cmp - mnt/sorted/f
        }
        both() { "$@" f; "$@" mnt/f; }
        append() { cat more >>"$1"; }
        manifest f 'record_start = "^at "'
        entries 1 20000 >f; cp f mnt/; alike
        { echo '  late trace'; entries 20001 30000; } >more; both append; alike
        # The lines that are appended next continue an earlier record.
        last=$(grep -b '^at ' f | tail -1 | cut -d: -f1)
        both truncate -s "$last"; alike
        both append; alike
        last=$(grep -b '^at ' f | tail -1 | cut -d: -f1)
        overwrite() { printf '  ' | dd "of=$1" bs=1 "seek=$last" conv=notrunc status=none; }
        both overwrite; alike

        seq 100000 | rev >g; cp g mnt/; sorts g
        manifest g 'footer = 2'
        footed() { { head -n -2 g | sort; tail -n 2 g; } | cmp - mnt/sorted/g; }
        footed
        seq 70000 >more; append g; append mnt/g; footed
        truncate -s -12 g mnt/g; footed
    "#);
}

#[test]
fn several_inputs_make_one_array_and_keep_all_their_footers() {
    Mount::with(TINY).sh(r#"
        echo '[]' >mnt/0.json; echo '[{"n": 3}, {"n": 1}]' >mnt/1.json; echo '[{"n": 2}]' >mnt/2.json
        manifest all 'inputs = ["*.json"]' 'keys = ["n:number"]'
        is '[1,2,3]' "$(jq -c 'map(.n)' mnt/sorted/all)"
        printf 'n\n3\n#x\nend1\n' >mnt/1.csv; printf 'n\n#a\n2\nend2\n' >mnt/2.csv
        manifest all 'inputs = ["*.csv"]' 'keys = ["n:number"]' 'footer = 1' "comment = '#'"
        shows all 'n #x #a 2 3 end1 end2'
    "#);
}

#[test]
fn totals_and_a_repeated_header_are_noticed_far_from_the_head() {
    Mount::with(TINY).sh(r#"
        rows() { seq "$1" | rev | sed 's/.*/p& and more than a few words after that,&/'; }
        { echo part,qty; rows 40000; echo part,qty; rows 40000; echo Total,9; } >a.csv
        { echo part,qty; rows 40000; } >clean.csv
        echo 'keys = ["part"]' >mnt/sortfs.toml
        cp a.csv clean.csv mnt/; ln -s "$PWD/a.csv" mnt/link.csv; gzip <a.csv >mnt/packed.csv.gz
        warns() { cat "mnt/sorted/$1" >/dev/null; holds 'footer = 1' 'is repeated' <"mnt/status/$1"; }
        for view in a.csv link.csv packed.csv; do warns $view; done
        remount; warns a.csv; cmp a.csv mnt/a.csv
        cat mnt/sorted/clean.csv >/dev/null; is '[]' "$(field clean.csv warnings)"
    "#);
}
