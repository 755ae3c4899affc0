//! What went wrong, and above all whether anything was changed.

use num_bigint::BigInt;
use tallystream_proto::v1::{self, Reason};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The call has had no effect, and never will.
    #[error("{0}")]
    NotApplied(v1::Error),
    /// The call may have taken effect, or may yet. Making it again could count twice, unless it has a message id or a
    /// transaction id.
    #[error("outcome unknown: {0}")]
    OutcomeUnknown(v1::Error),
}

impl Error {
    pub(crate) fn new(cause: v1::Error, is_unknown: bool) -> Self {
        if is_unknown || cause.reason() == Reason::OutcomeUnknown {
            Self::OutcomeUnknown(cause)
        } else {
            Self::NotApplied(cause)
        }
    }

    pub(crate) fn bad_request(message: impl Into<String>) -> Self {
        Self::NotApplied(Reason::BadRequest.because(message))
    }

    pub(crate) fn stopped() -> Self {
        Self::OutcomeUnknown(Reason::OutcomeUnknown.because("the client's runtime has stopped"))
    }

    /// The server sent what no release of it sends.
    pub(crate) fn malformed(what: &str) -> Self {
        Self::OutcomeUnknown(
            Reason::OutcomeUnknown.because(format!("the server's answer has no valid {what}")),
        )
    }

    /// The refusal, or else what stopped the last attempt.
    pub fn cause(&self) -> &v1::Error {
        let (Self::NotApplied(cause) | Self::OutcomeUnknown(cause)) = self;
        cause
    }

    pub fn reason(&self) -> Reason {
        self.cause().reason()
    }

    /// JetStream's number for the error, if it has one.
    pub fn err_code(&self) -> Option<u32> {
        Some(self.cause().err_code).filter(|code| *code != 0)
    }

    /// With [`Reason::OutOfBounds`]: the value that the counter had.
    pub fn val(&self) -> Option<BigInt> {
        self.cause().val.parse().ok()
    }

    pub fn is_outcome_unknown(&self) -> bool {
        matches!(self, Self::OutcomeUnknown(_))
    }
}

impl From<v1::Error> for Error {
    fn from(cause: v1::Error) -> Self {
        Self::new(cause, false)
    }
}
