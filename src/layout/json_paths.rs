//! The paths that the first JSON records have. They serve to match a key whatever its letter case,
//! and to suggest the path that was meant.

use serde_json::Value;

use super::head::HEAD_BYTES;
use super::structure::RecordStructure;
use crate::record::{RecordCodec, TextFraming, each_record};

const MAX_RECORDS: usize = 100;
const MAX_PATHS: usize = 1000;
const MAX_PREFIX_BYTES: usize = 1024;

/// The dotted path of every value in the first of the whole `records`, which `codec` frames. Arrays
/// are not entered.
pub fn collect(
    structure: &RecordStructure,
    codec: &dyn RecordCodec,
    text: TextFraming,
    records: &[u8],
) -> Vec<String> {
    let mut paths = Vec::new();
    let mut buffer = Vec::new();
    let mut records_read = 0;
    each_record(codec, records, |record| {
        // A parsed value takes many times the memory of its text.
        if let Some(row) = structure.key_row(record).filter(|row| row.len() <= HEAD_BYTES) {
            let content = text.encoding.decode(&row[..text.content_len(row)], &mut buffer);
            add_paths(&serde_json::from_slice(content).unwrap_or_default(), "", &mut paths);
        }
        records_read += 1;
        records_read < MAX_RECORDS
    });
    paths
}

/// The path that `field` means: itself, or the only one of `known` that it matches but for letter
/// case. The field may begin with `.` as in jq, or with `$.` as in JSONPath.
pub fn resolve(field: &str, known: &[String]) -> String {
    if known.iter().any(|path| path == field) {
        return field.into();
    }
    let field = field.trim();
    let field = field.strip_prefix("$.").or(field.strip_prefix('.')).unwrap_or(field);
    let lowercase = field.to_lowercase();
    let mut alike = known.iter().filter(|path| path.trim().to_lowercase() == lowercase);
    match (alike.next(), alike.next()) {
        (Some(only), None) => only.clone(),
        _ => field.into(),
    }
}

/// Adds the paths within `value`, each after `prefix`.
fn add_paths(value: &Value, prefix: &str, paths: &mut Vec<String>) {
    for (name, member) in value.as_object().into_iter().flatten() {
        if paths.len() == MAX_PATHS || prefix.len() > MAX_PREFIX_BYTES {
            return;
        }
        let path = format!("{prefix}{name}");
        if member.is_object() {
            add_paths(member, &(path + "."), paths);
        } else if !paths.contains(&path) {
            paths.push(path);
        }
    }
}
