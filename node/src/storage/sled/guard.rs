//! Contains sled's panics. It has some on damaged files, and one when it closes on a disk that has
//! failed.

use std::{
    cell::Cell,
    panic::{self, AssertUnwindSafe},
    sync::Once,
};

use crate::storage::StorageError;

thread_local! {
    static IS_IN_SLED: Cell<bool> = const { Cell::new(false) };
}

/// The node goes on after these, so they get a line in its log and not the report of a crash.
fn report_as_warnings() {
    let usual = panic::take_hook();
    panic::set_hook(Box::new(move |panic| match panic.location() {
        // The message is left out, since it may quote rows.
        Some(at) if IS_IN_SLED.get() => {
            tracing::warn!(
                "sled has given up at {}:{}",
                at.file().rsplit('/').next().unwrap_or_default(),
                at.line()
            );
        }
        _ => usual(panic),
    }));
}

/// Runs a call into sled, and takes a panic for damage.
pub fn contained<T>(call: impl FnOnce() -> T) -> Result<T, StorageError> {
    static HOOK: Once = Once::new();
    HOOK.call_once(report_as_warnings);
    let was_in_sled = IS_IN_SLED.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(call));
    IS_IN_SLED.set(was_in_sled);
    result.map_err(|_| StorageError::damaged("the folder `state` is unreadable"))
}

/// [`contained`], for a call that has to read.
pub fn guarded<T>(call: impl FnOnce() -> sled::Result<T>) -> Result<T, StorageError> {
    contained(call)?.map_err(unreadable)
}

pub fn unreadable(error: sled::Error) -> StorageError {
    match error {
        sled::Error::Io(error) => StorageError::reading("the folder `state`")(error),
        other => StorageError::damaged(format!("the folder `state` is unreadable: {other}")),
    }
}

/// Closes a database, if it is the last handle to be dropped.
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
