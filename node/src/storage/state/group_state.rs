//! One group's state: its rows in sled, with the changes since the last checkpoint on top.
//!
//! Applying an entry sets rows without reading any. Applying it twice, or on top of rows from later
//! entries, therefore does no lasting harm, provided the later entries follow. So a checkpoint need
//! not be atomic, and a snapshot need not hold still: each only has to record from where to replay,
//! and from which index on the rows are whole again.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tallystream_core::machine::{
    Base, Damage, Direction, Key, Layer, RowIndex, Rows, rows, rows::Stack,
};
use tallystream_proto::peer::{Entry, Position, ProposalId, entry::Payload};
use tokio::{
    sync::{oneshot, watch},
    time::Instant,
};

use super::{
    backend::{Backend, Mark, Prefix},
    buffer::Buffer,
    pages::PagedRows,
};
use crate::storage::GroupId;

pub struct GroupState {
    pub id: GroupId,
    pub(in crate::storage) backend: Arc<dyn Backend>,
    buffer: Arc<Buffer>,
    inner: RwLock<Inner>,
    row_index: Mutex<Box<dyn RowIndex>>,
    applied: watch::Sender<Option<u64>>,
    appointments: Mutex<VecDeque<(u64, Look)>>,
}

type Look = Box<dyn FnOnce(View<'_>) + Send>;

/// Reads that wait for an index. Each replica of the group has one at a time; beyond this many the
/// oldest is dropped.
const APPOINTMENTS_MAX: usize = 16;

struct Inner {
    /// As it stands in sled.
    mark: Mark,
    position: Position,
    active: Layer,
    /// What a checkpoint is writing.
    frozen: Option<Arc<Layer>>,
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
    pub index: u64,
    /// The last proposal that took effect.
    pub proposal: Option<ProposalId>,
}

/// What one checkpoint has to write for a group.
pub(in crate::storage) struct Frozen {
    pub layer: Arc<Layer>,
    /// The mark while the rows are being written, and the mark after.
    pub during: Mark,
    pub after: Mark,
}

pub(in crate::storage) fn index_of(position: &Position) -> Option<u64> {
    position.applied.map(|applied| applied.index)
}

impl GroupState {
    pub(in crate::storage) fn load(
        id: GroupId,
        mark: Mark,
        backend: Arc<dyn Backend>,
        buffer: Arc<Buffer>,
        mut row_index: Box<dyn RowIndex>,
    ) -> Result<Self, Damage> {
        let (start, end) = row_index.keys();
        let stored = PagedRows {
            backend: &*backend,
            prefix: Prefix::new(id, mark.generation),
        };
        for row in stored.range(&start, &end, Direction::Forward) {
            let (key, value) = row?;
            row_index.observe((&key, Some(&value)))?;
        }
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
            backend,
            buffer,
            inner: RwLock::new(inner),
            row_index: Mutex::new(row_index),
            applied,
            appointments: Mutex::default(),
        })
    }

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
    pub fn applied(&self) -> watch::Receiver<Option<u64>> {
        self.applied.subscribe()
    }

    /// Applies a committed entry. Gives `false` if it was skipped, having been computed on a state
    /// that never came.
    pub fn apply(&self, entry: &Entry) -> Result<bool, Damage> {
        let mut inner = self.inner.write();
        if inner.is_removed {
            return Ok(false);
        }
        let mut is_applied = true;
        match &entry.payload {
            Some(Payload::Proposal(proposal))
                if proposal.predecessor == inner.position.proposal =>
            {
                let changes = rows::unpack(&proposal.rows)?;
                let before = inner.active.bytes();
                let mut row_index = self.row_index.lock();
                for (key, value) in changes {
                    row_index.observe((key, value))?;
                    // A copy, so that one small row does not keep its whole entry in memory.
                    inner
                        .active
                        .set(Key::from_slice(key), value.map(Bytes::copy_from_slice));
                }
                self.buffer.resize(before, inner.active.bytes());
                inner.position.proposal = proposal.id;
            }
            Some(Payload::Proposal(_)) => is_applied = false,
            Some(Payload::Membership(membership)) => {
                inner.position.membership = Some(membership.clone());
                inner.position.membership_at = entry.id;
            }
            None => {}
        }
        inner.position.applied = entry.id;
        inner.changed_since.get_or_insert_with(Instant::now);
        drop(inner);
        self.applied.send_replace(entry.id.map(|id| id.index));
        self.keep_appointments();
        Ok(is_applied)
    }

    /// Looks at the state at the moment at which it is at exactly `index`. Fails if that moment is
    /// missed.
    pub fn read_at<T: Send + 'static>(
        &self,
        index: u64,
        look: impl FnOnce(View<'_>) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (sender, seen) = oneshot::channel();
        let mut appointments = self.appointments.lock();
        appointments.truncate(APPOINTMENTS_MAX - 1);
        let look = |view: View<'_>| drop((!sender.is_closed()).then(|| sender.send(look(view))));
        appointments.push_front((index, Box::new(look)));
        drop(appointments);
        self.keep_appointments();
        seen
    }

    fn keep_appointments(&self) {
        let mut appointments = self.appointments.lock();
        while let Some(place) = appointments
            .iter()
            .position(|(index, _)| Some(*index) <= *self.applied.borrow())
            && let Some((index, look)) = appointments.remove(place)
        {
            self.read(|view| (view.index == index).then(|| look(view)));
        }
    }

    /// Looks at the state, unless it is not whole: after a restart or a snapshot, until the log has
    /// been replayed.
    pub fn read<T>(&self, look: impl FnOnce(View<'_>) -> T) -> Option<T> {
        let inner = self.inner.read();
        let index = index_of(&inner.position)
            .filter(|index| *index >= inner.mark.whole_at && !inner.is_removed)?;
        let stored = PagedRows {
            backend: &*self.backend,
            prefix: Prefix::new(self.id, inner.mark.generation),
        };
        let rows = Stack::new(
            [&inner.active].into_iter().chain(inner.frozen.as_deref()),
            &stored,
        );
        Some(look(View {
            base: Base {
                rows: &rows,
                index: &self.row_index,
            },
            index,
            proposal: inner.position.proposal,
        }))
    }

    /// The mark as it stands in sled, unless the group has been removed.
    pub(in crate::storage) fn mark(&self) -> Option<Mark> {
        let inner = self.inner.read();
        (!inner.is_removed).then(|| inner.mark.clone())
    }

    /// Sets the changes aside for a checkpoint, if there are any. Entries go on being applied
    /// meanwhile.
    pub(in crate::storage) fn freeze(&self) -> Option<Frozen> {
        let mut inner = self.inner.write();
        inner.changed_since.take().filter(|_| !inner.is_removed)?;
        let layer = Arc::new(std::mem::take(&mut inner.active));
        inner.frozen = Some(Arc::clone(&layer));
        inner.mark.whole_at = inner
            .mark
            .whole_at
            .max(index_of(&inner.position).unwrap_or(0));
        let after = Mark {
            position: inner.position.clone(),
            ..inner.mark
        };
        Some(Frozen {
            layer,
            during: inner.mark.clone(),
            after,
        })
    }

    /// Lets go of the changes that are now durable in sled.
    pub(in crate::storage) fn thaw(&self, frozen: Frozen) {
        let mut inner = self.inner.write();
        (inner.mark, inner.frozen) = (frozen.after, None);
        drop(inner);
        self.buffer.resize(frozen.layer.bytes(), 0);
    }

    /// Switches to another generation, or with `None` to nothing for good. Gives the prefix of the
    /// rows left behind.
    pub(in crate::storage) fn replace(&self, with: Option<(Mark, Box<dyn RowIndex>)>) -> Prefix {
        let mut inner = self.inner.write();
        let old = Prefix::new(self.id, inner.mark.generation);
        self.buffer.resize(inner.buffered_bytes(), 0);
        (inner.active, inner.frozen, inner.changed_since) = (Layer::default(), None, None);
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
