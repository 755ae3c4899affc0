//! The rows that measure a rate, and check what it has left.

use std::{
    collections::BTreeMap,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, ensure};
use serde_json::{Value, json};

use crate::{
    Args, Row, grpc,
    load::{BUCKET, Load, Operation, Seen},
    nats::{Connection, INCREMENT},
    report::{Figures, RATE},
    servers::{Cluster, System, cpu_seconds, eventually},
};

const WARM_UP: Duration = Duration::from_secs(1);
const IN_FLIGHT: usize = 1024;
/// In the default two minutes, a fast machine sends more ids than a stream may remember.
const SUSTAINED_WINDOW: Duration = Duration::from_secs(60);
/// So many counters of each stream are compared with what was sent to them.
const CHECKED_COUNTERS: u64 = 100;

/// The settings of counter stream `nth`, and what its subjects begin with.
pub fn counter_stream(nth: usize) -> (Value, String) {
    (
        json!({ "name": format!("S{nth}"), "subjects": [format!("s{nth}.>")], "allow_msg_counter": true }),
        format!("s{nth}."),
    )
}

fn bucket() -> (Value, String) {
    let config = json!({
        "name": format!("KV_{BUCKET}"), "subjects": [format!("$KV.{BUCKET}.>")], "max_msgs_per_subject": 1,
        "discard": "new", "allow_rollup_hdrs": true, "deny_delete": true, "allow_direct": true,
    });
    (config, format!("$KV.{BUCKET}."))
}

/// A load that ends after `count` operations.
pub fn filling(operation: Operation, prefix: String, count: u64) -> Load {
    let period = (Instant::now(), Instant::now() + Duration::from_secs(3600));
    Load {
        operation,
        prefixes: vec![prefix],
        subjects: count,
        in_flight: IN_FLIGHT,
        period,
        count_max: count,
    }
}

pub fn measure(
    args: &Args,
    system: System,
    row: Row,
    duration: Duration,
) -> anyhow::Result<Figures> {
    let (operation, streams, subjects, in_flight) = match row {
        Row::Many => (Operation::Increment, 1, 100_000, IN_FLIGHT),
        Row::Ids | Row::Sustained => (Operation::IncrementWithId, 1, 1000, IN_FLIGHT),
        Row::Streams => (Operation::Increment, 16, 1, IN_FLIGHT),
        Row::Narrow => (Operation::Increment, 1, 1000, 64),
        Row::Lone => (Operation::Increment, 1, 1, 1),
        Row::Put => (Operation::Put, 1, 10_000, IN_FLIGHT),
        Row::Get => (Operation::Get, 1, 10_000, IN_FLIGHT),
        _ => (Operation::Increment, 1, 1, IN_FLIGHT),
    };
    let cluster = Cluster::start(args, system, 3)?;
    let (mut connection, mut by_leader) =
        (cluster.nodes[0].connect()?, BTreeMap::<_, Vec<_>>::new());
    for nth in 0..streams {
        let (mut config, prefix) = if matches!(row, Row::Put | Row::Get) {
            bucket()
        } else {
            counter_stream(nth)
        };
        if row == Row::Sustained {
            config["duplicate_window"] = json!(SUSTAINED_WINDOW.as_nanos() as u64);
        }
        by_leader
            .entry(cluster.create(&mut connection, config)?)
            .or_default()
            .push(prefix);
    }
    if operation == Operation::Get {
        connection.drive(&filling(Operation::Put, bucket().1, subjects))?;
        // nats-server's followers answer gets too, from what they have so far.
        thread::sleep(WARM_UP);
    }

    // Each stream is called at its leader.
    let (elections, start) = (cluster.elections()?, Instant::now() + WARM_UP);
    let load = |prefixes: Vec<String>| {
        let (in_flight, period) = (
            in_flight * prefixes.len() / streams,
            (start, start + duration),
        );
        Load {
            operation,
            prefixes,
            subjects,
            in_flight,
            period,
            count_max: u64::MAX,
        }
    };
    let drive = |leader: usize, load: &Load| match system {
        System::Nats | System::NatsFsync | System::Tally => {
            cluster.nodes[leader].connect()?.drive(load)
        }
        _ => grpc::drive(&cluster.nodes[leader].grpc, system, load),
    };
    let cpu_at = |time: Instant| {
        thread::sleep(time.saturating_duration_since(Instant::now()));
        anyhow::Ok([cluster.cpu_seconds()?, cpu_seconds(std::process::id())?])
    };
    let loads: Vec<_> = by_leader
        .into_iter()
        .map(|(leader, prefixes)| (leader, load(prefixes)))
        .collect();
    let (before, after, seen) = thread::scope(|scope| {
        let drivers: Vec<_> = loads
            .iter()
            .map(|(leader, load)| scope.spawn(|| drive(*leader, load)))
            .collect();
        let (before, after) = (cpu_at(start)?, cpu_at(start + duration)?);
        let seen = drivers.into_iter().map(|driver| {
            driver
                .join()
                .map_err(|_| anyhow!("a driver has panicked"))?
        });
        anyhow::Ok((before, after, seen.collect::<anyhow::Result<Vec<_>>>()?))
    })?;
    let (memory, mut all) = (cluster.memory_mib("VmHWM")?, Seen::new()?);
    for seen in &seen {
        all.micros.add(&seen.micros)?;
        all.answered += seen.answered;
    }
    // The first connection has answered no pings meanwhile, and may have been dropped.
    let mut connection = cluster.nodes[0].connect()?;
    check_messages(
        &mut connection,
        if operation == Operation::Get {
            subjects
        } else {
            all.answered
        },
    )?;
    if !matches!(row, Row::Put | Row::Get) {
        loads.iter().zip(&seen).try_for_each(|((_, load), seen)| {
            check_counters(&mut connection, load, seen.answered)
        })?;
    }

    let (count, millis) = (all.micros.len() as f64, |quantile| {
        all.micros.value_at_quantile(quantile) as f64 / 1e3
    });
    let mut figures = vec![
        (RATE, count / duration.as_secs_f64()),
        ("p50 ms", millis(0.5)),
        ("p99 ms", millis(0.99)),
        ("Servers' CPU µs", (after[0] - before[0]) * 1e6 / count),
        ("Driver's CPU µs", (after[1] - before[1]) * 1e6 / count),
        ("Peak MiB", memory),
    ];
    figures.extend(
        system
            .is_ours()
            .then_some(("Elections", cluster.elections()? - elections)),
    );
    if row == Row::Sustained {
        let rates = Vec::from_iter(
            seen[0]
                .stretches
                .iter()
                .map(|count| *count as f64 / crate::load::STRETCH.as_secs_f64()),
        );
        let slowest = rates.iter().copied().fold(f64::MAX, f64::min);
        figures.extend([
            ("First 30 s", rates[0]),
            ("Slowest 30 s", slowest),
            ("Last 30 s", rates[rates.len() - 1]),
        ]);
    }
    Ok(figures)
}

pub fn check_messages(connection: &mut Connection, acknowledged: u64) -> anyhow::Result<()> {
    let list = eventually("the streams are listed", || {
        connection.api("STREAM.LIST", &json!({}))
    })?;
    let stored: u64 = list["streams"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(|it| it["state"]["last_seq"].as_u64())
        .sum();
    ensure!(
        stored == acknowledged,
        "{acknowledged} writes were acknowledged, and {stored} were stored"
    );
    Ok(())
}

/// Reads counters by adding one more to each, which both servers answer from their leaders.
pub fn check_counters(
    connection: &mut Connection,
    load: &Load,
    acknowledged: u64,
) -> anyhow::Result<()> {
    let (streams, mut total) = (load.prefixes.len() as u64, 0);
    for number in 0..streams * load.subjects.min(CHECKED_COUNTERS) {
        let (prefix, key) = load.subject(number);
        let ack = connection.request(&format!("{prefix}{key}"), &[INCREMENT], &[])?;
        let value = ack["val"]
            .as_str()
            .context("an ack has no value")?
            .parse::<u64>()?
            - 1;
        let expected = acknowledged
            .saturating_sub(number)
            .div_ceil(streams * load.subjects);
        // With several streams, a driver need not keep them in step.
        ensure!(
            value == expected || streams > 1,
            "{prefix}{key} is {value}, and not {expected}"
        );
        total += value;
    }
    ensure!(
        total == acknowledged || load.subjects > CHECKED_COUNTERS,
        "the total is {total}, and not {acknowledged}"
    );
    Ok(())
}
