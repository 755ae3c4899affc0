//! JetStream's numbers for the refusals that have one of their own. Any other refusal has the
//! number of its `Reason`. NATS clients tell errors apart by these numbers.

/// A message's TTL cannot be read, or is longer than its bucket's.
pub const TTL_INVALID: u32 = 10165;
/// A message has a TTL or a fence, and its stream allows none.
pub const TTL_DISABLED: u32 = 10166;
/// A message has the header of an atomic batch, and has not come as part of one.
pub const BATCHES_DISABLED: u32 = 10174;
/// A message has a schedule, which no stream allows.
pub const SCHEDULES_DISABLED: u32 = 10188;
/// A message names a subject whose last sequence it expects, but no sequence.
pub const EXPECTED_SEQUENCE_MISSING: u32 = 10193;
/// An atomic batch has too many messages or bytes.
pub const BATCH_TOO_LARGE: u32 = 10199;
/// Only some of the writes in an atomic batch are repeats.
pub const BATCH_PARTLY_REPEATED: u32 = 10201;

/// A mirror has `first_seq`.
pub const MIRROR_WITH_FIRST_SEQ: u32 = 10143;
/// The filters of a source overlap.
pub const SOURCE_FILTERS_OVERLAP: u32 = 10147;
/// The filters of a mirror overlap.
pub const MIRROR_FILTERS_OVERLAP: u32 = 10152;
/// A request is `pedantic`, and the server would have to change a setting that it gives.
pub const PEDANTIC: u32 = 10157;

/// A consumer's settings are wrong in a way that has no number of its own.
pub const CONSUMER_INVALID: u32 = 10012;
/// A push consumer has a setting that only a pull consumer can have.
pub const PULL_SETTING_ON_PUSH: u32 = 10080;
/// A pull consumer has `idle_heartbeat`.
pub const HEARTBEAT_NEEDS_PUSH: u32 = 10088;
/// A pull consumer has `flow_control`.
pub const FLOW_CONTROL_NEEDS_PUSH: u32 = 10089;
/// A consumer's `idle_heartbeat` is too short.
pub const HEARTBEAT_TOO_SHORT: u32 = 10083;
/// A consumer has `flow_control` without `idle_heartbeat`.
pub const FLOW_CONTROL_NEEDS_HEARTBEAT: u32 = 10108;
/// A consumer's `deliver_subject` is not a valid subject.
pub const DELIVER_SUBJECT_INVALID: u32 = 10112;
/// A consumer asks for more replicas than its stream has.
pub const TOO_MANY_REPLICAS: u32 = 10126;
/// A consumer's `backoff` has more waits than it has deliveries.
pub const BACKOFF_TOO_LONG: u32 = 10116;
/// A consumer's `max_ack_pending` is above its stream's `consumer_limits`.
pub const ACK_PENDING_ABOVE_LIMIT: u32 = 10121;
/// One of a consumer's filters is empty.
pub const FILTER_EMPTY: u32 = 10139;
/// A consumer's `inactive_threshold` is above its stream's `consumer_limits`.
pub const THRESHOLD_ABOVE_LIMIT: u32 = 10153;
/// A wait in a consumer's `backoff` is not positive.
pub const BACKOFF_NOT_POSITIVE: u32 = 10184;
