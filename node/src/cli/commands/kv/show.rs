//! How buckets and their key entries are shown.

use std::io::{self, IsTerminal, Write};

use serde_json::{Value, json};
use tallystream_client::{
    Discard, Error,
    kv::{BucketStatus, KeyEntry, KeyWrite},
};

use crate::{
    api::views::keys::{self as views, KeyWritten},
    cli::output::{
        Output, bytes_text, duration, labelled, preview, printable, table, table_or, unix_time,
    },
};

/// Shows the revision that a write has made.
pub fn written(bucket: &str, key: &str, revision: u64, output: Output) -> anyhow::Result<()> {
    let json = KeyWritten::new(bucket, key, revision);
    output.show(json, format!("Revision {revision}"))
}

/// Shows the revision that each write of a batch has made.
pub fn batch(
    bucket: &str,
    writes: &[KeyWrite],
    revisions: &[u64],
    output: Output,
) -> anyhow::Result<()> {
    let mut objects = Vec::new();
    let mut rows = Vec::new();
    for (write, revision) in writes.iter().zip(revisions) {
        objects.push(KeyWritten::new(bucket, &write.key, *revision));
        rows.push([write.key.clone(), revision.to_string()]);
    }
    output.show(objects, table(&["Key", "Revision"], rows))
}

/// Shows a key's value. A file or a pipe gets the very bytes, and a terminal gets nothing that
/// could steer it.
pub fn value(bucket: &str, entry: &KeyEntry, output: Output) -> anyhow::Result<()> {
    let mut stdout = io::stdout();
    if !output.json && !stdout.is_terminal() {
        stdout.write_all(&entry.value)?;
        stdout.flush()?;
        return Ok(());
    }

    let lines: Vec<_> = bytes_text(&entry.value).lines().map(printable).collect();
    output.show(views::KeyEntry::new(bucket, entry), lines.join("\n"))
}

/// Shows one line of a watch.
pub fn update(bucket: &str, entry: &KeyEntry, output: Output) -> anyhow::Result<()> {
    let operation = entry.operation().name();
    let value = bytes_text(&entry.value);
    let line = format!("{} {operation} {} {value}", entry.revision, entry.key);
    let text = printable(line.trim_end_matches(' '));
    output.show(views::KeyEntry::new(bucket, entry), text)
}

pub fn keys(keys: &[String], output: Output) -> anyhow::Result<()> {
    let text = if keys.is_empty() {
        "No keys".to_owned()
    } else {
        let lines: Vec<_> = keys.iter().map(|key| printable(key)).collect();
        lines.join("\n")
    };
    output.show(json!(keys), text)
}

/// Shows the latest key entries of many keys.
pub fn range(bucket: &str, entries: &[KeyEntry], output: Output) -> anyhow::Result<()> {
    let rows = entries.iter().map(|entry| {
        let value = preview(bytes_text(&entry.value));
        [entry.key.clone(), entry.revision.to_string(), value]
    });
    let text = table_or("No keys", &["Key", "Revision", "Value"], rows);
    output.show(entries_json(bucket, entries), text)
}

/// Shows the key entries of one key, and fails if it has none.
pub fn history(
    bucket: &str,
    key: &str,
    entries: &[KeyEntry],
    output: Output,
) -> anyhow::Result<()> {
    if entries.is_empty() {
        // A key entry that holds no value gives the usual error for a missing key.
        let missing = KeyEntry {
            key: key.to_owned(),
            ..KeyEntry::default()
        };
        missing.into_value().map_err(Error::NotApplied)?;
    }

    let rows = entries.iter().map(|entry| {
        [
            entry.revision.to_string(),
            entry.operation().name().to_owned(),
            unix_time(entry.created_unix_nanos),
            preview(bytes_text(&entry.value)),
        ]
    });
    let text = table(&["Revision", "Operation", "Time", "Value"], rows);
    output.show(entries_json(bucket, entries), text)
}

fn entries_json(bucket: &str, entries: &[KeyEntry]) -> Vec<views::KeyEntry> {
    entries
        .iter()
        .map(|entry| views::KeyEntry::new(bucket, entry))
        .collect()
}

/// Shows one bucket's settings and size.
pub fn status(status: &BucketStatus, output: Output) -> anyhow::Result<()> {
    let json = json!(views::Bucket::from(status));
    let config = status.config.clone().unwrap_or_default();
    let bucket = config.bucket.unwrap_or_default();

    let stream = format!("{}, under {}", bucket.stream, bucket.prefix);
    let entries = format!("{}, {} bytes", status.values, status.bytes);
    let mut settings = notable_settings(&json);
    if discards_old(status) {
        settings += ", discard old";
    }

    let mut rows = vec![
        ("Bucket", bucket.name),
        ("Stream", stream),
        ("Settings", settings),
        ("Entries", entries),
    ];
    if !config.mirror.is_empty() {
        let origin = format!("{}, staleness {}", config.mirror, staleness(status));
        rows.push(("Mirror of", origin));
    }
    output.show(json, labelled(rows))
}

pub fn buckets(buckets: &[BucketStatus], output: Output) -> anyhow::Result<()> {
    let headings = ["Name", "Entries", "Bytes", "History", "TTL", "Stream"];
    let text = table_or("No buckets", &headings, buckets.iter().map(bucket_row));
    output.show(
        Vec::from_iter(buckets.iter().map(views::Bucket::from)),
        text,
    )
}

fn bucket_row(status: &BucketStatus) -> [String; 6] {
    let config = status.config.clone().unwrap_or_default();
    let bucket = config.bucket.unwrap_or_default();
    let (values, bytes) = match &status.stream {
        Some(info) if info.error.is_none() => (status.values.to_string(), status.bytes.to_string()),
        _ => ("?".to_owned(), "?".to_owned()),
    };
    let history = config.history.to_string();
    let ttl = if config.ttl > 0 {
        duration(config.ttl.unsigned_abs())
    } else {
        "none".to_owned()
    };
    [bucket.name, values, bytes, history, ttl, bucket.stream]
}

pub fn mirrors(mirrors: &[BucketStatus], output: Output) -> anyhow::Result<()> {
    let rows = mirrors.iter().map(|status| {
        let config = status.config.clone().unwrap_or_default();
        let bucket = config.bucket.unwrap_or_default();
        [bucket.name, config.mirror, staleness(status)]
    });
    let text = table_or("No mirrors", &["Name", "Mirror of", "Staleness"], rows);
    output.show(
        Vec::from_iter(mirrors.iter().map(views::Bucket::from)),
        text,
    )
}

fn discards_old(status: &BucketStatus) -> bool {
    let config = status.config.as_ref();
    config.is_some_and(|config| config.discard() == Discard::Old)
}

/// A mirror's staleness, rounded up to a millisecond.
fn staleness(status: &BucketStatus) -> String {
    match status.staleness {
        Some(nanos) => duration(nanos.next_multiple_of(1_000_000)),
        None => "unknown".to_owned(),
    }
}

/// Lists the settings in a bucket's JSON that limit something, and that have no row of their own.
fn notable_settings(status: &Value) -> String {
    let names = [
        "description",
        "history",
        "ttl",
        "max_value_size",
        "max_bytes",
        "num_replicas",
        "storage",
        "marker_ttl",
        "error",
    ];

    let mut shown = Vec::new();
    for name in names {
        let value = &status[name];
        let is_unset = value.is_null() || value == "" || value == 0 || value == -1;
        let is_usual_storage = name == "storage" && value == "file";
        if !is_unset && !is_usual_storage {
            shown.push(format!("{name} {}", setting_text(name, value)));
        }
    }
    shown.join(", ")
}

fn setting_text(name: &str, value: &Value) -> String {
    if matches!(name, "ttl" | "marker_ttl")
        && let Some(nanos) = value.as_u64()
    {
        duration(nanos)
    } else if let Some(text) = value.as_str() {
        text.to_owned()
    } else {
        value.to_string()
    }
}
