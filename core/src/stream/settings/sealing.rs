//! The setting `sealed`, after which a stream's messages stay as they are.
//!
//! Only an edit can seal a stream. Its consumers go on, so a work queue can still be emptied by
//! doing its jobs, and the stream can still be deleted as a whole.

use tallystream_proto::v1::{Discard, Error, Reason, StreamConfig};

use super::Limits;

/// Gives a sealed stream the other settings that JetStream gives one.
pub(super) fn imply(config: &mut StreamConfig) {
    if !config.sealed() {
        return;
    }
    config.max_age = 0;
    config.deny_delete = true;
    config.deny_purge = true;
    config.allow_rollup_hdrs = false;
    if !config.allow_msg_counter {
        config.set_discard(Discard::New);
    }
}

/// Refuses an edit that would take something from a sealed stream, or seal one that cannot be.
pub(super) fn check_edit(old: &StreamConfig, new: &StreamConfig) -> Result<(), &'static str> {
    if new.sealed() && new.has_portions() {
        return Err("this counter_mode cannot be sealed, since other contributors go on counting");
    }
    let keeps_all = Limits::of(new) == Limits::of(old)
        && new.allow_msg_counter == old.allow_msg_counter
        && new.windows == old.windows;
    if old.sealed() && !keeps_all {
        return Err(
            "the limits, the counters and the windows of a sealed stream cannot be changed",
        );
    }
    Ok(())
}

/// Refuses whatever would add or remove a message, if the stream is sealed.
pub fn check_not_sealed(config: &StreamConfig) -> Result<(), Error> {
    if config.sealed() {
        let message = format!("stream {} is sealed", config.name);
        return Err(Reason::StreamSealed.because(message));
    }
    Ok(())
}
