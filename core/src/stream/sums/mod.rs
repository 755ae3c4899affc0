//! Sums over many counters: of their values, or of their totals in a span of time.
//!
//! A sum may cover millions of counters, and no query may hold up the stream for long. So it is
//! read in *stretches*, each of which is one small query. The first one
//! [pins](crate::machine::pin) the rows that are still to be read, and so all stretches show the
//! stream at the same point in time while writes go on.
//!
//! - `stretch` reads one stretch, on the stream's leader.
//! - [`Summation`] adds the stretches up, on the node that the client has called.
//! - `grouping` says which row of the result a counter belongs to.
//!
//! Which totals make up a span is left to `meters`.

mod grouping;
mod stretch;
mod summation;

use std::time::Duration;

use tallystream_proto::v1::{Error, Reason, StreamConfig};

pub(super) use self::stretch::read_stretch;
pub use self::summation::Summation;
use super::calendar::Every;
pub use super::calendar::Zone;
use crate::machine::Timestamp;

/// When the last `count` windows of the kind `every` begin, up to the one in which `now` lies.
pub fn latest_starts(
    config: &StreamConfig,
    every: &str,
    now: Timestamp,
    count: usize,
) -> Result<Vec<Timestamp>, Error> {
    let bad_request = |message: String| Reason::BadRequest.because(message);
    let every = Every::parse(every).map_err(bad_request)?;
    let zone = Zone::named(config.time_zone()).map_err(bad_request)?;

    let start_at = |time| zone.window(every, time).start;
    let earlier = |&start: &Timestamp| {
        (start > Timestamp::ZERO).then(|| start_at(start - Duration::from_nanos(1)))
    };
    let mut starts =
        Vec::from_iter(std::iter::successors(Some(start_at(now)), earlier).take(count));
    starts.reverse();
    Ok(starts)
}
