//! Reads the headers of a client's write.
//!
//! A header that a stream acts on must never be ignored in silence. So this also refuses headers
//! that conflict, that are misspelt, or that ask for something which a stream does not do.

use smallvec::SmallVec;
use tallystream_proto::{
    header,
    v1::{Error, Header, Reason, Write},
};

use crate::stream::{
    bounds::ID_BYTES_MAX,
    error_codes,
    names::{self, quoted},
};

/// Every header that begins with `Tally-`, but for those of dead letters.
const TALLY_HEADERS: [&str; 15] = [
    header::TXN_ID,
    header::MIN,
    header::MAX,
    header::TIME,
    header::LIMIT,
    header::RATE,
    header::HOLD,
    header::HOLD_ENDED,
    header::ADJUSTMENT,
    header::COUNTED,
    header::RENEW,
    header::EXPECTED_FENCE,
    header::FENCE,
    header::SOURCES_OMITTED,
    header::MERGED_FROM,
];
/// Every header that begins with `Nats-Expected-` and that a stream can check.
const EXPECTATIONS: [&str; 5] = [
    header::EXPECTED_STREAM,
    header::EXPECTED_LAST_MSG_ID,
    header::EXPECTED_LAST_SEQ,
    header::EXPECTED_LAST_SUBJECT_SEQ,
    header::EXPECTED_LAST_SUBJECT_SEQ_SUBJECT,
];
/// The headers of which a stream reads only one value.
const SINGLE_VALUED: [&str; 9] = [
    header::MSG_ID,
    header::TXN_ID,
    header::TIME,
    header::ROLLUP,
    header::TTL,
    header::RENEW,
    header::EXPECTED_FENCE,
    header::EXPECTED_STREAM,
    header::EXPECTED_LAST_SUBJECT_SEQ_SUBJECT,
];
/// The suggestion for a misspelt header is at most this many edits away from it.
const SUGGESTION_EDITS_MAX: usize = 3;

/// A write's headers as they will be stored, and those among them that the stream acts on.
#[derive(Default)]
pub struct Headers<'a> {
    pub all: SmallVec<[(&'a str, &'a str); 4]>,
    pub incr: Option<&'a str>,
    /// There is more than one `Nats-Incr`.
    pub incr_repeats: bool,
    pub msg_id: Option<&'a str>,
    pub txn_id: Option<&'a str>,
    pub rollup: Option<&'a str>,
    /// There is a `Nats-Expected-*`.
    pub has_expectations: bool,
    /// There is a `Tally-Min` or a `Tally-Max`.
    pub has_bounds: bool,
    /// There is a `Tally-Limit` or a `Tally-Rate`.
    pub has_limits: bool,
    pub time: Option<&'a str>,
    pub has_ttl: bool,
    /// There is a renewal or a fence, which only the keys of a bucket have.
    pub has_lease_headers: bool,
}

impl<'a> Headers<'a> {
    pub fn read(write: &'a Write) -> Result<Self, Error> {
        let mut headers = Self::default();
        if !write.incr.is_empty() {
            headers.all.push((header::INCR, &write.incr));
            headers.incr = Some(&write.incr);
        }
        for Header { name, value } in &write.headers {
            headers.add(name, value)?;
        }
        if write.headers.len() > 1 {
            headers.check_no_conflict()?;
        }
        Ok(headers)
    }

    fn add(&mut self, name: &'a str, value: &'a str) -> Result<(), Error> {
        names::check_header(name, value)?;
        match name {
            header::INCR => {
                self.incr_repeats |= self.incr.is_some();
                self.incr = Some(value);
            }
            header::MSG_ID => self.msg_id = self.msg_id.or(checked_id(name, value)?),
            header::TXN_ID => self.txn_id = self.txn_id.or(checked_id(name, value)?),
            header::ROLLUP => self.rollup = self.rollup.or(Some(value)),
            header::MIN | header::MAX => self.has_bounds = true,
            header::LIMIT | header::RATE => self.has_limits = true,
            header::TIME => self.time = self.time.or(Some(value)),
            header::TTL => self.has_ttl = true,
            header::RENEW | header::EXPECTED_FENCE => self.has_lease_headers = true,
            header::STREAM_SOURCE => {
                let message = format!("only the server may set {name}");
                return Err(Reason::SourceHeaderNotAllowed.because(message));
            }
            _ if is_set_by_server(name) => {
                return Err(Reason::BadRequest.because(format!("only the server may set {name}")));
            }
            // These are the server's own records, so a client's copy is dropped. It would corrupt
            // an aggregate's count, or a key's fence.
            header::COUNTER_SOURCES
            | header::SOURCES_OMITTED
            | header::MERGED_FROM
            | header::FENCE => return Ok(()),
            _ if name.starts_with(header::EXPECTED_PREFIX) => self.has_expectations = true,
            _ => {
                check_supported(name)?;
                check_spelling(name)?;
            }
        }
        self.all.push((name, value));
        Ok(())
    }

    /// The first value of the header `wanted` that is not empty.
    pub fn get(&self, wanted: &str) -> Option<&'a str> {
        let (_, value) = self.with_values().find(|(name, _)| *name == wanted)?;
        Some(value)
    }

    /// The headers whose values are not empty. An empty value counts as no header.
    pub fn with_values(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.all
            .iter()
            .copied()
            .filter(|(_, value)| !value.is_empty())
    }

    /// Refuses two different values for a header of which only one would be read.
    fn check_no_conflict(&self) -> Result<(), Error> {
        let mut first_values = [None; SINGLE_VALUED.len()];
        for (name, value) in self.with_values() {
            let Some(place) = SINGLE_VALUED.iter().position(|single| *single == name) else {
                continue;
            };
            let first = *first_values[place].get_or_insert(value);
            if first != value {
                let message = format!(
                    "{name} is given twice, as {} and as {}",
                    quoted(first),
                    quoted(value)
                );
                return Err(Reason::BadRequest.because(message));
            }
        }
        Ok(())
    }

    /// Refuses an expectation that a stream cannot check. Ignoring it would let through the very
    /// write that it was meant to stop.
    pub fn check_expectations_known(&self) -> Result<(), Error> {
        for (name, _) in self.with_values() {
            if name.starts_with(header::EXPECTED_PREFIX) && !EXPECTATIONS.contains(&name) {
                let message = format!("{} is not supported", quoted(name));
                return Err(Reason::BadRequest.because(message));
            }
        }
        Ok(())
    }

    /// Refuses a misspelt `Nats-Msg-Id`. JetStream stores such a header, and so does a plain stream
    /// here. But where counts have to be exact, it would let every retry count again.
    pub fn check_msg_id_spelling(&self) -> Result<(), Error> {
        for &(name, _) in &self.all {
            if name.starts_with(['N', 'n'])
                && name != header::MSG_ID
                && is_within_edits(name, header::MSG_ID, 1)
            {
                return Err(misspelt(name, header::MSG_ID));
            }
        }
        Ok(())
    }
}

/// Whether only a server may give a message the header `name`.
pub fn is_set_by_server(name: &str) -> bool {
    matches!(
        name,
        header::STREAM_SOURCE
            | header::HOLD
            | header::HOLD_ENDED
            | header::ADJUSTMENT
            | header::COUNTED
    ) || name.starts_with(header::DEAD_LETTER_PREFIX)
}

/// Whether a write can have the header `name` of a stored message, and mean the same by it.
pub fn can_be_published_again(name: &str) -> bool {
    let is_condition = name.starts_with(header::EXPECTED_PREFIX) || name == header::EXPECTED_FENCE;
    !is_condition && !is_set_by_server(name)
}

/// Refuses the headers with which JetStream would do something that a stream here does not.
fn check_supported(name: &str) -> Result<(), Error> {
    let err_code = match name {
        "Nats-Batch-Id" => error_codes::BATCHES_DISABLED,
        "Nats-Schedule" => error_codes::SCHEDULES_DISABLED,
        _ => return Ok(()),
    };
    let message = format!("the header {name} is not supported");
    Err(Reason::BadRequest.because(message).numbered(err_code))
}

/// Refuses an unknown header on which its sender probably expects the stream to act. That is one
/// which begins with `Tally-` in any letter case, or which is one edit away from such a header.
fn check_spelling(name: &str) -> Result<(), Error> {
    if !name.starts_with(['T', 't']) {
        return Ok(());
    }
    let prefix = name.get(.."Tally-".len()).unwrap_or_default();
    let is_reserved =
        prefix.eq_ignore_ascii_case("Tally-") || prefix.eq_ignore_ascii_case("Tally_");
    let edits_max = if is_reserved { SUGGESTION_EDITS_MAX } else { 1 };

    let similar = TALLY_HEADERS
        .into_iter()
        .filter(|right| is_within_edits(name, right, edits_max));
    if let Some(right) = similar.min_by_key(|right| edits_between(name, right)) {
        return Err(misspelt(name, right));
    }
    if is_reserved {
        let message = format!(
            "there is no header {}, and names that begin with Tally- are reserved",
            quoted(name)
        );
        return Err(Reason::BadRequest.because(message));
    }
    Ok(())
}

fn misspelt(name: &str, right: &str) -> Error {
    let name = quoted(name);
    let message = format!("there is no header {name}; the right spelling is {right}");
    Reason::BadRequest.because(message)
}

fn is_within_edits(name: &str, right: &str, edits_max: usize) -> bool {
    // Comparing the lengths first spares most headers the costly distance.
    name.len().abs_diff(right.len()) <= edits_max && edits_between(name, right) <= edits_max
}

/// Letter case does not count, and neither does `_` in the place of `-`.
fn edits_between(name: &str, right: &str) -> usize {
    let name = name.to_ascii_lowercase().replace('_', "-");
    strsim::osa_distance(&name, &right.to_ascii_lowercase())
}

/// Checks the length of the id that is given as `name`. An empty id is no id.
pub fn checked_id<'a>(name: &str, id: &'a str) -> Result<Option<&'a str>, Error> {
    match id.len() {
        0 => Ok(None),
        1..=ID_BYTES_MAX => Ok(Some(id)),
        _ => Err(Reason::BadRequest.because(format!("{name} is longer than {ID_BYTES_MAX} bytes"))),
    }
}
