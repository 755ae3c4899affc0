//! Queues by name, each with a task that works it off and ends when there is no more to do.

use std::{borrow::Borrow, collections::HashMap, hash::Hash, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::mpsc, time::timeout};

/// The sending ends of the lanes that have a task, by name.
type Open<K, T> = Arc<Mutex<HashMap<K, mpsc::UnboundedSender<T>, foldhash::fast::RandomState>>>;

/// Lanes of items of type `T`, with names of type `K`.
pub struct Lanes<K, T>(Open<K, T>);

impl<K, T> Default for Lanes<K, T> {
    fn default() -> Self {
        Self(Open::default())
    }
}

impl<K: Eq + Hash, T> Lanes<K, T> {
    /// Queues `item`, and starts `work` if the lane has no task.
    pub fn push<N, F>(&self, name: &N, item: T, work: impl FnOnce(Lane<K, T>) -> F)
    where
        K: Borrow<N>,
        N: ToOwned<Owned = K> + Eq + Hash + ?Sized,
        F: Future<Output = ()> + Send + 'static,
    {
        let mut open = self.0.lock();
        let item = match open.get(name) {
            None => item,
            Some(lane) => match lane.send(item) {
                Ok(()) => return,
                Err(unsent) => unsent.0,
            },
        };
        let (sender, items) = mpsc::unbounded_channel();
        let _ = sender.send(item);
        open.insert(name.to_owned(), sender);
        tokio::spawn(work(Lane {
            name: name.to_owned(),
            items,
            open: Arc::clone(&self.0),
        }));
    }
}

/// The end of a lane that its task holds.
pub struct Lane<K, T> {
    pub name: K,
    pub items: mpsc::UnboundedReceiver<T>,
    open: Open<K, T>,
}

impl<K: Eq + Hash, T> Lane<K, T> {
    /// Waits for an item. After `linger` without one it closes the lane, and the task has to end.
    pub async fn next(&mut self, linger: Duration) -> Option<T> {
        if let Ok(item) = timeout(linger, self.items.recv()).await {
            return item;
        }
        // Under the lock, no item can slip in between the last look and the closing.
        let mut open = self.open.lock();
        let last = self.items.try_recv().ok();
        if last.is_none() {
            open.remove(&self.name);
        }
        last
    }
}
