//! A stream's limits on size: what they refuse, and what they remove.
//!
//! In a counter stream, a subject's newest message *is* the count. So limits on size never remove
//! it, and refuse a new counter instead. `max_age` does remove it.

use tallystream_proto::v1::{Discard, Error, KeyOperation, Reason, StreamConfig};

use super::Store;
use crate::{
    machine::{Damage, Direction, Failure},
    stream::{
        Seq,
        bounds::{ADDED_HEADERS_BYTES_MAX, HEADERS_BYTES_MAX, MESSAGE_BYTES_MAX},
        context::Context,
        head::{Job, Work},
        messages::{
            STEP_COST, headers,
            history::Item,
            record::{self, HeaderList, NewMessage},
        },
        settings::Limits,
    },
};

/// How many subjects one step of a job reads.
const SUBJECTS_PER_STEP: usize = 256;

fn stream_is_full(cx: &Context<'_>, why: &str) -> Failure {
    let message = format!("stream {} is full: {why}", cx.config.name);
    Reason::StoreRefused.because(message).into()
}

/// A bound on the size of a message or of a part of it, with the words that an error uses.
struct SizeLimit {
    part: &'static str,
    name: &'static str,
    bytes_max: u64,
}

impl SizeLimit {
    const MESSAGE: Self = Self {
        part: "the message",
        name: "the limit",
        bytes_max: MESSAGE_BYTES_MAX as u64,
    };
    const HEADERS: Self = Self {
        part: "the block of headers",
        name: "the limit",
        bytes_max: HEADERS_BYTES_MAX as u64,
    };

    fn check(self, bytes: u64) -> Result<(), Error> {
        let Self {
            part,
            name,
            bytes_max,
        } = self;
        if bytes > bytes_max {
            let message = format!("{part} has {bytes} bytes, and {name} is {bytes_max}");
            return Err(Reason::MessageTooLarge.because(message));
        }
        Ok(())
    }
}

/// The new counters that have been found to fit, and that are not stored yet.
#[derive(Default)]
pub struct Reserved {
    counters: u64,
    bytes: u64,
}

impl Store {
    /// Refuses a message that is too large.
    ///
    /// `message` should lack the headers that the stream adds. They have a bound of their own, and
    /// they are not the sender's doing.
    pub fn check_size(cx: &Context<'_>, message: &NewMessage<'_>) -> Result<(), Error> {
        let limits = Limits::of(cx.config);
        let payload_bytes = message.payload_bytes() as u64;

        if cx.kind.is_bucket() {
            let value_limit = SizeLimit {
                part: "the value",
                name: "the bucket's max_value_size",
                bytes_max: limits.message_bytes,
            };
            value_limit.check(message.body.len() as u64)?;
        } else {
            let message_limit = SizeLimit {
                part: "the message",
                name: "the stream's max_msg_size",
                bytes_max: limits.message_bytes,
            };
            message_limit.check(payload_bytes)?;
        }

        SizeLimit::MESSAGE.check(payload_bytes)?;
        SizeLimit::HEADERS.check(record::headers_bytes(message.headers) as u64)?;

        let stream_limit = SizeLimit {
            part: "the stored message",
            name: "the stream's max_bytes",
            bytes_max: limits.bytes,
        };
        stream_limit.check(message.stored_bytes())
    }

    /// Like [`Self::check_size`], for a message that comes from another stream. The headers that
    /// servers have added to it do not count, or the largest messages could never be passed on.
    pub fn check_size_of_copy(cx: &Context<'_>, message: &NewMessage<'_>) -> Result<(), Error> {
        let (added, own): (HeaderList<'_>, HeaderList<'_>) = message
            .headers
            .iter()
            .copied()
            .partition(|(name, _)| headers::is_set_by_server(name));
        if record::headers_bytes(&added) > ADDED_HEADERS_BYTES_MAX {
            return Self::check_size(cx, message);
        }
        Self::check_size(cx, &NewMessage::new(message.subject, &own, message.body))?;
        Self::check_could_ever_fit(cx, message)
    }

    /// Refuses a message that would not fit even into an empty stream, so that waiting for room
    /// would not help.
    pub fn check_could_ever_fit(cx: &Context<'_>, message: &NewMessage<'_>) -> Result<(), Error> {
        if message.stored_bytes() > Limits::of(cx.config).bytes {
            Self::check_size(cx, message)?;
        }
        Ok(())
    }

    /// Refuses a message for which the stream may not make room.
    pub fn check_room(
        &mut self,
        cx: &Context<'_>,
        message: &NewMessage<'_>,
    ) -> Result<(), Failure> {
        if cx.kind.has_counters() {
            self.reserve_counter(cx, message, &mut Reserved::default())?;
        } else if cx.config.discard() == Discard::New {
            let limits = Limits::of(cx.config);
            let history = self.messages.history(&cx.draft, message.subject)?;
            let is_subject_full = history.count >= limits.per_subject;
            if is_subject_full && cx.config.discard_new_per_subject {
                return Err(stream_is_full(cx, "maximum messages per subject exceeded"));
            }
            self.check_room_in_place_of(cx, message, u64::from(is_subject_full))?;
        }
        Ok(())
    }

    /// Like [`Self::check_room`], for a counter's message that has to fit beside those that are
    /// `reserved`. It joins them.
    pub fn reserve_counter(
        &mut self,
        cx: &Context<'_>,
        message: &NewMessage<'_>,
        reserved: &mut Reserved,
    ) -> Result<(), Failure> {
        let limits = Limits::of(cx.config);
        let is_unlimited = limits.allow(u64::MAX, u64::MAX);
        if is_unlimited || self.messages.history(&cx.draft, message.subject)?.count > 0 {
            return Ok(());
        }
        reserved.counters += 1;
        reserved.bytes += message.stored_bytes();
        let totals = self.messages.totals();
        if !limits.allow(
            totals.subjects + reserved.counters,
            totals.newest_bytes + reserved.bytes,
        ) {
            let why = "its limits leave no room for another counter";
            return Err(stream_is_full(cx, why));
        }
        Ok(())
    }

    /// Like [`Self::check_room`], for a message that replaces all others of its subject.
    pub(super) fn check_room_for_rollup(
        &mut self,
        cx: &Context<'_>,
        message: &NewMessage<'_>,
    ) -> Result<(), Failure> {
        if cx.config.discard() == Discard::New {
            let replaced = self.messages.history(&cx.draft, message.subject)?.count;
            self.check_room_in_place_of(cx, message, replaced)?;
        }
        Ok(())
    }

    /// Refuses `message` unless it fits once the oldest `replaced` messages of its subject are
    /// gone.
    fn check_room_in_place_of(
        &mut self,
        cx: &Context<'_>,
        message: &NewMessage<'_>,
        replaced: u64,
    ) -> Result<(), Failure> {
        let limits = Limits::of(cx.config);
        let mut messages = self.messages.totals().messages + 1;
        let mut bytes = self.messages.totals().bytes + message.stored_bytes();
        let subject = message.subject;
        let stored = &mut self.messages;
        let mut from = Seq::ZERO;
        for _ in 0..replaced {
            if limits.allow(messages, bytes) {
                break;
            }
            if let Some(old) = stored.nearest_on(&cx.draft, subject, from, Direction::Forward)? {
                messages -= 1;
                bytes -= old.bytes;
                from = old.seq.next();
            }
        }

        if messages > limits.messages {
            return Err(stream_is_full(cx, "maximum messages exceeded"));
        }
        if bytes > limits.bytes {
            return Err(stream_is_full(cx, "maximum bytes exceeded"));
        }
        Ok(())
    }

    /// Brings the stream back within its limits after a new message on `subject`. `previous` is the
    /// message that was the subject's newest.
    pub(super) fn enforce_limits(
        &mut self,
        cx: &mut Context<'_>,
        subject: &str,
        previous: Option<Item>,
    ) -> Result<(), Damage> {
        self.expire_if_spared(cx, subject)?;
        if cx.config.max_msgs_per_subject > 0 {
            self.trim_subject_once(cx, subject)?;
        }
        // Trimming may have passed `previous` by, while that held a counter's value. Now it is the
        // oldest message that can go.
        if let Some(previous) = previous
            && previous.seq < self.trim_from
            && self.messages.contains(&cx.draft, previous.seq)?
        {
            if self.is_over_limits(cx) {
                self.remove(cx, subject, previous.seq)?;
            } else {
                self.trim_from = previous.seq;
            }
        }
        while self.trim_once(cx)? {
            if cx.draft.is_overdrawn() {
                self.start_job(Job::of(Work::Trim));
                break;
            }
        }
        Ok(())
    }

    /// Starts the job that brings the stream within the limits of its `new` settings, if they are
    /// other limits than before.
    pub fn prepare_edit(&mut self, cx: &Context<'_>, new: &StreamConfig) {
        let retention_of =
            |config: &StreamConfig| (Limits::of(config), config.max_age, config.allow_msg_counter);
        if Limits::of(new).per_subject < Limits::of(cx.config).per_subject {
            let after = String::new();
            self.start_job(Job::of(Work::TrimSubjects { after }));
        } else if retention_of(new) != retention_of(cx.config) {
            self.start_job(Job::of(Work::Trim));
        }
        self.age_from = Seq::ZERO;
        self.trim_from = Seq::ZERO;
        self.messages.prepare_edit(cx.kind);
    }

    fn is_over_limits(&self, cx: &Context<'_>) -> bool {
        let totals = self.messages.totals();
        !Limits::of(cx.config).allow(totals.messages, totals.bytes)
    }

    /// Removes the oldest message of `subject` if it has too many, and says whether it had.
    fn trim_subject_once(&mut self, cx: &mut Context<'_>, subject: &str) -> Result<bool, Damage> {
        let count = self.messages.history(&cx.draft, subject)?.count;
        let has_too_many = count > Limits::of(cx.config).per_subject;
        if has_too_many {
            self.remove_oldest(cx, subject)?;
        }
        Ok(has_too_many)
    }

    /// Brings some of the subjects that follow `after` within `max_msgs_per_subject`, and moves
    /// `after` past them. Says whether there may be more.
    pub fn trim_some_subjects(
        &mut self,
        cx: &mut Context<'_>,
        after: &mut String,
    ) -> Result<bool, Damage> {
        let per_subject = Limits::of(cx.config).per_subject;
        self.messages.flush_subjects(&mut cx.draft);
        let from = format!("{after}\0");
        let subjects = self.messages.histories_from(&cx.draft, "", &from);
        let subjects: Vec<_> = subjects.take(SUBJECTS_PER_STEP).collect::<Result<_, _>>()?;
        let may_have_more = subjects.len() == SUBJECTS_PER_STEP;

        for (subject, history) in subjects {
            while history.count > per_subject && self.trim_subject_once(cx, &subject)? {
                if cx.draft.is_overdrawn() {
                    return Ok(true);
                }
            }
            *after = subject;
        }
        Ok(may_have_more)
    }

    /// Takes one step toward `max_msgs` and `max_bytes`, and says whether there was one to take.
    pub fn trim_once(&mut self, cx: &mut Context<'_>) -> Result<bool, Damage> {
        if !self.is_over_limits(cx) {
            return Ok(false);
        }
        let mut from = self.messages.first_seq();
        if cx.kind.has_counters() {
            from = from.max(self.trim_from);
        }
        let Some(seq) = self.messages.nearest(&cx.draft, from, Direction::Forward)? else {
            return Ok(false);
        };
        let subject = self.messages.subject_at(&cx.draft, seq)?;
        if self.holds_counter_value(cx, &subject, seq)? {
            self.trim_from = seq.next();
            cx.draft.spend(STEP_COST);
        } else {
            self.remove_with_marker(cx, &subject, seq, KeyOperation::Evicted)?;
        }
        Ok(true)
    }

    /// Whether the message `seq` is the newest of a counter.
    pub(super) fn holds_counter_value(
        &mut self,
        cx: &Context<'_>,
        subject: &str,
        seq: Seq,
    ) -> Result<bool, Damage> {
        Ok(cx.kind.has_counters() && self.messages.newest_on(&cx.draft, subject)? == Some(seq))
    }
}
