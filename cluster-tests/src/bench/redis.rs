//! Redis as a peer: a primary with two replicas, and a driver that pipelines its commands.
//!
//! Each node syncs its log before it answers, but the primary does not wait for its replicas. A
//! limited increment is a Lua script that does what Tallystream does, except that it stores no
//! history and cannot tell a retry.

use std::{
    collections::VecDeque,
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    process::{Child, Command},
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use tempfile::TempDir;

use crate::{
    Args,
    load::{LIMITS, Load, Measurements, Operation},
    rates::{WARM_UP, Workload},
    report::{Figures, RATE},
    servers::{eventually, free_ports},
};

/// Checks two limits, and adds to a value and to its totals for the minute, the day and the month.
/// Lua has no calendar, so its months have 30 days.
const SCRIPT: &str = "
    local counter, amount = KEYS[1], tonumber(ARGV[1])
    local minute_max, month_max = tonumber(ARGV[2]), tonumber(ARGV[3])
    local now = tonumber(redis.call('TIME')[1])
    local minute, day, month = now - now % 60, now - now % 86400, now - now % 2592000
    local minute_key, month_key = counter .. ':m:' .. minute, counter .. ':M:' .. month

    local used = redis.call('MGET', minute_key, month_key)
    if (tonumber(used[1]) or 0) + amount > minute_max
        or (tonumber(used[2]) or 0) + amount > month_max then
        return redis.error_reply('LIMIT_EXCEEDED')
    end

    local in_minute = redis.call('INCRBY', minute_key, ARGV[1])
    if not used[1] then redis.call('EXPIRE', minute_key, 6000) end
    redis.call('INCRBY', counter .. ':d:' .. day, ARGV[1])
    local in_month = redis.call('INCRBY', month_key, ARGV[1])
    return {redis.call('INCRBY', counter, ARGV[1]),
        in_minute, minute_max - in_minute, minute + 60,
        in_month, month_max - in_month, month + 2592000}
";
/// How long the driver waits for an answer.
const ANSWER_WAIT: Duration = Duration::from_secs(30);

/// One server process. Dropping it kills the process.
struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Starts a server on each of `ports`. The first is the primary.
fn start(args: &Args, ports: &[u16], dir: &TempDir) -> anyhow::Result<Vec<Server>> {
    let mut servers = Vec::new();
    for port in ports {
        let data = dir.path().join(port.to_string());
        fs::create_dir(&data)?;
        let mut command = Command::new(&args.redis_server);
        command
            .args(["--bind", "127.0.0.1", "--port", &port.to_string()])
            .args([
                "--appendonly",
                "yes",
                "--appendfsync",
                "always",
                "--save",
                "",
            ])
            .args(["--repl-diskless-sync-delay", "0"])
            .arg("--dir")
            .arg(&data)
            .stdout(File::create(data.with_extension("log"))?);
        if *port != ports[0] {
            command.args(["--replicaof", "127.0.0.1", &ports[0].to_string()]);
        }
        let process = command.spawn();
        servers.push(Server(
            process.with_context(|| format!("cannot run {:?}", args.redis_server))?,
        ));
    }
    Ok(servers)
}

/// Runs `workload` for `duration` on new servers.
pub fn measure(args: &Args, workload: &Workload, duration: Duration) -> anyhow::Result<Figures> {
    let dir = TempDir::with_prefix_in("bench-", &args.dir)?;
    let ports = free_ports(3)?;
    let _servers = start(args, &ports, &dir)?;
    let mut connection = eventually("Redis has two replicas", || {
        let mut connection = Connection::open(ports[0])?;
        let info = connection.call(&["INFO", "replication"])?;
        ensure!(info.matches("state=online").count() == 2, "{info}");
        Ok(connection)
    })?;

    let start = Instant::now() + WARM_UP;
    let load = workload.load(vec!["s0.".into()], start..start + duration);
    let measured = connection.drive(&load)?;

    let mut total = 0;
    for key in 0..load.subjects {
        total += connection
            .call(&["INCRBY", &format!("s0.{key}"), "0"])?
            .parse::<u64>()?;
    }
    ensure!(
        total == measured.answered,
        "{} were answered, and {total} counted",
        measured.answered
    );

    let latencies = &measured.latency_micros;
    Ok(vec![
        (RATE, latencies.len() as f64 / duration.as_secs_f64()),
        ("p50 ms", latencies.value_at_quantile(0.5) as f64 / 1e3),
        ("p99 ms", latencies.value_at_quantile(0.99) as f64 / 1e3),
    ])
}

struct Connection {
    socket: BufReader<TcpStream>,
    /// The commands that have not been sent yet.
    unsent: Vec<u8>,
    /// The last line or string of the latest answer.
    text: String,
}

impl Connection {
    fn open(port: u16) -> anyhow::Result<Self> {
        let socket = TcpStream::connect(("127.0.0.1", port))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(ANSWER_WAIT))?;
        Ok(Self {
            socket: BufReader::with_capacity(256 << 10, socket),
            unsent: Vec::new(),
            text: String::new(),
        })
    }

    fn queue(&mut self, words: &[&str]) {
        let mut digits = itoa::Buffer::new();
        let mut add = |parts: &[&str]| {
            parts
                .iter()
                .for_each(|part| self.unsent.extend(part.as_bytes()))
        };
        add(&["*", digits.format(words.len()), "\r\n"]);
        for word in words {
            add(&["$", digits.format(word.len()), "\r\n", word, "\r\n"]);
        }
    }

    fn send(&mut self) -> anyhow::Result<()> {
        self.socket.get_mut().write_all(&self.unsent)?;
        self.unsent.clear();
        Ok(())
    }

    /// Reads one answer, and fails if that is an error.
    fn read_answer(&mut self) -> anyhow::Result<()> {
        self.text.clear();
        self.socket.read_line(&mut self.text)?;
        match self.text.trim_end().split_at_checked(1) {
            Some((":" | "+", _)) => drop(self.text.remove(0)),
            Some(("*", count)) => {
                for _ in 0..count.parse::<usize>()? {
                    self.read_answer()?;
                }
            }
            Some(("$", length)) => {
                let with_line_end = length.parse::<usize>()? + 2;
                self.text.clear();
                while self.text.len() < with_line_end {
                    ensure!(self.socket.read_line(&mut self.text)? > 0, "Redis has gone");
                }
            }
            _ => bail!("Redis answered {:?}", self.text),
        }
        Ok(())
    }

    fn call(&mut self, words: &[&str]) -> anyhow::Result<String> {
        self.queue(words);
        self.send()?;
        self.read_answer()?;
        Ok(self.text.trim_end().to_owned())
    }

    /// Keeps the load's operations in flight until it ends.
    fn drive(&mut self, load: &Load) -> anyhow::Result<Measurements> {
        let script = self.call(&["SCRIPT", "LOAD", SCRIPT])?;
        let [minute_max, month_max] = LIMITS.map(|limit| limit.split('/').next().unwrap_or(limit));
        let mut measured = Measurements::new()?;
        let mut begun = 0;
        let mut began_at = VecDeque::new();

        loop {
            let now = Instant::now();
            while began_at.len() < load.in_flight && load.may_begin(begun, now) {
                let (prefix, key) = load.subject(begun);
                let counter = &[prefix, itoa::Buffer::new().format(key)].concat();
                if load.operation == Operation::LimitedIncrement {
                    self.queue(&["EVALSHA", &script, "1", counter, "1", minute_max, month_max]);
                } else {
                    self.queue(&["INCRBY", counter, "1"]);
                }
                began_at.push_back(now);
                begun += 1;
            }
            if began_at.is_empty() {
                return Ok(measured);
            }
            self.send()?;

            // Answers come in order. This takes the next, and all that have arrived with it.
            while let Some(began) = began_at.pop_front() {
                self.read_answer()?;
                measured.record(load, 1, began, Instant::now())?;
                if self.socket.buffer().is_empty() {
                    break;
                }
            }
        }
    }
}
