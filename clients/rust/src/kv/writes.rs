//! The calls that change a bucket's keys. Each change is a message to the bucket's stream, and the
//! message's sequence is the key's new revision.

use std::time::Duration;

use prost::bytes::Bytes;
use tallystream_proto::v1::{key_value_service_client::KeyValueServiceClient, *};

use super::{Bucket, Target};
use crate::{Result, servers::rpc};

impl Bucket {
    /// Where writes of keys go. Fails if the handle is read-only, or if the bucket is a mirror.
    pub(super) fn writable(&self) -> Result<&Target> {
        let target = self.write_target()?;
        let origin = &target.config.mirror;
        if !origin.is_empty() {
            let message = format!("the bucket is a mirror; write to {origin}");
            return Err(Reason::ReadOnly.because(message).into());
        }
        Ok(target)
    }

    /// Passes `write` through the codecs, and turns it into a message for the bucket's stream.
    fn encode(&self, target: &Target, write: KeyWrite) -> Result<Write> {
        let encoded = self.codecs.encode(write)?;
        Ok(encoded.into_write(&target.location.prefix)?)
    }

    /// Makes any change to one key, and returns the new revision. Use this for a condition or a TTL
    /// that the other methods do not offer.
    pub async fn write(&self, write: KeyWrite) -> Result<u64> {
        let target = self.writable()?;
        let write = self.encode(target, write)?;
        let producers = &target.client.producers;
        let ack = producers.publish(&target.location.stream, write).await?;
        Ok(ack.seq)
    }

    /// Makes all of the writes or none, and returns their revisions.
    pub async fn write_atomic(
        &self,
        writes: impl IntoIterator<Item = KeyWrite>,
    ) -> Result<Vec<u64>> {
        let target = self.writable()?;
        let writes = writes
            .into_iter()
            .map(|write| self.encode(target, write))
            .collect::<Result<_>>()?;

        let producers = &target.client.producers;
        let acks = producers
            .publish_atomic(&target.location.stream, writes)
            .await?;
        Ok(acks.iter().map(|ack| ack.seq).collect())
    }

    /// Sets the key's value, and returns the new revision.
    pub async fn put(&self, key: &str, value: impl Into<Bytes>) -> Result<u64> {
        self.write(KeyWrite::put(key, value)).await
    }

    /// Like [`Self::put`], but only if the key has no value.
    pub async fn create(&self, key: &str, value: impl Into<Bytes>) -> Result<u64> {
        self.write(KeyWrite::put(key, value).if_absent()).await
    }

    /// Like [`Self::put`], but only if the key's latest entry has `revision`. That entry may be a
    /// delete.
    pub async fn update(&self, key: &str, value: impl Into<Bytes>, revision: u64) -> Result<u64> {
        self.write(KeyWrite::put(key, value).if_revision(revision))
            .await
    }

    /// Keeps the key's value for `ttl` from now on, and returns the new revision.
    pub async fn renew(&self, key: &str, ttl: Duration) -> Result<u64> {
        self.write(KeyWrite::renew(key).ttl(ttl)).await
    }

    /// Deletes the key's value and keeps its history. Returns the revision of the delete.
    pub async fn delete(&self, key: &str) -> Result<u64> {
        self.write(KeyWrite::delete(key)).await
    }

    /// Like [`Self::delete`], but only if the key's latest entry has `revision`.
    pub async fn delete_if_revision(&self, key: &str, revision: u64) -> Result<u64> {
        self.write(KeyWrite::delete(key).if_revision(revision))
            .await
    }

    /// Deletes the key's value and removes its history. Returns the revision of the purge.
    pub async fn purge(&self, key: &str) -> Result<u64> {
        self.write(KeyWrite::purge(key)).await
    }

    /// Deletes the keys under a filter such as `"a.>"`, or in a range such as `"a".."b"`, in one
    /// step. Returns how many of them had a value.
    pub async fn delete_range(&self, range: impl Into<KeyRange>) -> Result<u64> {
        self.remove_range(range.into(), false).await
    }

    /// Like [`Self::delete_range`], but also removes the history of the keys.
    pub async fn purge_range(&self, range: impl Into<KeyRange>) -> Result<u64> {
        self.remove_range(range.into(), true).await
    }

    async fn remove_range(&self, range: KeyRange, purge: bool) -> Result<u64> {
        let target = self.writable()?;
        let range = self.codecs.encode_range(range)?;

        let call = |producer, deadline| {
            let request = DeleteKeyRangeRequest {
                bucket: Some(target.reference()),
                range: Some(range.clone()),
                purge,
                producer,
            };
            rpc!(
                target.client.servers,
                Numbered,
                deadline,
                KeyValueServiceClient::delete_key_range,
                request
            )
        };
        let producers = &target.client.producers;
        let response = producers
            .numbered(&target.location.stream, "", call)
            .await?;
        Ok(response.deleted)
    }
}
