//! How buckets and their entries are shown.

use serde_json::{Value, json};
use tallystream_client::{
    Discard, Error, Storage,
    kv::{BucketStatus, KeyEntry, KeyWrite},
};

use crate::cli::output::{
    Output, add_bytes, bytes_text, duration, preview, printable, table, unix_time,
};

pub fn entry_json(bucket: &str, entry: &KeyEntry) -> Value {
    let mut object = json!({
        "bucket": bucket,
        "key": entry.key,
        "revision": entry.revision,
        "operation": entry.operation().name(),
        "created": unix_time(entry.created_unix_nanos),
        "delta": entry.delta,
    });
    if entry.fence > 0 {
        object["fence"] = entry.fence.into();
    }
    if entry.expires_unix_nanos > 0 {
        object["expires"] = unix_time(entry.expires_unix_nanos).into();
    }
    add_bytes(&mut object, "value", &entry.value);
    object
}

pub fn written_json(bucket: &str, key: &str, revision: u64) -> Value {
    json!({ "bucket": bucket, "key": key, "revision": revision })
}

pub fn batch(
    bucket: &str,
    writes: &[KeyWrite],
    revisions: &[u64],
    output: Output,
) -> anyhow::Result<()> {
    let written = writes.iter().map(|write| &write.key).zip(revisions);
    let text = table(
        &["Key", "Revision"],
        written
            .clone()
            .map(|(key, revision)| [key.clone(), revision.to_string()]),
    );
    output.show(
        written
            .map(|(key, revision)| written_json(bucket, key, *revision))
            .collect(),
        text,
    )
}

pub fn range(bucket: &str, entries: &[KeyEntry], output: Output) -> anyhow::Result<()> {
    let rows = entries.iter().map(|it| {
        [
            it.key.clone(),
            it.revision.to_string(),
            preview(bytes_text(&it.value)),
        ]
    });
    let text = if entries.is_empty() {
        "No keys".to_owned()
    } else {
        table(&["Key", "Revision", "Value"], rows)
    };
    output.show(
        entries
            .iter()
            .map(|entry| entry_json(bucket, entry))
            .collect(),
        text,
    )
}

fn is_evicting(status: &BucketStatus) -> bool {
    status
        .config
        .as_ref()
        .is_some_and(|config| config.discard() == Discard::Old)
}

fn staleness(status: &BucketStatus) -> String {
    status.staleness.map_or_else(
        || "unknown".to_owned(),
        |nanos| duration(nanos.next_multiple_of(1_000_000)),
    )
}

pub fn mirrors(mirrors: &[BucketStatus], output: Output) -> anyhow::Result<()> {
    let rows = mirrors.iter().map(|status| {
        let config = status.config.clone().unwrap_or_default();
        [
            config.bucket.unwrap_or_default().name,
            config.mirror,
            staleness(status),
        ]
    });
    let text = if mirrors.is_empty() {
        "No mirrors".to_owned()
    } else {
        table(&["Name", "Mirror of", "Staleness"], rows)
    };
    output.show(mirrors.iter().map(status_json).collect(), text)
}

pub fn entry_line(entry: &KeyEntry) -> String {
    let line = format!(
        "{} {} {} {}",
        entry.revision,
        entry.operation().name(),
        entry.key,
        bytes_text(&entry.value)
    );
    printable(line.trim_end_matches(' '))
}

pub fn history(
    bucket: &str,
    key: &str,
    entries: &[KeyEntry],
    output: Output,
) -> anyhow::Result<()> {
    if entries.is_empty() {
        KeyEntry {
            key: key.to_owned(),
            ..KeyEntry::default()
        }
        .into_value()
        .map_err(Error::NotApplied)?;
    }
    let rows = entries.iter().map(|entry| {
        let (operation, time) = (
            entry.operation().name().to_owned(),
            unix_time(entry.created_unix_nanos),
        );
        [
            entry.revision.to_string(),
            operation,
            time,
            preview(bytes_text(&entry.value)),
        ]
    });
    let text = table(&["Revision", "Operation", "Time", "Value"], rows);
    output.show(
        entries
            .iter()
            .map(|entry| entry_json(bucket, entry))
            .collect(),
        text,
    )
}

fn status_json(status: &BucketStatus) -> Value {
    let config = status.config.clone().unwrap_or_default();
    let (bucket, error) = (
        config.bucket.clone().unwrap_or_default(),
        status.stream.as_ref().and_then(|info| info.error.as_ref()),
    );
    let mut object = json!({
        "bucket": bucket.name,
        "stream": bucket.stream,
        "prefix": bucket.prefix,
        "description": config.description,
        "history": config.history,
        "ttl": config.ttl,
        "max_value_size": config.max_value_size,
        "max_bytes": config.max_bytes,
        "discard": if is_evicting(status) { "old" } else { "new" },
        "num_replicas": config.num_replicas,
        "storage": if config.storage() == Storage::Memory { "memory" } else { "file" },
        "marker_ttl": config.marker_ttl,
        "values": error.is_none().then_some(status.values),
        "bytes": error.is_none().then_some(status.bytes),
    });
    if !config.mirror.is_empty() {
        (object["mirror"], object["staleness"]) = (json!(config.mirror), json!(status.staleness));
    }
    if let Some(error) = error {
        object["error"] = error.message.clone().into();
    }
    object
}

/// The settings in a bucket's JSON that limit something, and that have no row of their own.
fn notable_settings(status: &Value) -> String {
    const NAMES: [&str; 9] = [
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
    for name in NAMES {
        let value = &status[name];
        if value.is_null()
            || value == ""
            || value == 0
            || value == -1
            || (name == "storage" && value == "file")
        {
            continue;
        }
        shown.push(match (name, value.as_u64(), value.as_str()) {
            ("ttl" | "marker_ttl", Some(nanos), _) => format!("{name} {}", duration(nanos)),
            (_, _, Some(text)) => format!("{name} {text}"),
            _ => format!("{name} {value}"),
        });
    }
    shown.join(", ")
}

pub fn status(status: &BucketStatus, output: Output) -> anyhow::Result<()> {
    let (object, config) = (
        status_json(status),
        status.config.clone().unwrap_or_default(),
    );
    let bucket = config.bucket.unwrap_or_default();
    let settings = notable_settings(&object);
    let rows = [
        ("Bucket", bucket.name),
        (
            "Stream",
            format!("{}, under {}", bucket.stream, bucket.prefix),
        ),
        (
            "Settings",
            settings
                + if is_evicting(status) {
                    ", discard old"
                } else {
                    ""
                },
        ),
        (
            "Entries",
            format!("{}, {} bytes", status.values, status.bytes),
        ),
    ];
    let mirror = (!config.mirror.is_empty()).then(|| {
        (
            "Mirror of",
            format!("{}, staleness {}", config.mirror, staleness(status)),
        )
    });
    output.show(
        object,
        table(
            &[],
            rows.into_iter()
                .chain(mirror)
                .map(|(label, value)| [label.to_owned(), value]),
        ),
    )
}

pub fn buckets(buckets: &[BucketStatus], output: Output) -> anyhow::Result<()> {
    let rows = buckets.iter().map(|status| {
        let config = status.config.clone().unwrap_or_default();
        let is_known = status
            .stream
            .as_ref()
            .is_some_and(|info| info.error.is_none());
        let [values, bytes] = [status.values, status.bytes]
            .map(|n| if is_known { n.to_string() } else { "?".into() });
        let ttl = if config.ttl > 0 {
            duration(config.ttl.unsigned_abs())
        } else {
            "none".to_owned()
        };
        let bucket = config.bucket.unwrap_or_default();
        [
            bucket.name,
            values,
            bytes,
            config.history.to_string(),
            ttl,
            bucket.stream,
        ]
    });
    let headings = ["Name", "Entries", "Bytes", "History", "TTL", "Stream"];
    let text = if buckets.is_empty() {
        "No buckets".to_owned()
    } else {
        table(&headings, rows)
    };
    output.show(buckets.iter().map(status_json).collect(), text)
}
