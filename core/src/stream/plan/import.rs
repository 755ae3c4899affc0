//! Counts the rows of an import, each of them once.
//!
//! The rows that an import has for one stream are numbered in their order. The stream stores how
//! many of them it has taken, in the same entry as their increments, and never forgets that. So an
//! import can be cut off anywhere and run again at any time, at the cost of one small row.
//!
//! Beside that number lies the client's checksum of the rows so far. A later run may have other
//! rows after that point, as when a refused row has been mended, but not before it.

use prost::Message as _;
use tallystream_proto::{
    Level, header,
    peer::SetCounter,
    v1::{
        Ack, Error, Header, ImportCountersRequest, ImportCountersResponse, ImportPosition,
        ImportRow, Reason, Write, import_row::Change,
    },
};

use super::{
    jobs,
    publish::{self, Terms},
    set::set_counter,
};
use crate::{
    machine::{Failure, PLAN_BYTES},
    stream::{
        bounds::{IMPORT_BYTES_MAX, IMPORT_ID_BYTES_MAX, IMPORT_ROWS_MAX},
        dedup::id_index::IdIndex,
        messages::headers::checked_id,
        meters::require_metering,
        names::{self, quoted},
        state::Stream,
        tables,
    },
};

fn bad_request(message: impl Into<String>) -> Failure {
    Reason::BadRequest.because(message).into()
}

/// Takes as many of the request's rows as the plan has room for, and at least one.
pub(super) fn import(
    stream: &mut Stream<'_>,
    index: &mut IdIndex,
    request: &ImportCountersRequest,
) -> Result<ImportCountersResponse, Failure> {
    require_metering(&stream.cx, "an import")?;
    if !(1..=IMPORT_ID_BYTES_MAX).contains(&request.import_id.len()) {
        let message = format!("an import's id has from 1 to {IMPORT_ID_BYTES_MAX} bytes");
        return Err(bad_request(message));
    }
    if request.rows.len() > IMPORT_ROWS_MAX || request.encoded_len() > IMPORT_BYTES_MAX {
        let message = format!(
            "one request of an import holds at most {IMPORT_ROWS_MAX} rows and {IMPORT_BYTES_MAX} \
             bytes"
        );
        return Err(Reason::MessageTooLarge.because(message).into());
    }
    if request.dry_run {
        stream.preview(PLAN_BYTES, |copy| take_rows(copy, index, request))
    } else {
        take_rows(stream, index, request)
    }
}

fn take_rows(
    stream: &mut Stream<'_>,
    index: &mut IdIndex,
    request: &ImportCountersRequest,
) -> Result<ImportCountersResponse, Failure> {
    let key = tables::import(&request.import_id);
    let stored = stream.cx.draft.decode::<ImportPosition>(&key)?;
    let stored = stored.unwrap_or_default();
    let skipped = count_known_rows(stream, request, stored)?;
    let mut response = ImportCountersResponse {
        taken: skipped as u32,
        skipped: skipped as u32,
        ..ImportCountersResponse::default()
    };

    let mut position = stored;
    for row in &request.rows[skipped..] {
        let ack = match Failure::split(count_row(stream, index, row))? {
            Ok(ack) => ack,
            Err(refusal) => {
                response.refusal = Some(refusal);
                break;
            }
        };
        if ack.mismatch {
            response.mismatches.push(response.taken);
        }
        response.duplicates += u32::from(ack.duplicate);
        response.taken += 1;
        position.rows += 1;
        position.checksum = row.checksum;

        jobs::advance(stream)?;
        if stream.store.has_job() || stream.cx.draft.is_full() {
            break;
        }
    }

    if position != stored {
        stream.cx.use_level(Level::TWO);
        stream.cx.draft.put(key, position.encode_to_vec());
    }
    response.imported_rows = if request.dry_run { stored } else { position }.rows;
    Ok(response)
}

/// How many of the request's rows lie before the `stored` position. It refuses rows that leave a
/// gap after that, or that have come there by way of other rows.
fn count_known_rows(
    stream: &Stream<'_>,
    request: &ImportCountersRequest,
    stored: ImportPosition,
) -> Result<usize, Failure> {
    let name = &stream.cx.config.name;
    let id = quoted(&request.import_id);
    let after = request.after.unwrap_or_default();
    let Some(known) = stored.rows.checked_sub(after.rows) else {
        if request.dry_run {
            return Ok(0);
        }
        return Err(bad_request(format!(
            "the import {id} has brought stream {name} {} rows, and cannot go on after {}",
            stored.rows, after.rows
        )));
    };

    let checksums = request.rows.iter().map(|row| row.checksum);
    let mut checksums = std::iter::once(after.checksum).chain(checksums);
    let known = usize::try_from(known).unwrap_or(usize::MAX);
    if stored.rows > 0
        && checksums
            .nth(known)
            .is_some_and(|sum| sum != stored.checksum)
    {
        return Err(Reason::IdReused
            .because(format!(
                "the import {id} has brought stream {name} {} rows before, and these are not the \
                 same; other rows need another id",
                stored.rows
            ))
            .into());
    }
    Ok(known.min(request.rows.len()))
}

fn count_row(
    stream: &mut Stream<'_>,
    index: &mut IdIndex,
    row: &ImportRow,
) -> Result<Ack, Failure> {
    names::check_header(header::MSG_ID, &row.id)?;
    let msg_id = checked_id("the id", &row.id)?;
    match &row.change {
        Some(Change::Amount(amount)) => {
            let write = write_of(stream, row, amount)?;
            // The import's own numbers make a row count once, as a producer's would.
            let terms = Terms {
                batch_id: None,
                has_producer: true,
                value_bytes_max: None,
            };
            let ack = publish::publish(stream, index, &write, terms)?;
            Ok(publish::check_id_not_reused(&stream.cx, ack)?)
        }
        Some(Change::Value(_)) if !row.time.is_empty() => Err(bad_request(
            "a value counts in no window, and so cannot have a time; give an amount instead",
        )),
        Some(Change::Value(value)) => {
            let request = SetCounter {
                subject: row.subject.clone(),
                value: value.clone(),
                if_value: String::new(),
            };
            let (ack, _) = set_counter(stream, index, &request, msg_id)?;
            Ok(ack)
        }
        None => Err(bad_request("a row needs an amount or a value")),
    }
}

/// The increment that `row` stands for.
fn write_of(stream: &Stream<'_>, row: &ImportRow, amount: &str) -> Result<Write, Error> {
    let mut headers = Vec::new();
    if !row.id.is_empty() {
        headers.push(Header::new(header::MSG_ID, &row.id));
    }
    if !row.time.is_empty() {
        let zone = stream.store.meters.zone();
        let time = zone.read_local_moment("time", &row.time)?;
        headers.push(Header::new(header::TIME, time.to_short_rfc3339()));
    }
    Ok(Write {
        subject: row.subject.clone(),
        incr: amount.to_owned(),
        headers,
        ..Write::default()
    })
}
