//! The ways in which the rules can fail.

use std::fmt;

use tallystream_proto::v1::{Error, Reason};

/// Stored data cannot be used. Either it is not what was written, or it cannot be reached, or a
/// later release wrote it.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{what}")]
pub struct Damage {
    what: Box<str>,
    is_unknown: bool,
}

impl Damage {
    #[cold]
    pub fn new(what: impl Into<Box<str>>) -> Self {
        Self {
            what: what.into(),
            is_unknown: false,
        }
    }

    /// Reports something that is intact, but that this build does not know.
    #[cold]
    pub fn unknown(what: impl fmt::Display) -> Self {
        let version = env!("CARGO_PKG_VERSION");
        let what = format!("{what} is unknown to tally {version}; use a newer release");
        Self {
            what: what.into(),
            is_unknown: true,
        }
    }

    /// Whether a newer build could use the data. Rebuilding the node from its peers would not help
    /// then, because they would send the same data again.
    pub fn is_unknown(&self) -> bool {
        self.is_unknown
    }

    /// The error that a caller gets for something [unknown](Self::unknown).
    pub fn into_refusal(self) -> Error {
        Reason::Unsupported.because(self.what)
    }
}

impl From<prost::DecodeError> for Damage {
    fn from(error: prost::DecodeError) -> Self {
        Self::new(format!("stored data cannot be decoded: {error}"))
    }
}

/// Why an operation stopped.
#[derive(Debug)]
pub enum Failure {
    /// The rules said no. This is an ordinary reply, and the state is untouched.
    Refused(Error),
    Damage(Damage),
}

impl Failure {
    /// Separates the two kinds, so that `?` passes damage on and leaves the refusal to the caller.
    pub fn split<T>(result: Result<T, Self>) -> Result<Result<T, Error>, Damage> {
        match result {
            Ok(value) => Ok(Ok(value)),
            Err(Self::Refused(refusal)) => Ok(Err(refusal)),
            Err(Self::Damage(damage)) => Err(damage),
        }
    }
}

impl From<Error> for Failure {
    fn from(refusal: Error) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Damage> for Failure {
    fn from(damage: Damage) -> Self {
        Self::Damage(damage)
    }
}
