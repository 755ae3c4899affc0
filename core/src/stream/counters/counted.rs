//! When and how much an increment counted in the stream that first took it.
//!
//! Every tier of aggregates has to put that amount into the window of that time, although its own
//! message is stored later and may have another amount. So a sourced increment is stored with the
//! header `Tally-Counted`. That has the time in nanoseconds since 1970, and then, if the message's
//! `Nats-Incr` is another amount, a space and the original one. Clients are not shown it.

use tallystream_proto::{header, v1::Message};

use crate::{machine::Timestamp, stream::number::Number};

pub struct Counted {
    pub time: Timestamp,
    pub amount: Number,
}

impl Counted {
    /// What a source's `message` stands for. It is `None` if that is not one increment. A merge of
    /// portions, for example, stands for any number of them, whose times are not known.
    pub fn of(message: &Message) -> Option<Self> {
        if message.header(header::MERGED_FROM).is_some() {
            return None;
        }
        let incr = message.header(header::INCR)?;
        let (time, amount) = match message.header(header::COUNTED) {
            Some(text) => {
                let (nanos, amount) = text.split_once(' ').unwrap_or((text, incr));
                (Timestamp(nanos.parse().ok()?), amount)
            }
            None => {
                let own_time = message.header(header::TIME);
                let own_time = own_time.and_then(Timestamp::from_exact_rfc3339);
                (own_time.unwrap_or(Timestamp(message.time_unix_nanos)), incr)
            }
        };
        let amount = Number::parse_amount(amount).ok()?;
        Some(Self { time, amount })
    }

    /// The value of the header, for a message whose `Nats-Incr` is `incr`.
    pub fn header_value(&self, incr: &Number) -> String {
        if self.amount == *incr {
            self.time.0.to_string()
        } else {
            format!("{} {}", self.time.0, self.amount)
        }
    }
}
