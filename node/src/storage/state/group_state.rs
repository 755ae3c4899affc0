//! One group's state: its rows in sled, with the changes since the last checkpoint on top.
//!
//! Applying an entry sets rows without reading any. Applying it twice, or on top of rows from later
//! entries, therefore does no lasting harm, provided the later entries follow. So a checkpoint need
//! not be atomic, and a snapshot need not hold still: each only has to record from where to replay,
//! and from which index on the rows are whole again.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tallystream_core::machine::{Base, Damage, Key, Layer, RowIndex, Rows, rows, rows::Stack};
use tallystream_proto::peer::{Entry, Position, Proposal, ProposalId, entry::Payload};
use tokio::{
    sync::{oneshot, watch},
    time::Instant,
};

use super::{
    backend::{Backend, Mark, Prefix},
    buffer::Buffer,
    pages::PagedRows,
    pins::Pins,
};
use crate::storage::{GroupId, LogIndex};

/// The rows of one group on this node, and how far its log has been applied to them.
pub struct GroupState {
    pub id: GroupId,
    pub(in crate::storage) backend: Arc<dyn Backend>,
    buffer: Arc<Buffer>,
    inner: RwLock<Inner>,
    row_index: Mutex<Box<dyn RowIndex>>,
    pins: Mutex<Pins>,
    applied: watch::Sender<Option<LogIndex>>,
    /// The newest is at the front.
    waiting_reads: Mutex<VecDeque<WaitingRead>>,
}

/// A read that waits for the state to be at exactly `index`.
struct WaitingRead {
    index: LogIndex,
    look: Box<dyn FnOnce(View<'_>) + Send>,
}

/// Beyond this many waiting reads, the oldest is dropped. Each replica of the group asks for one at
/// a time.
const WAITING_READS_MAX: usize = 16;

/// What changes when an entry is applied or a checkpoint is taken.
struct Inner {
    /// The mark as it stands in sled.
    mark: Mark,
    /// How far the log has been applied.
    position: Position,
    /// The changes that no checkpoint has taken yet.
    active: Layer,
    /// The changes that a checkpoint is writing.
    frozen: Option<Arc<Layer>>,
    /// When the first entry since the last freeze was applied.
    changed_since: Option<Instant>,
    is_removed: bool,
}

impl Inner {
    fn buffered_bytes(&self) -> usize {
        self.active.bytes() + self.frozen.as_ref().map_or(0, |frozen| frozen.bytes())
    }
}

/// The state at one index. No entry is applied while it is held.
pub struct View<'a> {
    pub base: Base<'a>,
    pub index: LogIndex,
    /// The last proposal that took effect.
    pub proposal: Option<ProposalId>,
    /// A pin that is added here keeps the state of this view.
    pub pins: &'a Mutex<Pins>,
}

/// What one checkpoint has to write for a group.
pub(in crate::storage) struct Frozen {
    pub layer: Arc<Layer>,
    /// The mark while the rows are being written. It has the old position, and the new `whole_at`.
    pub during: Mark,
    /// The mark once the rows are durable.
    pub after: Mark,
}

/// The index of the last entry that `position` covers.
pub(in crate::storage) fn index_of(position: &Position) -> Option<LogIndex> {
    position.applied.map(|applied| LogIndex(applied.index))
}

impl GroupState {
    /// Starts from the stored rows that `mark` refers to, and builds `row_index` from them.
    pub(in crate::storage) fn load(
        id: GroupId,
        mark: Mark,
        backend: &Arc<dyn Backend>,
        buffer: &Arc<Buffer>,
        mut row_index: Box<dyn RowIndex>,
    ) -> Result<Self, Damage> {
        let prefix = Prefix::new(id, mark.generation);
        row_index.load(&PagedRows::new(&**backend, prefix))?;

        let applied = watch::Sender::new(index_of(&mark.position));
        let position = mark.position.clone();
        let inner = Inner {
            mark,
            position,
            active: Layer::default(),
            frozen: None,
            changed_since: None,
            is_removed: false,
        };
        Ok(Self {
            id,
            backend: Arc::clone(backend),
            buffer: Arc::clone(buffer),
            inner: RwLock::new(inner),
            row_index: Mutex::new(row_index),
            pins: Mutex::new(Pins::new(&buffer.pin_memory)),
            applied,
            waiting_reads: Mutex::default(),
        })
    }

    /// How far the log has been applied.
    pub fn position(&self) -> Position {
        self.inner.read().position.clone()
    }

    /// How far the last finished checkpoint reaches.
    pub fn checkpointed(&self) -> Position {
        self.inner.read().mark.position.clone()
    }

    /// When the oldest entry that no checkpoint covers was applied.
    pub fn changed_since(&self) -> Option<Instant> {
        self.inner.read().changed_since
    }

    /// Follows the applied index.
    pub fn applied(&self) -> watch::Receiver<Option<LogIndex>> {
        self.applied.subscribe()
    }

    /// Applies a committed entry. Returns `false` if it was skipped, because it was planned on top
    /// of a proposal that never took effect, or because the group has been removed.
    pub fn apply(&self, entry: &Entry) -> Result<bool, Damage> {
        let mut inner = self.inner.write();
        if inner.is_removed {
            return Ok(false);
        }

        let mut is_applied = true;
        match &entry.payload {
            Some(Payload::Proposal(proposal)) => {
                is_applied = proposal.predecessor == inner.position.proposal;
                if is_applied {
                    self.apply_proposal(&mut inner, proposal)?;
                }
            }
            Some(Payload::Membership(membership)) => {
                inner.position.membership = Some(membership.clone());
                inner.position.membership_at = entry.id;
            }
            None => {}
        }
        inner.position.applied = entry.id;
        inner.changed_since.get_or_insert_with(Instant::now);
        drop(inner);

        self.applied
            .send_replace(entry.id.map(|id| LogIndex(id.index)));
        self.serve_waiting_reads();
        Ok(is_applied)
    }

    /// Sets the rows of `proposal` in the write buffer, and shows them to the row index.
    fn apply_proposal(&self, inner: &mut Inner, proposal: &Proposal) -> Result<(), Damage> {
        let changes = rows::unpack(&proposal.rows)?;
        let mut pins = self.pins.lock();
        if !pins.is_empty() {
            let keys = changes.iter().map(|(key, _)| *key);
            self.with_rows(inner, |rows| pins.prepare_for_changes(keys, rows))?;
        }

        let bytes_before = inner.active.bytes();
        let mut row_index = self.row_index.lock();
        for (key, value) in changes {
            row_index.observe((key, value))?;
            // The value is copied, so that one small row does not keep its whole entry in memory.
            let value = value.map(Bytes::copy_from_slice);
            inner.active.set(Key::from_slice(key), value);
        }

        self.buffer.resize(bytes_before, inner.active.bytes());
        inner.position.proposal = proposal.id;
        Ok(())
    }

    /// Looks at the state at the moment at which it is at exactly `index`. The receiver fails if
    /// that moment is missed.
    pub fn read_at<T: Send + 'static>(
        &self,
        index: LogIndex,
        look: impl FnOnce(View<'_>) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (sender, receiver) = oneshot::channel();
        let look = Box::new(move |view: View<'_>| {
            if !sender.is_closed() {
                let _ = sender.send(look(view));
            }
        });

        let mut waiting = self.waiting_reads.lock();
        waiting.truncate(WAITING_READS_MAX - 1);
        waiting.push_front(WaitingRead { index, look });
        drop(waiting);

        self.serve_waiting_reads();
        receiver
    }

    /// Serves the reads that wait for the present index, and drops those whose index has passed.
    fn serve_waiting_reads(&self) {
        let is_due = |read: &WaitingRead| Some(read.index) <= *self.applied.borrow();
        let mut waiting = self.waiting_reads.lock();
        while let Some(place) = waiting.iter().position(is_due)
            && let Some(WaitingRead { index, look }) = waiting.remove(place)
        {
            self.read(|view| {
                if view.index == index {
                    look(view);
                }
            });
        }
    }

    /// Looks at the state. Returns `None` if the group has been removed, or if its rows are not
    /// whole. After a restart or a snapshot, they are whole only once enough of the log has
    /// been replayed.
    pub fn read<T>(&self, look: impl FnOnce(View<'_>) -> T) -> Option<T> {
        let inner = self.inner.read();
        let index = index_of(&inner.position)?;
        if index < LogIndex(inner.mark.whole_at) || inner.is_removed {
            return None;
        }

        Some(self.with_rows(&inner, |rows| {
            look(View {
                base: Base {
                    rows,
                    index: &self.row_index,
                },
                index,
                proposal: inner.position.proposal,
                pins: &self.pins,
            })
        }))
    }

    /// Lets `look` see the stored rows, with the changes of `inner` on top.
    fn with_rows<T>(&self, inner: &Inner, look: impl FnOnce(&dyn Rows) -> T) -> T {
        let prefix = Prefix::new(self.id, inner.mark.generation);
        let stored = PagedRows::new(&*self.backend, prefix);
        let layers = std::iter::once(&inner.active).chain(inner.frozen.as_deref());
        look(&Stack::new(layers, &stored))
    }

    /// The mark as it stands in sled, unless the group has been removed.
    pub(in crate::storage) fn mark(&self) -> Option<Mark> {
        let inner = self.inner.read();
        if inner.is_removed {
            return None;
        }
        Some(inner.mark.clone())
    }

    /// Sets the changes aside for a checkpoint, if there are any. Entries go on being applied
    /// meanwhile.
    pub(in crate::storage) fn freeze(&self) -> Option<Frozen> {
        let mut inner = self.inner.write();
        let has_changed = inner.changed_since.take().is_some();
        if !has_changed || inner.is_removed {
            return None;
        }

        let layer = Arc::new(std::mem::take(&mut inner.active));
        inner.frozen = Some(Arc::clone(&layer));
        let applied_index = index_of(&inner.position).unwrap_or_default();
        inner.mark.whole_at = inner.mark.whole_at.max(applied_index.0);

        let during = inner.mark.clone();
        let after = Mark {
            position: inner.position.clone(),
            ..inner.mark
        };
        Some(Frozen {
            layer,
            during,
            after,
        })
    }

    /// Lets go of the changes that are now durable in sled.
    pub(in crate::storage) fn thaw(&self, frozen: Frozen) {
        let mut inner = self.inner.write();
        inner.mark = frozen.after;
        inner.frozen = None;
        drop(inner);
        self.buffer.resize(frozen.layer.bytes(), 0);
    }

    /// Switches to another generation, or with `None` removes the group for good. Returns the
    /// prefix of the rows that are left behind.
    pub(in crate::storage) fn replace(&self, with: Option<(Mark, Box<dyn RowIndex>)>) -> Prefix {
        let mut inner = self.inner.write();
        let old = Prefix::new(self.id, inner.mark.generation);
        self.buffer.resize(inner.buffered_bytes(), 0);
        inner.active = Layer::default();
        inner.frozen = None;
        inner.changed_since = None;
        self.pins.lock().clear();

        inner.is_removed = with.is_none();
        if let Some((mark, row_index)) = with {
            *self.row_index.lock() = row_index;
            inner.position = mark.position.clone();
            inner.mark = mark;
        }
        self.applied.send_replace(index_of(&inner.position));
        old
    }
}
