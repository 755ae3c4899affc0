//! Decides when a follower is sent its next append. A message costs far more than the entries in
//! it, so only those that a commit waits for go at once.

use crate::storage::LogIndex;
use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tallystream_proto::peer::Append;
use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};

/// News of a commit waits this long for an entry to go with.
const COMMIT_HOLD: Duration = Duration::from_millis(5);
/// A follower without which entries commit is a spare, and gets them this far apart. A follower
/// that is needed and stalls thus holds up writes for at most twice this time.
const SPARE_HOLD: Duration = Duration::from_millis(20);

/// How far a leader has come. All its pipelines of entries share this.
pub struct Progress {
    /// The last index in this replica's log.
    appended: watch::Receiver<LogIndex>,
    /// The last index that this replica has applied.
    applied: watch::Receiver<Option<LogIndex>>,
    counts: Mutex<FollowerCounts>,
}

/// How many followers have a pipeline, and how many of those are spares.
#[derive(Default)]
struct FollowerCounts {
    followers: usize,
    spares: usize,
}

/// The timing of the appends to one follower.
pub struct Pace {
    progress: Arc<Progress>,
    appended: watch::Receiver<LogIndex>,
    is_spare: bool,
    /// The index up to which the follower has been sent the log, and when. It is `None` while the
    /// follower is catching up.
    last_sent: Option<(LogIndex, Instant)>,
}

impl Progress {
    pub fn new(
        appended: watch::Receiver<LogIndex>,
        applied: watch::Receiver<Option<LogIndex>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            appended,
            applied,
            counts: Mutex::default(),
        })
    }

    /// Counts a follower in, until its pace is dropped.
    pub fn pace(self: &Arc<Self>) -> Pace {
        self.counts.lock().followers += 1;
        Pace {
            progress: Arc::clone(self),
            appended: self.appended.clone(),
            is_spare: false,
            last_sent: None,
        }
    }
}

impl Pace {
    /// Waits until an append should go, and gives the last index of the log. `is_all_answered` says
    /// that the follower has answered every append so far.
    pub async fn due(&mut self, is_all_answered: bool) -> LogIndex {
        if let Some((sent_index, sent_at)) = self.last_sent {
            if self.is_spare {
                hold(sent_at + SPARE_HOLD).await;
                let others_commit = *self.progress.applied.borrow() > Some(sent_index);
                self.set_spare(others_commit);
            }
            if !self.is_spare {
                tokio::select! {
                    biased;
                    _ = self.appended.wait_for(|last| *last > sent_index) => {}
                    () = hold(sent_at + COMMIT_HOLD), if is_all_answered => {}
                }
            }
        }
        *self.appended.borrow()
    }

    /// Notes that `append` has been sent. `last_index` is what [`Self::due`] gave for it.
    pub fn note_sent(&mut self, append: &Append, last_index: LogIndex) {
        let sent_id = match append.entries.last() {
            Some(entry) => entry.id,
            None => append.previous,
        };
        let sent_index = sent_id.map_or(LogIndex::ZERO, |id| LogIndex(id.index));
        self.last_sent = if sent_index >= last_index {
            Some((sent_index, Instant::now()))
        } else {
            None
        };
    }

    /// Notes that the follower has confirmed `index`. If that entry is already applied, the quorum
    /// has done without this follower.
    pub fn note_confirmed(&mut self, index: LogIndex) {
        if !self.is_spare && *self.progress.applied.borrow() >= Some(index) {
            self.set_spare(true);
        }
    }

    /// At most half of the followers become spares, so that the rest and the leader are a quorum.
    fn set_spare(&mut self, wanted: bool) {
        let mut counts = self.progress.counts.lock();
        counts.spares -= usize::from(self.is_spare);
        self.is_spare = wanted && counts.spares < counts.followers / 2;
        counts.spares += usize::from(self.is_spare);
    }
}

/// Sleeps only if `until` is still ahead. A timer would wait for its next tick even if the time has
/// passed.
async fn hold(until: Instant) {
    if Instant::now() < until {
        sleep_until(until).await;
    }
}

impl Drop for Pace {
    fn drop(&mut self) {
        self.set_spare(false);
        self.progress.counts.lock().followers -= 1;
    }
}
