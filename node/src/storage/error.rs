//! The ways in which storage fails. The kind decides what the node does next: it rebuilds itself
//! from its peers only after damage.

use std::{io::ErrorKind, sync::Arc};

use tallystream_core::machine::Damage;

#[derive(Debug, Clone, thiserror::Error)]
pub enum StorageError {
    /// The disk holds something other than what was written.
    #[error("the data directory is damaged: {0}")]
    Damaged(#[source] Damage),
    /// The disk refused an operation.
    #[error("cannot {action}: {cause}")]
    Io {
        action: String,
        cause: Arc<std::io::Error>,
    },
    /// The directory is sound, but not for this node to use.
    #[error("{0}")]
    Refused(String),
    /// The node must not go on, and a rebuild would not help.
    #[error("{0}")]
    Failed(String),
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

    /// For `map_err`. A file or folder that has gone is damage.
    pub(super) fn io(action: impl Into<String>) -> impl FnOnce(std::io::Error) -> Self {
        |cause| match cause.kind() {
            ErrorKind::NotFound => Self::damaged(format!("cannot {}: {cause}", action.into())),
            _ => Self::Io {
                action: action.into(),
                cause: Arc::new(cause),
            },
        }
    }

    /// For `map_err`, on something that has to be there and readable.
    pub(super) fn reading(what: impl std::fmt::Display) -> impl FnOnce(std::io::Error) -> Self {
        move |cause| {
            let is_bad_sector = cause.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error());
            match cause.kind() {
                ErrorKind::NotFound => Self::damaged(format!("{what} is missing")),
                kind if is_bad_sector
                    || matches!(kind, ErrorKind::UnexpectedEof | ErrorKind::InvalidData) =>
                {
                    Self::damaged(format!("{what} is unreadable: {cause}"))
                }
                _ => Self::io(format!("use {what}"))(cause),
            }
        }
    }

    pub fn is_lack_of_room(&self) -> bool {
        let Self::Io { cause, .. } = self else {
            return false;
        };
        matches!(
            cause.kind(),
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded
        )
    }
}
