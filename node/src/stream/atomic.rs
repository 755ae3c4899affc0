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
    bounds::{ATOMIC_BYTES_MAX, ATOMIC_WORK_BYTES_MAX, BATCH_WRITES_MAX},
    draft::Draft,
    headers::{Headers, checked_id},
    rules::Failure,
    state::Stream,
};

fn too_large(what: String) -> Error {
    Reason::MessageTooLarge.because(format!("an atomic batch {what}")).numbered(10199)
}

impl Stream<'_> {
    pub fn publish_atomic(&mut self, index: &mut IdIndex, batch: &Atomic) -> Result<Outcome, Failure> {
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
        let mut trial = Stream::on(Draft::with_budget(&self.draft, ATOMIC_WORK_BYTES_MAX), self.config, self.home)?;
        trial.head.time = self.head.time;
        let acks = trial.publish_all(index, batch);
        self.draft.spend(trial.draft.spent());
        let results = acks?.into_iter().map(|ack| Ok(self.receipt(ack)).into()).collect();
        trial.flush()?;
        let (head, changes) = (trial.head, trial.draft.into_changes());
        self.draft.absorb(changes);
        self.begin_anew(head);
        Ok(Outcome { results, ..Outcome::default() })
    }

    fn publish_all(&mut self, index: &mut IdIndex, batch: &Atomic) -> Result<Vec<Ack>, Failure> {
        let first = batch.writes.first().ok_or_else(|| Reason::BadRequest.because("an atomic batch needs a write"))?;
        let batch_id = checked_id("msg_id", &batch.msg_id)?.or(Headers::read(first).ok().and_then(|it| it.msg_id));
        let mut acks: Vec<Ack> = Vec::with_capacity(batch.writes.len());
        for (number, write) in (1..).zip(&batch.writes) {
            // Each write is remembered with its own answer. No header can hold a zero byte.
            let id = batch_id.map(|id| if number == 1 { id.to_owned() } else { format!("{id}\0{number}") });
            let ack = Failure::split(self.publish(index, write, id.as_deref()))?;
            let ack = ack.map_err(|refusal| self.explain(refusal, number))?;
            if acks.first().is_some_and(|first| first.duplicate != ack.duplicate) {
                let message = "some writes of the batch have ids that were seen before, and others do not";
                return Err(Reason::BadRequest.because(message).numbered(10201).into());
            }
            self.draft.spend(ack.val.len());
            self.advance_job()?;
            if self.head.job.is_some() || self.draft.is_full() {
                return Err(too_large(format!("may read and write at most {ATOMIC_WORK_BYTES_MAX} bytes")).into());
            }
            acks.push(ack);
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
