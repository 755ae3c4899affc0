//! The bounds on the sizes and times in a stream. `docs/reference/limits.md` lists those that users
//! meet.

use std::time::Duration;

pub use tallystream_proto::{BATCH_WRITES_MAX, MESSAGE_BYTES_MAX, SUBJECT_BYTES_MAX};

use crate::machine::calls::READ_WAIT;

/// The name of a stream, a consumer, a link or a token.
pub const NAME_BYTES_MAX: usize = 255;
/// All the headers of one message, as NATS encodes them.
pub const HEADERS_BYTES_MAX: usize = 64 << 10;
/// A `Nats-Msg-Id` or `Tally-Txn-Id`.
pub const ID_BYTES_MAX: usize = 1024;
/// Digits in an increment, and in a counter's value.
pub const DIGITS_MAX: usize = 20_000;
/// The encoded writes of one atomic batch, and all that it may read and write.
pub const ATOMIC_BYTES_MAX: usize = 1 << 20;
pub const ATOMIC_WORK_BYTES_MAX: usize = 8 << 20;
/// The encoded settings of a stream or a consumer.
pub const CONFIG_BYTES_MAX: usize = 32 << 10;
/// The subjects that one stream or consumer lists.
pub const STREAM_SUBJECTS_MAX: usize = 256;

/// The results of one batch of writes. The rest of what a default gRPC client reads is left for the
/// names of streams and for the refusals of the writes that do not fit.
pub const RESULTS_BYTES_MAX: usize = tallystream_proto::DEFAULT_RESPONSE_BYTES_MAX - (512 << 10);
/// To check an expectation that has a wildcard, a write looks at this many subjects, and failing
/// that, messages.
pub const EXPECTATION_SUBJECTS_MAX: usize = 4096;
pub const EXPECTATION_MESSAGES_MAX: usize = 16 << 10;

/// Filters in one read.
pub const FILTERS_MAX: usize = 1024;
/// Items in one page.
pub const PAGE_ITEMS_MAX: usize = 1000;

/// Message ids inside one stream's duplicate window at level 1, where their whole index is in
/// memory. Beyond it, writes with an id are pushed back. From level 2 on there is no such bound.
pub const LEVEL_ONE_IDS_MAX: u64 = 28_000_000;
/// How far a producer's sequence may run ahead of its floor.
pub const PRODUCER_WINDOW: u64 = 1 << 16;
/// How long a producer outlives its last request.
pub const PRODUCER_IDLE: Duration = Duration::from_secs(600);

/// Consumers of one stream, whatever its `max_consumers`.
pub const CONSUMERS_MAX: u64 = 4096;
/// Deliveries of one consumer that await an acknowledgement, whatever its `max_ack_pending`.
pub const ACK_PENDING_MAX: u64 = 1 << 18;
/// On the NATS port: the highest `max_waiting` of a consumer, and its shortest `idle_heartbeat`.
pub const WAITING_PULLS_MAX: u64 = 1 << 16;
pub const IDLE_HEARTBEAT_MIN: Duration = Duration::from_millis(100);
/// The events that a consumer keeps for those who watch it.
pub const EVENTS_KEPT: u64 = 16 << 10;
/// A consumer counts as having a reader for this long after it has heard of one.
pub const READER_PRESENCE: Duration = READ_WAIT.saturating_add(Duration::from_secs(1));

/// A delivery keeps its consumer from being removed as inactive for at most this long.
pub const DELIVERY_PRESENCE_MAX: Duration = Duration::from_secs(24 * 60 * 60);
/// The waits in a consumer's `backoff`.
pub const BACKOFF_WAITS_MAX: usize = 64;
/// The reason that a reader gives for terminating a message.
pub const TERM_REASON_BYTES_MAX: usize = 1024;
/// The headers that servers have added to a message, as far as they do not count toward its size
/// in the next stream.
pub const ADDED_HEADERS_BYTES_MAX: usize = 8 << 10;
/// The dead letters that go from one stream to another in one command.
pub const FORWARDED_WRITES_MAX: usize = 256;
/// The republished messages and advisories of one stream that wait to be posted. Further ones are
/// dropped.
pub const NOTICES_BYTES_MAX: usize = 16 << 20;
/// The sequences that `deleted_details` lists.
pub const DELETED_DETAILS_MAX: usize = 100_000;
/// A stream's `first_seq` and a mirror's sequences stay below this, so that no sum with one of them
/// can overflow.
pub const CHOSEN_SEQ_MAX: u64 = 1 << 62;

/// The kinds of windows that one stream lists.
pub const WINDOWS_MAX: usize = 8;
/// The kinds of windows that edits have removed from one stream, and whose totals are still being
/// deleted.
pub const REMOVED_WINDOWS_MAX: usize = 64;
/// How far an increment's own time may be ahead of the leader's.
pub const TIME_AHEAD_MAX: Duration = Duration::from_secs(5 * 60);
/// The same for a sourced increment, whose cluster has other clocks. One that is further ahead
/// counts in no window.
pub const SOURCED_TIME_AHEAD_MAX: Duration = Duration::from_secs(24 * 60 * 60);
/// The limits and rates of one increment together, and the text of each.
pub const LIMITS_MAX: usize = 8;
pub const LIMIT_BYTES_MAX: usize = 256;
/// The totals that one limit since a time adds up.
pub const SINCE_TOTALS_MAX: usize = 4096;
/// The token buckets of one counter that are not full. Each has another period.
pub const RATE_PERIODS_MAX: usize = 16;

/// The tokens by which a sum is grouped, and the largest rows that it can be asked to keep.
pub const GROUP_TOKENS_MAX: usize = 16;
pub const SUM_TOP_MAX: u32 = 100_000;
/// The memory of the rows that one sum has to hold before it can give them out.
pub const SUM_BYTES_MAX: usize = 128 << 20;

/// The rows of an import in one request, and their encoded size.
pub const IMPORT_ROWS_MAX: usize = 4096;
pub const IMPORT_BYTES_MAX: usize = 1 << 20;
pub const IMPORT_ID_BYTES_MAX: usize = 255;

/// The counters of one hold, including those that only its settling names.
pub const HOLD_COUNTERS_MAX: usize = 32;
pub const HOLD_ID_BYTES_MAX: usize = 255;
pub const HOLD_TTL_DAYS_MAX: u64 = 3660;
/// One encoded change to a hold, and the values and limits in its answer.
pub const HOLD_CHANGE_BYTES_MAX: usize = 64 << 10;
pub const HOLD_ANSWER_BYTES_MAX: usize = 1 << 20;
/// An ended hold is remembered for this long, or for the duplicate window if that is longer.
pub const HOLD_MEMORY_MIN: Duration = Duration::from_secs(24 * 60 * 60);

/// Entries that a bucket keeps of one key.
pub const KEY_HISTORY_MAX: u32 = 64;
/// How long the marker of a key whose own TTL has ended lasts, in a bucket that does not say.
pub const MARKER_TTL: Duration = Duration::from_secs(60);
/// A watch can still read a bucket's removed entries while they are within both this age and this
/// many revisions.
pub const WATCH_GRACE: Duration = Duration::from_secs(30);
pub const WATCH_GRACE_REVISIONS: u64 = 1 << 17;

/// The sources of one stream, and its sites.
pub const FEEDS_MAX: usize = 256;
/// The names and filters of all followers of an interest stream or a work queue, encoded.
pub const FOLLOWERS_BYTES_MAX: usize = 64 << 10;
/// The sources' values that a counter lists in `Nats-Counter-Sources`. It remembers further ones
/// without listing them.
pub const LISTED_SHARES_BYTES_MAX: usize = 16 << 10;
/// The flows that a stream tells its followers of, and the size of each. Double counting beyond
/// them goes unnoticed.
pub const FLOWS_MAX: usize = 512;
pub const FLOW_BYTES_MAX: usize = 2 << 10;
/// The streams that one stream follows, directly or not.
pub const ANCESTORS_MAX: usize = 4096;
/// The `txn_history` of a counter with portions, each of which carries that many transactions.
pub const PORTION_TXNS_MAX: i64 = 1000;
/// A counter with portions refuses transactions when its own recent ones, or its repeats, take this
/// much.
pub const PORTION_BYTES_MAX: usize = 256 << 10;
/// All that another contributor may send of one counter.
pub const COUNTER_STATE_BYTES_MAX: usize = 4 << 20;

// A counter's value has to fit in a message, and a batch of such values in a response.
const _: () = assert!(DIGITS_MAX + HEADERS_BYTES_MAX < MESSAGE_BYTES_MAX);
const _: () =
    assert!((DIGITS_MAX + 1024) * BATCH_WRITES_MAX < tallystream_proto::RESPONSE_BYTES_MAX);
