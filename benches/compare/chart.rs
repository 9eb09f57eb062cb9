//! Races as an SVG bar chart: a panel for each, on its own scale, since only ratios within one count.

use crate::suites::race::Race;
use crate::ways::Way;

const PANEL_WIDTH: usize = 470;
const MARGIN: usize = 20;
const LABEL_WIDTH: usize = 100;
const LONGEST_BAR: f64 = 270.0;
const LINE_HEIGHT: usize = 21;

struct Bar {
    label: &'static str,
    seconds: f64,
    /// The contender would have taken longer, had it not been stopped.
    stopped: bool,
    colour: &'static str,
}

pub fn draw(races: &[Race]) -> String {
    let most_bars = races.iter().map(|race| bars(race).len()).max().unwrap_or(0);
    let panel_height = (most_bars + 2) * LINE_HEIGHT;
    let width = 2 * PANEL_WIDTH + MARGIN;
    let height = races.len().div_ceil(2) * panel_height + 3 * MARGIN;
    let panels = races.iter().enumerate().map(|(index, race)| {
        let x = MARGIN + index % 2 * PANEL_WIDTH;
        let y = 3 * MARGIN + index / 2 * panel_height;
        format!("<g transform=\"translate({x} {y})\">\n{}</g>\n", panel(race))
    });
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" font-family="sans-serif" font-size="13" fill="#222">
<rect width="100%" height="100%" fill="#fff"/>
<text x="{MARGIN}" y="28" font-size="15">Seconds to sort; shorter is better. Through a mount, that covers putting the file in and reading it out.</text>
{}</svg>
"##,
        String::from_iter(panels)
    )
}

/// The bars of a race, the shortest first.
fn bars(race: &Race) -> Vec<Bar> {
    let mut bars = Vec::new();
    for lane in &race.ways {
        let colour = if lane.contender == Way::Unsorted { "#cfd8dc" } else { "#0b6bcb" };
        let seconds = lane.times.median();
        bars.push(Bar { label: lane.contender.name(), seconds, stopped: false, colour });
    }
    for lane in &race.peers {
        bars.push(Bar {
            label: lane.contender.name(),
            seconds: lane.stopped_at.unwrap_or(lane.times.median()),
            stopped: lane.stopped_at.is_some(),
            colour: "#78909c",
        });
    }
    bars.retain(|bar| bar.seconds.is_finite());
    bars.sort_by(|one, other| one.seconds.total_cmp(&other.seconds));
    bars
}

fn panel(race: &Race) -> String {
    let bars = bars(race);
    let slowest = bars.last().map_or(1.0, |bar| bar.seconds);
    let mut title = format!("{}, {} memory", race.workload.name, race.budget);
    if let Some(lead) = race.lead(Way::Copy) {
        title += &format!(": {lead:.1}x the fastest peer, by cp");
    }
    let mut svg = format!("<text font-weight=\"bold\">{title}</text>\n");
    for (index, Bar { label, seconds, stopped, colour }) in bars.into_iter().enumerate() {
        let top = 10 + index * LINE_HEIGHT;
        let baseline = top + 13;
        let length = seconds / slowest * LONGEST_BAR;
        let end = LABEL_WIDTH as f64 + length + 6.0;
        let over = if stopped { "over " } else { "" };
        svg += &format!(
            r#"<text y="{baseline}">{label}</text>
<rect x="{LABEL_WIDTH}" y="{top}" width="{length:.1}" height="16" fill="{colour}"/>
<text x="{end:.1}" y="{baseline}">{over}{seconds:.2}</text>
"#
        );
    }
    svg
}
