//! Ends a command at Ctrl-C, in such a way that it cleans up.

use anyhow::bail;

use crate::server::interruption;

/// Runs `work`, and drops it at Ctrl-C. That ends any nodes that it has started, and removes its
/// temporary files.
pub async fn unless_interrupted<T>(
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let interrupted = interruption()?;
    tokio::select! {
        result = work => result,
        () = interrupted => bail!("interrupted"),
    }
}
