//! Batches that are stored whole or not at all.
//!
//! A batch runs as ordinary writes on a copy of the stream. If any of them is refused, the copy is
//! dropped. So no rule needs a second form for batches, and a whole batch is in one log entry.
//! A dry run is the same trial, whose copy is always dropped.

use prost::Message as _;
use tallystream_proto::{
    peer::Atomic,
    v1::{Ack, Error, Reason, Write},
};

use super::{
    jobs,
    publish::{self, Terms},
};
use crate::{
    machine::Failure,
    stream::{
        bounds::{ATOMIC_BYTES_MAX, ATOMIC_WORK_BYTES_MAX, BATCH_WRITES_MAX, RESULTS_BYTES_MAX},
        calls::WriteResults,
        context::Context,
        counters::increment::Increment,
        dedup::id_index::IdIndex,
        error_codes,
        messages::headers::{Headers, checked_id},
        meters::require_metering,
        state::Stream,
    },
};

fn too_large(flaw: &str) -> Failure {
    let refusal = Reason::MessageTooLarge.because(format!("an atomic batch {flaw}"));
    refusal.numbered(error_codes::BATCH_TOO_LARGE).into()
}

/// The error for a batch of which only some writes are repeats.
fn partly_repeated(message: impl Into<String>) -> Error {
    Reason::BadRequest
        .because(message)
        .numbered(error_codes::BATCH_PARTLY_REPEATED)
}

/// The id under which the write `number` of a batch, counted from 1, is remembered with its answer.
/// No header can hold a zero byte, so this cannot be a client's id.
fn id_of_write(batch_id: &str, number: usize) -> String {
    if number == 1 {
        batch_id.to_owned()
    } else {
        format!("{batch_id}\0{number}")
    }
}

/// The write's `Nats-Msg-Id`. A flaw in its headers is reported when the write is published.
fn msg_id_of(write: &Write) -> Option<&str> {
    Headers::read(write).ok()?.msg_id
}

/// Stores all writes of `batch`, or refuses it and stores none.
pub(super) fn publish_batch(
    stream: &mut Stream<'_>,
    index: &mut IdIndex,
    batch: &Atomic,
    terms: Terms<'_>,
) -> Result<WriteResults, Failure> {
    if stream.cx.kind.has_portions() {
        let message = "in this counter_mode each counter spreads by itself, so no batch is atomic";
        return Err(Reason::WrongCounterMode.because(message).into());
    }
    check_size(batch)?;
    let acks = stream.try_on_copy(ATOMIC_WORK_BYTES_MAX, |copy| {
        copy.message_ids.stop_indexing();
        let acks = publish_all(copy, index, batch, terms)?;
        copy.message_ids.resume_indexing(index);
        Ok(acks)
    });
    results_of(stream, batch, acks)
}

/// Gives the answer that `batch` would get, and stores nothing. A lone write with no id for the
/// batch is decided as if it came by itself.
pub(super) fn dry_run(
    stream: &mut Stream<'_>,
    index: &mut IdIndex,
    batch: &Atomic,
) -> Result<WriteResults, Failure> {
    require_metering(&stream.cx, "a dry run")?;
    check_size(batch)?;
    // The real call can have a producer, which a read has no use for.
    let terms = Terms {
        batch_id: None,
        has_producer: true,
        value_bytes_max: None,
    };
    let acks = stream.preview(ATOMIC_WORK_BYTES_MAX, |copy| match &batch.writes[..] {
        [write] if batch.msg_id.is_empty() => {
            let ack = publish::publish(copy, index, write, terms)?;
            Ok(vec![publish::check_id_not_reused(&copy.cx, ack)?])
        }
        _ => publish_all(copy, index, batch, terms),
    });
    results_of(stream, batch, acks)
}

fn check_size(batch: &Atomic) -> Result<(), Failure> {
    if batch.writes.len() > BATCH_WRITES_MAX || batch.encoded_len() > ATOMIC_BYTES_MAX {
        let flaw = format!("holds at most {BATCH_WRITES_MAX} writes and {ATOMIC_BYTES_MAX} bytes");
        return Err(too_large(&flaw));
    }
    Ok(())
}

/// The answer to `batch`, whose trial on a copy has given `acks`.
fn results_of(
    stream: &mut Stream<'_>,
    batch: &Atomic,
    acks: Result<Vec<Ack>, Failure>,
) -> Result<WriteResults, Failure> {
    let acks = Failure::split(acks)?.map_err(|refusal| wait_for_batch(stream, batch, refusal))?;
    let results = acks
        .into_iter()
        .map(|ack| Ok(publish::receipt(&stream.cx, ack)).into());
    Ok(WriteResults {
        results: results.collect(),
    })
}

/// If `refusal` says how long one write has to wait, makes that the wait of the whole batch. A
/// malformed write is left out, since no wait helps it.
fn wait_for_batch(stream: &mut Stream<'_>, batch: &Atomic, refusal: Error) -> Failure {
    if refusal.exceeded.is_none() {
        return refusal.into();
    }
    let Stream { cx, store, .. } = stream;
    let writes = Vec::from_iter(batch.writes.iter().filter_map(|write| {
        let subject = cx.rewrite(&write.subject).ok()?;
        Some((subject, write, Headers::read(write).ok()?))
    }));
    let increments =
        Vec::from_iter(writes.iter().filter_map(|(subject, write, headers)| {
            Increment::read(cx, subject, write, headers).ok()
        }));
    let usages = Vec::from_iter(increments.iter().map(Increment::usage));
    store.meters.wait_for_all(cx, refusal, &usages)
}

/// Publishes the writes one after another, and stops at the first that is refused.
fn publish_all(
    stream: &mut Stream<'_>,
    index: &mut IdIndex,
    batch: &Atomic,
    terms: Terms<'_>,
) -> Result<Vec<Ack>, Failure> {
    let Some(first_write) = batch.writes.first() else {
        let message = "an atomic batch needs a write";
        return Err(Reason::BadRequest.because(message).into());
    };
    let batch_id = checked_id("msg_id", &batch.msg_id)?.or(msg_id_of(first_write));
    let mut acks: Vec<Ack> = Vec::with_capacity(batch.writes.len());
    let mut acks_bytes = 0;

    for (number, write) in (1..).zip(&batch.writes) {
        let id = batch_id.map(|id| id_of_write(id, number));
        let terms = Terms {
            batch_id: id.as_deref(),
            ..terms
        };
        let result = Failure::split(publish::publish(stream, index, write, terms))?;
        let cx = &stream.cx;
        let ack = result.map_err(|refusal| explain(cx, refusal, number))?;

        if let Some(first) = acks.first()
            && first.duplicate
            && !ack.duplicate
            && batch_id.is_some()
            && msg_id_of(write).is_none()
        {
            return Err(longer_than_first(cx, first).into());
        }
        check_all_or_none_repeat(&acks, number, &ack)?;
        let ack = publish::check_id_not_reused(cx, ack)
            .map_err(|refusal| explain(cx, refusal, number))?;

        acks_bytes += ack.encoded_len();
        if acks_bytes > RESULTS_BYTES_MAX {
            let flaw = format!("may have at most {RESULTS_BYTES_MAX} bytes of values in its acks");
            return Err(too_large(&flaw));
        }
        cx.draft.spend(ack.val.len());
        jobs::advance(stream)?;
        if stream.store.has_job() || stream.cx.draft.is_full() {
            let flaw = format!("may read and write at most {ATOMIC_WORK_BYTES_MAX} bytes");
            return Err(too_large(&flaw));
        }
        acks.push(ack);
    }

    // Every write may match its first copy, and yet the first batch under this id may have had
    // more.
    if let Some(batch_id) = batch_id
        && let Some(mut last) = acks.pop_if(|last| last.duplicate)
    {
        let next_id = id_of_write(batch_id, batch.writes.len() + 1);
        let message_ids = &stream.message_ids;
        last.mismatch |= message_ids.has_fingerprinted(&stream.cx, index, &next_id)?;
        acks.push(publish::check_id_not_reused(&stream.cx, last)?);
    }
    Ok(acks)
}

/// The refusal of a batch that has more writes than the first batch under its id. `first` is the
/// ack of its first write.
fn longer_than_first(cx: &Context<'_>, first: &Ack) -> Error {
    let mismatch = Ack {
        mismatch: true,
        ..first.clone()
    };
    if let Err(reused) = publish::check_id_not_reused(cx, mismatch) {
        return reused;
    }
    partly_repeated(
        "the batch's id was first used for a batch with fewer writes; give this one a new id",
    )
}

/// Refuses a batch whose write `number`, with `ack`, is a repeat while the earlier ones are not, or
/// the other way round.
fn check_all_or_none_repeat(earlier: &[Ack], number: usize, ack: &Ack) -> Result<(), Error> {
    let is_like_first = |first: &Ack| first.duplicate == ack.duplicate;
    if earlier.first().is_none_or(is_like_first) {
        return Ok(());
    }

    let Some(place) = earlier.iter().position(|other| other.seq == ack.seq) else {
        let message = "some writes of the batch have ids that were seen before, and others do not";
        return Err(partly_repeated(message));
    };
    let twin = place + 1;
    let message = format!(
        "write {number} of the batch has the same id as write {twin}, so it would not be stored; \
         give each its own id, or make them one write"
    );
    Err(partly_repeated(message))
}

/// Makes the refusal of the write `number` into that of its batch.
fn explain(cx: &Context<'_>, mut refusal: Error, number: usize) -> Error {
    // With its own reason, the node would look for another stream for the whole batch.
    if refusal.reason() == Reason::NoStreamForSubject {
        let name = &cx.config.name;
        let message = format!("stream {name} does not cover it, and a batch has one stream");
        refusal = Reason::BadRequest.because(message);
    }
    Error {
        message: format!("write {number} of the batch: {}", refusal.message),
        ..refusal
    }
}
