//! The rates as bars, in SVG.

use crate::{
    Row,
    report::{RATE, Report, shown},
    servers::System,
};

const ROWS: [(Row, &str); 7] = [
    (Row::Hot, "One hot counter"),
    (Row::Many, "100,000 counters"),
    (Row::Ids, "With message ids"),
    (Row::Streams, "16 streams"),
    (Row::Narrow, "64 in flight"),
    (Row::Put, "Key-value put"),
    (Row::Get, "Key-value get"),
];
const BARS: [(System, &str, &str); 4] = [
    (System::Nats, "nats-server", "#8b949e"),
    (System::NatsFsync, "nats-server, fsync", "#c9d1d9"),
    (System::Tally, "Tallystream, NATS port", "#0969da"),
    (System::Grpc, "Tallystream, gRPC", "#80ccff"),
];
const LEFT: usize = 130;
const LONGEST_BAR: f64 = 520.0;
const LINE: usize = 14;

pub fn draw(report: &Report) -> String {
    let rates = ROWS
        .iter()
        .flat_map(|(row, _)| BARS.map(|(system, ..)| report.median(*row, system, RATE)));
    let (highest, mut body, mut y) = (rates.flatten().fold(1.0, f64::max), String::new(), 44);
    let text =
        |x: usize, y: usize, text: &str| format!("<text x='{x}' y='{}'>{text}</text>\n", y + 10);
    let bar = |x: usize, y: usize, width: usize, fill: &str| {
        format!("<rect x='{x}' y='{y}' width='{width}' height='12' fill='{fill}'/>\n")
    };
    for (x, (_, name, fill)) in (LEFT..).step_by(160).zip(BARS) {
        body += &(bar(x, 12, 12, fill) + &text(x + 16, 12, name));
    }
    for (row, title) in ROWS {
        body += &text(10, y, title);
        for (system, _, fill) in BARS {
            let Some(rate) = report.median(row, system, RATE) else {
                continue;
            };
            let width = (rate / highest * LONGEST_BAR) as usize;
            let ratio = report
                .ratio(row, system, System::Nats)
                .filter(|_| system.is_ours());
            let label = shown(rate)
                + "/s"
                + &ratio
                    .map(|ratio| format!(", {ratio:.1}×"))
                    .unwrap_or_default();
            body += &(bar(LEFT, y, width, fill) + &text(LEFT + width + 5, y, &label));
            y += LINE;
        }
        y += LINE;
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='780' height='{y}' font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n"
    )
}
