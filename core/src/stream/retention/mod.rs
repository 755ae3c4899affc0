//! Stores a message that has passed the checks of the way by which it came: a client, a source or a merge.

use smallvec::SmallVec;
use tallystream_proto::v1::{Error, Reason};

use super::{
    Damage, Seq,
    bounds::{HEADERS_BYTES_MAX, MESSAGE_BYTES_MAX},
    head::Job,
    number::{self, Number},
    record::{self, NewMessage},
    rules::Failure,
    state::Stream,
};

pub type HeaderList<'a> = SmallVec<[(&'a str, &'a str); 6]>;

/// Lends out the message that holds a counter's value.
pub fn with_value<T>(subject: &str, headers: &[(&str, &str)], val: &str, work: impl FnOnce(&NewMessage<'_>) -> T) -> T {
    work(&NewMessage { subject, headers, body: &number::body_of(val), mirrored: None })
}

impl Stream<'_> {
    /// `message` should lack the headers that this stream adds, which are bounded and are not the sender's doing.
    pub fn check_size(&self, message: &NewMessage<'_>) -> Result<(), Error> {
        let (limits, payload) = (self.limits(), message.payload_bytes() as u64);
        let sizes = [
            match self.config.bucket.is_empty() {
                true => ("the message", payload, "the stream's max_msg_size", limits.message_bytes),
                false => ("the value", message.body.len() as u64, "the bucket's max_value_size", limits.message_bytes),
            },
            ("the message", payload, "the limit", MESSAGE_BYTES_MAX as u64),
            (
                "the block of headers",
                record::headers_bytes(message.headers) as u64,
                "the limit",
                HEADERS_BYTES_MAX as u64,
            ),
            ("the stored message", message.stored_bytes(), "the stream's max_bytes", limits.bytes),
        ];
        match sizes.into_iter().find(|(_, bytes, _, most)| bytes > most) {
            Some((what, bytes, limit, most)) => {
                Err(Reason::MessageTooLarge.because(format!("{what} has {bytes} bytes, and {limit} is {most}")))
            }
            None => Ok(()),
        }
    }

    /// A counter's value, which is zero if it does not exist.
    pub fn value_of(&mut self, subject: &str) -> Result<Number, Damage> {
        Number::stored(&self.histories.get(&self.draft, subject)?.val)
    }

    /// Adds a client's `amount` to a counter, and gives the sequence and the new value.
    pub fn store_increment(
        &mut self,
        subject: &str,
        headers: &[(&str, &str)],
        amount: Number,
        txn_id: Option<&str>,
    ) -> Result<(Seq, String), Failure> {
        let val = (self.value_of(subject)? + amount.clone()).bounded_text()?;
        with_value(subject, headers, &val, |message| {
            self.check_size(message)?;
            self.check_room(message, false)
        })?;
        if self.config.has_portions() {
            self.add_to_portion(subject, amount, txn_id, &val)?;
        } else if let Some(id) = txn_id {
            self.remember_txn(subject, id, &amount, &val)?;
        }
        self.rebase_shares(subject)?;
        Ok((self.store_value(subject, headers, &val)?, val))
    }

    /// Stores a counter's new value, with the list of its sources if it has any.
    pub fn store_value(&mut self, subject: &str, headers: &[(&str, &str)], val: &str) -> Result<Seq, Damage> {
        let Some(listing) = self.list_shares(subject)? else {
            return with_value(subject, headers, val, |message| self.store(message, val, false));
        };
        let headers: HeaderList<'_> = headers.iter().copied().chain(listing.headers()).collect();
        with_value(subject, &headers, val, |message| self.store(message, val, false))
    }

    /// Stores a message that is no counter's, unless the stream is full. `rollup` is `sub` or `all`.
    pub fn store_message(&mut self, message: &NewMessage<'_>, rollup: Option<&str>) -> Result<Seq, Failure> {
        if rollup == Some("all") {
            self.remove_all();
        } else {
            self.check_room(message, rollup.is_some())?;
        }
        let seq = self.store(message, "", rollup.is_some())?;
        if rollup == Some("sub") {
            self.head.job = Some(Job::purge(message.subject, seq, 0));
        }
        Ok(seq)
    }

    /// `is_rollup` leaves the limits to the purge that follows, which frees more than they would take.
    pub fn store(&mut self, message: &NewMessage<'_>, val: &str, is_rollup: bool) -> Result<Seq, Damage> {
        let (seq, previous) = self.append(message, val)?;
        self.head.last_msg_id.clear();
        if !self.config.bucket.is_empty() {
            self.schedule_expiry(message)?;
        }
        if !self.drop_if_unwanted(message.subject, seq)? && !is_rollup {
            self.make_room(message.subject, previous)?;
        }
        Ok(seq)
    }
}
