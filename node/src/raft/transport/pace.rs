//! When a follower is sent its next append. A message costs far more than the entries in it, so
//! only those that a commit waits for go at once.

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

/// What the pipelines of one group share.
pub struct Progress {
    /// The last index in this replica's log.
    appended: watch::Receiver<u64>,
    applied: watch::Receiver<Option<u64>>,
    census: Mutex<Census>,
}

#[derive(Default)]
struct Census {
    followers: usize,
    spares: usize,
}

pub struct Pace {
    progress: Arc<Progress>,
    appended: watch::Receiver<u64>,
    is_spare: bool,
    /// The index up to which it has been sent the log, and when. `None` while it is catching up.
    level: Option<(u64, Instant)>,
}

impl Progress {
    pub fn new(appended: watch::Receiver<u64>, applied: watch::Receiver<Option<u64>>) -> Arc<Self> {
        Arc::new(Self {
            appended,
            applied,
            census: Mutex::default(),
        })
    }

    pub fn pace(self: &Arc<Self>) -> Pace {
        self.census.lock().followers += 1;
        Pace {
            progress: Arc::clone(self),
            appended: self.appended.clone(),
            is_spare: false,
            level: None,
        }
    }
}

impl Pace {
    /// Waits until an append should go, and gives the last index of the log. `is_answered` says
    /// that all have been.
    pub async fn due(&mut self, is_answered: bool) -> u64 {
        if let Some((sent, at)) = self.level {
            if self.is_spare {
                hold(at + SPARE_HOLD).await;
                let others_commit = *self.progress.applied.borrow() > Some(sent);
                self.set_spare(others_commit);
            }
            if !self.is_spare {
                tokio::select! {
                    biased;
                    _ = self.appended.wait_for(|last| *last > sent) => {}
                    () = hold(at + COMMIT_HOLD), if is_answered => {}
                }
            }
        }
        *self.appended.borrow()
    }

    /// `last` is what [`Self::due`] gave.
    pub fn note_sent(&mut self, append: &Append, last: u64) {
        let sent = append
            .entries
            .last()
            .map_or(append.previous, |entry| entry.id)
            .map_or(0, |id| id.index);
        self.level = (sent >= last).then(|| (sent, Instant::now()));
    }

    pub fn note_confirmed(&mut self, index: u64) {
        if !self.is_spare && *self.progress.applied.borrow() >= Some(index) {
            self.set_spare(true);
        }
    }

    fn set_spare(&mut self, wanted: bool) {
        let mut census = self.progress.census.lock();
        census.spares -= usize::from(self.is_spare);
        self.is_spare = wanted && census.spares < census.followers / 2;
        census.spares += usize::from(self.is_spare);
    }
}

/// A timer would wait for its next tick even if the time has passed.
async fn hold(until: Instant) {
    if Instant::now() < until {
        sleep_until(until).await;
    }
}

impl Drop for Pace {
    fn drop(&mut self) {
        self.set_spare(false);
        self.progress.census.lock().followers -= 1;
    }
}
