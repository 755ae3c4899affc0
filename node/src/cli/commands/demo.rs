//! `tally demo`: shows in a few seconds that a count stays exact when its leader is killed, and
//! that a limit and a hold are kept.

use std::{
    cell::{Cell, RefCell},
    time::{Duration, Instant},
};

use anyhow::ensure;
use futures_util::{TryStreamExt, stream::FuturesUnordered};
use serde_json::json;
use tallystream_client::{
    AddOptions, BigInt, Client, Counters, HoldState, Reason, StreamConfig, Window,
};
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

/// The counter that has a limit.
const INVITES: &str = "votes.invites";
/// How many invites each writer asks for among its increments, and how many all may have together.
const INVITES_PER_WRITER: u64 = 2;
const INVITES_MAX: u64 = 700;

/// The counter that has a hold, and the id of that hold.
const SEATS: &str = "votes.seats";
const BOOKING: &str = "booking-1";
/// How many seats there are, and how many of them are held.
const SEATS_IN_ALL: i32 = 10;
const SEATS_HELD: i32 = 8;

/// What the writers have been answered so far.
#[derive(Default)]
struct Answers {
    /// The counter's value after each increment.
    values: RefCell<Vec<BigInt>>,
    latest_at: Cell<Option<Instant>>,
    /// The longest time between two answers.
    longest_pause: Cell<Duration>,
    /// How many invites have passed their limit.
    invites: Cell<u64>,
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
        windows: Some([Window::every("year")].into()),
        ..Default::default()
    };
    client.create_stream(config).await?;
    output.narrate(format!(
        "{WRITERS} writers add 1 to {COUNTER}, {INCREMENTS} times in all. Every answer is fsynced."
    ))?;

    // Unlike a limit for the year, this does not begin anew if the demo runs into the next.
    let counters = client.counters();
    let limit = format!("{INVITES_MAX}/since:2020-01-01");
    let asked = WRITERS * INVITES_PER_WRITER;
    hold_seats(&counters).await?;
    output.narrate(format!(
        "They also ask for {asked} invites under a limit of {INVITES_MAX}, while {SEATS_HELD} of \
         {SEATS_IN_ALL} seats are on hold."
    ))?;

    let answers = Answers::default();
    let writers: FuturesUnordered<_> = (0..WRITERS)
        .map(|_| write(&counters, &limit, &answers))
        .collect();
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
    let invites = counters.load(INVITES).await?;
    let seats_left = settle_seats(&client).await?;
    cluster.stop().await?;
    check_count(&total, &recount.sum, answers.values.take())?;

    ensure!(
        answers.invites.get() == INVITES_MAX && invites == BigInt::from(INVITES_MAX),
        "miscount: {} invites passed a limit of {INVITES_MAX}, and {invites} were counted",
        answers.invites.get()
    );
    output.narrate(format!(
        "The limit was kept: exactly {invites} of the {asked} invites passed."
    ))?;
    output.narrate(format!(
        "The hold was kept: nobody else got its seats, and settling it left {seats_left}."
    ))?;

    let json = json!({
        "increments": INCREMENTS,
        "total": total.to_string(),
        "killed": killed,
        "leader": leader,
        "pause_ms": pause_ms,
        "invites": invites.to_string(),
        "seats_left": seats_left.to_string(),
    });
    let text = format!(
        "The total is exactly {total}, a recount agrees, and no value was handed out twice."
    );
    output.show(json, text)
}

/// Makes one writer's part of the increments, one after the other. It asks for one invite before
/// the leader is killed, and for one after.
async fn write(counters: &Counters, limit: &str, answers: &Answers) -> anyhow::Result<()> {
    for _ in 0..INVITES_PER_WRITER {
        let options = AddOptions::default().limit(limit);
        match counters.add_with(INVITES, 1, options).await {
            Ok(_) => answers.invites.update(|invites| invites + 1),
            Err(error) if error.reason() == Reason::LimitExceeded => {}
            Err(error) => return Err(error.into()),
        }

        for _ in 0..INCREMENTS / WRITERS / INVITES_PER_WRITER {
            let value = counters.add(COUNTER, 1).await?;
            answers.record(value);
        }
    }
    Ok(())
}

async fn hold_seats(counters: &Counters) -> anyhow::Result<()> {
    counters.add(SEATS, SEATS_IN_ALL).await?;
    let seats = [(SEATS, -SEATS_HELD, AddOptions::default().min(0))];
    counters
        .hold(BOOKING, seats, Duration::from_secs(3600))
        .await?;
    Ok(())
}

/// Checks that the held seats cannot be taken, settles their hold, and returns the seats left.
async fn settle_seats(client: &Client) -> anyhow::Result<BigInt> {
    let counters = client.counters();
    let taken = counters
        .add_with(SEATS, -SEATS_HELD, AddOptions::default().min(0))
        .await;
    match taken {
        Ok(_) => anyhow::bail!("miscount: the held seats were handed out again"),
        Err(error) if error.reason() == Reason::OutOfBounds => {}
        Err(error) => return Err(error.into()),
    }

    let hold = client.holds(STREAM).settle(BOOKING).await?;
    let seats_left = counters.load(SEATS).await?;
    ensure!(
        hold.state == HoldState::Settled && seats_left == BigInt::from(SEATS_IN_ALL - SEATS_HELD),
        "miscount: the hold is {}, and {seats_left} seats are left",
        hold.state.name()
    );
    Ok(seats_left)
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
