//! The options of an increment, and the write that they become.

use std::time::SystemTime;

use num_bigint::BigInt;
use tallystream_proto::{
    header,
    v1::{Header, IncrementRequest, Write},
};

use crate::Moment;

/// The options of an increment: ids that make it count once across calls and processes, bounds for
/// the new value, limits and rates, its own time, and headers to store with it.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct AddOptions {
    /// The message id, or empty for none. See [`Self::msg_id()`].
    pub msg_id: String,
    /// The transaction id, or empty for none. See [`Self::txn_id()`].
    pub txn_id: String,
    /// The lowest value that the counter may have after the increment.
    pub min: Option<BigInt>,
    /// The highest value that the counter may have after the increment.
    pub max: Option<BigInt>,
    /// The headers to store with the increment. Its limits, rates and time are among them.
    pub headers: Vec<Header>,
}

impl AddOptions {
    /// Refuses the increment if it would leave the counter below `min`.
    /// [`Error::val`](crate::Error::val) then has the counter's value.
    #[must_use]
    pub fn min(self, min: impl Into<BigInt>) -> Self {
        Self {
            min: Some(min.into()),
            ..self
        }
    }

    /// Refuses the increment if it would leave the counter above `max`.
    /// [`Error::val`](crate::Error::val) then has the counter's value.
    #[must_use]
    pub fn max(self, max: impl Into<BigInt>) -> Self {
        Self {
            max: Some(max.into()),
            ..self
        }
    }

    /// Adds a limit on the counter's total in one of the stream's windows, such as `100/minute`, or
    /// on its totals from a time on, such as `10000/since:2026-01-17`.
    ///
    /// An increment that would exceed it fails with
    /// [`Reason::LimitExceeded`](crate::Reason::LimitExceeded), and
    /// [`Error::retry_after`](crate::Error::retry_after) then says how long to wait.
    #[must_use]
    pub fn limit(self, limit: impl Into<String>) -> Self {
        self.header(header::LIMIT, limit)
    }

    /// Adds a rate as `COUNT/PERIOD[:BURST]`, such as `5/1m:10`. That is a token bucket, which
    /// needs no window. It refuses an increment as a [limit](Self::limit) does.
    #[must_use]
    pub fn rate(self, rate: impl Into<String>) -> Self {
        self.header(header::RATE, rate)
    }

    /// Counts the increment in the windows of `time`, and not in those of the leader's time. It may
    /// be any time since 1970, up to five minutes ahead.
    #[must_use]
    pub fn time(self, time: SystemTime) -> Self {
        self.header(header::TIME, Moment::from(time).0)
    }

    /// Splits the options of a transfer into those for the counter that gives, and those for the
    /// one that takes.
    pub(super) fn for_transfer(self) -> [Self; 2] {
        let mut debit = Self {
            max: None,
            ..self.clone()
        };
        let is_limit = |name: &str| name == header::LIMIT || name == header::RATE;
        debit.headers.retain(|header| !is_limit(&header.name));
        let credit = Self {
            min: None,
            msg_id: String::new(),
            ..self
        };
        [debit, credit]
    }

    /// Sets a message id. Increments with the same id count once within the stream's
    /// `duplicate_window`.
    #[must_use]
    pub fn msg_id(self, id: impl Into<String>) -> Self {
        Self {
            msg_id: id.into(),
            ..self
        }
    }

    /// Sets a transaction id. Increments with the same id count once, as long as the id is among
    /// the counter's last `txn_history` transactions, however old those are.
    #[must_use]
    pub fn txn_id(self, id: impl Into<String>) -> Self {
        Self {
            txn_id: id.into(),
            ..self
        }
    }

    /// Adds a header to store with the increment.
    #[must_use]
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.push(Header::new(name, value));
        self
    }

    /// Builds the write that adds `amount` to `subject` with these options.
    pub(super) fn into_write(self, subject: &str, amount: &BigInt) -> Write {
        self.into_request(subject, amount).into()
    }

    pub(crate) fn into_request(self, subject: &str, amount: &BigInt) -> IncrementRequest {
        IncrementRequest {
            subject: subject.to_owned(),
            amount: format_signed(amount),
            msg_id: self.msg_id,
            txn_id: self.txn_id,
            min: self.min.map(|min| min.to_string()).unwrap_or_default(),
            max: self.max.map(|max| max.to_string()).unwrap_or_default(),
            headers: self.headers,
            ..IncrementRequest::default()
        }
    }
}

/// Formats a number in decimal, always with a sign. One that fits in an `i64` takes a shortcut.
fn format_signed(number: &BigInt) -> String {
    match i64::try_from(number) {
        Ok(small) => format!("{small:+}"),
        Err(_) => format!("{number:+}"),
    }
}
