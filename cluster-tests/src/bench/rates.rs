//! The rows that measure a rate. Each also checks that the servers hold what they acknowledged.

use std::{
    collections::BTreeMap,
    ops::Range,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, ensure};
use serde_json::{Value, json};

use crate::{
    Args, Row, grpc,
    load::{BUCKET, Load, Measurements, Operation, STRETCH},
    nats::{Connection, INCREMENT},
    report::{Figures, RATE},
    servers::{Cluster, System, cpu_seconds, eventually},
};

/// How long a load runs before it is measured.
pub const WARM_UP: Duration = Duration::from_secs(1);
/// How many operations are in flight, unless a row says otherwise.
const IN_FLIGHT: usize = 1024;
/// The duplicate window of the sustained row. Within the default of two minutes, a fast machine
/// sends more ids than a stream may remember.
const SUSTAINED_WINDOW: Duration = Duration::from_secs(60);
/// This many counters of each stream are compared with what was sent to them.
const CHECKED_COUNTERS: u64 = 100;

/// The work of a row, before it is divided among the leaders of its streams.
pub struct Workload {
    operation: Operation,
    streams: usize,
    /// How many subjects are used in each stream.
    subjects: u64,
    in_flight: usize,
    /// It runs for minutes, to show whether its rate holds.
    is_sustained: bool,
}

impl Workload {
    pub fn of(row: Row) -> Self {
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
        Self {
            operation,
            streams,
            subjects,
            in_flight,
            is_sustained: row == Row::Sustained,
        }
    }

    /// `operation` on 1,000 counters of one stream.
    pub fn on_counters(operation: Operation) -> Self {
        Self {
            operation,
            streams: 1,
            subjects: 1000,
            in_flight: IN_FLIGHT,
            is_sustained: false,
        }
    }

    fn uses_bucket(&self) -> bool {
        matches!(self.operation, Operation::Put | Operation::Get)
    }

    /// The part of the work that goes to the streams with these `prefixes`.
    pub fn load(&self, prefixes: Vec<String>, period: Range<Instant>) -> Load {
        Load {
            operation: self.operation,
            in_flight: self.in_flight * prefixes.len() / self.streams,
            prefixes,
            subjects: self.subjects,
            period,
            count_max: u64::MAX,
        }
    }
}

/// An amount of CPU time, in seconds.
struct CpuTime {
    servers: f64,
    driver: f64,
}

impl CpuTime {
    /// Sleeps until `time`, and then reads what the processes have used so far.
    fn at(time: Instant, cluster: &Cluster) -> anyhow::Result<Self> {
        thread::sleep(time.saturating_duration_since(Instant::now()));
        Ok(Self {
            servers: cluster.cpu_seconds()?,
            driver: cpu_seconds(std::process::id())?,
        })
    }
}

/// The settings of the counter stream with the number `index`, and what its subjects begin with.
pub fn counter_stream(index: usize) -> (Value, String) {
    let config = json!({
        "name": format!("S{index}"),
        "subjects": [format!("s{index}.>")],
        "allow_msg_counter": true,
    });
    (config, format!("s{index}."))
}

/// The settings of the bucket's stream, and what its subjects begin with.
fn bucket_stream() -> (Value, String) {
    let config = json!({
        "name": format!("KV_{BUCKET}"),
        "subjects": [format!("$KV.{BUCKET}.>")],
        "max_msgs_per_subject": 1,
        "discard": "new",
        "allow_rollup_hdrs": true,
        "deny_delete": true,
        "allow_direct": true,
    });
    (config, format!("$KV.{BUCKET}."))
}

/// A load that writes to `count` subjects, once each, and then ends.
pub fn counted_load(operation: Operation, prefix: String, count: u64) -> Load {
    let now = Instant::now();
    Load {
        operation,
        prefixes: vec![prefix],
        subjects: count,
        in_flight: IN_FLIGHT,
        period: now..now + Duration::from_secs(3600),
        count_max: count,
    }
}

/// Runs `workload` for `duration` on a new cluster of three nodes.
pub fn measure(
    args: &Args,
    system: System,
    workload: &Workload,
    duration: Duration,
) -> anyhow::Result<Figures> {
    let cluster = Cluster::start(args, system, 3)?;
    let mut connection = cluster.nodes[0].connect()?;
    let prefixes_by_leader = create_streams(&cluster, &mut connection, workload)?;
    if workload.operation == Operation::Get {
        let (_, prefix) = bucket_stream();
        connection.drive(&counted_load(Operation::Put, prefix, workload.subjects))?;
        // nats-server's followers answer gets too, from what they have, so they must catch up.
        thread::sleep(WARM_UP);
    }

    let elections_before = cluster.elections()?;
    let start = Instant::now() + WARM_UP;
    let period = start..start + duration;
    let loads: Vec<_> = prefixes_by_leader
        .into_iter()
        .map(|(leader, prefixes)| (leader, workload.load(prefixes, period.clone())))
        .collect();
    let (by_driver, cpu) = drive_all(&cluster, system, &loads, period)?;

    let peak_memory = cluster.memory_mib("VmHWM")?;
    let mut total = Measurements::new()?;
    for measured in &by_driver {
        total.latency_micros.add(&measured.latency_micros)?;
        total.answered += measured.answered;
    }

    // The first connection has answered no pings meanwhile, so the server may have dropped it.
    let mut connection = cluster.nodes[0].connect()?;
    let writes = match workload.operation {
        Operation::Get => workload.subjects,
        _ => total.answered,
    };
    check_messages(&mut connection, writes)?;
    if !workload.uses_bucket() {
        for ((_, load), measured) in loads.iter().zip(&by_driver) {
            check_counters(&mut connection, load, measured.answered)?;
        }
    }

    let count = total.latency_micros.len() as f64;
    let millis_at = |quantile| total.latency_micros.value_at_quantile(quantile) as f64 / 1e3;
    let mut figures = vec![
        (RATE, count / duration.as_secs_f64()),
        ("p50 ms", millis_at(0.5)),
        ("p99 ms", millis_at(0.99)),
        ("Servers' CPU µs", cpu.servers * 1e6 / count),
        ("Driver's CPU µs", cpu.driver * 1e6 / count),
        ("Peak MiB", peak_memory),
    ];
    if system.is_tallystream() {
        figures.push(("Elections", cluster.elections()? - elections_before));
    }
    if workload.is_sustained {
        figures.extend(stretch_figures(&by_driver[0]));
    }
    Ok(figures)
}

/// Creates the streams of a row. Returns the prefixes of their subjects, by the index of the node
/// that leads them.
fn create_streams(
    cluster: &Cluster,
    connection: &mut Connection,
    workload: &Workload,
) -> anyhow::Result<BTreeMap<usize, Vec<String>>> {
    let mut prefixes_by_leader = BTreeMap::<_, Vec<_>>::new();
    for index in 0..workload.streams {
        let (mut config, prefix) = if workload.uses_bucket() {
            bucket_stream()
        } else {
            counter_stream(index)
        };
        if workload.is_sustained {
            config["duplicate_window"] = json!(SUSTAINED_WINDOW.as_nanos() as u64);
        }
        if workload.operation == Operation::LimitedIncrement {
            config["windows"] =
                json!([{ "every": "minute" }, { "every": "day" }, { "every": "month" }]);
        }
        let leader = cluster.create(connection, config)?;
        prefixes_by_leader.entry(leader).or_default().push(prefix);
    }
    Ok(prefixes_by_leader)
}

/// Sends each load to the node that leads its streams, from a thread of its own. Returns what each
/// driver has measured, and the CPU time that was used within `period`.
fn drive_all(
    cluster: &Cluster,
    system: System,
    loads: &[(usize, Load)],
    period: Range<Instant>,
) -> anyhow::Result<(Vec<Measurements>, CpuTime)> {
    let drive = |leader: usize, load: &Load| {
        let node = &cluster.nodes[leader];
        match system {
            System::Nats | System::NatsFsync | System::Tally => node.connect()?.drive(load),
            _ => grpc::drive(&node.grpc, system, load),
        }
    };

    thread::scope(|scope| {
        let mut drivers = Vec::new();
        for (leader, load) in loads {
            drivers.push(scope.spawn(|| drive(*leader, load)));
        }

        let before = CpuTime::at(period.start, cluster)?;
        let after = CpuTime::at(period.end, cluster)?;
        let used = CpuTime {
            servers: after.servers - before.servers,
            driver: after.driver - before.driver,
        };

        let mut by_driver = Vec::new();
        for driver in drivers {
            let measured = driver
                .join()
                .map_err(|_| anyhow!("a driver has panicked"))?;
            by_driver.push(measured?);
        }
        Ok((by_driver, used))
    })
}

/// The rates of the first, the slowest and the last stretch, which show whether a rate holds.
fn stretch_figures(measured: &Measurements) -> Figures {
    let rates: Vec<_> = measured
        .stretches
        .iter()
        .map(|count| *count as f64 / STRETCH.as_secs_f64())
        .collect();
    let slowest = rates.iter().copied().fold(f64::MAX, f64::min);
    vec![
        ("First 30 s", rates[0]),
        ("Slowest 30 s", slowest),
        ("Last 30 s", rates[rates.len() - 1]),
    ]
}

/// Checks that the streams together have stored as many messages as were acknowledged.
pub fn check_messages(connection: &mut Connection, acknowledged: u64) -> anyhow::Result<()> {
    let list = eventually("the streams are listed", || {
        connection.api("STREAM.LIST", &json!({}))
    })?;
    let streams = list["streams"].as_array().into_iter().flatten();
    let stored: u64 = streams
        .filter_map(|stream| stream["state"]["last_seq"].as_u64())
        .sum();
    ensure!(
        stored == acknowledged,
        "{acknowledged} writes were acknowledged, and {stored} were stored"
    );
    Ok(())
}

/// Checks that the first counters of `load` have the values that `acknowledged` increments give.
pub fn check_counters(
    connection: &mut Connection,
    load: &Load,
    acknowledged: u64,
) -> anyhow::Result<()> {
    let streams = load.prefixes.len() as u64;
    let counters = streams * load.subjects;
    let mut total = 0;
    for number in 0..streams * load.subjects.min(CHECKED_COUNTERS) {
        // A counter is read by adding 1 to it, because both servers answer that from the leader.
        let (prefix, key) = load.subject(number);
        let ack = connection.request(&format!("{prefix}{key}"), &[INCREMENT], &[])?;
        let after_read = ack["val"].as_str().context("an ack has no value")?;
        let value = after_read.parse::<u64>()? - 1;

        // The operations go round all counters in turn. But a driver need not keep several streams
        // in step, so then only the total is checked.
        let expected = acknowledged.saturating_sub(number).div_ceil(counters);
        ensure!(
            value == expected || streams > 1,
            "{prefix}{key} is {value}, and not {expected}"
        );
        total += value;
    }

    let has_read_all = load.subjects <= CHECKED_COUNTERS;
    ensure!(
        total == acknowledged || !has_read_all,
        "the total is {total}, and not {acknowledged}"
    );
    Ok(())
}
