//! Creating, updating and deleting consumers, and the work that falls due when nobody reads them.

use prost::Message as _;
use tallystream_proto::{
    Level,
    peer::PutConsumer,
    v1::{
        ConsumerConfig, ConsumerRef, DeliverPolicy, PauseConsumerRequest, Reason, Retention,
        StreamConfig,
    },
};

use super::{
    Consumers, Released, Scope,
    consumer::{Consumer, Delivered, Progress},
};
use crate::{
    machine::{Damage, Direction, Draft, Failure, Timestamp, garbage},
    stream::{
        ConsumerId, ConsumerSeq, Seq,
        bounds::CONSUMERS_MAX,
        calls::ConsumerPut,
        context::Context,
        messages::{
            Messages,
            selection::{Found, Selection},
        },
        names::quoted,
        settings::{self, consumer_rules},
        tables,
    },
};

/// How far a [`PutConsumer`] has come.
pub enum PutStep {
    Done(ConsumerPut, Released),
    /// The search for the consumer's first message needs another plan, which goes on from here.
    SearchFrom(Seq),
}

impl Consumers {
    /// Creates or updates a consumer. `search_from` is what the step before has returned, if any.
    pub fn put(
        &mut self,
        cx: &mut Context<'_>,
        messages: &mut Messages,
        put: &PutConsumer,
        search_from: Option<Seq>,
    ) -> Result<PutStep, Failure> {
        if cx.kind.is_per_node() {
            let message = "each node has messages of its own in per_node mode, so the stream \
                           cannot have consumers";
            return Err(Reason::WrongCounterMode.because(message).into());
        }
        let given = put.config.clone().unwrap_or_default();
        let namesake = super::id_of(&cx.draft, &given.name)?;
        let old = match namesake {
            Some(id) => Some(self.get(&mut cx.draft, messages, id)?.config.clone()),
            None => None,
        };
        let config = consumer_rules::normalize(given, old.as_ref(), cx.config)?;
        config.check_level(cx.cluster_level())?;

        let existing = if put.may_create {
            namesake
        } else {
            let wanted = ConsumerRef {
                name: config.name.clone(),
                ..ConsumerRef::default()
            };
            Some(super::resolve(cx, Some(&wanted))?)
        };
        if let Some(id) = existing {
            let reply = ConsumerPut {
                id,
                name: config.name.clone(),
            };
            let released = self.update(cx, messages, id, config, put.may_update)?;
            return Ok(PutStep::Done(reply, released));
        }

        let count_max = settings::limit(cx.config.max_consumers).min(CONSUMERS_MAX);
        if self.totals.count >= count_max {
            let stream = &cx.config.name;
            let message = format!("stream {stream} has reached its limit of {count_max} consumers");
            return Err(Reason::TooManyConsumers.because(message).into());
        }
        self.check_fits_retention(cx, messages, &config)?;
        let start = match find_start(&cx.draft, messages, &config, search_from)? {
            Found::At(seq) => seq,
            Found::Paused(seq) => return Ok(PutStep::SearchFrom(seq)),
            Found::Nothing => messages.last_seq().next(),
        };
        let reply = self.create(cx, messages, config, start);
        Ok(PutStep::Done(reply, Released::Nothing))
    }

    /// Adds a consumer whose first message is the one at or after `start`.
    fn create(
        &mut self,
        cx: &mut Context<'_>,
        messages: &Messages,
        mut config: ConsumerConfig,
        start: Seq,
    ) -> ConsumerPut {
        // Ids follow the clock, so that an ack cannot reach a namesake in a stream that was made
        // again.
        let id = ConsumerId(cx.now.0.max(self.totals.last_id.0 + 1));
        self.totals.last_id = id;
        self.totals.count += 1;
        if config.name.is_empty() {
            config.name = format!("{:x}", id.0);
        }
        let name_key = tables::consumer_name(&config.name);
        cx.draft.put(name_key, id.0.encode_to_vec());
        self.save_config(cx, id, &config);

        let progress = Progress {
            created_at: cx.now,
            created_after: messages.last_seq(),
            delivered: Delivered {
                consumer_seq: ConsumerSeq::ZERO,
                stream_seq: start.previous(),
            },
            next_seq: start,
            counted_to: start,
            epoch: messages.epoch().number(),
            ..Progress::default()
        };
        let name = config.name.clone();
        let mut consumer = Consumer::new(id, config, progress);
        consumer.touch(cx.now);
        self.loaded.insert(id, consumer);
        ConsumerPut { id, name }
    }

    fn save_config(&mut self, cx: &mut Context<'_>, id: ConsumerId, config: &ConsumerConfig) {
        if config.check_level(Level::ONE).is_err() {
            cx.use_level(Level::TWO);
        }
        cx.draft.spend(config.encoded_len());
        cx.draft
            .put(tables::consumer_config(id), config.encode_to_vec());
        self.totals.version += 1;
    }

    /// In a work queue, refuses settings under which a message could go to two consumers.
    fn check_fits_retention(
        &mut self,
        cx: &Context<'_>,
        messages: &Messages,
        config: &ConsumerConfig,
    ) -> Result<(), Failure> {
        if cx.config.retention() == Retention::Workqueue {
            self.load(&cx.draft, messages.epoch(), Scope::All)?;
            let others = self.loaded.values().map(|other| &other.config);
            consumer_rules::check_work_queue(config, others)?;
        }
        Ok(())
    }

    /// Gives a consumer `new` settings. Without `may_change`, they have to be those that it has.
    fn update(
        &mut self,
        cx: &mut Context<'_>,
        messages: &Messages,
        id: ConsumerId,
        new: ConsumerConfig,
        may_change: bool,
    ) -> Result<Released, Failure> {
        let consumer = self.get(&mut cx.draft, messages, id)?;
        let old = consumer.config.clone();
        if new == old {
            return Ok(Released::Nothing);
        }
        if !may_change {
            let name = quoted(&new.name);
            let message = format!("the consumer {name} exists, with other settings");
            return Err(Reason::ConsumerExists.because(message).into());
        }
        let facts = consumer_rules::ConsumedStream {
            is_work_queue: cx.config.retention() == Retention::Workqueue,
            has_dead_letters: consumer.progress.dead_letters > 0,
        };
        consumer_rules::check_update(&old, &new, &facts)?;
        self.check_fits_retention(cx, messages, &new)?;
        self.save_config(cx, id, &new);

        let consumer = self.get(&mut cx.draft, messages, id)?;
        let mut released = Released::Nothing;
        if new.filter_subjects != old.filter_subjects {
            // The backlog was counted under the old filters.
            consumer.progress.counted_to = consumer.progress.next_seq;
            consumer.progress.backlog = 0;
            released = Released::range(cx, consumer.progress.next_seq, Seq::MAX);
        }
        if new.max_deliver != old.max_deliver {
            consumer.unacked.invalidate_summaries();
        }
        consumer.config = new;
        consumer.progress.expires_at = Timestamp::ZERO;
        consumer.touch(cx.now);
        Ok(released)
    }

    /// Changes only the consumer's `pause_until`.
    pub fn pause(
        &mut self,
        cx: &mut Context<'_>,
        messages: &Messages,
        request: &PauseConsumerRequest,
    ) -> Result<ConsumerPut, Failure> {
        let id = super::resolve(cx, request.consumer.as_ref())?;
        let consumer = self.get(&mut cx.draft, messages, id)?;
        let config = ConsumerConfig {
            pause_until_unix_nanos: Some(request.until_unix_nanos).filter(|until| *until > 0),
            ..consumer.config.clone()
        };
        config.check_level(cx.cluster_level())?;

        consumer.config.clone_from(&config);
        consumer.touch(cx.now);
        self.save_config(cx, id, &config);
        Ok(ConsumerPut {
            id,
            name: config.name,
        })
    }

    /// Refuses an edit to the stream's settings `new` if some consumer could not be created under
    /// those.
    pub fn check_all_fit(
        &mut self,
        cx: &Context<'_>,
        messages: &Messages,
        new: &StreamConfig,
    ) -> Result<(), Failure> {
        self.load(&cx.draft, messages.epoch(), Scope::All)?;
        for Consumer { config, .. } in self.loaded.values() {
            if let Err(misfit) = consumer_rules::check_fits_stream(config, new) {
                let name = &config.name;
                let flaw = format!("edit the consumer {name} first, or it would be an {misfit}");
                return Err(settings::invalid(flaw).into());
            }
        }
        Ok(())
    }

    pub fn delete(
        &mut self,
        cx: &mut Context<'_>,
        messages: &Messages,
        wanted: &ConsumerRef,
    ) -> Result<Released, Failure> {
        let id = super::resolve(cx, Some(wanted))?;
        Ok(self.remove(cx, messages, id)?)
    }

    fn remove(
        &mut self,
        cx: &mut Context<'_>,
        messages: &Messages,
        id: ConsumerId,
    ) -> Result<Released, Damage> {
        let mut consumer = self.take(&mut cx.draft, messages, id)?;
        let first_unacked = consumer.unacked.first(&cx.draft)?;
        let progress = &consumer.progress;
        let oldest_held = match first_unacked {
            _ if progress.exhausted > 0 => Seq::ZERO,
            Some(first) => first.seq,
            None => progress.next_seq,
        };

        let name = &consumer.config.name;
        cx.draft.delete(tables::consumer_name(name));
        cx.draft.delete(tables::consumer_config(id));
        cx.draft.delete(tables::consumer_progress(id));
        if progress.is_holder {
            cx.draft.delete(messages.epoch().holder(id));
            self.totals.holders = self.totals.holders.saturating_sub(1);
        }
        if progress.delivered.consumer_seq > ConsumerSeq::ZERO {
            garbage::discard(&mut cx.draft, &messages.epoch().deliveries_of(id));
        }
        if progress.events > 0 {
            garbage::discard(&mut cx.draft, &tables::events_of(id));
        }
        self.totals.count = self.totals.count.saturating_sub(1);
        self.totals.version += 1;
        Ok(Released::range(cx, oldest_held, Seq::MAX))
    }

    /// No consumer has a deadline before this.
    pub fn sweep_due(&self) -> Option<Timestamp> {
        self.totals.sweep_at
    }

    /// Removes the consumers that have had no reader for too long, and ends the last deliveries
    /// that have timed out. It takes at most half a plan.
    pub fn sweep(
        &mut self,
        cx: &mut Context<'_>,
        messages: &Messages,
        leading_since: Timestamp,
    ) -> Result<Released, Damage> {
        // The flush sets this again from every consumer. So whatever is left undone here is due at
        // once.
        self.totals.sweep_at = None;
        self.load(&cx.draft, messages.epoch(), Scope::All)?;
        for id in self.due_by(cx.now) {
            if cx.draft.is_half_full() {
                break;
            }
            let consumer = self.get(&mut cx.draft, messages, id)?;
            consumer.extend_last_deliveries(cx, leading_since)?;
            consumer.end_last_deliveries(cx)?;
            // The time during which the stream had no leader does not count against its readers.
            let mut idle_since = leading_since;
            if consumer.expiry().is_some_and(|expiry| expiry <= cx.now) {
                idle_since = idle_since.max(consumer.busy_until(&cx.draft, cx.now)?);
            }
            let earliest_expiry = consumer.expiry_after(idle_since);
            consumer.progress.expires_at = earliest_expiry.max(consumer.progress.expires_at);

            let has_expired = consumer.expiry().is_some_and(|expiry| expiry <= cx.now);
            // Releasing a range takes a job, and a stream has only one at a time.
            if has_expired && let released @ Released::Range(..) = self.remove(cx, messages, id)? {
                return Ok(released);
            }
        }
        Ok(Released::Nothing)
    }

    /// The loaded consumers whose deadline has passed at `now`.
    fn due_by(&self, now: Timestamp) -> Vec<ConsumerId> {
        let mut ids = Vec::new();
        for consumer in self.loaded.values() {
            if consumer.deadline().is_some_and(|deadline| deadline <= now) {
                ids.push(consumer.id);
            }
        }
        ids
    }
}

/// Looks for the first message of a new consumer. `Found::Nothing` means the next one to come.
fn find_start(
    draft: &Draft<'_>,
    messages: &mut Messages,
    config: &ConsumerConfig,
    search_from: Option<Seq>,
) -> Result<Found, Damage> {
    Ok(match config.deliver_policy() {
        DeliverPolicy::Unspecified | DeliverPolicy::All | DeliverPolicy::LastPerSubject => {
            Found::At(Seq::FIRST)
        }
        DeliverPolicy::New => Found::Nothing,
        DeliverPolicy::ByStartSequence => Found::At(Seq(config.opt_start_seq)),
        DeliverPolicy::ByStartTime => {
            let time = Timestamp(config.opt_start_time_unix_nanos());
            Found::At(messages.seq_at_time(draft, time)?)
        }
        DeliverPolicy::Last => {
            let from = search_from.unwrap_or(messages.last_seq());
            let selection = Selection::of(&config.filter_subjects);
            messages.select(draft, &selection, from, Seq::ZERO, Direction::Backward)?
        }
    })
}
