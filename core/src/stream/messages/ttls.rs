//! The table of the deadlines that `Nats-TTL` headers have set.
//!
//! In a bucket a deadline belongs to a whole key, and is found by the key's subject. In any other
//! stream it belongs to one message, and is found by that message's sequence in decimal.

use std::borrow::Cow;

use crate::{
    machine::{Damage, Draft, Timestamp, deadlines::Deadlines, schedule::ScheduleSummary},
    stream::{Seq, context::Context, tables::Epoch},
};

/// What has a TTL.
pub enum Expiring {
    Key(String),
    Message(Seq),
}

/// The TTLs of one stream. Each method takes a message, and finds the deadline that applies to it.
#[derive(Clone)]
pub struct Ttls {
    deadlines: Deadlines,
    has_keys: bool,
    /// Nothing expires in a sealed stream.
    is_stopped: bool,
}

impl Ttls {
    pub fn open(cx: &Context<'_>, epoch: &Epoch, summary: ScheduleSummary) -> Self {
        Self {
            deadlines: epoch.ttls(summary),
            has_keys: cx.kind.is_bucket(),
            is_stopped: cx.config.sealed(),
        }
    }

    pub fn summary(&self) -> &ScheduleSummary {
        self.deadlines.summary()
    }

    fn name_of<'a>(&self, subject: &'a str, seq: Seq) -> Cow<'a, str> {
        if self.has_keys {
            subject.into()
        } else {
            seq.to_string().into()
        }
    }

    pub fn get(
        &self,
        draft: &Draft<'_>,
        subject: &str,
        seq: Seq,
    ) -> Result<Option<Timestamp>, Damage> {
        if self.due().is_none() {
            return Ok(None);
        }
        self.deadlines.get(draft, &self.name_of(subject, seq))
    }

    pub fn set(
        &mut self,
        draft: &mut Draft<'_>,
        subject: &str,
        seq: Seq,
        time: Timestamp,
    ) -> Result<(), Damage> {
        self.deadlines.set(draft, &self.name_of(subject, seq), time)
    }

    pub fn cancel(&mut self, draft: &mut Draft<'_>, subject: &str, seq: Seq) -> Result<(), Damage> {
        if self.summary().count == 0 {
            return Ok(());
        }
        self.deadlines.cancel(draft, &self.name_of(subject, seq))
    }

    /// No TTL ends before this.
    pub fn due(&self) -> Option<Timestamp> {
        self.deadlines.due().filter(|_| !self.is_stopped)
    }

    /// What has the earliest deadline, if that has passed. It stays until it is cancelled.
    pub fn first_passed(
        &mut self,
        draft: &Draft<'_>,
        now: Timestamp,
    ) -> Result<Option<Expiring>, Damage> {
        if self.is_stopped {
            return Ok(None);
        }
        let Some(name) = self.deadlines.first_passed(draft, now)? else {
            return Ok(None);
        };
        if self.has_keys {
            return Ok(Some(Expiring::Key(name)));
        }
        let seq = name
            .parse()
            .map_err(|_| Damage::new("a TTL belongs to no message"))?;
        Ok(Some(Expiring::Message(Seq(seq))))
    }
}
