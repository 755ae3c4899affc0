//! Lets most tests run side by side, and gives the whole machine to a test that depends on
//! timings of a few hundred milliseconds.

use std::{
    cell::RefCell,
    sync::{Arc, Weak},
};

use tokio::sync::{Semaphore, SemaphorePermit};

/// An ordinary test takes one permit, and a test that runs alone takes all of them.
const PERMITS: u32 = 1024;
static MACHINE: Semaphore = Semaphore::const_new(PERMITS as usize);

thread_local! {
    /// The turn of the test on this thread. Its second cluster reuses the turn, because it must
    /// not queue behind a test that is waiting for the first cluster to end.
    static HELD: RefCell<Weak<SemaphorePermit<'static>>> = const { RefCell::new(Weak::new()) };
}

/// A test's right to run, which lasts until the last clone is dropped.
pub type Turn = Arc<SemaphorePermit<'static>>;

/// Waits for a turn, unless this test has one already.
pub async fn take(is_alone: bool) -> Turn {
    if let Some(turn) = HELD.with_borrow(Weak::upgrade) {
        return turn;
    }

    let permits = if is_alone { PERMITS } else { 1 };
    let turn = Arc::new(MACHINE.acquire_many(permits).await.unwrap());
    HELD.set(Arc::downgrade(&turn));
    turn
}
