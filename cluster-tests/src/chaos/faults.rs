//! The faults. Each is applied, held, and undone; it fails if the cluster breaks a promise that is made for it.

use std::{cell::RefCell, collections::BTreeSet, time::Duration};

use anyhow::{Context, bail, ensure};
use futures_util::future::{join_all, try_join_all};
use tallystream_client::{Purge, Reason};
use tokio::time::sleep;

use crate::{
    history::{COUNT, History},
    orders::{Order, PEER_PORT},
    sites::{Machine, Site, eventually},
    workload::{BULK, noise},
};

const HOLD_MILLIS: std::ops::Range<u64> = 300..4000;
const CLOCK_JUMP_SECONDS_MAX: i64 = 3600;
/// What a node's own data has to fill.
const ROOM_LEFT_BYTES: u64 = 32 << 20;

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Fault {
    /// `kill -9` of any number of nodes
    Kill,
    Pause,
    /// Of any number of nodes
    PowerCut,
    /// A power cut of all nodes
    Blackout,
    /// A majority and a minority
    Split,
    /// Two halves, and one node that reaches both
    Bridge,
    OneWay,
    CutLink,
    ClockJump,
    /// Another program takes all of a disk
    FullDisk,
    /// A stream takes all of a disk, and is purged
    Overflow,
    /// Every write and sync fails
    BrokenDisk,
    /// Of a minority
    Wipe,
    /// To the files of a minority, running or not
    Damage,
    /// The spare is added, and another node removed
    Members,
}

impl Fault {
    pub fn applies(self, site: &Site, sites: &[Site]) -> bool {
        (self != Self::CutLink || sites.len() > 1)
            && (self != Self::Members || site.spare().is_some())
    }

    /// The faults of which one can be applied at the same time.
    pub fn companions(self) -> &'static [Self] {
        use Fault::*;
        match self {
            Split | Bridge | OneWay | CutLink => &[Kill, PowerCut, Pause, ClockJump],
            Kill | Pause | PowerCut | Blackout => &[Split, Bridge, OneWay, ClockJump],
            ClockJump | Wipe | Damage | Members => &[Kill, PowerCut, Pause, Split, Bridge, OneWay],
            FullDisk | Overflow | BrokenDisk => &[],
        }
    }
}

/// What the machines are allowed to do, because of what was done to them.
#[derive(Default)]
pub struct Excuses {
    pub may_exit: RefCell<BTreeSet<u64>>,
    pub may_set_aside: RefCell<BTreeSet<u64>>,
}

pub struct Nemesis<'a> {
    pub site: &'a Site,
    pub sites: &'a [Site],
    pub history: &'a History,
    pub excuses: &'a Excuses,
    pub random: fastrand::Rng,
}

async fn tell(machines: &[&Machine], order: Order) -> anyhow::Result<()> {
    try_join_all(machines.iter().map(|machine| machine.order(order.clone())))
        .await
        .map(drop)
}

async fn block(machines: &[&Machine], from: &[&Machine], only_calls: bool) -> anyhow::Result<()> {
    tell(
        machines,
        Order::Block {
            hosts: from.iter().map(|machine| machine.host.clone()).collect(),
            only_calls,
        },
    )
    .await
}

async fn until_exited(machine: &Machine) -> anyhow::Result<Option<i32>> {
    let exit = async || {
        machine
            .order(Order::Look)
            .await?
            .exits
            .pop()
            .context("it runs on")
    };
    eventually(&format!("{} has stopped", machine.host), exit).await
}

impl<'a> Nemesis<'a> {
    /// The members in a random order, but half of the time with the leader of the counters first.
    async fn victims(&mut self) -> Vec<&'a Machine> {
        let mut members = self.site.members();
        self.random.shuffle(&mut members);
        if self.random.bool() {
            let leader = self
                .site
                .access
                .client
                .stream_info(COUNT)
                .await
                .map_or(0, |info| info.leader);
            members.sort_by_key(|machine| machine.id != leader);
        }
        members
    }

    async fn hold(&mut self) {
        sleep(Duration::from_millis(self.random.u64(HOLD_MILLIS))).await;
    }

    fn note(&self, what: impl std::fmt::Debug, machines: &[&Machine]) {
        let hosts: Vec<_> = machines
            .iter()
            .map(|machine| machine.host.as_str())
            .collect();
        self.history
            .note(self.site.number, format!("{what:?}: {}", hosts.join(" ")));
    }

    async fn start(&self, machines: &[&Machine]) -> anyhow::Result<()> {
        try_join_all(
            machines
                .iter()
                .map(|machine| machine.order(machine.start())),
        )
        .await
        .map(drop)
    }

    pub async fn apply(mut self, fault: Fault) -> anyhow::Result<()> {
        let all = self.victims().await;
        let count = match fault {
            Fault::Kill | Fault::Pause | Fault::PowerCut | Fault::ClockJump
                if self.random.u8(..3) == 0 =>
            {
                self.random.usize(1..=all.len())
            }
            Fault::Blackout | Fault::CutLink => all.len(),
            Fault::Bridge => all.len() / 2,
            Fault::FullDisk | Fault::Overflow | Fault::BrokenDisk | Fault::Members => 1,
            _ => self.random.usize(1..=(all.len() - 1) / 2),
        };
        let (some, rest) = all.split_at(count);
        self.note(fault, some);
        match fault {
            Fault::Kill => self.restart(some, Order::Kill).await,
            Fault::PowerCut | Fault::Blackout => self.restart(some, Order::CutPower).await,
            Fault::Wipe => self.restart(some, Order::Wipe).await,
            Fault::Pause => self.for_a_while(some, Order::Pause, Order::Resume).await,
            Fault::ClockJump => {
                let jump = self
                    .random
                    .i64(-CLOCK_JUMP_SECONDS_MAX..=CLOCK_JUMP_SECONDS_MAX)
                    >> self.random.u8(..10);
                self.for_a_while(some, Order::Clock(jump), Order::Clock(0))
                    .await
            }
            Fault::Split => self.separate(some, rest).await,
            Fault::Bridge => self.separate(some, &rest[1..]).await,
            Fault::CutLink => {
                let others = self
                    .sites
                    .iter()
                    .filter(|other| other.number != self.site.number);
                self.separate(some, &others.flat_map(Site::members).collect::<Vec<_>>())
                    .await
            }
            Fault::OneWay => {
                let (deaf, unheard) = if self.random.bool() {
                    (some, rest)
                } else {
                    (rest, some)
                };
                block(deaf, unheard, self.random.bool()).await?;
                self.hold().await;
                block(deaf, &[], false).await
            }
            Fault::FullDisk => self.fill(some[0], 0).await,
            Fault::Overflow => self.fill(some[0], ROOM_LEFT_BYTES).await,
            Fault::BrokenDisk => self.break_disk(some[0]).await,
            Fault::Damage => self.damage(some).await,
            Fault::Members => self.replace(some[0]).await,
        }
    }

    async fn for_a_while(
        &mut self,
        machines: &[&Machine],
        begin: Order,
        end: Order,
    ) -> anyhow::Result<()> {
        tell(machines, begin).await?;
        self.hold().await;
        tell(machines, end).await
    }

    async fn restart(&mut self, machines: &[&Machine], stop: Order) -> anyhow::Result<()> {
        tell(machines, stop).await?;
        self.hold().await;
        self.start(machines).await
    }

    async fn separate(&mut self, one: &[&Machine], other: &[&Machine]) -> anyhow::Result<()> {
        tokio::try_join!(block(one, other, false), block(other, one, false))?;
        self.hold().await;
        block(&[one, other].concat(), &[], false).await
    }

    async fn break_disk(&mut self, machine: &Machine) -> anyhow::Result<()> {
        self.excuses.may_exit.borrow_mut().insert(machine.id);
        machine.order(Order::BreakDisk).await?;
        let code = until_exited(machine).await?;
        ensure!(
            code == Some(1),
            "with its disk broken, {} ended with {code:?}",
            machine.host
        );
        self.restart(&[machine], Order::CutPower).await
    }

    async fn fill(&mut self, machine: &Machine, leave: u64) -> anyhow::Result<()> {
        let (client, own) = (&self.site.access.client, &machine.access.client);
        // It may have given up its reserve to an earlier fault, and then could not even take the purge.
        sleep(Duration::from_secs(1)).await;
        machine.order(Order::Fill { leave }).await?;
        let is_refused = async || {
            let published =
                join_all((0..16).map(|_| client.publish(noise("bulk.x", 60_000)))).await;
            let mut errors = published.into_iter().filter_map(Result::err);
            errors
                .find(|error| error.reason() == Reason::DiskFull)
                .context("writes go on")
        };
        eventually("a full disk refuses writes", is_refused).await?;
        self.hold().await;
        eventually("a full node serves reads", async || {
            Ok(own.counters().load_many(["quiet.>"]).await?)
        })
        .await?;
        eventually("a full node takes a purge", async || {
            Ok(own.purge_stream(BULK, Purge::default()).await?)
        })
        .await?;
        if leave > 0 {
            eventually("the purge has made room", async || {
                Ok(client.publish(noise("bulk.x", 1)).await?)
            })
            .await?;
        }
        machine.order(Order::Unfill).await.map(drop)
    }

    async fn damage(&mut self, machines: &[&Machine]) -> anyhow::Result<()> {
        for machine in machines {
            self.excuses.may_set_aside.borrow_mut().insert(machine.id);
            if self.random.bool() {
                machine.order(Order::Kill).await?;
            }
            let done = machine
                .order(Order::Damage {
                    seed: self.random.u64(..),
                })
                .await?
                .note;
            self.note(format_args!("{done}"), &[machine]);
        }
        self.start(machines).await?;
        // The first pass may have been under way. Damage that a whole one does not find has hit nothing of use.
        for machine in machines {
            let mut least = u64::MAX;
            // A scrub rests nine tenths of the time, so on a busy machine each pass needs a wait of its own.
            for passes in [1, 2] {
                let has_scrubbed = async || {
                    let scrubs = machine.scrubs().await?;
                    least = least.min(scrubs);
                    ensure!(
                        scrubs >= least + passes,
                        "it has ended {} of 2 passes",
                        scrubs - least
                    );
                    Ok(())
                };
                eventually(
                    &format!("{} has checked its data", machine.host),
                    has_scrubbed,
                )
                .await?;
            }
        }
        Ok(())
    }

    async fn replace(&mut self, leaver: &Machine) -> anyhow::Result<()> {
        let (site, client) = (self.site, &self.site.access.client);
        let Some(spare) = site.spare() else {
            bail!("there is no spare")
        };
        spare.order(Order::Wipe).await?;
        self.start(&[spare]).await?;
        let address = format!("{}:{PEER_PORT}", spare.host);
        eventually("the spare is added", async || {
            Ok(client.add_node(spare.id, &address).await?)
        })
        .await?;
        site.member_ids().push(spare.id);
        self.excuses.may_exit.borrow_mut().insert(leaver.id);
        let remove = async || match client.remove_node(leaver.id).await {
            Err(error) if error.reason() != Reason::NodeNotFound => Err(error.into()),
            _ => Ok(()),
        };
        eventually("a node is removed", remove).await?;
        site.member_ids().retain(|id| *id != leaver.id);
        until_exited(leaver).await.map(drop)
    }
}
