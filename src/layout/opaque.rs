//! Files about which nothing is guessed: binary records, and lines under GNU sort's `options`.

use std::sync::Arc;

use serde_json::{Map, json};

use super::sample::leading;
use super::{Detection, Head, Layout, Likeness};
use crate::error::{Position, Result};
use crate::key::gnu::Ordering;
use crate::manifest::{Field, Format, Header, KeySetting, Spec};
use crate::record::{BinaryCodec, BinaryKey, Codec, Shape};

pub fn by_options(spec: &Spec, ordering: &Ordering, head: Head) -> Result<Detection> {
    settle(spec, Format::Lines, ordering.codec(), head)
}

/// How the records are cut, if they are binary.
pub fn shape(spec: &Spec, format: Format) -> Option<Shape> {
    match format {
        Format::Fixed => spec.record_size.map(Shape::Fixed),
        Format::Prefixed => spec.prefix.map(Shape::Prefixed),
        _ => None,
    }
}

pub fn binary(spec: &Spec, shape: Shape, keys: &[KeySetting], head: Head) -> Result<Detection> {
    let keys = keys.iter().filter_map(|key| {
        let Field::Span(span) = key.field else { return None };
        let mut rule = key.rule.clone();
        if let Some(numerals) = rule.kind.numerals() {
            numerals.mark = key.marks.decimal().unwrap_or_default();
        }
        Some(BinaryKey { span, rule })
    });
    let format = if matches!(shape, Shape::Fixed(_)) { Format::Fixed } else { Format::Prefixed };
    settle(spec, format, Arc::new(BinaryCodec::new(shape, keys.collect())), head)
}

fn settle(spec: &Spec, format: Format, codec: Arc<dyn Codec>, head: Head) -> Result<Detection> {
    let wanted = match spec.header {
        Some(Header::Present) => 1,
        Some(Header::Rows(rows)) => rows,
        None => 0,
    };
    let (mut rows, mut skip) = leading(|data, ends| codec.frame(data, ends), head.bytes, wanted);
    if rows < wanted && !head.complete {
        return Ok(Detection::NeedMore);
    }
    let first_line = codec.lines(&head.bytes[..skip], rows).unwrap_or(0);
    let mut top = head.bytes[..skip].to_vec();
    if let rest @ [_, ..] = &head.bytes[skip..]
        && rows < wanted
    {
        let at_rest = Position::Offset(skip as u64);
        let end = codec.terminator(rest).map_err(|fault| fault.at(head.name, at_rest))?;
        (top, rows, skip) = ([head.bytes, &end].concat(), rows + 1, head.bytes.len());
    }
    let detected = [("format", json!(format.name())), ("header_rows", json!(rows))];
    let order = codec.identity().into();
    Ok(Detection::Settled(Layout {
        codec,
        skip,
        top,
        detected: Map::from_iter(detected.map(|(name, value)| (name.into(), value))),
        warnings: Vec::new(),
        first_line,
        telling: Vec::new(),
        likeness: Arc::new(Likeness { format: format.name().into(), order, ..Likeness::default() }),
    }))
}
