//! Decides one write: refuses it, finds it to be a repeat, or stores it.
//!
//! Every check comes before the first change, so a refused write leaves no trace and does not use up its ids.

use tallystream_proto::{
    header,
    v1::{Ack, Error, Reason, Write},
};

use super::{
    IdIndex, Seq,
    headers::Headers,
    names::{self, quoted},
    record::NewMessage,
    rules::Failure,
    state::Stream,
    transform,
};

impl Stream<'_> {
    /// The ack leaves the stream's name for the caller to fill in. `id` is for a write with no `Nats-Msg-Id`.
    pub fn publish(&mut self, index: &mut IdIndex, write: &Write, id: Option<&str>) -> Result<Ack, Failure> {
        names::check_subject(&write.subject)?;
        self.check_route(&write.subject)?;
        let headers = Headers::read(write)?;
        let msg_id = headers.msg_id.or(id);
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
        if let Some(id) = msg_id
            && let Some(first) = self.recall_id(index, id)?
        {
            return Ok(first);
        }
        if let Some(id) = headers.txn_id
            && let Some(first) = if self.config.has_portions() {
                self.recall_portion_txn(subject, id)?
            } else {
                self.recall_txn(subject, id)?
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
                self.store_increment(subject, &headers.all, amount, headers.txn_id)?
            }
            None => (self.store_plain(subject, &headers, write)?, String::new()),
        };
        if let Some(id) = msg_id {
            self.remember_id(index, id, seq, &val)?;
            headers.msg_id.unwrap_or_default().clone_into(&mut self.head.last_msg_id);
        }

        Ok(Ack { seq, val, ..Ack::default() })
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

    fn check_expectations(&mut self, subject: &str, headers: &Headers<'_>) -> Result<(), Failure> {
        for &(name, expected) in &headers.all {
            let actual = match name {
                _ if expected.is_empty() || !name.starts_with(header::EXPECTED_PREFIX) => continue,
                header::EXPECTED_STREAM => continue,
                header::EXPECTED_LAST_MSG_ID if expected == self.head.last_msg_id => continue,
                header::EXPECTED_LAST_MSG_ID => {
                    let message = format!("wrong last msg ID: {}", quoted(&self.head.last_msg_id));
                    return Err(Reason::WrongLastMsgId.because(message).into());
                }
                header::EXPECTED_LAST_SEQ => self.head.last_seq,
                header::EXPECTED_LAST_SUBJECT_SEQ => {
                    self.histories.get(&self.draft, subject)?.newest().map_or(0, |newest| newest.seq)
                }
                // A guard that is ignored would let through the very write that it was meant to stop.
                _ => return Err(Reason::BadRequest.because(format!("{} is not supported", quoted(name))).into()),
            };
            let expected: Seq = expected.parse().map_err(|_| {
                Reason::BadRequest.because(format!("{name} must be a sequence, not {}", quoted(expected)))
            })?;
            if expected != actual {
                return Err(Reason::WrongLastSequence.because(format!("wrong last sequence: {actual}")).into());
            }
        }
        Ok(())
    }
}
