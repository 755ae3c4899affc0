//! One run of the chaos test.
//!
//! It starts the nodes and creates the streams. Then it applies faults while the workload runs, and
//! lets the cluster recover after each. In the end it reads the final state, and checks the
//! history.

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use clap::ValueEnum;
use futures_util::future::{join_all, try_join_all};
use tallystream_client::{Client, Error};
use tokio::time::{sleep, timeout};

use crate::{
    check::{self, Violation},
    faults::{Allowances, Fault, Nemesis},
    history::{COUNT, Call, Entry, History, JOBS, KEYS, QUIET, Record, Reply, SITES, TOTAL},
    orders::Order,
    sites::{Layout, Site, WAIT_MAX, eventually},
    workload::{self, STREAMS, Workload, random_write, totals},
};

/// Every node gets these flags.
const FLAGS: [&str; 2] = ["--insecure", "--scrub-interval=500ms"];
/// The seed chooses one of these sets of flags. Small sizes make checkpoints, compaction and
/// snapshots common.
const SIZES: [[&str; 2]; 3] = [
    ["--log-retain=16MiB", "--write-buffer=16MiB"],
    ["--log-retain=256KiB", "--write-buffer=256KiB"],
    ["--log-retain=1MiB", "--write-buffer=2MiB"],
];
/// A cluster that has not converged, and has not changed for this long, is taken never to converge.
const STALL_TIME_MAX: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct Args {
    layout: Layout,
    #[arg(long)]
    seed: u64,
    /// For how long new faults are begun
    #[arg(long, default_value = "120")]
    seconds: u64,
    /// Only these, and one at a time [default: all, and some in pairs]
    #[arg(long, value_delimiter = ',')]
    faults: Vec<Fault>,
    #[arg(long, default_value = "/out/history.jsonl", hide = true)]
    history: PathBuf,
}

/// The part of a run that applies the faults and watches over the nodes.
struct Run<'a> {
    sites: &'a [Site],
    history: &'a History,
    allowances: Allowances,
    /// How often each fault has been applied, by its name.
    applied: BTreeMap<String, usize>,
    /// How often a node has set its files aside and rebuilt them.
    rebuilds: usize,
}

/// Makes one run, saves its history, prints a summary, and returns what has gone wrong.
pub async fn run(args: Args) -> anyhow::Result<Vec<Violation>> {
    let mut random = fastrand::Rng::with_seed(args.seed);
    let sizes = SIZES[args.seed as usize % SIZES.len()];
    let sites = args.layout.sites(&[FLAGS, sizes].concat())?;
    start_sites(&sites).await?;

    let history = History::new();
    let workload = Workload::new(&history);
    let mut run = Run {
        sites: &sites,
        history: &history,
        allowances: Allowances::default(),
        applied: BTreeMap::new(),
        rebuilds: 0,
    };

    let readers = join_all(sites.iter().map(|site| workload.read(site, random.fork())));
    let writers = join_all(sites.iter().map(|site| workload.write(site, random.fork())));
    let directing = async {
        let outcome = run.direct(&args, &workload, writers, random).await;
        workload.is_over.store(true, Relaxed);
        outcome
    };
    let (outcome, _) = tokio::join!(directing, readers);
    history.write(&args.history)?;

    let records = history.records();
    let violations = match outcome {
        Ok(()) => check::all(&records),
        Err(error) => {
            // A run that was cut short may not have read the final state.
            let mut violations = vec![Violation::new("broken promise", format!("{error:#}"))];
            violations.extend(check::safety(&records));
            violations
        }
    };
    println!("{}", run.summary(&args, &records, &violations));
    Ok(violations)
}

/// Starts the nodes, and creates what the workload needs.
async fn start_sites(sites: &[Site]) -> anyhow::Result<()> {
    let members = || sites.iter().flat_map(Site::members);
    for machine in members() {
        let start = async || machine.order(machine.start_order()).await;
        eventually("the agents are up", start).await?;
    }
    for site in sites {
        let set_up = async || workload::set_up(site, sites).await;
        eventually("the streams are made", set_up).await?;
    }

    // Nodes that are sabotaged to skip their syncs would lose the streams themselves in a power
    // cut, and leave the checker no history to judge.
    if std::env::var("TALLY_SABOTAGE").is_ok_and(|sabotage| !sabotage.is_empty()) {
        try_join_all(members().map(|machine| machine.order(Order::Flush))).await?;
    }
    Ok(())
}

impl Run<'_> {
    /// Runs the `writers` under faults, lets them finish, and reads the final state.
    async fn direct(
        &mut self,
        args: &Args,
        workload: &Workload<'_>,
        writers: impl Future,
        random: fastrand::Rng,
    ) -> anyhow::Result<()> {
        workload::until_watching(self.history, self.sites).await?;

        let mut writers = std::pin::pin!(writers);
        let faults_outcome = tokio::select! {
            outcome = self.apply_faults(args, random) => outcome,
            _ = &mut writers => Ok(()),
        };
        workload.is_ending.store(true, Relaxed);
        faults_outcome?;

        timeout(WAIT_MAX, writers)
            .await
            .context("some writes never succeed")?;
        self.record_final_state().await;
        self.inspect_machines().await
    }

    /// Applies faults until the time is up, and lets the cluster recover after each.
    async fn apply_faults(&mut self, args: &Args, mut random: fastrand::Rng) -> anyhow::Result<()> {
        let end = Instant::now() + Duration::from_secs(args.seconds);
        let uses_all_faults = args.faults.is_empty();
        let kinds = if uses_all_faults {
            Fault::value_variants()
        } else {
            &args.faults
        };

        // Faults are drawn like cards, so each kind has its turn before any comes again.
        let mut deck = Vec::new();
        while Instant::now() < end {
            if deck.is_empty() {
                deck = kinds.to_vec();
                random.shuffle(&mut deck);
            }
            let fault = deck.swap_remove(0);
            let site = &self.sites[random.usize(..self.sites.len())];
            sleep(Duration::from_millis(random.u64(200..1500))).await;
            if !fault.applies(site, self.sites) {
                continue;
            }

            let mut faults = vec![fault];
            if let Some(companion) = random.choice(fault.companions())
                && random.bool()
                && uses_all_faults
            {
                faults.push(*companion);
            }
            self.apply_together(&faults, site, &mut random).await?;

            // What the machines report takes precedence over a failure to recover.
            let recovered = until_recovered(site).await;
            self.inspect_machines().await?;
            recovered?;
        }
        Ok(())
    }

    /// Applies `faults` to `site` at the same time. Each runs to its end, even if another fails.
    async fn apply_together(
        &mut self,
        faults: &[Fault],
        site: &Site,
        random: &mut fastrand::Rng,
    ) -> anyhow::Result<()> {
        let mut applying = Vec::new();
        for &fault in faults {
            *self.applied.entry(format!("{fault:?}")).or_default() += 1;
            let nemesis = Nemesis {
                site,
                sites: self.sites,
                history: self.history,
                allowances: &self.allowances,
                random: random.fork(),
            };
            applying.push(nemesis.apply(fault));
        }
        join_all(applying).await.into_iter().collect()
    }

    /// Fails if a node has ended, or has set its files aside, and no fault allowed that.
    async fn inspect_machines(&mut self) -> anyhow::Result<()> {
        for machine in self.sites.iter().flat_map(|site| &site.machines) {
            let host = &machine.host;
            let status = machine.order(Order::Look).await?;

            let may_exit = self.allowances.may_exit.get_mut().remove(&machine.id);
            ensure!(
                status.exits.is_empty() || may_exit,
                "{host} ended by itself, with {:?}",
                status.exits
            );
            if status.set_aside > 0 {
                let was_damaged = self.allowances.may_set_aside.get_mut().remove(&machine.id);
                ensure!(
                    was_damaged,
                    "{host} set aside files that nobody had damaged"
                );
                self.rebuilds += status.set_aside;
            }
            machine.order(Order::Tidy).await?;
        }
        Ok(())
    }

    /// Repeats the final reads until they show what they should, or have stopped changing. Only the
    /// last round of them goes into the history.
    async fn record_final_state(&self) {
        let started = Instant::now();
        let mut changed_at = Instant::now();
        let mut previous_violations = Vec::new();
        loop {
            let reads = self.sites.iter().map(|site| self.read_final_state(site));
            let final_reads = join_all(reads).await.concat();
            let whole_history = [&self.history.records()[..], &final_reads].concat();
            let violations = check::convergence(&whole_history);
            if violations != previous_violations {
                changed_at = Instant::now();
            }

            let is_stalled = changed_at.elapsed() > STALL_TIME_MAX;
            if violations.is_empty() || is_stalled || started.elapsed() > WAIT_MAX {
                self.history.records().extend(final_reads);
                return;
            }
            previous_violations = violations;
            sleep(Duration::from_millis(500)).await;
        }
    }

    /// Makes the final reads at one site, without adding them to the history.
    async fn read_final_state(&self, site: &Site) -> Vec<Record> {
        let client = &site.handles.client;
        let history = self.history;
        let mut records = Vec::new();

        for stream in [COUNT, QUIET, TOTAL, SITES] {
            let call = Call::Totals {
                stream: stream.into(),
            };
            let reply = read_totals(client, stream);
            records.push(history.observe(site.number, call, reply).await);
        }

        let reply = read_stored_keys(client);
        records.push(history.observe(site.number, Call::StoredKeys, reply).await);
        let reply = read_backlog(client);
        records.push(history.observe(site.number, Call::Backlog, reply).await);
        let reply = workload::read_corrections(client);
        records.push(history.observe(site.number, Call::Corrections, reply).await);
        let reply = workload::read_stock(client);
        records.push(history.observe(site.number, Call::Stock, reply).await);

        for stream in STREAMS {
            let call = Call::Digests {
                stream: stream.into(),
            };
            let reply = read_digests(site, stream);
            records.push(history.observe(site.number, call, reply).await);
        }
        records
    }

    /// The line of JSON that sums up the run.
    fn summary(
        &self,
        args: &Args,
        records: &[Record],
        violations: &[Violation],
    ) -> serde_json::Value {
        let replies = || records.iter().map(|record| &record.reply);
        let failed = replies().filter(|reply| reply.is_failure());
        let unknown = replies().filter(|reply| matches!(reply, Reply::Unknown(_)));
        serde_json::json!({
            "layout": format!("{:?}", args.layout),
            "seed": args.seed,
            "seconds": self.history.now() / 1_000_000,
            "calls": records.len(),
            "failed": failed.count(),
            "unknown": unknown.count(),
            "faults": self.applied,
            "rebuilds": self.rebuilds,
            "violations": violations.len(),
        })
    }
}

/// Waits until `site` has settled after a fault, and until it takes a write.
async fn until_recovered(site: &Site) -> anyhow::Result<()> {
    let settled = site.until_settled().await;
    let client = &site.handles.client;
    let write = async || Ok(client.publish(random_write("churn.x", 1)).await?);
    let written = eventually("writes go on", write).await;

    settled?;
    written?;
    Ok(())
}

async fn read_totals(client: &Client, stream: &str) -> Result<Reply, Error> {
    let values = client.counters().in_stream(stream).load_many([">"]).await?;
    Ok(totals(values))
}

/// Reads every revision of every key, as the messages of the bucket's stream.
async fn read_stored_keys(client: &Client) -> Result<Reply, Error> {
    let mut entries = Vec::new();
    for message in client.list_messages(KEYS, "", 1, usize::MAX).await? {
        let key = message.subject.rsplit('.').next().unwrap_or_default();
        entries.push(Entry {
            seq: message.seq,
            subject: key.to_owned(),
            value: String::from_utf8_lossy(&message.body).into_owned(),
        });
    }
    Ok(Reply::Entries(entries))
}

async fn read_backlog(client: &Client) -> Result<Reply, Error> {
    let state = client.stream_info(JOBS).await?.state.unwrap_or_default();
    Ok(Reply::Number(state.messages as i64))
}

/// Asks each member of `site` for the digest of its replica of `stream`.
async fn read_digests(site: &Site, stream: &str) -> Result<Reply, Error> {
    let members = site.members();
    let calls = members
        .iter()
        .map(|machine| machine.handles.client.digest_replica(stream));

    let mut digests = Vec::new();
    for replica in join_all(calls).await {
        let replica = replica?;
        digests.push(format!("{} {:?}", replica.applied_index, replica.digest));
    }
    Ok(Reply::Digests(digests))
}
