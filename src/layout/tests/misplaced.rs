//! Rows that may not be data get a warning, and no advice leads to a wrong result.

use super::*;

const BY_QTY: &str = "keys = ['qty:number']";

fn warnings(name: &str, manifest: &str, input: &str) -> String {
    let layout = layout(name, manifest, input);
    let records = &input.as_bytes()[layout.records_offset..];
    let later = [layout.warning_of_repeated_header(records), layout.warning_of_totals(records)];
    [layout.warnings.clone(), later.into_iter().flatten().collect()].concat().join("\n")
}

fn refusal(name: &str, manifest: &str, input: &str) -> String {
    try_sort(name, manifest, input.as_bytes()).unwrap_err().to_string()
}

#[test]
fn leading_lines_that_are_sorted_in_name_their_setting() {
    let cases = [
        ("#by hand\nchr1\t5\nchr2\t9\n", "comment = \"#\""),
        ("@HD\tVN:1.6\n@SQ\tSN:c\nr1\t0\n", "comment = \"@\""),
        ("browser hide all\ntrack name=a\nchr1\t5\n", "comment = [\"browser\", \"track\"]"),
        (&past_the_head("##contig=<ID=c>\n"), "comment = \"#\""),
        ("@r2\nACGT\n+\nIIII\n", "record_lines = 4"),
        (">s1\nACGT\n>s0\nGG\n", "record_start = \"^>\""),
    ];
    for manifest in ["", "options = '-r'", "keys = [1]"] {
        for (input, setting) in cases {
            let found = warnings("a", manifest, input);
            assert!(found.contains(setting), "{setting} is not in: {found}");
            assert_eq!(warnings("a", &format!("{manifest}\n{setting}"), input), "");
        }
        for data in ["#fff\n#abc\n", "@bo\n@al\nnobody\n@cy\n", "tracking\nb\na\n", "b\n#a\n"] {
            assert_eq!(warnings("a", manifest, data), "");
        }
    }
    let message = refusal("a", "keys = ['2:number']", "#a 1\n#by hand\nchr1 5\n");
    assert!(message.contains("line 2") && message.contains("comment = "), "{message}");
    assert!(!message.contains("invalid"), "{message}");
}

#[test]
fn a_row_of_totals_names_the_footer() {
    for (bottom, rows) in
        [("Total,34\n", 1), (",\"GRAND TOTAL:\",34\r\n,\n", 1), ("Summe,3\nend\n", 2)]
    {
        let input = format!("part,qty\nbolt,30\nnut,4\n{bottom}");
        let setting = format!("footer = {rows}");
        assert!(warnings("a.csv", "keys = ['part']", &input).contains(&setting), "{bottom}");
        assert_eq!(warnings("a.csv", &format!("keys = ['part']\n{setting}"), &input), "");
    }
    for rows in ["a,1\nTotal Energies,5\n", "Total,1\nb,2\nTotal,3\nc,1\nd,1\nTotal,2\n"] {
        assert_eq!(warnings("a.csv", BY_QTY, &format!("part,qty\n{rows}")), "");
    }
    assert_eq!(warnings("words", "", "a\nb\ntotal\n"), "");
    let message =
        refusal("a.csv", "keys = ['d:date']", "d,n\n2024-01-02,1\n2024-01-01,1\nTotal,2\n");
    assert!(message.contains("footer = 1") && !message.contains("invalid"), "{message}");
}

#[test]
fn a_repeated_header_is_named() {
    for repeat in ["part,qty\n", "\u{FEFF}part,qty\r\n"] {
        let input = format!("part,qty\nbolt,30\n{repeat}nut,4\n");
        assert!(warnings("a.csv", "keys = ['part']", &input).contains("is repeated"));
        assert!(refusal("a.csv", BY_QTY, &input).contains("repeats the header"));
    }
    assert_eq!(warnings("a.csv", "keys = ['part']", "part,qty\nspare part,qty\npart,qty2\n"), "");
    let advised = &format!("{BY_QTY}\ncomment = 'part,qty'");
    sorts("a.csv", advised, "part,qty\nb,30\npart,qty\nn,4\n", "part,qty\npart,qty\nn,4\nb,30\n");
}

#[test]
fn a_bad_value_in_the_first_row_is_not_taken_for_a_header() {
    for first in ["bolt,many", "bolt,3O", ",3O"] {
        let message = refusal("a.csv", BY_QTY, &format!("part,qty\n{first}\nnut,4\n"));
        assert!(message.contains("line 2") && !message.contains("header"), "{message}");
    }
    let message = refusal("log", "keys = ['2:number']", "bolt many 7\nnut 4 8\n");
    assert!(!message.contains("header"), "{message}");
    fails("a.csv", BY_QTY, "part,qty,size\nname,pcs,mm\nnut,4,8\n", &["header = 2"]);
}

#[test]
fn stray_quotes_that_glue_rows_of_tsv_are_refused() {
    let glued = ["d\t\"big deal\t4\nc\tplain\t3\nb\t12\"\t2\n", "\"d\tx\t4\nb\t12\"\t2\n"];
    for rows in glued {
        let input = format!("id\tnote\tqty\n{}{rows}", past_the_head("a\tx\t1\n"));
        fails("a.tsv", BY_QTY, &input, &["quote = false"]);
        fails("a.tsv", "", &input, &["quote = false"]);
        for quote in [false, true] {
            try_sort("a.tsv", &format!("{BY_QTY}\nquote = {quote}"), input.as_bytes()).unwrap();
        }
    }
    for cell in ["\"two\nlines\"", "\"a\ttab\nand lines\""] {
        ascends("a.tsv", BY_QTY, "id\tnote\tqty\n", &["a\tx\t1", &format!("b\t{cell}\t2")]);
    }
}
