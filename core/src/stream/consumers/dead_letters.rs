//! Messages that have failed, on their way to another stream.
//!
//! A consumer with a `dead_letter` subject numbers the messages that it gives up on, and goes on
//! holding them. The stream's leader reads them here, and has the stream that covers the subject
//! store them. That stream remembers the last number that it has taken, so it stores each once. The
//! leader then *settles* them here, and only now does the consumer release them.
//!
//! Any leader can repeat any of these steps. A waiting letter is only a small row that points to
//! its message, so it goes if a limit or a purge removes that.

use tallystream_proto::{
    header,
    peer::{Forward, Idle, SettleDeadLetters},
    v1::{ConsumerRef, Header, Message, Write},
};

use super::{Consumers, Released, consumer::Consumer, removals::Exhaustion, unacked::Unacked};
use crate::{
    machine::{Damage, Direction, Draft, Failure, encoding::StoredRow, rows::last_number},
    stream::{
        Seq, bounds::FORWARDED_WRITES_MAX, calls::DeadLetterPage, context::Context,
        messages::Messages,
    },
};

/// The error for a letter that was not taken is stored up to this length.
const ERROR_CHARS_MAX: usize = 400;

crate::stored_row! {
    /// A dead letter that no stream has taken yet.
    pub struct DeadLetter {
        #[prost(uint64, tag = "1")]
        pub seq: Seq,
        #[prost(uint64, tag = "2")]
        pub deliveries: u64,
        /// What the reader has said when it terminated the message, which may be nothing. It is
        /// absent if the message has run out of deliveries.
        #[prost(string, optional, tag = "3")]
        pub term_reason: Option<String>,
    }
}

impl Consumer {
    /// Makes a dead letter of the message whose last delivery was `item`.
    pub(super) fn add_dead_letter(
        &mut self,
        draft: &mut Draft<'_>,
        item: &Unacked,
        term_reason: Option<&str>,
    ) {
        self.progress.last_dead_letter += 1;
        self.progress.dead_letters += 1;
        let number = self.progress.last_dead_letter;
        let letter = DeadLetter {
            seq: item.seq,
            deliveries: item.deliveries,
            term_reason: term_reason.map(str::to_owned),
        };
        let row = letter.to_row();
        draft.spend(row.len());
        draft.put(self.epoch().dead_letter(self.id, number), row);
        self.mark_exhausted(draft, item.seq, Exhaustion::DeadLetter(number));
    }

    /// The first of the waiting letters, each with its number.
    fn first_dead_letters(&self, draft: &Draft<'_>) -> Result<Vec<(u64, DeadLetter)>, Damage> {
        let mut letters = Vec::new();
        let count = self.progress.dead_letters.min(FORWARDED_WRITES_MAX as u64);
        if count == 0 {
            return Ok(letters);
        }
        let start = self.epoch().dead_letter(self.id, 0);
        let end = self.epoch().dead_letter(self.id, u64::MAX);
        for row in draft
            .range(&start, &end, Direction::Forward)
            .take(count as usize)
        {
            let (key, row) = row?;
            letters.push((
                last_number(&key).unwrap_or_default(),
                DeadLetter::from_row(&row)?,
            ));
        }
        Ok(letters)
    }

    /// What is published for `letter`, whose message is `message` of the stream `stream`.
    fn write_of(&self, stream: &str, letter: DeadLetter, message: Message) -> Write {
        // A dead letter that fails in its turn still says where it came from at first.
        let has_origin = message.header(header::DEAD_LETTER_STREAM).is_some();
        let mut headers = message.headers;
        if !has_origin {
            headers.extend([
                Header::new(header::DEAD_LETTER_STREAM, stream),
                Header::new(header::DEAD_LETTER_SUBJECT, message.subject),
                Header::new(header::DEAD_LETTER_SEQUENCE, message.seq.to_string()),
            ]);
        }

        let cause = match letter.term_reason {
            Some(_) => "terminated",
            None => "max_deliver",
        };
        for (name, value) in [
            (header::DEAD_LETTER_CONSUMER, self.config.name.clone()),
            (
                header::DEAD_LETTER_DELIVERIES,
                letter.deliveries.to_string(),
            ),
            (header::DEAD_LETTER_CAUSE, cause.to_owned()),
            (
                header::DEAD_LETTER_REASON,
                letter.term_reason.unwrap_or_default(),
            ),
        ] {
            headers.retain(|earlier| earlier.name != name);
            if !value.is_empty() {
                headers.push(Header::new(name, value));
            }
        }
        Write {
            subject: self.config.dead_letter().to_owned(),
            headers,
            body: message.body,
            ..Write::default()
        }
    }
}

/// The name of the stream that the dead letter `message` came from, and the message as it was
/// there. Returns `None` for a message that is no dead letter.
pub fn take_back_dead_letter(message: Message) -> Option<(String, Write)> {
    let stream = message.header(header::DEAD_LETTER_STREAM)?.to_owned();
    let subject = message.header(header::DEAD_LETTER_SUBJECT)?.to_owned();
    let mut headers = message.headers;
    headers.retain(|header| !header.name.starts_with(header::DEAD_LETTER_PREFIX));
    let write = Write {
        subject,
        headers,
        body: message.body,
        ..Write::default()
    };
    Some((stream, write))
}

impl Consumers {
    /// Reads the first of a consumer's waiting letters.
    pub fn dead_letters(
        &mut self,
        cx: &mut Context<'_>,
        messages: &mut Messages,
        wanted: &ConsumerRef,
    ) -> Result<DeadLetterPage, Failure> {
        let id = super::resolve(cx, Some(wanted))?;
        let consumer = self.take(&mut cx.draft, messages, id)?;

        // A restored stream gives its numbers out again, so it has to be another sender.
        let mut letters = Forward {
            sender: format!("{:x}/{:x}", cx.home.incarnation.0, id.0),
            ..Forward::default()
        };
        for (number, letter) in consumer.first_dead_letters(&cx.draft)? {
            let message = messages.message(&cx.draft, letter.seq)?;
            letters.numbers.push(number);
            letters
                .writes
                .push(consumer.write_of(&cx.config.name, letter, message));
            if cx.draft.is_full() {
                break;
            }
        }
        Ok(DeadLetterPage {
            idle: letters.writes.is_empty().then(Idle::default),
            letters,
        })
    }

    /// Lets go of the letters that have been taken, and notes why the next has not.
    pub fn settle_dead_letters(
        &mut self,
        cx: &mut Context<'_>,
        messages: &Messages,
        settle: &SettleDeadLetters,
    ) -> Result<Released, Failure> {
        let id = super::resolve(cx, settle.consumer.as_ref())?;
        let consumer = self.get(&mut cx.draft, messages, id)?;

        let mut taken = Vec::new();
        for (number, letter) in consumer.first_dead_letters(&cx.draft)? {
            if number <= settle.taken_upto {
                consumer.forget_exhausted(&mut cx.draft, letter.seq)?;
                taken.push(letter.seq);
            }
        }
        consumer.progress.dead_letter_error = settle.error.chars().take(ERROR_CHARS_MAX).collect();
        Ok(Released::Each(taken))
    }
}
