//! A steady load on one counter, which remembers every value that it was given.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering},
};

use tallystream_client::{BigInt, Client, Error};
use tokio::task::JoinSet;

use super::wait_until;

/// The number of writers, and so the most increments that are in flight at once.
const WRITERS: usize = 40;
/// A writer ends by itself after this many increments.
const INCREMENTS_MAX: usize = 1_000_000;

/// Tasks that keep incrementing one counter.
pub struct Writers {
    /// The counter's value in each acknowledgement so far.
    values: Arc<Mutex<Vec<BigInt>>>,
    stop: Arc<AtomicBool>,
    tasks: JoinSet<Result<(), Error>>,
}

impl Writers {
    /// Starts the writers, spread over `clients`. Each adds 1 until it is stopped or gets an error.
    pub fn start(clients: &[Client], subject: &'static str) -> Self {
        let mut writers = Self {
            values: Arc::default(),
            stop: Arc::default(),
            tasks: JoinSet::new(),
        };

        for client in clients.iter().cycle().take(WRITERS) {
            let counters = client.counters();
            let values = Arc::clone(&writers.values);
            let stop = Arc::clone(&writers.stop);
            writers.tasks.spawn(async move {
                for _ in 0..INCREMENTS_MAX {
                    if stop.load(Ordering::Relaxed) {
                        break;
                    }
                    let value = counters.add(subject, 1).await?;
                    values.lock().unwrap().push(value);
                }
                Ok(())
            });
        }
        writers
    }

    pub fn acknowledged(&self) -> usize {
        self.values.lock().unwrap().len()
    }

    /// Waits for this many more acknowledgements.
    pub async fn progress(&self, count: usize) {
        let goal = self.acknowledged() + count;
        wait_until("writes are acknowledged", async || {
            self.acknowledged() >= goal
        })
        .await;
    }

    /// Stops the writers, and returns the number of increments. Checks that no writer saw an error,
    /// and that the values were 1, 2, 3 and so on, each given once.
    pub async fn finish(self) -> BigInt {
        self.stop.store(true, Ordering::Relaxed);
        for result in self.tasks.join_all().await {
            result.unwrap();
        }

        let mut values = std::mem::take(&mut *self.values.lock().unwrap());
        values.sort();
        for (value, expected) in values.iter().zip(1..) {
            assert_eq!(*value, BigInt::from(expected));
        }
        values.len().into()
    }

    /// Drops the writes in flight. Returns the lowest and the highest value that the counter may
    /// have, since each dropped write may or may not have been applied.
    pub async fn abandon(mut self) -> (BigInt, BigInt) {
        self.tasks.shutdown().await;
        let values = self.values.lock().unwrap();
        let highest_acknowledged = values.iter().max().unwrap().clone();
        let highest_possible = (values.len() + WRITERS).into();
        (highest_acknowledged, highest_possible)
    }
}
