//! How an [`Error`] travels in a gRPC status.

use std::collections::HashMap;

use prost::Message as _;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt, pb};

use crate::{
    error::REASON_PREFIX,
    v1::{Error, HoldState, LimitExceeded, Reason},
};

/// The domain in a status's `ErrorInfo`, which tells a node's errors from those of a proxy.
const DOMAIN: &str = "tallystream";
/// The type of the detail that holds a [`LimitExceeded`].
const EXCEEDED_TYPE_URL: &str = "type.googleapis.com/tally.v1.LimitExceeded";

impl Reason {
    /// The gRPC code of a status that carries this reason.
    pub fn grpc_code(self) -> Code {
        match self {
            Self::Unspecified | Self::OutcomeUnknown => Code::Unknown,
            Self::Unavailable => Code::Unavailable,
            Self::Overloaded
            | Self::DiskFull
            | Self::MemoryFull
            | Self::TooManyStreams
            | Self::StoreRefused
            | Self::LimitExceeded
            | Self::TooManyConsumers => Code::ResourceExhausted,
            Self::UpgradeRequired
            | Self::ProducerExpired
            | Self::NotEnoughNodes
            | Self::MessageDeleteFailed
            | Self::PurgeRefused
            | Self::RollupRefused
            | Self::WrongStream
            | Self::CountersDisabled
            | Self::WorkQueueNeedsExplicitAck
            | Self::WorkQueueNeedsDeliverAll
            | Self::WorkQueueAlreadyHasConsumer
            | Self::WorkQueueFiltersOverlap
            | Self::OutOfBounds
            | Self::TotalNotKept
            | Self::CounterHeld
            | Self::PeriodClosed
            | Self::StreamSealed
            | Self::HoldEnded
            | Self::ReadOnly
            | Self::LinkInUse
            | Self::WrongCounterMode
            | Self::NodeChangeRefused => Code::FailedPrecondition,
            Self::Unsupported => Code::Unimplemented,
            Self::IdRequired
            | Self::BadRequest
            | Self::InvalidStreamConfig
            | Self::MessageTooLarge
            | Self::SourceHeaderNotAllowed
            | Self::IncrementMissing
            | Self::IncrementWithBody
            | Self::IncrementInvalid
            | Self::InvalidConsumerConfig
            | Self::InvalidDeliverPolicy
            | Self::FiltersOverlap
            | Self::InvalidKey
            | Self::InvalidBucket
            | Self::HistoryTooLarge
            | Self::InvalidBackup
            | Self::MirrorWithCounters => Code::InvalidArgument,
            Self::IdReused
            | Self::StreamNameInUse
            | Self::SubjectsOverlap
            | Self::ConsumerExists
            | Self::LinkExists
            | Self::TokenExists => Code::AlreadyExists,
            Self::Unauthenticated => Code::Unauthenticated,
            Self::PermissionDenied => Code::PermissionDenied,
            Self::NoStreamForSubject
            | Self::StreamNotFound
            | Self::MessageNotFound
            | Self::CounterNotFound
            | Self::HoldNotFound
            | Self::ConsumerNotFound
            | Self::KeyNotFound
            | Self::LinkNotFound
            | Self::NodeNotFound
            | Self::TokenNotFound => Code::NotFound,
            Self::WrongLastSequence
            | Self::WrongLastMsgId
            | Self::BackupInterrupted
            | Self::WrongValue
            | Self::WrongFence => Code::Aborted,
            Self::RevisionGone | Self::IncrementsGone => Code::OutOfRange,
            Self::Undecodable => Code::DataLoss,
        }
    }
}

impl Error {
    /// The error that a node put in `status`, or `None` if the status came from the transport.
    pub fn from_status(status: &Status) -> Option<Self> {
        let info = status.get_details_error_info()?;
        if info.domain != DOMAIN {
            return None;
        }

        let reason_name = format!("{REASON_PREFIX}{}", info.reason);
        let reason = Reason::from_str_name(&reason_name).unwrap_or_default();
        let err_code = match info.metadata.get("err_code") {
            Some(text) => text.parse().unwrap_or(0),
            None => 0,
        };
        let val = info.metadata.get("val").cloned().unwrap_or_default();
        let hold_state = info.metadata.get("state");
        let hold_state = hold_state.and_then(|name| HoldState::from_name(name));
        Some(Self {
            reason: reason.into(),
            message: status.message().to_owned(),
            err_code,
            val,
            exceeded: exceeded_in(status).map(Box::new),
            hold_state: hold_state.unwrap_or_default().into(),
        })
    }
}

/// The [`LimitExceeded`] among the details of `status`, if there is one.
fn exceeded_in(status: &Status) -> Option<LimitExceeded> {
    let details = pb::Status::decode(status.details()).ok()?.details;
    let detail = details
        .iter()
        .find(|detail| detail.type_url == EXCEEDED_TYPE_URL)?;
    LimitExceeded::decode(detail.value.as_slice()).ok()
}

/// `status` with `exceeded` as one more detail. `tonic_types` builds only Google's own.
fn with_exceeded(status: &Status, exceeded: &LimitExceeded) -> Status {
    let mut whole = pb::Status::decode(status.details()).unwrap_or_default();
    let detail = whole.details.push_mut(Default::default());
    detail.type_url = EXCEEDED_TYPE_URL.to_owned();
    detail.value = exceeded.encode_to_vec();
    let details = whole.encode_to_vec().into();
    Status::with_details(status.code(), status.message(), details)
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = error.reason().grpc_code();
        error.into_status(code)
    }
}

impl Error {
    /// The status that carries this error, with `code` in the place of the one that its reason has.
    pub fn into_status(self, code: Code) -> Status {
        let reason = self.reason();
        let mut metadata = HashMap::from([("outcome".to_owned(), reason.outcome().to_owned())]);
        if self.err_code != 0 {
            metadata.insert("err_code".to_owned(), self.err_code.to_string());
        }
        if self.hold_state() != HoldState::Unspecified {
            metadata.insert("state".to_owned(), self.hold_state().name().to_owned());
        }
        if !self.val.is_empty() {
            metadata.insert("val".to_owned(), self.val);
        }
        if let Some(exceeded) = &self.exceeded {
            metadata.insert("subject".to_owned(), exceeded.subject.clone());
            if let Some(millis) = exceeded.retry_after_ms {
                metadata.insert("retry_after_ms".to_owned(), millis.to_string());
            }
        }

        let details = ErrorDetails::with_error_info(reason.name(), DOMAIN, metadata);
        let status = Status::with_error_details(code, self.message, details);
        match &self.exceeded {
            Some(exceeded) => with_exceeded(&status, exceeded),
            None => status,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_survives_a_status() {
        let error = Error {
            val: "7".into(),
            exceeded: Some(Box::new(LimitExceeded {
                subject: "a".into(),
                limits: vec![Default::default()],
                retry_after_ms: Some(0),
            })),
            hold_state: HoldState::Expired.into(),
            ..Reason::IncrementInvalid.because("no")
        };
        let status = Status::from(error.clone());
        assert_eq!(status.code(), Code::InvalidArgument);
        let info = status.get_details_error_info().unwrap();
        assert_eq!(info.metadata["err_code"], "10171");
        assert_eq!(info.metadata["retry_after_ms"], "0");
        assert_eq!(info.metadata["state"], "expired");

        assert_eq!(Error::from_status(&status), Some(error));
        assert_eq!(Error::from_status(&Status::unavailable("reset")), None);
    }
}
