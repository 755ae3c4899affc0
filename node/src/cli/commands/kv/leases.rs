//! `tally kv lock`, `join` and `members`.

use std::{ffi::OsString, io::IsTerminal, time::Duration};

use anyhow::{Context, bail, ensure};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use serde_json::{Value, json};
use tallystream_client::kv::{Bucket, Lease, Members};
use tokio::time::sleep;

use crate::{
    cli::{
        input,
        interrupt::unless_interrupted,
        output::{Output, add_bytes, bytes_text, printable, table},
    },
    server::interruption,
};

/// A command that is asked to end is killed after this long.
const END_WAIT: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Holding {
    /// How long the key outlives this process if that dies
    #[arg(long, default_value = "10s", value_name = "DURATION", value_parser = input::positive_duration)]
    ttl: Duration,
    /// Run this with TALLY_FENCE set, and end it if the lease is lost [default: wait for Ctrl-C]
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

#[derive(clap::Args)]
pub struct Lock {
    pub bucket: String,
    key: String,
    /// The key's value while it is held
    #[arg(long, value_name = "NAME", default_value = "")]
    holder: String,
    /// Fail if it is held
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    holding: Holding,
}

#[derive(clap::Args)]
pub struct Join {
    pub bucket: String,
    set: String,
    name: String,
    /// Such as its address
    #[arg(default_value = "")]
    value: String,
    #[command(flatten)]
    holding: Holding,
}

pub async fn lock(
    bucket: &Bucket,
    Lock {
        key,
        holder,
        no_wait,
        holding,
        ..
    }: Lock,
    output: Output,
) -> anyhow::Result<()> {
    let take = async {
        match no_wait {
            true => bucket
                .try_lock(&key, holder, holding.ttl)
                .await?
                .with_context(|| format!("the lock {key:?} is held")),
            false => Ok(bucket.lock(&key, holder, holding.ttl).await?),
        }
    };
    hold(unless_interrupted(take).await?, &holding.command, output).await
}

pub async fn join(
    bucket: &Bucket,
    Join {
        set,
        name,
        value,
        holding,
        ..
    }: Join,
    output: Output,
) -> anyhow::Result<()> {
    hold(
        bucket
            .member_set(&set)
            .join(&name, value, holding.ttl)
            .await?,
        &holding.command,
        output,
    )
    .await
}

async fn hold(lease: Lease, command: &[OsString], output: Output) -> anyhow::Result<()> {
    let (key, fence, interrupted) = (printable(lease.key()), lease.fence(), interruption()?);
    let worked = match command.split_first() {
        Some((program, arguments)) => run_while(&lease, program, arguments, interrupted).await,
        None => {
            output.show(
                json!({ "key": lease.key(), "fence": fence }),
                format!("Holding {key} with the fence {fence}"),
            )?;
            tokio::select! { () = interrupted => Ok(()), () = lease.lost() => Ok(()) }
        }
    };
    ensure!(lease.is_held(), "the lease on {key} was lost");
    lease.release().await?;
    worked
}

async fn run_while(
    lease: &Lease,
    program: &OsString,
    arguments: &[OsString],
    interrupted: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let mut command = tokio::process::Command::new(program);
    command
        .args(arguments)
        .env("TALLY_FENCE", lease.fence().to_string());
    // In a group of its own, it could not read from a terminal.
    let has_group = !std::io::stdin().is_terminal();
    if has_group {
        command.process_group(0);
    }
    let mut child = command
        .spawn()
        .with_context(|| format!("cannot run {}", program.display()))?;
    tokio::select! {
        status = child.wait() => {
            let status = status?;
            ensure!(status.success(), "{} ended with {status}", program.display());
            return Ok(());
        }
        () = interrupted => {}
        () = lease.lost() => {}
    }
    if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.cast_signed())) {
        let send = if has_group {
            kill_process_group
        } else {
            kill_process
        };
        send(pid, Signal::TERM)?;
        // Until the child is waited for, no other process can get its id.
        sleep(END_WAIT).await;
        send(pid, Signal::KILL)?;
        child.wait().await?;
    }
    bail!("interrupted")
}

pub async fn members(
    bucket: &Bucket,
    set: &str,
    follows: bool,
    output: Output,
) -> anyhow::Result<()> {
    let set = bucket.member_set(set);
    if !follows {
        return show(&set.list().await?, "", output);
    }
    let mut watch = set.watch();
    loop {
        show(&watch.next().await?, "\n", output)?;
    }
}

fn show(members: &Members, end: &str, output: Output) -> anyhow::Result<()> {
    let objects = members.iter().map(|(name, value)| {
        let mut object = json!({ "name": name });
        add_bytes(&mut object, "value", value);
        object
    });
    let rows = members
        .iter()
        .map(|(name, value)| [name.clone(), bytes_text(value)]);
    let text = if members.is_empty() {
        "No members".to_owned()
    } else {
        table(&[], rows)
    };
    output.show(objects.collect::<Value>(), text + end)
}
