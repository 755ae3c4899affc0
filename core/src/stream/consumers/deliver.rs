//! Decides what a reader gets next: first the messages that are due again, and then new ones.

use tallystream_proto::{
    header,
    peer::{ByteBudget, Fetch, Idle, Outcome},
    v1::{AckPolicy, ConsumerRef, Delivery, Header, Message, ReplayPolicy},
};

use super::{Consumer, unacked::Unacked};
use crate::stream::{
    Damage, Seq, bounds::PAGE_ITEMS_MAX, config::limit, record::headers_bytes, rows::Direction, rules::Failure,
    selection::Found, state::Stream,
};

/// What a delivery costs on the plan's meter beside its message.
const DELIVERY_COST: usize = 32;
/// A replay that is later than this has lacked a reader. It goes on at its pace from there, instead of catching up.
const REPLAY_SLIP_NANOS: u64 = 100_000_000;

/// The deliveries of one fetch.
struct Batch {
    deliveries: Vec<Delivery>,
    most: usize,
    reader: u32,
    /// What is left of it.
    budget: Option<ByteBudget>,
    is_over_budget: bool,
}

impl Batch {
    /// Says whether `message` fits the budget, and if so takes it off.
    fn affords(&mut self, message: &Message) -> bool {
        let Some(budget) = &mut self.budget else { return true };
        let headers: Vec<_> = message.headers.iter().map(|header| (&*header.name, &*header.value)).collect();
        let bytes = message.subject.len() + headers_bytes(&headers) + message.body.len();
        let left = budget.bytes.checked_sub(budget.overhead.saturating_add(bytes as u64));
        (budget.bytes, self.is_over_budget) = (left.unwrap_or(0), left.is_none());
        left.is_some()
    }
}

impl Stream<'_> {
    pub fn fetch(&mut self, fetch: &Fetch) -> Result<Outcome, Failure> {
        let id = self.require_consumer(&fetch.consumer.clone().unwrap_or_default())?;
        let reader = fetch.reader.unwrap_or_default();
        let mut batch = Batch {
            deliveries: Vec::new(),
            most: PAGE_ITEMS_MAX.min(fetch.batch as usize),
            reader: reader.id,
            budget: fetch.budget,
            is_over_budget: false,
        };
        let (has_more, is_final) = self.with_consumer(id, |stream, consumer| {
            consumer.touch(stream.head.time);
            stream.take_back(consumer, reader)?;
            Ok((batch.most > 0 && stream.fill(consumer, &mut batch)?, consumer.config.ack_policy() == AckPolicy::None))
        })?;
        for message in batch.deliveries.iter().filter(|_| is_final).filter_map(|delivery| delivery.message.as_ref()) {
            self.release(message.seq)?;
        }
        Ok(Outcome {
            deliveries: batch.deliveries,
            has_more,
            is_over_budget: batch.is_over_budget,
            ..Outcome::default()
        })
    }

    /// Says whether it stopped for want of space or budget, and not of messages.
    fn fill(&mut self, consumer: &mut Consumer, batch: &mut Batch) -> Result<bool, Damage> {
        let (now, max_deliver) = (self.head.time, limit(consumer.config.max_deliver));
        self.end_last_deliveries(consumer)?;
        let (count, counted_to) = self.count(&consumer.selection(), consumer.progress.counted_to)?;
        (consumer.progress.backlog, consumer.progress.counted_to) = (consumer.progress.backlog + count, counted_to);
        let is_counted = counted_to > self.head.last_seq;
        let is_full = |stream: &Self, batch: &Batch| {
            batch.deliveries.len() >= batch.most || stream.draft.is_overdrawn() && !batch.deliveries.is_empty()
        };

        // While the count is unfinished, a delivery needs a counted message behind it, or its `pending` might be 0.
        if !is_counted && consumer.progress.backlog == 0 {
            return Ok(true);
        }
        let is_due = |item: &Unacked| item.due_at <= now && item.deliveries < max_deliver;
        for earlier in consumer.unacked.search(&self.draft, now, batch.most, is_due)? {
            if is_full(self, batch) {
                return Ok(true);
            }
            let Some(message) = self.message_for(consumer, earlier.seq, batch)? else { return Ok(true) };
            self.deliver(consumer, message, Some(earlier), batch)?;
        }
        while consumer.progress.backlog > u64::from(!is_counted) && consumer.has_room() {
            if is_full(self, batch) {
                return Ok(true);
            }
            match self.select(&consumer.selection(), consumer.progress.next_seq, counted_to - 1, Direction::Forward)? {
                Found::At(seq) if !self.is_time_to_replay(consumer, seq)? => return Ok(false),
                Found::At(seq) => {
                    let Some(message) = self.message_for(consumer, seq, batch)? else { return Ok(true) };
                    let progress = &mut consumer.progress;
                    (progress.next_seq, progress.delivered.stream_seq) = (seq + 1, seq);
                    progress.backlog -= 1;
                    self.deliver(consumer, message, None, batch)?;
                }
                Found::Paused(seq) => {
                    consumer.progress.next_seq = seq;
                    if self.draft.is_overdrawn() {
                        return Ok(true);
                    }
                }
                Found::Nothing => {
                    debug_assert!(false, "a consumer's backlog is shorter than its count");
                    consumer.progress.backlog = 0;
                }
            }
        }
        Ok(is_full(self, batch) || !is_counted && consumer.has_room())
    }

    fn is_time_to_replay(&mut self, consumer: &mut Consumer, seq: Seq) -> Result<bool, Damage> {
        let (progress, now) = (&mut consumer.progress, self.head.time);
        if consumer.config.replay_policy() != ReplayPolicy::Original || seq > progress.created_after {
            return Ok(true);
        }
        let stored_at = self.log.record(&self.draft, seq)?.time;
        let lag = now.saturating_sub(stored_at);
        let kept = progress.replay_lag.filter(|kept| lag <= kept.saturating_add(REPLAY_SLIP_NANOS)).unwrap_or(lag);
        (progress.replay_lag, progress.replay_at) = (Some(kept), stored_at.saturating_add(kept));
        Ok(progress.replay_at <= now)
    }

    /// The message as it would be delivered, if the batch can afford it.
    fn message_for(&mut self, consumer: &Consumer, seq: Seq, batch: &mut Batch) -> Result<Option<Message>, Damage> {
        let message = if consumer.config.headers_only {
            let (mut message, body_bytes) = self.log.outline(&self.draft, seq)?;
            message.headers.retain(|header| header.name != header::MSG_SIZE);
            message.headers.push(Header::new(header::MSG_SIZE, body_bytes.to_string()));
            message
        } else {
            self.log.message(&self.draft, seq)?
        };
        Ok(batch.affords(&message).then_some(message))
    }

    fn deliver(
        &mut self,
        consumer: &mut Consumer,
        message: Message,
        earlier: Option<Unacked>,
        batch: &mut Batch,
    ) -> Result<(), Damage> {
        self.draft.spend(DELIVERY_COST);
        consumer.progress.delivered.consumer_seq += 1;
        let consumer_seq = consumer.progress.delivered.consumer_seq;
        let deliveries = earlier.map_or(0, |earlier| earlier.deliveries) + 1;
        if consumer.config.ack_policy() != AckPolicy::None {
            let item = Unacked {
                seq: message.seq,
                first_consumer_seq: earlier.map_or(consumer_seq, |earlier| earlier.first_consumer_seq),
                consumer_seq,
                deliveries,
                reader: batch.reader,
                delivered_at: self.head.time,
                due_at: self.head.time.saturating_add(consumer.config.ack_wait.unsigned_abs()),
            };
            consumer.unacked.put(&self.draft, item)?;
        }
        let pending = consumer.progress.backlog;
        batch.deliveries.push(Delivery { message: Some(message), consumer_seq, deliveries, pending });
        Ok(())
    }

    /// Gives `None` if a fetch may have something to do. It has no new message up to `seen`.
    pub fn idleness(&mut self, wanted: &ConsumerRef, mut seen: Seq) -> Result<Option<Idle>, Failure> {
        let consumer = self.take_consumer(self.require_consumer(wanted)?)?;
        let (progress, now) = (&consumer.progress, self.head.time);
        let mut due_at = consumer.unacked.due_at();
        if consumer.has_room() && progress.backlog > 0 {
            due_at = due_at.into_iter().chain([progress.replay_at]).min();
        } else if consumer.has_room() {
            let from = progress.counted_to.max(seen.saturating_add(1));
            let Found::Nothing = self.select(&consumer.selection(), from, Seq::MAX, Direction::Forward)? else {
                return Ok(None);
            };
            seen = self.head.last_seq;
        }
        Ok(due_at.is_none_or(|due_at| due_at > now).then(|| Idle { seen, lasts: due_at.map(|due_at| due_at - now) }))
    }
}
