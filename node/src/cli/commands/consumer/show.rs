//! How consumers are shown.

use tallystream_client::consumer::{ConsumerConfig, ConsumerInfo, SequencePair};

use crate::{
    api::{time, views::consumers::Consumer},
    cli::output::{Output, labelled, notable_settings, table_or},
};

pub fn list(consumers: &[ConsumerInfo], output: Output) -> anyhow::Result<()> {
    let headings = [
        "Name",
        "Subjects",
        "Undelivered",
        "Unacknowledged",
        "Ack floor",
    ];
    let text = table_or("No consumers", &headings, consumers.iter().map(list_row));
    output.show(Vec::from_iter(consumers.iter().map(Consumer::from)), text)
}

fn list_row(info: &ConsumerInfo) -> [String; 5] {
    let config = info.config.clone().unwrap_or_default();
    let ack_floor = info.ack_floor.unwrap_or_default().stream_seq;
    [
        config.name.clone(),
        filters(&config),
        undelivered(info),
        info.num_ack_pending.to_string(),
        ack_floor.to_string(),
    ]
}

/// Shows one consumer's settings and position.
pub fn info(info: &ConsumerInfo, output: Output) -> anyhow::Result<()> {
    let config = info.config.clone().unwrap_or_default();
    let settings = notable_settings(
        &config,
        &["name", "durable_name", "filter_subjects", "pause_until"],
    );
    let unacknowledged = format!(
        "{}, of which {} redelivered",
        info.num_ack_pending, info.num_redelivered
    );

    let mut rows = vec![
        ("Consumer", format!("{} of {}", config.name, info.stream)),
        ("Subjects", filters(&config)),
        ("Settings", settings),
        ("Delivered", position(info.delivered.unwrap_or_default())),
        ("Ack floor", position(info.ack_floor.unwrap_or_default())),
        ("Unacknowledged", unacknowledged),
        ("Undelivered", undelivered(info)),
    ];
    if info.pause_remaining > 0 {
        let until = time::format_short(config.pause_until_unix_nanos());
        rows.push(("Paused until", until));
    }
    if info.num_dead_letters_waiting > 0 {
        rows.push(("Dead letters", waiting_letters(info)));
    }
    output.show(Consumer::from(info), labelled(rows))
}

fn waiting_letters(info: &ConsumerInfo) -> String {
    let count = info.num_dead_letters_waiting;
    match info.dead_letter_error.as_str() {
        "" => format!("{count} on the way"),
        error => format!("{count} waiting: {error}"),
    }
}

fn filters(config: &ConsumerConfig) -> String {
    if config.filter_subjects.is_empty() {
        ">".to_owned()
    } else {
        config.filter_subjects.join(", ")
    }
}

fn position(pair: SequencePair) -> String {
    format!(
        "message {}, delivery {}",
        pair.stream_seq, pair.consumer_seq
    )
}

fn undelivered(info: &ConsumerInfo) -> String {
    if info.num_pending_is_partial {
        format!("{} or more", info.num_pending)
    } else {
        info.num_pending.to_string()
    }
}
