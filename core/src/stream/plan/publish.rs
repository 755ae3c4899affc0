//! Decides one write: refuses it, finds it to be a repeat, or stores it.
//!
//! Every check comes before the first change, so a refused write leaves no trace and does not use up its ids.

use tallystream_proto::{
    header,
    peer::Command,
    v1::{Ack, Error, Reason, Write},
};

use super::{
    IdIndex, Seq,
    bounds::DIGITS_MAX,
    fingerprint,
    headers::Headers,
    names::{self, quoted},
    record::NewMessage,
    rules::Failure,
    state::Stream,
    transform,
};

/// What the command around a write means for it.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    /// The id that an atomic batch gives a write with no `Nats-Msg-Id`.
    pub batch_id: Option<&'a str>,
    /// The caller has numbered the write under a producer.
    pub has_producer: bool,
    /// The longest value for which the response still has room, if it has a limit.
    pub value_bytes_max: Option<usize>,
}

impl Terms<'_> {
    pub fn of(command: &Command) -> Self {
        let has_producer = command.producer.is_some() && !command.is_numbered_by_node;
        Self { batch_id: None, has_producer, value_bytes_max: None }
    }
}

pub fn results_too_large() -> Error {
    Reason::Overloaded.because("the response has no room for this write's result; send it again, in a smaller batch")
}

impl Stream<'_> {
    /// The ack leaves the stream's name for the caller to fill in. It has yet to pass [`Self::check_id_not_reused`].
    pub fn publish(&mut self, index: &mut IdIndex, write: &Write, terms: Terms<'_>) -> Result<Ack, Failure> {
        names::check_subject(&write.subject)?;
        self.check_route(&write.subject)?;
        let headers = Headers::read(write)?;
        let msg_id = headers.msg_id.or(terms.batch_id);
        if headers.is_of_lease && self.config.bucket.is_empty() {
            return Err(Reason::BadRequest.because("only a bucket's keys have TTLs and fences").numbered(10166).into());
        }
        let rewrite = self.config.subject_transform.as_ref();
        let rewritten = rewrite.and_then(|rewrite| transform::apply(rewrite, &write.subject));
        rewritten.as_deref().map(names::check_subject).transpose()?;
        let subject = rewritten.as_deref().unwrap_or(&write.subject);

        let amount = if self.config.allow_msg_counter {
            if write.if_absent {
                return Err(Reason::IncrementInvalid.because("an increment cannot have if_absent").into());
            }
            if headers.has_bounds && self.config.has_portions() {
                let message = "no side knows the whole value in this counter_mode, so it cannot keep a min or a max";
                return Err(Reason::WrongCounterMode.because(message).into());
            }
            Some(headers.increment(&write.body)?)
        } else {
            self.check_plain(&headers)?;
            None
        };
        if msg_id.is_none() && (amount.is_some() || self.config.strict_ids()) {
            headers.check_msg_id_spelling()?;
        }
        if self.config.strict_ids() && msg_id.is_none() && headers.txn_id.is_none() && !terms.has_producer {
            return Err(self.id_required().into());
        }

        // The subject is taken as it was sent, so that a retry still matches after an edit of the rewrite.
        let msg_id = msg_id.map(|id| match &amount {
            Some(amount) => (id, fingerprint::of_increment(&write.subject, amount)),
            None => (id, fingerprint::of_message(&write.subject, &write.body, headers.get(header::KV_OPERATION))),
        });
        if let Some((id, fingerprint)) = msg_id
            && let Some(first) = self.recall_id(index, id, fingerprint)?
        {
            return Ok(first);
        }
        if let Some((id, amount)) = headers.txn_id.zip(amount.as_ref())
            && let Some(first) = if self.config.has_portions() {
                self.recall_portion_txn(subject, id, amount)?
            } else {
                self.recall_txn(subject, id, amount)?
            }
        {
            return Ok(first);
        }
        if msg_id.is_some() {
            self.check_room_for_id()?;
        }

        let (seq, val) = match amount {
            Some(amount) => {
                if headers.has_bounds {
                    headers.check_bounds(subject, self.value_of(subject)?, &amount)?;
                }
                self.check_value_fits(subject, headers.incr.unwrap_or_default(), terms.value_bytes_max)?;
                self.store_increment(subject, &headers.all, amount, headers.txn_id)?
            }
            None => (self.store_plain(subject, &headers, write)?, String::new()),
        };
        let ack = Ack { seq, val, ..Ack::default() };
        if let Some((id, fingerprint)) = msg_id {
            self.remember_id(index, id, fingerprint, &ack)?;
            headers.msg_id.unwrap_or_default().clone_into(&mut self.head.last_msg_id);
        }
        Ok(ack)
    }

    fn id_required(&self) -> Error {
        let ids = if self.config.allow_msg_counter { "a Nats-Msg-Id, a Tally-Txn-Id" } else { "a Nats-Msg-Id" };
        let name = &self.config.name;
        Reason::IdRequired.because(format!("stream {name} has strict_ids, so a write needs {ids} or a producer"))
    }

    /// Turns a mismatch into a refusal, if the stream has `strict_ids`.
    pub fn check_id_not_reused(&self, ack: Ack) -> Result<Ack, Error> {
        if !(ack.mismatch && self.config.strict_ids()) {
            return Ok(ack);
        }
        Err(Reason::IdReused.because(format!(
            "the id was first used for another write, which is message {} of stream {}; give this one a new id",
            ack.seq, self.config.name
        )))
    }

    /// Refuses an increment whose ack would not fit in the response. A client would drop that after the write was made.
    fn check_value_fits(&mut self, subject: &str, amount: &str, bytes_max: Option<usize>) -> Result<(), Failure> {
        // With room for more than the most digits, every value fits, and so does its sign.
        let Some(bytes_max) = bytes_max.filter(|bytes| *bytes <= DIGITS_MAX) else { return Ok(()) };
        // Adding such long numbers takes milliseconds, which a refusal should not cost. A sum is at most one digit
        // longer.
        let value = &self.histories.get(&self.draft, subject)?.val;
        if value.len().max(amount.len()) + 1 > bytes_max { Err(results_too_large().into()) } else { Ok(()) }
    }

    /// As much of `ack` as the writer gets.
    pub fn receipt(&self, ack: Ack) -> Ack {
        if self.config.no_ack { Ack { withheld: true, ..Ack::default() } } else { ack }
    }

    fn store_plain(&mut self, subject: &str, headers: &Headers<'_>, write: &Write) -> Result<Seq, Failure> {
        if write.if_absent {
            self.check_absent(subject)?;
        }
        if headers.has_expectations {
            self.check_expectations(subject, headers)?;
        }
        let message = NewMessage { subject, headers: &headers.all, body: &write.body, mirrored: None };
        if headers.is_of_lease {
            self.check_ttl(&message)?;
            self.check_fence(&message)?;
            if message.header(header::RENEW).is_some() {
                return self.renew(&message);
            }
        }
        self.check_size(&message)?;
        self.store_message(&message, headers.rollup)
    }

    /// The checks of a plain stream that do not depend on what it holds.
    fn check_plain(&self, headers: &Headers<'_>) -> Result<(), Error> {
        let name = &self.config.name;
        if headers.incr.is_some() || headers.txn_id.is_some() || headers.has_bounds {
            return self.require_counters();
        }
        if let Some(expected) = headers.get(header::EXPECTED_STREAM).filter(|expected| expected != name) {
            return Err(Reason::WrongStream.because(format!("the stream is {name}, not {}", quoted(expected))));
        }
        match headers.rollup {
            Some(_) if !self.config.allow_rollup_hdrs => {
                Err(Reason::RollupRefused.because(format!("stream {name} does not have allow_rollup_hdrs")))
            }
            None | Some("sub" | "all") => Ok(()),
            Some(other) => {
                Err(Reason::RollupRefused.because(format!("Nats-Rollup must be sub or all, not {}", quoted(other))))
            }
        }
    }
}
