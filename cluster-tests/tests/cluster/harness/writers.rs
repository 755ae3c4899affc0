//! A steady load on one counter, which remembers every value that it was given.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering},
};

use tallystream_client::{BigInt, Client, Error};
use tokio::task::JoinSet;

use super::eventually;

const WRITERS: usize = 40;
/// A writer ends by itself after this many increments.
const INCREMENTS_MAX: usize = 1_000_000;

pub struct Writers {
    values: Arc<Mutex<Vec<BigInt>>>,
    stop: Arc<AtomicBool>,
    tasks: JoinSet<Result<(), Error>>,
}

impl Writers {
    /// Writers take the clients in turn. Each adds 1, again and again, until it is stopped or gets an error.
    pub fn start(clients: &[Client], subject: &'static str) -> Self {
        let mut writers = Self {
            values: Arc::default(),
            stop: Arc::default(),
            tasks: JoinSet::new(),
        };
        for client in clients.iter().cycle().take(WRITERS) {
            let (counters, values, stop) = (
                client.counters(),
                Arc::clone(&writers.values),
                Arc::clone(&writers.stop),
            );
            writers.tasks.spawn(async move {
                for _ in (0..INCREMENTS_MAX).take_while(|_| !stop.load(Ordering::Relaxed)) {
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
        eventually("writes are acknowledged", async || {
            (self.acknowledged() >= goal).then_some(())
        })
        .await;
    }

    /// Stops, and checks that no writer saw an error and that the values were 1, 2, 3 and so on, each given once.
    pub async fn finish(self) -> BigInt {
        self.stop.store(true, Ordering::Relaxed);
        self.tasks
            .join_all()
            .await
            .into_iter()
            .collect::<Result<(), _>>()
            .unwrap();
        let mut values = std::mem::take(&mut *self.values.lock().unwrap());
        values.sort();
        assert_eq!(
            values
                .iter()
                .zip(1..)
                .find(|(value, nth)| **value != BigInt::from(*nth)),
            None
        );
        values.len().into()
    }

    /// Drops the writes in flight, and gives the highest value that was acknowledged and the most that can follow it.
    pub async fn abandon(mut self) -> (BigInt, BigInt) {
        self.tasks.shutdown().await;
        let values = self.values.lock().unwrap();
        (
            values.iter().max().unwrap().clone(),
            (values.len() + WRITERS).into(),
        )
    }
}
