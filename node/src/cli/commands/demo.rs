//! `tally demo`: the product's promise, shown in a few seconds.

use std::{
    cell::{Cell, RefCell},
    time::{Duration, Instant},
};

use anyhow::ensure;
use futures_util::{TryStreamExt, stream::FuturesUnordered};
use serde_json::json;
use tallystream_client::{BigInt, StreamConfig};
use tokio::sync::Notify;

use crate::cli::{
    local_cluster::{Layout, LocalCluster},
    options::Global,
    output::Output,
};

const STREAM: &str = "VOTES";
const COUNTER: &str = "votes.yes";
const WRITERS: u64 = 500;
const INCREMENTS: u64 = 200_000;

pub async fn run(global: &Global, output: Output) -> anyhow::Result<()> {
    let mut cluster = LocalCluster::start(3, Layout::default()).await?;
    output.narrate(format!(
        "Three nodes are up, on {}.",
        cluster.servers().join(", ")
    ))?;
    let client = global.client_of(&cluster.servers())?;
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

    let (counters, values, under_way) =
        (client.counters(), RefCell::new(Vec::new()), Notify::new());
    let (answered_at, longest_pause) = (Cell::new(None::<Instant>), Cell::new(Duration::ZERO));
    let write = async |_| {
        for _ in 0..INCREMENTS / WRITERS {
            let value = counters.add(COUNTER, 1).await?;
            let pause = answered_at
                .replace(Some(Instant::now()))
                .map(|previous| previous.elapsed());
            longest_pause.set(longest_pause.get().max(pause.unwrap_or_default()));
            values.borrow_mut().push(value);
            if values.borrow().len() as u64 == INCREMENTS / 3 {
                under_way.notify_one();
            }
        }
        anyhow::Ok(())
    };
    let kill = async {
        under_way.notified().await;
        let leader = client.stream_info(STREAM).await?.leader;
        cluster.kill(leader).await?;
        output.narrate(format!(
            "Killed the leader, node {leader}, with kill -9 after {} answers.",
            values.borrow().len()
        ))?;
        anyhow::Ok(leader)
    };
    let ((), killed) = tokio::try_join!(
        (0..WRITERS)
            .map(write)
            .collect::<FuturesUnordered<_>>()
            .try_collect(),
        kill
    )?;

    let (leader, pause_ms) = (
        client.stream_info(STREAM).await?.leader,
        longest_pause.get().as_millis(),
    );
    output.narrate(format!(
        "Node {leader} took over. The writers paused for {pause_ms} ms, and saw no error."
    ))?;
    let (total, recount) = (
        counters.load(COUNTER).await?,
        counters.recount(COUNTER).await?,
    );
    cluster.stop().await?;
    let mut values = values.into_inner();
    values.sort_unstable();
    ensure!(
        total == BigInt::from(INCREMENTS),
        "miscount: the total is {total}, not {INCREMENTS}"
    );
    ensure!(
        recount.sum == total,
        "miscount: the stored increments add up to {}, not {total}",
        recount.sum
    );
    ensure!(
        values.into_iter().eq((1..=INCREMENTS).map(BigInt::from)),
        "miscount: a value was handed out twice"
    );
    output.show(
        json!({ "increments": INCREMENTS, "total": total.to_string(), "killed": killed, "leader": leader, "pause_ms": pause_ms }),
        format!("The total is exactly {total}, a recount agrees, and no value was handed out twice."),
    )
}
