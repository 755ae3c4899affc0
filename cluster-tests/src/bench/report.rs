//! Gathers the runs, and prints their medians as Markdown.

use std::collections::BTreeMap;

use crate::{Row, servers::System};

/// The name of the figure that holds operations per second.
pub const RATE: &str = "Per second";
/// The table of rates has a column with the ratio to each of these systems.
const BASELINES: [System; 2] = [System::Nats, System::NatsFsync];

/// What one run has measured. Each figure has the name that heads its column.
pub type Figures = Vec<(&'static str, f64)>;

/// The figures of all runs.
#[derive(Default)]
pub struct Report {
    runs: BTreeMap<(Row, System), Vec<Figures>>,
}

/// Formats a figure with about three significant digits, or in full if it is 1,000 or more.
pub fn format_figure(value: f64) -> String {
    match value {
        1000.0.. => {
            let thousands = (value.round() / 1000.0).floor();
            let rest = value.round() % 1000.0;
            format!("{thousands:.0},{rest:03.0}")
        }
        _ if value >= 100.0 || value.fract() == 0.0 => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        0.1.. => format!("{value:.2}"),
        _ => format!("{value:.3}"),
    }
}

/// Whether `row` belongs in the table of rates.
fn is_in_rate_table(row: Row) -> bool {
    row <= Row::Get
}

impl Report {
    /// Adds one run, and prints its figures to stderr as a sign of progress.
    pub fn add(&mut self, row: Row, system: System, figures: Figures) {
        let parts: Vec<_> = figures
            .iter()
            .map(|(name, value)| format!("{name} {}", format_figure(*value)))
            .collect();
        eprintln!("{row:?} on {system:?}: {}", parts.join("; "));
        self.runs.entry((row, system)).or_default().push(figures);
    }

    /// The median of the figure `name` over all runs, if it was measured.
    pub fn median(&self, row: Row, system: System, name: &str) -> Option<f64> {
        let figures = self.runs.get(&(row, system))?.iter().flatten();
        let mut values: Vec<_> = figures
            .filter(|(figure_name, _)| *figure_name == name)
            .map(|(_, value)| *value)
            .collect();
        values.sort_by(f64::total_cmp);

        // With an odd number of values, these two are the same.
        let upper = values.get(values.len() / 2)?;
        let lower = values[(values.len() - 1) / 2];
        Some(upper.midpoint(lower))
    }

    /// How many times faster `system` is than `baseline`. Only Tallystream's systems have a ratio.
    pub fn ratio(&self, row: Row, system: System, baseline: System) -> Option<f64> {
        if !system.is_tallystream() {
            return None;
        }
        Some(self.median(row, system, RATE)? / self.median(row, baseline, RATE)?)
    }

    /// Formats all medians. The rates share a table, and every other row has its own.
    pub fn tables(&self) -> String {
        let lines: Vec<_> = self.runs.keys().copied().collect();
        lines
            .chunk_by(|(row, _), (next_row, _)| row == next_row || is_in_rate_table(*next_row))
            .map(|lines| self.table(lines))
            .collect()
    }

    /// Formats one table, with a line for each of `lines`.
    fn table(&self, lines: &[(Row, System)]) -> String {
        // Some systems have more figures than others. The one with the most gives the columns.
        let fullest = lines
            .iter()
            .map(|line| &self.runs[line][0])
            .max_by_key(|figures| figures.len());
        let names: Vec<_> = fullest
            .into_iter()
            .flatten()
            .map(|(name, _)| *name)
            .collect();
        let (first_row, _) = lines[0];
        let baselines: &[System] = if is_in_rate_table(first_row) {
            &BASELINES
        } else if first_row == Row::Limited {
            &[System::Redis]
        } else {
            &[]
        };

        let mut text = format!("\n| Row | System | {} |", names.join(" | "));
        for baseline in baselines {
            text += &format!(" × {baseline:?} |");
        }
        let rule = "---|".repeat(2 + names.len() + baselines.len());
        text += &format!("\n|{rule}\n");

        for &(row, system) in lines {
            let medians = names.iter().map(|name| self.median(row, system, name));
            let ratios = baselines
                .iter()
                .map(|baseline| self.ratio(row, system, *baseline));
            let cells: Vec<_> = medians
                .chain(ratios)
                .map(|cell| cell.map(format_figure).unwrap_or_default())
                .collect();
            text += &format!("| {row:?} | {system:?} | {} |\n", cells.join(" | "));
        }
        text
    }
}
