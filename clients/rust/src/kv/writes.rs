//! Changes to keys.

use std::time::Duration;

use prost::bytes::Bytes;
use tallystream_proto::v1::{key_value_service_client::KeyValueServiceClient, *};

use super::{Bucket, Place};
use crate::{Result, servers::rpc};

impl Bucket {
    pub(super) fn writable(&self) -> Result<&Place> {
        let place = self.changeable()?;
        match place.config.mirror.as_str() {
            "" => Ok(place),
            origin => Err(Reason::ReadOnly
                .because(format!("the bucket is a mirror; write to {origin}"))
                .into()),
        }
    }

    fn encode(&self, place: &Place, write: KeyWrite) -> Result<Write> {
        Ok(self
            .codecs
            .encode(write)?
            .into_write(&place.location.prefix)?)
    }

    /// Any change to one key, with a condition or a TTL. It gives the new revision, as every write does.
    pub async fn write(&self, write: KeyWrite) -> Result<u64> {
        let place = self.writable()?;
        Ok(place
            .client
            .producers
            .publish(&place.location.stream, self.encode(place, write)?)
            .await?
            .seq)
    }

    /// Makes all of the writes or none, and gives their revisions.
    pub async fn write_atomic(
        &self,
        writes: impl IntoIterator<Item = KeyWrite>,
    ) -> Result<Vec<u64>> {
        let place = self.writable()?;
        let writes = writes
            .into_iter()
            .map(|write| self.encode(place, write))
            .collect::<Result<_>>()?;
        let acks = place
            .client
            .producers
            .publish_atomic(&place.location.stream, writes)
            .await?;
        Ok(acks.iter().map(|ack| ack.seq).collect())
    }

    pub async fn put(&self, key: &str, value: impl Into<Bytes>) -> Result<u64> {
        self.write(KeyWrite::put(key, value)).await
    }

    /// Puts only if the key has no value.
    pub async fn create(&self, key: &str, value: impl Into<Bytes>) -> Result<u64> {
        self.write(KeyWrite::put(key, value).if_absent()).await
    }

    /// Puts only if the key's latest entry, be it a delete, has `revision`.
    pub async fn update(&self, key: &str, value: impl Into<Bytes>, revision: u64) -> Result<u64> {
        self.write(KeyWrite::put(key, value).if_revision(revision))
            .await
    }

    /// Keeps the key's value for `ttl` from now on.
    pub async fn renew(&self, key: &str, ttl: Duration) -> Result<u64> {
        self.write(KeyWrite::renew(key).ttl(ttl)).await
    }

    /// Hides the key, and keeps its history.
    pub async fn delete(&self, key: &str) -> Result<u64> {
        self.write(KeyWrite::delete(key)).await
    }

    /// Deletes only if the key's latest entry has `revision`.
    pub async fn delete_if_revision(&self, key: &str, revision: u64) -> Result<u64> {
        self.write(KeyWrite::delete(key).if_revision(revision))
            .await
    }

    /// Hides the key, and removes its history.
    pub async fn purge(&self, key: &str) -> Result<u64> {
        self.write(KeyWrite::purge(key)).await
    }

    /// Deletes the keys of a filter such as `"a.>"`, or of a range such as `"a".."b"`, in one step. Gives their number.
    pub async fn delete_range(&self, range: impl Into<KeyRange>) -> Result<u64> {
        self.remove_range(range.into(), false).await
    }

    /// As [`Self::delete_range`], and removes their history.
    pub async fn purge_range(&self, range: impl Into<KeyRange>) -> Result<u64> {
        self.remove_range(range.into(), true).await
    }

    async fn remove_range(&self, range: KeyRange, purge: bool) -> Result<u64> {
        let (place, range) = (self.writable()?, Some(self.codecs.encode_range(range)?));
        let call = |producer, deadline| {
            let request = DeleteKeyRangeRequest {
                bucket: Some(place.reference()),
                range: range.clone(),
                purge,
                producer,
            };
            rpc!(
                place.client.servers,
                Numbered,
                deadline,
                KeyValueServiceClient::delete_key_range,
                request
            )
        };
        Ok(place
            .client
            .producers
            .numbered(&place.location.stream, "", call)
            .await?
            .deleted)
    }
}
