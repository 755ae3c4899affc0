//! Errors: how one is made from a [`Reason`], what the reason tells a caller, and JetStream's
//! number for it.

use std::fmt;

use crate::v1::{Error, Reason};

/// What the name of every reason begins with in the `.proto` file.
pub(crate) const REASON_PREFIX: &str = "REASON_";

/// An error repeats this much of a user's text.
const QUOTED_CHARS_MAX: usize = 80;

/// A user's text, escaped and cut short, fit for an error or a log.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(QUOTED_CHARS_MAX) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

impl Reason {
    /// An error with this reason.
    pub fn because(self, message: impl Into<String>) -> Error {
        Error {
            reason: self.into(),
            message: message.into(),
            err_code: self.err_code(),
            ..Error::default()
        }
    }

    /// The name as a status carries it, such as `STREAM_NOT_FOUND`.
    pub fn name(self) -> &'static str {
        self.as_str_name().trim_start_matches(REASON_PREFIX)
    }

    /// Says whether the attempt may have taken effect: `unknown`, or else `not_applied`.
    pub fn outcome(self) -> &'static str {
        if self == Self::OutcomeUnknown {
            "unknown"
        } else {
            "not_applied"
        }
    }

    /// Whether the same request may fare differently on another try.
    pub fn is_transient(self) -> bool {
        matches!(
            self,
            Self::OutcomeUnknown | Self::Unavailable | Self::Overloaded
        )
    }

    /// Whether the request was turned away unseen, which says nothing of an earlier copy of it.
    pub fn is_unseen(self) -> bool {
        self.is_denial() || matches!(self, Self::DiskFull | Self::MemoryFull | Self::Unsupported)
    }

    /// Whether the caller was turned away for its token.
    pub fn is_denial(self) -> bool {
        matches!(self, Self::Unauthenticated | Self::PermissionDenied)
    }

    /// JetStream's number for this reason, or 0 if it has none.
    fn err_code(self) -> u32 {
        match self {
            Self::Unavailable => 10008,
            Self::DiskFull => 10023,
            Self::MemoryFull => 10028,
            Self::BadRequest => 10003,
            Self::StreamNotFound => 10059,
            Self::StreamNameInUse => 10058,
            Self::SubjectsOverlap => 10065,
            Self::InvalidStreamConfig => 10052,
            Self::NotEnoughNodes => 10005,
            Self::TooManyStreams => 10027,
            Self::StreamSealed => 10109,
            Self::MessageNotFound => 10037,
            Self::MessageTooLarge => 10054,
            Self::StoreRefused => 10077,
            Self::MessageDeleteFailed => 10057,
            Self::PurgeRefused => 10110,
            Self::RollupRefused => 10111,
            Self::WrongStream => 10060,
            Self::WrongLastSequence => 10071,
            Self::WrongLastMsgId => 10070,
            Self::SourceHeaderNotAllowed => 10227,
            Self::CountersDisabled => 10168,
            Self::IncrementMissing => 10169,
            Self::IncrementWithBody => 10170,
            Self::IncrementInvalid => 10171,
            Self::CounterNotFound => 10037,
            Self::ConsumerNotFound => 10014,
            Self::ConsumerExists => 10148,
            Self::TooManyConsumers => 10026,
            Self::InvalidConsumerConfig => 10012,
            Self::InvalidDeliverPolicy => 10094,
            Self::FiltersOverlap => 10138,
            Self::WorkQueueNeedsExplicitAck => 10098,
            Self::WorkQueueNeedsDeliverAll => 10101,
            Self::WorkQueueAlreadyHasConsumer => 10099,
            Self::WorkQueueFiltersOverlap => 10100,
            Self::MirrorWithCounters => 10173,
            Self::Unspecified
            | Self::OutcomeUnknown
            | Self::Overloaded
            | Self::UpgradeRequired
            | Self::Unsupported
            | Self::IdRequired
            | Self::IdReused
            | Self::Unauthenticated
            | Self::PermissionDenied
            | Self::NoStreamForSubject
            | Self::ProducerExpired
            | Self::KeyNotFound
            | Self::InvalidKey
            | Self::InvalidBucket
            | Self::HistoryTooLarge
            | Self::InvalidBackup
            | Self::BackupInterrupted
            | Self::RevisionGone
            | Self::OutOfBounds
            | Self::LimitExceeded
            | Self::TotalNotKept
            | Self::CounterHeld
            | Self::PeriodClosed
            | Self::WrongValue
            | Self::IncrementsGone
            | Self::HoldNotFound
            | Self::HoldEnded
            | Self::ReadOnly
            | Self::WrongFence
            | Self::Undecodable
            | Self::LinkNotFound
            | Self::NodeNotFound
            | Self::TokenNotFound
            | Self::LinkExists
            | Self::TokenExists
            | Self::LinkInUse
            | Self::WrongCounterMode
            | Self::NodeChangeRefused => 0,
        }
    }
}

impl Error {
    /// Sets JetStream's number, for a case of the reason that has a number of its own.
    #[must_use]
    pub fn numbered(self, err_code: u32) -> Self {
        Self { err_code, ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
