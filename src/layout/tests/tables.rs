//! CSV and TSV: quoting, dialects, headers and encodings.

use super::*;

const BY_QTY: &str = "keys = ['qty:number']";

#[test]
fn quotes_hide_delimiters_quotes_and_line_ends() {
    let rows =
        ["\"x\n9,y\",1", "\"a \"\"b\"\",\",2", "5\" disk,3", " \"p,q\" ,\"4\"", "\"Al\" Y,5"];
    ascends("a.csv", BY_QTY, "item,qty\n", &rows);
    ascends("a.tsv", BY_QTY, "item\tqty\n", &["\"a\tb\nc\"\t1", "a,b\t2"]);
    ascends("a.csv", "keys = ['t']", "t\n", &["a", "\"a\"\"b\"", "a#", "\"b\""]);
}

#[test]
fn a_quote_that_is_not_closed_is_an_error() {
    let input = "item,qty\n\"a\nb\",3\n\"open,2\nc,1\n";
    fails("a.csv", BY_QTY, input, &["line 4", "open", "quote = false"]);
    fails("a.csv", BY_QTY, format!("{input}\"d\",4\n"), &["line 4", "open", "quote = false"]);
    ascends("a.tsv", "keys = ['qty']\nquote = false", "item\tqty\n", &["z\t1", "\"open\t2"]);
    let codec = layout("a.csv", BY_QTY, "item,qty\n").codec;
    assert!(codec.oversized_fault(b"\"open,2\nc,1\n", 8).to_string().contains("quote = false"));
    assert!(codec.oversized_fault(b"long", 2).to_string().contains("--memory"));
}

#[test]
fn cells_are_compared_one_by_one() {
    ascends("a.csv", "keys = ['p', 'q']", "p,q\n", &["x,yz", "x,z", "x y,a", "xy,a"]);
    ascends("a.csv", "keys = ['q', 'p']", "p,q\n", &["z,a", "a,b", "b,b"]);
    ascends(
        "a.csv",
        "header = true",
        "p,q,r\n",
        &["x,a,b", "\"x\",b", "x,,c", "x", "x y", ",a", ""],
    );
    sorts("a.csv", "header = false\nunique = true", "x,,\n\"x\"\n x ,\n", "x,,\n");
}

#[test]
fn the_delimiter_is_detected() {
    ascends("a.csv", BY_QTY, "item;qty\r\n", &["a, b, c;2,5", "d;10", "e;"]);
    ascends("a.csv", BY_QTY, "item|qty\n", &["a;b|2", "c,d|10"]);
    ascends("a.csv", BY_QTY, "item\tqty\n", &["a,b\t2", "c,d\t10"]);
    ascends("a.tsv", BY_QTY, "item;qty\n", &["b;2", "a;10"]);
    ascends("a.tsv", "keys = ['item']", "item\n", &["a b,z", "a,b"]);
    ascends("a.csv", BY_QTY, "sep=:\nitem:qty\n", &["a,b:2", "c,d:10"]);
    ascends("a.csv", BY_QTY, "qty\n", &["2,25", "2,5", "3"]);
    ascends("a.csv", "keys = ['2:number']", "", &["9,5;1,25", "1,5;1,5"]);
    ascends("a.csv", "keys = ['2:number']", "", &["a;z,1", "b;y,2"]);
}

#[test]
fn titles_stay_above_the_header() {
    let tops = ["Stock, north\n\n", "Stock,,\n,,\n", "# by a, b, c and d\n", "Qty\n", "\n\n"];
    for top in tops.map(|top| format!("{top}Item, QTY ,note\n")) {
        for manifest in [BY_QTY, "keys = ['2:number']", "keys = ['2:number']\nheader = true"] {
            ascends("STOCK.CSV", manifest, &top, &["z,9,x", "y,10,x", "a,11,x"]);
        }
    }
    ascends("a.csv", "keys = ['qty:number']\nheader = 2", "item,qty\n,kg\n", &["z,9", "a,10"]);
    ascends("a.csv", "header = true", "# x,y\n", &["1,2", "3,4"]);
    ascends("a.csv", BY_QTY, "#qty,item\n", &["9,z", "10,a"]);
}

#[test]
fn the_first_row_is_a_header_unless_it_looks_like_data() {
    ascends("a.csv", "", "", &["b,7", "k,2", "t,5"]);
    ascends("a.csv", "", "", &["ann,2020-01-05", "bo,2021-07-09"]);
    ascends("a.csv", "", "", &["ann,red", "bo,blue", "cy,red"]);
    ascends("a.csv", "", "", &["A1,x", "B2,y"]);
    ascends("a.csv", "", "", &["a,1999", "b,2004"]);
    ascends("a.csv", "keys = ['2:month']", "", &["x,Feb", "y,Apr"]);
    ascends("a.csv", "", "file,md5\n", &["a,0cc175b9", "b,92eb5ffe"]);
    ascends("a.csv", "", "town,size\n", &["b,7", "k,2"]);
    ascends("a.csv", "", "town,2023,2024\n", &["b,7,8", "k,2,3"]);
    ascends("a.csv", "", "name,town\n", &["ann,Oslo", "bo,Rome"]);
    assert!(layout("a.csv", "", "name,town\nann,Oslo\n").warnings[0].contains("header = false"));
    ascends("a.csv", "header = false", "", &["ann,Oslo", "name,town"]);
}

#[test]
fn a_row_of_units_is_explained() {
    fails("a.csv", BY_QTY, "item,qty\n,kg\nz,9\n", &["line 2", "\"kg\"", "header = 2", "invalid"]);
    let long = format!("z,{}", "1".repeat(600));
    sorts(
        "a.csv",
        BY_QTY,
        format!("item,qty\n{long}e-600\na,0\n"),
        format!("item,qty\na,0\n{long}e-600\n"),
    );
}

#[test]
fn a_file_may_be_all_header() {
    sorts("a.csv", BY_QTY, "", "");
    sorts("a.csv", BY_QTY, "item,qty", "item,qty\n");
    sorts("a.csv", "header = 9", "b\r\na", "b\r\na\r\n");
}

#[test]
fn a_header_may_be_longer_than_the_head() {
    let top = format!("{}qty\n", past_the_head("some column,"));
    let cells = ",".repeat(top.matches(',').count());
    ascends("a.csv", BY_QTY, &top, &[&format!("{cells}9"), &format!("{cells}10")]);
}

#[test]
fn names_are_matched_loosely_until_two_match() {
    ascends("a.csv", "keys = ['ID']", "id,ID\n", &["z,a", "a,b"]);
    ascends("a.csv", "keys = ['id ']", "id,id \n", &["z,a", "a,b"]);
    ascends("a.csv", "keys = ['2024:number']", "town,2024\n", &["z,9", "a,10"]);
    ascends("a.csv", "keys = ['dc:title:text']", "n,dc:title\n", &["z,a", "a,b"]);
    fails("a.csv", "keys = ['Id']", "id,ID\n", &["columns 1 and 2", "number"]);
    fails("a.csv", "keys = ['wieght']", "T\nitem,weight\na,1\n", &["line 2", "mean \"weight\""]);
    fails("a.csv", "keys = [3]", "a,b\n1,2\n", &["column 3", "have 2"]);
    fails("a.csv", "keys = ['a']\nheader = false", "a,b\n", &["header = false"]);
}

#[test]
fn every_way_of_saving_gives_the_order_of_the_clean_file() {
    let saved: [fn(&str) -> Vec<u8>; 8] = [
        |text| text.into(),
        |text| format!("\u{FEFF}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| text.replace('\n', "\r").into(),
        |text| utf16(&format!("\u{FEFF}{text}"), u16::to_le_bytes),
        |text| utf16(&format!("\u{FEFF}{text}"), u16::to_be_bytes),
        |text| utf16(text, u16::to_le_bytes),
        windows_1252,
    ];
    let input = "\"café\",cost\n€uro,1\nŒuf,£3\n\"é\ny\",2\nŒuf,£20\nzed,5\n";
    let output = "\"café\",cost\nzed,5\n\"é\ny\",2\nŒuf,£20\nŒuf,£3\n€uro,1\n";
    for save in saved {
        sorts("a.csv", "keys = ['CAFÉ', 'cost:number:desc']", save(input), save(output));
    }
}

#[test]
fn windows_1252_may_first_show_after_the_head() {
    let ascii = format!("t\n{}", past_the_head("plain\n"));
    let [input, output] = ["€\né\n", "é\n€\n"].map(|end| windows_1252(&(ascii.clone() + end)));
    sorts("a.csv", "keys = ['t']", input, output);
}

#[test]
fn a_named_code_page_is_decoded() {
    let save = |text| encoding_rs::SHIFT_JIS.encode(text).0.into_owned();
    let manifest = "keys = ['n:number']\nencoding = 'cp932'\ndelimiter = '|'";
    sorts("a.csv", manifest, save("名|n\nポ|10\n表|9\n"), save("名|n\n表|9\nポ|10\n"));
}

#[test]
fn a_workbook_is_refused() {
    fails("a.csv", "", b"PK\x03\x04\x14\0", &["export it as CSV"]);
}

#[test]
fn what_was_detected_is_reported() {
    let found = layout("a.csv", BY_QTY, "\u{FEFF}sep=;\r\nTitle\r\nitem;qty\r\na;1,5\r\n");
    let expected = serde_json::json!({
        "format": "csv", "encoding": "utf-8", "byte_order_mark": true, "line_end": "CRLF",
        "delimiter": ";", "header_rows": 2, "columns": ["item", "qty"],
        "keys": [{ "column": 2, "type": "number", "decimal": "," }],
    });
    assert_eq!(serde_json::Value::from(found.detected), expected);
    assert_eq!((found.header_lines, found.warnings.len()), (3, 0));
}
