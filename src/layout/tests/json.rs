//! JSON whose records are not lines, against `serde_json` as the judge.

use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;

const BY_ID: &str = "keys = ['id:number']";

#[test]
fn an_array_keeps_its_style() {
    let styles = [
        "[\n<>,\n<>,\n<>\n]\n",
        "[<>, <>, <>]\n",
        "[<>,<>,<>]\n",
        "[\n  <>,\n  <>,\n  <>\n]\n",
        "[ <>\n, <>\n, <>\n]\n",
    ];
    for style in styles {
        let file = |ids: [u32; 3]| {
            let element = |id| format!("{{\"s\": \"],\\\"\", \"id\": {id}}}");
            ids.iter().fold(style.to_owned(), |text, id| text.replacen("<>", &element(id), 1))
        };
        for name in ["a.json", "a.jsonl"] {
            sorts_however_saved(name, BY_ID, &file([30, 10, 2]), &file([2, 10, 30]));
        }
    }
    sorts("a.json", "keys = [':number']", "[10, 9, -1]", "[-1, 9, 10]");
    sorts("a.json", "unique = true", r#"["b", "a", "b"]"#, r#"["a", "b"]"#);
    sorts("a.json", "keys = ['2']", "[[1,9],[2,3]]", "[[2,3],[1,9]]");
    sorts("a.json", "limit = 1", "[\n 2,\n 1\n]\n", "[\n 1\n]\n");
    sorts("a.json", "limit = 0", "[2, 1]", "[]");
    for unchanged in ["[]", "[ ]\n", "[\n  {\"id\": 1}\n]\n"] {
        sorts("a.json", BY_ID, unchanged, unchanged);
    }
}

#[test]
fn values_may_span_lines() {
    let [late, early] =
        ["{\n  \"id\": 9,\n  \"s\": \"}\\\\\",\n  \"n\": NaN\n}\n", "{\"id\": 2}\n"];
    for name in ["a.json", "a.jsonl"] {
        sorts_however_saved(name, BY_ID, &[late, early].concat(), &[early, late].concat());
        sorts_however_saved(
            name,
            "keys = ['id:number:desc']",
            &[early, late].concat(),
            &[late, early].concat(),
        );
    }
    let lines = past_the_head(early);
    let input = [&lines, late, early].concat();
    let message = try_sort("a.json", BY_ID, input.as_bytes()).unwrap_err().to_string();
    assert!(message.contains("format = \"json\"") && !message.contains("invalid"), "{message}");
    sorts("a", &format!("{BY_ID}\nformat = 'json'"), input, [&lines, early, late].concat());
    assert!(layout("a.json", "", late.trim_end().repeat(2)).warnings[0].contains("jq -c"));
    assert!(layout("a.json", "", late).warnings[0].contains("one JSON value"));
}

#[test]
fn lines_of_json_stay_lines() {
    sorts("a.json", "keys = ['2:number']", "[1, 9]\n[2, 3]\n", "[2, 3]\n[1, 9]\n");
    sorts("a.json", "keys = ['2:number']", "[9, 1]\n", "[9, 1]\n");
    sorts("a.jsonl", "", "[9, 1]\n", "[9, 1]\n");
    let lenient = &format!("{BY_ID}\ninvalid = 'last'");
    let broken = "{\"id\":\n{\"id\":2}\n{\"id\":1}\n";
    sorts("a.json", lenient, broken, "{\"id\":1}\n{\"id\":2}\n{\"id\":\n");
    let [json, jsonl] = ["a.json", "a.jsonl"].map(|name| layout(name, BY_ID, "{\"id\":1}\n"));
    assert_eq!(json.codec.identity(), jsonl.codec.identity());
    json.check_compatible(&jsonl).unwrap();
    json.check_compatible(&layout("a.json", BY_ID, "[{\"id\":1}]")).unwrap_err();
}

#[test]
fn json_that_ends_badly_is_refused() {
    fails("a.json", BY_ID, "[\n{\"id\": 3},\n{\"id\": 1},\n", &["line 3", "never closed"]);
    fails("a.json", BY_ID, "[{\"id\": 3}, {\"id\": 1}", &["never closed"]);
    fails("a.json", BY_ID, "{\n\"id\": 3\n}\n{\n\"id\": 1\n", &["line 4", "never closed"]);
    let two_arrays = format!("[{}1]\n[2]\n", past_the_head("1,"));
    fails("a.json", "", two_arrays, &["more follows", "jsonl"]);
    fails("a.json", "", "// exported\n[\n2,\n1\n]\n", &["line 1", "`comment`"]);
    sorts("a.json", "comment = '//'", "// exported\n[\n2,\n1\n]\n", "// exported\n[\n1,\n2\n]\n");
    fails("a.json", "footer = 1", "[2, 1]", &["footer = 0"]);
}

fn element() -> impl Strategy<Value = Value> {
    let text = "[a\"\\\\{}\\[\\],:\n é😀]{0,70}";
    (-50..50, text, vec(text, 0..3)).prop_map(|(id, text, list)| json!({ &text: list, "id": id }))
}

proptest! {
    #[test]
    fn any_json_comes_out_valid_and_in_order(mut elements in vec(element(), 2..12), style in 0..3) {
        let write = |elements: &[Value]| match style {
            0 => serde_json::to_string(elements).unwrap(),
            1 => serde_json::to_string_pretty(elements).unwrap(),
            _ => elements.iter().map(|element| format!("{element:#}\n")).collect(),
        };
        let input = write(&elements);
        elements.sort_by_key(|element| element["id"].as_i64());
        sorts("a.json", BY_ID, &input, write(&elements));
        let wide = |text: &str| utf16(&format!("\u{FEFF}{text}"), u16::to_be_bytes);
        sorts("a.json", BY_ID, wide(&input), wide(&write(&elements)));
    }
}
