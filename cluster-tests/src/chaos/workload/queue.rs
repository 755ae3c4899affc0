//! The clients of the work queue: one that adds jobs, and workers that take them.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use tallystream_client::{Header, Write, consumer::Delivery};

use super::{CONSUMER, Caller};
use crate::history::{Call, JOBS, Reply};

/// How long a fetch waits while the queue is empty.
const FETCH_WAIT: Duration = Duration::from_millis(200);

/// The number of a delivered job, which is the last token of its subject.
fn job_of(delivery: &Delivery) -> u64 {
    let number = delivery.message.subject.trim_start_matches("jobs.");
    number.parse().unwrap_or_default()
}

impl Caller<'_> {
    /// Keeps adding jobs. Each is sent, with its message id, until that succeeds.
    pub async fn enqueue(mut self) {
        while self.pause_and_go_on(30).await {
            let job = self.next_id();
            let write = Write {
                subject: format!("jobs.{job}"),
                headers: vec![Header::new("Nats-Msg-Id", job.to_string())],
                ..Write::default()
            };
            loop {
                let client = &self.handles.client;
                let publish = async {
                    client.publish(write.clone()).await?;
                    Ok(Reply::Done)
                };
                let reply = self.call(Call::Enqueue { job }, publish).await;
                if !reply.is_failure() {
                    break;
                }
            }
        }
    }

    /// Keeps fetching jobs and acknowledging them.
    pub async fn process_jobs(mut self) {
        while !self.workload.is_over.load(Relaxed) {
            for delivery in self.fetch_once().await {
                // One job in ten is dropped, and has to be delivered again.
                if self.random.u8(..10) == 0 {
                    continue;
                }
                let job = job_of(&delivery);
                let ack = async {
                    delivery.double_ack().await?;
                    Ok(Reply::Done)
                };
                self.call(Call::Ack { job }, ack).await;
            }
        }
    }

    /// Fetches a few jobs. If that fails, it returns none.
    async fn fetch_once(&mut self) -> Vec<Delivery> {
        let handles = self.handles;
        let mut deliveries = Vec::new();
        let fetch = async {
            let open = || handles.client.consumer(JOBS, CONSUMER);
            let consumer = handles.consumer.get_or_try_init(open).await?;
            deliveries = consumer.fetch(4, FETCH_WAIT).await?;
            Ok(Reply::Jobs(deliveries.iter().map(job_of).collect()))
        };
        self.call(Call::Fetch, fetch).await;
        deliveries
    }
}
