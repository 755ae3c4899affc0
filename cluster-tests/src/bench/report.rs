//! Gathers the runs, and prints their medians as Markdown.

use std::collections::BTreeMap;

use crate::{Row, servers::System};

pub const RATE: &str = "Per second";

/// What one run has measured, by name.
pub type Figures = Vec<(&'static str, f64)>;

#[derive(Default)]
pub struct Report(BTreeMap<(Row, System), Vec<Figures>>);

/// With about three digits that matter.
pub fn shown(value: f64) -> String {
    match value {
        1000.0.. => format!(
            "{:.0},{:03.0}",
            (value.round() / 1000.0).floor(),
            value.round() % 1000.0
        ),
        _ if value >= 100.0 || value.fract() == 0.0 => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        0.1.. => format!("{value:.2}"),
        _ => format!("{value:.3}"),
    }
}

impl Report {
    pub fn add(&mut self, row: Row, system: System, figures: Figures) {
        let line = Vec::from_iter(
            figures
                .iter()
                .map(|(name, value)| format!("{name} {}", shown(*value))),
        );
        eprintln!("{row:?} on {system:?}: {}", line.join("; "));
        self.0.entry((row, system)).or_default().push(figures);
    }

    pub fn median(&self, row: Row, system: System, name: &str) -> Option<f64> {
        let runs = self.0.get(&(row, system))?.iter().flatten();
        let mut values = Vec::from_iter(
            runs.filter(|figure| figure.0 == name)
                .map(|figure| figure.1),
        );
        values.sort_by(f64::total_cmp);
        Some(
            values
                .get(values.len() / 2)?
                .midpoint(values[(values.len() - 1) / 2]),
        )
    }

    pub fn ratio(&self, row: Row, system: System, against: System) -> Option<f64> {
        Some(self.median(row, system, RATE)? / self.median(row, against, RATE)?)
    }

    /// The rates share a table, and every other row has its own.
    pub fn tables(&self) -> String {
        let (all, mut text) = (Vec::from_iter(self.0.iter()), String::new());
        for table in all.chunk_by(|((a, _), _), ((b, _), _)| a == b || *b <= Row::Get) {
            let figures = table
                .iter()
                .map(|(_, runs)| &runs[0])
                .max_by_key(|figures| figures.len());
            let names = Vec::from_iter(figures.into_iter().flatten().map(|figure| figure.0));
            let has_ratios = table[0].0.0 <= Row::Get;
            let ratios = if has_ratios {
                " × Nats | × NatsFsync |"
            } else {
                ""
            };
            let rule = "---|".repeat(2 + names.len() + 2 * usize::from(has_ratios));
            text += &format!(
                "\n| Row | System | {} |{ratios}\n|{rule}\n",
                names.join(" | ")
            );
            for &(&(row, system), _) in table {
                let against = [System::Nats, System::NatsFsync]
                    .into_iter()
                    .filter(|_| has_ratios);
                let ratios = against.map(|against| {
                    self.ratio(row, system, against)
                        .filter(|_| system.is_ours())
                });
                let cells = names
                    .iter()
                    .map(|name| self.median(row, system, name))
                    .chain(ratios);
                let cells = Vec::from_iter(cells.map(|cell| cell.map(shown).unwrap_or_default()));
                text += &format!("| {row:?} | {system:?} | {} |\n", cells.join(" | "));
            }
        }
        text
    }
}
