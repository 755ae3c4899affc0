//! One run: set up, apply faults under the workload, heal, look at what is left, and check.

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use clap::ValueEnum;
use futures_util::future::{join_all, try_join_all};
use tokio::time::{sleep, timeout};

use crate::{
    check::{self, Violation},
    faults::{Excuses, Fault, Nemesis},
    history::{COUNT, Call, Entry, History, JOBS, KEYS, QUIET, Record, Reply, SITES, TOTAL},
    orders::Order,
    sites::{Layout, PATIENCE, Site, eventually},
    workload::{self, STREAMS, Workload, noise, number},
};

const FLAGS: [&str; 2] = ["--insecure", "--scrub-interval=500ms"];
/// The seed chooses one. Small sizes make checkpoints, compaction and snapshots common.
const SIZES: [[&str; 2]; 3] = [
    ["--log-retain=16MiB", "--write-buffer=16MiB"],
    ["--log-retain=256KiB", "--write-buffer=256KiB"],
    ["--log-retain=1MiB", "--write-buffer=2MiB"],
];
/// A cluster that has not converged, and has not changed for this long, is not going to.
const STILLNESS: Duration = Duration::from_secs(15);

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

struct Run<'a> {
    sites: &'a [Site],
    history: &'a History,
    excuses: Excuses,
    applied: BTreeMap<String, usize>,
    rebuilds: usize,
}

pub async fn run(args: Args) -> anyhow::Result<Vec<Violation>> {
    let mut random = fastrand::Rng::with_seed(args.seed);
    let sites = &args
        .layout
        .sites(&[FLAGS, SIZES[args.seed as usize % SIZES.len()]].concat())?[..];
    for machine in sites.iter().flat_map(Site::members) {
        eventually("the agents are up", async || {
            machine.order(machine.start()).await
        })
        .await?;
    }
    for site in sites {
        eventually("the streams are made", async || {
            workload::set_up(site, sites).await
        })
        .await?;
    }
    // Nodes that skip their syncs would lose the streams too, and leave the checker no history to judge.
    if std::env::var("TALLY_SABOTAGE").is_ok_and(|chosen| !chosen.is_empty()) {
        try_join_all(
            sites
                .iter()
                .flat_map(Site::members)
                .map(|machine| machine.order(Order::Flush)),
        )
        .await?;
    }
    let history = &History::new();
    let (work, mut run) = (
        Workload::new(history),
        Run {
            sites,
            history,
            excuses: Excuses::default(),
            applied: BTreeMap::new(),
            rebuilds: 0,
        },
    );
    let reading = join_all(sites.iter().map(|site| work.read(site, random.fork())));
    let writing = join_all(sites.iter().map(|site| work.write(site, random.fork())));
    let directing = async {
        workload::until_watching(history, sites).await?;
        let mut writing = std::pin::pin!(writing);
        let faulted = tokio::select! {
            faulted = run.apply_faults(&args, random) => faulted,
            _ = &mut writing => Ok(()),
        };
        work.is_ending.store(true, Relaxed);
        faulted?;
        timeout(PATIENCE, writing)
            .await
            .context("some writes never succeed")?;
        run.converge().await;
        run.inspect().await
    };
    let directing = async { (directing.await, work.is_over.store(true, Relaxed)).0 };
    let (directed, _) = tokio::join!(directing, reading);
    history.write(&args.history)?;

    let records = history.records();
    let mut violations = Vec::from_iter(
        directed
            .err()
            .map(|error| Violation::new("broken promise", format!("{error:#}"))),
    );
    // A run that was cut short has not looked at what is left.
    violations.extend(if violations.is_empty() {
        check::all(&records)
    } else {
        check::safety(&records)
    });
    let count = |is_counted: fn(&Reply) -> bool| {
        records
            .iter()
            .filter(|record| is_counted(&record.reply))
            .count()
    };
    let summary = serde_json::json!({
        "layout": format!("{:?}", args.layout), "seed": args.seed, "seconds": history.now() / 1_000_000,
        "calls": records.len(), "failed": count(Reply::is_failure), "unknown": count(|it| matches!(it, Reply::Unknown(_))),
        "faults": run.applied, "rebuilds": run.rebuilds, "violations": violations.len(),
    });
    println!("{summary}");
    Ok(violations)
}

impl Run<'_> {
    async fn apply_faults(&mut self, args: &Args, mut random: fastrand::Rng) -> anyhow::Result<()> {
        let (end, mut deck) = (
            Instant::now() + Duration::from_secs(args.seconds),
            Vec::new(),
        );
        while Instant::now() < end {
            if deck.is_empty() {
                deck = if args.faults.is_empty() {
                    Fault::value_variants()
                } else {
                    &args.faults
                }
                .to_vec();
                random.shuffle(&mut deck);
            }
            let (fault, site) = (
                deck.swap_remove(0),
                &self.sites[random.usize(..self.sites.len())],
            );
            sleep(Duration::from_millis(random.u64(200..1500))).await;
            if !fault.applies(site, self.sites) {
                continue;
            }
            let companion = random
                .choice(fault.companions())
                .filter(|_| random.bool() && args.faults.is_empty());
            let faults = [fault].into_iter().chain(companion.copied());
            faults
                .clone()
                .for_each(|fault| *self.applied.entry(format!("{fault:?}")).or_default() += 1);
            let (sites, history, excuses) = (self.sites, self.history, &self.excuses);
            let applied = faults.map(|fault| {
                Nemesis {
                    site,
                    sites,
                    history,
                    excuses,
                    random: random.fork(),
                }
                .apply(fault)
            });
            join_all(applied)
                .await
                .into_iter()
                .collect::<anyhow::Result<()>>()?;
            let write = async || Ok(site.access.client.publish(noise("churn.x", 1)).await?);
            let recovered = async {
                site.at_rest()
                    .await
                    .and(eventually("writes go on", write).await)
            }
            .await;
            self.inspect().await.and(recovered)?;
        }
        Ok(())
    }

    /// Fails if a node has ended, or has given up its data, with no cause.
    async fn inspect(&mut self) -> anyhow::Result<()> {
        for machine in self.sites.iter().flat_map(|site| &site.machines) {
            let (status, host) = (machine.order(Order::Look).await?, &machine.host);
            let may_exit = self.excuses.may_exit.get_mut().remove(&machine.id);
            ensure!(
                status.exits.is_empty() || may_exit,
                "{host} ended by itself, with {:?}",
                status.exits
            );
            if status.set_aside > 0 {
                let was_damaged = self.excuses.may_set_aside.get_mut().remove(&machine.id);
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

    /// Adds the last calls to the history, once they show what they should or have stopped changing.
    async fn converge(&self) {
        let (started, mut changed, mut before) = (Instant::now(), Instant::now(), Vec::new());
        loop {
            let last = join_all(self.sites.iter().map(|site| self.look(site)))
                .await
                .concat();
            let flaws = check::convergence(&[&self.history.records()[..], &last].concat());
            if flaws != before {
                (changed, before) = (Instant::now(), flaws);
            }
            if before.is_empty() || changed.elapsed() > STILLNESS || started.elapsed() > PATIENCE {
                return self.history.records().extend(last);
            }
            sleep(Duration::from_millis(500)).await;
        }
    }

    async fn look(&self, site: &Site) -> Vec<Record> {
        let (client, history, mut last) = (&site.access.client, self.history, Vec::new());
        for stream in [COUNT, QUIET, TOTAL, SITES] {
            let totals = async {
                let values = client.counters().in_stream(stream).load_many([">"]).await?;
                Ok(Reply::Totals(
                    values
                        .into_iter()
                        .map(|(subject, value)| (subject, number(value)))
                        .collect(),
                ))
            };
            last.push(
                history
                    .observe(
                        site.number,
                        Call::Totals {
                            stream: stream.into(),
                        },
                        totals,
                    )
                    .await,
            );
        }
        let stored = async {
            let entry = |it: tallystream_client::Message| Entry {
                seq: it.seq,
                subject: it.subject.rsplit('.').next().unwrap_or_default().to_owned(),
                value: String::from_utf8_lossy(&it.body).into_owned(),
            };
            Ok(Reply::Entries(
                client
                    .list_messages(KEYS, "", 1, usize::MAX)
                    .await?
                    .into_iter()
                    .map(entry)
                    .collect(),
            ))
        };
        last.push(history.observe(site.number, Call::StoredKeys, stored).await);
        let backlog = async {
            Ok(Reply::Number(
                client
                    .stream_info(JOBS)
                    .await?
                    .state
                    .unwrap_or_default()
                    .messages as i64,
            ))
        };
        last.push(history.observe(site.number, Call::Backlog, backlog).await);
        for stream in STREAMS {
            let digests = async {
                let members = site.members();
                let digests = join_all(
                    members
                        .iter()
                        .map(|it| it.access.client.digest_replica(stream)),
                )
                .await;
                let shown = digests
                    .into_iter()
                    .map(|digest| digest.map(|it| format!("{} {:?}", it.applied_index, it.digest)));
                shown.collect::<Result<_, _>>().map(Reply::Digests)
            };
            last.push(
                history
                    .observe(
                        site.number,
                        Call::Digests {
                            stream: stream.into(),
                        },
                        digests,
                    )
                    .await,
            );
        }
        last
    }
}
