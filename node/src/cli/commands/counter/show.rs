//! How counters, increments and recounts are shown.

use anyhow::ensure;
use serde_json::{Value, json};
use tallystream_client::{Ack, Added, BigInt, CounterEntry, Portion, Recount, SourceRecount};

use crate::cli::output::{self, Output, ack_json, counted, table};

pub fn added_json(added: &Added) -> Value {
    let Added {
        seq,
        duplicate,
        mismatch,
        ..
    } = *added;
    let val = added.val.to_string();
    ack_json(&Ack {
        stream: added.stream.clone(),
        seq,
        val,
        duplicate,
        mismatch,
        withheld: false,
    })
}

pub fn added_text(added: &Added) -> String {
    let note = match (added.duplicate, added.mismatch) {
        (_, true) => {
            " (a reused id: nothing was added, and this is the answer to another increment)"
        }
        (true, _) => " (a repeat: nothing was added, and this is the first answer)",
        _ => "",
    };
    format!("{}{note}", added.val)
}

pub fn show_batch<'a>(
    results: impl Iterator<Item = (&'a String, &'a Added)>,
    output: Output,
) -> anyhow::Result<()> {
    let show = |(subject, added): (&String, &Added)| {
        let mut ack = added_json(added);
        ack["subject"] = json!(subject);
        (ack, [subject.clone(), added_text(added)])
    };
    let results: Vec<_> = results.collect();
    output.warn_of_mismatch(results.iter().any(|(_, added)| added.mismatch));
    let (acks, rows): (Vec<_>, Vec<_>) = results.into_iter().map(show).unzip();
    output.show(acks.into(), table(&[], rows))
}

pub fn parts_text(entry: &CounterEntry) -> String {
    let shares = entry.sources.iter().flat_map(|(source, values)| {
        values
            .iter()
            .map(move |(subject, val)| [source.clone(), subject.clone(), val.to_string()])
    });
    let portions = entry.portions.iter().map(|it| {
        [
            it.label.clone(),
            format!("{:016x}", it.side),
            it.val.to_string(),
        ]
    });
    let omitted = entry
        .headers
        .iter()
        .find(|header| header.name == tallystream_proto::header::SOURCES_OMITTED);
    let omitted = omitted
        .map(|header| format!("\nand {} more", output::printable(&header.value)))
        .unwrap_or_default();
    match (entry.sources.is_empty(), entry.portions.is_empty()) {
        (false, _) => format!(
            "\n\n{}{omitted}",
            table(&["Source", "Subject", "Value"], shares)
        ),
        (_, false) => format!(
            "\n\n{}",
            table(&["Side", "Incarnation", "Portion"], portions)
        ),
        _ => String::new(),
    }
}

pub fn entry_json(entry: &CounterEntry) -> Value {
    let mut object = json!({
        "subject": entry.subject,
        "val": entry.val.to_string(),
        "stream": entry.stream,
        "seq": entry.seq,
        "incr": entry.incr.to_string(),
        "time": output::time(entry.time),
    });
    for (source, values) in &entry.sources {
        object["sources"][source] = values
            .iter()
            .map(|(subject, val)| (subject, val.to_string()))
            .collect();
    }
    if !entry.portions.is_empty() {
        let portion = |it: &Portion| json!({ "side": it.label, "incarnation": format!("{:016x}", it.side), "val": it.val.to_string() });
        object["portions"] = entry.portions.iter().map(portion).collect();
    }
    object
}

pub fn show_recount(subject: &str, recount: &Recount, output: Output) -> anyhow::Result<()> {
    let Recount {
        val,
        sum,
        opening,
        increments,
        trimmed,
        consistent,
        ..
    } = recount;
    let mut text = format!(
        "{subject} is {val}. The sum of its {} is {sum}.",
        counted(*increments, "stored increment")
    );
    if *trimmed > 0 {
        text += &format!(
            "\nHistory has been trimmed by {}, so this is not a full recount. Before the oldest \
             that is stored, the value was {opening}.",
            counted(*trimmed, "increment")
        );
    }
    let expected = |source: &SourceRecount| source.expected.as_ref().map(BigInt::to_string);
    if !recount.sources.is_empty() {
        let rows = recount.sources.iter().map(|it| {
            [
                it.source.clone(),
                it.sum.to_string(),
                expected(it).unwrap_or_else(|| "?".to_owned()),
            ]
        });
        text += &format!("\n\n{}", table(&["Source", "Sum", "Expected"], rows));
    }
    let sources = recount.sources.iter().map(
        |it| json!({ "source": it.source, "sum": it.sum.to_string(), "expected": expected(it) }),
    );
    output.show(
        json!({
            "subject": subject,
            "stream": recount.stream,
            "val": val.to_string(),
            "increments": increments,
            "sum": sum.to_string(),
            "trimmed": trimmed,
            "opening": opening.to_string(),
            "consistent": consistent,
            "sources": sources.collect::<Vec<_>>(),
        }),
        text,
    )?;
    ensure!(
        *consistent,
        "the stored increments do not account for the value; were messages between them deleted?"
    );
    Ok(())
}
