//! `tally demo`: shows in a few seconds that a count stays exact when its leader is killed.

use std::{
    cell::{Cell, RefCell},
    time::{Duration, Instant},
};

use anyhow::ensure;
use futures_util::{TryStreamExt, stream::FuturesUnordered};
use serde_json::json;
use tallystream_client::{BigInt, Counters, StreamConfig};
use tokio::sync::Notify;

use crate::cli::{
    local_cluster::{Layout, LocalCluster},
    options::Global,
    output::Output,
};

/// The stream that holds the counter.
const STREAM: &str = "VOTES";
/// The counter to which all writers add.
const COUNTER: &str = "votes.yes";
/// How many increments are in flight at a time.
const WRITERS: u64 = 500;
/// How many increments the writers make together.
const INCREMENTS: u64 = 200_000;

/// What the writers have been answered so far.
#[derive(Default)]
struct Answers {
    /// The counter's value after each increment.
    values: RefCell<Vec<BigInt>>,
    latest_at: Cell<Option<Instant>>,
    /// The longest time between two answers.
    longest_pause: Cell<Duration>,
    /// Is notified once a third of the increments have been answered.
    under_way: Notify,
}

impl Answers {
    fn record(&self, value: BigInt) {
        if let Some(previous_at) = self.latest_at.replace(Some(Instant::now())) {
            let longest_pause = self.longest_pause.get().max(previous_at.elapsed());
            self.longest_pause.set(longest_pause);
        }

        self.values.borrow_mut().push(value);
        if self.count() == INCREMENTS / 3 {
            self.under_way.notify_one();
        }
    }

    fn count(&self) -> u64 {
        self.values.borrow().len() as u64
    }
}

pub async fn run(global: &Global, output: Output) -> anyhow::Result<()> {
    let mut cluster = LocalCluster::start(3, Layout::default()).await?;
    let servers = cluster.servers();
    output.narrate(format!("Three nodes are up, on {}.", servers.join(", ")))?;

    let client = global.local_client(&servers)?;
    let config = StreamConfig {
        name: STREAM.into(),
        subjects: vec!["votes.*".into()],
        allow_msg_counter: true,
        ..Default::default()
    };
    client.create_stream(config).await?;
    output.narrate(format!(
        "{WRITERS} writers add 1 to {COUNTER}, {INCREMENTS} times in all. Every answer is fsynced."
    ))?;

    let counters = client.counters();
    let answers = Answers::default();
    let writers: FuturesUnordered<_> = (0..WRITERS).map(|_| write(&counters, &answers)).collect();
    let kill_leader = async {
        answers.under_way.notified().await;
        let leader = client.stream_info(STREAM).await?.leader;
        cluster.kill(leader).await?;
        output.narrate(format!(
            "Killed the leader, node {leader}, with kill -9 after {} answers.",
            answers.count()
        ))?;
        anyhow::Ok(leader)
    };
    let ((), killed) = tokio::try_join!(writers.try_collect(), kill_leader)?;

    let leader = client.stream_info(STREAM).await?.leader;
    let pause_ms = answers.longest_pause.get().as_millis();
    output.narrate(format!(
        "Node {leader} took over. The writers paused for {pause_ms} ms, and saw no error."
    ))?;

    let total = counters.load(COUNTER).await?;
    let recount = counters.recount(COUNTER).await?;
    cluster.stop().await?;
    check_count(&total, &recount.sum, answers.values.take())?;

    let json = json!({
        "increments": INCREMENTS,
        "total": total.to_string(),
        "killed": killed,
        "leader": leader,
        "pause_ms": pause_ms,
    });
    let text = format!(
        "The total is exactly {total}, a recount agrees, and no value was handed out twice."
    );
    output.show(json, text)
}

/// Makes one writer's part of the increments, one after the other.
async fn write(counters: &Counters, answers: &Answers) -> anyhow::Result<()> {
    for _ in 0..INCREMENTS / WRITERS {
        let value = counters.add(COUNTER, 1).await?;
        answers.record(value);
    }
    Ok(())
}

/// Checks the counter's total, the sum of its stored increments, and the values that the writers
/// got.
fn check_count(total: &BigInt, sum: &BigInt, mut values: Vec<BigInt>) -> anyhow::Result<()> {
    ensure!(
        *total == BigInt::from(INCREMENTS),
        "miscount: the total is {total}, not {INCREMENTS}"
    );
    ensure!(
        sum == total,
        "miscount: the stored increments add up to {sum}, not {total}"
    );

    values.sort_unstable();
    let expected = (1..=INCREMENTS).map(BigInt::from);
    ensure!(
        values.into_iter().eq(expected),
        "miscount: a value was handed out twice"
    );
    Ok(())
}
