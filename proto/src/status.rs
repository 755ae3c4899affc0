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

/// The gRPC code of a status that carries `reason`.
fn code_of(reason: Reason) -> Code {
    match reason {
        Reason::Unspecified | Reason::OutcomeUnknown => Code::Unknown,
        Reason::Unavailable => Code::Unavailable,
        Reason::Overloaded
        | Reason::DiskFull
        | Reason::MemoryFull
        | Reason::TooManyStreams
        | Reason::StoreRefused
        | Reason::LimitExceeded
        | Reason::TooManyConsumers => Code::ResourceExhausted,
        Reason::UpgradeRequired
        | Reason::ProducerExpired
        | Reason::NotEnoughNodes
        | Reason::MessageDeleteFailed
        | Reason::PurgeRefused
        | Reason::RollupRefused
        | Reason::WrongStream
        | Reason::CountersDisabled
        | Reason::WorkQueueNeedsExplicitAck
        | Reason::WorkQueueNeedsDeliverAll
        | Reason::WorkQueueAlreadyHasConsumer
        | Reason::WorkQueueFiltersOverlap
        | Reason::OutOfBounds
        | Reason::TotalNotKept
        | Reason::CounterHeld
        | Reason::PeriodClosed
        | Reason::HoldEnded
        | Reason::ReadOnly
        | Reason::LinkInUse
        | Reason::WrongCounterMode
        | Reason::NodeChangeRefused => Code::FailedPrecondition,
        Reason::Unsupported => Code::Unimplemented,
        Reason::IdRequired
        | Reason::BadRequest
        | Reason::InvalidStreamConfig
        | Reason::MessageTooLarge
        | Reason::SourceHeaderNotAllowed
        | Reason::IncrementMissing
        | Reason::IncrementWithBody
        | Reason::IncrementInvalid
        | Reason::InvalidConsumerConfig
        | Reason::InvalidDeliverPolicy
        | Reason::FiltersOverlap
        | Reason::InvalidKey
        | Reason::InvalidBucket
        | Reason::HistoryTooLarge
        | Reason::InvalidBackup
        | Reason::MirrorWithCounters => Code::InvalidArgument,
        Reason::IdReused
        | Reason::StreamNameInUse
        | Reason::SubjectsOverlap
        | Reason::ConsumerExists
        | Reason::LinkExists
        | Reason::TokenExists => Code::AlreadyExists,
        Reason::Unauthenticated => Code::Unauthenticated,
        Reason::PermissionDenied => Code::PermissionDenied,
        Reason::NoStreamForSubject
        | Reason::StreamNotFound
        | Reason::MessageNotFound
        | Reason::CounterNotFound
        | Reason::HoldNotFound
        | Reason::ConsumerNotFound
        | Reason::KeyNotFound
        | Reason::LinkNotFound
        | Reason::NodeNotFound
        | Reason::TokenNotFound => Code::NotFound,
        Reason::WrongLastSequence
        | Reason::WrongLastMsgId
        | Reason::BackupInterrupted
        | Reason::WrongValue
        | Reason::WrongFence => Code::Aborted,
        Reason::RevisionGone | Reason::IncrementsGone => Code::OutOfRange,
        Reason::Undecodable => Code::DataLoss,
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
        let code = code_of(error.reason());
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
