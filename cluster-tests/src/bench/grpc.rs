//! The drivers for gRPC. Every write has a producer or an id, as on the NATS port, but for the unary ones.

use std::{
    cell::{Cell, RefCell},
    time::Instant,
};

use anyhow::{Context, ensure};
use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream::FuturesUnordered};
use tallystream_client::{Bytes, Client};
use tallystream_proto::{
    header,
    v1::{
        counter_service_client::CounterServiceClient,
        key_value_service_client::KeyValueServiceClient,
        message_service_client::MessageServiceClient, *,
    },
};
use tonic::transport::Channel;

use crate::{
    load::{BUCKET, Load, Operation, Seen, VALUE},
    servers::System,
};

/// What is in flight is split into at least this many batches, so that the nodes work on them side by side.
const BATCHES: usize = 2;

struct Driver<'a> {
    load: &'a Load,
    channel: Channel,
    begun: Cell<u64>,
    seen: RefCell<Seen>,
}

pub fn drive(address: &str, system: System, load: &Load) -> anyhow::Result<Seen> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(async {
            let channel = Channel::from_shared(format!("http://{address}"))?
                .connect()
                .await?;
            let driver = Driver {
                load,
                channel,
                begun: 0.into(),
                seen: Seen::new()?.into(),
            };
            match (system, load.operation) {
                (System::RustClient, _) => {
                    let counters = Client::new([address])?.counters();
                    driver
                        .repeat(1, async |number| {
                            Ok(counters.add(&subject(load, number), 1).await.map(drop)?)
                        })
                        .await?
                }
                (System::Unary, _) => {
                    driver
                        .repeat(1, async |number| driver.increment(number).await)
                        .await?
                }
                (_, Operation::Get) => {
                    driver
                        .repeat(load.in_flight / BATCHES, async |first| {
                            driver.get(first).await
                        })
                        .await?
                }
                _ => try_join_all(load.prefixes.iter().map(|prefix| driver.pipeline(prefix)))
                    .await
                    .map(drop)?,
            }
            Ok(driver.seen.into_inner())
        })
}

fn subject(load: &Load, number: u64) -> String {
    let (prefix, key) = load.subject(number);
    [prefix, itoa::Buffer::new().format(key)].concat()
}

fn write(load: &Load, number: u64) -> Write {
    let mut write = Write {
        subject: subject(load, number),
        ..Write::default()
    };
    match load.operation {
        Operation::Put => write.body = Bytes::from_static(&VALUE),
        _ => write.incr = "+1".to_owned(),
    }
    if load.operation == Operation::IncrementWithId {
        write.headers.push(Header::new(
            header::MSG_ID,
            itoa::Buffer::new().format(number),
        ));
    }
    write
}

impl Driver<'_> {
    /// Keeps the load in flight by calls of `size` operations each. `call` gets the number of the first.
    async fn repeat(
        &self,
        size: usize,
        call: impl AsyncFn(u64) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let work = async |_| {
            let mut now = Instant::now();
            while self.load.goes_on(self.begun.get(), now) {
                call(self.begun.replace(self.begun.get() + size as u64)).await?;
                let began = std::mem::replace(&mut now, Instant::now());
                self.seen
                    .borrow_mut()
                    .note(self.load, size as u64, began, now)?;
            }
            Ok(())
        };
        let workers: FuturesUnordered<_> = (0..self.load.in_flight / size).map(work).collect();
        tokio::task::coop::unconstrained(workers.try_collect()).await
    }

    async fn increment(&self, number: u64) -> anyhow::Result<()> {
        let request = IncrementRequest {
            subject: subject(self.load, number),
            amount: "1".into(),
            ..Default::default()
        };
        Ok(CounterServiceClient::new(self.channel.clone())
            .increment(request)
            .await
            .map(drop)?)
    }

    async fn get(&self, first: u64) -> anyhow::Result<()> {
        let count = self.load.in_flight / BATCHES;
        let keys = (first..).take(count).map(|number| {
            itoa::Buffer::new()
                .format(self.load.subject(number).1)
                .to_owned()
        });
        let bucket = Some(BucketRef {
            name: BUCKET.into(),
            ..BucketRef::default()
        });
        let request = BatchGetKeysRequest {
            bucket,
            keys: keys.collect(),
            ..Default::default()
        };
        let entries = KeyValueServiceClient::new(self.channel.clone())
            .batch_get_keys(request)
            .await?
            .into_inner()
            .entries;
        ensure!(
            entries.len() == count && entries.iter().all(|entry| *entry.value == VALUE),
            "a wrong answer"
        );
        Ok(())
    }

    /// Writes to the stream of `prefix`, with its share of what is in flight.
    async fn pipeline(&self, prefix: &str) -> anyhow::Result<()> {
        let load = Load {
            prefixes: vec![prefix.to_owned()],
            ..self.load.clone()
        };
        let in_flight = load.in_flight / self.load.prefixes.len();
        let batches = (BATCHES / self.load.prefixes.len()).clamp(1, in_flight);
        let (size, mut client) = (
            (in_flight / batches) as u64,
            MessageServiceClient::new(self.channel.clone()),
        );
        let opened = OpenProducerRequest {
            subject: subject(&load, 0),
            ..Default::default()
        };
        let opened = client.open_producer(opened).await?.into_inner();
        let (requests, mut outgoing) = tokio::sync::mpsc::unbounded_channel();
        let outgoing = futures_util::stream::poll_fn(move |context| outgoing.poll_recv(context));
        let mut responses = client.publish_batches(outgoing).await?.into_inner();
        let (mut sequence, mut unanswered) = (0, std::collections::BTreeMap::new());
        loop {
            while unanswered.len() < batches && load.goes_on(sequence, Instant::now()) {
                unanswered.insert(sequence, Instant::now());
                let floor = unanswered.keys().next().copied().unwrap_or(sequence);
                let producer = Some(Producer {
                    stream_id: opened.stream_id,
                    id: opened.id,
                    node: 0,
                    sequence,
                    floor,
                });
                let writes = (sequence..sequence + size)
                    .map(|number| write(&load, number))
                    .collect();
                requests.send(PublishBatchesRequest {
                    id: sequence,
                    writes,
                    producer,
                })?;
                sequence += size;
            }
            if unanswered.is_empty() {
                return Ok(());
            }
            let response = responses.next().await.context("the call has ended")??;
            let (began, count) = (
                unanswered.remove(&response.id).context("a stray answer")?,
                response.results.len(),
            );
            response
                .results
                .into_iter()
                .try_for_each(|result| result.into_result().map(drop))?;
            self.seen
                .borrow_mut()
                .note(&load, count as u64, began, Instant::now())?;
        }
    }
}
