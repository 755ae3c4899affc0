//! The drivers for gRPC: pipelined batches, unary calls, and the Rust client.
//!
//! Every write has a producer or an id, as it has on the NATS port. Only the unary calls have
//! neither.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream::FuturesUnordered};
use tallystream_client::{AddOptions, Bytes, Client};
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
    load::{BUCKET, LIMITS, Load, Measurements, Operation, VALUE},
    servers::System,
};

/// The operations in flight are split into at least this many batches, so that the nodes work on
/// them side by side.
const BATCHES: usize = 2;

/// The TTL of a hold that is settled at once.
const HOLD_TTL: Duration = Duration::from_secs(60);
/// Multiplying by this odd number scatters the ids of holds, and keeps them distinct.
const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;

/// Sends one load. Its concurrent calls all run on one thread.
struct Driver<'a> {
    load: &'a Load,
    channel: Channel,
    /// How many operations [`Self::repeat`] has begun.
    begun: Cell<u64>,
    measured: RefCell<Measurements>,
}

/// Sends `load` to the node at `address` in the way that `system` stands for, on this thread.
pub fn drive(address: &str, system: System, load: &Load) -> anyhow::Result<Measurements> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let endpoint = Channel::from_shared(format!("http://{address}"))?;
        let driver = Driver {
            load,
            channel: endpoint.connect().await?,
            begun: Cell::new(0),
            measured: RefCell::new(Measurements::new()?),
        };
        driver.run(address, system).await?;
        Ok(driver.measured.into_inner())
    })
}

/// The whole subject of operation `number`.
fn subject(load: &Load, number: u64) -> String {
    let (prefix, key) = load.subject(number);
    [prefix, itoa::Buffer::new().format(key)].concat()
}

/// The message that operation `number` stores.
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
    if load.operation == Operation::LimitedIncrement {
        write
            .headers
            .extend(LIMITS.map(|limit| Header::new(header::LIMIT, limit)));
    }
    write
}

impl Driver<'_> {
    async fn run(&self, address: &str, system: System) -> anyhow::Result<()> {
        let load = self.load;
        match (system, load.operation) {
            (_, Operation::Hold { in_order }) => {
                let holds = Client::new([address])?.holds("S0");
                let add_and_settle = async |number: u64| {
                    let step = if in_order { 1 } else { SCATTER };
                    let id = format!("{:016x}", number.wrapping_mul(step));
                    let increment = (
                        subject(load, number),
                        1,
                        AddOptions::default().max(u32::MAX),
                    );
                    holds.add(&id, [increment], HOLD_TTL).await?;
                    holds.settle(&id).await?;
                    Ok(())
                };
                self.repeat(1, add_and_settle).await
            }
            (System::RustClient, _) => {
                let counters = Client::new([address])?.counters();
                let add = async |number| {
                    let mut options = AddOptions::default();
                    if load.operation == Operation::LimitedIncrement {
                        options = LIMITS.into_iter().fold(options, AddOptions::limit);
                    }
                    counters
                        .add_with(&subject(load, number), 1, options)
                        .await?;
                    Ok(())
                };
                self.repeat(1, add).await
            }
            (System::Unary, _) => {
                self.repeat(1, async |number| self.increment(number).await)
                    .await
            }
            (_, Operation::Get) => {
                let batch_size = load.in_flight / BATCHES;
                self.repeat(batch_size, async |first| self.get(first).await)
                    .await
            }
            _ => {
                try_join_all(load.prefixes.iter().map(|prefix| self.pipeline(prefix))).await?;
                Ok(())
            }
        }
    }

    /// Keeps the load in flight with concurrent calls of `size` operations each. `call` is given
    /// the number of its first operation.
    async fn repeat(
        &self,
        size: usize,
        call: impl AsyncFn(u64) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let work = async |_| {
            let mut began = Instant::now();
            while self.load.may_begin(self.begun.get(), began) {
                let first = self.begun.get();
                self.begun.set(first + size as u64);
                call(first).await?;

                let now = Instant::now();
                self.measured
                    .borrow_mut()
                    .record(self.load, size as u64, began, now)?;
                began = now;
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
        let mut client = CounterServiceClient::new(self.channel.clone());
        client.increment(request).await?;
        Ok(())
    }

    /// Reads one batch of keys, from that of operation `first` on, and checks their values.
    async fn get(&self, first: u64) -> anyhow::Result<()> {
        let count = self.load.in_flight / BATCHES;
        let keys = (first..).take(count).map(|number| {
            let (_, key) = self.load.subject(number);
            itoa::Buffer::new().format(key).to_owned()
        });
        let request = BatchGetKeysRequest {
            bucket: Some(BucketRef {
                name: BUCKET.into(),
                ..BucketRef::default()
            }),
            keys: keys.collect(),
            ..Default::default()
        };

        let mut client = KeyValueServiceClient::new(self.channel.clone());
        let entries = client.batch_get_keys(request).await?.into_inner().entries;
        ensure!(
            entries.len() == count && entries.iter().all(|entry| *entry.value == VALUE),
            "a wrong answer"
        );
        Ok(())
    }

    /// Writes to the stream of `prefix` in pipelined batches. Each stream of the load gets an equal
    /// part of the operations in flight.
    async fn pipeline(&self, prefix: &str) -> anyhow::Result<()> {
        let streams = self.load.prefixes.len();
        let load = Load {
            prefixes: vec![prefix.to_owned()],
            ..self.load.clone()
        };
        let in_flight = load.in_flight / streams;
        let batches = (BATCHES / streams).clamp(1, in_flight);
        let batch_size = (in_flight / batches) as u64;

        let mut client = MessageServiceClient::new(self.channel.clone());
        let request = OpenProducerRequest {
            subject: subject(&load, 0),
            ..Default::default()
        };
        let opened = client.open_producer(request).await?.into_inner();

        let (requests, mut outgoing) = tokio::sync::mpsc::unbounded_channel();
        let outgoing = futures_util::stream::poll_fn(move |context| outgoing.poll_recv(context));
        let mut responses = client.publish_batches(outgoing).await?.into_inner();

        let mut sequence = 0;
        // When each unanswered batch was begun, by the sequence of its first write.
        let mut unanswered = BTreeMap::new();
        loop {
            while unanswered.len() < batches && load.may_begin(sequence, Instant::now()) {
                unanswered.insert(sequence, Instant::now());
                let producer = Producer {
                    stream_id: opened.stream_id,
                    id: opened.id,
                    node: 0,
                    sequence,
                    floor: unanswered.keys().next().copied().unwrap_or(sequence),
                };
                let numbers = sequence..sequence + batch_size;
                requests.send(PublishBatchesRequest {
                    id: sequence,
                    writes: numbers.map(|number| write(&load, number)).collect(),
                    producer: Some(producer),
                })?;
                sequence += batch_size;
            }
            if unanswered.is_empty() {
                return Ok(());
            }

            let response = responses.next().await.context("the call has ended")??;
            let began = unanswered.remove(&response.id).context("a stray answer")?;
            let count = response.results.len() as u64;
            for result in response.results {
                result.into_result()?;
            }
            self.measured
                .borrow_mut()
                .record(&load, count, began, Instant::now())?;
        }
    }
}
