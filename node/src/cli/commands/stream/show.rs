//! How streams are shown.

use std::time::{Duration, SystemTime};

use tallystream_client::{SourceInfo, StreamConfig, StreamInfo};

use crate::{
    api::views::streams::{Stream, closed_before, source_kind},
    cli::output::{Output, counted, labelled, notable_settings, table_or},
};

/// A label and a value.
type Row = (String, String);

pub fn list(streams: &[StreamInfo], output: Output) -> anyhow::Result<()> {
    let headings = [
        "Name", "Holds", "Subjects", "Messages", "Bytes", "Replicas", "Leader",
    ];
    let text = table_or("No streams", &headings, streams.iter().map(list_row));
    output.show(Vec::from_iter(streams.iter().map(Stream::from)), text)
}

fn list_row(info: &StreamInfo) -> [String; 7] {
    let config = info.config.clone().unwrap_or_default();
    let (messages, bytes) = match info.state {
        Some(state) => (state.messages.to_string(), state.bytes.to_string()),
        None => ("?".to_owned(), "?".to_owned()),
    };
    let leader = if config.is_per_node() {
        "each node".to_owned()
    } else if info.leader == 0 {
        "none".to_owned()
    } else {
        format!("node {}", info.leader)
    };

    [
        config.name.clone(),
        contents(&config).to_owned(),
        config.subjects.join(", "),
        messages,
        bytes,
        config.num_replicas.to_string(),
        leader,
    ]
}

/// Shows one stream's settings, state, replicas and feeds.
pub fn info(info: &StreamInfo, output: Output) -> anyhow::Result<()> {
    let config = info.config.clone().unwrap_or_default();
    let mut rows = vec![
        row("Stream", &config.name),
        row("Holds", contents(&config)),
        row("Subjects", subjects(&config)),
        row("Settings", settings(&config)),
        row("Messages", messages(info)),
    ];
    if let Some(state) = info.state
        && state.consumer_count > 0
    {
        rows.push(row("Consumers", state.consumer_count.to_string()));
    }

    if !info.deleted.is_empty() {
        rows.push(row("Deleted", as_ranges(&info.deleted)));
    }
    rows.extend(closed_before(info).map(|time| row("Closed before", time)));

    if config.is_per_node() {
        let label = format!("Node {}", info.leader);
        rows.push(row(label, "this is what it knows"));
    } else {
        rows.extend(replica_rows(info));
    }
    rows.extend(info.sources.iter().map(feed_row));
    for follower in &info.followers {
        let progress = format!("has the messages up to {}", follower.seq);
        rows.push(row(format!("Follower {}", follower.name), progress));
    }
    rows.extend(info.warnings.iter().map(|warning| row("Warning", warning)));

    output.show(Stream::from(info), labelled(rows))
}

fn row(label: impl Into<String>, value: impl Into<String>) -> Row {
    (label.into(), value.into())
}

/// Rising sequences, with each run of them as its first and its last: `2, 5-7`.
fn as_ranges(seqs: &[u64]) -> String {
    let runs = seqs.chunk_by(|earlier, later| earlier + 1 == *later);
    let texts = runs.map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    Vec::from_iter(texts).join(", ")
}

/// What a stream holds, in one word.
fn contents(config: &StreamConfig) -> &'static str {
    if config.allow_msg_counter {
        "counters"
    } else if config.bucket.is_empty() {
        "messages"
    } else {
        "keys"
    }
}

fn subjects(config: &StreamConfig) -> String {
    if config.subjects.is_empty() {
        "none".to_owned()
    } else {
        config.subjects.join(", ")
    }
}

/// The notable settings that no other row shows.
fn settings(config: &StreamConfig) -> String {
    let mut left_out = vec![
        "sources",
        "mirror",
        "sites",
        "name",
        "subjects",
        "num_replicas",
        "allow_msg_counter",
    ];
    if !config.allow_msg_counter {
        left_out.push("txn_history");
    }
    notable_settings(config, &left_out)
}

fn messages(info: &StreamInfo) -> String {
    if let Some(state) = info.state
        && state.messages > 0
    {
        let subjects = counted(state.num_subjects, "subject");
        format!(
            "{} on {subjects}, from {} to {}, {} bytes",
            state.messages, state.first_seq, state.last_seq, state.bytes
        )
    } else if let Some(error) = &info.error {
        format!("unknown: {error}")
    } else {
        "0".to_owned()
    }
}

fn replica_rows(info: &StreamInfo) -> Vec<Row> {
    // Only the leader hears from every replica, so without it nothing is known of the followers.
    let is_leader_online = info
        .replicas
        .iter()
        .any(|replica| replica.node == info.leader && replica.online);

    let mut rows = Vec::new();
    for replica in &info.replicas {
        let state = if replica.node == info.leader {
            "leader".to_owned()
        } else if !is_leader_online {
            "follower".to_owned()
        } else if !replica.online {
            "offline".to_owned()
        } else if replica.joining {
            format!("joining, {} behind", replica.lag)
        } else if replica.lag == 0 {
            "follower, current".to_owned()
        } else {
            format!("follower, {} behind", replica.lag)
        };
        rows.push(row(format!("Node {}", replica.node), state));
    }
    rows
}

/// Says how well the stream keeps up with one of its feeds.
fn feed_row(feed: &SourceInfo) -> Row {
    let mut text = if feed.last_contact_unix_nanos == 0 {
        "no contact yet".to_owned()
    } else {
        let contact = SystemTime::UNIX_EPOCH + Duration::from_nanos(feed.last_contact_unix_nanos);
        let seconds = contact.elapsed().unwrap_or_default().as_secs_f64();
        format!("lag {}, last contact {seconds:.1} s ago", feed.lag)
    };

    if !feed.error.is_empty() {
        text += &format!("; error: {}", feed.error);
    }
    if feed.skipped > 0 {
        text += &format!(
            "; {} skipped, last {}: {}",
            feed.skipped, feed.last_skipped_seq, feed.last_skipped_reason
        );
    }
    row(format!("{} {}", source_kind(feed), feed.name), text)
}
