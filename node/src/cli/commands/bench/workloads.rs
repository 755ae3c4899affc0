//! The workloads that measure a rate.

use std::cell::RefCell;

use anyhow::ensure;
use tallystream_client::{
    AddOptions, BigInt, Bytes, Counters, Header, StreamConfig, Write,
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

/// How many messages `consume` reads, unless `--count` is given.
const BACKLOG: u64 = 500_000;
/// How many writes are in flight while data is being prepared.
pub const FILL_IN_FLIGHT: u32 = 4096;

/// Appends `number` to `prefix`, to make a subject, a key or an id.
pub fn numbered(prefix: &str, number: u64) -> String {
    [prefix, itoa::Buffer::new().format(number)].concat()
}

impl Bench {
    /// The end that the flags ask for.
    fn end(&self) -> End<'static> {
        match self.args.count {
            Some(count) => End::Count(count),
            None => End::After(self.args.duration),
        }
    }

    /// A value or a body of `--size` random bytes.
    fn random_value(&self) -> Bytes {
        (0..self.args.size).map(|_| fastrand::u8(..)).collect()
    }

    /// Says what is about to be measured. `noun` is what the workload calls a subject.
    fn introduce(&self, replicas: u32, noun: &str) -> anyhow::Result<()> {
        let replicas = counted(replicas.into(), "replica");
        let subjects = counted(self.subject_count(), noun);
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

    /// Creates a stream, introduces the run, and returns the stream's name.
    pub async fn create_stream(&self, config: StreamConfig, noun: &str) -> anyhow::Result<String> {
        let info = self.client.create_stream(config).await?;
        let config = info.config.unwrap_or_default();
        self.introduce(config.num_replicas, noun)?;
        Ok(config.name)
    }

    /// Creates a bucket, and introduces the run.
    async fn create_bucket(&self) -> anyhow::Result<Bucket> {
        let (stream, prefix) = self.stream(0);
        let location = BucketRef {
            name: stream.name.clone(),
            stream: stream.name,
            prefix: prefix.trim_end_matches('.').to_owned(),
        };
        let config = BucketConfig {
            bucket: Some(location),
            ..Default::default()
        };
        let bucket = self.client.create_bucket(config).await?;

        let config = bucket.status().await?.config.unwrap_or_default();
        self.introduce(config.num_replicas, "key")?;
        Ok(bucket)
    }

    /// Measures increments, and checks that the counters add up to their number.
    pub async fn counter(&self) -> anyhow::Result<Report> {
        let (mut config, prefix) = self.stream(0);
        config.allow_msg_counter = true;
        let stream = self.create_stream(config, "counter").await?;
        let counters = self.client.counters().in_stream(stream);

        let subject_count = self.subject_count();
        let increment = async |number| {
            let subject = numbered(&prefix, number % subject_count);
            let msg_id = if self.args.msg_ids {
                numbered("", number)
            } else {
                String::new()
            };
            let options = AddOptions::default().msg_id(msg_id);
            counters.add_with(&subject, 1, options).await?;
            Ok(())
        };
        let measured = measure(self.args.in_flight, self.end(), increment).await?;

        let sent = measured.operations;
        let total = total_of(&counters).await?;
        ensure!(
            total == sent.into(),
            "miscount: {sent} increments were acknowledged, but the total is {total}"
        );

        let mut report = measured.report("increments", format!("the total is exactly {total}"));
        report.json["total"] = total.to_string().into();
        Ok(report)
    }

    /// Puts `value` under each key in turn.
    async fn put_keys(
        &self,
        bucket: &Bucket,
        value: &Bytes,
        in_flight: u32,
        end: End<'_>,
    ) -> anyhow::Result<Measured> {
        let key_count = self.subject_count();
        let put = async |number| {
            let key = numbered("", number % key_count);
            bucket.put(&key, value.clone()).await?;
            Ok(())
        };
        measure(in_flight, end, put).await
    }

    /// Measures puts, and checks that each has made one revision.
    pub async fn put(&self) -> anyhow::Result<Report> {
        let bucket = self.create_bucket().await?;
        let value = self.random_value();
        let measured = self
            .put_keys(&bucket, &value, self.args.in_flight, self.end())
            .await?;

        let stream = bucket.status().await?.stream;
        let state = stream.and_then(|info| info.state).unwrap_or_default();
        let puts = measured.operations;
        let keys = self.subject_count().min(puts);
        ensure!(
            state.last_seq == puts && state.messages == keys,
            "{puts} puts to {keys} keys have left {state:?}"
        );

        let checked = format!("{puts} revisions of {}", counted(keys, "key"));
        Ok(measured.report("puts", checked))
    }

    /// Measures gets of random keys, and checks each answer.
    pub async fn get(&self) -> anyhow::Result<Report> {
        let bucket = self.create_bucket().await?;
        let value = self.random_value();
        let key_count = self.subject_count();
        self.put_keys(&bucket, &value, FILL_IN_FLIGHT, End::Count(key_count))
            .await?;

        let get = async |_| {
            let key = numbered("", fastrand::u64(..key_count));
            let entry = bucket.get(&key).await?;
            ensure!(
                entry.key == key && entry.value == value,
                "the key {key} gave a wrong entry"
            );
            Ok(())
        };
        let measured = measure(self.args.in_flight, self.end(), get).await?;
        Ok(measured.report("gets", "every key and value".to_owned()))
    }

    /// Publishes to each subject under `prefix` in turn.
    pub async fn publish_to(
        &self,
        prefix: &str,
        in_flight: u32,
        end: End<'_>,
    ) -> anyhow::Result<Measured> {
        let body = self.random_value();
        let subject_count = self.subject_count();
        let publish = async |number| {
            let mut write = Write {
                subject: numbered(prefix, number % subject_count),
                body: body.clone(),
                ..Write::default()
            };
            if self.args.msg_ids {
                let msg_id = format!("{:x}", fastrand::u128(..));
                write.headers = vec![Header::new(header::MSG_ID, msg_id)];
            }
            self.client.publish(write).await?;
            Ok(())
        };
        measure(in_flight, end, publish).await
    }

    /// Measures publishing, and checks that each message is stored once.
    pub async fn publish(&self) -> anyhow::Result<Report> {
        let (config, prefix) = self.stream(0);
        let stream = self.create_stream(config, "subject").await?;
        let measured = self
            .publish_to(&prefix, self.args.in_flight, self.end())
            .await?;

        let sent = measured.operations;
        let info = self.client.stream_info(&stream).await?;
        let stored = info.state.unwrap_or_default().messages;
        ensure!(
            stored == sent,
            "{sent} messages were acknowledged, but {stored} are stored"
        );
        Ok(measured.report("messages", format!("{stored} are stored")))
    }

    /// Measures the reading of a backlog. An operation takes a delivery, and waits until its ack is
    /// committed.
    pub async fn consume(&self) -> anyhow::Result<Report> {
        let count = self.args.count.unwrap_or(BACKLOG);
        let in_flight = self.args.in_flight;
        let (config, prefix) = self.stream(0);
        let stream = self.create_stream(config, "subject").await?;
        self.publish_to(&prefix, FILL_IN_FLIGHT, End::Count(count))
            .await?;

        let config = ConsumerConfig {
            name: "BENCH".into(),
            max_ack_pending: in_flight.into(),
            ..Default::default()
        };
        let consumer = self.client.create_consumer(&stream, config).await?;
        let subscription = Mutex::new(consumer.subscribe(in_flight).await?);

        // A message that is delivered again does not count, so its worker takes another.
        let seen = RefCell::new(vec![false; count as usize]);
        let take_message = async |_| {
            loop {
                let delivery = subscription.lock().await.next().await?;
                delivery.double_ack().await?;

                let index = delivery.message.seq.wrapping_sub(1) as usize;
                if let Some(is_seen) = seen.borrow_mut().get_mut(index)
                    && !*is_seen
                {
                    *is_seen = true;
                    return Ok(());
                }
            }
        };
        let measured = measure(in_flight, End::Count(count), take_message).await?;

        let info = consumer.info().await?;
        let floor = info.ack_floor.unwrap_or_default().stream_seq;
        let deliveries = info.delivered.unwrap_or_default().consumer_seq;
        ensure!(
            floor == count,
            "all {count} messages were acknowledged, but the ack floor is {floor}"
        );

        let checked =
            format!("each message came, in {deliveries} deliveries; the ack floor is {floor}");
        Ok(measured.report("acknowledged deliveries", checked))
    }
}

/// Adds up all `counters`, one page at a time.
async fn total_of(counters: &Counters) -> anyhow::Result<BigInt> {
    let mut total = BigInt::ZERO;
    let mut next_page = None;
    loop {
        let page = counters.entries_page([">"], 0, next_page).await?;
        for entry in page.entries {
            total += entry.val;
        }

        next_page = page.next;
        if next_page.is_none() {
            return Ok(total);
        }
    }
}
