//! JetStream's numbers for the errors that arise in the NATS port. An answer has one as `err_code`.
//!
//! An error from the service may bring its own number.

pub use tallystream_core::stream::error_codes::BATCH_TOO_LARGE;

// These three stand in for an error that has no number.

/// The request is refused.
pub const BAD_REQUEST: u32 = 10003;
/// The request cannot be served at the moment.
pub const UNAVAILABLE: u32 = 10008;
/// The node is overloaded.
pub const TOO_MANY_REQUESTS: u32 = 10167;

/// A request's subject and its body name different consumers.
pub const CONSUMER_NAME_MISMATCH: u32 = 10017;
/// A request's body is not the JSON that the request takes.
pub const INVALID_JSON: u32 = 10025;
/// A request's subject and its body name different streams.
pub const STREAM_NAME_MISMATCH: u32 = 10056;
/// A request asks for several replicas, and the cluster has one node.
pub const REPLICAS_NEED_CLUSTER: u32 = 10074;
/// A request's subject and its body give a consumer different filters.
pub const FILTER_MISMATCH: u32 = 10131;
/// A consumer's settings have both `filter_subject` and `filter_subjects`.
pub const BOTH_FILTER_FORMS: u32 = 10136;
/// An update is for a consumer that does not exist.
pub const NO_CONSUMER_TO_UPDATE: u32 = 10149;
/// A request asks for a higher level of the API than this server has.
pub const API_LEVEL_TOO_LOW: u32 = 10185;

/// A message of an atomic batch has no valid sequence.
pub const BATCH_SEQUENCE_MISSING: u32 = 10175;
/// An atomic batch has a gap in its sequences.
pub const BATCH_INCOMPLETE: u32 = 10176;
/// The id of an atomic batch is empty or too long.
pub const BATCH_ID_INVALID: u32 = 10179;
/// The header that ends an atomic batch has an unknown value.
pub const BATCH_COMMIT_INVALID: u32 = 10200;
