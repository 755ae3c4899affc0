//! The agent, which makes a container behave like a machine with a disk, a clock and a network of
//! its own. It runs one node, and carries out the orders that it gets over TCP.
//!
//! The disk is ext4 on a loop device. Shutting that file system down without a flush loses exactly
//! what a power cut would. The node's clock is shifted by libfaketime, and nftables drops packets.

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

/// The size of the machine's disk.
const DISK_BYTES: u64 = 512 << 20;
/// The file behind the loop device.
const IMAGE: &str = "/disk/image";
/// Where the disk is mounted.
const MOUNT: &str = "/mnt";
/// The node's data directory.
const DATA: &str = "/mnt/data";
/// The file that takes up space when the disk is to be full.
const FILLER: &str = "/mnt/filler";
/// The file from which libfaketime reads the offset of the node's clock.
const CLOCK: &str = "/tmp/clock";
/// Linux's major device number for loop devices.
const LOOP_MAJOR: u32 = 7;
/// How many loop devices get a device file in the container.
const LOOP_DEVICES: u32 = 256;

#[derive(clap::Args)]
pub struct Args {
    /// Where the node's log goes
    log: PathBuf,
    /// End after this many seconds
    #[arg(long)]
    life: u64,
}

/// The state of one machine.
struct Agent {
    /// The file that gets the node's log, with a line for each order in between.
    log: PathBuf,
    /// The node's process, unless it is known to have ended.
    node: Option<Child>,
    /// See [`Status::exits`].
    exits: Vec<Option<i32>>,
}

/// Sets the machine up, and carries out orders until its time is over.
pub async fn serve(args: Args) -> anyhow::Result<()> {
    create_loop_devices()?;
    format_disk()?;
    set_clock(0)?;

    let listener = TcpListener::bind(("0.0.0.0", AGENT_PORT)).await?;
    let mut agent = Agent {
        log: args.log,
        node: None,
        exits: Vec::new(),
    };
    timeout(Duration::from_secs(args.life), agent.take_orders(&listener))
        .await
        .unwrap_or(Ok(()))
}

/// Creates the files of the loop devices. The kernel tells `mount` which device is free, but in a
/// container it does not create that device's file.
fn create_loop_devices() -> anyhow::Result<()> {
    for minor in 0..LOOP_DEVICES {
        let path = format!("/dev/loop{minor}");
        let device = rustix::fs::makedev(LOOP_MAJOR, minor);
        rustix::fs::mknodat(CWD, path, FileType::BlockDevice, Mode::RWXU, device)?;
    }
    Ok(())
}

/// Runs a program to its end. If it fails, the error has its stderr.
fn run(program: &str, arguments: &[&str]) -> anyhow::Result<()> {
    let output = Command::new(program)
        .args(arguments)
        .output()
        .with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "{program} failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}

fn mount() -> anyhow::Result<()> {
    run("mount", &["-t", "ext4", "-o", "loop", IMAGE, MOUNT])
}

/// Makes an empty disk, and mounts it.
fn format_disk() -> anyhow::Result<()> {
    // The image has to be a new file, because a loop device may still have the old one open.
    let _ = fs::remove_file(IMAGE);
    File::create(IMAGE)?.set_len(DISK_BYTES)?;
    run("mkfs.ext4", &["-q", "-F", "-m", "0", "-b", "4096", IMAGE])?;
    mount()
}

/// Shuts the disk's file system down without a flush. Every use of it fails until the next mount.
fn break_disk() -> anyhow::Result<()> {
    // If a mount has failed, the folder is on another file system, which must not be shut down.
    ensure!(
        rustix::fs::major(rustix::fs::stat(MOUNT)?.st_dev) == LOOP_MAJOR,
        "the disk is not mounted"
    );
    run("xfs_io", &["-x", "-c", "shutdown", MOUNT])
}

/// Shifts the node's clock. The file is replaced in one step, so the node never reads half of it.
fn set_clock(offset_seconds: i64) -> anyhow::Result<()> {
    let new_file = format!("{CLOCK}.new");
    fs::write(&new_file, format!("{offset_seconds:+}\n"))?;
    Ok(fs::rename(new_file, CLOCK)?)
}

/// Takes up all free space on the disk except for `leave` bytes.
fn fill_disk(leave: u64) -> anyhow::Result<()> {
    let filler = File::create(FILLER)?;
    let file_system = rustix::fs::statvfs(MOUNT)?;
    let free_bytes = file_system.f_bavail * file_system.f_frsize;
    let bytes = free_bytes.saturating_sub(leave).max(1);
    match rustix::fs::fallocate(filler, FallocateFlags::empty(), 0, bytes) {
        Ok(()) | Err(rustix::io::Errno::NOSPC) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Replaces the firewall's rules with ones that drop the packets from `hosts`. With `only_calls`,
/// they drop only the packets to the node's peer port.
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

/// The folders in which the node has set aside files that it found damaged.
fn set_aside_folders() -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(DATA) else {
        return Vec::new();
    };
    entries
        .filter_map(Result::ok)
        .filter(|entry| entry.file_name().to_string_lossy().starts_with("damaged-"))
        .map(|entry| entry.path())
        .collect()
}

impl Agent {
    /// Carries out one order for each connection. It returns only with an error.
    async fn take_orders(&mut self, listener: &TcpListener) -> anyhow::Result<()> {
        loop {
            let (socket, _) = listener.accept().await?;
            let mut socket = BufReader::new(socket);
            let mut line = String::new();
            socket.read_line(&mut line).await?;

            let order = serde_json::from_str(&line)?;
            let answer = self.carry_out(order).map_err(|error| format!("{error:#}"));
            // The caller may have given up.
            let _ = socket.write_all(&serde_json::to_vec(&answer)?).await;
        }
    }

    fn carry_out(&mut self, order: Order) -> anyhow::Result<Status> {
        self.note_exit()?;

        let mut log = File::options().create(true).append(true).open(&self.log)?;
        if !matches!(order, Order::Look | Order::Tidy) {
            let description = format!("{order:?}");
            let without_flags = description.split("([").next().unwrap_or_default();
            writeln!(log, "--- {without_flags}")?;
        }

        let mut note = String::new();
        match order {
            Order::Start(flags) if self.node.is_none() => {
                self.node = Some(node_command(&flags).stderr(log).spawn()?);
            }
            Order::Start(_) | Order::Look => {}
            Order::Kill => self.kill()?,
            Order::Pause => self.signal(Signal::STOP)?,
            Order::Resume => self.signal(Signal::CONT)?,
            Order::CutPower => self.cut_power()?,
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
            Order::Fill { leave } => fill_disk(leave)?,
            Order::Unfill => fs::remove_file(FILLER)?,
            Order::Clock(offset_seconds) => set_clock(offset_seconds)?,
            Order::Block { hosts, only_calls } => block(&hosts, only_calls)?,
            Order::Tidy => {
                self.exits.clear();
                for folder in set_aside_folders() {
                    fs::remove_dir_all(folder)?;
                }
            }
        }

        Ok(Status {
            is_running: self.node.is_some(),
            exits: self.exits.clone(),
            set_aside: set_aside_folders().len(),
            note,
        })
    }

    /// Records the exit of a node that has ended by itself.
    fn note_exit(&mut self) -> anyhow::Result<()> {
        if let Some(node) = &mut self.node
            && let Some(status) = node.try_wait()?
        {
            self.exits.push(status.code());
            self.node = None;
        }
        Ok(())
    }

    /// Freezes the node, drops what its disk has not written, kills it, and mounts the disk again.
    fn cut_power(&mut self) -> anyhow::Result<()> {
        self.signal(Signal::STOP)?;
        // A failure is fine if the disk is broken already, which shows in that it takes no file.
        let broken = break_disk();
        ensure!(
            broken.is_ok() || File::create(FILLER).is_err(),
            "{broken:?}"
        );

        self.kill()?;
        run("umount", &[MOUNT])?;
        mount()
    }

    /// Sends `signal` to the node, if it runs.
    fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        if let Some(node) = &self.node {
            kill_process(Pid::from_child(node), signal)?;
        }
        Ok(())
    }

    /// Kills the node, if it runs, and waits until it has ended.
    fn kill(&mut self) -> anyhow::Result<()> {
        self.signal(Signal::KILL)?;
        if let Some(mut node) = self.node.take() {
            node.wait()?;
        }
        Ok(())
    }
}

/// The command that runs the node. Its wall clock follows [`CLOCK`], and its monotonic clock stays
/// real.
fn node_command(flags: &[String]) -> Command {
    let mut command = Command::new("tally");
    command.args(["serve", "--data-dir", DATA]).args(flags);
    command.envs([
        ("LD_PRELOAD", "/lib/libfaketimeMT.so.1"),
        ("FAKETIME_TIMESTAMP_FILE", CLOCK),
        ("FAKETIME_CACHE_DURATION", "1"),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ("NO_FAKE_STAT", "1"),
    ]);
    command
}
