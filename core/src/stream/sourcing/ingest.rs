//! The downstream end of a feed: takes a page in.
//!
//! What comes from a feed has been accepted upstream, so its ids and expectations are not checked again. It is still
//! another cluster's word, and is held to the same bounds as a client's. A message that can never be stored is skipped,
//! and named in the feed's status. One for which there is no room just now holds the feed up.

use std::borrow::Cow;

use prost::Message as _;
use tallystream_proto::{
    Level, header,
    peer::{Ingest, feed::Kind},
    subject,
    v1::{Cursor, Error, FollowResponse, Message, Reason, StreamSource},
};

use super::{
    FeedRow, identify, key,
    settings::mappings,
    shares::{LastShare, Sighting},
};
use crate::stream::{
    Seq, names,
    number::{self, Number},
    record::NewMessage,
    rules::Failure,
    state::Stream,
    store::{HeaderList, with_value},
    transform,
};

/// A mirror's sequences stay below this, so that no sum with one can overflow.
const MIRRORED_SEQ_MAX: Seq = 1 << 62;

/// The source that a page is from.
struct Upstream<'a> {
    source: &'a StreamSource,
    label: &'a str,
    incarnation: u64,
    is_mirrored: bool,
    /// How far earlier incarnations of it have been counted.
    counted_upto: Seq,
}

fn is_kept(name: &str, is_counted: bool) -> bool {
    let is_replaced = matches!(name, header::INCR | header::COUNTER_SOURCES | header::SOURCES_OMITTED);
    name != header::STREAM_SOURCE && !(is_counted && is_replaced)
}

impl Stream<'_> {
    /// Says whether it has come to the page's end. If not, it is to be called again, in the next plan if need be.
    pub fn ingest(&mut self, ingest: &Ingest) -> Result<bool, Failure> {
        let incomplete = || Reason::BadRequest.because("the command lacks its feed or its page");
        let feed = ingest.feed.as_ref().ok_or_else(incomplete)?;
        let page = ingest.page.as_ref().ok_or_else(incomplete)?;
        let feed = self.require_feed(&feed.kind)?;
        let (previous, upto) = (ingest.previous.unwrap_or_default(), page.cursor.unwrap_or_default());
        let stored = self.feed_row(feed)?;
        let is_begun = stored.cursor.incarnation == upto.incarnation
            && (previous.incarnation != upto.incarnation || stored.cursor.seq >= previous.seq);
        if !is_begun && stored.cursor != previous {
            return Err(Reason::Unavailable.because("an earlier page was not stored").into());
        }
        let mut row = stored.clone();
        if !is_begun {
            if matches!(feed, Kind::Mirror(_)) && self.head.last_seq > 0 {
                let message = "the stream was deleted and made again, and a mirror cannot go back in its sequences; \
                               delete the mirror and add it again";
                return Err(Reason::StreamNotFound.because(message).into());
            }
            row.is_recreated = stored.cursor.incarnation != 0;
            let is_counted = self.config.allow_msg_counter && matches!(feed, Kind::Source(_));
            if row.is_recreated && is_counted && self.use_level(Level::TWO) {
                row.counted_upto = stored.counted_upto.max(stored.cursor.seq);
            }
            row.cursor = Cursor { incarnation: upto.incarnation, seq: row.start(feed) };
        }
        let result = self.take_page(feed, page, &mut row);
        if matches!(result, Ok(true)) {
            row.cursor.seq = row.cursor.seq.max(upto.seq);
            if row.cursor.seq >= page.last_seq {
                row.counted_upto = 0;
            }
        }
        if row != stored {
            self.draft.put(key(feed), row.encode_to_vec());
        }
        result
    }

    fn take_page(&mut self, feed: &Kind, page: &FollowResponse, row: &mut FeedRow) -> Result<bool, Failure> {
        let (_, label) = &identify(feed);
        let (Kind::Source(source) | Kind::Mirror(source)) = feed else {
            let side = if let Kind::Node(node) = feed { format!("node {node}") } else { label.clone() };
            return self.take_each(
                &page.counters,
                |state| state.change,
                row,
                |stream, state| stream.merge_counter(state, &side),
            );
        };
        if let Some(lineage) = &page.lineage {
            self.learn_lineage(label, lineage)?;
        }
        let is_mirrored = matches!(feed, Kind::Mirror(_));
        let incarnation = row.cursor.incarnation;
        let upstream = Upstream { source, label, incarnation, is_mirrored, counted_upto: row.counted_upto };
        self.take_each(
            &page.messages,
            |message| message.seq,
            row,
            |stream, message| stream.take_message(&upstream, message),
        )
    }

    /// Takes the items beyond the cursor, until the plan is full or has a job to do.
    fn take_each<T>(
        &mut self,
        items: &[T],
        seq_of: impl Fn(&T) -> Seq,
        row: &mut FeedRow,
        take: impl Fn(&mut Self, &T) -> Result<(), Failure>,
    ) -> Result<bool, Failure> {
        for item in items {
            if seq_of(item) <= row.cursor.seq {
                continue;
            }
            if self.head.job.is_some() || self.draft.is_full() {
                return Ok(false);
            }
            self.step();
            match Failure::split(take(self, item))? {
                Ok(()) => {}
                Err(refusal) if refusal.reason() == Reason::StoreRefused => return Err(refusal.into()),
                Err(refusal) => {
                    (row.skipped, row.last_skipped_seq, row.last_skipped_reason) =
                        (row.skipped + 1, seq_of(item), refusal.message);
                }
            }
            row.cursor.seq = seq_of(item);
        }
        Ok(true)
    }

    fn rewritten<'m>(&self, source: &StreamSource, original: &'m str) -> Result<Cow<'m, str>, Error> {
        names::check_subject(original)?;
        let mapping = mappings(source).find(|(filter, _)| subject::matches(filter, original));
        let (_, rewrite) = mapping.ok_or_else(|| Reason::BadRequest.because("the source's filters do not cover it"))?;
        let mut subject = Cow::Borrowed(original);
        for rewrite in rewrite.into_iter().chain(&self.config.subject_transform) {
            if let Some(rewritten) = transform::apply(rewrite, &subject) {
                names::check_subject(&rewritten)?;
                subject = rewritten.into();
            }
        }
        Ok(subject)
    }

    fn take_message(&mut self, upstream: &Upstream<'_>, message: &Message) -> Result<(), Failure> {
        let (subject, is_counted) =
            (&*self.rewritten(upstream.source, &message.subject)?, self.config.allow_msg_counter);
        let origin = [upstream.label, " ", itoa::Buffer::new().format(message.seq), " ", &message.subject].concat();
        let mut headers = HeaderList::new();
        for header in message.headers.iter().filter(|header| upstream.is_mirrored || is_kept(&header.name, is_counted))
        {
            names::check_header(&header.name, &header.value)?;
            headers.push((&header.name, &header.value));
        }

        if is_counted {
            return self.count_message(upstream, message, subject, &headers, &origin);
        }
        let mirrored = upstream.is_mirrored.then_some((message.seq, message.time_unix_nanos));
        if mirrored.is_some_and(|(seq, _)| seq <= self.head.last_seq || seq > MIRRORED_SEQ_MAX) {
            return Err(Reason::BadRequest.because("its sequence is out of range").into());
        }
        self.check_size(&NewMessage { subject, headers: &headers, body: &message.body, mirrored })?;
        headers.extend((!upstream.is_mirrored).then_some((header::STREAM_SOURCE, origin.as_str())));
        let rollup = message
            .header(header::ROLLUP)
            .filter(|rollup| self.config.allow_rollup_hdrs && matches!(*rollup, "sub" | "all"));
        let message = NewMessage { subject, headers: &headers, body: &message.body, mirrored };
        self.check_could_fit(&message)?;
        self.store_message(&message, rollup).map(drop)
    }

    /// Refuses a message that waiting for room would not help.
    fn check_could_fit(&self, message: &NewMessage<'_>) -> Result<(), Error> {
        if message.stored_bytes() > self.limits().bytes { self.check_size(message) } else { Ok(()) }
    }

    /// Adds the difference between the value in `message` and the last that this source has shown, so that messages
    /// which never arrive cost the total nothing.
    fn count_message(
        &mut self,
        upstream: &Upstream<'_>,
        message: &Message,
        subject: &str,
        mut headers: &[(&str, &str)],
        origin: &str,
    ) -> Result<(), Failure> {
        let shown = number::value_in(&message.body).filter(|_| message.header(header::INCR).is_some());
        let shown = shown
            .and_then(Number::foreign)
            .ok_or_else(|| Reason::IncrementMissing.because("it is no counter's message"))?;
        let sighting = Sighting {
            source: upstream.label,
            subject: &message.subject,
            incarnation: upstream.incarnation,
            seq: message.seq,
        };
        let last = match self.last_share(subject, &sighting)? {
            LastShare::Counted => return Ok(()),
            LastShare::Never => None,
            LastShare::Value(value) => Some(value),
        };
        let delta = shown.clone() - last.clone().unwrap_or(Number::ZERO);
        if last.is_some() && message.seq <= upstream.counted_upto && delta.compare(&Number::ZERO).is_eq() {
            // A restored source shows the value that was counted before, so there is nothing to correct.
            return Ok(self.record_share(subject, &sighting, shown.text())?);
        }
        let val = (self.value_of(subject)? + delta.clone()).bounded_text()?;
        // If it were skipped, the total would be wrong until the counter's next message.
        let fits = with_value(subject, headers, &val, |message| self.check_size(message));
        if fits.is_err() {
            headers = &[];
        }
        with_value(subject, &[], &val, |message| {
            self.check_room(message, false)
                .or_else(|full| self.check_could_fit(message).map_err(Failure::from).and(Err(full)))
        })?;
        self.record_share(subject, &sighting, shown.text())?;
        let delta = delta.text();
        let ours = [(header::INCR, delta.as_str()), (header::STREAM_SOURCE, origin)];
        self.store_value(subject, &ours.into_iter().chain(headers.iter().copied()).collect::<HeaderList<'_>>(), &val)?;
        Ok(fits.map_err(|flaw| flaw.reason().because(format!("{flaw}; it was counted, without its headers")))?)
    }
}
