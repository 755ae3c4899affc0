//! `tally counter import`: checks a whole file, and then counts each of its rows once.

use std::path::PathBuf;

use anyhow::Context;
use clap::builder::NonEmptyStringValueParser;
use serde_json::json;
use tallystream_client::{Client, Imported};

use super::terms::Scope;
use crate::cli::{
    output::{Output, counted},
    spool::Spool,
};

#[derive(clap::Args)]
pub struct Args {
    /// CSV or JSON Lines with the columns subject, then amount or value, and optionally id and
    /// time; - is standard input
    file: PathBuf,
    /// Runs with the same id count each row once [default: the file's SHA-256]
    #[arg(long, value_name = "ID", value_parser = NonEmptyStringValueParser::new())]
    import_id: Option<String>,
    /// Only check the file
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    scope: Scope,
}

pub async fn run(args: Args, client: &Client, output: Output) -> anyhow::Result<()> {
    let file = match args.file.to_string_lossy() {
        path if path == "-" => "standard input".into(),
        path => path,
    };
    let spool = Spool::of_path(&args.file).with_context(|| format!("cannot read {file}"))?;
    let id = args.import_id.as_ref().unwrap_or(&spool.sha256);
    let counters = args.scope.counters(client);

    let checked = spool.check(&counters, id).await;
    let mut imported = checked.with_context(|| format!("nothing in {file} was counted"))?;
    if !args.dry_run {
        imported = spool.count(&counters, id).await?;
    }
    show(id, &imported, args.dry_run, output)
}

fn show(id: &str, imported: &Imported, is_dry_run: bool, output: Output) -> anyhow::Result<()> {
    if imported.mismatches > 0 {
        let lines = Vec::from_iter(imported.first_mismatches.iter().map(u64::to_string));
        output.warn(format!(
            "not counted, because the id first stood for another subject or amount: {} (the first \
             lines: {})",
            counted(imported.mismatches, "row"),
            lines.join(", ")
        ));
    }

    if imported.counted + imported.skipped + imported.duplicates == 0 {
        output.warn("the file has no rows");
    }

    let verb = if is_dry_run { "Would count" } else { "Counted" };
    let mut text = format!("{verb} {}", counted(imported.counted, "row"));
    if imported.skipped > 0 {
        let skipped = counted(imported.skipped, "row");
        text += &format!(
            "\nSkipped {skipped} that this import had brought before; another --import-id would \
             count them again"
        );
    }
    if imported.duplicates > 0 {
        let duplicates = counted(imported.duplicates, "row");
        text += &format!("\nSkipped {duplicates} whose id had been seen before");
    }
    let json = json!({
        "import_id": id,
        "rows": imported.counted + imported.skipped + imported.duplicates,
        "counted": imported.counted,
        "skipped": imported.skipped,
        "duplicates": imported.duplicates,
        "mismatches": imported.mismatches,
    });
    output.show(json, text)
}
