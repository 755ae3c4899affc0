//! Locks: keys with a TTL that their holder keeps renewing.

use std::{sync::Arc, time::Duration};

use prost::bytes::Bytes;
use tallystream_proto::v1::{Discard, KeyOperation, KeyWrite, Reason, Storage};
use tokio::{
    sync::watch,
    task::AbortHandle,
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};

use super::{Bucket, WatchEvent, WatchOptions};
use crate::{Error, Result, servers::RETRY_PAUSE};

const TTLS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(365 * 24 * 3600);
/// A waiter tries again this often even if no marker has come: a purge of the stream leaves none.
const RECHECK: Duration = Duration::from_secs(5);

/// A key that is renewed in the background. If this is dropped, the key ends with its TTL.
///
/// A process can be paused right after it has checked [`Self::is_held`]. So what the lease guards has to refuse a lower
/// [`Self::fence`] than it has seen.
pub struct Lease {
    bucket: Bucket,
    key: String,
    fence: u64,
    ttl: Duration,
    /// It is closed once the lease is lost.
    valid_until: watch::Receiver<Instant>,
    keeper: AbortHandle,
}

/// The server counts from later, but its clock may run faster.
fn end_of(sent: Instant, ttl: Duration) -> Instant {
    sent + ttl - ttl / 10
}

async fn keep(
    bucket: Bucket,
    renewal: KeyWrite,
    ttl: Duration,
    valid_until: watch::Sender<Instant>,
) {
    loop {
        let end = *valid_until.borrow();
        sleep_until(end - ttl * 3 / 5).await;
        let sent = Instant::now();
        match timeout_at(end, bucket.write(renewal.clone())).await {
            _ if Instant::now() >= end => return,
            Ok(Ok(_)) => drop(valid_until.send_replace(end_of(sent, ttl))),
            Ok(Err(error)) if error.reason() != Reason::WrongFence => {
                sleep(RETRY_PAUSE.max(ttl / 50)).await
            }
            _ => return,
        }
    }
}

impl Bucket {
    /// A handle that reads where this one writes.
    pub(super) fn origin(&self) -> Result<Self> {
        Ok(Self {
            reads: Arc::clone(self.changeable()?),
            ..self.clone()
        })
    }

    /// Makes `put`, and keeps renewing it.
    pub(super) async fn lease(&self, put: KeyWrite, ttl: Duration) -> Result<Lease> {
        if !TTLS.contains(&ttl) {
            return Err(Error::bad_request("a lease lasts from 100 ms to a year"));
        }
        let (key, mut sent) = (put.key.clone(), Instant::now());
        let fence = self.write(put.ttl(ttl)).await?;
        let renewal = KeyWrite::renew(&key).if_fence(fence).ttl(ttl);
        // After a slow answer, little of it may be left.
        if sent.elapsed() > ttl / 2 {
            sent = Instant::now();
            match self.write(renewal.clone()).await {
                // The put stands until its TTL ends.
                Err(Error::NotApplied(cause)) if cause.reason() != Reason::WrongFence => {
                    Err(Error::OutcomeUnknown(cause))
                }
                renewed => renewed,
            }?;
        }
        if Instant::now() >= end_of(sent, ttl) {
            return Err(Reason::OutcomeUnknown
                .because("the cluster answers too slowly for so short a lease")
                .into());
        }
        let (sender, valid_until) = watch::channel(end_of(sent, ttl));
        let keeper = tokio::spawn(keep(self.clone(), renewal, ttl, sender)).abort_handle();
        Ok(Lease {
            bucket: self.clone(),
            key,
            fence,
            ttl,
            valid_until,
            keeper,
        })
    }

    /// Takes the lock `key`, unless it is held. `holder` is the key's value meanwhile.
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
        match self
            .lease(KeyWrite::put(key, holder).if_absent(), ttl)
            .await
        {
            Err(Error::NotApplied(cause))
                if matches!(
                    cause.reason(),
                    Reason::WrongLastSequence | Reason::WrongFence
                ) =>
            {
                Ok(None)
            }
            taken => taken.map(Some),
        }
    }

    /// As [`Self::try_lock`], but waits until the lock is free. Waiters have no order.
    pub async fn lock(&self, key: &str, holder: impl Into<Bytes>, ttl: Duration) -> Result<Lease> {
        let (holder, options) = (
            holder.into(),
            WatchOptions::default().updates_only(true).meta_only(true),
        );
        loop {
            let mut watch = self.origin()?.watch(key, options).await?;
            if let Some(lease) = self.try_lock(key, holder.clone(), ttl).await? {
                return Ok(lease);
            }
            let is_freed = |event| matches!(event, WatchEvent::Entry(entry) if entry.operation() != KeyOperation::Put);
            let _ = timeout(RECHECK, async {
                while watch.next().await.is_ok_and(|event| !is_freed(event)) {}
            })
            .await;
        }
    }
}

impl Lease {
    pub fn key(&self) -> &str {
        &self.key
    }

    /// No other holder of the key has had it, and every later one has a higher one.
    pub fn fence(&self) -> u64 {
        self.fence
    }

    /// False from the moment at which the server may have let the key go.
    pub fn is_held(&self) -> bool {
        self.valid_until.has_changed().is_ok() && Instant::now() < *self.valid_until.borrow()
    }

    /// Returns once the lease is lost, which is for good.
    pub async fn lost(&self) {
        let mut valid_until = self.valid_until.clone();
        while valid_until.changed().await.is_ok() {}
    }

    /// For [`Bucket::write_atomic`]: lets the batch through only while this lease has the key.
    pub fn guard(&self) -> KeyWrite {
        KeyWrite::renew(&self.key)
            .if_fence(self.fence)
            .ttl(self.ttl)
    }

    /// Deletes the key. If the lease was lost, that is the error [`Reason::WrongFence`].
    pub async fn release(self) -> Result<()> {
        self.keeper.abort();
        self.bucket
            .write(
                KeyWrite::delete(&self.key)
                    .if_fence(self.fence)
                    .ttl(self.ttl),
            )
            .await
            .map(drop)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.keeper.abort();
    }
}
