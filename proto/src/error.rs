//! How a [`Reason`] maps to a gRPC status and to JetStream's error numbers.

use std::{collections::HashMap, fmt};

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::v1::{Error, Reason};

const DOMAIN: &str = "tallystream";
const REASON_PREFIX: &str = "REASON_";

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
            err_code: self.codes().1,
            val: String::new(),
        }
    }

    /// The name as a status carries it, such as `STREAM_NOT_FOUND`.
    pub fn name(self) -> &'static str {
        self.as_str_name().trim_start_matches(REASON_PREFIX)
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

    fn codes(self) -> (Code, u32) {
        match self {
            // Not `Unavailable`, which proxies and retry policies take as leave to send a request again.
            Self::Unspecified | Self::OutcomeUnknown => (Code::Unknown, 0),
            Self::Unavailable => (Code::Unavailable, 10008),
            Self::Overloaded => (Code::ResourceExhausted, 0),
            Self::DiskFull => (Code::ResourceExhausted, 10023),
            Self::MemoryFull => (Code::ResourceExhausted, 10028),
            Self::UpgradeRequired => (Code::FailedPrecondition, 0),
            Self::Unsupported => (Code::Unimplemented, 0),
            Self::IdRequired => (Code::InvalidArgument, 0),
            Self::IdReused => (Code::AlreadyExists, 0),
            Self::Unauthenticated => (Code::Unauthenticated, 0),
            Self::PermissionDenied => (Code::PermissionDenied, 0),
            Self::BadRequest => (Code::InvalidArgument, 10003),
            Self::NoStreamForSubject => (Code::NotFound, 0),
            Self::ProducerExpired => (Code::FailedPrecondition, 0),
            Self::StreamNotFound => (Code::NotFound, 10059),
            Self::StreamNameInUse => (Code::AlreadyExists, 10058),
            Self::SubjectsOverlap => (Code::AlreadyExists, 10065),
            Self::InvalidStreamConfig => (Code::InvalidArgument, 10052),
            Self::NotEnoughNodes => (Code::FailedPrecondition, 10005),
            Self::TooManyStreams => (Code::ResourceExhausted, 10027),
            Self::MessageNotFound => (Code::NotFound, 10037),
            Self::MessageTooLarge => (Code::InvalidArgument, 10054),
            Self::StoreRefused => (Code::ResourceExhausted, 10077),
            Self::MessageDeleteFailed => (Code::FailedPrecondition, 10057),
            Self::PurgeRefused => (Code::FailedPrecondition, 10110),
            Self::RollupRefused => (Code::FailedPrecondition, 10111),
            Self::WrongStream => (Code::FailedPrecondition, 10060),
            Self::WrongLastSequence => (Code::Aborted, 10071),
            Self::WrongLastMsgId => (Code::Aborted, 10070),
            Self::SourceHeaderNotAllowed => (Code::InvalidArgument, 10227),
            Self::CountersDisabled => (Code::FailedPrecondition, 10168),
            Self::IncrementMissing => (Code::InvalidArgument, 10169),
            Self::IncrementWithBody => (Code::InvalidArgument, 10170),
            Self::IncrementInvalid => (Code::InvalidArgument, 10171),
            Self::CounterNotFound => (Code::NotFound, 10037),
            Self::ConsumerNotFound => (Code::NotFound, 10014),
            Self::ConsumerExists => (Code::AlreadyExists, 10148),
            Self::TooManyConsumers => (Code::ResourceExhausted, 10026),
            Self::InvalidConsumerConfig => (Code::InvalidArgument, 10012),
            Self::InvalidDeliverPolicy => (Code::InvalidArgument, 10094),
            Self::FiltersOverlap => (Code::InvalidArgument, 10138),
            Self::WorkQueueNeedsExplicitAck => (Code::FailedPrecondition, 10098),
            Self::WorkQueueNeedsDeliverAll => (Code::FailedPrecondition, 10101),
            Self::WorkQueueAlreadyHasConsumer => (Code::FailedPrecondition, 10099),
            Self::WorkQueueFiltersOverlap => (Code::FailedPrecondition, 10100),
            Self::KeyNotFound => (Code::NotFound, 0),
            Self::InvalidKey | Self::InvalidBucket | Self::HistoryTooLarge => {
                (Code::InvalidArgument, 0)
            }
            Self::InvalidBackup => (Code::InvalidArgument, 0),
            Self::BackupInterrupted => (Code::Aborted, 0),
            Self::RevisionGone => (Code::OutOfRange, 0),
            Self::OutOfBounds | Self::ReadOnly => (Code::FailedPrecondition, 0),
            Self::WrongFence => (Code::Aborted, 0),
            Self::Undecodable => (Code::DataLoss, 0),
            Self::LinkNotFound | Self::NodeNotFound | Self::TokenNotFound => (Code::NotFound, 0),
            Self::LinkExists | Self::TokenExists => (Code::AlreadyExists, 0),
            Self::LinkInUse | Self::WrongCounterMode | Self::NodeChangeRefused => {
                (Code::FailedPrecondition, 0)
            }
            Self::MirrorWithCounters => (Code::InvalidArgument, 10173),
        }
    }
}

impl Error {
    /// For a case of its reason to which JetStream gives a number of its own.
    #[must_use]
    pub fn numbered(self, err_code: u32) -> Self {
        Self { err_code, ..self }
    }

    /// The error that a node put in `status`, or `None` if the status came from the transport.
    pub fn from_status(status: &Status) -> Option<Self> {
        let info = status
            .get_details_error_info()
            .filter(|info| info.domain == DOMAIN)?;
        let reason =
            Reason::from_str_name(&format!("{REASON_PREFIX}{}", info.reason)).unwrap_or_default();
        let err_code = info
            .metadata
            .get("err_code")
            .and_then(|code| code.parse().ok())
            .unwrap_or(0);
        let val = info.metadata.get("val").cloned().unwrap_or_default();
        Some(Self {
            reason: reason.into(),
            message: status.message().to_owned(),
            err_code,
            val,
        })
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let (code, _) = error.reason().codes();
        error.into_status(code)
    }
}

impl Error {
    /// The status that carries this error, with `code` in the place of the one that its reason has.
    pub fn into_status(self, code: Code) -> Status {
        let reason = self.reason();
        let outcome = if reason == Reason::OutcomeUnknown {
            "unknown"
        } else {
            "not_applied"
        };
        let mut metadata = HashMap::from([("outcome".to_owned(), outcome.to_owned())]);
        if self.err_code != 0 {
            metadata.insert("err_code".to_owned(), self.err_code.to_string());
        }
        metadata.extend((!self.val.is_empty()).then(|| ("val".to_owned(), self.val)));
        let details = ErrorDetails::with_error_info(reason.name(), DOMAIN, metadata);
        Status::with_error_details(code, self.message, details)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_survives_a_status() {
        let error = Error {
            val: "7".into(),
            ..Reason::IncrementInvalid.because("no")
        };
        let status = Status::from(error.clone());
        assert_eq!(status.code(), Code::InvalidArgument);
        assert_eq!(
            status.get_details_error_info().unwrap().metadata["err_code"],
            "10171"
        );
        assert_eq!(Error::from_status(&status), Some(error));
        assert_eq!(Error::from_status(&Status::unavailable("reset")), None);
    }
}
