//! What ends a delivery or puts it off: an acknowledgement, its loss, or the last of its `max_deliver`.

use tallystream_proto::{
    peer::Outcome,
    v1::{AckKind, AckPolicy, AcknowledgeRequest, Acknowledgement, ConsumerEventKind, Reader, Reason, Retention},
};

use super::{Consumer, unacked::Unacked};
use crate::stream::{
    Damage, Seq, Timestamp,
    bounds::{BATCH_WRITES_MAX, PAGE_ITEMS_MAX, READER_PRESENCE},
    config::limit,
    rules::Failure,
    state::Stream,
};

const ACK_COST: usize = 32;

impl Stream<'_> {
    pub fn acknowledge(&mut self, request: &AcknowledgeRequest) -> Result<Outcome, Failure> {
        if request.acks.len() > BATCH_WRITES_MAX {
            return Err(Reason::BadRequest.because(format!("a call takes at most {BATCH_WRITES_MAX} acks")).into());
        }
        if let Some(ack) = request.acks.iter().find(|ack| AckKind::try_from(ack.kind).is_err()) {
            return Err(Reason::BadRequest.because(format!("there is no kind of ack {}", ack.kind)).into());
        }
        let id = self.require_consumer(&request.consumer.clone().unwrap_or_default())?;
        let mut settled = Vec::new();
        self.with_consumer(id, |stream, consumer| {
            consumer.touch(stream.head.time);
            request.acks.iter().try_for_each(|ack| stream.apply_ack(consumer, ack, &mut settled))?;
            stream.take_back(consumer, request.reader.unwrap_or_default())
        })?;
        match (settled.iter().min(), settled.iter().max()) {
            // An ack that covers all before it can free more than fits in one entry.
            (Some(&from), Some(&to)) if settled.len() > BATCH_WRITES_MAX => self.release_range(from, to),
            _ => settled.into_iter().try_for_each(|seq| self.release(seq))?,
        }
        Ok(Outcome::default())
    }

    /// Adds to `settled` the messages that the consumer is now done with.
    fn apply_ack(
        &mut self,
        consumer: &mut Consumer,
        ack: &Acknowledgement,
        settled: &mut Vec<Seq>,
    ) -> Result<(), Damage> {
        self.draft.spend(ACK_COST);
        // An ack from an earlier life of the stream is for a message that is older than this consumer.
        if (1..consumer.progress.created_at).contains(&ack.time_unix_nanos)
            && self.log.contains(&self.draft, ack.stream_seq)?
            && self.log.record(&self.draft, ack.stream_seq)?.time != ack.time_unix_nanos
        {
            return Ok(());
        }
        let delay = match ack.kind() {
            AckKind::Nak => ack.delay,
            AckKind::Progress => consumer.config.ack_wait.unsigned_abs(),
            AckKind::Term => return self.settle(consumer, ack.stream_seq, false, settled),
            AckKind::Ack | AckKind::Unspecified => {
                // A sequence that was never delivered would acknowledge everything.
                if consumer.config.ack_policy() == AckPolicy::All
                    && ack.stream_seq <= consumer.progress.delivered.stream_seq
                {
                    while let Some(first) =
                        consumer.unacked.first(&self.draft)?.filter(|first| first.seq < ack.stream_seq)
                    {
                        self.settle(consumer, first.seq, false, settled)?;
                    }
                    for seq in consumer.spent_below(&self.draft, ack.stream_seq)? {
                        self.settle(consumer, seq, false, settled)?;
                    }
                }
                return self.settle(consumer, ack.stream_seq, true, settled);
            }
        };
        match consumer.unacked.get(&self.draft, ack.stream_seq)? {
            Some(item) if ack.consumer_seq != 0 && ack.consumer_seq != item.consumer_seq => Ok(()),
            Some(item) if ack.kind() == AckKind::Nak && item.deliveries >= limit(consumer.config.max_deliver) => {
                self.give_up_on(consumer, &item)
            }
            Some(item) => {
                consumer.unacked.put(&self.draft, Unacked { due_at: self.head.time.saturating_add(delay), ..item })
            }
            None => Ok(()),
        }
    }

    fn settle(
        &mut self,
        consumer: &mut Consumer,
        seq: Seq,
        may_sample: bool,
        settled: &mut Vec<Seq>,
    ) -> Result<(), Damage> {
        let Some(item) = consumer.unacked.remove(&self.draft, seq)? else {
            settled.extend(consumer.forget_spent(&mut self.draft, seq)?.then_some(seq));
            return Ok(());
        };
        settled.push(seq);
        consumer.progress.sample_credit += if may_sample { consumer.config.sample_percent } else { 0 };
        if consumer.progress.sample_credit >= 100 {
            consumer.progress.sample_credit -= 100;
            consumer.report(&mut self.draft, ConsumerEventKind::AckSample, &item, self.head.time)?;
        }
        Ok(())
    }

    /// Makes the deliveries that did not reach `reader` due, as if they had not been made.
    pub(super) fn take_back(&mut self, consumer: &mut Consumer, reader: Reader) -> Result<(), Damage> {
        let Some(received) = reader.received.filter(|_| reader.id != 0) else { return Ok(()) };
        let is_lost = |item: &Unacked| item.reader == reader.id && item.consumer_seq > received;
        for item in consumer.unacked.search(&self.draft, Timestamp::MAX, usize::MAX, is_lost)? {
            let deliveries = item.deliveries.saturating_sub(1);
            consumer.unacked.put(&self.draft, Unacked { deliveries, reader: 0, due_at: self.head.time, ..item })?;
        }
        Ok(())
    }

    /// Gives readers the time to take back, or to acknowledge, the last deliveries that an earlier leader made.
    pub(super) fn reprieve_last_deliveries(
        &mut self,
        consumer: &mut Consumer,
        leading_since: Timestamp,
    ) -> Result<(), Damage> {
        let (due_at, max_deliver) =
            (leading_since + READER_PRESENCE.as_nanos() as u64, limit(consumer.config.max_deliver));
        if self.head.time >= due_at || consumer.unacked.last_delivery_due().is_none() {
            return Ok(());
        }
        let is_at_risk = |item: &Unacked| {
            item.due_at < due_at && item.delivered_at < leading_since && item.deliveries >= max_deliver
        };
        let at_risk = consumer.unacked.search(&self.draft, due_at, usize::MAX, is_at_risk)?;
        at_risk.into_iter().try_for_each(|item| consumer.unacked.put(&self.draft, Unacked { due_at, ..item }))
    }

    /// Gives up on some of the messages whose last delivery has timed out.
    pub(super) fn end_last_deliveries(&mut self, consumer: &mut Consumer) -> Result<(), Damage> {
        let (now, max_deliver) = (self.head.time, limit(consumer.config.max_deliver));
        if consumer.unacked.last_delivery_due().is_none_or(|due| due > now) {
            return Ok(());
        }
        let is_over = |item: &Unacked| item.due_at <= now && item.deliveries >= max_deliver;
        let over = consumer.unacked.search(&self.draft, now, PAGE_ITEMS_MAX, is_over)?;
        over.iter().try_for_each(|item| self.give_up_on(consumer, item))
    }

    /// Nobody has dealt with the message, so a stream that waits for acks goes on keeping it.
    fn give_up_on(&mut self, consumer: &mut Consumer, item: &Unacked) -> Result<(), Damage> {
        consumer.unacked.remove(&self.draft, item.seq)?;
        if self.config.retention() != Retention::Limits {
            consumer.progress.spent += 1;
            self.draft.put(consumer.spent_key(item.seq), Vec::new());
        }
        consumer.report(&mut self.draft, ConsumerEventKind::MaxDeliveries, item, self.head.time)
    }
}
