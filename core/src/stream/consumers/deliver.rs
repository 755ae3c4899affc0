//! Decides what a reader gets next: first the messages that are due again, and then new ones.

use std::time::Duration;

use tallystream_proto::{
    header,
    peer::{ByteBudget, Fetch, Idle},
    v1::{AckPolicy, ConsumerRef, Delivery, Header, Message, ReplayPolicy},
};

use super::{Consumers, Released, consumer::Consumer, unacked::Unacked};
use crate::{
    machine::{Damage, Direction, Draft, Failure, nanos_of, timers},
    stream::{
        ConsumerSeq, Seq,
        bounds::PAGE_ITEMS_MAX,
        calls::{Fetched, Readiness},
        context::Context,
        messages::{
            Messages,
            record::{self, HeaderList},
            selection::Found,
        },
    },
};

/// What a delivery costs on the plan's meter beside its message.
const DELIVERY_COST: usize = 32;
/// A replay that is later than this has had no reader. It goes on at its pace from where it is,
/// instead of catching up in a burst.
const REPLAY_SLIP: Duration = Duration::from_millis(100);

/// The deliveries of one fetch.
struct Batch {
    deliveries: Vec<Delivery>,
    deliveries_max: usize,
    reader: u32,
    /// What is left of the fetch's budget of bytes, if it has one.
    budget: Option<ByteBudget>,
    is_over_budget: bool,
}

impl Batch {
    /// A fetch that is under way makes at least one delivery, however full the plan is.
    fn is_full(&self, draft: &Draft<'_>) -> bool {
        self.deliveries.len() >= self.deliveries_max
            || (draft.is_overdrawn() && !self.deliveries.is_empty())
    }

    /// The sequences of the messages that have been delivered.
    fn seqs(&self) -> impl Iterator<Item = Seq> {
        let messages = self.deliveries.iter().flat_map(|item| &item.message);
        messages.map(|message| Seq(message.seq))
    }

    /// Takes `delivery` off the budget, and says whether it fits.
    fn charge(&mut self, delivery: &Delivery) -> bool {
        let (Some(budget), Some(message)) = (&mut self.budget, &delivery.message) else {
            return true;
        };
        let mut headers = HeaderList::new();
        for Header { name, value } in &message.headers {
            headers.push((name, value));
        }
        let mut bytes =
            message.subject.len() + record::headers_bytes(&headers) + message.body.len();
        if budget.counts_digits {
            let numbers = [
                message.seq,
                message.time_unix_nanos,
                delivery.consumer_seq,
                delivery.deliveries,
                delivery.pending,
            ];
            for number in numbers {
                bytes += itoa::Buffer::new().format(number).len();
            }
        }
        let cost = budget.overhead.saturating_add(bytes as u64);
        self.is_over_budget = cost > budget.bytes;
        budget.bytes = budget.bytes.saturating_sub(cost);
        !self.is_over_budget
    }
}

/// Why a fetch has ended.
#[derive(PartialEq)]
enum End {
    /// There is nothing more to deliver now.
    Drained,
    /// Another fetch may get more. The batch or the plan is full, or the next message has expired
    /// and has to be removed first.
    Cut,
}

impl Consumers {
    /// Makes the deliveries of one fetch. Also returns the messages that need no acknowledgement.
    pub fn fetch(
        &mut self,
        cx: &mut Context<'_>,
        messages: &mut Messages,
        fetch: &Fetch,
    ) -> Result<(Fetched, Released), Failure> {
        let id = super::resolve(cx, fetch.consumer.as_ref())?;
        let reader = fetch.reader.unwrap_or_default();
        let consumer = self.get(&mut cx.draft, messages, id)?;
        consumer.touch(cx.now);
        consumer.take_back(cx, reader)?;

        let mut batch = Batch {
            deliveries: Vec::new(),
            deliveries_max: PAGE_ITEMS_MAX.min(fetch.batch as usize),
            reader: reader.id,
            budget: fetch.budget,
            is_over_budget: false,
        };
        let may_deliver = batch.deliveries_max > 0 && consumer.pause_remaining(cx.now).is_zero();
        let has_more = may_deliver && consumer.fill(cx, messages, &mut batch)? == End::Cut;

        // A consumer that expects no acks is done with a message as soon as it has delivered it.
        let released = if consumer.config.ack_policy() == AckPolicy::None {
            Released::Each(batch.seqs().collect())
        } else {
            Released::Nothing
        };
        let reply = Fetched {
            deliveries: batch.deliveries,
            has_more,
            is_over_budget: batch.is_over_budget,
        };
        Ok((reply, released))
    }

    /// Says whether a fetch would have nothing to do. The caller knows that the consumer has no new
    /// message up to `seen`.
    pub fn readiness(
        &mut self,
        cx: &mut Context<'_>,
        messages: &mut Messages,
        wanted: &ConsumerRef,
        mut seen: Seq,
    ) -> Result<Readiness, Failure> {
        const READY: Readiness = Readiness { idle: None };
        let id = super::resolve(cx, Some(wanted))?;
        let consumer = self.take(&mut cx.draft, messages, id)?;
        let progress = &consumer.progress;

        let pause = consumer.pause_remaining(cx.now);
        if !pause.is_zero() {
            let idle = Idle {
                seen: seen.0,
                lasts: Some(nanos_of(pause)),
            };
            return Ok(Readiness { idle: Some(idle) });
        }

        let mut due_at = consumer.unacked.due_at();
        if consumer.has_room() && progress.backlog > 0 {
            due_at = timers::earlier(due_at, Some(progress.replay_at));
        } else if consumer.has_room() {
            let from = progress.counted_to.max(seen.next());
            match messages.select_next(&cx.draft, &consumer.selection(), from)? {
                Found::Nothing => seen = messages.last_seq(),
                Found::At(_) | Found::Paused(_) => return Ok(READY),
            }
        }
        if due_at.is_some_and(|due_at| due_at <= cx.now) {
            return Ok(READY);
        }
        let lasts = due_at.map(|due_at| nanos_of(due_at.since(cx.now)));
        let idle = Idle {
            seen: seen.0,
            lasts,
        };
        Ok(Readiness { idle: Some(idle) })
    }
}

impl Consumer {
    /// Adds deliveries to `batch`: first those that are due again, and then new ones.
    fn fill(
        &mut self,
        cx: &mut Context<'_>,
        messages: &mut Messages,
        batch: &mut Batch,
    ) -> Result<End, Damage> {
        self.end_last_deliveries(cx)?;
        let (count, counted_to) =
            messages.count(&cx.draft, &self.selection(), self.progress.counted_to)?;
        self.progress.backlog += count;
        self.progress.counted_to = counted_to;

        // Each delivery says how many messages are pending, and clients take 0 for the end. So
        // while the count is unfinished, one counted message always stays behind.
        let is_counted = counted_to > messages.last_seq();
        let held_back = if is_counted { 0 } else { 1 };
        if self.progress.backlog < held_back || self.redeliver(cx, messages, batch)? == End::Cut {
            return Ok(End::Cut);
        }

        while self.progress.backlog > held_back && self.has_room() {
            if batch.is_full(&cx.draft) {
                return Ok(End::Cut);
            }
            if let Some(end) = self.deliver_next(cx, messages, batch)? {
                return Ok(end);
            }
        }
        if batch.is_full(&cx.draft) || (!is_counted && self.has_room()) {
            return Ok(End::Cut);
        }
        Ok(End::Drained)
    }

    /// Delivers the messages that are due again.
    fn redeliver(
        &mut self,
        cx: &Context<'_>,
        messages: &mut Messages,
        batch: &mut Batch,
    ) -> Result<End, Damage> {
        let max_deliver = self.max_deliver();
        let is_due = |item: &Unacked| item.due_at <= cx.now && item.deliveries < max_deliver;
        let count_max = batch.deliveries_max;
        for earlier in self.unacked.search(&cx.draft, cx.now, count_max, is_due)? {
            if batch.is_full(&cx.draft) || messages.is_hidden(&cx.draft, earlier.seq)? {
                return Ok(End::Cut);
            }
            if !self.deliver(cx, messages, earlier.seq, Some(earlier), batch)? {
                return Ok(End::Cut);
            }
        }
        Ok(End::Drained)
    }

    /// Searches the backlog for its next message, and delivers that. Says if the fetch has to end.
    fn deliver_next(
        &mut self,
        cx: &Context<'_>,
        messages: &mut Messages,
        batch: &mut Batch,
    ) -> Result<Option<End>, Damage> {
        let selection = self.selection();
        let from = self.progress.next_seq;
        let to = self.progress.counted_to.previous();
        match messages.select(&cx.draft, &selection, from, to, Direction::Forward)? {
            Found::At(seq) => {
                if messages.is_hidden(&cx.draft, seq)? {
                    return Ok(Some(End::Cut));
                }
                if !self.is_time_to_replay(cx, messages, seq)? {
                    return Ok(Some(End::Drained));
                }
                if !self.deliver(cx, messages, seq, None, batch)? {
                    return Ok(Some(End::Cut));
                }
            }
            Found::Paused(seq) => {
                self.progress.next_seq = seq;
                if cx.draft.is_overdrawn() {
                    return Ok(Some(End::Cut));
                }
            }
            Found::Nothing => {
                debug_assert!(false, "a consumer's backlog is shorter than its count");
                self.progress.backlog = 0;
            }
        }
        Ok(None)
    }

    /// An original replay delivers the messages that were there at its creation as far apart as
    /// they were stored. It does that by keeping each one the same time behind the clock.
    fn is_time_to_replay(
        &mut self,
        cx: &Context<'_>,
        messages: &mut Messages,
        seq: Seq,
    ) -> Result<bool, Damage> {
        if self.config.replay_policy() != ReplayPolicy::Original
            || seq > self.progress.created_after
        {
            return Ok(true);
        }
        let stored_at = messages.record(&cx.draft, seq)?.time;
        let age = cx.now.since(stored_at);
        let lag = match self.progress.replay_lag {
            Some(lag) if age <= lag + REPLAY_SLIP => lag,
            _ => age,
        };
        self.progress.replay_lag = Some(lag);
        self.progress.replay_at = stored_at + lag;
        Ok(self.progress.replay_at <= cx.now)
    }

    /// The message as this consumer delivers it.
    fn read(
        &self,
        draft: &Draft<'_>,
        messages: &mut Messages,
        seq: Seq,
    ) -> Result<Message, Damage> {
        if !self.config.headers_only {
            return messages.message(draft, seq);
        }
        let (mut message, body_bytes) = messages.message_without_body(draft, seq)?;
        let headers = &mut message.headers;
        headers.retain(|header| header.name != header::MSG_SIZE);
        headers.push(Header::new(header::MSG_SIZE, body_bytes.to_string()));
        Ok(message)
    }

    /// Adds the message `seq` to the batch, and says whether the batch had room for it. `earlier`
    /// is its last delivery, if it has had one. Otherwise it is the first of the backlog.
    fn deliver(
        &mut self,
        cx: &Context<'_>,
        messages: &mut Messages,
        seq: Seq,
        earlier: Option<Unacked>,
        batch: &mut Batch,
    ) -> Result<bool, Damage> {
        let consumer_seq = ConsumerSeq(self.progress.delivered.consumer_seq.0 + 1);
        let deliveries = earlier.map_or(0, |earlier| earlier.deliveries) + 1;
        let delivery = Delivery {
            message: Some(self.read(&cx.draft, messages, seq)?),
            consumer_seq: consumer_seq.0,
            deliveries,
            pending: self.progress.backlog - u64::from(earlier.is_none()),
        };
        if !batch.charge(&delivery) {
            return Ok(false);
        }

        cx.draft.spend(DELIVERY_COST);
        self.progress.delivered.consumer_seq = consumer_seq;
        self.progress.backlog = delivery.pending;
        if earlier.is_none() {
            self.progress.next_seq = seq.next();
            self.progress.delivered.stream_seq = seq;
        }
        if self.config.ack_policy() != AckPolicy::None {
            let first_consumer_seq = match earlier {
                Some(earlier) => earlier.first_consumer_seq,
                None => consumer_seq,
            };
            let item = Unacked {
                seq,
                first_consumer_seq,
                consumer_seq,
                deliveries,
                reader: batch.reader,
                delivered_at: cx.now,
                due_at: cx.now + self.ack_wait(deliveries),
            };
            self.unacked.put(&cx.draft, item)?;
        }
        batch.deliveries.push(delivery);
        Ok(true)
    }
}
