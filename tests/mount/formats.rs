//! Each format and compression at a size that spills, and data that is bad deep inside.

use std::fs;

use crate::{Mount, SPILLS, SPILLS_TINY, TIGHT, TINY};

#[test]
fn text_formats_keep_their_records_and_headers() {
    Mount::with(TIGHT).records("f", SPILLS).sh(r#"
        sort -s -k2,2nr f >want
        echo 'keys = ["n:number:desc"]' >mnt/sortfs.toml
        csv() { printf 'word,n,note\r\n'; awk '{ printf "%s,%s,\"%s,\n\"\"%s\"\r\n", $1, $2, $3, $4 }' "$1"; }
        tsv() { printf 'word\tn\tindex\tnoise\n'; tr ' ' '\t' <"$1"; }
        jsonl() { awk '{ printf "{\"word\": \"%s\", \"n\": %s, \"note\": \"%s\"}\n", $1, $2, $4 }' "$1"; }
        for format in csv tsv jsonl; do
            $format f | tee in >mnt/f.$format
            $format want | cmp - mnt/sorted/f.$format
            cmp in mnt/f.$format
        done
        within_budget 16
    "#);
}

#[test]
fn binary_formats_are_sorted_and_half_a_record_is_refused() {
    let mount = Mount::with(TINY);
    let mut random = fastrand::Rng::with_seed(1);
    let mut records: Vec<_> =
        (0..SPILLS_TINY as u32).map(|index| (random.i16(..), index, random.u8(..190))).collect();
    let mut write = |name: &str| {
        for prefixed in [false, true] {
            let bytes = records.iter().flat_map(|&(key, index, padding)| {
                let mut record = [&key.to_le_bytes()[..], &index.to_be_bytes()].concat();
                record.resize(if prefixed { 6 + padding as usize } else { 100 }, b'\n');
                [vec![record.len() as u8; prefixed.into()], record].concat()
            });
            let format = if prefixed { "prefixed" } else { "fixed" };
            fs::write(mount.path(&format!("{format}.{name}")), Vec::from_iter(bytes)).unwrap();
        }
        records.sort_by_key(|record| record.0);
    };
    write("in");
    write("want");
    mount.sh(r#"
        echo 'keys = [{ offset = 0, type = "i16le" }]' >mnt/sortfs.toml
        manifest fixed 'format = "fixed"' 'record_size = 100'
        manifest prefixed 'format = "prefixed"' 'prefix = "u8"'
        for format in fixed prefixed; do
            cp $format.in mnt/$format
            cmp $format.want mnt/sorted/$format; cmp $format.in mnt/$format; spilled $format
            printf half >>mnt/$format
            refuses $format 'Invalid argument' "byte offset $(wc -c <$format.in)"
        done
    "#);
}

#[test]
fn compressed_inputs_have_plain_views_and_truncated_ones_fail() {
    Mount::with(TIGHT).records("f", SPILLS).sh(r#"
        sort -s -k2,2n f >want
        for way in gzip:gz zstd:zst; do
            name=${way%:*} packed=${way/:/.}
            manifest $name 'keys = ["2:number"]'
            (head -c 7000050 f | $name -1; tail -c +7000051 f | $name -1) >$packed
            cp $packed mnt/
            cmp want mnt/sorted/$name; cmp $packed mnt/$packed
            truncate -s -5 mnt/$packed
            refuses $name 'Invalid argument' $packed
        done
        is 'gzip zstd' $(ls mnt/sorted)
        seq 3 >mnt/plain.gz
        refuses plain 'Invalid argument' plain.gz
        within_budget 16
    "#);
}

#[test]
fn content_decides_what_is_decompressed_and_what_is_refused() {
    Mount::with(TINY).sh(r#"
        printf 'n\n10\n9\n' >t.csv; printf 'n\n9\n10\n' >want
        echo 'keys = ["n:number"]' >mnt/sortfs.toml
        xz <t.csv >mnt/a.csv.xz; bzip2 <t.csv >mnt/b.csv.bz2; lz4 <t.csv >mnt/c.csv.lz4
        bgzip <t.csv >mnt/d.csv.bgz; zip -q - t.csv >mnt/e.zip; gzip <t.csv >mnt/f.csv
        xz <t.csv >outside; ln -s "$PWD/outside" mnt/g.csv
        is 'a.csv b.csv c.csv d.csv e f.csv g.csv' $(ls mnt/sorted)
        for view in mnt/sorted/*; do cmp want $view; done
        rm mnt/sortfs.toml
        tar c t.csv >archive; cp archive mnt/; ln -s "$PWD/archive" mnt/link; gzip <archive >mnt/t.tgz
        for view in archive link t.tgz; do refuses $view 'Invalid argument' 'tar archive'; done
        manifest archive 'format = "lines"'
        sorts archive; cmp archive mnt/archive
    "#);
}

#[test]
fn a_suffix_that_need_not_mean_a_compression_keeps_its_own_view() {
    Mount::with(TINY).sh(r#"
        printf '9\n10\n' >mnt/us.zip
        is '10 9' $(cat mnt/sorted/us.zip); is '10 9' $(cat mnt/sorted/us)
        manifest us.zip 'keys = ["1:number"]'
        is '9 10' $(cat mnt/sorted/us.zip); is '9 10' $(cat mnt/sorted/us)
        echo 1 >>mnt/us.zip; manifest us 'limit = 1'
        is '1 9 10' $(cat mnt/sorted/us.zip); is 1 $(cat mnt/sorted/us)
        echo from-bzip2 | bzip2 >mnt/a.bz2; echo from-gzip | gzip >mnt/a.gz
        is 'from-gzip from-bzip2' $(cat mnt/sorted/a mnt/sorted/a.bz2)
        manifest all.xz 'inputs = ["a.*"]'
        is 'from-bzip2 from-gzip' $(cat mnt/sorted/all.xz)
        is 'a a.bz2 all.xz us' $(ls mnt/sorted)
    "#);
}

#[test]
fn bad_data_is_named_by_its_line_and_the_manifest_alone_mends_it() {
    Mount::with(TINY).records("clean", SPILLS_TINY).sh(r#"
        sed '37654s/ [0-9]* / plenty /' clean >f
        manifest f 'keys = ["2:number"]'
        cp f mnt/
        refuses f 'Invalid argument' 'f, line 37654' plenty 'invalid = '
        holds 'line 37654' <store/sortfs.log
        remount
        refuses f 'Invalid argument' 'f, line 37654'
        cmp f mnt/f
        manifest f 'keys = ["2:number"]' 'invalid = "last"'
        (sed 37654d f | sort -s -k2,2n; sed -n 37654p f) | cmp - mnt/sorted/f
        spilled f
    "#);
}

#[test]
fn detection_does_not_depend_on_the_sizes_of_writes() {
    Mount::with("--memory 16M -o io=direct").sh(r#"
        rows() { seq "$@" | awk '{ printf "Zürich;%02d/%02d/2024;%d,5\r\n", $1 % 12 + 1, $1 % 11 + 1, $1 }'; }
        (printf 'Report\r\n\r\ncity;day;sum\r\n'; rows 6000; printf 'Bern;31/01/2024;1,5\r\n') |
            iconv -f utf-8 -t utf-16 >f.csv
        echo 'keys = ["day:date", "sum:number:desc"]' | tee keys.toml >mnt/sortfs.toml
        sortfs sort --manifest keys.toml f.csv >want
        is "$(wc -c <f.csv)" "$(wc -c <want)"; cmp -s f.csv want && false
        for size in 37 4096 65537 1M; do
            dd if=f.csv of=mnt/$size.csv bs=$size status=none
            cmp want mnt/sorted/$size.csv
            is ';' "$(field $size.csv delimiter)"
        done
    "#);
}

#[test]
fn a_view_in_a_locale_suits_the_shell_tools_and_follows_a_change_of_the_locale() {
    Mount::with(TINY).sh(r#"
        export LOCPATH=$PWD/locales
        mkdir locales
        localedef -i de_DE -f UTF-8 locales/mine
        remount
        head -60000 /usr/share/dict/ngerman | shuf --random-source=/usr/share/dict/ngerman >words
        manifest words 'locale = "mine"'
        cp words mnt/
        LC_ALL=mine sorts words
        spilled words
        LC_ALL=mine sort words >german
        silent env LC_ALL=mine comm --check-order -3 german mnt/sorted/words
        cmp <(tail -c +400001 german) <(tail -c +400001 mnt/sorted/words)

        # The stored runs are in an order that the locale no longer has.
        down
        localedef -i sv_SE -f UTF-8 locales/mine
        again
        LC_ALL=mine sorts words
        fails disorder env LC_ALL=mine sort -c german
    "#);
}

#[test]
fn a_web_log_is_ordered_with_its_zones_when_it_spills() {
    Mount::with(TINY).sh(r#"
        awk 'BEGIN { for (n = 0; n < 40000; n++) {
            second = n * 7919 % 40000; ahead = n % 3
            printf "%d - - [26/Oct/2025:%02d:%02d:%02d +0%d00] \"GET /index.html HTTP/1.1\" 200 512\n",
                second, second / 3600 + ahead, second / 60 % 60, second % 60, ahead
        } }' >access.log
        manifest access.log 'keys = ["4:date"]'
        cp access.log mnt/
        sorts access.log -n
        spilled access.log
    "#);
}
