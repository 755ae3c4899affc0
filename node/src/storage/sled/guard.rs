//! Catches sled's panics. It panics on some damaged files, and when it closes on a disk that has
//! failed.

use std::{
    cell::Cell,
    panic::{self, AssertUnwindSafe},
    sync::Once,
};

use crate::storage::StorageError;

thread_local! {
    /// Whether this thread is inside [`contained`].
    static IS_IN_SLED: Cell<bool> = const { Cell::new(false) };
}

/// Installs a panic hook that logs sled's panics as warnings. The node goes on after them, so they
/// should not look like a crash.
fn report_as_warnings() {
    let usual_hook = panic::take_hook();
    panic::set_hook(Box::new(move |panic| match panic.location() {
        // The message is left out, since it may quote rows.
        Some(location) if IS_IN_SLED.get() => {
            let file = location.file().rsplit('/').next().unwrap_or_default();
            tracing::warn!("sled has given up at {file}:{}", location.line());
        }
        _ => usual_hook(panic),
    }));
}

/// Runs a call into sled, and reports a panic in it as damage.
pub fn contained<T>(call: impl FnOnce() -> T) -> Result<T, StorageError> {
    static HOOK: Once = Once::new();
    HOOK.call_once(report_as_warnings);

    let was_in_sled = IS_IN_SLED.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(call));
    IS_IN_SLED.set(was_in_sled);
    result.map_err(|_| StorageError::damaged("the folder `state` is unreadable"))
}

/// Like [`contained`], and also converts the error that sled returns.
pub fn guarded<T>(call: impl FnOnce() -> sled::Result<T>) -> Result<T, StorageError> {
    contained(call)?.map_err(unreadable)
}

/// Converts an error of sled. Anything but an I/O error counts as damage.
pub fn unreadable(error: sled::Error) -> StorageError {
    match error {
        sled::Error::Io(error) => StorageError::reading("the folder `state`")(error),
        other => StorageError::damaged(format!("the folder `state` is unreadable: {other}")),
    }
}

/// A handle that closes the database inside [`contained`], if it is the last to be dropped.
pub struct Closer(Option<sled::Db>);

impl Closer {
    pub fn new(db: &sled::Db) -> Self {
        Self(Some(db.clone()))
    }
}

impl Drop for Closer {
    fn drop(&mut self) {
        // Nothing relies on the sync at closing: the log holds all that followed the last
        // checkpoint.
        let _ = contained(|| drop(self.0.take()));
    }
}
