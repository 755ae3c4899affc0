//! How streams are shown.

use std::time::{Duration, SystemTime};

use tallystream_client::{SourceInfo, StreamConfig, StreamInfo};

use crate::{
    api::{reports, reports::source_kind},
    cli::output::{Output, counted, notable_settings, table},
};

fn source_row(source: &SourceInfo) -> [String; 2] {
    let contact = SystemTime::UNIX_EPOCH + Duration::from_nanos(source.last_contact_unix_nanos);
    let mut text = match source.last_contact_unix_nanos {
        0 => "no contact yet".to_owned(),
        _ => {
            format!(
                "lag {}, last contact {:.1} s ago",
                source.lag,
                contact.elapsed().unwrap_or_default().as_secs_f64()
            )
        }
    };
    if !source.error.is_empty() {
        text += &format!("; error: {}", source.error);
    }
    if source.skipped > 0 {
        text += &format!(
            "; {} skipped, last {}: {}",
            source.skipped, source.last_skipped_seq, source.last_skipped_reason
        );
    }
    [format!("{} {}", source_kind(source), source.name), text]
}

fn kind(config: &StreamConfig) -> String {
    match config.allow_msg_counter {
        true => "counters",
        false if config.bucket.is_empty() => "messages",
        false => "keys",
    }
    .to_owned()
}

pub fn show_list(streams: &[StreamInfo], output: Output) -> anyhow::Result<()> {
    let rows = streams.iter().map(|info| {
        let config = info.config.clone().unwrap_or_default();
        let [messages, bytes] = info.state.map_or(["?".into(), "?".into()], |state| {
            [state.messages, state.bytes].map(|n| n.to_string())
        });
        let leader = match info.leader {
            _ if config.is_per_node() => "each node".to_owned(),
            0 => "none".to_owned(),
            leader => format!("node {leader}"),
        };
        [
            config.name.clone(),
            kind(&config),
            config.subjects.join(", "),
            messages,
            bytes,
            config.num_replicas.to_string(),
            leader,
        ]
    });
    let headings = [
        "Name", "Holds", "Subjects", "Messages", "Bytes", "Replicas", "Leader",
    ];
    output.show(
        streams.iter().map(reports::stream).collect(),
        if streams.is_empty() {
            "No streams".to_owned()
        } else {
            table(&headings, rows)
        },
    )
}

pub fn show_info(info: &StreamInfo, output: Output) -> anyhow::Result<()> {
    let config = info.config.clone().unwrap_or_default();
    let mut shown_apart = vec![
        "sources",
        "mirror",
        "sites",
        "name",
        "subjects",
        "num_replicas",
        "allow_msg_counter",
    ];
    shown_apart.extend((!config.allow_msg_counter).then_some("txn_history"));
    let mut rows = vec![
        ["Stream".to_owned(), config.name.clone()],
        ["Holds".to_owned(), kind(&config)],
        [
            "Subjects".to_owned(),
            if config.subjects.is_empty() {
                "none".to_owned()
            } else {
                config.subjects.join(", ")
            },
        ],
        [
            "Settings".to_owned(),
            notable_settings(&config, &shown_apart),
        ],
    ];
    rows.push(match (info.state, &info.error) {
        (Some(state), _) if state.messages > 0 => {
            let (subjects, first, last) = (
                counted(state.num_subjects, "subject"),
                state.first_seq,
                state.last_seq,
            );
            [
                "Messages".to_owned(),
                format!(
                    "{} on {subjects}, from {first} to {last}, {} bytes",
                    state.messages, state.bytes
                ),
            ]
        }
        (_, Some(error)) => ["Messages".to_owned(), format!("unknown: {error}")],
        _ => ["Messages".to_owned(), "0".to_owned()],
    });
    rows.extend(
        info.state
            .filter(|state| state.consumer_count > 0)
            .map(|state| ["Consumers".to_owned(), state.consumer_count.to_string()]),
    );
    if config.is_per_node() {
        rows.push([
            format!("Node {}", info.leader),
            "this is what it knows".to_owned(),
        ]);
    }
    rows.extend(
        info.replicas
            .iter()
            .filter(|_| !config.is_per_node())
            .map(|replica| {
                // Only the leader hears from every replica.
                let is_known = info
                    .replicas
                    .iter()
                    .any(|other| other.node == info.leader && other.online);
                let condition = match (replica.online, replica.lag) {
                    _ if replica.node == info.leader => "leader".to_owned(),
                    _ if !is_known => "follower".to_owned(),
                    (true, lag) if replica.joining => format!("joining, {lag} behind"),
                    (false, _) => "offline".to_owned(),
                    (true, 0) => "follower, current".to_owned(),
                    (true, lag) => format!("follower, {lag} behind"),
                };
                [format!("Node {}", replica.node), condition]
            }),
    );
    rows.extend(info.sources.iter().map(source_row));
    rows.extend(
        info.warnings
            .iter()
            .map(|warning| ["Warning".to_owned(), warning.clone()]),
    );
    output.show(reports::stream(info), table(&[], rows))
}
