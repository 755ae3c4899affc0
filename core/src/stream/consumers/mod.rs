//! Consumers: which messages each has delivered, and which of those await an acknowledgement.
//!
//! A delivery is a command like any other, so it is committed before a reader sees it, and nothing about a consumer
//! lives outside the stream's rows. A plan loads only the consumers that it touches. A write touches none, unless the
//! stream has interest retention or the write makes it remove a message.

mod acks;
#[path = "settings.rs"]
mod config;
mod deliver;
mod events;
#[path = "removals.rs"]
mod interest;
mod manage;
mod unacked;

use std::collections::BTreeMap;

use prost::Message;
use tallystream_proto::v1::{ConsumerConfig, ConsumerRef, Reason, SequencePair};

use self::unacked::{Chunk, Ledger};
use super::{
    Damage, Seq, Timestamp,
    bounds::{ACK_PENDING_MAX, READER_PRESENCE},
    config::limit,
    draft::Draft,
    head::Head,
    keys::{self, Epoch},
    names::{self, quoted},
    rows::{Direction, Key},
    rules::Failure,
    selection::Selection,
    state::Stream,
    strict,
};

/// The row of a consumer that changes as it is read.
#[derive(Clone, PartialEq, Message)]
struct Progress {
    #[prost(fixed64, tag = "1")]
    created_at: Timestamp,
    /// The stream's last sequence when the consumer was made.
    #[prost(uint64, tag = "2")]
    created_after: Seq,
    #[prost(message, required, tag = "3")]
    delivered: SequencePair,
    /// New deliveries go on from here.
    #[prost(uint64, tag = "4")]
    next_seq: Seq,
    /// `backlog` counts the wanted messages from `next_seq` up to, but not including, this. Readers move it on, so
    /// that writers need not.
    #[prost(uint64, tag = "5")]
    counted_to: Seq,
    #[prost(uint64, tag = "6")]
    backlog: u64,
    /// The stream's epoch that the backlog, the chunks and the spent messages belong to.
    #[prost(uint64, tag = "7")]
    epoch: u64,
    #[prost(message, repeated, tag = "8")]
    chunks: Vec<Chunk>,
    /// Messages that ran out of deliveries, and that the stream keeps for want of an ack. Each has a row.
    #[prost(uint64, tag = "9")]
    spent: u64,
    /// Whether it is listed among those to be told of removals.
    #[prost(bool, tag = "10")]
    is_holder: bool,
    /// When it is removed, if it has an inactive threshold.
    #[prost(fixed64, tag = "11")]
    expires_at: Timestamp,
    /// For original replay: how long after its own time a message is due, and when the next one is.
    #[prost(uint64, optional, tag = "12")]
    replay_lag: Option<u64>,
    #[prost(fixed64, tag = "13")]
    replay_at: Timestamp,
    #[prost(uint64, tag = "14")]
    events: u64,
    /// Each ack adds the sampling percentage, and one that makes a hundred is sampled.
    #[prost(uint32, tag = "15")]
    sample_credit: u32,
}

/// One consumer while a plan or a query works on it.
struct Consumer {
    id: u64,
    config: ConsumerConfig,
    /// Its chunks are in `unacked` meanwhile.
    progress: Progress,
    unacked: Ledger,
    /// The last row of events, once one has been added.
    open_events: Option<Vec<u8>>,
    /// The progress as it was read.
    stored: bytes::Bytes,
}

impl Consumer {
    fn new(id: u64, config: ConsumerConfig, mut progress: Progress, stored: bytes::Bytes) -> Self {
        let unacked = Ledger::new(Epoch::new(progress.epoch), id, std::mem::take(&mut progress.chunks));
        Self { id, config, progress, unacked, open_events: None, stored }
    }

    fn load(draft: &Draft<'_>, head: &Head, id: u64) -> Result<Self, Damage> {
        let config = strict::decode(draft.require(&keys::consumer_config(id), "a consumer's settings")?)?;
        let stored = draft.require(&keys::consumer_progress(id), "a consumer's progress")?;
        let mut consumer = Self::new(id, config, strict::decode(&*stored)?, stored);
        consumer.enter(head.epoch);
        Ok(consumer)
    }

    /// Forgets the messages of earlier epochs, which have all been purged.
    fn enter(&mut self, epoch: u64) {
        let progress = &mut self.progress;
        if std::mem::replace(&mut progress.epoch, epoch) != epoch {
            (progress.next_seq, progress.backlog, progress.spent) = (progress.counted_to, 0, 0);
            progress.is_holder = false;
            self.unacked = Ledger::new(Epoch::new(epoch), self.id, Vec::new());
        }
    }

    fn selection(&self) -> Selection<'_, String> {
        let is_latest = self.config.deliver_policy() == tallystream_proto::v1::DeliverPolicy::LastPerSubject;
        let latest_upto = if is_latest { self.progress.created_after } else { 0 };
        Selection { filters: &self.config.filter_subjects, latest_upto }
    }

    fn has_room(&self) -> bool {
        self.unacked.len() < limit(self.config.max_ack_pending).min(ACK_PENDING_MAX)
    }

    fn spent_key(&self, seq: Seq) -> Key {
        Epoch::new(self.progress.epoch).spent(self.id, seq)
    }

    /// When it would be removed if its last reader had been heard of at `heard_at`.
    fn expiry_after(&self, heard_at: Timestamp) -> Timestamp {
        let presence = READER_PRESENCE.as_nanos() as u64;
        heard_at.saturating_add(presence).saturating_add(self.config.inactive_threshold.unsigned_abs())
    }

    /// Notes that it has a reader. A little is added, so that a reader who only waits seldom causes a write.
    fn touch(&mut self, now: Timestamp) {
        let threshold = self.config.inactive_threshold.unsigned_abs();
        if threshold > 0 && self.progress.expires_at < self.expiry_after(now) {
            self.progress.expires_at = self.expiry_after(now).saturating_add(threshold / 4);
        }
    }

    /// When it expires, or a last delivery does.
    fn timer(&self) -> Option<Timestamp> {
        let expiry = (self.config.inactive_threshold > 0).then_some(self.progress.expires_at);
        expiry.into_iter().chain(self.unacked.last_delivery_due()).min()
    }

    fn flush(mut self, draft: &mut Draft<'_>, head: &mut Head) -> Result<(), Damage> {
        self.unacked.flush(draft, limit(self.config.max_deliver))?;
        self.flush_events(draft);
        head.consumers.sweep_at = head.consumers.sweep_at.into_iter().chain(self.timer()).min();
        let mut progress = Progress { chunks: self.unacked.into_chunks(), ..self.progress };
        if progress.backlog == 0 {
            progress.next_seq = progress.counted_to;
        }
        let is_holder = progress.backlog > 0 || progress.spent > 0 || !progress.chunks.is_empty();
        let holder = Epoch::new(head.epoch).holder(self.id);
        match (std::mem::replace(&mut progress.is_holder, is_holder), is_holder) {
            (false, true) => {
                head.consumers.holders += 1;
                draft.put(holder, Vec::new());
            }
            (true, false) => {
                head.consumers.holders = head.consumers.holders.saturating_sub(1);
                draft.delete(holder);
            }
            _ => {}
        }
        let row = progress.encode_to_vec();
        if row != self.stored {
            draft.put(keys::consumer_progress(self.id), row);
        }
        Ok(())
    }
}

/// Which consumers are sure to be loaded.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Scope {
    Touched,
    /// Those with a counted backlog, or with messages that they have delivered and had no ack for.
    Holders,
    All,
}

/// The consumers that one plan has loaded.
pub struct Consumers {
    loaded: BTreeMap<u64, Consumer>,
    scope: Scope,
}

impl Consumers {
    pub fn new(head: &Head) -> Self {
        let scope = match (head.consumers.count, head.consumers.holders) {
            (0, _) => Scope::All,
            (_, 0) => Scope::Holders,
            _ => Scope::Touched,
        };
        Self { loaded: BTreeMap::new(), scope }
    }

    /// Follows a purge of everything. The consumers that are not loaded find out when they are.
    pub fn begin_epoch(&mut self, head: &mut Head) {
        head.consumers.holders = 0;
        self.loaded.values_mut().for_each(|consumer| consumer.enter(head.epoch));
    }
}

impl Stream<'_> {
    fn load_consumers(&mut self, scope: Scope) -> Result<(), Damage> {
        if self.consumers.scope >= scope {
            return Ok(());
        }
        let epoch = Epoch::new(self.head.epoch);
        let key = |id| if scope == Scope::All { keys::consumer_progress(id) } else { epoch.holder(id) };
        // Their number is bounded, and a plan that spent its budget on them would never get to its commands.
        let unmetered = Draft::new(&self.draft);
        for row in self.draft.range(&key(0), &key(u64::MAX), Direction::Forward) {
            let id = keys::last_number(&row?.0).unwrap_or_default();
            if !self.consumers.loaded.contains_key(&id) {
                self.consumers.loaded.insert(id, Consumer::load(&unmetered, &self.head, id)?);
            }
        }
        self.consumers.scope = scope;
        Ok(())
    }

    fn consumer_id(&self, name: &str) -> Result<Option<u64>, Damage> {
        self.draft.decode(&keys::consumer_name(name))
    }

    fn require_consumer(&self, wanted: &ConsumerRef) -> Result<u64, Failure> {
        names::check_name("consumer name", &wanted.name)?;
        let (stream, name) = (&self.config.name, quoted(&wanted.name));
        let message = match self.consumer_id(&wanted.name)? {
            Some(id) if wanted.id == 0 || wanted.id == id => return Ok(id),
            Some(_) => format!("the consumer {name} of stream {stream} was deleted, and another has its name"),
            None => format!("stream {stream} has no consumer {name}"),
        };
        Err(Reason::ConsumerNotFound.because(message).into())
    }

    fn take_consumer(&mut self, id: u64) -> Result<Consumer, Damage> {
        let loaded = self.consumers.loaded.remove(&id);
        let mut consumer = loaded.map_or_else(|| Consumer::load(&self.draft, &self.head, id), Ok)?;
        if consumer.unacked.prune(&self.draft, self.head.first_seq)? {
            consumer.unacked.flush(&mut self.draft, limit(consumer.config.max_deliver))?;
        }
        Ok(consumer)
    }

    /// Lends out a consumer. `work` must not remove messages, since the consumer would not hear of that.
    fn with_consumer<T>(
        &mut self,
        id: u64,
        work: impl FnOnce(&mut Self, &mut Consumer) -> Result<T, Damage>,
    ) -> Result<T, Damage> {
        let mut consumer = self.take_consumer(id)?;
        let result = work(self, &mut consumer);
        self.consumers.loaded.insert(id, consumer);
        result
    }

    pub fn flush_consumers(&mut self) -> Result<(), Damage> {
        for consumer in std::mem::take(&mut self.consumers.loaded).into_values() {
            consumer.flush(&mut self.draft, &mut self.head)?;
        }
        self.consumers = Consumers::new(&self.head);
        Ok(())
    }
}
