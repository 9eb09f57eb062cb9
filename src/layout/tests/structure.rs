//! Comments, footers and records of several lines.

use super::*;

const BY_QTY: &str = "keys = ['qty:number']";

fn with(setting: &str, manifest: &str) -> String {
    format!("{setting}\n{manifest}")
}

#[test]
fn comments_stay_on_top_or_follow_the_header_in_input_order() {
    let manifest = &with("comment = ['#', '//']", BY_QTY);
    let input =
        "# made by\n\n// hand\npart,qty\nbolt,30\n# z,\"open\nnut,4\n// a\n\"pin\",9\n# z\n";
    let output =
        "# made by\n\n// hand\npart,qty\n# z,\"open\n// a\n# z\nnut,4\n\"pin\",9\nbolt,30\n";
    sorts_however_saved("a.csv", manifest, input, output);
    // A line inside a quoted cell is no comment.
    let cell = "\"a\n# b\",2\n";
    sorts("a.csv", manifest, format!("p,qty\n{cell}c,1\n"), format!("p,qty\nc,1\n{cell}"));
    sorts_however_saved(
        "a",
        "comment = '#'",
        "#b\n#a\nz\n\n#d\n!\n#c\n",
        "#b\n#a\n#d\n#c\n\n!\nz\n",
    );
    sorts("a", "comment = '#'", "\0\n\n#c\n\0\0\n", "#c\n\n\0\n\0\0\n");
    sorts("a", "comment = '#'", "#only", "#only\n");
}

#[test]
fn comments_go_with_gnu_options() {
    let manifest = "comment = '#'\noptions = '-k1,1V -k2,2nr'";
    let input = "##v 3\n#b\nchr10\t5\nchr2\t9\n###\nchr2\t70\n";
    sorts_however_saved("a.gff", manifest, input, "##v 3\n#b\n###\nchr2\t70\nchr2\t9\nchr10\t5\n");
    sorts("a", "comment = '#'\noptions = '-z'", "#z\0#a\nb\0y\0#c\0!\0", "#z\0#a\nb\0#c\0!\0y\0");
}

#[test]
fn the_last_comment_may_name_the_columns() {
    for (names, key) in
        [("#chrom\tpos", "chrom"), ("#chrom\tpos", "#chrom"), ("# chrom\tpos", "chrom")]
    {
        for name in ["a.tsv", "a.txt"] {
            let manifest = format!("comment = '#'\nkeys = ['{key}', 'pos:number']");
            let file = |rows: &str| format!("## one\n{names}\n{rows}");
            sorts_however_saved(
                name,
                &manifest,
                &file("b\t1\na\t10\na\t9\n"),
                &file("a\t9\na\t10\nb\t1\n"),
            );
        }
    }
    sorts("a.csv", "comment = '#'", "#name,city\nbo,x\nal,y\n", "#name,city\nal,y\nbo,x\n");
    let mention = "# by qty\npart qty\nb 10\na 9\n";
    sorts("a", &with("comment = '#'", BY_QTY), mention, "# by qty\npart qty\na 9\nb 10\n");
    let manifest = "comment = '#'\nkeys = ['poss:number']";
    fails("a.tsv", manifest, "#chrom\tpos\nb\t1\na\t2\n", &["did you mean \"pos\""]);
}

#[test]
fn a_first_record_below_comments_is_not_taken_for_a_header() {
    let rows = ["c\t1\t0.5", "c\t2\t0.7", "c\t3\t0.1"];
    for score in [".", "unscored"] {
        let last = format!("c\t9\t{score}");
        let manifest = "comment = '#'\nkeys = ['2:number']";
        ascends("a.tsv", manifest, "##gff-version 3\n", &[&rows[..], &[&last]].concat());
    }
    ascends("a.tsv", "keys = ['2:number']", "", &[&rows[..], &["c\t9\t."]].concat());
    ascends("a.tsv", "comment = '#'\nkeys = ['2:number']", "# sales\nshop\t2024\tshare\n", &rows);
}

#[test]
fn comments_may_be_longer_than_the_head() {
    for lines in [150, 30_000] {
        let top: String = (0..lines).map(|n| format!("##contig=<ID=c{n},d=\"x>\n")).collect();
        let file = |rows: &str| format!("{top}#CHROM\tPOS\n{rows}");
        for setting in ["comment = '#'", "comment = '##'", ""] {
            for keys in ["keys = ['CHROM', 'POS:number']", "keys = [1, '2:number']"] {
                let manifest = with(setting, keys);
                sorts("a.tsv", &manifest, file("c\t10\nc\t9\n"), file("c\t9\nc\t10\n"));
                let line = format!("line {}", lines + 4);
                fails("a.tsv", &manifest, file("c\t10\nc\t9\nc\tx\n"), &[&line]);
            }
        }
    }
}

#[test]
fn a_footer_stays_below() {
    let manifest = &with("footer = 2", BY_QTY);
    let file = |rows: &str| format!("part,qty\n{rows}Total,\"3\n4\"\nend\n,\n\n");
    sorts("a.csv", manifest, file("bolt,30\nnut,4\n"), file("nut,4\nbolt,30\n"));
    sorts("a.csv", &with("limit = 1", manifest), file("bolt,30\nnut,4\n"), file("nut,4\n"));
    sorts("a.csv", manifest, "part,qty\nend", "part,qty\nend\n");
    sorts_however_saved(
        "a.csv",
        manifest,
        "p,qty\nb,3\na,2\nT,1\nS,x\n",
        "p,qty\na,2\nb,3\nT,1\nS,x\n",
    );
    sorts_however_saved("a", "footer = 1\noptions = '-r'", "a\nb\nz\n", "b\na\nz\n");
    sorts("a", "footer = 1\nrecord_size = 2", "zzbbaa", "bbzzaa");
    let dates = "keys = ['d:date']\nfooter = 1";
    fails("a.csv", dates, "d\n03/04/2024\n04/03/2024\n31/01/2024\n", &["day or the month"]);
}

#[test]
fn a_record_runs_from_one_match_to_the_next() {
    let late = "2025-03-01T10:00:09 failed\nTraceback:\n\n#0 main()\n  2025-line 4\n";
    let early = "2025-03-01T10:00:02 start\n";
    for order in ["keys = ['1:date']", "options = '-k1,1'", ""] {
        let manifest = &with("record_start = '^[0-9]{4}-'", order);
        let [input, output] =
            [[late, early], [early, late]].map(|r| format!("z\nbanner\n{}", r.concat()));
        sorts_however_saved("a.log", manifest, &input, &output);
        let manifest = &with("comment = '#'\nfooter = 1", manifest);
        let input = format!("{late}# b\n# a\n{early}# c\nend\n");
        sorts_however_saved(
            "a.log",
            manifest,
            &input,
            &format!("# b\n# a\n# c\n{early}{late}end\n"),
        );
    }
    sorts_however_saved("a", "record_start = '^é.$'", "éb\nx\néa\néaa\n", "éa\néaa\néb\nx\n");
    let by_number = "record_start = '^>'\nkeys = ['2:number']";
    fails("a", by_number, "top\n>a 1\nAC\nGT\n>b x\n", &["line 5", "\"x\""]);
    let unmatched = layout("a", "record_start = '^>'", "b\na\n");
    assert!(unmatched.warnings[0].contains("no line matches"), "{:?}", unmatched.warnings);
}

#[test]
fn only_the_first_line_of_a_record_has_fields() {
    let manifest = "record_start = '^>'\nkeys = ['2:number']";
    sorts("a", manifest, ">a\n1 1\n>b 5\n9 9\n", ">b 5\n9 9\n>a\n1 1\n");
    sorts("a", &with("unique = true", manifest), ">a 1\nx\n>b 1\ny\n", ">a 1\nx\n");
    sorts("a", "record_start = '^>'\nunique = true", ">a\ny\n>a\nx\n>a\ny\n", ">a\nx\n>a\ny\n");
}

#[test]
fn records_may_have_a_fixed_number_of_lines() {
    let [first, second] = ["@r9 x\nTTGA\n+\n#IHH\n", "@r10\nACGT\n+\n@III\n"];
    let manifest = "record_lines = 4\nkeys = ['1:version']";
    sorts_however_saved("a.fq", manifest, &[second, first].concat(), &[first, second].concat());
    sorts_however_saved(
        "a.fq",
        "record_lines = 4",
        &[first, second].concat(),
        &[second, first].concat(),
    );
    sorts("a.fq", manifest, [second, first, "\n"].concat(), [first, second, "\n"].concat());
    sorts("a", "record_lines = 2", "b\r1\ra\r2\r", "a\r2\rb\r1\r");
    let with_comments = &with("comment = '#'", manifest);
    sorts(
        "a.fq",
        with_comments,
        [second, "#c\n", first].concat(),
        ["#c\n", first, second].concat(),
    );
    fails(
        "a.fq",
        manifest,
        [first, "@r\nAC\n"].concat(),
        &["line 5", "2 of its 4", "record_lines"],
    );
}

#[test]
fn the_last_whole_record_is_found_however_long_it_is() {
    let long = format!(">b\n{}", "ACGT\n".repeat(20_000));
    let data = format!(">a\nAC\n{long}{long}");
    let codec = layout("a", "record_start = '^>'", &data).codec;
    assert_eq!(codec.whole_records_len(data.as_bytes()), data.len() - long.len());
    let codec = layout("a", "footer = 20001", &data).codec;
    assert_eq!(codec.whole_records_len(data.as_bytes()), data.len() - long.len());
}

#[test]
fn a_stored_end_must_be_confirmed_by_what_follows() {
    let confirms = |manifest: &str, following: &str| {
        layout("a", manifest, ">a\n").codec.confirms_record_end(following.as_bytes())
    };
    let fasta = "record_start = '^>'\ncomment = ';'";
    assert!(confirms(fasta, ">b\n") && confirms(fasta, ";c\n>b\n") && confirms(fasta, ""));
    assert!(
        !confirms(fasta, "AC\n>b\n") && !confirms(fasta, ";c\nAC\n>b\n") && !confirms(fasta, ">")
    );
    assert!(confirms("footer = 2", "a\nb\n") && !confirms("footer = 2", "a\n\n"));
}
