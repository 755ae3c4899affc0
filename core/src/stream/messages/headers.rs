//! Reads the headers of a client's write.

use std::cmp::Ordering;

use smallvec::SmallVec;
use tallystream_proto::{
    header,
    v1::{Error, Reason, Write},
};

use super::{
    bounds::ID_BYTES_MAX,
    names::{self, quoted},
    number::Number,
};

/// Every header in our own namespace.
const OURS: [&str; 8] = [
    header::TXN_ID,
    header::MIN,
    header::MAX,
    header::RENEW,
    header::EXPECTED_FENCE,
    header::FENCE,
    header::SOURCES_OMITTED,
    header::MERGED_FROM,
];
/// The headers of which a stream reads one value. A second that differs would be ignored.
const SINGLE_VALUED: [&str; 8] = [
    header::MSG_ID,
    header::TXN_ID,
    header::ROLLUP,
    header::TTL,
    header::RENEW,
    header::EXPECTED_FENCE,
    header::EXPECTED_STREAM,
    header::EXPECTED_LAST_SUBJECT_SEQ_SUBJECT,
];
/// A misspelt header is given a suggestion that is at most this many edits away.
const SUGGESTION_EDITS_MAX: usize = 3;

/// A write's headers as they will be stored, and those among them that the stream acts on.
#[derive(Default)]
pub struct Headers<'a> {
    pub all: SmallVec<[(&'a str, &'a str); 4]>,
    pub incr: Option<&'a str>,
    incr_repeats: bool,
    pub msg_id: Option<&'a str>,
    pub txn_id: Option<&'a str>,
    pub rollup: Option<&'a str>,
    pub has_expectations: bool,
    pub has_bounds: bool,
    /// It has a TTL, a renewal or a fence, which only keys have.
    pub is_of_lease: bool,
}

impl<'a> Headers<'a> {
    pub fn read(write: &'a Write) -> Result<Self, Error> {
        let mut headers = Self::default();
        if !write.incr.is_empty() {
            headers.all.push((header::INCR, &write.incr));
            headers.incr = Some(&write.incr);
        }
        for (name, value) in write.headers.iter().map(|header| (header.name.as_str(), header.value.as_str())) {
            names::check_header(name, value)?;
            match name {
                header::INCR => headers.incr_repeats |= headers.incr.replace(value).is_some(),
                header::MSG_ID => headers.msg_id = headers.msg_id.or(checked_id(name, value)?),
                header::TXN_ID => headers.txn_id = headers.txn_id.or(checked_id(name, value)?),
                header::ROLLUP => headers.rollup = headers.rollup.or(Some(value)),
                header::STREAM_SOURCE => {
                    return Err(Reason::SourceHeaderNotAllowed.because(format!("only the server may set {name}")));
                }
                header::MIN | header::MAX => headers.has_bounds = true,
                header::TTL | header::RENEW | header::EXPECTED_FENCE => headers.is_of_lease = true,
                // The server's own records. A client's copy would corrupt an aggregate's count, or a key's fence.
                header::COUNTER_SOURCES | header::SOURCES_OMITTED | header::FENCE => continue,
                _ if name.starts_with(header::EXPECTED_PREFIX) => headers.has_expectations = true,
                header::MERGED_FROM => {}
                _ => {
                    check_supported(name)?;
                    check_spelling(name)?;
                }
            }
            headers.all.push((name, value));
        }
        if write.headers.len() > 1 {
            headers.check_no_conflict()?;
        }
        Ok(headers)
    }

    fn check_no_conflict(&self) -> Result<(), Error> {
        let mut first_values = [None; SINGLE_VALUED.len()];
        for &(name, value) in self.all.iter().filter(|(_, value)| !value.is_empty()) {
            let Some(place) = SINGLE_VALUED.iter().position(|single| *single == name) else { continue };
            let first = *first_values[place].get_or_insert(value);
            if first != value {
                let message = format!("{name} is given twice, as {} and as {}", quoted(first), quoted(value));
                return Err(Reason::BadRequest.because(message));
            }
        }
        Ok(())
    }

    /// Refuses a misspelt `Nats-Msg-Id`. JetStream stores such a header, and so do plain streams here. Where counts
    /// have to be exact, it would let every retry through.
    pub fn check_msg_id_spelling(&self) -> Result<(), Error> {
        let is_misspelt = |name: &str| {
            let is_as_long = name.len().abs_diff(header::MSG_ID.len()) <= 1;
            is_as_long
                && name.starts_with(['N', 'n'])
                && name != header::MSG_ID
                && edits_between(name, header::MSG_ID) <= 1
        };
        match self.all.iter().find(|(name, _)| is_misspelt(name)) {
            Some((name, _)) => Err(misspelt(name, header::MSG_ID)),
            None => Ok(()),
        }
    }

    pub fn get(&self, wanted: &str) -> Option<&'a str> {
        self.all.iter().find(|(name, value)| *name == wanted && !value.is_empty()).map(|(_, value)| *value)
    }

    /// The amount of a write to a counter stream.
    pub fn increment(&self, body: &[u8]) -> Result<Number, Error> {
        let Some(text) = self.incr.filter(|text| self.incr_repeats || !text.is_empty()) else {
            let mut message = "a message to a counter stream needs a Nats-Incr header".to_owned();
            let is_miswritten = |name: &str| name != header::INCR && name.eq_ignore_ascii_case(header::INCR);
            if let Some((name, _)) = self.all.iter().find(|(name, _)| is_miswritten(name)) {
                message += &format!(", and {name} is not one: names are case-sensitive");
            }
            return Err(Reason::IncrementMissing.because(message));
        };
        if !body.is_empty() {
            return Err(Reason::IncrementWithBody.because("an increment cannot have a body"));
        }
        if self.incr_repeats {
            return Err(Reason::IncrementInvalid.because("a message can have only one Nats-Incr header"));
        }
        if self.rollup.is_some() || self.has_expectations {
            return Err(Reason::IncrementInvalid.because("an increment cannot have Nats-Rollup or Nats-Expected-*"));
        }
        Number::increment(text)
    }

    /// Refuses to add `amount` to `value` unless the sum is within every bound.
    pub fn check_bounds(&self, subject: &str, value: Number, amount: &Number) -> Result<(), Error> {
        let sum = value.clone() + amount.clone();
        for &(name, text) in &self.all {
            let (forbidden, side) = match name {
                header::MIN => (Ordering::Less, "below the min"),
                header::MAX => (Ordering::Greater, "above the max"),
                _ => continue,
            };
            let malformed =
                |_| Reason::IncrementInvalid.because(format!("{name} must be a whole number, not {}", quoted(text)));
            let bound = Number::increment(text).map_err(malformed)?;
            if sum.compare(&bound) == forbidden {
                let message =
                    format!("{} is {value}, and {amount:+} would leave it {side} of {bound}", quoted(subject));
                return Err(Error { val: value.text(), ..Reason::OutOfBounds.because(message) });
            }
        }
        Ok(())
    }
}

/// Refuses the headers with which JetStream would do what a stream here does not.
fn check_supported(name: &str) -> Result<(), Error> {
    let err_code = match name.strip_prefix("Nats-") {
        Some("Batch-Id") => 10174,
        Some("Schedule") => 10188,
        _ => return Ok(()),
    };
    Err(Reason::BadRequest.because(format!("the header {name} is not supported")).numbered(err_code))
}

/// Refuses a header that a stream does not act on, if its sender is likely to expect that it does: one that begins with
/// `Tally-` in any letter case, or that is one edit away from one of ours. Storing it would ignore a guard in silence.
fn check_spelling(name: &str) -> Result<(), Error> {
    if !name.starts_with(['T', 't']) {
        return Ok(());
    }
    let is_in_namespace =
        name.get(..6).is_some_and(|start| start.eq_ignore_ascii_case("Tally-") || start.eq_ignore_ascii_case("Tally_"));
    let edits_max = if is_in_namespace { SUGGESTION_EDITS_MAX } else { 1 };
    let is_near = |ours: &&str| ours.len().abs_diff(name.len()) <= edits_max && edits_between(name, ours) <= edits_max;
    match OURS.into_iter().filter(is_near).min_by_key(|ours| edits_between(name, ours)) {
        Some(ours) => Err(misspelt(name, ours)),
        None if is_in_namespace => Err(Reason::BadRequest
            .because(format!("there is no header {}, and names that begin with Tally- are reserved", quoted(name)))),
        None => Ok(()),
    }
}

fn misspelt(name: &str, right: &str) -> Error {
    Reason::BadRequest.because(format!("there is no header {}; the right spelling is {right}", quoted(name)))
}

/// Letter case does not count, nor does `_` in the place of `-`.
fn edits_between(name: &str, ours: &str) -> usize {
    strsim::osa_distance(&name.to_ascii_lowercase().replace('_', "-"), &ours.to_ascii_lowercase())
}

/// An empty id is no id.
pub fn checked_id<'a>(name: &str, id: &'a str) -> Result<Option<&'a str>, Error> {
    if id.len() > ID_BYTES_MAX {
        return Err(Reason::BadRequest.because(format!("{name} is longer than {ID_BYTES_MAX} bytes")));
    }
    Ok(Some(id).filter(|id| !id.is_empty()))
}
