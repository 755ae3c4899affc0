//! `tally counter sum` and `tally counter export`, which is a sum with a row for each counter.

use std::io::{self, BufWriter, IsTerminal, Write};

use anyhow::{Context, ensure};
use clap::builder::NonEmptyStringValueParser as NonEmpty;
use indicatif::ProgressBar;
use serde_json::json;
use tallystream_client::{Client, Sum, SumOptions, SumRow, unescape};
use tallystream_core::{machine::Timestamp, stream::sums::Zone};

use super::terms::Scope;
use crate::{
    api::views::sums as views,
    cli::output::{Output, csv, progress_bar, short_time, table, unix_nanos},
};

#[derive(clap::Args)]
pub struct SumArgs {
    /// A subject, with or without wildcards
    #[arg(value_name = "SUBJECT", value_parser = NonEmpty::new())]
    filter: String,
    /// Sum the totals of the windows from this time on, and not the values. A date such as
    /// 2026-01-01 means midnight in the stream's time zone
    #[arg(long, value_name = "TIME", value_parser = NonEmpty::new())]
    from: Option<String>,
    /// End before this time [default: the end of the present window]
    #[arg(long, value_name = "TIME", requires = "from", value_parser = NonEmpty::new())]
    to: Option<String>,
    /// Give a row for each window of this kind, such as day
    #[arg(long, value_name = "WINDOW", requires = "from", value_parser = NonEmpty::new())]
    by: Option<String>,
    /// Give a row for each group of counters that share the tokens at these positions, from 1; or
    /// with `subject`, a row for each counter
    #[arg(long, value_name = "N,N|subject", value_delimiter = ',', value_parser = GroupKey::parse)]
    group_by: Vec<GroupKey>,
    /// Keep only the largest rows; the total still covers all
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    top: Option<u32>,
    /// Show the groups' tokens as the texts that `tally subject escape` has made them of
    #[arg(long, requires = "group_by")]
    unescape: bool,
    /// Show the windows' starts in the stream's time zone, and not in UTC
    #[arg(long, requires = "by")]
    local_time: bool,
    /// Print the rows as CSV
    #[arg(long)]
    csv: bool,
    #[command(flatten)]
    scope: Scope,
}

#[derive(Clone, Copy, PartialEq)]
enum GroupKey {
    Subject,
    Token(u32),
}

impl GroupKey {
    fn parse(text: &str) -> Result<Self, &'static str> {
        match text.parse() {
            Ok(position @ 1..) => Ok(Self::Token(position)),
            _ if text == "subject" => Ok(Self::Subject),
            _ => Err("expected the position of a token, from 1, or `subject`"),
        }
    }
}

impl SumArgs {
    fn options(&self) -> SumOptions {
        let positions = self.group_by.iter().filter_map(|key| match key {
            GroupKey::Token(position) => Some(*position),
            GroupKey::Subject => None,
        });
        let options = SumOptions::default()
            .from(self.from.clone().unwrap_or_default())
            .to(self.to.clone().unwrap_or_default())
            .by(self.by.clone().unwrap_or_default())
            .group_by(positions)
            .top(self.top.unwrap_or(0));
        if self.group_by.contains(&GroupKey::Subject) {
            options.group_by_subject()
        } else {
            options
        }
    }

    /// Of a row's group, start and sum, those that the flags give a meaning.
    fn columns<T>(&self, [group, start, val]: [T; 3]) -> Vec<T> {
        let group = (!self.group_by.is_empty()).then_some(group);
        let start = self.by.is_some().then_some(start);
        [group, start, Some(val)].into_iter().flatten().collect()
    }

    fn has_rows(&self) -> bool {
        !self.group_by.is_empty() || self.by.is_some()
    }
}

/// The names of a row's columns in CSV, which are those of its fields in JSON.
const FIELDS: [&str; 3] = ["group", "start", "val"];

/// A row's group, start and sum, as they are shown.
type Cells = [String; 3];

fn cells_of(row: &SumRow, args: &SumArgs, zone: Option<&Zone>) -> Cells {
    let mut group = row.group.clone();
    if args.unescape {
        let text_of = |token| unescape(token).unwrap_or_else(|| token.to_owned());
        group = Vec::from_iter(row.group.split('.').map(text_of)).join(".");
    }
    let start = row.start.map(|start| match zone {
        Some(zone) => zone.local_rfc3339(Timestamp(unix_nanos(start))),
        None => short_time(start),
    });
    [group, start.unwrap_or_default(), row.val.to_string()]
}

async fn zone_of(stream: &str, client: &Client) -> anyhow::Result<Zone> {
    let config = client.stream_info(stream).await?.config.unwrap_or_default();
    Zone::named(config.time_zone()).map_err(anyhow::Error::msg)
}

pub async fn sum(args: SumArgs, client: &Client, output: Output) -> anyhow::Result<()> {
    ensure!(
        !(args.csv && output.json),
        "give --csv or --json, and not both"
    );
    let counters = args.scope.counters(client);
    let sum = counters.sum(&args.filter, args.options()).await?;
    let mut zone = None;
    if args.local_time {
        zone = Some(zone_of(&sum.stream, client).await?);
    }
    let rows = sum.rows.iter();
    let rows = rows.map(|row| cells_of(row, &args, zone.as_ref()));

    if sum.unplaced != 0.into() {
        output.warn(format!(
            "the counters have also changed by {} at times that are not known (unplaced), which \
             the sum leaves out",
            sum.unplaced
        ));
    }

    if args.csv {
        Ok(print_csv(&args, &sum, rows)?)
    } else if output.json {
        output.show(to_json(&args, &sum, rows), "")
    } else {
        output.narrate(to_text(&args, &sum, rows))
    }
}

fn to_json(args: &SumArgs, sum: &Sum, rows: impl Iterator<Item = Cells>) -> views::Sum {
    let rows = rows.map(|[group, start, val]| views::SumRow {
        group: (!args.group_by.is_empty()).then_some(group),
        start: args.by.is_some().then_some(start),
        val,
    });
    views::Sum::new(
        sum.total.to_string(),
        rows.collect(),
        sum.unplaced.to_string(),
    )
}

fn to_text(args: &SumArgs, sum: &Sum, rows: impl Iterator<Item = Cells>) -> String {
    if !args.has_rows() {
        return sum.total.to_string();
    }
    let headings = args.columns(["Group", "Start", "Sum"]);
    let rows = rows.map(|row| args.columns(row));
    format!("{}\n\nTotal: {}", table(&headings, rows), sum.total)
}

/// Prints no row for the total beside others, so that a spreadsheet can add the column up.
fn print_csv(args: &SumArgs, sum: &Sum, rows: impl Iterator<Item = Cells>) -> io::Result<()> {
    let mut stdout = BufWriter::new(io::stdout().lock());
    csv::write_row(&mut stdout, &args.columns(FIELDS))?;
    if !args.has_rows() {
        csv::write_row(&mut stdout, &[sum.total.to_string()])?;
    }
    for [group, start, val] in rows {
        let cells = args.columns([csv::guard(&group), start.into(), val.into()]);
        csv::write_row(&mut stdout, &cells)?;
    }
    stdout.flush()
}

#[derive(clap::Args)]
pub struct ExportArgs {
    /// A subject, with or without wildcards
    #[arg(value_name = "SUBJECT", value_parser = NonEmpty::new())]
    filter: String,
    /// Print CSV, and not JSON Lines
    #[arg(long)]
    csv: bool,
    #[command(flatten)]
    scope: Scope,
}

/// Prints the value of each counter as it arrives.
pub async fn export(args: ExportArgs, client: &Client) -> anyhow::Result<()> {
    let counters = args.scope.counters(client);
    let by_subject = SumOptions::default().group_by_subject();
    let mut rows = counters.sum_rows(&args.filter, by_subject).await?;
    let bar = export_bar(&args, client).await?;

    let mut stdout = BufWriter::new(io::stdout());
    if args.csv {
        csv::write_row(&mut stdout, &["subject", "value"])?;
    }
    let cut_short = "the export is incomplete; run it again";
    while let Some(row) = rows.next().await.context(cut_short)? {
        let value = row.val.to_string();
        if args.csv {
            csv::write_row(&mut stdout, &[&*csv::guard(&row.group), &value])?;
        } else {
            let object = json!({ "subject": row.group, "value": value });
            writeln!(stdout, "{object}")?;
        }
        bar.inc(1);
    }
    Ok(stdout.flush()?)
}

/// A bar that is as long as the stream has counters. It is hidden if it would mix with the rows.
async fn export_bar(args: &ExportArgs, client: &Client) -> anyhow::Result<ProgressBar> {
    let bar = progress_bar("{wide_bar} {human_pos} of at most {human_len} counters", 0)?;
    if bar.is_hidden() || io::stdout().is_terminal() {
        return Ok(ProgressBar::hidden());
    }
    let counters = args.scope.counters(client);
    let page = counters.entries_page([&args.filter], 1, None).await?;
    if let Some(first) = page.entries.first() {
        let info = client.stream_info(&first.stream).await?;
        bar.set_length(info.state.unwrap_or_default().num_subjects);
    }
    Ok(bar)
}
