//! How counters, increments and recounts are shown.

use serde_json::{Value, json};
use tallystream_client::{
    Ack, Added, BigInt, CounterEntry, Portion, Recount, SourceRecount, WindowTotal,
};
use tallystream_proto::header::SOURCES_OMITTED;

use crate::cli::output::{
    Output, ack_json, counted, limits, printable, short_time, table, table_or, time,
};

/// Shows the answer to an increment of `subject`.
pub fn added(subject: &str, added: &Added, is_dry_run: bool, output: Output) -> anyhow::Result<()> {
    output.warn_of_mismatch(added.mismatch);
    let text = limits::add_to_text(
        added_text(added, is_dry_run),
        [(subject, &added.limits[..])],
    );
    output.show(added_json(added), text)
}

/// Shows the answers to a batch of increments, which come in the order of their `subjects`.
pub fn batch(
    subjects: &[String],
    answers: &[Added],
    is_dry_run: bool,
    output: Output,
) -> anyhow::Result<()> {
    let mut acks = Vec::new();
    let mut rows = Vec::new();
    let mut limits_by_counter = Vec::new();
    for (subject, added) in subjects.iter().zip(answers) {
        let mut ack = added_json(added);
        ack["subject"] = json!(subject);
        acks.push(ack);
        rows.push([subject.clone(), added_text(added, is_dry_run)]);
        limits_by_counter.push((subject.as_str(), &added.limits[..]));
    }

    output.warn_of_mismatch(answers.iter().any(|added| added.mismatch));
    output.show(
        acks.into(),
        limits::add_to_text(table(&[], rows), limits_by_counter),
    )
}

fn added_json(added: &Added) -> Value {
    let mut object = ack_json(&Ack {
        stream: added.stream.clone(),
        seq: added.seq,
        val: added.val.to_string(),
        duplicate: added.duplicate,
        mismatch: added.mismatch,
        ..Ack::default()
    });
    limits::add_to_json(&mut object, &added.limits);
    object
}

/// The answer to a command that has replaced the value `previous` with `val`.
pub fn replaced_json(stream: &str, seq: u64, val: &BigInt, previous: &BigInt) -> Value {
    let mut object = ack_json(&Ack {
        stream: stream.to_owned(),
        seq,
        val: val.to_string(),
        ..Ack::default()
    });
    object["previous"] = previous.to_string().into();
    object
}

fn added_text(added: &Added, is_dry_run: bool) -> String {
    let note = if added.mismatch {
        " (a reused id: nothing was added, and this is the answer to another increment)"
    } else if added.duplicate {
        " (a repeat: nothing was added, and this is the first answer)"
    } else if is_dry_run {
        " (a dry run: nothing was added)"
    } else {
        ""
    };
    format!("{}{note}", added.val)
}

/// Shows a counter's value, its open holds, and the shares or the portions that make it up. Text
/// has its totals only `with_windows`, so that scripts can go on reading a bare value.
pub fn entry(entry: &CounterEntry, with_windows: bool, output: Output) -> anyhow::Result<()> {
    let mut paragraphs = vec![entry.val.to_string()];
    if let Some(held) = &entry.held {
        paragraphs.push(format!("held: {held}"));
    }
    if with_windows {
        let rows = entry.windows.iter().map(window_row);
        let headings = ["Window", "Start", "Total"];
        paragraphs.push(table_or("No present window has totals", &headings, rows));
    }
    if !entry.sources.is_empty() {
        paragraphs.push(share_table(entry));
    } else if !entry.portions.is_empty() {
        let rows = entry.portions.iter().map(portion_row);
        paragraphs.push(table(&["Side", "Incarnation", "Portion"], rows));
    }
    output.show(entry_json(entry), paragraphs.join("\n\n"))
}

pub fn list(entries: &[CounterEntry], output: Output) -> anyhow::Result<()> {
    let rows = entries.iter().map(|entry| {
        [
            entry.subject.clone(),
            entry.val.to_string(),
            entry.stream.clone(),
        ]
    });
    let text = table_or("No counters", &["Subject", "Value", "Stream"], rows);
    output.show(entries.iter().map(entry_json).collect(), text)
}

/// Shows one line of a watch: a counter's value, and the increment that led to it.
pub fn update(entry: &CounterEntry, output: Output) -> anyhow::Result<()> {
    output.show(
        entry_json(entry),
        format_args!("{} {} ({:+})", entry.subject, entry.val, entry.incr),
    )
}

/// Lists the shares of an aggregate's counter, and says how many the answer has left out.
fn share_table(entry: &CounterEntry) -> String {
    let mut rows = Vec::new();
    for (source, shares) in &entry.sources {
        for (subject, val) in shares {
            rows.push([source.clone(), subject.clone(), val.to_string()]);
        }
    }

    let mut text = table(&["Source", "Subject", "Value"], rows);
    let omitted = entry
        .headers
        .iter()
        .find(|header| header.name == SOURCES_OMITTED);
    if let Some(omitted) = omitted {
        text += &format!("\nand {} more", printable(&omitted.value));
    }
    text
}

/// The id of a portion's contributor, as both text and JSON show it.
fn incarnation(portion: &Portion) -> String {
    format!("{:016x}", portion.side)
}

fn portion_row(portion: &Portion) -> [String; 3] {
    [
        portion.label.clone(),
        incarnation(portion),
        portion.val.to_string(),
    ]
}

fn portion_json(portion: &Portion) -> Value {
    json!({
        "side": portion.label,
        "incarnation": incarnation(portion),
        "val": portion.val.to_string(),
    })
}

fn window_row(total: &WindowTotal) -> [String; 3] {
    [
        total.every.clone(),
        short_time(total.start),
        total.val.to_string(),
    ]
}

fn window_json(total: &WindowTotal) -> Value {
    json!({
        "every": total.every,
        "start": short_time(total.start),
        "end": short_time(total.end),
        "val": total.val.to_string(),
    })
}

fn entry_json(entry: &CounterEntry) -> Value {
    let mut object = json!({
        "subject": entry.subject,
        "val": entry.val.to_string(),
        "stream": entry.stream,
        "seq": entry.seq,
        "incr": entry.incr.to_string(),
        "time": time(entry.time),
    });
    if let Some(held) = &entry.held {
        object["held"] = held.to_string().into();
    }
    if !entry.windows.is_empty() {
        object["windows"] = entry.windows.iter().map(window_json).collect();
    }
    for (source, shares) in &entry.sources {
        object["sources"][source] = shares
            .iter()
            .map(|(subject, val)| (subject, val.to_string()))
            .collect();
    }
    if !entry.portions.is_empty() {
        object["portions"] = entry.portions.iter().map(portion_json).collect();
    }
    object
}

pub fn recount(subject: &str, recount: &Recount, output: Output) -> anyhow::Result<()> {
    let sources: Vec<_> = recount.sources.iter().map(source_json).collect();
    let json = json!({
        "subject": subject,
        "stream": recount.stream,
        "val": recount.val.to_string(),
        "increments": recount.increments,
        "sum": recount.sum.to_string(),
        "trimmed": recount.trimmed,
        "opening": recount.opening.to_string(),
        "consistent": recount.consistent,
        "sources": sources,
    });
    output.show(json, recount_text(subject, recount))
}

fn recount_text(subject: &str, recount: &Recount) -> String {
    let mut text = format!(
        "{subject} is {}. The sum of its {} is {}.",
        recount.val,
        counted(recount.increments, "stored increment"),
        recount.sum
    );
    if recount.trimmed > 0 {
        text += &format!(
            "\nHistory has been trimmed by {}, so this is not a full recount. Before the oldest \
             that is stored, the value was {}.",
            counted(recount.trimmed, "increment"),
            recount.opening
        );
    }
    if !recount.sources.is_empty() {
        let rows = recount.sources.iter().map(source_row);
        text += &format!("\n\n{}", table(&["Source", "Sum", "Expected"], rows));
    }
    text
}

fn source_row(source: &SourceRecount) -> [String; 3] {
    let expected = match &source.expected {
        Some(expected) => expected.to_string(),
        None => "?".to_owned(),
    };
    [source.source.clone(), source.sum.to_string(), expected]
}

fn source_json(source: &SourceRecount) -> Value {
    json!({
        "source": source.source,
        "sum": source.sum.to_string(),
        "expected": source.expected.as_ref().map(BigInt::to_string),
    })
}
