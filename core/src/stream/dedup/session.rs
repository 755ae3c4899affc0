//! The answers that one producer has been given, by the sequences of its requests.
//!
//! Refusals are kept too. Otherwise a delayed copy of a refused write could succeed after the
//! client had been told that it failed. Each request carries the producer's *floor*, below which
//! the client has all answers, and those are then deleted.
//!
//! A producer has one row for itself, and one row of answers for each plan. Such a row begins with
//! its highest sequence. Each answer is a sequence, a tag, and then either an ack's sequence and
//! value, or an encoded `Outcome`.
//!
//! From level 2 on, the 4 bytes of the request's fingerprint follow the tag. A client that gives
//! two requests the same sequence, most often by setting none, then gets an error instead of the
//! first request's answer. An ack that has limits ends with their number, and with each one's
//! `used` and `reset_at`. Their other fields follow from the request, which a repeat brings along.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message as _;
use tallystream_proto::v1::{Ack, Error, LimitState, Producer, Reason};

use crate::{
    machine::{
        Damage, Draft, Failure, Timestamp,
        calls::{Envelope, Outcome},
        encoding::{Pack, RowReader, StoredRow, strict},
    },
    stream::{ProducerId, bounds::PRODUCER_WINDOW, tables},
};

/// A plan begins another row of answers at this size.
const ROW_BYTES: usize = 16 << 10;

// The tags of answers.
const STORED: u64 = 0;
const DUPLICATE: u64 = 1;
const OUTCOME: u64 = 2;
const MISMATCH: u64 = 3;
/// This is added to the tag of an answer that has a fingerprint.
const HAS_FINGERPRINT: u64 = 4;
/// This is added to the tag of an ack that has limits.
const HAS_LIMITS: u64 = 8;

/// A request that a producer has numbered.
#[derive(Clone, Copy)]
pub struct Numbered {
    pub producer: Producer,
    /// This is `None` below level 2.
    pub fingerprint: Option<u32>,
}

crate::stored_row! {
    /// The row of one producer.
    pub struct ProducerRow {
        #[prost(uint64, tag = "1")]
        pub floor: u64,
        /// This is above every sequence that has an answer.
        #[prost(uint64, tag = "2")]
        pub next_sequence: u64,
        /// The time of the producer's last request.
        #[prost(fixed64, tag = "3")]
        pub active_at: Timestamp,
        /// Its rows of answers have the numbers from `first_row` up to `next_row`.
        #[prost(uint64, tag = "4")]
        pub first_row: u64,
        #[prost(uint64, tag = "5")]
        pub next_row: u64,
    }
}

/// An answer as it is remembered.
pub enum Recalled {
    /// The answer to a write that was not refused.
    Ack(Ack),
    /// A refusal, or the reply to any other command.
    Outcome(Box<Outcome>),
}

impl Recalled {
    /// The answer for a request that is a write.
    pub fn into_write_result(self) -> Result<Ack, Error> {
        match self {
            Self::Ack(ack) => Ok(ack),
            Self::Outcome(outcome) => Err(outcome.refusal.unwrap_or_else(sequence_reused)),
        }
    }

    /// The answer for a request that is any other command.
    pub fn into_outcome(self) -> Outcome {
        match self {
            Self::Ack(_) => Outcome::refused(sequence_reused()),
            Self::Outcome(outcome) => *outcome,
        }
    }
}

fn sequence_reused() -> Error {
    Reason::BadRequest.because(
        "this producer has used the same sequence for another request; give each request the next \
         sequence",
    )
}

/// One producer, while a plan works on it.
pub struct Session {
    id: ProducerId,
    row: ProducerRow,
    /// The answers that are not in a row yet, and the highest of their sequences.
    unwritten: Vec<u8>,
    unwritten_highest: u64,
    /// Every answer by its sequence, each from its tag on. Few requests are repeats, so this is
    /// built only when a sequence comes that may be one.
    by_sequence: Option<BTreeMap<u64, Bytes>>,
}

impl Session {
    pub(super) fn new(id: ProducerId, row: ProducerRow) -> Self {
        Self {
            id,
            row,
            unwritten: Vec::new(),
            unwritten_highest: 0,
            by_sequence: None,
        }
    }

    pub(super) fn raise_floor(&mut self, floor: u64) {
        self.row.floor = self.row.floor.max(floor);
    }

    /// Whether a request with a sequence below `sequence` may yet come.
    pub fn awaits_any_below(&self, sequence: u64) -> bool {
        self.row.next_sequence.max(self.row.floor) < sequence
    }

    /// The first answer to the request's sequence, if it has had one.
    pub fn recall(
        &mut self,
        draft: &Draft<'_>,
        request: Numbered,
    ) -> Result<Option<Recalled>, Failure> {
        let sequence = request.producer.sequence;
        self.check_in_window(sequence)?;
        if sequence >= self.row.next_sequence {
            return Ok(None);
        }

        let by_sequence = match &mut self.by_sequence {
            Some(by_sequence) => by_sequence,
            None => self.by_sequence.insert(self.read_answers(draft)?),
        };
        let Some(answer) = by_sequence.get(&sequence) else {
            return Ok(None);
        };
        let (answer, first_fingerprint) = read_answer(&mut RowReader(answer))?;
        if let (Some(first), Some(present)) = (first_fingerprint, request.fingerprint)
            && first != present
        {
            return Err(sequence_reused().into());
        }
        Ok(Some(answer))
    }

    fn check_in_window(&self, sequence: u64) -> Result<(), Error> {
        let Some(ahead) = sequence.checked_sub(self.row.floor) else {
            let message =
                format!("sequence {sequence} is below its producer's floor, so its answer is gone");
            return Err(Reason::ProducerExpired.because(message));
        };
        if ahead >= PRODUCER_WINDOW || sequence == u64::MAX {
            let message = format!(
                "a producer's sequence must be less than {PRODUCER_WINDOW} above its floor"
            );
            return Err(Reason::BadRequest.because(message));
        }
        Ok(())
    }

    fn answers_row(&self, draft: &Draft<'_>, number: u64) -> Result<Bytes, Damage> {
        draft.require(&tables::answers(self.id, number), "a row of answers")
    }

    fn read_answers(&self, draft: &Draft<'_>) -> Result<BTreeMap<u64, Bytes>, Damage> {
        let mut by_sequence = BTreeMap::new();
        for number in self.row.first_row..self.row.next_row {
            let row = self.answers_row(draft, number)?;
            let mut reader = RowReader(&row);
            let _highest = reader.number()?;
            add_answers(&row.slice_ref(reader.0), &mut by_sequence)?;
        }
        add_answers(&Bytes::copy_from_slice(&self.unwritten), &mut by_sequence)?;
        Ok(by_sequence)
    }

    pub fn remember_ack(&mut self, draft: &mut Draft<'_>, request: Numbered, ack: &Ack) {
        let mut tag = match (ack.duplicate, ack.mismatch) {
            (false, _) => STORED,
            (true, false) => DUPLICATE,
            (true, true) => MISMATCH,
        };
        if !ack.limits.is_empty() {
            tag += HAS_LIMITS;
        }
        self.remember(draft, request, tag, |answer| {
            answer.number(ack.seq);
            answer.bytes(ack.val.as_bytes());
            if !ack.limits.is_empty() {
                pack_limits(&ack.limits, answer);
            }
        });
    }

    /// Remembers an outcome, unless it tells the client to try again.
    pub fn remember_outcome(
        &mut self,
        draft: &mut Draft<'_>,
        request: Numbered,
        outcome: &Outcome,
    ) {
        if let Some(refusal) = &outcome.refusal
            && refusal.reason().is_transient()
        {
            return;
        }
        let encoded = outcome.encode_to_vec();
        self.remember(draft, request, OUTCOME, |answer| answer.bytes(&encoded));
    }

    fn remember(
        &mut self,
        draft: &mut Draft<'_>,
        request: Numbered,
        tag: u64,
        pack_contents: impl FnOnce(&mut Vec<u8>),
    ) {
        let sequence = request.producer.sequence;
        self.unwritten.number(sequence);
        let start = self.unwritten.len();
        match request.fingerprint {
            Some(fingerprint) => {
                self.unwritten.number(tag + HAS_FINGERPRINT);
                self.unwritten.extend_from_slice(&fingerprint.to_le_bytes());
            }
            None => self.unwritten.number(tag),
        }
        pack_contents(&mut self.unwritten);

        let answer = &self.unwritten[start..];
        draft.spend(answer.len());
        if let Some(by_sequence) = &mut self.by_sequence {
            by_sequence.insert(sequence, Bytes::copy_from_slice(answer));
        }
        self.unwritten_highest = self.unwritten_highest.max(sequence);
        self.row.next_sequence = self.row.next_sequence.max(sequence + 1);
        if self.unwritten.len() >= ROW_BYTES {
            self.write_answers(draft);
        }
    }

    fn write_answers(&mut self, draft: &mut Draft<'_>) {
        if self.unwritten.is_empty() {
            return;
        }
        let mut row = Vec::with_capacity(self.unwritten.len() + 10);
        row.number(self.unwritten_highest);
        row.append(&mut self.unwritten);
        draft.put(tables::answers(self.id, self.row.next_row), row);
        self.row.next_row += 1;
        self.unwritten_highest = 0;
    }

    fn delete_answers_below_floor(&mut self, draft: &mut Draft<'_>) -> Result<(), Damage> {
        while self.row.first_row < self.row.next_row {
            let highest = RowReader(&self.answers_row(draft, self.row.first_row)?).number()?;
            if highest >= self.row.floor {
                break;
            }
            draft.delete(tables::answers(self.id, self.row.first_row));
            self.row.first_row += 1;
        }
        Ok(())
    }

    pub(super) fn flush(mut self, draft: &mut Draft<'_>, now: Timestamp) -> Result<(), Damage> {
        self.delete_answers_below_floor(draft)?;
        self.write_answers(draft);
        self.row.active_at = now;
        draft.put(tables::producer(self.id), self.row.to_row());
        Ok(())
    }
}

/// Adds each of the packed `answers` under its sequence.
fn add_answers(answers: &Bytes, by_sequence: &mut BTreeMap<u64, Bytes>) -> Result<(), Damage> {
    let mut reader = RowReader(answers);
    while !reader.is_empty() {
        let sequence = reader.number()?;
        by_sequence.insert(sequence, answers.slice_ref(reader.0));
        read_answer(&mut reader)?;
    }
    Ok(())
}

/// Reads an answer from its tag on, and the fingerprint of its request if it has one.
fn read_answer(reader: &mut RowReader<'_>) -> Result<(Recalled, Option<u32>), Damage> {
    let tag = reader.number()?;
    let kind = tag & !(HAS_FINGERPRINT | HAS_LIMITS);
    if kind > MISMATCH {
        let what = format!("kind {tag} of a producer's answer");
        return Err(Damage::unknown(what));
    }
    let mut fingerprint = None;
    if tag & HAS_FINGERPRINT != 0 {
        fingerprint = Some(u32::from_le_bytes(reader.array()?));
    }
    if kind == OUTCOME {
        let outcome = Box::new(strict::decode(reader.bytes()?)?);
        return Ok((Recalled::Outcome(outcome), fingerprint));
    }

    let mut ack = Ack {
        seq: reader.number()?,
        val: reader.text()?.to_owned(),
        duplicate: kind != STORED,
        mismatch: kind == MISMATCH,
        ..Ack::default()
    };
    if tag & HAS_LIMITS != 0 {
        ack.limits = read_limits(reader)?;
    }
    Ok((Recalled::Ack(ack), fingerprint))
}

fn pack_limits(limits: &[LimitState], answer: &mut Vec<u8>) {
    answer.number(limits.len() as u64);
    for state in limits {
        answer.bytes(state.used.as_bytes());
        answer.number(state.reset_at_unix_nanos);
    }
}

fn read_limits(reader: &mut RowReader<'_>) -> Result<Vec<LimitState>, Damage> {
    let mut limits = Vec::new();
    for _ in 0..reader.number()? {
        limits.push(LimitState {
            used: reader.text()?.to_owned(),
            reset_at_unix_nanos: reader.number()?,
            ..LimitState::default()
        });
    }
    Ok(limits)
}
