//! The paths that the first records of a JSON Lines file have, to match a key's letter case and to
//! suggest the path that was meant.

use serde_json::Value;

use super::HEAD_BYTES;
use super::sample::each_record;
use crate::record::TextFraming;

const MAX_RECORDS: usize = 100;
const MAX_PATHS: usize = 1000;

/// The dotted path of every value in the first records of `body`, arrays aside.
pub fn collect(framing: TextFraming, body: &[u8], complete: bool) -> Vec<String> {
    let (mut paths, mut buffer, mut records) = (Vec::new(), Vec::new(), 0);
    each_record(framing, &body[..body.len().min(HEAD_BYTES)], complete, |record| {
        if let Ok(value) = serde_json::from_slice(framing.encoding.decode(record, &mut buffer)) {
            walk(&value, "", &mut paths);
        }
        records += 1;
        records < MAX_RECORDS
    });
    paths
}

/// The path that `field` means: itself, or the only one of `known` that it matches but for letter
/// case. It may begin as in jq or JSONPath.
pub fn resolve(field: &str, known: &[String]) -> String {
    if known.iter().any(|path| path == field) {
        return field.into();
    }
    let field = field.trim();
    let field = field.strip_prefix("$.").or(field.strip_prefix('.')).unwrap_or(field);
    let folded = field.to_lowercase();
    let mut alike = known.iter().filter(|path| path.trim().to_lowercase() == folded);
    match (alike.next(), alike.next()) {
        (Some(only), None) => only.clone(),
        _ => field.into(),
    }
}

fn walk(value: &Value, above: &str, paths: &mut Vec<String>) {
    for (name, member) in value.as_object().into_iter().flatten() {
        if paths.len() == MAX_PATHS || above.len() > 1024 {
            return;
        }
        let path = format!("{above}{name}");
        if member.is_object() {
            walk(member, &(path + "."), paths);
        } else if !paths.contains(&path) {
            paths.push(path);
        }
    }
}
