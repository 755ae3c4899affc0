//! The client's error, which says what went wrong and whether the call may have changed anything.

use std::time::Duration;

use num_bigint::BigInt;
use tallystream_proto::v1::{self, HoldState, Reason};

use crate::LimitStatus;

/// The result of a call to the cluster.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The variant says whether the call may have taken effect, and [`Self::reason`]
/// says what went wrong.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The call has had no effect, and never will.
    #[error("{0}")]
    NotApplied(v1::Error),
    /// The call may have taken effect, or may still do so. Making it again could count twice,
    /// unless it has a message id or a transaction id.
    #[error("outcome unknown: {0}")]
    OutcomeUnknown(v1::Error),
}

impl Error {
    /// The error for `cause`. `may_have_applied` says whether an earlier attempt of the same call
    /// may have taken effect.
    pub(crate) fn new(cause: v1::Error, may_have_applied: bool) -> Self {
        if may_have_applied || cause.reason() == Reason::OutcomeUnknown {
            Self::OutcomeUnknown(cause)
        } else {
            Self::NotApplied(cause)
        }
    }

    /// The error of a call that has run out of time, where `cause` is why it has failed so far.
    pub(crate) fn gave_up(cause: v1::Error, may_have_applied: bool) -> Self {
        if may_have_applied {
            Self::OutcomeUnknown(cause)
        } else if cause.reason() == Reason::OutcomeUnknown {
            // The cause is that of another write, or of an attempt that changes nothing.
            Self::NotApplied(Reason::Unavailable.because(cause.message))
        } else {
            Self::NotApplied(cause)
        }
    }

    /// The client itself refuses the call.
    pub(crate) fn bad_request(message: impl Into<String>) -> Self {
        Self::NotApplied(Reason::BadRequest.because(message))
    }

    /// The background task that should have answered is gone.
    pub(crate) fn stopped() -> Self {
        Self::OutcomeUnknown(Reason::OutcomeUnknown.because("the client's runtime has stopped"))
    }

    /// The server's answer lacks a valid `what`, which no release of the server would leave out.
    pub(crate) fn malformed(what: &str) -> Self {
        Self::OutcomeUnknown(
            Reason::OutcomeUnknown.because(format!("the server's answer has no valid {what}")),
        )
    }

    /// The refusal of the call or, if the client gave up, the error that kept it from succeeding.
    pub fn cause(&self) -> &v1::Error {
        let (Self::NotApplied(cause) | Self::OutcomeUnknown(cause)) = self;
        cause
    }

    /// What went wrong, as a value to match on.
    pub fn reason(&self) -> Reason {
        self.cause().reason()
    }

    /// JetStream's number for the error, if it has one.
    pub fn err_code(&self) -> Option<u32> {
        match self.cause().err_code {
            0 => None,
            code => Some(code),
        }
    }

    /// The value that the counter had, if the reason is [`Reason::OutOfBounds`] or
    /// [`Reason::WrongValue`].
    pub fn val(&self) -> Option<BigInt> {
        self.cause().val.parse().ok()
    }

    /// The counter whose increment was refused, if the reason is [`Reason::LimitExceeded`].
    pub fn subject(&self) -> Option<&str> {
        Some(&self.cause().exceeded.as_ref()?.subject)
    }

    /// Each limit and rate of the refused increment, if the reason is [`Reason::LimitExceeded`].
    pub fn limits(&self) -> Vec<LimitStatus> {
        let exceeded = self.cause().exceeded.as_ref();
        let states = exceeded.map(|exceeded| exceeded.limits.clone());
        LimitStatus::all_from_wire(states.unwrap_or_default()).unwrap_or_default()
    }

    /// The wait after which all limits and rates would let the increment pass. It is `None` if they
    /// never would, or if the reason is not [`Reason::LimitExceeded`].
    pub fn retry_after(&self) -> Option<Duration> {
        let millis = self.cause().exceeded.as_ref()?.retry_after_ms?;
        Some(Duration::from_millis(millis))
    }

    /// How the hold has ended, if the reason is [`Reason::HoldEnded`].
    pub fn hold_state(&self) -> Option<HoldState> {
        Some(self.cause().hold_state()).filter(|state| *state != HoldState::Unspecified)
    }

    /// Whether the call may have taken effect in spite of this error.
    pub fn is_outcome_unknown(&self) -> bool {
        matches!(self, Self::OutcomeUnknown(_))
    }
}

impl From<v1::Error> for Error {
    fn from(cause: v1::Error) -> Self {
        Self::new(cause, false)
    }
}
