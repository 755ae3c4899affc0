//! The options of an increment, and the write that they become.

use num_bigint::BigInt;
use tallystream_proto::v1::{Header, IncrementRequest, Write};

/// The options of an increment: ids that make it count once across calls and processes, bounds for
/// the new value, and headers to store with it.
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
    /// The headers to store with the increment.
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
        let request = IncrementRequest {
            subject: subject.to_owned(),
            amount: format_signed(amount),
            msg_id: self.msg_id,
            txn_id: self.txn_id,
            min: self.min.map(|min| min.to_string()).unwrap_or_default(),
            max: self.max.map(|max| max.to_string()).unwrap_or_default(),
            headers: self.headers,
            producer: None,
        };
        request.into()
    }
}

/// Formats a number in decimal, always with a sign. One that fits in an `i64` takes a shortcut.
fn format_signed(number: &BigInt) -> String {
    match i64::try_from(number) {
        Ok(small) => format!("{small:+}"),
        Err(_) => format!("{number:+}"),
    }
}
