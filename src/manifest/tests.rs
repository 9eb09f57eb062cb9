//! Manifests: what they accept, what they say when they refuse, and how they combine.

use proptest::prelude::*;

use super::*;
use crate::error::Result;
use crate::record::DecimalMark;

fn resolve(texts: &[&str]) -> Result<SortSpec> {
    let parse = |text: &&str| Manifest::parse("m.toml", text.as_bytes());
    let manifests = texts.iter().map(parse).collect::<Result<Vec<_>>>()?;
    SortSpec::resolve(&manifests.iter().collect::<Vec<_>>())
}

fn keys(texts: &[&str]) -> Vec<KeySetting> {
    match resolve(texts).unwrap().order {
        OrderSetting::Keys(keys) => keys,
        OrderSetting::Options(_) => panic!("options won"),
    }
}

#[test]
fn each_mistake_is_told_with_its_line_and_remedy() {
    let cases = [
        ("uniqe = true", "did you mean \"unique\""),
        ("stripes = []", "did you mean \"stripe\""),
        ("unique = 'yes'", "true or false"),
        ("limit = -1", "0 or more"),
        ("format = 'cvs'", "\"csv\""),
        ("keys = [city]", "not valid TOML"),
        ("keys = [“city”]", "straight quotes"),
        ("keys = ['n:numbr']", "did you mean \"number\""),
        ("keys = ['n:int']", "did you mean \"number\""),
        ("keys = ['n:number:dsec']", "did you mean \"desc\""),
        ("keys = [0]", "count from 1"),
        ("keys = [{ feild = 'a' }]", "did you mean \"field\""),
        ("keys = [{ field = 'a', offset = 1 }]", "not both"),
        ("keys = [{ field = 'a', pattern = '%Y' }]", "type = \"date\""),
        ("keys = [{ type = 'date', pattern = 'DD/MM/YYYY' }]", "%d/%m/%Y"),
        ("keys = [{ type = 'date', pattern = '%Y %!' }]", "cannot be used"),
        ("keys = [{ type = 'date', zone = 'Mars/Olympus' }]", "time zone"),
        ("keys = [{ type = 'collate', locale = '?' }]", "not a locale"),
        ("keys = [{ type = 'u32le', length = 2 }]", "length 4"),
        (
            "keys = [{ offset = 3, length = 2 }]\nformat = 'fixed'\nrecord_size = 4",
            "record_size = 4",
        ),
        ("keys = ['a']\nformat = 'prefixed'", "offset"),
        ("keys = ['a:u8']\nformat = 'csv'", "binary records"),
        ("keys = ['a']\noptions = '-n'", "`options`"),
        ("format = 'csv'\noptions = '-n'", "`options`"),
        ("format = 'fixed'", "record_size"),
        ("format = 'prefixed'", "u32le"),
        ("pattern = '%Y'", "one key"),
        ("comment = ''", "the start of a line"),
        ("footer = -1", "a count of rows"),
        ("record_lines = 0", "1 or more"),
        ("record_start = '^(a'", "unclosed group"),
        (r"record_start = '\w{9000}'", "too large"),
        ("record_size = 0", "at least 1"),
        ("delimiter = '::'", "one ASCII character"),
        ("encoding = 'klingon'", "windows-1252"),
        ("block_size = '1K'", "4K to 64M"),
        ("inputs = ['[a']", "not a glob"),
        ("inputs = ['/etc/*']", "relative"),
        ("stripe = [{ path = 'disk' }]", "absolute"),
        ("stripe = [{ path = '/a', weight = 0 }]", "above 0"),
        ("stripe = [{ path = '/a', weight = nan }]", "above 0"),
        ("stripe = [{ path = '/a' }, { path = '/a/' }]", "twice"),
        ("stripe = [{ path = '/a', limit = 1 }]", "move it above"),
        ("[[stripe]]", "no `path`"),
    ];
    for (text, words) in cases {
        let message = resolve(&[&format!("# first\n{text}\n")]).expect_err(text).to_string();
        assert!(message.starts_with("m.toml, line 2: ") && message.contains(words), "{message}");
    }
}

#[test]
fn limits_are_named() {
    let keys = |count| format!("keys = [{}]", "1,".repeat(count));
    let stripes = |count| (0..count).map(|n| format!("[[stripe]]\npath = '/{n}'\n")).collect();
    let comment = |count| "#".repeat(count);
    let cases: [(&dyn Fn(usize) -> String, _, _); 3] =
        [(&keys, 64, "64"), (&stripes, 256, "256"), (&comment, MAX_MANIFEST_BYTES, "1 MiB")];
    for (text, most, limit) in cases {
        resolve(&[&text(most)]).unwrap();
        let message = resolve(&[&text(most + 1)]).unwrap_err().to_string();
        assert!(message.contains(&format!("limit of {limit}")), "{message}");
    }
    resolve(&[&format!("keys = {}", "[".repeat(100_000))]).unwrap_err();
}

#[test]
fn a_manifest_reads_the_same_however_it_was_saved() {
    let text = "limit = 3\nkeys = ['größe:size']\n";
    let marked = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    let saved: [Vec<u8>; 5] = [
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        encoding_rs::WINDOWS_1252.encode(text).0.into(),
    ];
    let read = |bytes: &[u8]| format!("{:?}", Manifest::parse("m", bytes).unwrap());
    for bytes in saved {
        assert_eq!(read(&bytes), read(text.as_bytes()));
    }
}

#[test]
fn the_nearest_manifest_wins_setting_by_setting() {
    let far = "limit = 5\nunique = true\ncompress = 'lz4'\nblock_size = '256K'\n\
               [[stripe]]\npath = '/a'\nweight = 1.5\n[[stripe]]\npath = '/b'";
    let spec = resolve(&[far, "limit = 0x10\ncompress = 'auto'"]).unwrap();
    assert_eq!((spec.limit, spec.unique.is_some(), spec.compress), (Some(16), true, None));
    assert_eq!(spec.block_size, Some(256 << 10));
    assert_eq!(spec.stripes.iter().map(|stripe| stripe.weight).collect::<Vec<_>>(), [1.5, 1.0]);
    assert!(resolve(&[]).unwrap().stripes.is_empty());

    let key =
        &keys(&["keys = ['a:number']\ndecimal = '.'", "thousands = '.'\ninvalid = 'last'"])[0];
    assert_eq!((key.marks.decimal(), key.rule.invalid_as_null), (Some(DecimalMark::Comma), true));
}

#[test]
fn keys_and_options_replace_each_other() {
    assert_eq!(keys(&["options = '-u'", "keys = 'a'"]).len(), 1);
    assert!(resolve(&["options = '-u'", "keys = 'a'"]).unwrap().unique.is_none());
    let spec =
        resolve(&["keys = ['a']\nformat = 'csv'\nunique = false", "options = '-u'"]).unwrap();
    assert!(
        matches!(spec.order, OrderSetting::Options(_))
            && spec.unique.is_some()
            && spec.format.is_none()
    );
    assert!(resolve(&["options = '-u'", "unique = false"]).unwrap().unique.is_none());
    resolve(&["options = '-n'", "format = 'csv'"]).unwrap_err();
}

#[test]
fn record_start_and_record_lines_replace_each_other() {
    assert!(resolve(&["record_start = '^>'", "record_lines = 1"]).unwrap().record_lines.is_one());
    let message = resolve(&["record_lines = 4\nrecord_start = '^>'"]).unwrap_err().to_string();
    assert!(message.contains("line 2") && message.contains("remove one"), "{message}");
}

#[test]
fn short_keys_are_read_from_the_right() {
    let read =
        keys(&["keys = ['a b', 'a:desc', 'a:b:Number:DESC', 'date:date', 'desc', 'a:desc:ip']"]);
    let read: Vec<_> = read
        .iter()
        .map(|key| format!("{} {}", key.rule.label, key.rule.order_identity()))
        .collect();
    let expected = [
        "\"a b\" text",
        "\"a\" text:desc",
        "\"a:b\" number:desc",
        "\"date\" date",
        "\"desc\" text",
        "\"a\" ip:desc",
    ];
    assert_eq!(read, expected.map(|key| format!("field {key}")));
}

#[test]
fn sizes_are_powers_of_1024() {
    let cases = [
        ("0", 0),
        ("12b", 12),
        ("4k", 4096),
        ("1.5G", 3 << 29),
        (" 2 MiB", 2 << 20),
        ("1TB", 1 << 40),
    ];
    for (text, bytes) in cases {
        assert_eq!(parse_size(text), Ok(bytes));
    }
    for text in ["", "K", "-1", "1.2.3", "1X", "1KK", "1e3", "é", "16777216T"] {
        parse_size(text).expect_err(text);
    }
}

proptest! {
    #[test]
    fn any_bytes_give_a_manifest_or_an_error_that_names_it(
        bytes in prop_oneof![
            prop::collection::vec(any::<u8>(), 0..60),
            "(keys|inputs|header|stripe|limit|options) ?= ?[\\[\\]{}'\",:=a1.é\n -]{0,16}"
                .prop_map(Vec::from),
            "[%a-zA-Z0-9:._-]{0,8}".prop_map(|pattern| {
                format!("keys = [{{ type = 'date', pattern = '%{pattern}' }}]").into_bytes()
            }),
        ],
    ) {
        if let Err(error) = Manifest::parse("m.toml", &bytes) {
            prop_assert!(error.to_string().starts_with("m.toml, line "));
        }
    }
}
