//! One consumer while a plan or a query works on it, and the row that holds its progress.

use std::time::Duration;

use bytes::Bytes;
use tallystream_proto::v1::{ConsumerConfig, DeliverPolicy};

use super::unacked::{ChunkSummary, UnackedDeliveries};
use crate::{
    machine::{
        Damage, Draft, Timestamp,
        encoding::{StoredRow, strict},
        timers,
    },
    stream::{
        ConsumerId, ConsumerSeq, Seq,
        bounds::{ACK_PENDING_MAX, DELIVERY_PRESENCE_MAX, READER_PRESENCE},
        head::ConsumerTotals,
        messages::selection::Selection,
        settings::{self, consumer_rules},
        tables::{self, Epoch},
    },
};

crate::stored_row! {
    /// The newest delivery that a consumer has made, and the newest message that it has delivered.
    pub struct Delivered {
        #[prost(uint64, tag = "1")]
        pub consumer_seq: ConsumerSeq,
        #[prost(uint64, tag = "2")]
        pub stream_seq: Seq,
    }
}

crate::stored_row! {
    /// The part of a consumer that changes as it is read.
    pub struct Progress {
        #[prost(fixed64, tag = "1")]
        pub created_at: Timestamp,
        /// The stream's last sequence when the consumer was made.
        #[prost(uint64, tag = "2")]
        pub created_after: Seq,
        #[prost(message, required, tag = "3")]
        pub delivered: Delivered,
        /// New deliveries go on from here.
        #[prost(uint64, tag = "4")]
        pub next_seq: Seq,
        /// The messages before this one have been counted. Readers move it on, so that writers do
        /// not have to touch any consumer.
        #[prost(uint64, tag = "5")]
        pub counted_to: Seq,
        /// The wanted messages from `next_seq` up to, but not including, `counted_to`.
        #[prost(uint64, tag = "6")]
        pub backlog: u64,
        /// The stream's epoch to which `backlog`, `chunks` and `exhausted` belong.
        #[prost(uint64, tag = "7")]
        pub epoch: u64,
        #[prost(message, repeated, tag = "8")]
        pub chunks: Vec<ChunkSummary>,
        /// How many messages the consumer has given up on and still holds, because they were never
        /// acknowledged or are waiting dead letters. Each of them has a row.
        #[prost(uint64, tag = "9")]
        pub exhausted: u64,
        /// Whether the consumer is listed among those that have to be told of removals.
        #[prost(bool, tag = "10")]
        pub is_holder: bool,
        /// When the consumer is removed, if it has an `inactive_threshold`.
        #[prost(fixed64, tag = "11")]
        pub expires_at: Timestamp,
        /// In an original replay: how long after its own time each message is due.
        #[prost(uint64, optional, tag = "12")]
        pub replay_lag: Option<Duration>,
        /// In an original replay: when the next message is due.
        #[prost(fixed64, tag = "13")]
        pub replay_at: Timestamp,
        /// The number of the consumer's last event.
        #[prost(uint64, tag = "14")]
        pub events: u64,
        /// Each ack adds the sampling percentage to this. The ack that makes a hundred is sampled.
        #[prost(uint32, tag = "15")]
        pub sample_credit: u32,
        /// Level 2. The number of the consumer's last dead letter.
        #[prost(uint64, tag = "16")]
        pub last_dead_letter: u64,
        /// Level 2. How many of the `exhausted` messages are dead letters.
        #[prost(uint64, tag = "17")]
        pub dead_letters: u64,
        /// Level 2. Why the first of them was not taken.
        #[prost(string, tag = "18")]
        pub dead_letter_error: String,
    }
}

/// A consumer that is loaded. Its changes reach the draft when it is flushed.
pub(super) struct Consumer {
    pub id: ConsumerId,
    pub config: ConsumerConfig,
    /// While the consumer is loaded, its `chunks` are in `unacked`.
    pub progress: Progress,
    pub unacked: UnackedDeliveries,
    /// The last row of events, once this plan has added one.
    pub open_events: Option<Vec<u8>>,
    /// The row of progress as it was read. It is written only if it has changed.
    stored: Bytes,
}

impl Consumer {
    pub fn new(id: ConsumerId, config: ConsumerConfig, mut progress: Progress) -> Self {
        let chunks = std::mem::take(&mut progress.chunks);
        let unacked = UnackedDeliveries::new(Epoch::new(progress.epoch), id, chunks);
        Self {
            id,
            config,
            progress,
            unacked,
            open_events: None,
            stored: Bytes::new(),
        }
    }

    pub fn load(draft: &Draft<'_>, epoch: &Epoch, id: ConsumerId) -> Result<Self, Damage> {
        let config_row = draft.require(&tables::consumer_config(id), "a consumer's settings")?;
        let config = strict::decode(config_row)?;
        let stored = draft.require(&tables::consumer_progress(id), "a consumer's progress")?;
        let mut consumer = Self::new(id, config, Progress::from_row(&stored)?);
        consumer.stored = stored;
        consumer.enter(epoch);
        Ok(consumer)
    }

    /// Forgets the messages of earlier epochs, which have all been purged.
    pub fn enter(&mut self, epoch: &Epoch) {
        let progress = &mut self.progress;
        if progress.epoch == epoch.number() {
            return;
        }
        progress.epoch = epoch.number();
        progress.next_seq = progress.counted_to;
        progress.backlog = 0;
        progress.exhausted = 0;
        progress.dead_letters = 0;
        progress.is_holder = false;
        self.unacked = UnackedDeliveries::new(epoch.clone(), self.id, Vec::new());
    }

    pub fn epoch(&self) -> Epoch {
        Epoch::new(self.progress.epoch)
    }

    /// The messages that the consumer is to deliver.
    pub fn selection(&self) -> Selection<'_, String> {
        let latest_upto = match self.config.deliver_policy() {
            DeliverPolicy::LastPerSubject => self.progress.created_after,
            _ => Seq::ZERO,
        };
        Selection {
            filters: &self.config.filter_subjects,
            latest_upto,
            skips_finished: true,
        }
    }

    pub fn max_deliver(&self) -> u64 {
        settings::limit(self.config.max_deliver)
    }

    /// How long a message's delivery with this number, counted from 1, may go unacknowledged.
    pub fn ack_wait(&self, deliveries: u64) -> Duration {
        let backoff = consumer_rules::backoff_of(&self.config);
        let own_wait = backoff.get(deliveries.saturating_sub(1) as usize);
        settings::duration(*own_wait.or(backoff.last()).unwrap_or(&self.config.ack_wait))
    }

    /// How much longer the consumer is paused at `now`. It is zero if it is not.
    pub fn pause_remaining(&self, now: Timestamp) -> Duration {
        Timestamp(self.config.pause_until_unix_nanos()).since(now)
    }

    /// Whether `max_ack_pending` allows another new delivery.
    pub fn has_room(&self) -> bool {
        self.unacked.len() < settings::limit(self.config.max_ack_pending).min(ACK_PENDING_MAX)
    }

    /// When the consumer would be removed if a reader was last heard of at `heard_at`.
    pub fn expiry_after(&self, heard_at: Timestamp) -> Timestamp {
        heard_at + READER_PRESENCE + settings::duration(self.config.inactive_threshold)
    }

    /// When the consumer is removed unless a reader comes, or it turns out to be busy.
    pub fn expiry(&self) -> Option<Timestamp> {
        (self.config.inactive_threshold > 0).then_some(self.progress.expires_at)
    }

    /// Until when the consumer is not idle even if no reader is heard of: it is paused, a reader
    /// may still be working on a delivery, or dead letters are waiting `now`.
    pub fn busy_until(&mut self, draft: &Draft<'_>, now: Timestamp) -> Result<Timestamp, Damage> {
        if self.progress.dead_letters > 0 {
            return Ok(now);
        }
        let items = self
            .unacked
            .search(draft, Timestamp::MAX, usize::MAX, |_| true)?;
        let ends = items
            .iter()
            .map(|item| item.due_at.min(item.delivered_at + DELIVERY_PRESENCE_MAX));
        Ok(ends.fold(
            Timestamp(self.config.pause_until_unix_nanos()),
            Timestamp::max,
        ))
    }

    /// Notes that the consumer has a reader.
    pub fn touch(&mut self, now: Timestamp) {
        if self.config.inactive_threshold == 0 {
            return;
        }
        // With this much to spare, a reader that only waits seldom causes a log entry.
        let spare = settings::duration(self.config.inactive_threshold) / 4;
        let needed = self.expiry_after(now);
        // An expiry beyond that was put off for a delivery, which may be settled by now.
        if !(needed..=needed + spare).contains(&self.progress.expires_at) {
            self.progress.expires_at = needed + spare;
        }
    }

    /// When the consumer expires or a message's last delivery times out, whichever comes first.
    pub fn deadline(&self) -> Option<Timestamp> {
        timers::earlier(self.expiry(), self.unacked.last_delivery_due())
    }

    /// Writes what has changed, and enters the consumer's deadline and its hold in `totals`.
    pub fn flush(
        mut self,
        draft: &mut Draft<'_>,
        totals: &mut ConsumerTotals,
    ) -> Result<(), Damage> {
        self.unacked.flush(draft, self.max_deliver())?;
        self.flush_events(draft);
        totals.sweep_at = timers::earlier(totals.sweep_at, self.deadline());

        let holder_key = self.epoch().holder(self.id);
        let mut progress = Progress {
            chunks: self.unacked.into_summaries(),
            ..self.progress
        };
        if progress.backlog == 0 {
            progress.next_seq = progress.counted_to;
        }

        if progress.dead_letters == 0 {
            progress.dead_letter_error.clear();
        }

        let is_holder =
            progress.backlog > 0 || progress.exhausted > 0 || !progress.chunks.is_empty();
        if is_holder && !progress.is_holder {
            totals.holders += 1;
            draft.put(holder_key, Vec::new());
        } else if !is_holder && progress.is_holder {
            totals.holders = totals.holders.saturating_sub(1);
            draft.delete(holder_key);
        }
        progress.is_holder = is_holder;

        let row = progress.to_row();
        if row != self.stored {
            draft.put(tables::consumer_progress(self.id), row);
        }
        Ok(())
    }
}
