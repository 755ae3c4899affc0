//! Reading from consumers over NATS.
//!
//! [`delivery`] turns each delivery into a message whose reply subject names it. A client publishes
//! its verdict to that subject, and [`acks`] passes that on. A client of a pull consumer asks for
//! deliveries with a [`pull_request`], which waits in [`pull`] until it is served or ends.
//!
//! The service runs push consumers itself, and takes only the format of its posts from here. The
//! requests that create, describe and delete consumers are in `jetstream`.

pub mod acks;
pub mod delivery;
pub mod pull;
pub mod pull_request;

use tallystream_proto::v1::ConsumerRef;

/// The consumer that `STREAM.CONSUMER` names.
fn consumer_at(path: &str) -> ConsumerRef {
    let (stream, name) = path.split_once('.').unwrap_or((path, ""));
    ConsumerRef {
        stream: stream.to_owned(),
        name: name.to_owned(),
        id: 0,
    }
}
