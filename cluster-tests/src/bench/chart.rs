//! Draws the measured rates as a bar chart in SVG.

use crate::{
    Row,
    report::{RATE, Report, format_figure},
    servers::System,
};

/// The rows that are drawn, each with its title.
const ROWS: [(Row, &str); 7] = [
    (Row::Hot, "One hot counter"),
    (Row::Many, "100,000 counters"),
    (Row::Ids, "With message ids"),
    (Row::Streams, "16 streams"),
    (Row::Narrow, "64 in flight"),
    (Row::Put, "Key-value put"),
    (Row::Get, "Key-value get"),
];
/// The bars of each row: a system, its name in the legend, and its colour.
const BARS: [(System, &str, &str); 4] = [
    (System::Nats, "nats-server", "#8b949e"),
    (System::NatsFsync, "nats-server, fsync", "#c9d1d9"),
    (System::Tally, "Tallystream, NATS port", "#0969da"),
    (System::Grpc, "Tallystream, gRPC", "#80ccff"),
];
/// Where the bars begin, in pixels from the left.
const BAR_LEFT: usize = 130;
/// The width of the bar for the highest rate, in pixels.
const BAR_WIDTH_MAX: f64 = 520.0;
/// The distance from one bar to the next, in pixels.
const LINE_HEIGHT: usize = 14;

/// Returns the whole SVG document.
pub fn draw(report: &Report) -> String {
    let highest_rate = ROWS
        .iter()
        .flat_map(|(row, _)| BARS.map(|(system, ..)| report.median(*row, system, RATE)))
        .flatten()
        .fold(1.0, f64::max);

    let mut body = legend();
    let mut y = 44;
    for (row, title) in ROWS {
        body += &text(10, y, title);
        for (system, _, fill) in BARS {
            let Some(rate) = report.median(row, system, RATE) else {
                continue;
            };
            let width = (rate / highest_rate * BAR_WIDTH_MAX) as usize;
            let mut label = format!("{}/s", format_figure(rate));
            if let Some(ratio) = report.ratio(row, system, System::Nats) {
                label += &format!(", {ratio:.1}×");
            }

            body += &bar(BAR_LEFT, y, width, fill);
            body += &text(BAR_LEFT + width + 5, y, &label);
            y += LINE_HEIGHT;
        }
        y += LINE_HEIGHT;
    }

    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='780' height='{y}' \
         font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n"
    )
}

/// The line at the top, which gives each system's colour.
fn legend() -> String {
    let mut legend = String::new();
    for (x, (_, name, fill)) in (BAR_LEFT..).step_by(160).zip(BARS) {
        legend += &bar(x, 12, 12, fill);
        legend += &text(x + 16, 12, name);
    }
    legend
}

/// A text that lines up with a bar whose top is at `y`.
fn text(x: usize, y: usize, text: &str) -> String {
    format!("<text x='{x}' y='{}'>{text}</text>\n", y + 10)
}

fn bar(x: usize, y: usize, width: usize, fill: &str) -> String {
    format!("<rect x='{x}' y='{y}' width='{width}' height='12' fill='{fill}'/>\n")
}
