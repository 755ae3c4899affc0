//! Memory that many takers share, so that together they are bounded and none can starve the others.
//!
//! A taker may hold no more than is still free. However many are greedy, they leave room for one
//! more.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

#[derive(Clone)]
pub struct Pool(Arc<AtomicUsize>);

pub struct Account {
    free: Arc<AtomicUsize>,
    held: AtomicUsize,
    most: usize,
}

/// Gives its bytes back when it is dropped.
pub struct Loan(Arc<Account>, usize);

impl Pool {
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(bytes.into()))
    }

    pub fn account(&self, most: usize) -> Arc<Account> {
        Arc::new(Account {
            free: Arc::clone(&self.0),
            held: 0.into(),
            most,
        })
    }
}

impl Account {
    /// More than the share's most counts as just that, and so can be had when nothing else is held.
    pub fn take(self: &Arc<Self>, bytes: usize) -> Option<Loan> {
        let bytes = bytes.min(self.most);
        let held = self.held.fetch_add(bytes, Relaxed) + bytes;
        let lend = |free: usize| (held <= free.min(self.most)).then(|| free - bytes);
        if self.free.fetch_update(Relaxed, Relaxed, lend).is_ok() {
            return Some(Loan(Arc::clone(self), bytes));
        }
        self.held.fetch_sub(bytes, Relaxed);
        crate::metrics::OVERLOADS.inc();
        None
    }

    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.0.held.fetch_sub(self.1, Relaxed);
        self.0.free.fetch_add(self.1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greedy_takers_are_bounded_together_and_leave_room_for_another() {
        let pool = Pool::new(10_000);
        let shares: Vec<_> = (0..50).map(|_| pool.account(2000)).collect();
        let loans: Vec<_> = (0..1000)
            .flat_map(|_| &shares)
            .filter_map(|share| share.take(10))
            .collect();
        assert!(
            (9000..10_000).contains(&(10 * loans.len())),
            "{}",
            loans.len()
        );
        assert!(pool.account(2000).take(100).is_some());
        drop(loans);
        let whole = shares[0].take(1_000_000);
        assert!(whole.is_some() && shares[0].take(1).is_none());
    }
}
