//! The ways in which storage fails. The kind decides what the node does next: it rebuilds itself
//! from its peers only after damage.

use std::{
    fmt::Display,
    io::{self, ErrorKind},
    sync::Arc,
};

use rustix::io::Errno;
use tallystream_core::machine::Damage;

/// Why an operation of storage has failed.
#[derive(Debug, Clone, thiserror::Error)]
pub enum StorageError {
    /// The disk holds something other than what was written.
    #[error("the data directory is damaged: {0}")]
    Damaged(#[source] Damage),
    /// The disk refused an operation.
    #[error("cannot {action}: {cause}")]
    Io {
        action: String,
        cause: Arc<io::Error>,
    },
    /// The directory is sound, but not for this node to use.
    #[error("{0}")]
    Refused(String),
    /// The node must not go on, and a rebuild would not help.
    #[error("{0}")]
    Failed(String),
    /// Storage has been closed, or has stopped after an earlier failure.
    #[error("storage has stopped")]
    Stopped,
}

impl From<Damage> for StorageError {
    /// What a later release has written is not damage. The node must keep it, and must not rebuild
    /// itself.
    fn from(damage: Damage) -> Self {
        if damage.is_unknown() {
            Self::Refused(damage.to_string())
        } else {
            Self::Damaged(damage)
        }
    }
}

impl StorageError {
    pub(super) fn damaged(what: impl Into<Box<str>>) -> Self {
        Self::Damaged(Damage::new(what))
    }

    /// For `map_err`: describes the failure of `action`. A file or folder that has gone is damage.
    pub(super) fn io(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |cause| {
            let action = action.into();
            if cause.kind() == ErrorKind::NotFound {
                return Self::damaged(format!("cannot {action}: {cause}"));
            }
            Self::Io {
                action,
                cause: Arc::new(cause),
            }
        }
    }

    /// For `map_err`: describes a failure to read `what`, which has to be there and readable.
    pub(super) fn reading(what: impl Display) -> impl FnOnce(io::Error) -> Self {
        move |cause| {
            let kind = cause.kind();
            let is_bad_sector = cause.raw_os_error() == Some(Errno::IO.raw_os_error());
            let has_bad_contents =
                matches!(kind, ErrorKind::UnexpectedEof | ErrorKind::InvalidData);

            if kind == ErrorKind::NotFound {
                Self::damaged(format!("{what} is missing"))
            } else if is_bad_sector || has_bad_contents {
                Self::damaged(format!("{what} is unreadable: {cause}"))
            } else {
                Self::io(format!("use {what}"))(cause)
            }
        }
    }

    /// Whether the cause is a full disk or an exhausted quota.
    pub fn is_disk_full(&self) -> bool {
        let Self::Io { cause, .. } = self else {
            return false;
        };
        matches!(
            cause.kind(),
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded
        )
    }
}
