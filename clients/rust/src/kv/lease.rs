//! Leases and locks.
//!
//! A lease is a key with a TTL that its holder keeps renewing. The revision at which the key was
//! put is the lease's *fence*, and each renewal is conditional on it. A lock is a lease that is
//! taken only if the key has no value.

use std::{sync::Arc, time::Duration};

use prost::bytes::Bytes;
use tallystream_proto::v1::{Discard, KeyOperation, KeyWrite, Reason, Storage};
use tokio::{
    sync::watch,
    task::AbortHandle,
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};

use super::{Bucket, KeyWatch, WatchEvent, WatchOptions};
use crate::{Error, Result, servers::RETRY_PAUSE};

/// The TTLs that a lease may have.
const TTL_RANGE: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(365 * 24 * 3600);
/// A process that waits for a lock tries again this often even if it has seen no marker, because a
/// purge of the stream leaves none.
const RECHECK_INTERVAL: Duration = Duration::from_secs(5);

/// A key that is renewed in the background. If the lease is dropped, the key ends with its TTL.
///
/// A process can be paused right after it has checked [`Self::is_held`], and lose the lease without
/// noticing. So whatever the lease protects has to refuse a [`Self::fence`] that is lower than one
/// that it has already seen.
pub struct Lease {
    bucket: Bucket,
    key: String,
    fence: u64,
    ttl: Duration,
    /// Until when the lease is certain to be held. The channel is closed once the lease is lost.
    valid_until: watch::Receiver<Instant>,
    renewer: AbortHandle,
}

/// Until when a put or a renewal that was sent at `sent_at` is certain to hold the key.
///
/// The server starts the TTL later than that, but its clock may run faster, so a tenth of the TTL
/// is taken off.
fn safe_expiry(sent_at: Instant, ttl: Duration) -> Instant {
    sent_at + ttl - ttl / 10
}

/// Renews a lease until it is lost. Returning closes `valid_until`, which tells the [`Lease`].
async fn keep_renewing(
    bucket: Bucket,
    renewal: KeyWrite,
    ttl: Duration,
    valid_until: watch::Sender<Instant>,
) {
    loop {
        let expiry = *valid_until.borrow();
        sleep_until(expiry - ttl * 3 / 5).await;

        let sent_at = Instant::now();
        let renewed = timeout_at(expiry, bucket.write(renewal.clone())).await;
        // Even a success is too late now: the holder may have seen that the lease is lost.
        if Instant::now() >= expiry {
            return;
        }

        match renewed {
            Ok(Ok(_)) => {
                valid_until.send_replace(safe_expiry(sent_at, ttl));
            }
            Ok(Err(error)) if error.reason() != Reason::WrongFence => {
                sleep(RETRY_PAUSE.max(ttl / 50)).await;
            }
            _ => return,
        }
    }
}

/// Waits until `watch` shows that its key has no value, or fails.
async fn until_freed(watch: &mut KeyWatch) {
    while let Ok(event) = watch.next().await {
        if let WatchEvent::Entry(entry) = event
            && entry.operation() != KeyOperation::Put
        {
            return;
        }
    }
}

impl Bucket {
    /// Returns a handle that reads from the bucket that this one writes to, and not from a mirror.
    pub(super) fn reading_from_origin(&self) -> Result<Self> {
        Ok(Self {
            reads: Arc::clone(self.write_target()?),
            ..self.clone()
        })
    }

    /// Writes `put` with `ttl`, and starts the task that keeps renewing it.
    pub(super) async fn lease(&self, put: KeyWrite, ttl: Duration) -> Result<Lease> {
        if !TTL_RANGE.contains(&ttl) {
            return Err(Error::bad_request("a lease lasts from 100 ms to a year"));
        }

        let key = put.key.clone();
        let mut sent_at = Instant::now();
        let fence = self.write(put.ttl(ttl)).await?;
        let renewal = KeyWrite::renew(&key).if_fence(fence).ttl(ttl);

        // After a slow answer little of the TTL may be left, so the lease is renewed at once.
        if sent_at.elapsed() > ttl / 2 {
            sent_at = Instant::now();
            match self.write(renewal.clone()).await {
                Ok(_) => {}
                // The put stands until its TTL ends, so the call as a whole has had an effect.
                Err(Error::NotApplied(cause)) if cause.reason() != Reason::WrongFence => {
                    return Err(Error::OutcomeUnknown(cause));
                }
                Err(error) => return Err(error),
            }
        }

        let expiry = safe_expiry(sent_at, ttl);
        if Instant::now() >= expiry {
            let message = "the cluster answers too slowly for so short a lease";
            return Err(Reason::OutcomeUnknown.because(message).into());
        }

        let (sender, valid_until) = watch::channel(expiry);
        let renewer = tokio::spawn(keep_renewing(self.clone(), renewal, ttl, sender));
        Ok(Lease {
            bucket: self.clone(),
            key,
            fence,
            ttl,
            valid_until,
            renewer: renewer.abort_handle(),
        })
    }

    /// Takes the lock `key`, or returns `None` if somebody holds it. While the lock is held, the
    /// key's value is `holder`.
    ///
    /// `ttl` is how long the lock outlasts a holder that stops renewing it, from 100 ms to a year.
    /// A bucket with memory storage or [`Discard::Old`] is refused, because it could drop a lock
    /// that is held.
    pub async fn try_lock(
        &self,
        key: &str,
        holder: impl Into<Bytes>,
        ttl: Duration,
    ) -> Result<Option<Lease>> {
        let config = &self.writable()?.config;
        if config.storage() == Storage::Memory || config.discard() == Discard::Old {
            return Err(Error::bad_request(
                "a bucket with memory storage or discard old could drop a lock that is held",
            ));
        }

        let put = KeyWrite::put(key, holder).if_absent();
        match self.lease(put, ttl).await {
            Ok(lease) => Ok(Some(lease)),
            Err(Error::NotApplied(cause)) => match cause.reason() {
                Reason::WrongLastSequence | Reason::WrongFence => Ok(None),
                _ => Err(Error::NotApplied(cause)),
            },
            Err(error) => Err(error),
        }
    }

    /// Like [`Self::try_lock`], but waits until the lock is free. Waiters get it in no set order.
    pub async fn lock(&self, key: &str, holder: impl Into<Bytes>, ttl: Duration) -> Result<Lease> {
        let holder = holder.into();
        let options = WatchOptions::default().updates_only(true).meta_only(true);
        loop {
            // The watch begins before the attempt, so that it sees a release right after that.
            let mut watch = self.reading_from_origin()?.watch(key, options).await?;
            if let Some(lease) = self.try_lock(key, holder.clone(), ttl).await? {
                return Ok(lease);
            }
            let _ = timeout(RECHECK_INTERVAL, until_freed(&mut watch)).await;
        }
    }
}

impl Lease {
    /// The key that this lease holds.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The lease's fencing token. No other holder of the key has had this number, and every later
    /// holder has a higher one.
    pub fn fence(&self) -> u64 {
        self.fence
    }

    /// Whether the lease is still held. This turns false as soon as the server may have let the key
    /// go.
    pub fn is_held(&self) -> bool {
        self.valid_until.has_changed().is_ok() && Instant::now() < *self.valid_until.borrow()
    }

    /// Waits until the lease is lost. A lease that is lost never comes back.
    pub async fn lost(&self) {
        let mut valid_until = self.valid_until.clone();
        while valid_until.changed().await.is_ok() {}
    }

    /// Returns a write to add to a batch for [`Bucket::write_atomic`]. It lets the batch through
    /// only while this lease holds the key.
    pub fn guard(&self) -> KeyWrite {
        KeyWrite::renew(&self.key)
            .if_fence(self.fence)
            .ttl(self.ttl)
    }

    /// Gives up the lease by deleting its key. Fails with [`Reason::WrongFence`] if the lease was
    /// already lost.
    pub async fn release(self) -> Result<()> {
        self.renewer.abort();
        let delete = KeyWrite::delete(&self.key)
            .if_fence(self.fence)
            .ttl(self.ttl);
        self.bucket.write(delete).await?;
        Ok(())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.renewer.abort();
    }
}
