//! One stream while a plan or a query works on it: its parts, opened on one draft.

use tallystream_proto::{
    Level,
    v1::{Compression, Error, StreamConfig},
};

use super::{
    Home, Seq,
    context::Context,
    counters::Counters,
    dedup::{message_ids::MessageIds, producers::Producers},
    head::Head,
    holds::{Holder, Holds},
    names,
    retention::Store,
    sourcing::Sourcing,
    tables,
};
use crate::machine::{
    Damage, Draft, Failure, Layer, Rows, Timestamp, encoding::StoredRow, rows::NoRows,
};

/// The parts of one stream. Their changes reach the draft when the stream is flushed.
pub struct Stream<'a> {
    pub cx: Context<'a>,
    pub store: Store,
    pub counters: Counters,
    pub holds: Holds,
    pub message_ids: MessageIds,
    pub producers: Producers,
    pub sourcing: Sourcing,
    /// The head as it was last read or written. The fields that no part owns are changed here.
    head: Head,
    /// One of those fields has changed.
    is_head_changed: bool,
}

/// The settings in `rows`, or `None` if the stream was never edited.
pub fn edited_config(rows: &dyn Rows) -> Result<Option<StreamConfig>, Damage> {
    Draft::new(rows).decode(&tables::config())
}

impl<'a> Stream<'a> {
    /// `level` is the cluster's level as this node knows it.
    pub fn open(
        draft: Draft<'a>,
        config: &'a StreamConfig,
        home: &'a Home,
        now: Timestamp,
        level: Level,
    ) -> Result<Self, Damage> {
        let mut head = Head::read(&draft)?;
        head.begin_at(Seq(config.first_seq()));
        let cx = Context::new(draft, config, home, &head, now, level)?;
        Self::from_head(cx, head)
    }

    /// Opens each part on `head`, which must be the head of the rows in `cx`.
    fn from_head(cx: Context<'a>, head: Head) -> Result<Self, Damage> {
        Ok(Self {
            store: Store::open(&head, &cx)?,
            counters: Counters::open(&head),
            holds: Holds::open(&head),
            message_ids: MessageIds::open(&head, cx.config),
            producers: Producers::open(&head),
            sourcing: Sourcing::open(&head),
            cx,
            head,
            is_head_changed: false,
        })
    }

    /// Writes all that has changed to the draft. If nothing but the time has, that is nothing.
    pub fn flush(&mut self) -> Result<(), Damage> {
        self.head.time = self.cx.now;
        let mut head = self.head.clone();
        self.store.flush(&mut self.cx.draft, &mut head)?;
        self.message_ids.flush(&mut self.cx.draft, &mut head);
        self.counters.flush(&mut self.cx.draft, &mut head);
        self.holds.flush(&mut self.cx.draft, &mut head);
        self.producers.flush(&mut self.cx, &mut head)?;
        self.sourcing.flush(&mut head);

        // Whatever leads to a meter, a hold or a compressed body has been refused below level 2.
        let compresses = self.cx.config.compression() != Compression::None;
        if head.meters.is_some() || head.holds.is_some() || compresses {
            self.cx.use_level(Level::TWO);
        }
        head.level = self.cx.rows_level();

        if self.cx.draft.is_changed() || self.is_head_changed || head != self.head {
            self.cx.draft.put(tables::head(), head.to_row());
        }
        self.head = head;
        Ok(())
    }

    /// Whether the stream has ever stored a message. With `first_seq`, its last sequence is above
    /// zero even before that.
    pub fn has_had_messages(&self) -> bool {
        self.store.messages.last_seq() > Seq(self.cx.config.first_seq()).previous()
    }

    /// The rows that have changed.
    pub fn close(mut self) -> Result<Layer, Damage> {
        self.flush()?;
        Ok(self.cx.draft.into_changes())
    }

    /// Runs `work` on a copy of the stream, with a budget of its own. The stream takes over the
    /// copy's changes only if `work` succeeds.
    pub fn try_on_copy<T>(
        &mut self,
        budget: usize,
        work: impl FnOnce(&mut Stream<'_>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        self.flush()?;
        let mut copy = self.copy(budget)?;
        let result = work(&mut copy);
        self.cx.draft.spend(copy.cx.draft.spent());
        let value = result?;

        copy.flush()?;
        let head = copy.head;
        let new_notices = copy.cx.notices;
        let changes = copy.cx.draft.into_changes();
        let mut notices = std::mem::take(&mut self.cx.notices);
        notices.extend(new_notices);

        // What the parts have loaded is out of date, so they are opened again on the copy's head.
        let mut draft = std::mem::replace(&mut self.cx.draft, Draft::new(&NoRows));
        draft.absorb(changes);
        let level = self.cx.cluster_level();
        let cx = Context::new(
            draft,
            self.cx.config,
            self.cx.home,
            &head,
            self.cx.now,
            level,
        )?;
        *self = Self::from_head(cx, head)?;
        self.cx.notices = notices;
        Ok(value)
    }

    /// Like [`Self::try_on_copy`], but the copy's changes are always dropped.
    pub fn preview<T>(
        &mut self,
        budget: usize,
        work: impl FnOnce(&mut Stream<'_>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        self.flush()?;
        let mut copy = self.copy(budget)?;
        copy.message_ids.stop_indexing();
        let result = work(&mut copy);
        self.cx.draft.spend(copy.cx.draft.spent());
        result
    }

    /// The stream as of its last flush, on a draft that lies on top of its own.
    fn copy(&self, budget: usize) -> Result<Stream<'_>, Damage> {
        let cx = &self.cx;
        let draft = Draft::with_budget(&cx.draft, budget);
        Stream::open(draft, cx.config, cx.home, cx.now, cx.cluster_level())
    }

    /// The parts that a change to a hold works on.
    pub fn holder(&mut self) -> Holder<'_, 'a> {
        Holder {
            cx: &mut self.cx,
            store: &mut self.store,
            counters: &mut self.counters,
            holds: &mut self.holds,
        }
    }

    /// Whether a query has treated something as expired whose deadline no entry has passed yet.
    pub fn is_read_premature(&self) -> bool {
        self.store.messages.is_read_premature(self.head.time) || self.holds.is_read_premature()
    }

    pub fn is_being_restored(&self) -> bool {
        self.head.restore.is_some()
    }

    /// Makes the stream refuse every call from now on.
    pub fn mark_deleted(&mut self) {
        self.is_head_changed |= !self.head.is_deleted;
        self.head.is_deleted = true;
    }

    /// Notes that the edit `revision` is being decided, and says whether that is for the first
    /// time.
    pub fn begin_edit(&mut self, revision: u64) -> bool {
        let is_new = revision > self.head.revision;
        if is_new {
            self.head.revision = revision;
            self.is_head_changed = true;
        }
        is_new
    }

    /// Refuses a call that a node has sent here because its catalog is out of date.
    ///
    /// `routed_by` is the subject by which the node found this stream, or is empty.
    pub fn check_route(&self, routed_by: &str) -> Result<(), Error> {
        let config = self.cx.config;
        if self.head.is_deleted {
            return Err(names::stream_not_found(&config.name));
        }
        if !routed_by.is_empty() && !self.cx.covers(routed_by) {
            return Err(names::not_covered(&config.name, routed_by));
        }
        Ok(())
    }
}
