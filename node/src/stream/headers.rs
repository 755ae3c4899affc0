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
                _ => check_supported(name)?,
            }
            headers.all.push((name, value));
        }
        Ok(headers)
    }

    pub fn get(&self, wanted: &str) -> Option<&'a str> {
        self.all.iter().find(|(name, value)| *name == wanted && !value.is_empty()).map(|(_, value)| *value)
    }

    /// The amount of a write to a counter stream.
    pub fn increment(&self, body: &[u8]) -> Result<Number, Error> {
        let Some(text) = self.incr.filter(|text| self.incr_repeats || !text.is_empty()) else {
            return Err(Reason::IncrementMissing.because("a message to a counter stream needs a Nats-Incr header"));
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

/// An empty id is no id.
pub fn checked_id<'a>(name: &str, id: &'a str) -> Result<Option<&'a str>, Error> {
    if id.len() > ID_BYTES_MAX {
        return Err(Reason::BadRequest.because(format!("{name} is longer than {ID_BYTES_MAX} bytes")));
    }
    Ok(Some(id).filter(|id| !id.is_empty()))
}
