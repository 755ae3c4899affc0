//! The clients of the work queue: one that adds jobs, and workers that take them.

use std::sync::atomic::Ordering::Relaxed;

use tallystream_client::{Header, Write};

use super::{CONSUMER, Caller, FETCH_WAIT};
use crate::history::{Call, JOBS, Reply};

impl Caller<'_> {
    pub async fn enqueue(mut self) {
        while self.goes_on(30).await {
            let job = self.id();
            let headers = vec![Header::new("Nats-Msg-Id", job.to_string())];
            let write = Write {
                subject: format!("jobs.{job}"),
                headers,
                ..Write::default()
            };
            loop {
                let publish = self.access.client.publish(write.clone());
                if !self
                    .call(Call::Enqueue { job }, async {
                        publish.await.map(|_| Reply::Done)
                    })
                    .await
                    .is_failure()
                {
                    break;
                }
            }
        }
    }

    pub async fn work_off(mut self) {
        while !self.work.is_over.load(Relaxed) {
            let (access, mut deliveries) = (self.access, Vec::new());
            let job_of = |subject: &str| {
                subject
                    .trim_start_matches("jobs.")
                    .parse()
                    .unwrap_or_default()
            };
            let fetch = async {
                let consumer = access
                    .consumer
                    .get_or_try_init(|| access.client.consumer(JOBS, CONSUMER))
                    .await?;
                deliveries = consumer.fetch(4, FETCH_WAIT).await?;
                Ok(Reply::Jobs(
                    deliveries
                        .iter()
                        .map(|delivery| job_of(&delivery.message.subject))
                        .collect(),
                ))
            };
            self.call(Call::Fetch, fetch).await;
            for delivery in deliveries {
                // Some are dropped, and have to come again.
                if self.random.u8(..10) > 0 {
                    let call = Call::Ack {
                        job: job_of(&delivery.message.subject),
                    };
                    self.call(call, async {
                        delivery.double_ack().await.map(|()| Reply::Done)
                    })
                    .await;
                }
            }
        }
    }
}
