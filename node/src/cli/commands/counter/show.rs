//! How counters, increments and recounts are shown.

use serde_json::{Value, json};
use tallystream_client::{
    Added, BigInt, CounterEntry, Portion, Recount, SourceRecount, WindowTotal,
};
use tallystream_proto::header::SOURCES_OMITTED;

use crate::{
    api::views::{counters as views, messages::Ack},
    cli::output::{Output, counted, limits, printable, short_time, table, table_or, time},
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
        acks.push(Ack {
            subject: Some(subject.clone()),
            ..added_json(added)
        });
        rows.push([subject.clone(), added_text(added, is_dry_run)]);
        limits_by_counter.push((subject.as_str(), &added.limits[..]));
    }

    output.warn_of_mismatch(answers.iter().any(|added| added.mismatch));
    output.show(
        acks,
        limits::add_to_text(table(&[], rows), limits_by_counter),
    )
}

fn added_json(added: &Added) -> Ack {
    Ack {
        stream: added.stream.clone(),
        seq: added.seq,
        val: Some(added.val.to_string()),
        duplicate: added.duplicate,
        mismatch: added.mismatch,
        limits: limits::to_json(&added.limits),
        ..Ack::default()
    }
}

/// The answer to a command that has replaced the value `previous` with `val`.
pub fn replaced_json(stream: &str, seq: u64, val: &BigInt, previous: &BigInt) -> Ack {
    Ack {
        stream: stream.to_owned(),
        seq,
        val: Some(val.to_string()),
        previous: Some(previous.to_string()),
        ..Ack::default()
    }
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
    output.show(Vec::from_iter(entries.iter().map(entry_json)), text)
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

fn portion_row(portion: &Portion) -> [String; 3] {
    let shown = portion_json(portion);
    [shown.side, shown.incarnation, shown.val]
}

fn portion_json(portion: &Portion) -> views::Portion {
    views::Portion::new(portion.label.clone(), portion.side, portion.val.to_string())
}

fn window_row(total: &WindowTotal) -> [String; 3] {
    let shown = window_json(total);
    [shown.every, shown.start, shown.val]
}

fn window_json(total: &WindowTotal) -> views::WindowTotal {
    views::WindowTotal {
        every: total.every.clone(),
        start: short_time(total.start),
        end: short_time(total.end),
        val: total.val.to_string(),
    }
}

fn entry_json(entry: &CounterEntry) -> views::Counter {
    let sources = entry.sources.iter().map(|(source, shares)| {
        let shares = shares
            .iter()
            .map(|(subject, val)| (subject.clone(), val.to_string()));
        (source.clone(), shares.collect())
    });
    views::Counter {
        subject: entry.subject.clone(),
        val: entry.val.to_string(),
        stream: entry.stream.clone(),
        seq: entry.seq,
        incr: entry.incr.to_string(),
        time: time(entry.time),
        held: entry.held.as_ref().map(BigInt::to_string),
        windows: entry.windows.iter().map(window_json).collect(),
        sources: sources.collect(),
        portions: entry.portions.iter().map(portion_json).collect(),
    }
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
