//! One stream while a plan or a query works on it. Messages enter and leave only through here, which keeps the
//! totals, the log, the subjects' histories and the consumers in step.

use prost::Message;
use tallystream_proto::{
    Level, subject,
    v1::{Error, Reason, StreamConfig},
};

use super::{
    Damage, Home, Rows, Seq, config,
    consumer::Consumers,
    draft::Draft,
    head::Head,
    history::{Histories, Item},
    ids::OpenIds,
    keys::{self, Epoch},
    log::Log,
    names,
    portions::Portions,
    producers::Producers,
    record::NewMessage,
    rows::{Direction, Layer},
    rules::Failure,
    sourcing::Shares,
};

/// What it costs, on the plan's meter, to remove one message and to pass one by.
const REMOVAL_COST: usize = 64;
const STEP_COST: usize = 16;

pub struct Stream<'a> {
    pub config: &'a StreamConfig,
    pub home: &'a Home,
    /// The cluster's level, as far as this replica can tell. See [`Self::use_level`].
    pub level: Level,
    pub draft: Draft<'a>,
    pub head: Head,
    pub log: Log,
    pub histories: Histories,
    pub open_ids: Option<OpenIds>,
    pub producers: Producers,
    pub consumers: Consumers,
    pub shares: Shares,
    pub portions: Portions,
    /// The head as it was read, but for its time.
    pub stored_head: Head,
}

/// The settings in `rows`, or `None` if the stream was never edited.
pub fn edited_config(rows: &dyn Rows) -> Result<Option<StreamConfig>, Damage> {
    Draft::new(rows).decode(&keys::config())
}

/// A mirror's sequences have gaps of which it knows nothing, so it cannot promise a watch every revision.
pub fn has_fresh_blocks(config: &StreamConfig) -> bool {
    !config.bucket.is_empty() && config.mirror.is_none()
}

fn log_of(head: &Head, config: &StreamConfig) -> Log {
    Log::new(
        Epoch::new(head.epoch),
        has_fresh_blocks(config).then_some(head.reclaimed_to + 1),
        config.allow_msg_counter,
    )
}

impl<'a> Stream<'a> {
    pub fn open(rows: &'a dyn Rows, config: &'a StreamConfig, home: &'a Home, level: Level) -> Result<Self, Damage> {
        Self::on(Draft::new(rows), config, home, level)
    }

    /// `level` is the cluster's level as this node knows it.
    pub fn on(draft: Draft<'a>, config: &'a StreamConfig, home: &'a Home, level: Level) -> Result<Self, Damage> {
        let head = Head::read(&draft)?;
        Ok(Self {
            // The node may not have heard of an upgrade that the stream's own rows or settings prove.
            level: level.max(head.level()).max(config::level_of(config)),
            config,
            draft,
            log: log_of(&head, config),
            consumers: Consumers::new(&head),
            histories: Histories::new(Epoch::new(head.epoch)),
            home,
            open_ids: None,
            shares: Shares::default(),
            portions: Portions::default(),
            producers: Producers::default(),
            stored_head: head.clone(),
            head,
        })
    }

    /// Says whether something of `level` may be stored. If so, the head notes that the stream's rows now need that
    /// level, so a backup can say so, and a build below it refuses the stream.
    pub fn use_level(&mut self, level: Level) -> bool {
        let is_allowed = self.level >= level;
        if is_allowed {
            self.head.raise_level(level);
        }
        is_allowed
    }

    /// The rows that have changed. If nothing but the time has, there are none.
    pub fn close(mut self) -> Result<Layer, Damage> {
        self.flush()?;
        Ok(self.draft.into_changes())
    }

    /// Writes all that has changed to the draft.
    pub fn flush(&mut self) -> Result<(), Damage> {
        self.log.flush(&mut self.draft)?;
        self.histories.flush(&mut self.draft);
        self.flush_ids();
        self.flush_consumers()?;
        self.shares.flush(&mut self.draft);
        self.portions.flush(&mut self.draft, &mut self.head);
        self.producers.flush(&mut self.draft, self.head.time)?;
        self.stored_head.time = self.head.time;
        if self.draft.is_changed() || self.head != self.stored_head {
            self.draft.put(keys::head(), self.head.encode_to_vec());
        }
        Ok(())
    }

    /// Goes on from `head`, and forgets what it has read of the messages. Nothing may be left to flush.
    pub fn begin_anew(&mut self, head: Head) {
        self.log = log_of(&head, self.config);
        self.consumers = Consumers::new(&head);
        self.histories = Histories::new(Epoch::new(head.epoch));
        self.head = head;
    }

    /// Refuses a request that a node sent here by an outdated catalog.
    pub fn check_route(&self, routed_by: &str) -> Result<(), Error> {
        if self.head.sealed {
            return Err(names::stream_not_found(&self.config.name));
        }
        if routed_by.is_empty() || self.config.subjects.iter().any(|filter| subject::matches(filter, routed_by)) {
            return Ok(());
        }
        Err(names::not_covered(&self.config.name, routed_by))
    }

    pub fn require_counters(&self) -> Result<(), Error> {
        if self.config.allow_msg_counter { Ok(()) } else { Err(names::counters_disabled(&self.config.name)) }
    }

    /// The value of a counter that exists.
    pub fn counter_value(&mut self, subject: &str) -> Result<String, Failure> {
        self.require_counters()?;
        match self.histories.get(&self.draft, subject)? {
            history if history.count == 0 => Err(names::counter_not_found(&self.config.name, subject).into()),
            history => Ok(history.val.clone()),
        }
    }

    pub fn require_message(&mut self, seq: Seq) -> Result<(), Failure> {
        if self.log.contains(&self.draft, seq)? {
            return Ok(());
        }
        Err(Reason::MessageNotFound.because(format!("stream {} has no message {seq}", self.config.name)).into())
    }

    /// Stores a message, and gives its sequence and the subject's previous message.
    pub fn append(&mut self, message: &NewMessage<'_>, val: &str) -> Result<(Seq, Option<Item>), Damage> {
        let (seq, time) = message.mirrored.unwrap_or((self.head.last_seq + 1, self.head.time));
        let item = Item { seq, bytes: message.stored_bytes() };
        self.log.append(&mut self.draft, seq, time, message)?;
        let history = self.histories.get(&self.draft, message.subject)?;
        let previous = history.newest();
        history.push(item, val);
        self.draft.spend(item.bytes as usize);

        let head = &mut self.head;
        if head.messages == 0 {
            head.first_seq = item.seq;
        }
        head.last_seq = item.seq;
        head.messages += 1;
        head.bytes += item.bytes;
        head.subjects += u64::from(previous.is_none());
        head.newest_bytes = head.newest_bytes + item.bytes - previous.map_or(0, |previous| previous.bytes);
        Ok((item.seq, previous))
    }

    pub fn subject_at(&mut self, seq: Seq) -> Result<String, Damage> {
        Ok(self.log.record(&self.draft, seq)?.subject.to_owned())
    }

    pub fn is_newest(&mut self, subject: &str, seq: Seq) -> Result<bool, Damage> {
        Ok(self.histories.get(&self.draft, subject)?.newest().is_some_and(|newest| newest.seq == seq))
    }

    /// Removes a message that is stored.
    pub fn remove(&mut self, subject: &str, seq: Seq) -> Result<(), Damage> {
        self.tell_consumers_of_removal(subject, seq)?;
        let item = self.histories.remove(&mut self.draft, subject, seq)?;
        self.log.remove(&mut self.draft, seq, item.bytes)?;
        self.draft.spend(REMOVAL_COST);

        let newest = self.histories.get(&self.draft, subject)?.newest();
        if newest.is_none() {
            self.cancel_expiry(subject)?;
        }
        let head = &mut self.head;
        head.messages -= 1;
        head.bytes -= item.bytes;
        head.subjects -= u64::from(newest.is_none());
        if newest.is_none_or(|newest| newest.seq < seq) {
            head.newest_bytes = head.newest_bytes + newest.map_or(0, |newest| newest.bytes) - item.bytes;
        }
        if seq == head.first_seq {
            head.first_seq = self.log.nearest(&self.draft, seq, Direction::Forward)?.unwrap_or(head.last_seq + 1);
        }
        Ok(())
    }

    /// Removes every message, at a cost that does not depend on their number, and says how many there were.
    pub fn remove_all(&mut self) -> u64 {
        let head = &mut self.head;
        if head.messages == 0 {
            return 0;
        }
        self.draft.put(keys::garbage::marker(Epoch::new(head.epoch).prefix()), Vec::new());
        head.epoch += 1;
        head.first_seq = head.last_seq + 1;
        (head.bytes, head.subjects, head.newest_bytes, head.expiries) = (0, 0, 0, 0);
        head.reclaimed_to = head.last_seq;
        self.log = log_of(head, self.config);
        self.consumers.begin_epoch(head);
        self.histories = Histories::new(Epoch::new(head.epoch));
        std::mem::take(&mut head.messages)
    }

    /// Meters a look at one message.
    pub fn step(&self) {
        self.draft.spend(STEP_COST);
    }
}
