//! The workloads that measure a rate.

use std::cell::RefCell;

use anyhow::ensure;
use tallystream_client::{
    AddOptions, BigInt, Bytes, Header, StreamConfig, Write,
    consumer::ConsumerConfig,
    kv::{Bucket, BucketConfig, BucketRef},
};
use tallystream_proto::header;
use tokio::sync::Mutex;

use super::{
    Bench, Report,
    load::{End, Measured, measure},
};
use crate::cli::output::counted;

const BACKLOG: u64 = 500_000;
/// Writes in flight while data is being prepared.
pub const FILL_IN_FLIGHT: u32 = 4096;

pub fn numbered(prefix: &str, number: u64) -> String {
    [prefix, itoa::Buffer::new().format(number)].concat()
}

impl Bench {
    fn end(&self) -> End<'static> {
        self.args
            .count
            .map_or(End::After(self.args.duration), End::Count)
    }

    pub fn value(&self) -> Bytes {
        std::iter::repeat_with(|| fastrand::u8(..))
            .take(self.args.size as usize)
            .collect()
    }

    fn introduce(&self, replicas: u32, noun: &str) -> anyhow::Result<()> {
        let (replicas, subjects) = (
            counted(replicas.into(), "replica"),
            counted(self.subjects(), noun),
        );
        let size = if noun == "counter" {
            String::new()
        } else {
            format!(", {} bytes", self.args.size)
        };
        self.output.narrate(format!(
            "{replicas}, {subjects}{size}, {} in flight, fsync on\n",
            self.args.in_flight
        ))
    }

    async fn create_stream(&self, config: StreamConfig, noun: &str) -> anyhow::Result<String> {
        let config = self
            .client
            .create_stream(config)
            .await?
            .config
            .unwrap_or_default();
        self.introduce(config.num_replicas, noun)
            .map(|()| config.name)
    }

    async fn create_bucket(&self) -> anyhow::Result<Bucket> {
        let (StreamConfig { name, .. }, prefix) = self.stream(0);
        let bucket = BucketRef {
            name: name.clone(),
            stream: name,
            prefix: prefix.trim_end_matches('.').to_owned(),
        };
        let bucket = self
            .client
            .create_bucket(BucketConfig {
                bucket: Some(bucket),
                ..Default::default()
            })
            .await?;
        self.introduce(
            bucket
                .status()
                .await?
                .config
                .unwrap_or_default()
                .num_replicas,
            "key",
        )
        .map(|()| bucket)
    }

    pub async fn counter(&self) -> anyhow::Result<Report> {
        let ((config, prefix), subjects) = (self.stream(0), self.subjects());
        let stream = self
            .create_stream(
                StreamConfig {
                    allow_msg_counter: true,
                    ..config
                },
                "counter",
            )
            .await?;
        let counters = self.client.counters().in_stream(stream);
        let measured = measure(self.args.in_flight, self.end(), async |number| {
            let id = if self.args.msg_ids {
                numbered("", number)
            } else {
                String::new()
            };
            counters
                .add_with(
                    &numbered(&prefix, number % subjects),
                    1,
                    AddOptions::default().msg_id(id),
                )
                .await?;
            Ok(())
        })
        .await?;
        let (mut total, mut token, sent) = (BigInt::ZERO, None, measured.operations);
        loop {
            let page = counters.entries_page([">"], 0, token).await?;
            total += page
                .entries
                .into_iter()
                .map(|entry| entry.val)
                .sum::<BigInt>();
            let Some(next) = page.next else { break };
            token = Some(next);
        }
        ensure!(
            total == sent.into(),
            "miscount: {sent} increments were acknowledged, but the total is {total}"
        );
        let mut report = measured.report("increments", format!("the total is exactly {total}"));
        report.json["total"] = total.to_string().into();
        Ok(report)
    }

    async fn put_keys(
        &self,
        bucket: &Bucket,
        value: &Bytes,
        in_flight: u32,
        end: End<'_>,
    ) -> anyhow::Result<Measured> {
        let keys = self.subjects();
        measure(in_flight, end, async |number| {
            Ok(bucket
                .put(&numbered("", number % keys), value.clone())
                .await
                .map(drop)?)
        })
        .await
    }

    pub async fn put(&self) -> anyhow::Result<Report> {
        let bucket = self.create_bucket().await?;
        let measured = self
            .put_keys(&bucket, &self.value(), self.args.in_flight, self.end())
            .await?;
        let state = bucket
            .status()
            .await?
            .stream
            .and_then(|info| info.state)
            .unwrap_or_default();
        let (puts, keys) = (
            measured.operations,
            self.subjects().min(measured.operations),
        );
        ensure!(
            (state.last_seq, state.messages) == (puts, keys),
            "{puts} puts to {keys} keys have left {state:?}"
        );
        Ok(measured.report(
            "puts",
            format!("{puts} revisions of {}", counted(keys, "key")),
        ))
    }

    pub async fn get(&self) -> anyhow::Result<Report> {
        let (bucket, value, keys) = (self.create_bucket().await?, self.value(), self.subjects());
        self.put_keys(&bucket, &value, FILL_IN_FLIGHT, End::Count(keys))
            .await?;
        let measured = measure(self.args.in_flight, self.end(), async |_| {
            let key = numbered("", fastrand::u64(..keys));
            let entry = bucket.get(&key).await?;
            ensure!(
                entry.key == key && entry.value == value,
                "the key {key} gave a wrong entry"
            );
            Ok(())
        })
        .await?;
        Ok(measured.report("gets", "every key and value".to_owned()))
    }

    pub async fn publish_to(
        &self,
        prefix: &str,
        in_flight: u32,
        end: End<'_>,
    ) -> anyhow::Result<Measured> {
        let (body, subjects) = (self.value(), self.subjects());
        measure(in_flight, end, async |number| {
            let id = self
                .args
                .msg_ids
                .then(|| Header::new(header::MSG_ID, format!("{:x}", fastrand::u128(..))));
            let (subject, headers) = (
                numbered(prefix, number % subjects),
                id.into_iter().collect(),
            );
            self.client
                .publish(Write {
                    subject,
                    headers,
                    body: body.clone(),
                    ..Write::default()
                })
                .await?;
            Ok(())
        })
        .await
    }

    pub async fn publish(&self) -> anyhow::Result<Report> {
        let (config, prefix) = self.stream(0);
        let stream = self.create_stream(config, "subject").await?;
        let measured = self
            .publish_to(&prefix, self.args.in_flight, self.end())
            .await?;
        let (sent, stored) = (
            measured.operations,
            self.client
                .stream_info(&stream)
                .await?
                .state
                .unwrap_or_default()
                .messages,
        );
        ensure!(
            stored == sent,
            "{sent} messages were acknowledged, but {stored} are stored"
        );
        Ok(measured.report("messages", format!("{stored} are stored")))
    }

    /// An operation takes a delivery, and waits until its ack is committed.
    pub async fn consume(&self) -> anyhow::Result<Report> {
        let ((config, prefix), count) = (self.stream(0), self.args.count.unwrap_or(BACKLOG));
        let (stream, in_flight) = (
            self.create_stream(config, "subject").await?,
            self.args.in_flight,
        );
        self.publish_to(&prefix, FILL_IN_FLIGHT, End::Count(count))
            .await?;
        let config = ConsumerConfig {
            name: "BENCH".into(),
            max_ack_pending: in_flight.into(),
            ..Default::default()
        };
        let consumer = self.client.create_consumer(&stream, config).await?;
        let (subscription, seen) = (
            Mutex::new(consumer.subscribe(in_flight).await?),
            RefCell::new(vec![false; count as usize]),
        );
        let measured = measure(in_flight, End::Count(count), async |_| {
            loop {
                let delivery = subscription.lock().await.next().await?;
                delivery.double_ack().await?;
                let place = delivery.message.seq.wrapping_sub(1) as usize;
                if seen
                    .borrow_mut()
                    .get_mut(place)
                    .is_some_and(|seen| !std::mem::replace(seen, true))
                {
                    return Ok(());
                }
            }
        })
        .await?;
        let info = consumer.info().await?;
        let (floor, deliveries) = (
            info.ack_floor.unwrap_or_default().stream_seq,
            info.delivered.unwrap_or_default().consumer_seq,
        );
        ensure!(
            floor == count,
            "all {count} messages were acknowledged, but the ack floor is {floor}"
        );
        Ok(measured.report(
            "acknowledged deliveries",
            format!("each message came, in {deliveries} deliveries; the ack floor is {floor}"),
        ))
    }
}
