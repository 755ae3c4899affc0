//! `tally kv lock`, `join` and `members`: they hold a lease while a program runs, and list the
//! members of a set.

use std::{ffi::OsString, io::IsTerminal, time::Duration};

use anyhow::{Context, bail, ensure};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use serde_json::json;
use tallystream_client::kv::{Bucket, Lease, Members};
use tokio::{process::Child, time::sleep};

use crate::{
    api::views::text_or_base64,
    cli::{
        input,
        interrupt::unless_interrupted,
        output::{Output, bytes_text, printable, table_or},
    },
    server::interruption,
};

/// A command that is asked to end is killed after this long.
const END_WAIT: Duration = Duration::from_secs(1);

// The arguments that `lock` and `join` share.
#[derive(clap::Args)]
pub struct Holding {
    /// How long the key outlives this process if that dies
    #[arg(
        long,
        default_value = "10s",
        value_name = "DURATION",
        value_parser = input::positive_duration
    )]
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

pub async fn lock(bucket: &Bucket, args: Lock, output: Output) -> anyhow::Result<()> {
    let key = &args.key;
    let ttl = args.holding.ttl;
    let take_lock = async {
        if args.no_wait {
            let lease = bucket.try_lock(key, args.holder, ttl).await?;
            lease.with_context(|| format!("the lock {key:?} is held"))
        } else {
            Ok(bucket.lock(key, args.holder, ttl).await?)
        }
    };

    let lease = unless_interrupted(take_lock).await?;
    hold(lease, &args.holding.command, output).await
}

pub async fn join(bucket: &Bucket, args: Join, output: Output) -> anyhow::Result<()> {
    let set = bucket.member_set(&args.set);
    let lease = set.join(&args.name, args.value, args.holding.ttl).await?;
    hold(lease, &args.holding.command, output).await
}

/// Holds `lease` while `command` runs, or until Ctrl-C if there is no command, and then releases
/// it. It fails if the lease is lost first.
async fn hold(lease: Lease, command: &[OsString], output: Output) -> anyhow::Result<()> {
    let key = printable(lease.key());
    let fence = lease.fence();
    let interrupted = interruption()?;

    let result = match command.split_first() {
        Some((program, arguments)) => run_program(&lease, program, arguments, interrupted).await,
        None => {
            output.show(
                json!({ "key": lease.key(), "fence": fence }),
                format!("Holding {key} with the fence {fence}"),
            )?;
            tokio::select! {
                () = interrupted => Ok(()),
                () = lease.lost() => Ok(()),
            }
        }
    };

    ensure!(lease.is_held(), "the lease on {key} was lost");
    lease.release().await?;
    result
}

/// Runs `program` to its end, or ends it at Ctrl-C or at the loss of `lease`.
async fn run_program(
    lease: &Lease,
    program: &OsString,
    arguments: &[OsString],
    interrupted: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let mut command = tokio::process::Command::new(program);
    command.args(arguments);
    command.env("TALLY_FENCE", lease.fence().to_string());
    // In a process group of its own, the program could not read from a terminal.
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

    terminate(&mut child, has_group).await?;
    bail!("interrupted")
}

/// Asks `child` to end, and kills it after [`END_WAIT`]. If it has a process group of its own, the
/// signals go to the whole group.
async fn terminate(child: &mut Child, has_group: bool) -> anyhow::Result<()> {
    let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.cast_signed())) else {
        return Ok(());
    };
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
    Ok(())
}

/// Lists the members of a set: once, or again after each change.
pub async fn members(
    bucket: &Bucket,
    set: &str,
    keeps_watching: bool,
    output: Output,
) -> anyhow::Result<()> {
    let set = bucket.member_set(set);
    if !keeps_watching {
        return show_members(&set.list().await?, "", output);
    }

    let mut watch = set.watch();
    loop {
        show_members(&watch.next().await?, "\n", output)?;
    }
}

/// Shows `members`. In the text, `separator` sets them apart from the next listing.
fn show_members(members: &Members, separator: &str, output: Output) -> anyhow::Result<()> {
    let mut objects = Vec::new();
    for (name, value) in members {
        objects.push(match text_or_base64(value) {
            (Some(text), _) => json!({ "name": name, "value": text }),
            (_, base64) => json!({ "name": name, "value_base64": base64 }),
        });
    }

    let rows = members
        .iter()
        .map(|(name, value)| [name.clone(), bytes_text(value)]);
    let text = table_or("No members", &[], rows);
    output.show(objects, text + separator)
}
