//! Storing and removing messages, and everything that decides how long one stays.
//!
//! Every message enters and leaves a stream through the [`Store`]. That keeps four things in step:
//! the messages themselves, the consumers that wait for them, their TTLs, and the meters of
//! counters. It also promises that a stream is within its limits on size whenever a reader can see
//! it.
//!
//! A message goes for one of five reasons, each with a file here: the stream's [`limits`] on size,
//! its [`age`], its own [`ttl`], the end of the [`interest`] that consumers and [`followers`] have
//! in it, or a [`purge`]. A subject that goes by itself can leave one of the [`markers`]. The
//! timers may need a while to remove all that has expired, and [`overdue`] keeps that from making a
//! difference.
//!
//! A removal that may not fit in one log entry becomes a [`Job`]. The store keeps the job and does
//! its single steps. `plan` sees that it is finished before the next command.

mod age;
mod followers;
mod interest;
mod limits;
mod markers;
mod overdue;
mod purge;
pub mod ttl;

use self::followers::Followers;
pub use self::limits::Reserved;
use crate::{
    machine::{Damage, Direction, Draft, Failure, schedule::ScheduleSummary},
    stream::{
        Seq,
        consumers::Consumers,
        context::Context,
        head::{Head, Job},
        messages::{Messages, history::Item, record::NewMessage, ttls::Ttls},
        meters::Meters,
        notices,
    },
};

/// Which earlier messages a `Nats-Rollup` replaces.
#[derive(Clone, Copy, PartialEq)]
pub enum Rollup {
    Subject,
    All,
}

impl Rollup {
    pub fn parse(text: &str) -> Option<Self> {
        match text {
            "sub" => Some(Self::Subject),
            "all" => Some(Self::All),
            _ => None,
        }
    }
}

/// A stream's messages, with all that has to follow when one comes or goes.
pub struct Store {
    pub messages: Messages,
    pub consumers: Consumers,
    pub meters: Meters,
    followers: Followers,
    ttls: Ttls,
    /// Each message below this one has reached `max_age`, and is spared because it holds the value
    /// of a counter with an open hold.
    age_from: Seq,
    /// In a counter stream, each message below this one is its subject's newest and so cannot be
    /// trimmed. Trimming starts here.
    trim_from: Seq,
    /// The `Nats-Msg-Id` of the last message, if it had one.
    last_msg_id: String,
    job: Option<Job>,
}

impl Store {
    pub fn open(head: &Head, cx: &Context<'_>) -> Result<Self, Damage> {
        let messages = Messages::open(head, cx);
        let ttls = Ttls::open(
            cx,
            messages.epoch(),
            ScheduleSummary {
                count: head.expiries,
                next_time: head.next_expiry,
                next_name: head.next_to_expire.clone(),
            },
        );
        Ok(Self {
            meters: Meters::open(head, cx.config, messages.epoch())?,
            messages,
            consumers: Consumers::open(head),
            followers: Followers::default(),
            ttls,
            age_from: head.age_from,
            trim_from: head.trim_from,
            last_msg_id: head.last_msg_id.clone(),
            job: head.job.clone(),
        })
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>, head: &mut Head) -> Result<(), Damage> {
        self.messages.flush(draft, head)?;
        self.consumers.flush(draft, head)?;
        self.meters.flush(draft, head);

        let ttls = self.ttls.summary();
        head.expiries = ttls.count;
        head.next_expiry = ttls.next_time;
        head.next_to_expire.clone_from(&ttls.next_name);
        head.age_from = self.age_from;
        head.trim_from = self.trim_from;
        head.last_msg_id.clone_from(&self.last_msg_id);
        head.job.clone_from(&self.job);
        Ok(())
    }

    pub fn last_msg_id(&self) -> &str {
        &self.last_msg_id
    }

    /// Notes the id of the message that has just been stored.
    pub fn set_last_msg_id(&mut self, id: &str) {
        id.clone_into(&mut self.last_msg_id);
    }

    pub fn has_job(&self) -> bool {
        self.job.is_some()
    }

    /// Makes `job` the stream's job. Every job ends with the stream within its limits, so it may
    /// take the place of one that only trims.
    pub fn start_job(&mut self, job: Job) {
        self.job = Some(job);
    }

    pub fn job_mut(&mut self) -> Option<&mut Job> {
        self.job.as_mut()
    }

    pub fn take_job(&mut self) -> Option<Job> {
        self.job.take()
    }

    /// Stores a message that is not a counter's, unless the stream is full. The caller has checked
    /// its size.
    pub fn add_message(
        &mut self,
        cx: &mut Context<'_>,
        message: &NewMessage<'_>,
        rollup: Option<Rollup>,
    ) -> Result<Seq, Failure> {
        match rollup {
            None => {
                self.check_room(cx, message)?;
                Ok(self.add(cx, message, "")?)
            }
            // A rollup removes more than the limits would, so they are left to it.
            Some(Rollup::All) => {
                self.remove_all(cx);
                let (seq, _) = self.append(cx, message, "")?;
                self.remove_if_unwanted(cx, message.subject, seq)?;
                Ok(seq)
            }
            Some(Rollup::Subject) => {
                self.check_room_for_rollup(cx, message)?;
                let (seq, _) = self.append(cx, message, "")?;
                self.remove_if_unwanted(cx, message.subject, seq)?;
                self.start_job(Job::purge(message.subject, seq, 0));
                Ok(seq)
            }
        }
    }

    /// Stores a message that has passed every check, and removes whatever the limits then ask for.
    ///
    /// `value` is the counter's new value, and is empty outside counter streams.
    pub fn add(
        &mut self,
        cx: &mut Context<'_>,
        message: &NewMessage<'_>,
        value: &str,
    ) -> Result<Seq, Damage> {
        let (seq, previous) = self.append(cx, message, value)?;
        if !self.remove_if_unwanted(cx, message.subject, seq)? {
            self.enforce_limits(cx, message.subject, previous)?;
        }
        Ok(seq)
    }

    /// Returns the message's sequence, and the message that was its subject's newest.
    fn append(
        &mut self,
        cx: &mut Context<'_>,
        message: &NewMessage<'_>,
        value: &str,
    ) -> Result<(Seq, Option<Item>), Damage> {
        let (seq, previous) = self.messages.append(cx, message, value)?;
        self.last_msg_id.clear();
        if ttl::is_allowed(cx) {
            self.start_ttl(cx, message, seq)?;
        }
        notices::republish(
            cx,
            message,
            seq,
            previous.map_or(Seq::ZERO, |item| item.seq),
        );
        Ok((seq, previous))
    }

    /// Removes a message that is stored.
    fn remove(&mut self, cx: &mut Context<'_>, subject: &str, seq: Seq) -> Result<(), Damage> {
        let draft = &mut cx.draft;
        let messages = &mut self.messages;
        self.consumers.note_removal(draft, messages, subject, seq)?;
        let was_last_of_subject = messages.remove(draft, subject, seq)?;
        // A key's TTL is that of all its messages.
        if was_last_of_subject || !cx.kind.is_bucket() {
            self.ttls.cancel(draft, subject, seq)?;
        }
        Ok(())
    }

    /// Removes the oldest message of a subject that has one.
    pub fn remove_oldest(&mut self, cx: &mut Context<'_>, subject: &str) -> Result<(), Damage> {
        let messages = &mut self.messages;
        match messages.nearest_on(&cx.draft, subject, Seq::ZERO, Direction::Forward)? {
            Some(oldest) => self.remove(cx, subject, oldest.seq),
            None => Err(Damage::new("a subject's history is shorter than its count")),
        }
    }

    /// Removes every message and every meter in one step, and says how many messages there were.
    fn remove_all(&mut self, cx: &mut Context<'_>) -> u64 {
        let count = self.messages.totals().messages;
        if count > 0 || !self.meters.is_empty() {
            self.messages.remove_all(cx);
            self.consumers.note_new_epoch(self.messages.epoch());
            self.meters.note_new_epoch(self.messages.epoch());
            let no_deadlines = ScheduleSummary {
                count: 0,
                ..self.ttls.summary().clone()
            };
            self.ttls = Ttls::open(cx, self.messages.epoch(), no_deadlines);
        }
        count
    }
}
