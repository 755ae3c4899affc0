//! The downstream end of a feed: takes a page in.
//!
//! What comes from a feed has been accepted upstream, so its ids and expectations are not checked
//! again. But it may come from another cluster, and so it is held to the same bounds as a client's
//! write. A message that can never be stored is skipped, and is named in the feed's status. A
//! message for which there is no room just now holds the feed up.

use std::borrow::Cow;

use prost::Message as _;
use tallystream_proto::{
    Level, header,
    peer::{Feed, feed::Kind},
    subject,
    v1::{CounterState, Error, FollowResponse, Header, Message, Reason, StreamSource},
};

use super::{
    FeedId, Sourcing,
    cursor::{self, FeedCursor, FeedRow},
};
use crate::{
    machine::{Damage, Failure, Timestamp, encoding::StoredRow},
    stream::{
        Incarnation, Seq, StreamKind,
        bounds::{CHOSEN_SEQ_MAX, SOURCED_TIME_AHEAD_MAX},
        context::Context,
        counters::{Counted, Counters, Sighting, SourcedValue},
        messages::{
            STEP_COST,
            record::{HeaderList, NewMessage},
        },
        names,
        number::{self, Number},
        retention::{Rollup, Store},
        settings::{sources, transform},
    },
};

impl Sourcing {
    /// Takes in as much of a page as the plan has room for, and says whether that was all of it. If
    /// not, the same command has to come again, in the next plan if need be.
    pub fn ingest(
        &mut self,
        cx: &mut Context<'_>,
        store: &mut Store,
        counters: &mut Counters,
        feed: &Feed,
        page_start: FeedCursor,
        page: &FollowResponse,
    ) -> Result<bool, Failure> {
        let feed = cursor::require_feed(cx, feed)?;
        let page_end = FeedCursor::from(page.cursor.unwrap_or_default());

        let stored = FeedRow::read(cx, feed)?;
        let mut row = stored.clone();
        let has_reached_page = row.cursor.incarnation == page_end.incarnation
            && (page_start.incarnation != page_end.incarnation || row.cursor.seq >= page_start.seq);
        if !has_reached_page {
            if row.cursor != page_start {
                let refusal = Reason::Unavailable.because("an earlier page was not stored");
                return Err(refusal.into());
            }
            begin_incarnation(cx, store, feed, &mut row, page_end.incarnation)?;
        }

        let id = FeedId::of(feed);
        let mut intake = Intake {
            cx,
            store,
            counters,
            sourcing: self,
            row: &mut row,
            name: &id.name,
        };
        let result = intake.take_page(feed, page);
        if matches!(result, Ok(true)) {
            row.cursor.seq = row.cursor.seq.max(page_end.seq);
            if row.cursor.seq >= Seq(page.last_seq) {
                row.counted_upto = Seq::ZERO;
            }
        }
        // The cursor is saved after a refusal too, since the items before the refused one are
        // stored.
        if row != stored {
            cx.draft.put(id.key(), row.to_row());
        }
        result
    }
}

/// Moves the cursor to the start of an `incarnation` of the upstream that has not been followed
/// yet.
fn begin_incarnation(
    cx: &mut Context<'_>,
    store: &Store,
    feed: &Kind,
    row: &mut FeedRow,
    incarnation: Incarnation,
) -> Result<(), Error> {
    if matches!(feed, Kind::Mirror(_)) && store.messages.last_seq() > Seq::ZERO {
        let message = "the stream was deleted and made again, and a mirror cannot go back in its \
                       sequences; delete the mirror and add it again";
        return Err(Reason::StreamNotFound.because(message));
    }
    row.is_recreated = row.cursor.incarnation != Incarnation::ZERO;
    let is_counted = cx.kind.has_counters() && matches!(feed, Kind::Source(_));
    if row.is_recreated && is_counted && cx.use_level(Level::TWO) {
        row.counted_upto = row.counted_upto.max(row.cursor.seq);
        row.counted_until = row.newest_time;
    }
    row.cursor = FeedCursor {
        incarnation,
        seq: row.start(feed),
    };
    Ok(())
}

/// The parts of a stream that the items of one page go to.
struct Intake<'a, 'cx> {
    cx: &'a mut Context<'cx>,
    store: &'a mut Store,
    counters: &'a mut Counters,
    sourcing: &'a mut Sourcing,
    row: &'a mut FeedRow,
    /// The feed's name.
    name: &'a str,
}

impl Intake<'_, '_> {
    fn take_page(&mut self, feed: &Kind, page: &FollowResponse) -> Result<bool, Failure> {
        if let (Kind::Source(_) | Kind::Mirror(_), Some(lineage)) = (feed, &page.lineage) {
            self.sourcing.learn_lineage(self.cx, self.name, lineage)?;
        }
        if let Kind::Source(source) | Kind::Mirror(source) = feed
            && !self.clear_way(source, &page.messages)?
        {
            return Ok(false);
        }
        let messages = page.messages.iter();
        let messages = messages.map(|message| (Seq(message.seq), message));
        match feed {
            Kind::Mirror(source) => {
                self.take_each(messages, |intake, message| intake.mirror(source, message))
            }
            Kind::Source(source) => {
                self.take_each(messages, |intake, message| intake.source(source, message))
            }
            Kind::Site(link) => self.merge_all(&page.counters, link),
            Kind::Node(node) => self.merge_all(&page.counters, &format!("node {node}")),
        }
    }

    /// Removes the expired messages that the timers have left in the way of `messages`. Returns
    /// false if the plan was full before that was done.
    fn clear_way(&mut self, source: &StreamSource, messages: &[Message]) -> Result<bool, Damage> {
        if !self.store.is_behind(self.cx)? {
            return Ok(true);
        }
        let mut bytes = 0;
        for message in messages {
            bytes += message.encoded_len();
            if self.cx.kind != StreamKind::Messages
                && let Ok(subject) = rewritten(self.cx, source, &message.subject)
                && !self.store.expire_subject(self.cx, &subject)?
            {
                return Ok(false);
            }
        }
        let count = messages.len() as u64;
        self.store.expire_for_room(self.cx, count, bytes as u64)
    }

    fn merge_all(&mut self, states: &[CounterState], contributor: &str) -> Result<bool, Failure> {
        let states = states.iter().map(|state| (Seq(state.change), state));
        self.take_each(states, |intake, state| {
            let counters = &mut intake.counters;
            counters.merge(intake.cx, intake.store, state, contributor)
        })
    }

    /// Takes the items that lie beyond the cursor, and says whether it has come to their end. It
    /// stops early when the plan is full or has a job to do.
    fn take_each<T>(
        &mut self,
        items: impl Iterator<Item = (Seq, T)>,
        take: impl Fn(&mut Self, T) -> Result<(), Failure>,
    ) -> Result<bool, Failure> {
        for (seq, item) in items {
            if seq <= self.row.cursor.seq {
                continue;
            }
            if self.store.has_job() || self.cx.draft.is_full() {
                return Ok(false);
            }
            self.cx.draft.spend(STEP_COST);
            match Failure::split(take(self, item))? {
                Ok(()) => {}
                Err(refusal) if refusal.reason() == Reason::StoreRefused => {
                    return Err(refusal.into());
                }
                Err(refusal) => {
                    self.row.skipped += 1;
                    self.row.last_skipped_seq = seq;
                    self.row.last_skipped_reason = refusal.message;
                }
            }
            self.row.cursor.seq = seq;
        }
        Ok(true)
    }

    /// Stores a message with the sequence, the time and the headers that it has upstream.
    fn mirror(&mut self, source: &StreamSource, message: &Message) -> Result<(), Failure> {
        let subject = rewritten(self.cx, source, &message.subject)?;
        let headers = checked_headers(message, &[])?;
        let seq = Seq(message.seq);
        if seq <= self.store.messages.last_seq() || seq > Seq(CHOSEN_SEQ_MAX) {
            let refusal = Reason::BadRequest.because("its sequence is out of range");
            return Err(refusal.into());
        }
        let mirrored = Some((seq, Timestamp(message.time_unix_nanos)));
        let copy = NewMessage {
            subject: &subject,
            headers: &headers,
            body: &message.body,
            mirrored,
        };
        Store::check_size_of_copy(self.cx, &copy)?;
        self.add(&copy)
    }

    /// Stores or counts a message from a source, with a header that says where it is from.
    fn source(&mut self, source: &StreamSource, message: &Message) -> Result<(), Failure> {
        let subject = rewritten(self.cx, source, &message.subject)?;
        let mut digits = itoa::Buffer::new();
        let origin = [self.name, digits.format(message.seq), &message.subject].join(" ");
        if self.cx.kind.has_counters() {
            return self.count(message, &subject, &origin);
        }

        let passed_on;
        let mut headers = checked_headers(message, &[header::STREAM_SOURCE])?;
        Store::check_size_of_copy(self.cx, &NewMessage::new(&subject, &headers, &message.body))?;
        headers.push((header::STREAM_SOURCE, &origin));
        // An aggregate that follows this stream has to learn when an increment counted.
        if self.cx.cluster_level() >= Level::TWO
            && message.header(header::COUNTED).is_none()
            && let Some(counted) = Counted::of(message)
        {
            passed_on = counted.header_value(&counted.amount);
            headers.push((header::COUNTED, &passed_on));
        }
        let copy = NewMessage::new(&subject, &headers, &message.body);
        Store::check_could_ever_fit(self.cx, &copy)?;
        self.add(&copy)
    }

    fn add(&mut self, message: &NewMessage<'_>) -> Result<(), Failure> {
        let mut rollup = None;
        if self.cx.config.allow_rollup_hdrs {
            rollup = message.header(header::ROLLUP).and_then(Rollup::parse);
        }
        self.store.add_message(self.cx, message, rollup)?;
        Ok(())
    }

    /// Adds the value in a source's `message` to the aggregate's counter `subject`.
    fn count(&mut self, message: &Message, subject: &str, origin: &str) -> Result<(), Failure> {
        const REPLACED: [&str; 6] = [
            header::STREAM_SOURCE,
            header::INCR,
            header::COUNTER_SOURCES,
            header::SOURCES_OMITTED,
            header::ADJUSTMENT,
            header::COUNTED,
        ];
        let headers = checked_headers(message, &REPLACED)?;
        let value = number::value_in(&message.body).and_then(Number::foreign);
        let (Some(value), Some(_)) = (value, message.header(header::INCR)) else {
            let refusal = Reason::IncrementMissing.because("it is no counter's message");
            return Err(refusal.into());
        };

        let seq = Seq(message.seq);
        let stored_at = Timestamp(message.time_unix_nanos);
        if self.cx.use_level(Level::TWO) {
            self.row.newest_time = self.row.newest_time.max(stored_at);
        }
        let is_replayed = seq <= self.row.counted_upto;
        // The times tell a restored source from one that was made anew, where they are known.
        let counted_until = self.row.counted_until;
        let is_old = counted_until == Timestamp::ZERO || stored_at <= counted_until;
        // Another cluster's mark is stored whatever the message's size, so it has to be short.
        let is_plain_word = |kind: &&str| names::check_name("adjustment", kind).is_ok();
        // A cluster of level 1 stores any `Tally-Time` unchecked.
        let latest_time = self.cx.now + SOURCED_TIME_AHEAD_MAX;
        let sourced = SourcedValue {
            subject,
            value,
            sighting: Sighting {
                source: self.name,
                subject: &message.subject,
                incarnation: self.row.cursor.incarnation,
                seq,
            },
            is_replayed,
            counted: Counted::of(message).filter(|counted| counted.time <= latest_time),
            is_repeated: is_replayed && is_old,
            adjustment: message.header(header::ADJUSTMENT).filter(is_plain_word),
            headers: &headers,
            origin,
        };
        self.counters.add_sourced(self.cx, self.store, &sourced)
    }
}

/// The headers of an upstream message, without those that are `left_out`.
fn checked_headers<'m>(message: &'m Message, left_out: &[&str]) -> Result<HeaderList<'m>, Error> {
    let mut headers = HeaderList::new();
    for Header { name, value } in &message.headers {
        if !left_out.contains(&name.as_str()) {
            names::check_header(name, value)?;
            headers.push((name, value));
        }
    }
    Ok(headers)
}

/// An upstream subject after the source's rewrite, and then after the stream's own.
fn rewritten<'m>(
    cx: &Context<'_>,
    source: &StreamSource,
    original: &'m str,
) -> Result<Cow<'m, str>, Error> {
    names::check_subject(original)?;
    let mut mappings = sources::mappings(source);
    let Some(mapping) = mappings.find(|mapping| subject::matches(mapping.filter, original)) else {
        return Err(Reason::BadRequest.because("the source's filters do not cover it"));
    };
    let mut subject = Cow::Borrowed(original);
    let rewrites = [mapping.rewrite, cx.config.subject_transform.as_ref()];
    for rewrite in rewrites.into_iter().flatten() {
        if let Some(rewritten) = transform::apply(rewrite, &subject, cx.draw()) {
            names::check_subject(&rewritten)?;
            subject = rewritten.into();
        }
    }
    Ok(subject)
}
