//! What ends a delivery or puts it off: an acknowledgement, the loss of the delivery on its way, or
//! the end of the message's `max_deliver`.

use std::time::Duration;

use tallystream_proto::v1::{
    AckKind, AckPolicy, AcknowledgeRequest, Acknowledgement, ConsumerEventKind, ConsumerRef, Error,
    Reader, Reason,
};

use super::{Consumers, Released, consumer::Consumer, removals::Exhaustion, unacked::Unacked};
use crate::{
    machine::{Damage, Draft, Failure, Timestamp},
    stream::{
        ConsumerSeq, Seq,
        bounds::{BATCH_WRITES_MAX, PAGE_ITEMS_MAX, READER_PRESENCE},
        context::Context,
        messages::Messages,
        names,
        notices::{Notice, Termination},
    },
};

/// What one acknowledgement costs on the plan's meter.
const ACK_COST: usize = 32;

impl Consumers {
    /// Applies a reader's acks, and returns the messages that the consumer is done with after them.
    pub fn acknowledge(
        &mut self,
        cx: &mut Context<'_>,
        messages: &mut Messages,
        request: &AcknowledgeRequest,
    ) -> Result<Released, Failure> {
        check_acks(&request.acks)?;
        request
            .term_reasons
            .values()
            .try_for_each(|reason| names::check_term_reason(reason))?;
        let id = super::resolve(cx, request.consumer.as_ref())?;
        let consumer = self.get(&mut cx.draft, messages, id)?;
        consumer.touch(cx.now);

        let mut settled = Vec::new();
        for ack in &request.acks {
            cx.draft.spend(ACK_COST);
            if !consumer.is_for_earlier_stream(&cx.draft, messages, ack)? {
                let reason = request.term_reasons.get(&ack.stream_seq);
                consumer.apply_ack(cx, ack, reason.map_or("", String::as_str), &mut settled)?;
            }
        }
        consumer.take_back(cx, request.reader.unwrap_or_default())?;

        // An ack that covers all before it can free more messages than fit in one log entry.
        if settled.len() > BATCH_WRITES_MAX
            && let (Some(&from), Some(&to)) = (settled.iter().min(), settled.iter().max())
        {
            return Ok(Released::range(cx, from, to));
        }
        Ok(Released::Each(settled))
    }
}

fn check_acks(acks: &[Acknowledgement]) -> Result<(), Error> {
    if acks.len() > BATCH_WRITES_MAX {
        let message = format!("a call takes at most {BATCH_WRITES_MAX} acks");
        return Err(Reason::BadRequest.because(message));
    }
    if let Some(ack) = acks.iter().find(|ack| AckKind::try_from(ack.kind).is_err()) {
        return Err(Reason::BadRequest.because(format!("there is no kind of ack {}", ack.kind)));
    }
    Ok(())
}

impl Consumer {
    /// Whether `ack` is for a message of an earlier stream of this name. Such a message is older
    /// than this consumer, and the message that has its sequence now has another time.
    fn is_for_earlier_stream(
        &self,
        draft: &Draft<'_>,
        messages: &mut Messages,
        ack: &Acknowledgement,
    ) -> Result<bool, Damage> {
        let seq = Seq(ack.stream_seq);
        let time = Timestamp(ack.time_unix_nanos);
        let is_old = time != Timestamp::ZERO && time < self.progress.created_at;
        Ok(is_old && messages.contains(draft, seq)? && messages.record(draft, seq)?.time != time)
    }

    /// Adds to `settled` the messages that the consumer is done with after `ack`.
    fn apply_ack(
        &mut self,
        cx: &mut Context<'_>,
        ack: &Acknowledgement,
        term_reason: &str,
        settled: &mut Vec<Seq>,
    ) -> Result<(), Damage> {
        let seq = Seq(ack.stream_seq);
        match ack.kind() {
            AckKind::Nak | AckKind::Progress => self.put_off(cx, ack),
            AckKind::Term => self.terminate(cx, seq, term_reason, settled),
            AckKind::Ack | AckKind::Unspecified => {
                // A sequence that was never delivered must not acknowledge everything.
                if self.config.ack_policy() == AckPolicy::All
                    && seq <= self.progress.delivered.stream_seq
                {
                    self.settle_all_below(cx, seq, settled)?;
                }
                if let Some(item) = self.settle(cx, seq, settled)? {
                    self.sample(cx, &item)?;
                }
                Ok(())
            }
        }
    }

    /// Makes a message due again: after the delay of a nak, or after another `ack_wait`.
    fn put_off(&mut self, cx: &mut Context<'_>, ack: &Acknowledgement) -> Result<(), Damage> {
        let Some(item) = self.unacked.get(&cx.draft, Seq(ack.stream_seq))? else {
            return Ok(());
        };
        let is_for_earlier_delivery =
            ack.consumer_seq != 0 && ConsumerSeq(ack.consumer_seq) != item.consumer_seq;
        if is_for_earlier_delivery {
            return Ok(());
        }
        if ack.kind() == AckKind::Nak && item.deliveries >= self.max_deliver() {
            return self.give_up_on(cx, &item);
        }
        let delay = match ack.kind() {
            AckKind::Nak => Duration::from_nanos(ack.delay),
            _ => self.ack_wait(item.deliveries),
        };
        let due_at = cx.now + delay;
        self.unacked.put(&cx.draft, Unacked { due_at, ..item })
    }

    /// Gives a message up at its reader's wish. Unless it becomes a dead letter, that settles it.
    fn terminate(
        &mut self,
        cx: &mut Context<'_>,
        seq: Seq,
        reason: &str,
        settled: &mut Vec<Seq>,
    ) -> Result<(), Damage> {
        let Some(item) = self.unacked.remove(&cx.draft, seq)? else {
            return self.settle(cx, seq, settled).map(drop);
        };
        if self.config.dead_letter.is_some() {
            self.add_dead_letter(&mut cx.draft, &item, Some(reason));
        } else {
            settled.push(seq);
        }
        cx.notices.push(Notice::Terminated(Termination {
            consumer: ConsumerRef {
                stream: cx.config.name.clone(),
                name: self.config.name.clone(),
                id: self.id.0,
            },
            time: cx.now,
            seq,
            consumer_seq: item.consumer_seq,
            deliveries: item.deliveries,
            reason: reason.to_owned(),
        }));
        Ok(())
    }

    /// Ends the consumer's hold on a message. Returns its delivery, if one was awaiting an ack.
    ///
    /// A dead letter stays, since it may be on its way already.
    fn settle(
        &mut self,
        cx: &mut Context<'_>,
        seq: Seq,
        settled: &mut Vec<Seq>,
    ) -> Result<Option<Unacked>, Damage> {
        let item = self.unacked.remove(&cx.draft, seq)?;
        if item.is_some() {
            settled.push(seq);
        } else if self.exhaustion(&cx.draft, seq)? == Some(Exhaustion::AwaitsAck) {
            self.forget_exhausted(&mut cx.draft, seq)?;
            settled.push(seq);
        }
        Ok(item)
    }

    /// Settles every delivered message below `end`, as an ack under the policy `all` does.
    fn settle_all_below(
        &mut self,
        cx: &mut Context<'_>,
        end: Seq,
        settled: &mut Vec<Seq>,
    ) -> Result<(), Damage> {
        while let Some(first) = self.unacked.first(&cx.draft)?
            && first.seq < end
        {
            self.settle(cx, first.seq, settled)?;
        }
        for seq in self.exhausted_below(&cx.draft, end)? {
            self.settle(cx, seq, settled)?;
        }
        Ok(())
    }

    /// Reports `sample_percent` of all acknowledged deliveries, evenly spaced.
    fn sample(&mut self, cx: &mut Context<'_>, item: &Unacked) -> Result<(), Damage> {
        self.progress.sample_credit += self.config.sample_percent;
        if self.progress.sample_credit >= 100 {
            self.progress.sample_credit -= 100;
            self.report(cx, ConsumerEventKind::AckSample, item)?;
        }
        Ok(())
    }

    /// Makes the deliveries that did not reach `reader` due at once, as if they had not been made.
    pub(super) fn take_back(&mut self, cx: &Context<'_>, reader: Reader) -> Result<(), Damage> {
        let Some(received) = reader.received.map(ConsumerSeq) else {
            return Ok(());
        };
        // A reader without an id cannot be told from the others.
        if reader.id == 0 {
            return Ok(());
        }

        let draft = &cx.draft;
        let is_lost = |item: &Unacked| item.reader == reader.id && item.consumer_seq > received;
        let lost = self
            .unacked
            .search(draft, Timestamp::MAX, usize::MAX, is_lost)?;
        for mut item in lost {
            item.deliveries = item.deliveries.saturating_sub(1);
            item.reader = 0;
            item.due_at = cx.now;
            self.unacked.put(draft, item)?;
        }
        Ok(())
    }

    /// Extends the last deliveries that an earlier leader made. Their readers could not reach the
    /// stream during the election, and need time to acknowledge them or to give them back.
    pub(super) fn extend_last_deliveries(
        &mut self,
        cx: &Context<'_>,
        leading_since: Timestamp,
    ) -> Result<(), Damage> {
        let due_at = leading_since + READER_PRESENCE;
        if cx.now >= due_at || self.unacked.last_delivery_due().is_none() {
            return Ok(());
        }
        let max_deliver = self.max_deliver();
        let is_at_risk = |item: &Unacked| {
            item.due_at < due_at
                && item.delivered_at < leading_since
                && item.deliveries >= max_deliver
        };
        let draft = &cx.draft;
        for item in self.unacked.search(draft, due_at, usize::MAX, is_at_risk)? {
            self.unacked.put(draft, Unacked { due_at, ..item })?;
        }
        Ok(())
    }

    /// Gives up on some of the messages whose last delivery has timed out.
    pub(super) fn end_last_deliveries(&mut self, cx: &mut Context<'_>) -> Result<(), Damage> {
        let now = cx.now;
        if self.unacked.last_delivery_due().is_none_or(|due| due > now) {
            return Ok(());
        }
        let max_deliver = self.max_deliver();
        let is_over = |item: &Unacked| item.due_at <= now && item.deliveries >= max_deliver;
        let draft = &cx.draft;
        let timed_out = self.unacked.search(draft, now, PAGE_ITEMS_MAX, is_over)?;
        for item in timed_out {
            self.give_up_on(cx, &item)?;
        }
        Ok(())
    }

    /// Stops delivering a message. Nobody has dealt with it, so a stream that keeps messages until
    /// they are acknowledged goes on keeping it.
    fn give_up_on(&mut self, cx: &mut Context<'_>, item: &Unacked) -> Result<(), Damage> {
        self.unacked.remove(&cx.draft, item.seq)?;
        if self.config.dead_letter.is_some() {
            self.add_dead_letter(&mut cx.draft, item, None);
        } else if cx.config.awaits_consumers() {
            self.mark_exhausted(&mut cx.draft, item.seq, Exhaustion::AwaitsAck);
        }
        self.report(cx, ConsumerEventKind::MaxDeliveries, item)
    }
}
