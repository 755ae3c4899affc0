//! The faults, and how each is applied.
//!
//! A fault is applied, held for a while, and undone. Some also check what the cluster promises
//! during that fault, such as that a node with a full disk still serves reads, and fail if it does
//! not hold.

use std::{cell::RefCell, collections::BTreeSet, time::Duration};

use anyhow::{Context, bail, ensure};
use futures_util::future::{join_all, try_join_all};
use tallystream_client::{Purge, Reason};
use tokio::time::sleep;

use crate::{
    history::{COUNT, History},
    orders::{Order, PEER_PORT},
    sites::{Machine, Site, eventually},
    workload::{BULK, random_write},
};

/// How long a fault is held.
const HOLD_MILLIS: std::ops::Range<u64> = 300..4000;
/// How far a clock may jump, in either direction.
const CLOCK_JUMP_SECONDS_MAX: i64 = 3600;
/// The free space that `Overflow` leaves on the disk, for the node's own data to fill.
const ROOM_LEFT_BYTES: u64 = 32 << 20;

/// The kinds of fault. The comments on the variants are the text of `--help`, and
/// `docs/internals/testing.md` describes them all.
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
    /// Whether this fault is possible at `site`.
    pub fn applies(self, site: &Site, sites: &[Site]) -> bool {
        match self {
            Self::CutLink => sites.len() > 1,
            Self::Members => site.spare().is_some(),
            _ => true,
        }
    }

    /// The faults of which one may be applied at the same time as this one.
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

/// What nodes may do because of a fault, and would otherwise fail the run. Each set has node ids.
#[derive(Default)]
pub struct Allowances {
    /// These nodes may end by themselves.
    pub may_exit: RefCell<BTreeSet<u64>>,
    /// These nodes may set their files aside as damaged.
    pub may_set_aside: RefCell<BTreeSet<u64>>,
}

/// Applies one fault to one site.
pub struct Nemesis<'a> {
    pub site: &'a Site,
    /// All sites, including `site`.
    pub sites: &'a [Site],
    pub history: &'a History,
    pub allowances: &'a Allowances,
    pub random: fastrand::Rng,
}

/// Gives the same order to all of `machines` at once.
async fn order_all(machines: &[&Machine], order: Order) -> anyhow::Result<()> {
    try_join_all(machines.iter().map(|machine| machine.order(order.clone()))).await?;
    Ok(())
}

/// Starts the nodes of `machines`, unless they run.
async fn start_all(machines: &[&Machine]) -> anyhow::Result<()> {
    let starts = machines
        .iter()
        .map(|machine| machine.order(machine.start_order()));
    try_join_all(starts).await?;
    Ok(())
}

/// Makes `machines` drop the packets that come `from` others. See [`Order::Block`].
async fn block(machines: &[&Machine], from: &[&Machine], only_calls: bool) -> anyhow::Result<()> {
    let hosts = from.iter().map(|machine| machine.host.clone()).collect();
    order_all(machines, Order::Block { hosts, only_calls }).await
}

async fn unblock(machines: &[&Machine]) -> anyhow::Result<()> {
    block(machines, &[], false).await
}

/// Waits until a node has ended by itself, and returns its exit code.
async fn until_exited(machine: &Machine) -> anyhow::Result<Option<i32>> {
    let exit_code = async || {
        let mut status = machine.order(Order::Look).await?;
        status.exits.pop().context("it runs on")
    };
    eventually(&format!("{} has stopped", machine.host), exit_code).await
}

/// Waits until a node has ended two more passes of its scrub.
///
/// The first of them may have been under way before the damage. Damage that a whole pass does not
/// find has hit nothing that is in use.
async fn until_scrubbed(machine: &Machine) -> anyhow::Result<()> {
    let what = format!("{} has checked its data", machine.host);
    // Passes are counted from the lowest count seen, because a restart of the node resets it.
    let mut baseline = u64::MAX;
    // A scrub rests nine tenths of the time, so on a busy machine each pass needs its own wait.
    for passes in [1, 2] {
        let has_scrubbed = async || {
            let scrubs = machine.scrubs().await?;
            baseline = baseline.min(scrubs);
            let ended = scrubs - baseline;
            ensure!(ended >= passes, "it has ended {ended} of 2 passes");
            Ok(())
        };
        eventually(&what, has_scrubbed).await?;
    }
    Ok(())
}

impl<'a> Nemesis<'a> {
    /// Chooses the victims, applies `fault` to them, and returns once it has been undone.
    pub async fn apply(mut self, fault: Fault) -> anyhow::Result<()> {
        let members = self.shuffled_members().await;
        let count = self.victim_count(fault, members.len());
        let (victims, others) = members.split_at(count);
        self.note(&format!("{fault:?}"), victims);

        match fault {
            Fault::Kill => self.restart(victims, Order::Kill).await,
            Fault::PowerCut | Fault::Blackout => self.restart(victims, Order::CutPower).await,
            Fault::Wipe => self.restart(victims, Order::Wipe).await,
            Fault::Pause => self.for_a_while(victims, Order::Pause, Order::Resume).await,
            Fault::ClockJump => self.jump_clocks(victims).await,
            Fault::Split => self.separate(victims, others).await,
            // The first of the others is the bridge, which still reaches everybody.
            Fault::Bridge => self.separate(victims, &others[1..]).await,
            Fault::CutLink => self.separate(victims, &self.members_of_other_sites()).await,
            Fault::OneWay => self.block_one_way(victims, others).await,
            Fault::FullDisk => self.fill_disk(victims[0], 0).await,
            Fault::Overflow => self.fill_disk(victims[0], ROOM_LEFT_BYTES).await,
            Fault::BrokenDisk => self.break_disk(victims[0]).await,
            Fault::Damage => self.damage(victims).await,
            Fault::Members => self.replace(victims[0]).await,
        }
    }

    /// The site's members in a random order. Half of the time, the leader of `COUNT` comes first.
    async fn shuffled_members(&mut self) -> Vec<&'a Machine> {
        let mut members = self.site.members();
        self.random.shuffle(&mut members);
        if self.random.bool() {
            let info = self.site.handles.client.stream_info(COUNT).await;
            let leader = info.map_or(0, |info| info.leader);
            members.sort_by_key(|machine| machine.id != leader);
        }
        members
    }

    /// How many of a site's `members` the fault hits.
    fn victim_count(&mut self, fault: Fault, members: usize) -> usize {
        let largest_minority = (members - 1) / 2;
        match fault {
            // A third of the time, these may hit a majority.
            Fault::Kill | Fault::Pause | Fault::PowerCut | Fault::ClockJump
                if self.random.u8(..3) == 0 =>
            {
                self.random.usize(1..=members)
            }
            Fault::Blackout | Fault::CutLink => members,
            Fault::Bridge => members / 2,
            Fault::FullDisk | Fault::Overflow | Fault::BrokenDisk | Fault::Members => 1,
            _ => self.random.usize(1..=largest_minority),
        }
    }

    fn members_of_other_sites(&self) -> Vec<&'a Machine> {
        self.sites
            .iter()
            .filter(|other| other.number != self.site.number)
            .flat_map(Site::members)
            .collect()
    }

    /// Leaves the fault in place for a random time.
    async fn hold(&mut self) {
        sleep(Duration::from_millis(self.random.u64(HOLD_MILLIS))).await;
    }

    /// Writes into the history what is done to `machines`.
    fn note(&self, what: &str, machines: &[&Machine]) {
        let hosts: Vec<_> = machines
            .iter()
            .map(|machine| machine.host.as_str())
            .collect();
        let text = format!("{what}: {}", hosts.join(" "));
        self.history.note(self.site.number, text);
    }

    /// Gives the order `begin`, holds the fault, and undoes it with the order `end`.
    async fn for_a_while(
        &mut self,
        machines: &[&Machine],
        begin: Order,
        end: Order,
    ) -> anyhow::Result<()> {
        order_all(machines, begin).await?;
        self.hold().await;
        order_all(machines, end).await
    }

    /// Stops the nodes with the order `stop`, and starts them again after a while.
    async fn restart(&mut self, machines: &[&Machine], stop: Order) -> anyhow::Result<()> {
        order_all(machines, stop).await?;
        self.hold().await;
        start_all(machines).await
    }

    async fn jump_clocks(&mut self, machines: &[&Machine]) -> anyhow::Result<()> {
        let seconds = self
            .random
            .i64(-CLOCK_JUMP_SECONDS_MAX..=CLOCK_JUMP_SECONDS_MAX);
        // Halving it a random number of times makes small jumps common too.
        let seconds = seconds >> self.random.u8(..10);
        self.for_a_while(machines, Order::Clock(seconds), Order::Clock(0))
            .await
    }

    /// Drops all packets between two groups of machines for a while.
    async fn separate(&mut self, one: &[&Machine], other: &[&Machine]) -> anyhow::Result<()> {
        tokio::try_join!(block(one, other, false), block(other, one, false))?;
        self.hold().await;
        unblock(&[one, other].concat()).await
    }

    /// Drops packets between two groups of machines for a while, in one direction only.
    async fn block_one_way(&mut self, one: &[&Machine], other: &[&Machine]) -> anyhow::Result<()> {
        let (receivers, senders) = if self.random.bool() {
            (one, other)
        } else {
            (other, one)
        };
        let only_calls = self.random.bool();
        block(receivers, senders, only_calls).await?;
        self.hold().await;
        unblock(receivers).await
    }

    /// Breaks a node's disk, and checks that the node then ends with the exit code 1.
    async fn break_disk(&mut self, machine: &Machine) -> anyhow::Result<()> {
        self.allowances.may_exit.borrow_mut().insert(machine.id);
        machine.order(Order::BreakDisk).await?;
        let code = until_exited(machine).await?;
        ensure!(
            code == Some(1),
            "with its disk broken, {} ended with {code:?}",
            machine.host
        );
        self.restart(&[machine], Order::CutPower).await
    }

    /// Fills a node's disk except for `leave` bytes, and the rest with messages. Then it checks
    /// that writes are refused, while the node still serves reads and purges.
    async fn fill_disk(&mut self, machine: &Machine, leave: u64) -> anyhow::Result<()> {
        let site_client = &self.site.handles.client;
        let node_client = &machine.handles.client;

        // The node may have given up its reserve of space during an earlier fault. It needs a
        // moment to take that again, or it would have no room even for the purge.
        sleep(Duration::from_secs(1)).await;
        machine.order(Order::Fill { leave }).await?;

        let is_refused = async || {
            let writes = (0..16).map(|_| site_client.publish(random_write("bulk.x", 60_000)));
            let mut errors = join_all(writes).await.into_iter().filter_map(Result::err);
            errors
                .find(|error| error.reason() == Reason::DiskFull)
                .context("writes go on")
        };
        eventually("a full disk refuses writes", is_refused).await?;
        self.hold().await;

        let read = async || Ok(node_client.counters().load_many(["quiet.>"]).await?);
        eventually("a full node serves reads", read).await?;
        let purge = async || Ok(node_client.purge_stream(BULK, Purge::default()).await?);
        eventually("a full node takes a purge", purge).await?;
        if leave > 0 {
            let write = async || Ok(site_client.publish(random_write("bulk.x", 1)).await?);
            eventually("the purge has made room", write).await?;
        }

        machine.order(Order::Unfill).await?;
        Ok(())
    }

    /// Damages a file of each node, half of the time while the node runs, and waits until each has
    /// had the chance to notice.
    async fn damage(&mut self, machines: &[&Machine]) -> anyhow::Result<()> {
        for machine in machines {
            self.allowances
                .may_set_aside
                .borrow_mut()
                .insert(machine.id);
            if self.random.bool() {
                machine.order(Order::Kill).await?;
            }
            let seed = self.random.u64(..);
            let status = machine.order(Order::Damage { seed }).await?;
            self.note(&status.note, &[machine]);
        }

        start_all(machines).await?;
        for machine in machines {
            until_scrubbed(machine).await?;
        }
        Ok(())
    }

    /// Adds the spare machine to the cluster and removes `leaver`, which becomes the spare.
    async fn replace(&mut self, leaver: &Machine) -> anyhow::Result<()> {
        let site = self.site;
        let client = &site.handles.client;
        let Some(spare) = site.spare() else {
            bail!("there is no spare")
        };

        spare.order(Order::Wipe).await?;
        start_all(&[spare]).await?;
        let address = format!("{}:{PEER_PORT}", spare.host);
        let add = async || Ok(client.add_node(spare.id, &address).await?);
        eventually("the spare is added", add).await?;
        site.member_ids().push(spare.id);

        self.allowances.may_exit.borrow_mut().insert(leaver.id);
        // If the node is not found, an earlier attempt has removed it.
        let remove = async || match client.remove_node(leaver.id).await {
            Err(error) if error.reason() != Reason::NodeNotFound => Err(error.into()),
            _ => Ok(()),
        };
        eventually("a node is removed", remove).await?;
        site.member_ids().retain(|id| *id != leaver.id);
        until_exited(leaver).await?;
        Ok(())
    }
}
