//! Creating, updating, describing and deleting consumers, and the timers that run when nobody reads them.

use std::ops::ControlFlow;

use prost::Message;
use tallystream_proto::{
    peer::{Answer, ConsumerNames, ConsumerState, Outcome, PutConsumer, RosterPage},
    v1::{ConsumerConfig, ConsumerInfo, ConsumerRef, DeliverPolicy, Reason, Retention, SequencePair},
};

use super::{Consumer, Progress, Scope, config};
use crate::stream::{
    Damage, Seq, Timestamp,
    bounds::CONSUMERS_MAX,
    codec,
    config::limit,
    garbage,
    keys::{self, Epoch},
    names::quoted,
    query::page_size,
    rows::{Direction, prefix_end},
    rules::Failure,
    selection::{Found, Selection},
    state::Stream,
    strict,
};

impl Stream<'_> {
    /// Gives a sequence to be called again with, if the search for the consumer's start needs another plan.
    pub fn put_consumer(
        &mut self,
        put: &PutConsumer,
        search_from: Option<Seq>,
    ) -> Result<ControlFlow<Outcome, Seq>, Failure> {
        if self.config.is_per_node() {
            let message = "each node has messages of its own in per_node mode, so the stream cannot have consumers";
            return Err(Reason::WrongCounterMode.because(message).into());
        }
        let mut config = config::normalize(put.config.clone().unwrap_or_default(), self.config.num_replicas)?;
        let existing = match put.may_create {
            true => self.consumer_id(&config.name)?,
            false => Some(self.require_consumer(&ConsumerRef { name: config.name.clone(), ..Default::default() })?),
        };
        if let Some(id) = existing {
            let consumer = config.name.clone();
            self.update_consumer(id, config, put.may_update)?;
            return Ok(ControlFlow::Break(Outcome { number: id, consumer, ..Outcome::default() }));
        }
        let most = limit(self.config.max_consumers).min(CONSUMERS_MAX);
        if self.head.consumers.count >= most {
            let message = format!("stream {} has reached its limit of {most} consumers", self.config.name);
            return Err(Reason::TooManyConsumers.because(message).into());
        }
        self.check_fits_retention(&config)?;
        let start = match self.start_of(&config, search_from)? {
            Found::At(seq) => seq,
            Found::Paused(seq) => return Ok(ControlFlow::Continue(seq)),
            Found::Nothing => self.head.last_seq + 1,
        };

        // Ids follow the clock, so that an ack cannot reach a namesake in a stream that was made again.
        let head = &mut self.head;
        let id = head.time.max(head.consumers.last_id + 1);
        (head.consumers.last_id, head.consumers.count) = (id, head.consumers.count + 1);
        head.consumers.version += 1;
        if config.name.is_empty() {
            config.name = format!("{id:x}");
        }
        let progress = Progress {
            created_at: head.time,
            created_after: head.last_seq,
            delivered: SequencePair { consumer_seq: 0, stream_seq: start - 1 },
            next_seq: start,
            counted_to: start,
            epoch: head.epoch,
            ..Progress::default()
        };
        self.draft.spend(config.encoded_len());
        self.draft.put(keys::consumer_name(&config.name), id.encode_to_vec());
        self.draft.put(keys::consumer_config(id), config.encode_to_vec());
        let outcome = Outcome { number: id, consumer: config.name.clone(), ..Outcome::default() };
        let mut consumer = Consumer::new(id, config, progress, bytes::Bytes::new());
        consumer.touch(head.time);
        self.consumers.loaded.insert(id, consumer);
        Ok(ControlFlow::Break(outcome))
    }

    fn start_of(&mut self, config: &ConsumerConfig, search_from: Option<Seq>) -> Result<Found, Damage> {
        Ok(match config.deliver_policy() {
            DeliverPolicy::Unspecified | DeliverPolicy::All | DeliverPolicy::LastPerSubject => Found::At(1),
            DeliverPolicy::New => Found::Nothing,
            DeliverPolicy::ByStartSequence => Found::At(config.opt_start_seq),
            DeliverPolicy::ByStartTime => Found::At(self.seq_at_time(config.opt_start_time_unix_nanos())?),
            DeliverPolicy::Last => {
                let selection = Selection { filters: &config.filter_subjects, latest_upto: 0 };
                self.select(&selection, search_from.unwrap_or(self.head.last_seq), 0, Direction::Backward)?
            }
        })
    }

    fn check_fits_retention(&mut self, config: &ConsumerConfig) -> Result<(), Failure> {
        if self.config.retention() == Retention::Workqueue {
            self.load_consumers(Scope::All)?;
            config::check_work_queue(config, self.consumers.loaded.values().map(|other| &other.config))?;
        }
        Ok(())
    }

    fn update_consumer(&mut self, id: u64, new: ConsumerConfig, may_change: bool) -> Result<(), Failure> {
        let old = self.with_consumer(id, |_, consumer| Ok(consumer.config.clone()))?;
        if new == old {
            return Ok(());
        }
        if !may_change {
            let message = format!("the consumer {} exists, with other settings", quoted(&new.name));
            return Err(Reason::ConsumerExists.because(message).into());
        }
        config::check_update(&old, &new, self.config.retention() == Retention::Workqueue)?;
        self.check_fits_retention(&new)?;
        self.draft.spend(new.encoded_len());
        self.draft.put(keys::consumer_config(id), new.encode_to_vec());
        self.head.consumers.version += 1;
        Ok(self.with_consumer(id, |stream, consumer| {
            if new.filter_subjects != old.filter_subjects {
                (consumer.progress.counted_to, consumer.progress.backlog) = (consumer.progress.next_seq, 0);
                stream.release_range(consumer.progress.next_seq, Seq::MAX);
            }
            if new.max_deliver != old.max_deliver {
                consumer.unacked.review();
            }
            (consumer.config, consumer.progress.expires_at) = (new, 0);
            consumer.touch(stream.head.time);
            Ok(())
        })?)
    }

    pub fn delete_consumer(&mut self, wanted: &ConsumerRef) -> Result<Outcome, Failure> {
        self.remove_consumer(self.require_consumer(wanted)?)?;
        Ok(Outcome::default())
    }

    fn remove_consumer(&mut self, id: u64) -> Result<(), Damage> {
        let mut consumer = self.take_consumer(id)?;
        let (progress, epoch) = (&consumer.progress, Epoch::new(self.head.epoch));
        let oldest = consumer.unacked.first(&self.draft)?.map_or(progress.next_seq, |first| first.seq);
        self.release_range(if progress.spent > 0 { 0 } else { oldest }, Seq::MAX);
        for key in [keys::consumer_name(&consumer.config.name), keys::consumer_config(id), keys::consumer_progress(id)]
        {
            self.draft.delete(key);
        }
        if progress.is_holder {
            self.draft.delete(epoch.holder(id));
            self.head.consumers.holders = self.head.consumers.holders.saturating_sub(1);
        }
        for (prefix, count) in
            [(epoch.deliveries_of(id), progress.delivered.consumer_seq), (keys::events_of(id), progress.events)]
        {
            if count > 0 {
                self.draft.put(garbage::marker(&prefix), Vec::new());
            }
        }
        self.head.consumers.count = self.head.consumers.count.saturating_sub(1);
        self.head.consumers.version += 1;
        Ok(())
    }

    /// Removes the consumers that have had no reader for too long, and ends the last deliveries that have timed out.
    pub fn sweep_consumers(&mut self, leading_since: Timestamp) -> Result<(), Damage> {
        let now = self.head.time;
        if self.head.consumers.sweep_at.is_none_or(|due| due > now) {
            return Ok(());
        }
        // The flush sets it again from every consumer, so whatever is left undone here falls due at once.
        self.head.consumers.sweep_at = None;
        self.load_consumers(Scope::All)?;
        let due = self.consumers.loaded.values().filter(|consumer| consumer.timer().is_some_and(|due| due <= now));
        for id in due.map(|consumer| consumer.id).collect::<Vec<_>>() {
            if self.head.job.is_some() || self.draft.is_half_full() {
                break;
            }
            let has_expired = self.with_consumer(id, |stream, consumer| {
                // Its readers could not reach it while there was no leader.
                stream.reprieve_last_deliveries(consumer, leading_since)?;
                stream.end_last_deliveries(consumer)?;
                consumer.progress.expires_at = consumer.progress.expires_at.max(consumer.expiry_after(leading_since));
                Ok(consumer.config.inactive_threshold > 0 && consumer.progress.expires_at <= now)
            })?;
            if has_expired {
                self.remove_consumer(id)?;
            }
        }
        Ok(())
    }

    pub fn describe_consumer(&mut self, request: &ConsumerState, answer: &mut Answer) -> Result<(), Failure> {
        let id = self.require_consumer(&request.consumer.clone().unwrap_or_default())?;
        let mut consumer = self.take_consumer(id)?;
        let progress = &consumer.progress;
        let (counted, from) = request.count_from.map_or((progress.backlog, progress.counted_to), |from| (0, from));
        let (more, stopped_at) = self.count(&consumer.selection(), from)?;
        answer.next_seq = Some(stopped_at).filter(|seq| *seq <= self.head.last_seq);
        let ack_floor = consumer.unacked.first(&self.draft)?.map_or(progress.delivered, |first| SequencePair {
            consumer_seq: first.first_consumer_seq.saturating_sub(1),
            stream_seq: first.seq.saturating_sub(1),
        });
        answer.consumer = Some(ConsumerInfo {
            stream: self.config.name.clone(),
            id,
            created_unix_nanos: progress.created_at,
            delivered: Some(progress.delivered),
            ack_floor: Some(ack_floor),
            num_ack_pending: consumer.unacked.len(),
            num_redelivered: consumer.unacked.redelivered(),
            num_pending: counted + more,
            num_pending_is_partial: false,
            config: Some(consumer.config),
        });
        Ok(())
    }

    pub fn roster(&self, page: &RosterPage, answer: &mut Answer) -> Result<(), Damage> {
        answer.roster_version = self.head.consumers.version;
        if page.unless_version == Some(answer.roster_version) {
            return Ok(());
        }
        let (start, end) = (keys::consumer_config(page.from_id), keys::consumer_config(u64::MAX));
        for row in self.draft.range(&start, &end, Direction::Forward) {
            let (key, row) = row?;
            let id = keys::last_number(&key).unwrap_or_default();
            if self.draft.is_full() && !answer.consumers.is_empty() {
                answer.next_seq = Some(id);
                break;
            }
            self.draft.spend(row.len());
            let stream = self.config.name.clone();
            let config = Some(strict::decode(row)?);
            answer.consumers.push(ConsumerInfo { stream, id, config, ..ConsumerInfo::default() });
        }
        Ok(())
    }

    pub fn consumer_names(&mut self, page: &ConsumerNames, answer: &mut Answer) -> Result<(), Damage> {
        let (table, mut start) = (keys::consumer_name(""), keys::consumer_name(&page.after));
        start.push(0);
        for row in self.draft.range(&start, &prefix_end(&table), Direction::Forward) {
            if answer.names.len() >= page_size(page.limit) {
                answer.next_after = answer.names.last().cloned();
                break;
            }
            answer.names.push(codec::text(&row?.0[table.len()..])?.to_owned());
        }
        Ok(())
    }
}
