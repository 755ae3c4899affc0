//! Stands in for a machine: it has a disk, a clock and a network of its own, and runs one node.
//!
//! The disk is ext4 on a loop device. Shutting that down without a flush loses exactly what a power cut would.

use std::{
    fs::{self, File},
    io::Write,
    net::ToSocketAddrs,
    path::{Path, PathBuf},
    process::{Child, Command},
    time::Duration,
};

use anyhow::{Context, ensure};
use rustix::{
    fs::{CWD, FallocateFlags, FileType, Mode},
    process::{Pid, Signal, kill_process},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
    time::timeout,
};

use crate::{
    damage,
    orders::{AGENT_PORT, Order, PEER_PORT, Status},
};

const DISK_BYTES: u64 = 512 << 20;
const IMAGE: &str = "/disk/image";
const MOUNT: &str = "/mnt";
const DATA: &str = "/mnt/data";
const FILLER: &str = "/mnt/filler";
const CLOCK: &str = "/tmp/clock";
const LOOP_MAJOR: u32 = 7;
const LOOP_DEVICES: u32 = 256;

#[derive(clap::Args)]
pub struct Args {
    /// Where the node's log goes
    log: PathBuf,
    /// End after this many seconds
    #[arg(long)]
    life: u64,
}

struct Agent {
    log: PathBuf,
    node: Option<Child>,
    exits: Vec<Option<i32>>,
}

pub async fn serve(Args { log, life }: Args) -> anyhow::Result<()> {
    // The kernel says which device is free, but does not make its file in a container.
    for minor in 0..LOOP_DEVICES {
        let device = rustix::fs::makedev(LOOP_MAJOR, minor);
        rustix::fs::mknodat(
            CWD,
            format!("/dev/loop{minor}"),
            FileType::BlockDevice,
            Mode::RWXU,
            device,
        )?;
    }
    format_disk()?;
    set_clock(0)?;
    let (listener, mut agent) = (
        TcpListener::bind(("0.0.0.0", AGENT_PORT)).await?,
        Agent {
            log,
            node: None,
            exits: Vec::new(),
        },
    );
    let obey = async {
        loop {
            let (mut socket, mut line) =
                (BufReader::new(listener.accept().await?.0), String::new());
            socket.read_line(&mut line).await?;
            let answer = agent
                .obey(serde_json::from_str(&line)?)
                .map_err(|error| format!("{error:#}"));
            // The caller may have given up.
            let _ = socket.write_all(&serde_json::to_vec(&answer)?).await;
        }
    };
    timeout(Duration::from_secs(life), obey)
        .await
        .unwrap_or(Ok(()))
}

fn run(program: &str, arguments: &[&str]) -> anyhow::Result<()> {
    let ran = Command::new(program)
        .args(arguments)
        .output()
        .with_context(|| format!("cannot run {program}"))?;
    ensure!(
        ran.status.success(),
        "{program} failed: {}",
        String::from_utf8_lossy(&ran.stderr)
    );
    Ok(())
}

fn mount() -> anyhow::Result<()> {
    run("mount", &["-t", "ext4", "-o", "loop", IMAGE, MOUNT])
}

fn format_disk() -> anyhow::Result<()> {
    // A new file, since a loop device may still have the old one.
    let _ = fs::remove_file(IMAGE);
    File::create(IMAGE)?.set_len(DISK_BYTES)?;
    run("mkfs.ext4", &["-q", "-F", "-m", "0", "-b", "4096", IMAGE])?;
    mount()
}

fn break_disk() -> anyhow::Result<()> {
    // After a mount has failed, the folder belongs to a file system that is not ours.
    ensure!(
        rustix::fs::major(rustix::fs::stat(MOUNT)?.st_dev) == LOOP_MAJOR,
        "the disk is not mounted"
    );
    run("xfs_io", &["-x", "-c", "shutdown", MOUNT])
}

fn set_clock(offset: i64) -> anyhow::Result<()> {
    let draft = format!("{CLOCK}.new");
    fs::write(&draft, format!("{offset:+}\n"))?;
    Ok(fs::rename(draft, CLOCK)?)
}

fn fill(leave: u64) -> anyhow::Result<()> {
    let (filler, system) = (File::create(FILLER)?, rustix::fs::statvfs(MOUNT)?);
    let bytes = (system.f_bavail * system.f_frsize)
        .saturating_sub(leave)
        .max(1);
    match rustix::fs::fallocate(filler, FallocateFlags::empty(), 0, bytes) {
        Ok(()) | Err(rustix::io::Errno::NOSPC) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

fn block(hosts: &[String], only_calls: bool) -> anyhow::Result<()> {
    let mut rules = "add table inet chaos; flush table inet chaos;".to_owned();
    rules += " add chain inet chaos arrivals { type filter hook input priority 0; };";
    let port = if only_calls {
        format!("tcp dport {PEER_PORT}")
    } else {
        String::new()
    };
    for host in hosts {
        for address in (host.as_str(), 0).to_socket_addrs()? {
            rules += &format!(
                " add rule inet chaos arrivals ip saddr {} {port} drop;",
                address.ip()
            );
        }
    }
    run("nft", &[&rules])
}

fn set_aside() -> Vec<PathBuf> {
    let entries = fs::read_dir(DATA).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_name().to_string_lossy().starts_with("damaged-"))
        .map(|it| it.path())
        .collect()
}

impl Agent {
    fn obey(&mut self, order: Order) -> anyhow::Result<Status> {
        if let Some(ended) = self
            .node
            .as_mut()
            .map(Child::try_wait)
            .transpose()?
            .flatten()
        {
            self.exits.push(ended.code());
            self.node = None;
        }
        let mut log = File::options().create(true).append(true).open(&self.log)?;
        if !matches!(order, Order::Look | Order::Tidy) {
            writeln!(
                log,
                "--- {}",
                format!("{order:?}").split("([").next().unwrap_or_default()
            )?;
        }
        let mut note = String::new();
        match order {
            Order::Start(flags) if self.node.is_none() => {
                self.node = Some(node(&flags).stderr(log).spawn()?)
            }
            Order::Start(_) | Order::Look => {}
            Order::Kill => self.kill()?,
            Order::Pause => self.signal(Signal::STOP)?,
            Order::Resume => self.signal(Signal::CONT)?,
            Order::CutPower => {
                self.signal(Signal::STOP)?;
                // It may be broken already.
                let broken = break_disk();
                ensure!(
                    broken.is_ok() || File::create(FILLER).is_err(),
                    "{broken:?}"
                );
                self.kill()?;
                run("umount", &[MOUNT])?;
                mount()?;
            }
            Order::Flush => rustix::fs::syncfs(File::open(MOUNT)?)?,
            Order::BreakDisk => break_disk()?,
            Order::Wipe => {
                self.kill()?;
                run("umount", &[MOUNT])?;
                format_disk()?;
            }
            Order::Damage { seed } => {
                note = damage::apply(Path::new(DATA), seed)?;
                writeln!(log, "--- {note}")?;
            }
            Order::Fill { leave } => fill(leave)?,
            Order::Unfill => fs::remove_file(FILLER)?,
            Order::Clock(offset) => set_clock(offset)?,
            Order::Block { hosts, only_calls } => block(&hosts, only_calls)?,
            Order::Tidy => {
                self.exits.clear();
                set_aside().into_iter().try_for_each(fs::remove_dir_all)?;
            }
        }
        Ok(Status {
            is_running: self.node.is_some(),
            exits: self.exits.clone(),
            set_aside: set_aside().len(),
            note,
        })
    }

    fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        Ok(self
            .node
            .iter()
            .try_for_each(|node| kill_process(Pid::from_child(node), signal))?)
    }

    fn kill(&mut self) -> anyhow::Result<()> {
        self.signal(Signal::KILL)?;
        Ok(self
            .node
            .take()
            .map_or(Ok(()), |mut node| node.wait().map(drop))?)
    }
}

fn node(flags: &[String]) -> Command {
    let mut node = Command::new("tally");
    node.args(["serve", "--data-dir", DATA]).args(flags).envs([
        ("LD_PRELOAD", "/lib/libfaketimeMT.so.1"),
        ("FAKETIME_TIMESTAMP_FILE", CLOCK),
        ("FAKETIME_CACHE_DURATION", "1"),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ("NO_FAKE_STAT", "1"),
    ]);
    node
}
