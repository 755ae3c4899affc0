//! The rows that measure something other than a rate.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::ensure;

use crate::{
    Args,
    load::Operation,
    nats::{Connection, INCREMENT, is_ack},
    rates::{check_counters, check_messages, counter_stream, filling},
    report::Figures,
    servers::{Cluster, System, eventually},
};

const RESEND_PAUSE: Duration = Duration::from_millis(10);
const ACK_WAIT: Duration = Duration::from_secs(60);
const IDLE_STREAMS: usize = 1000;
const SETTLING: Duration = Duration::from_secs(10);
const FIRST_WRITES: usize = 100;

/// Sends increments, again and again, until one is acknowledged.
fn until_acked(connection: &mut Connection, prefix: &str) -> anyhow::Result<()> {
    let (started, mut is_acked) = (Instant::now(), false);
    connection.wait_at_most(RESEND_PAUSE)?;
    while !is_acked {
        ensure!(started.elapsed() < ACK_WAIT, "no write is acknowledged");
        connection.publish(&[prefix, "probe"], 0, &[INCREMENT], &[]);
        let heard = connection.exchange(|_, body, _| {
            is_acked |= is_ack(body);
            Ok(())
        });
        if heard.is_ok() && !is_acked {
            sleep(RESEND_PAUSE);
        }
    }
    Ok(())
}

pub fn failover(args: &Args, system: System) -> anyhow::Result<Figures> {
    let (mut cluster, (config, prefix)) = (Cluster::start(args, system, 3)?, counter_stream(0));
    let leader = cluster.create(&mut cluster.nodes[0].connect()?, config)?;
    let mut connection = cluster.nodes[(leader + 1) % 3].connect()?;
    connection.drive(&filling(Operation::Increment, prefix.clone(), 20_000))?;
    let killed = Instant::now();
    cluster.nodes[leader].kill()?;
    until_acked(&mut connection, &prefix)?;
    Ok(vec![(
        "Seconds to the next ack",
        killed.elapsed().as_secs_f64(),
    )])
}

pub fn idle(args: &Args, system: System) -> anyhow::Result<Figures> {
    let cluster = Cluster::start(args, system, 3)?;
    let mut connection = cluster.nodes[0].connect()?;
    let write = |connection: &mut Connection, prefix: &str| {
        let began = Instant::now();
        connection
            .request(&format!("{prefix}x"), &[INCREMENT], &[])
            .map(|_| began.elapsed().as_secs_f64() * 1e3)
    };
    for (config, prefix) in (0..IDLE_STREAMS).map(counter_stream) {
        cluster.create(&mut connection, config)?;
        eventually("a stream takes a write", || write(&mut connection, &prefix))?;
    }
    sleep(SETTLING);
    let before = cluster.cpu_seconds()?;
    sleep(Duration::from_secs(args.seconds));
    let (cores, memory) = (
        (cluster.cpu_seconds()? - before) / args.seconds as f64,
        cluster.memory_mib("VmRSS")?,
    );
    let firsts = (0..FIRST_WRITES).map(|nth| write(&mut connection, &counter_stream(nth).1));
    let slowest = firsts
        .collect::<anyhow::Result<Vec<_>>>()?
        .into_iter()
        .fold(0.0, f64::max);
    Ok(vec![
        ("Cores", cores),
        ("MiB", memory),
        ("Slowest first write, ms", slowest),
    ])
}

pub fn distinct_counters(args: &Args, system: System, count: u64) -> anyhow::Result<Figures> {
    let (mut cluster, (config, prefix)) = (Cluster::start(args, system, 1)?, counter_stream(0));
    let mut connection = cluster.nodes[0].connect()?;
    cluster.create(&mut connection, config)?;
    let load = filling(Operation::Increment, prefix.clone(), count);
    connection.drive(&load)?;
    let rate = count as f64 / load.period.0.elapsed().as_secs_f64();
    let mut figures = vec![
        ("Peak MiB", cluster.memory_mib("VmHWM")?),
        ("New counters a second", rate),
    ];
    check_messages(&mut connection, count)?;
    check_counters(&mut connection, &load, count)?;
    if system.is_ours() {
        cluster.nodes[0].kill()?;
        let restarted = Instant::now();
        cluster.nodes[0].restart()?;
        until_acked(&mut cluster.nodes[0].connect()?, &prefix)?;
        figures.push((
            "Seconds from a restart to an ack",
            restarted.elapsed().as_secs_f64(),
        ));
    }
    Ok(figures)
}
