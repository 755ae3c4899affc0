//! Queues by name, each with a task that works it off and ends when there is no more to do.
//!
//! What is queued holds a ticket of its connection, and that bounds the queues.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::mpsc;

type Open<T> = Arc<Mutex<HashMap<String, mpsc::UnboundedSender<T>, foldhash::fast::RandomState>>>;

pub struct Lanes<T>(Open<T>);

impl<T> Default for Lanes<T> {
    fn default() -> Self {
        Self(Open::default())
    }
}

impl<T> Lanes<T> {
    /// Starts `work` if the lane has no task.
    pub fn push<F>(&self, name: &str, item: T, work: impl FnOnce(Lane<T>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut open = self.0.lock();
        let unsent = match open.get(name) {
            Some(lane) => lane.send(item).err().map(|unsent| unsent.0),
            None => Some(item),
        };
        if let Some(item) = unsent {
            let (lane, items) = mpsc::unbounded_channel();
            let _ = lane.send(item);
            open.insert(name.to_owned(), lane);
            tokio::spawn(work(Lane { name: name.to_owned(), items, open: Arc::clone(&self.0) }));
        }
    }
}

pub struct Lane<T> {
    pub name: String,
    pub items: mpsc::UnboundedReceiver<T>,
    open: Open<T>,
}

impl<T> Lane<T> {
    /// Waits for an item. After `linger` without one it closes the lane, and the task has to end.
    pub async fn next(&mut self, linger: std::time::Duration) -> Option<T> {
        if let Ok(item) = tokio::time::timeout(linger, self.items.recv()).await {
            return item;
        }
        let mut open = self.open.lock();
        self.items.try_recv().inspect_err(|_| drop(open.remove(&self.name))).ok()
    }
}
