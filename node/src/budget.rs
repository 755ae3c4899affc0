//! Memory that many users share, so that together they are bounded and none can starve the others.
//!
//! Each user has an [`Account`] with a [`Pool`], and takes a [`Loan`] for what it holds. An account
//! may hold no more than the pool still has free. So greedy users, however many there are, leave
//! room for one more.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

/// The bytes that are still free, shared by all accounts.
#[derive(Clone)]
pub struct Pool(Arc<AtomicUsize>);

/// What one user holds of a pool.
pub struct Account {
    pool_free: Arc<AtomicUsize>,
    held: AtomicUsize,
    bytes_max: usize,
}

/// Bytes that an account holds. They go back to the pool when this is dropped.
pub struct Loan {
    account: Arc<Account>,
    bytes: usize,
}

impl Pool {
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(bytes.into()))
    }

    /// Opens an account that may hold up to `bytes_max` at a time.
    pub fn account(&self, bytes_max: usize) -> Arc<Account> {
        Arc::new(Account {
            pool_free: Arc::clone(&self.0),
            held: 0.into(),
            bytes_max,
        })
    }
}

impl Account {
    /// Borrows `bytes`, or counts an overload and returns `None`.
    ///
    /// A request above the account's limit counts as just that limit, so it can still be granted
    /// when the account holds nothing else.
    pub fn lend(self: &Arc<Self>, bytes: usize) -> Option<Loan> {
        let bytes = bytes.min(self.bytes_max);
        let held = self.held.fetch_add(bytes, Relaxed) + bytes;
        let lend = |free: usize| {
            if held > free.min(self.bytes_max) {
                return None;
            }
            Some(free - bytes)
        };
        if self.pool_free.fetch_update(Relaxed, Relaxed, lend).is_ok() {
            let account = Arc::clone(self);
            return Some(Loan { account, bytes });
        }

        self.held.fetch_sub(bytes, Relaxed);
        crate::metrics::OVERLOADS.inc();
        None
    }

    /// The bytes of all loans that the account has now.
    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.account.held.fetch_sub(self.bytes, Relaxed);
        self.account.pool_free.fetch_add(self.bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greedy_takers_are_bounded_together_and_leave_room_for_another() {
        let pool = Pool::new(10_000);
        let accounts: Vec<_> = (0..50).map(|_| pool.account(2000)).collect();
        let mut loans = Vec::new();
        for _ in 0..1000 {
            for account in &accounts {
                loans.extend(account.lend(10));
            }
        }

        let lent_bytes = 10 * loans.len();
        assert!((9000..10_000).contains(&lent_bytes), "{lent_bytes}");
        assert!(pool.account(2000).lend(100).is_some());

        drop(loans);
        let whole = accounts[0].lend(1_000_000);
        assert!(whole.is_some());
        assert!(accounts[0].lend(1).is_none());
    }
}
