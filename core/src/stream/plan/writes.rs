//! Works through a batch of writes. Each write is decided by itself and gets a result of its own,
//! so a batch can be spread over several plans.

use prost::Message as _;
use tallystream_proto::v1::{Ack, Error, Producer, Reason, Write, WriteResult};

use super::{
    Planner, REQUEST_COST,
    publish::{self, Terms},
};
use crate::{
    machine::{
        Damage, Failure, Task,
        calls::{Command, Envelope, Outcome, Reply},
    },
    stream::{
        calls::{WriteResults, writes_of},
        dedup::{fingerprint, session::Numbered},
        meters::limit,
    },
};

/// A result of up to this size is given even after the command's `results_bytes_max` is used up.
const SMALL_RESULT_BYTES: usize = 160;
/// What an encoded ack takes beside its value.
const ACK_OVERHEAD_BYTES: usize = 32;

impl Planner<'_> {
    /// Goes on with the writes of `task` until the plan is busy. Says whether all are done.
    pub(super) fn advance_writes(&mut self, task: &mut Task) -> Result<bool, Damage> {
        let command = &*task.command;
        if command.keeps_order
            && !task.is_begun
            && let Some(producer) = &command.producer
            && self.is_ahead_of_its_turn(producer)?
        {
            let refusal = Reason::Unavailable.because("the writes before these have not come");
            task.outcome = Outcome::refused(refusal);
            return Ok(true);
        }

        let writes = writes_of(command);
        let mut reply = WriteResults::take_from(&mut task.outcome);
        reply.results.reserve(writes.len() - reply.results.len());
        for (place, write) in writes.iter().enumerate().skip(reply.results.len()) {
            if !self.clear_way_for_writes(std::slice::from_ref(write))? {
                break;
            }
            let result = self.decide(command, place, write, &mut task.reply_bytes)?;
            reply.results.push(result);
            task.is_begun = true;
            self.stream.cx.draft.spend(REQUEST_COST);
            if self.is_busy() {
                break;
            }
        }

        let is_finished = reply.results.len() == writes.len();
        reply.put_into(&mut task.outcome);
        Ok(is_finished)
    }

    /// Decides the write at `place` in `command`, and adds the size of its result to `reply_bytes`.
    fn decide(
        &mut self,
        command: &Command,
        place: usize,
        write: &Write,
        reply_bytes: &mut usize,
    ) -> Result<WriteResult, Damage> {
        // The producer's sequence is that of the batch's first write.
        let request = command.producer.map(|first| {
            let producer = Producer {
                sequence: first.sequence.saturating_add(place as u64),
                ..first
            };
            self.numbered(producer, || fingerprint::of_write(write))
        });
        let room = room_in_reply(command, *reply_bytes);
        let terms = Terms {
            value_bytes_max: room.map(|room| room - ACK_OVERHEAD_BYTES),
            ..Terms::of(command)
        };

        let result = match self.publish_once(write, request, terms)? {
            Ok(ack) => WriteResult::from(Ok(publish::receipt(&self.stream.cx, ack))),
            Err(refusal) => {
                // A refusal stores nothing, but one that quotes a very long value has taken as long
                // as a write.
                self.stream.cx.draft.spend(refusal.message.len());
                WriteResult::from(Err(refusal))
            }
        };

        if let Some(room) = room {
            // A new value is checked before it is stored. So a result that is too large here can
            // only be a refusal or an earlier answer, and replacing it hides no change.
            let bytes = result.encoded_len();
            if bytes > room {
                return Ok(Err(publish::results_too_large()).into());
            }
            *reply_bytes += bytes;
        }
        Ok(result)
    }

    /// Publishes a write, unless its producer has sent it before.
    fn publish_once(
        &mut self,
        write: &Write,
        request: Option<Numbered>,
        terms: Terms<'_>,
    ) -> Result<Result<Ack, Error>, Damage> {
        match Failure::split(self.recall(request))? {
            Ok(None) => {}
            Ok(Some(first)) => {
                return Ok(first.into_write_result().and_then(|mut ack| {
                    if !ack.limits.is_empty() {
                        limit::complete_states(write, &mut ack.limits)?;
                    }
                    Ok(ack)
                }));
            }
            Err(refusal) => return Ok(Err(refusal)),
        }
        let published =
            Failure::split(publish::publish(&mut self.stream, self.index, write, terms))?;
        let result = published.and_then(|ack| publish::check_id_not_reused(&self.stream.cx, ack));
        match &result {
            Ok(ack) => self.remember_ack(request, ack)?,
            Err(refusal) if request.is_some() => {
                self.remember_outcome(request, &Outcome::refused(refusal.clone()))?
            }
            Err(_) => {}
        }
        Ok(result)
    }
}

/// The size that the next result may have, if the command limits its reply.
fn room_in_reply(command: &Command, reply_bytes: usize) -> Option<usize> {
    let bytes_max = usize::try_from(command.results_bytes_max).ok()?;
    if bytes_max == 0 {
        return None;
    }
    let room = bytes_max.saturating_sub(reply_bytes);
    Some(room.max(SMALL_RESULT_BYTES))
}
