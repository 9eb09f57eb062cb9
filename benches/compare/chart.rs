//! Races as an SVG bar chart: a panel for each, on its own scale, since only ratios within one count.

use crate::suites::race::Race;

const PANEL_WIDTH: usize = 440;
const PANEL_HEIGHT: usize = 170;
const MARGIN: usize = 20;
const LABEL_WIDTH: usize = 80;
const LONGEST_BAR: f64 = 270.0;
const LINE: usize = 21;

pub fn draw(races: &[Race]) -> String {
    let width = 2 * PANEL_WIDTH + MARGIN;
    let height = races.len().div_ceil(2) * PANEL_HEIGHT + 3 * MARGIN;
    let panels = races.iter().enumerate().map(|(index, race)| {
        let (x, y) = (MARGIN + index % 2 * PANEL_WIDTH, 3 * MARGIN + index / 2 * PANEL_HEIGHT);
        format!("<g transform=\"translate({x} {y})\">\n{}</g>\n", panel(race))
    });
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" font-family="sans-serif" font-size="13" fill="#222">
<rect width="100%" height="100%" fill="#fff"/>
<text x="{MARGIN}" y="28" font-size="15">Seconds to sort; shorter is better. For sortfs and the floor, that is cp in and cat out.</text>
{}</svg>
"##,
        String::from_iter(panels)
    )
}

fn panel(race: &Race) -> String {
    let own = [("floor", &race.floor, "#cfd8dc"), ("sortfs", &race.sortfs, "#0b6bcb")];
    let mut bars = Vec::from(own.map(|(name, times, colour)| (name, times.median(), "", colour)));
    for lane in &race.lanes {
        let (seconds, sign) = lane.stopped_at.map_or((lane.times.median(), ""), |at| (at, "over "));
        bars.push((lane.peer.name(), seconds, sign, "#78909c"));
    }
    bars.retain(|bar| bar.1.is_finite());
    bars.sort_by(|a, b| a.1.total_cmp(&b.1));
    let slowest = bars.last().map_or(1.0, |bar| bar.1);

    let lead = race.lead().map_or(String::new(), |lead| format!(": {lead:.1}x the fastest peer"));
    let (workload, memory) = (race.workload.name, race.memory.name());
    let mut svg = format!("<text font-weight=\"bold\">{workload}, {memory} memory{lead}</text>\n");
    for (index, (name, seconds, sign, colour)) in bars.into_iter().enumerate() {
        let (top, length) = (10 + index * LINE, seconds / slowest * LONGEST_BAR);
        let (baseline, end) = (top + 13, LABEL_WIDTH as f64 + length + 6.0);
        svg += &format!(
            r#"<text y="{baseline}">{name}</text>
<rect x="{LABEL_WIDTH}" y="{top}" width="{length:.1}" height="16" fill="{colour}"/>
<text x="{end:.1}" y="{baseline}">{sign}{seconds:.2}</text>
"#
        );
    }
    svg
}
