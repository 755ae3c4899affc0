//! The rows that measure something other than a rate: failover, idle cost, and memory.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::ensure;

use crate::{
    Args,
    load::Operation,
    nats::{Connection, INCREMENT, is_ack},
    rates::{check_counters, check_messages, counted_load, counter_stream},
    report::Figures,
    servers::{Cluster, System, eventually},
};

/// How often an increment is sent while none is acknowledged.
const RESEND_PAUSE: Duration = Duration::from_millis(10);
/// A trial fails if no increment is acknowledged for this long.
const ACK_WAIT: Duration = Duration::from_secs(60);
/// How many streams the idle cluster has.
const IDLE_STREAMS: usize = 1000;
/// How long the idle cluster is left alone before it is measured.
const SETTLING_TIME: Duration = Duration::from_secs(10);
/// The first write after the idle time is timed on this many streams.
const FIRST_WRITES: usize = 100;

/// Sends increments, again and again, until one is acknowledged.
fn until_acked(connection: &mut Connection, prefix: &str) -> anyhow::Result<()> {
    let started = Instant::now();
    connection.set_read_timeout(RESEND_PAUSE)?;

    let mut is_acked = false;
    while !is_acked {
        ensure!(started.elapsed() < ACK_WAIT, "no write is acknowledged");
        connection.publish(&[prefix, "probe"], 0, &[INCREMENT], &[]);
        let exchanged = connection.exchange(|_, body, _| {
            is_acked |= is_ack(body);
            Ok(())
        });
        // A read that has timed out was a pause already.
        if exchanged.is_ok() && !is_acked {
            sleep(RESEND_PAUSE);
        }
    }
    Ok(())
}

/// Makes one increment, and returns how many milliseconds it took.
fn timed_increment(connection: &mut Connection, prefix: &str) -> anyhow::Result<f64> {
    let began = Instant::now();
    connection.request(&format!("{prefix}x"), &[INCREMENT], &[])?;
    Ok(began.elapsed().as_secs_f64() * 1e3)
}

/// Kills a stream's leader, and measures the time until a write to another node is acknowledged.
pub fn failover(args: &Args, system: System) -> anyhow::Result<Figures> {
    let mut cluster = Cluster::start(args, system, 3)?;
    let (config, prefix) = counter_stream(0);
    let leader = cluster.create(&mut cluster.nodes[0].connect()?, config)?;
    let follower = (leader + 1) % 3;
    let mut connection = cluster.nodes[follower].connect()?;
    connection.drive(&counted_load(Operation::Increment, prefix.clone(), 20_000))?;

    let killed_at = Instant::now();
    cluster.nodes[leader].kill()?;
    until_acked(&mut connection, &prefix)?;
    let seconds = killed_at.elapsed().as_secs_f64();
    Ok(vec![("Seconds to the next ack", seconds)])
}

/// Measures what many unused streams cost, and how long the first write to one of them then takes.
pub fn idle(args: &Args, system: System) -> anyhow::Result<Figures> {
    let cluster = Cluster::start(args, system, 3)?;
    let mut connection = cluster.nodes[0].connect()?;
    for (config, prefix) in (0..IDLE_STREAMS).map(counter_stream) {
        cluster.create(&mut connection, config)?;
        eventually("a stream takes a write", || {
            timed_increment(&mut connection, &prefix)
        })?;
    }
    sleep(SETTLING_TIME);

    let cpu_before = cluster.cpu_seconds()?;
    sleep(Duration::from_secs(args.seconds));
    let cores = (cluster.cpu_seconds()? - cpu_before) / args.seconds as f64;
    let memory = cluster.memory_mib("VmRSS")?;

    let mut slowest: f64 = 0.0;
    for (_, prefix) in (0..FIRST_WRITES).map(counter_stream) {
        slowest = slowest.max(timed_increment(&mut connection, &prefix)?);
    }
    Ok(vec![
        ("Cores", cores),
        ("MiB", memory),
        ("Slowest first write, ms", slowest),
    ])
}

/// Creates `count` counters on a single node, and measures its peak memory. For Tallystream, it
/// also measures how long a restart then takes.
pub fn distinct_counters(args: &Args, system: System, count: u64) -> anyhow::Result<Figures> {
    let mut cluster = Cluster::start(args, system, 1)?;
    let (config, prefix) = counter_stream(0);
    let mut connection = cluster.nodes[0].connect()?;
    cluster.create(&mut connection, config)?;

    let load = counted_load(Operation::Increment, prefix.clone(), count);
    connection.drive(&load)?;
    let rate = count as f64 / load.period.start.elapsed().as_secs_f64();
    let mut figures = vec![
        ("Peak MiB", cluster.memory_mib("VmHWM")?),
        ("New counters a second", rate),
    ];
    check_messages(&mut connection, count)?;
    check_counters(&mut connection, &load, count)?;

    if system.is_tallystream() {
        cluster.nodes[0].kill()?;
        let restarted_at = Instant::now();
        cluster.nodes[0].restart()?;
        until_acked(&mut cluster.nodes[0].connect()?, &prefix)?;
        let seconds = restarted_at.elapsed().as_secs_f64();
        figures.push(("Seconds from a restart to an ack", seconds));
    }
    Ok(figures)
}
