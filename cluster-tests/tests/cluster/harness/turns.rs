//! Tests share the machine, but for those whose cases turn on a few hundred milliseconds.

use std::{
    cell::RefCell,
    sync::{Arc, Weak},
};

use tokio::sync::{Semaphore, SemaphorePermit};

const SHARES: u32 = 1024;
static MACHINE: Semaphore = Semaphore::const_new(SHARES as usize);

thread_local! {
    /// A test's second cluster must not queue behind a test that waits for its first.
    static HELD: RefCell<Weak<SemaphorePermit<'static>>> = const { RefCell::new(Weak::new()) };
}

pub type Turn = Arc<SemaphorePermit<'static>>;

pub async fn take(is_alone: bool) -> Turn {
    if let Some(turn) = HELD.with_borrow(Weak::upgrade) {
        return turn;
    }
    let turn = Arc::new(
        MACHINE
            .acquire_many(if is_alone { SHARES } else { 1 })
            .await
            .unwrap(),
    );
    HELD.set(Arc::downgrade(&turn));
    turn
}
