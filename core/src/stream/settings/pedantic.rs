//! JetStream's *pedantic* requests, which are refused if one setting would make the server change
//! another. Tools such as Terraform ask for that, so that what they read back is what they sent.
//!
//! The errors have nats-server's words, since such tools look for those.

use tallystream_proto::v1::{ConsumerConfig, Error, Reason, StreamConfig};

use super::{consumer_rules, republishing, stream_rules::default_duplicate_window};
use crate::stream::error_codes;

fn refuse(flaw: &str) -> Result<(), Error> {
    let refusal = Reason::BadRequest.because(format!("pedantic mode: {flaw}"));
    Err(refusal.numbered(error_codes::PEDANTIC))
}

/// Checks a stream's settings as they were given.
pub(super) fn check_stream(config: &StreamConfig) -> Result<(), Error> {
    let is_window_shortened = config.duplicate_window == 0
        && config.upstreams().next().is_none()
        && default_duplicate_window(config.max_age) != default_duplicate_window(0);
    if is_window_shortened {
        return refuse("duplicate window cannot be bigger than max age");
    }
    if config.subject_delete_marker_ttl > 0 && !config.allow_msg_ttl {
        return refuse("subject delete marker cannot be set if message TTLs are disabled");
    }
    if republishing(config).is_some_and(|rewrite| rewrite.src.is_empty()) {
        return refuse("republish source can not be empty");
    }
    Ok(())
}

/// Checks the settings of a consumer of `stream` as they were given.
pub fn check_consumer(config: &ConsumerConfig, stream: &StreamConfig) -> Result<(), Error> {
    let limits = stream.consumer_limits.unwrap_or_default();
    let ack_wait = match config.ack_wait {
        0 => consumer_rules::DEFAULT_ACK_WAIT,
        given => given,
    };
    let first_wait = consumer_rules::backoff_of(config).first();
    if first_wait.is_some_and(|wait| *wait != ack_wait) {
        return refuse("first backoff value has to equal batch AckWait");
    }
    if config.max_ack_pending == 0 && limits.max_ack_pending > 0 {
        return refuse("max_ack_pending must be set if it's configured in stream limits");
    }
    if config.inactive_threshold == 0 && limits.inactive_threshold > 0 {
        return refuse("inactive_threshold must be set if it's configured in stream limits");
    }
    Ok(())
}
