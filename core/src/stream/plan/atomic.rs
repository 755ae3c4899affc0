//! Batches that are stored whole or not at all.
//!
//! A batch runs as ordinary writes, on a draft of its own on top of the plan's. If one is refused, that draft is dropped.

use prost::Message;
use tallystream_proto::{
    peer::{Atomic, Outcome},
    v1::{Ack, Error, Reason},
};

use super::{
    IdIndex,
    bounds::{ATOMIC_BYTES_MAX, ATOMIC_WORK_BYTES_MAX, BATCH_WRITES_MAX, RESULTS_BYTES_MAX},
    draft::Draft,
    headers::{Headers, checked_id},
    publish::Terms,
    rules::Failure,
    state::Stream,
};

fn too_large(what: String) -> Error {
    Reason::MessageTooLarge.because(format!("an atomic batch {what}")).numbered(10199)
}

/// The id under which the write `number` of a batch is remembered with its own answer. No header can hold a zero byte.
fn id_of_write(batch_id: &str, number: usize) -> String {
    if number == 1 { batch_id.to_owned() } else { format!("{batch_id}\0{number}") }
}

/// Refuses a batch in which the write `number`, with `ack`, is a repeat and those before it are not, or the reverse.
fn check_all_or_none_repeat(earlier: &[Ack], number: usize, ack: &Ack) -> Result<(), Error> {
    if earlier.first().is_none_or(|first| first.duplicate == ack.duplicate) {
        return Ok(());
    }
    let message = match earlier.iter().position(|other| other.seq == ack.seq) {
        Some(place) => format!(
            "write {number} of the batch has the same id as write {}, so it would not be stored; give each its own id, \
             or make them one write",
            place + 1
        ),
        None => "some writes of the batch have ids that were seen before, and others do not".to_owned(),
    };
    Err(Reason::BadRequest.because(message).numbered(10201))
}

impl Stream<'_> {
    pub fn publish_atomic(
        &mut self,
        index: &mut IdIndex,
        batch: &Atomic,
        terms: Terms<'_>,
    ) -> Result<Outcome, Failure> {
        if self.config.has_portions() {
            let message = "in this counter_mode each counter spreads by itself, so no batch is atomic";
            return Err(Reason::WrongCounterMode.because(message).into());
        }
        if batch.writes.len() > BATCH_WRITES_MAX || batch.encoded_len() > ATOMIC_BYTES_MAX {
            return Err(
                too_large(format!("holds at most {BATCH_WRITES_MAX} writes and {ATOMIC_BYTES_MAX} bytes")).into()
            );
        }
        self.flush()?;
        let draft = Draft::with_budget(&self.draft, ATOMIC_WORK_BYTES_MAX);
        let mut trial = Stream::on(draft, self.config, self.home, self.level)?;
        trial.head.time = self.head.time;
        let acks = trial.publish_all(index, batch, terms);
        self.draft.spend(trial.draft.spent());
        let results = acks?.into_iter().map(|ack| Ok(self.receipt(ack)).into()).collect();
        trial.flush()?;
        let (head, changes) = (trial.head, trial.draft.into_changes());
        self.draft.absorb(changes);
        self.begin_anew(head);
        Ok(Outcome { results, ..Outcome::default() })
    }

    fn publish_all(&mut self, index: &mut IdIndex, batch: &Atomic, terms: Terms<'_>) -> Result<Vec<Ack>, Failure> {
        let first = batch.writes.first().ok_or_else(|| Reason::BadRequest.because("an atomic batch needs a write"))?;
        let batch_id = checked_id("msg_id", &batch.msg_id)?.or(Headers::read(first).ok().and_then(|it| it.msg_id));
        let mut acks: Vec<Ack> = Vec::with_capacity(batch.writes.len());
        let mut acks_bytes = 0;
        for (number, write) in (1..).zip(&batch.writes) {
            let id = batch_id.map(|id| id_of_write(id, number));
            let ack = Failure::split(self.publish(index, write, Terms { batch_id: id.as_deref(), ..terms }))?;
            let ack = ack.map_err(|refusal| self.explain(refusal, number))?;
            let has_own_id = || Headers::read(write).is_ok_and(|headers| headers.msg_id.is_some());
            if let Some(first) = acks.first().filter(|first| first.duplicate && !ack.duplicate)
                && batch_id.is_some()
                && !has_own_id()
            {
                self.check_id_not_reused(Ack { mismatch: true, ..first.clone() })?;
                let message = "the batch's id was first used for a batch with fewer writes; give this one a new id";
                return Err(Reason::BadRequest.because(message).numbered(10201).into());
            }
            check_all_or_none_repeat(&acks, number, &ack)?;
            let ack = self.check_id_not_reused(ack).map_err(|refusal| self.explain(refusal, number))?;
            acks_bytes += ack.encoded_len();
            if acks_bytes > RESULTS_BYTES_MAX {
                return Err(
                    too_large(format!("may have at most {RESULTS_BYTES_MAX} bytes of values in its acks")).into()
                );
            }
            self.draft.spend(ack.val.len());
            self.advance_job()?;
            if self.head.job.is_some() || self.draft.is_full() {
                return Err(too_large(format!("may read and write at most {ATOMIC_WORK_BYTES_MAX} bytes")).into());
            }
            acks.push(ack);
        }
        if let Some(batch_id) = batch_id
            && let Some(last) = acks.pop_if(|last| last.duplicate)
        {
            // Every write may match, and yet the first batch under this id may have had more of them.
            let was_longer = self.has_fingerprinted_id(index, &id_of_write(batch_id, batch.writes.len() + 1))?;
            acks.push(self.check_id_not_reused(Ack { mismatch: last.mismatch || was_longer, ..last })?);
        }
        Ok(acks)
    }

    fn explain(&self, mut refusal: Error, number: usize) -> Error {
        if refusal.reason() == Reason::NoStreamForSubject {
            let name = &self.config.name;
            refusal =
                Reason::BadRequest.because(format!("stream {name} does not cover it, and a batch has one stream"));
        }
        Error { message: format!("write {number} of the batch: {}", refusal.message), ..refusal }
    }
}
