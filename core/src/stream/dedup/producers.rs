//! Producers: clients that number their requests, so that a request sent again gets its first answer.
//!
//! Refusals are kept too. Otherwise a delayed copy of a refused write could succeed after the client had been told
//! that it failed.
//!
//! A producer has one row for itself, and one row of answers per plan. Such a row begins with its highest sequence;
//! each answer is a sequence, a tag, and either an ack's sequence and value or an encoded `Outcome`.
//!
//! From level 2 on, the tag is followed by the 4 bytes of the request's [fingerprint](super::fingerprint). A client
//! that gives two requests one sequence, most often by setting none, then gets an error and not the first request's
//! answer.

use std::collections::{BTreeMap, btree_map::Entry};

use bytes::Bytes;
use prost::Message;
use tallystream_proto::{
    peer::Outcome,
    v1::{Ack, Error, Producer, Reason},
};

use super::{
    Damage, Timestamp,
    bounds::{PRODUCER_IDLE, PRODUCER_WINDOW},
    codec::{Pack, Reader},
    draft::Draft,
    head::Census,
    keys,
    rows::Direction,
    rules::{self, Failure},
    strict,
};

const IDLE_NANOS: u64 = PRODUCER_IDLE.as_nanos() as u64;
const SWEEP_INTERVAL_NANOS: u64 = IDLE_NANOS / 10;
const SWEEP_PRODUCERS_MAX: usize = 1024;
/// An expired producer with more rows of answers than this leaves them to the garbage collector.
const SWEEP_ROWS_MAX: u64 = 16;
/// A plan starts another row of answers at this size.
const ROW_BYTES: usize = 16 << 10;

const STORED: u64 = 0;
const DUPLICATE: u64 = 1;
const OUTCOME: u64 = 2;
const MISMATCH: u64 = 3;
/// Added to the tag of an answer that has a fingerprint.
const HAS_FINGERPRINT: u64 = 4;

/// A request that a producer has numbered.
#[derive(Clone, Copy)]
pub struct Numbered {
    pub producer: Producer,
    /// `None` below level 2.
    pub fingerprint: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Message)]
struct ProducerRow {
    #[prost(uint64, tag = "1")]
    floor: u64,
    /// Above every sequence that has an answer.
    #[prost(uint64, tag = "2")]
    next_sequence: u64,
    #[prost(fixed64, tag = "3")]
    active_at: Timestamp,
    #[prost(uint64, tag = "4")]
    first_row: u64,
    #[prost(uint64, tag = "5")]
    next_row: u64,
}

/// An answer as it is remembered.
pub enum Recalled {
    Ack(Ack),
    Outcome(Box<Outcome>),
}

impl Recalled {
    pub fn into_write_result(self) -> Result<Ack, Error> {
        match self {
            Self::Ack(ack) => Ok(ack),
            Self::Outcome(outcome) => Err(outcome.refusal.unwrap_or_else(reused)),
        }
    }

    pub fn into_outcome(self) -> Outcome {
        match self {
            Self::Ack(_) => rules::refused(reused()),
            Self::Outcome(outcome) => *outcome,
        }
    }
}

fn reused() -> Error {
    Reason::BadRequest
        .because("this producer has used the same sequence for another request; give each request the next sequence")
}

/// One producer while a plan works on it.
pub struct Session {
    id: u64,
    row: ProducerRow,
    /// Answers that are not in a row yet, and the highest of their sequences.
    fresh: Vec<u8>,
    fresh_highest: u64,
    /// Every answer, from its tag on. It is built only when a sequence comes that may be a repeat.
    known: Option<BTreeMap<u64, Bytes>>,
}

impl Session {
    /// The first answer to the request's sequence, if it has had one.
    pub fn recall(&mut self, draft: &Draft<'_>, request: Numbered) -> Result<Option<Recalled>, Failure> {
        let sequence = request.producer.sequence;
        let Some(ahead) = sequence.checked_sub(self.row.floor) else {
            let message = format!("sequence {sequence} is below its producer's floor, so its answer is gone");
            return Err(Reason::ProducerExpired.because(message).into());
        };
        if ahead >= PRODUCER_WINDOW || sequence == u64::MAX {
            let message = format!("a producer's sequence must be less than {PRODUCER_WINDOW} above its floor");
            return Err(Reason::BadRequest.because(message).into());
        }
        if sequence >= self.row.next_sequence {
            return Ok(None);
        }
        if self.known.is_none() {
            let mut known = BTreeMap::new();
            for number in self.row.first_row..self.row.next_row {
                let row = draft.require(&keys::answers(self.id, number), "a row of answers")?;
                let mut reader = Reader(&row);
                reader.number()?;
                index(&row.slice_ref(reader.0), &mut known)?;
            }
            index(&Bytes::copy_from_slice(&self.fresh), &mut known)?;
            self.known = Some(known);
        }
        let Some(answer) = self.known.as_ref().and_then(|known| known.get(&sequence)) else { return Ok(None) };
        let (answer, fingerprint) = decode(&mut Reader(answer))?;
        if fingerprint.zip(request.fingerprint).is_some_and(|(first, now)| first != now) {
            return Err(reused().into());
        }
        Ok(Some(answer))
    }

    pub fn awaits_any_below(&self, sequence: u64) -> bool {
        self.row.next_sequence.max(self.row.floor) < sequence
    }

    pub fn record_ack(&mut self, draft: &mut Draft<'_>, request: Numbered, ack: &Ack) {
        let tag = match (ack.duplicate, ack.mismatch) {
            (false, _) => STORED,
            (true, false) => DUPLICATE,
            (true, true) => MISMATCH,
        };
        self.record(draft, request, tag, |answer| {
            answer.number(ack.seq);
            answer.bytes(ack.val.as_bytes());
        });
    }

    /// Keeps an outcome, unless it tells the client to try again.
    pub fn record_outcome(&mut self, draft: &mut Draft<'_>, request: Numbered, outcome: &Outcome) {
        if !outcome.refusal.as_ref().is_some_and(|refusal| refusal.reason().is_transient()) {
            self.record(draft, request, OUTCOME, |answer| answer.bytes(&outcome.encode_to_vec()));
        }
    }

    fn record(&mut self, draft: &mut Draft<'_>, request: Numbered, tag: u64, pack: impl FnOnce(&mut Vec<u8>)) {
        let sequence = request.producer.sequence;
        self.fresh.number(sequence);
        let start = self.fresh.len();
        match request.fingerprint {
            Some(fingerprint) => {
                self.fresh.number(tag + HAS_FINGERPRINT);
                self.fresh.extend_from_slice(&fingerprint.to_le_bytes());
            }
            None => self.fresh.number(tag),
        }
        pack(&mut self.fresh);
        draft.spend(self.fresh.len() - start);
        if let Some(known) = &mut self.known {
            known.insert(sequence, Bytes::copy_from_slice(&self.fresh[start..]));
        }
        self.fresh_highest = self.fresh_highest.max(sequence);
        self.row.next_sequence = self.row.next_sequence.max(sequence + 1);
        if self.fresh.len() >= ROW_BYTES {
            self.flush_answers(draft);
        }
    }

    fn flush_answers(&mut self, draft: &mut Draft<'_>) {
        if !self.fresh.is_empty() {
            let mut row = Vec::with_capacity(self.fresh.len() + 10);
            row.number(std::mem::take(&mut self.fresh_highest));
            row.append(&mut self.fresh);
            draft.put(keys::answers(self.id, self.row.next_row), row);
            self.row.next_row += 1;
        }
    }

    fn drop_answers_below_floor(&mut self, draft: &mut Draft<'_>) -> Result<(), Damage> {
        while self.row.first_row < self.row.next_row {
            let key = keys::answers(self.id, self.row.first_row);
            if Reader(&draft.require(&key, "a row of answers")?).number()? >= self.row.floor {
                break;
            }
            draft.delete(key);
            self.row.first_row += 1;
        }
        Ok(())
    }
}

fn index(answers: &Bytes, known: &mut BTreeMap<u64, Bytes>) -> Result<(), Damage> {
    let mut reader = Reader(answers);
    while !reader.is_empty() {
        known.insert(reader.number()?, answers.slice_ref(reader.0));
        decode(&mut reader)?;
    }
    Ok(())
}

/// Reads an answer, and the fingerprint of its request if it has one.
fn decode(reader: &mut Reader<'_>) -> Result<(Recalled, Option<u32>), Damage> {
    let mut tag = reader.number()?;
    if tag > MISMATCH + HAS_FINGERPRINT {
        return Err(Damage::unknown(format!("kind {tag} of a producer's answer")));
    }
    let mut fingerprint = None;
    if tag >= HAS_FINGERPRINT {
        tag -= HAS_FINGERPRINT;
        fingerprint = Some(u32::from_le_bytes(reader.array()?));
    }
    let answer = match tag {
        OUTCOME => Recalled::Outcome(strict::decode::<Outcome>(reader.bytes()?)?.into()),
        _ => Recalled::Ack(Ack {
            seq: reader.number()?,
            val: reader.text()?.to_owned(),
            duplicate: tag != STORED,
            mismatch: tag == MISMATCH,
            ..Ack::default()
        }),
    };
    Ok((answer, fingerprint))
}

/// The producers that one plan has touched.
#[derive(Default)]
pub struct Producers(BTreeMap<u64, Session>);

impl Producers {
    /// Issues an id. Ids follow the clock, so not even a stream that is restored from a backup repeats one.
    pub fn open(draft: &mut Draft<'_>, census: &mut Census, now: Timestamp) -> u64 {
        census.last_id = now.max(census.last_id + 1);
        if census.count == 0 {
            census.sweep_at = now + IDLE_NANOS;
        }
        census.count += 1;
        draft.put(keys::producer(census.last_id), ProducerRow { active_at: now, ..Default::default() }.encode_to_vec());
        census.last_id
    }

    pub fn session(&mut self, draft: &Draft<'_>, producer: &Producer) -> Result<&mut Session, Failure> {
        let session = match self.0.entry(producer.id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let row = draft.decode(&keys::producer(producer.id))?.ok_or_else(|| {
                    let idle = PRODUCER_IDLE.as_secs();
                    Reason::ProducerExpired.because(format!("the producer is unknown; one expires after {idle} s idle"))
                })?;
                entry.insert(Session { id: producer.id, row, fresh: Vec::new(), fresh_highest: 0, known: None })
            }
        };
        session.row.floor = session.row.floor.max(producer.floor);
        Ok(session)
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>, now: Timestamp) -> Result<(), Damage> {
        for (id, mut session) in std::mem::take(&mut self.0) {
            session.drop_answers_below_floor(draft)?;
            session.flush_answers(draft);
            draft.put(keys::producer(id), ProducerRow { active_at: now, ..session.row }.encode_to_vec());
        }
        Ok(())
    }

    pub fn sweep_due(census: &Census) -> Option<Timestamp> {
        (census.count > 0).then_some(census.sweep_at)
    }

    /// Removes some of the producers that have been idle too long. It runs before a plan opens any session.
    pub fn sweep(draft: &mut Draft<'_>, census: &mut Census, now: Timestamp) -> Result<(), Damage> {
        if Self::sweep_due(census).is_none_or(|due| due > now) {
            return Ok(());
        }
        let rows = draft.range(&keys::producer(census.sweep_from), &keys::producer(u64::MAX), Direction::Forward);
        let rows: Vec<_> = rows.take(SWEEP_PRODUCERS_MAX).collect::<Result<_, _>>()?;
        let is_last_stretch = rows.len() < SWEEP_PRODUCERS_MAX;
        for (key, row) in rows {
            let id = keys::last_number(&key).unwrap_or_default();
            let row: ProducerRow = strict::decode(row)?;
            census.sweep_from = id + 1;
            if row.active_at + IDLE_NANOS > now {
                continue;
            }
            if row.next_row - row.first_row > SWEEP_ROWS_MAX {
                draft.put(keys::garbage::marker(&keys::answers_of(id)), Vec::new());
            } else {
                (row.first_row..row.next_row).for_each(|number| draft.delete(keys::answers(id, number)));
            }
            draft.delete(key);
            census.count -= 1;
        }
        if is_last_stretch {
            (census.sweep_from, census.sweep_at) = (0, now + SWEEP_INTERVAL_NANOS);
        }
        Ok(())
    }
}
