//! A report as text for a terminal.
//!
//! Names and messages hold users' bytes, so all of them pass through [`printable`]: a file name
//! cannot forge a row or send the terminal a command.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use indicatif::{HumanBytes, HumanCount, HumanDuration};
use serde_json::{Map, Value};

use super::report::{ReportedFile, ReportedProgress, ReportedStripe, StatusReport};

const BAR_WIDTH: usize = 20;

/// The whole report, with a bar for each unfinished file if `bars`.
pub fn report(report: &StatusReport, bars: bool) -> String {
    let mut sections = match report.files.values().next() {
        Some(file) if report.is_single_file => {
            vec![files(report, bars), details(report, file), stripes(&file.stripes)]
        }
        Some(_) => vec![mount(report), files(report, bars), stripes(&report.mount.stripes)],
        None => vec![mount(report), "No files yet.\n".into()],
    };
    // The messages come last, where the eye lands after a long table.
    sections.push(messages(report));
    sections.retain(|section| !section.is_empty());
    sections.join("\n")
}

fn mount(report: &StatusReport) -> String {
    let mount = &report.mount;
    let is_hidden_from_this_user = mount.pid == 0;
    if is_hidden_from_this_user {
        return columns(&[["mount".into(), printable(&report.mountpoint)]]);
    }
    let daemon = format!("sortfs {}, pid {}, {} threads", mount.version, mount.pid, mount.threads);
    let memory =
        format!("{} of {}", HumanBytes(mount.memory.used), HumanBytes(mount.memory.budget));
    columns(&[
        ["mount".into(), printable(&report.mountpoint)],
        ["daemon".into(), printable(daemon)],
        ["store".into(), printable(&mount.store)],
        ["memory".into(), memory],
        ["log".into(), log(report)],
    ])
}

fn log(report: &StatusReport) -> String {
    printable(report.mount.log.as_deref().unwrap_or("the daemon's standard error"))
}

fn files(report: &StatusReport, bars: bool) -> String {
    let titles = ["FILE", "STATE", "SIZE", "RECORDS", "PASSES", "MEMORY", "RATE", "LEFT"];
    let mut rows = vec![titles.map(String::from)];
    rows.extend(report.files.iter().map(|(name, file)| {
        let rate = file.progress.as_ref().map(|progress| progress.bytes_per_second as u64);
        let running =
            file.progress.as_ref().filter(|_| matches!(&*file.state, "receiving" | "sorting"));
        let share = running.and_then(|progress| share_done(progress, bars));
        [
            printable(name),
            printable(&file.state) + &share.unwrap_or_default(),
            HumanBytes(file.input_bytes).to_string(),
            HumanCount(file.records).to_string(),
            file.passes.to_string(),
            HumanBytes(file.memory_bytes).to_string(),
            rate.filter(|&rate| rate > 0)
                .map_or("-".into(), |rate| format!("{}/s", HumanBytes(rate))),
            running
                .and_then(time_left)
                .map_or("-".into(), |left| format!("{:#}", HumanDuration(left))),
        ]
    }));
    columns(&rows)
}

fn share_done(progress: &ReportedProgress, bar: bool) -> Option<String> {
    let total = progress.total_bytes.filter(|&total| total > 0)?;
    let share = (progress.done_bytes as f64 / total as f64).min(1.0);
    let filled = "#".repeat((share * BAR_WIDTH as f64) as usize);
    let bar = if bar { format!(" [{filled:-<BAR_WIDTH$}]") } else { String::new() };
    Some(format!("{bar} {:.0}%", (share * 100.0).floor()))
}

fn time_left(progress: &ReportedProgress) -> Option<Duration> {
    let bytes = progress.total_bytes?.checked_sub(progress.done_bytes)?;
    Duration::try_from_secs_f64(bytes as f64 / progress.bytes_per_second).ok()
}

fn details(report: &StatusReport, file: &ReportedFile) -> String {
    let rows = [
        ("view", file.output_bytes.map(|bytes| HumanBytes(bytes).to_string())),
        ("runs", Some(file.runs.to_string())),
        ("detected", file.detected.as_ref().map(settings)),
        ("plan", file.plan.as_ref().map(settings)),
        ("log", Some(log(report))),
    ];
    let known =
        rows.map(|(title, text)| Some([title.into(), text.filter(|text| !text.is_empty())?]));
    columns(&Vec::from_iter(known.into_iter().flatten()))
}

/// The fields of an object on one line, with sizes made readable.
fn settings(object: &Map<String, Value>) -> String {
    let known = object.iter().filter(|(_, value)| !value.is_null());
    let fields = known.map(|(name, value)| match (name.strip_suffix("_bytes"), value.as_u64()) {
        (Some(name), Some(bytes)) => format!("{name} {}", HumanBytes(bytes)),
        _ => format!("{name} {value}"),
    });
    printable(Vec::from_iter(fields).join(", "))
}

fn stripes(stripes: &[ReportedStripe]) -> String {
    if stripes.is_empty() {
        return String::new();
    }
    let moved = |stripe: &ReportedStripe| stripe.bytes_written as f64 + stripe.bytes_read as f64;
    let total = stripes.iter().map(moved).sum::<f64>().max(1.0);
    let mut rows = vec![["STRIPE", "WRITTEN", "READ", "LOAD", "STORED"].map(String::from)];
    rows.extend(stripes.iter().map(|stripe| {
        [
            printable(&stripe.path),
            HumanBytes(stripe.bytes_written).to_string(),
            HumanBytes(stripe.bytes_read).to_string(),
            format!("{:.0}%", 100.0 * moved(stripe) / total),
            stripe.bytes_stored.map_or("-".into(), |bytes| HumanBytes(bytes).to_string()),
        ]
    }));
    columns(&rows)
}

/// Every warning and error, in full.
fn messages(report: &StatusReport) -> String {
    let refused = report.mount.refused.as_ref().filter(|_| !report.is_single_file);
    let mut text = refused.map_or(String::new(), |why| format!("note: {}\n", printable(why)));
    for (name, file) in &report.files {
        let warnings = file.warnings.iter().map(|warning| ("warning", warning));
        for (kind, message) in warnings.chain(file.error.iter().map(|error| ("error", error))) {
            let name = printable(name);
            let message = printable(message);
            // An error in the data begins with the name of its file already.
            let named =
                message.strip_prefix(&name).is_some_and(|rest| rest.starts_with([':', ',']));
            let prefix = if named { String::new() } else { format!("{name}: ") };
            text += &format!("{kind}: {prefix}{message}\n");
        }
    }
    text
}

/// Lines with their cells aligned.
fn columns<const N: usize>(rows: &[[String; N]]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let mut text = String::new();
    for row in rows {
        for (column, cell) in row.iter().enumerate() {
            text += cell;
            if column + 1 < N {
                text += &" ".repeat(widths[column] + 2 - cell.chars().count());
            }
        }
        text.push('\n');
    }
    text
}

/// The text, with escapes in place of control characters and of bytes that are not UTF-8.
fn printable(text: impl AsRef<OsStr>) -> String {
    let mut shown = String::new();
    for chunk in text.as_ref().as_bytes().utf8_chunks() {
        for letter in chunk.valid().chars() {
            let reverses_text = matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if letter.is_control() || reverses_text {
                shown.extend(letter.escape_default());
            } else {
                shown.push(letter);
            }
        }
        shown += &chunk.invalid().escape_ascii().to_string();
    }
    shown
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn shown(name: &[u8], status: Value) -> String {
        let files =
            [(OsStr::from_bytes(name).into(), serde_json::from_value(status).unwrap())].into();
        report(&StatusReport { files, ..StatusReport::default() }, true)
    }

    #[test]
    fn a_running_sort_shows_its_share_rate_and_time_left() {
        let progress =
            json!({ "done_bytes": 1024, "total_bytes": 4096, "bytes_per_second": 1024.0 });
        let text = shown(b"a", json!({ "state": "sorting", "progress": progress }));
        assert!(text.contains("sorting [#####---------------] 25%"), "{text}");
        assert!(text.contains("1.00 KiB/s  3s"), "{text}");
    }

    #[test]
    fn a_stalled_sort_has_no_time_left() {
        let progress =
            ReportedProgress { done_bytes: 0, total_bytes: Some(9), bytes_per_second: 0.0 };
        assert_eq!(time_left(&progress), None);
    }

    #[test]
    fn names_and_errors_cannot_command_the_terminal() {
        let text = shown(b"\xc3\xa9\n\x1b[2J\xff", json!({ "state": "failed", "error": "a\rb" }));
        assert!(text.ends_with("error: é\\n\\u{1b}[2J\\xff: a\\rb\n"), "{text}");
        assert!(!text.contains('\x1b'));
    }
}
